"""The policy: a network that predicts each action's advantage, as a cost above the best.

A head turns its outputs into advantages. `Listed` is for actions that are few enough to list, and
`Ranked` for the rest, as in a large fleet.
"""

from typing import NamedTuple, Protocol

import numpy as np
from gymnasium import spaces

from maintgym.agents.encoding import ActionColumns, action_code
from maintgym.agents.learner import Settings
from maintgym.agents.rollout.network import ROWS_AT_ONCE, InputCoding, Network
from maintgym.envs.adapters.batch import MAX_CELLS
from maintgym.envs.core.features import columns, state_rows
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import count, from_rows
from maintgym.envs.errors import TooLargeError

MOST_LISTED = 256
"""Actions of several columns are listed up to this many."""

OWN_TERM = 0.3
"""The weight of an action's own output, which few trials train, beside those of `action_code`."""

STEEPNESS = 1.7
"""The probability that an action is a candidate falls as its rank to this power."""
DRAWS = 64
"""How many sets of ranks a round draws, for its states to share."""

SPREAD = 3
"""Half of the changes that are tried lie within this many ranks of the last busy column."""


class Seen(NamedTuple):
    outputs: np.ndarray
    coded: np.ndarray
    observations: np.ndarray


class Head(Protocol):
    """How the network's outputs stand for advantages, which are linear in them.

    Every array has a row for each state. `coded` is the network's input. `choices` has the
    candidates along its second axis, and their columns along its third.
    """

    outputs: int
    """How many the network needs."""

    def best(self, seen: Seen) -> np.ndarray:
        """The choices that look cheapest."""

    def candidates(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` actions to compare: the best, then others that are mostly close to it."""

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Each candidate's, up to a constant for each state."""

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """A loss's gradient in the outputs, from its gradient in the advantages."""


class Listed:
    """The network has an output for each action.

    With several columns it also has one for each choice in each, which is added to the advantage
    of all the actions that make that choice. With `action_ramps`, it has one for each input of
    `action_code` instead. Either way an action learns from those like it.
    """

    def __init__(self, columns: ActionColumns, action_ramps: int) -> None:
        self._columns = columns
        self._every = np.indices(columns.levels).reshape(len(columns.levels), -1).T
        made = [np.arange(count) == self._every[:, [at]] for at, count in enumerate(columns.levels)]
        self._shared = np.hstack(made if len(made) > 1 else [self._every[:, :0]]).astype(np.float32)
        self._own = 1.0
        if action_ramps and len(made) == 1 and not columns.model.action_space().shape:
            self._shared, self._own = action_code(columns.model, action_ramps), OWN_TERM
        self._masked = isinstance(columns.model.action_space(), spaces.Discrete)
        self.outputs = sum(self._shared.shape)
        self.actions = len(self._every)

    def _table(self, outputs: np.ndarray) -> np.ndarray:
        return self._own * outputs[:, : self.actions] + outputs[:, self.actions :] @ self._shared.T

    def _open(self, seen: Seen) -> np.ndarray:
        """The advantages, which are infinite for masked actions."""
        table = self._table(seen.outputs)
        if self._masked:
            table[~self._columns.model.masks(seen.observations)] = np.inf
        return table

    def best(self, seen: Seen) -> np.ndarray:
        return self._every[self._open(seen).argmin(axis=1)]

    def candidates(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        table = self._open(seen)
        # Sorting waits with these means draws the ranks without replacement, and rank 0 first.
        waits = (
            rng.standard_exponential((DRAWS, self.actions)) * np.arange(self.actions) ** STEEPNESS
        )
        ranks = np.sort(waits.argsort(axis=1)[:, :count])[rng.integers(DRAWS, size=len(table))]
        ranks %= np.isfinite(table).sum(axis=1, keepdims=True).clip(1)
        return self._every[np.take_along_axis(table.argsort(axis=1), ranks, axis=1)]

    def _numbers(self, choices: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(choices, -1, 0)), self._columns.levels)

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self._table(outputs), self._numbers(choices), axis=1)

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        cells = self._numbers(choices) + self.actions * np.arange(len(errors))[:, None]
        table = np.bincount(cells.ravel(), errors.ravel(), len(errors) * self.actions)
        table = table.reshape(len(errors), self.actions).astype(np.float32)
        return np.hstack([self._own * table, table @ self._shared])


class Ranked:
    """An action's advantage is a term for each busy column, plus one for how many are busy.

    A column is busy if its choice is not 0. The second term holds a shared setup cost. The best
    action is then found by ranking the columns, and taking as many from the top as pay.

    In a team, a column's term is a weighted sum of its own unit's inputs. The network gives the
    weights, as a part that all units share plus, unless they are alike, each one's own.
    """

    def __init__(self, columns: ActionColumns, code: InputCoding) -> None:
        self._columns, self._width = columns, len(columns.levels)
        self._lacking = np.arange(1, max(columns.levels)) >= np.array(columns.levels)[:, None]
        first, every = code.shared, code.width - 1
        own = np.arange(first, every).reshape(self._width, (every - first) // self._width)
        self._own = np.column_stack([own, np.full(self._width, every)])  # the last input is 1
        self._alike = code.units is not None
        parts = 1 if self._alike else self._width + 1
        self._shape = (parts, self._own.shape[1], max(columns.levels) - 1)
        self.outputs = self._width + int(np.prod(self._shape))

    def _by_unit(self, coded: np.ndarray) -> np.ndarray:
        """A view of `coded[:, self._own]`, without its last input."""
        return coded[:, self._own[0, 0] : -1].reshape(len(coded), *self._own[:, 1:].shape)

    def _terms(self, outputs: np.ndarray, coded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By column and busy choice, its term; and by rank, what one more busy column adds."""
        weights = outputs[:, self._width :].reshape(-1, *self._shape)
        if self._alike:
            terms = self._by_unit(coded) @ weights[:, 0, :-1] + weights[:, :, -1]
        else:
            terms = np.einsum("scr,scrl->scl", coded[:, self._own], weights[:, 1:] + weights[:, :1])
        return terms, outputs[:, : self._width]

    def _ranking(self, seen: Seen, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best action with a busy column, whether it pays, and the columns in ranked order."""
        terms, by_count = self._terms(seen.outputs, seen.coded)
        terms[:, self._lacking] = np.inf
        least, choice = terms.min(axis=2), (terms.argmin(axis=2) + 1).astype(np.int16)
        order = least.argsort(axis=1)
        ranks = np.empty_like(order)
        np.put_along_axis(ranks, order, np.arange(self._width), axis=1)
        totals = (np.take_along_axis(least, order, axis=1) + by_count).cumsum(axis=1)

        # If the model cuts the action down, as for want of crews, choose again within that count.
        asked = choice * (ranks <= totals.argmin(axis=1, keepdims=True))
        served = np.count_nonzero(self._columns.played(states, asked), axis=1)
        totals[np.arange(self._width) >= served[:, None]] = np.inf
        busy = choice * (ranks <= totals.argmin(axis=1, keepdims=True))
        return busy, totals.min(axis=1, keepdims=True) < 0, order

    def best(self, seen: Seen) -> np.ndarray:
        busy, pays, _ = self._ranking(
            seen, state_rows(self._columns.model.features, seen.observations)
        )
        return busy * pays

    def candidates(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        """The best action; idling, or else the best that does not; then that with a change."""
        states = state_rows(self._columns.model.features, seen.observations)
        busy, pays, order = self._ranking(seen, states)
        found = np.repeat(busy[:, None], count, axis=1)
        found[:, 0] *= pays
        found[:, 1] *= ~pays

        # Most changes are near the last busy column in the ranking, where the choice is close.
        shape = (len(busy), count - 2)
        edge = np.count_nonzero(busy, axis=1)[:, None]
        ranks = np.floor(edge + SPREAD * rng.standard_cauchy(shape)) % self._width
        changed = np.take_along_axis(order, ranks.astype(int), axis=1)
        levels = np.array(self._columns.levels)[changed]
        at = np.arange(len(busy))[:, None], np.arange(2, count), changed
        found[at] = (found[at] + rng.integers(1, levels.clip(2))) % levels
        flat = found.reshape(-1, self._width)
        return self._columns.played(np.repeat(states, count, axis=0), flat).reshape(found.shape)

    def _made(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each candidate, a flag for each of the terms that its advantage adds up."""
        each = choices[..., None] == np.arange(1, self._shape[2] + 1)
        by_count = np.arange(self._width) < np.count_nonzero(choices, axis=2)[..., None]
        return each.reshape(*choices.shape[:2], -1).astype(np.float32), by_count.astype(np.float32)

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        parts = zip(self._made(choices), self._terms(outputs, coded), strict=True)
        each, by_count = (made @ terms.reshape(len(made), -1, 1) for made, terms in parts)
        return (each + by_count)[..., 0]

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        each, by_count = (errors[:, None].astype(np.float32) @ made for made in self._made(choices))
        each = each.reshape(len(errors), self._width, -1)
        if self._alike:
            parts = by_count, self._by_unit(coded).swapaxes(1, 2) @ each, each.sum(axis=1)
        else:
            own = coded[:, self._own, None] * each[:, :, None]
            parts = by_count, own.sum(axis=1), own
        return np.hstack([part.reshape(len(errors), -1) for part in parts])


class PolicyNetwork:
    def __init__(self, model: Model, settings: Settings, rng: np.random.Generator) -> None:
        self.model, self.columns = model, ActionColumns(model)
        code = InputCoding(model, settings["ramps"])
        listed = len(self.columns.levels) == 1 or count(model.action_space()) <= MOST_LISTED
        self.head: Head = (
            Listed(self.columns, settings["action_ramps"])
            if listed and not code.units
            else Ranked(self.columns, code)
        )
        check_size(settings, len(columns(model.features)), code.width - 1, self.head.outputs)
        self.network = Network(
            model, settings["ramps"], settings["net_arch"], self.head.outputs, rng
        )

    def _seen(self, observations: np.ndarray) -> Seen:
        coded = self.network.code(observations)
        return Seen(self.network.outputs(self.network.inputs(coded)), coded, observations)

    def candidates(
        self, observations: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Actions to compare in each state, and their predicted advantages: 0 for the best."""
        seen = self._seen(observations)
        choices = self.head.candidates(seen, count, rng)
        advantages = self.head.advantages(seen.outputs, seen.coded, choices)
        return choices, advantages - advantages.min(axis=1, keepdims=True)

    def advantages(self, observations: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """As `candidates` gives them, for actions that were chosen earlier."""
        seen = self._seen(observations)
        advantages = self.head.advantages(seen.outputs, seen.coded, choices)
        return advantages - advantages.min(axis=1, keepdims=True)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """The best actions, in the model's own space."""
        parts = np.split(observations, range(ROWS_AT_ONCE, len(observations), ROWS_AT_ONCE))
        best = [self.head.best(self._seen(part)) for part in parts]
        actions = from_rows(self.model.action_space(), self.columns.rows(np.concatenate(best)))
        return self.model.allowed(observations, actions)


def check_size(settings: Settings, columns: int, inputs: int, outputs: int) -> None:
    """Refuse a round or a network past the limit. `columns` are those of an observation."""
    branches = settings["trials"] * settings["candidates"] * columns
    widest = max(settings["net_arch"])
    sizes = {
        "n_envs, trials or candidates": settings["n_envs"] * branches,
        "n_envs or ramps": settings["n_envs"] * max(inputs, outputs, widest),
        "net_arch or ramps": widest * max(inputs, outputs),
    }
    for fix, size in sizes.items():
        if size > MAX_CELLS:
            raise TooLargeError(
                f"rollout would need an array of {size:,} numbers for this model, past the limit "
                f"of {MAX_CELLS:,}. Lower {fix}."
            )
