"""Heads, which turn the policy network's outputs into advantages and into actions to compare.

An action's advantage is its cost above the best action's. An action is a row of columns, such as
one for each machine, and each column holds a choice. `ListedHead` is for actions that are few
enough to list, and `RankedHead` for the rest, as in a large fleet.

A column's `levels` is its number of choices. A team is a model's machines or components, and a unit
is one of them. A coded row is the network's input: the shared inputs, each unit's own in turn, and
last a 1.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from gymnasium import spaces

from maintgym.agents.encoding import ActionColumns, action_code, choice_flags
from maintgym.agents.rollout.network import InputCoding
from maintgym.envs.core.features import state_rows

OWN_TERM = 0.3
"""The weight of an action's own output, which few trials train, beside those of `action_code`."""

STEEPNESS = 1.7
"""The probability that a listed action is a candidate falls as its rank to this power."""
RANK_SETS = 64
"""How many sets of ranks a round draws, for its states to share."""

SPREAD = 3
"""Half of the changes that are tried lie within this many ranks of the last busy column."""


class ForwardPass(NamedTuple):
    """Some observations, with what the policy network made of them. Each has a row a state."""

    observations: np.ndarray
    coded: np.ndarray
    outputs: np.ndarray


class Head(Protocol):
    """How the network's outputs stand for advantages, which are linear in them.

    Every array has a row for each state. `coded` is the network's input. `choices` has the
    candidates along its second axis, and their columns along its third.
    """

    output_count: int
    """How many outputs the network needs."""

    def best(self, forward: ForwardPass) -> np.ndarray:
        """Return the choices that look cheapest, by state and column."""

    def candidates(self, forward: ForwardPass, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` actions to compare: the best, then others that are mostly close to it."""

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return each candidate's advantage, up to a constant for each state."""

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return a loss's gradient in the outputs. `errors` is its gradient in the advantages."""


class ListedHead:
    """A `Head` whose network has an output for each action, followed by some shared outputs.

    With several columns there is a shared one for each choice in each, which is added to the
    advantage of all the actions that make that choice. With a `Discrete` space and `action_ramps`
    above 0, there is one for each input of `action_code` instead. Either way an action learns from
    those like it.

    Despite its name, `action_ramps` is the most steps into which that code's Gaussian bumps cut the
    range of lots or waits.
    """

    def __init__(self, columns: ActionColumns, action_ramps: int) -> None:
        self._columns = columns
        space = columns.model.action_space()
        self._has_masks = isinstance(space, spaces.Discrete)
        self._every_action = np.indices(columns.levels).reshape(len(columns.levels), -1).T
        self._action_count = len(self._every_action)

        self._own_weight = 1.0
        if len(columns.levels) > 1:
            shared_weights = choice_flags(columns.levels).T.astype(np.float32, order="C")
        elif action_ramps and not space.shape:
            # `action_code` needs a `Discrete` space, which has no shape. A fleet of one machine
            # also has a single column, but its space has the shape (1,).
            shared_weights = action_code(columns.model, action_ramps)
            self._own_weight = OWN_TERM
        else:
            shared_weights = np.zeros((self._action_count, 0), np.float32)
        self._shared_weights = shared_weights
        """By action and shared output, the output's weight in the action's advantage."""
        self.output_count = self._action_count + shared_weights.shape[1]

    def best(self, forward: ForwardPass) -> np.ndarray:
        """Return the allowed action of least advantage in each state."""
        return self._every_action[self._masked_advantages(forward).argmin(axis=1)]

    def candidates(self, forward: ForwardPass, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` allowed actions for each state by their ranks, starting with the best."""
        advantages = self._masked_advantages(forward)

        # Each rank draws an exponential time, here called a wait, and the earliest are taken. That
        # draws the ranks without replacement, and always rank 0, whose mean is 0.
        mean_waits = np.arange(self._action_count) ** STEEPNESS
        waits = rng.standard_exponential((RANK_SETS, self._action_count)) * mean_waits
        rank_sets = np.sort(waits.argsort(axis=1)[:, :count])
        ranks = rank_sets[rng.integers(RANK_SETS, size=len(advantages))]

        # Masked actions rank last, so a rank that falls among them wraps round.
        allowed_counts = np.isfinite(advantages).sum(axis=1, keepdims=True)
        ranks %= allowed_counts.clip(1)
        numbers = np.take_along_axis(advantages.argsort(axis=1), ranks, axis=1)
        return self._every_action[numbers]

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return each candidate's advantage, up to a constant for each state."""
        numbers = self._action_numbers(choices)
        return np.take_along_axis(self._all_advantages(outputs), numbers, axis=1)

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return a loss's gradient in the outputs. `errors` is its gradient in the advantages."""
        # An action may be a candidate twice in one state, so the errors are summed by action.
        states = len(errors)
        entries = self._action_numbers(choices) + self._action_count * np.arange(states)[:, None]
        sums = np.bincount(entries.ravel(), errors.ravel(), states * self._action_count)
        by_action = sums.reshape(states, self._action_count).astype(np.float32)
        return np.hstack([self._own_weight * by_action, by_action @ self._shared_weights])

    def _all_advantages(self, outputs: np.ndarray) -> np.ndarray:
        """Return the advantages by state and action."""
        own = outputs[:, : self._action_count]
        shared = outputs[:, self._action_count :]
        return self._own_weight * own + shared @ self._shared_weights.T

    def _masked_advantages(self, forward: ForwardPass) -> np.ndarray:
        """Return the advantages by state and action, with infinity for masked actions."""
        advantages = self._all_advantages(forward.outputs)
        if self._has_masks:
            advantages[~self._columns.model.masks(forward.observations)] = np.inf
        return advantages

    def _action_numbers(self, choices: np.ndarray) -> np.ndarray:
        """Return the place of each row of choices in the list of actions."""
        return np.ravel_multi_index(tuple(np.moveaxis(choices, -1, 0)), self._columns.levels)


class _ColumnRanking(NamedTuple):
    """The outcome of ranking an action's columns, with a row for each state."""

    best_busy: np.ndarray
    """The best action that has a busy column."""
    beats_idling: np.ndarray
    """Whether that action looks cheaper than idling, as a single column."""
    order: np.ndarray
    """The columns, from the one that most needs to be busy."""


class RankedHead:
    """A `Head` whose advantage is a term for each busy column, plus one for how many are busy.

    A column is busy if its choice is not 0. The second term holds a shared setup cost. The best
    action is then found by ranking the columns, and taking as many from the top as pay.

    In a team, a column's term is a weighted sum of its own unit's inputs. The network gives the
    weights, as a part that all units share plus, unless they are alike, each one's own.

    The outputs begin with what the first, second and later busy columns each add. The weights
    follow, by part, unit's input and busy choice.
    """

    def __init__(self, columns: ActionColumns, code: InputCoding) -> None:
        self._columns = columns
        self._column_count = len(columns.levels)
        self._busy_choices = np.arange(1, max(columns.levels))
        self._lacks_choice = self._busy_choices >= np.array(columns.levels)[:, None]
        """By column and busy choice, whether the column has too few choices to make it."""

        self._shared_width = code.shared_width
        constant_input = code.width - 1  # the last input is always 1
        self._unit_width = (constant_input - code.shared_width) // self._column_count
        places = np.arange(code.shared_width, constant_input)
        own = places.reshape(self._column_count, self._unit_width)
        self._unit_inputs = np.column_stack([own, np.full(self._column_count, constant_input)])
        """By column, the places in a coded row of its unit's inputs and of the constant."""

        self._units_are_alike = code.binned_code is not None
        parts = 1 if self._units_are_alike else 1 + self._column_count
        self._weights_shape = (parts, self._unit_width + 1, len(self._busy_choices))
        self.output_count = self._column_count + math.prod(self._weights_shape)

    def best(self, forward: ForwardPass) -> np.ndarray:
        """Return the best action that has a busy column, or zeros where idling looks cheaper."""
        states = state_rows(self._columns.model.features, forward.observations)
        ranking = self._rank(forward, states)
        return ranking.best_busy * ranking.beats_idling

    def candidates(self, forward: ForwardPass, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` actions for each state, as the model would play them.

        The first two are idling and the best busy action, with the cheaper first. Each of the rest
        is that busy action with one column changed.
        """
        states = state_rows(self._columns.model.features, forward.observations)
        ranking = self._rank(forward, states)
        choices = np.repeat(ranking.best_busy[:, None], count, axis=1)
        choices[:, 0] *= ranking.beats_idling
        choices[:, 1] *= ~ranking.beats_idling

        # Most changes are near the last busy column in the ranking, where the choice is close.
        busy_counts = np.count_nonzero(ranking.best_busy, axis=1)[:, None]
        offsets = SPREAD * rng.standard_cauchy((len(states), count - 2))
        ranks = np.floor(busy_counts + offsets) % self._column_count
        changed_columns = np.take_along_axis(ranking.order, ranks.astype(int), axis=1)

        # A changed column moves on to any other of its choices.
        levels = np.array(self._columns.levels)[changed_columns]
        changed = np.arange(len(states))[:, None], np.arange(2, count), changed_columns
        choices[changed] = (choices[changed] + rng.integers(1, levels.clip(2))) % levels

        flat = choices.reshape(-1, self._column_count)
        played = self._columns.played(np.repeat(states, count, axis=0), flat)
        return played.reshape(choices.shape)

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return each candidate's advantage over idling."""
        states = len(choices)
        column_flags, count_flags = self._term_flags(choices)
        column_terms, count_terms = self._terms(outputs, coded)
        from_columns = column_flags @ column_terms.reshape(states, -1, 1)
        from_counts = count_flags @ count_terms.reshape(states, -1, 1)
        return (from_columns + from_counts)[..., 0]

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return a loss's gradient in the outputs. `errors` is its gradient in the advantages."""
        states = len(errors)
        error_rows = errors[:, None].astype(np.float32)
        column_flags, count_flags = self._term_flags(choices)
        # The gradients are joined in the order of the outputs, which `_terms` splits.
        count_gradient = error_rows @ count_flags
        column_gradient = (error_rows @ column_flags).reshape(states, self._column_count, -1)

        if self._units_are_alike:
            input_gradient = self._inputs_by_unit(coded).swapaxes(1, 2) @ column_gradient
            constant_gradient = column_gradient.sum(axis=1)
            parts = count_gradient, input_gradient, constant_gradient
        else:
            own_gradient = coded[:, self._unit_inputs, None] * column_gradient[:, :, None]
            shared_gradient = own_gradient.sum(axis=1)
            parts = count_gradient, shared_gradient, own_gradient
        return np.hstack([part.reshape(states, -1) for part in parts])

    def _rank(self, forward: ForwardPass, states: np.ndarray) -> _ColumnRanking:
        """Rank the columns by their best terms, and find how many from the top should be busy."""
        column_terms, count_terms = self._terms(forward.outputs, forward.coded)
        column_terms[:, self._lacks_choice] = np.inf
        best_terms = column_terms.min(axis=2)
        best_choices = (column_terms.argmin(axis=2) + 1).astype(np.int16)

        order = best_terms.argsort(axis=1)
        ranks = np.empty_like(order)
        np.put_along_axis(ranks, order, np.arange(self._column_count), axis=1)
        # Entry k of a row is the advantage of making the top k + 1 columns busy.
        totals = (np.take_along_axis(best_terms, order, axis=1) + count_terms).cumsum(axis=1)
        asked = best_choices * (ranks <= totals.argmin(axis=1, keepdims=True))

        # If the model cuts the action down, as for want of crews, choose again within that count.
        served = np.count_nonzero(self._columns.played(states, asked), axis=1)
        totals[np.arange(self._column_count) >= served[:, None]] = np.inf
        return _ColumnRanking(
            best_busy=best_choices * (ranks <= totals.argmin(axis=1, keepdims=True)),
            beats_idling=totals.min(axis=1, keepdims=True) < 0,
            order=order,
        )

    def _terms(self, outputs: np.ndarray, coded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms that advantages are sums of.

        The first array is by state, column and busy choice. The second is by state and rank, and
        holds what one more busy column adds.
        """
        count_terms = outputs[:, : self._column_count]
        weights = outputs[:, self._column_count :].reshape(-1, *self._weights_shape)
        if self._units_are_alike:
            # There is only the shared part, 0. Its last input is the constant.
            constants = weights[:, :, -1]
            column_terms = self._inputs_by_unit(coded) @ weights[:, 0, :-1] + constants
        else:
            # Part 0 is shared, and each later part is one column's own.
            unit_weights = weights[:, 1:] + weights[:, :1]
            # The axes are state, column, unit's input and busy choice.
            column_terms = np.einsum("scr,scrl->scl", coded[:, self._unit_inputs], unit_weights)
        return column_terms, count_terms

    def _term_flags(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, by state and candidate, a flag for each of the terms that its advantage adds up.

        The two arrays match those of `_terms`, with column and busy choice along one axis.
        """
        makes_choice = choices[..., None] == self._busy_choices
        column_flags = makes_choice.reshape(*choices.shape[:2], -1)
        busy_counts = np.count_nonzero(choices, axis=2)
        count_flags = np.arange(self._column_count) < busy_counts[..., None]
        return column_flags.astype(np.float32), count_flags.astype(np.float32)

    def _inputs_by_unit(self, coded: np.ndarray) -> np.ndarray:
        """Return a view of the units' inputs, by state, unit and input, without the constant."""
        own = coded[:, self._shared_width : -1]
        return own.reshape(len(coded), self._column_count, self._unit_width)
