"""`Tabular`: any finite Markov decision process, as a model."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any, Self, cast

import numpy as np
from gymnasium import spaces
from scipy import sparse

from maintgym.envs.core import labels, layouts
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import USUAL_BATCH, CostRate, Declaration, Smoothing, TotalCost
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.interface import Interface
from maintgym.envs.core.model import Model
from maintgym.envs.core.own_actions import Actions
from maintgym.envs.core.own_observations import Observations
from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.models.tabular import dynamics, exported, graphs, outcomes
from maintgym.envs.models.tabular.dynamics import NO_COLUMN, Parameters
from maintgym.envs.models.tabular.outcomes import OutcomeList

MAX_PERIODS = 1_000_000
NEGLIGIBLE_WEIGHT = 1e-6
"""An episode that never ends is truncated once the discount has fallen to this."""
RUN_LENGTH = 1000
"""The steps of an episode under the average criterion, where no state renews every policy."""
PATIENCE = 10
"""Steps for each state, before scoring may take an episode for endless."""
SMALL_BATCH = 256
"""Episodes side by side where they may be endless, so that this shows soon."""
SMOOTHING = Smoothing(
    "The quantiles and the worst 5% may understate the real spread, since this table has only the "
    "means of some costs."
)
_RESERVED = ("period", "context", "member", "state_number")
"""An observed number with one of these names gets the prefix `own_`, to avoid a clash."""


@dataclass(frozen=True, eq=False)
class Origin:
    """What a table keeps of the environment or the export that it was made from."""

    interface: Interface
    observation_of: np.ndarray
    """By state, its row of the interface's observations."""
    outcomes: OutcomeList | None = None
    """With each outcome's own cost, time and failures, where the fields have only their means."""
    cut: float = 0.0
    """The most probability that was left out of a step, as the tail of a draw."""
    most_periods: int | None = None
    """The steps that the table reaches, if states beyond a time limit were left out."""
    notes: tuple[str, ...] = ()
    coarser: tuple[Tabular, ...] = ()
    """If the state is continuous: the tables of the two grids before this one, the coarsest first,
    and then the last of those again with this one's quantiles."""
    neighbours: np.ndarray | None = None
    """On a grid, the states next to each along every attribute; or itself, where there is none."""
    has_mean_costs: bool = False
    """Whether an outcome's cost may be only the mean of what the source charges."""

    def to_dict(self) -> PlainData:
        """Return the origin as plain data, which `from_dict` reads."""
        listed = self.outcomes and [part.tolist() for part in self.outcomes]
        plain = {"observation_of": self.observation_of.tolist(), "outcomes": listed}
        plain["neighbours"] = None if self.neighbours is None else self.neighbours.tolist()
        plain["coarser"] = [table.to_dict() for table in self.coarser]
        return vars(self) | plain | {"interface": self.interface.to_dict()}

    @staticmethod
    def from_dict(plain: Mapping[str, Any]) -> Origin:
        """Build an origin from what `to_dict` gave."""
        listed = plain["outcomes"] and OutcomeList(*map(np.array, plain["outcomes"]))
        return Origin(
            interface=Interface.from_dict(plain["interface"]),
            observation_of=np.array(plain["observation_of"], np.int64),
            outcomes=listed,
            cut=plain["cut"],
            most_periods=plain["most_periods"],
            notes=tuple(plain["notes"]),
            coarser=tuple(Tabular(**fields) for fields in plain["coarser"]),
            neighbours=plain["neighbours"] and np.array(plain["neighbours"]),
            has_mean_costs=plain["has_mean_costs"],
        )


class Tabular(Model):
    """Any finite Markov decision process (MDP), given by its matrices.

    States and actions are numbered from 0. An observation is the state's number, or with `periods`
    the pair of the period and that number. A reward is minus a cost.

    The criterion is the expected total cost: over `periods`, under a `discount`, or else until a
    terminal state. With `average=True` it is the long-run cost per unit of time.

    Args:
        transitions: For each action, a square matrix of probabilities by state and next state. It
            may be dense, or sparse as in SciPy. There may be 16 million states, and 100 million
            probabilities above 0.
        costs: The expected cost of a step, by state and action. It may be negative.
        initial: The state that an episode starts in, or the probability of each.
        allowed: By state and action, whether the action may be taken. One that is not allowed is
            played as the first that is, and its probabilities and cost are never read.
        terminal: The states in which an episode ends, as a list or as a flag for each state.
        periods: How many steps an episode has at most.
        discount: The factor on each later step's cost. It may be combined with `periods`.
        average: Whether the criterion is the long-run average. A process that ends then starts
            again from `initial`.
        durations: Under `average`, the expected time that a step takes, by state and action.
        failures: The expected failures in a step, by state and action. Without them, none are
            counted.
        max_failures: The limit on a policy's expected failures, which are weighted as costs are.
        origin: What `maintgym.tabulate` and `from_export` keep of their source. Leave it out.

    Raises:
        InputError: A field has the wrong shape, or a value is out of range.
        TooLargeError: The table is past those limits.

    Example:
        >>> from maintgym import envs, exact
        >>> wait = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
        >>> replace = [[1, 0, 0]] * 3
        >>> model = envs.Tabular([wait, replace], costs=[[0, 5], [1, 5], [9, 8]], average=True)
        >>> best = exact.solve(model)
        >>> round(best.cost, 4), best.policy([0, 1, 2]).tolist()
        (1.1538, [0, 1, 1])
    """

    transitions: Any
    costs: Any
    initial: Any
    allowed_actions: Any
    terminal: Any
    periods: Any
    discount: Any
    average: bool
    durations: Any
    failures: Any
    max_failures: Any
    origin: Any

    presets = {}
    cost_kinds = ("total",)
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    def __init__(
        self,
        transitions: object,
        costs: object,
        *,
        initial: object = 0,
        allowed: object = True,
        terminal: object = (),
        periods: int | None = None,
        discount: float = 1,
        average: bool = False,
        durations: object = 1,
        failures: object = None,
        max_failures: float | None = None,
        origin: object = None,
    ) -> None:
        matrices = outcomes.checked_matrices(transitions)
        shape = matrices[0].shape[0], len(matrices)
        is_terminal = outcomes.checked_terminal(terminal, shape[0])
        fields = {
            "transitions": matrices,
            "costs": outcomes.by_pair("costs", costs, shape),
            "initial": outcomes.checked_initial(initial, is_terminal),
            "allowed_actions": outcomes.by_pair("allowed", allowed, shape) != 0,
            "terminal": is_terminal,
            "periods": None
            if periods is None
            else whole_number("periods", periods, 1, MAX_PERIODS),
            "discount": checked_discount(discount, average),
            "average": bool(average),
            "durations": outcomes.by_pair("durations", durations, shape),
            "failures": None if failures is None else outcomes.by_pair("failures", failures, shape),
            "max_failures": checked_limit(max_failures, has_count=failures is not None),
            "origin": Origin.from_dict(origin) if isinstance(origin, Mapping) else origin,
        }
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        # `Model` would turn every array into tuples, which large tables cannot afford.
        super(Model, self).__init__(**fields)
        self._check()

    def _check(self) -> None:
        """Refuse fields that disagree with one another."""
        stuck = ~self.terminal & ~self.allowed_actions.any(axis=1)
        if stuck.any():
            raise InputError(
                f"allowed has no action for state {stuck.argmax()}. Allow one, or make it terminal."
            )
        if self.average and self.periods:
            raise InputError("average is a criterion of its own. Leave out periods.")
        if not self.average and np.any(self.durations != 1):
            raise InputError("durations are for average=True. Leave them out, or give that.")
        most = self.origin and self.origin.most_periods
        if most and (self.periods or math.inf) > most:
            raise InputError(
                f"periods: this table has only the states of the first {most:,} steps. Tabulate "
                "the environment again, under another time limit."
            )
        _ = self.outcomes  # it checks the probabilities
        if self.average and self.terminal.any() and self._can_go_on_for_ever:
            raise InputError(
                "With average=True and terminal states, every policy must reach one, and here some "
                "never do. Let those states lead back to the start, and end no episode."
            )

    @classmethod
    def preset(cls, name: str | None = None, /, **fields: object) -> Self:
        """Build a table from its `fields`. It has no presets, so a `name` is refused."""
        if name is not None or not {"transitions", "costs"} <= fields.keys():
            raise InputError(
                "A tabular model has no presets. Give it transitions and costs; or give a model "
                "from envs.Tabular or maintgym.tabulate, or the path of an exported .npz file."
            )
        return cls(**fields)  # type: ignore[arg-type]

    @classmethod
    def from_export(cls, source: object | str | os.PathLike[str]) -> Self:
        """Read back an exported MDP, with its own observations and actions.

        Args:
            source: What `exact.mdp` returned, or the path of an `.npz` file that the command
                `maintgym export` wrote.

        Returns:
            The model. It has one more state, in which episodes end.

        Raises:
            InputError: The file is missing, damaged or of a newer format.
        """
        fields, interface, observation_of, notes = exported.fields_of(source)
        origin = Origin(
            interface=interface, observation_of=observation_of, notes=notes, has_mean_costs=True
        )
        return cls(**fields, origin=origin)

    def replace(self, /, **fields: Any) -> Self:
        """Copy the model, with some fields changed.

        Args:
            **fields: The new values, by the names that the class takes.

        Returns:
            The copy.

        Raises:
            InputError: A field is unknown, or a value is out of range.
        """
        given = self._arguments()
        for name in fields.keys() - given.keys():
            raise unknown("Tabular field", name, given)
        of_outcomes = {"transitions", "costs", "allowed", "terminal", "durations", "failures"}
        if self.is_approximate and fields.keys() & {*of_outcomes, "initial"}:
            raise InputError(
                "This table only approximates an environment, so only its criterion can be "
                "changed. Change the environment, and tabulate it again."
            )
        if self.origin and fields.keys() & of_outcomes:
            given["origin"] = Origin(**vars(self.origin) | {"outcomes": None})
        return type(self)(**given | fields) if fields else self

    def _arguments(self) -> dict[str, Any]:
        """Return the fields by the names that the class takes. `allowed` is also a method's."""
        values = self._values()
        return {name.removesuffix("_actions"): value for name, value in values.items()}

    def to_dict(self) -> PlainData:
        """Return every field as plain data, from which the class builds an equal model."""
        plain = self._arguments()
        plain["costs"] = np.where(self.playable, self.costs, 0)  # JSON has no infinity
        plain["durations"] = np.where(self.playable, self.durations, 1)
        if self.failures is not None:
            plain["failures"] = np.where(self.playable, self.failures, 0)
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in plain.items()}
        plain["transitions"] = [
            {part: getattr(matrix, part).tolist() for part in ("data", "indices", "indptr")}
            for matrix in self.transitions
        ]
        return plain | {"origin": self.origin and self.origin.to_dict()}

    @cached_property
    def _digest(self) -> bytes:
        """A hash of all that makes the problem, since comparing large tables is slow."""
        seen = self.interface.observations
        both = map(layouts.space_to_dict, (seen.space, self.interface.actions.space))
        small = [self.periods, self.discount, self.average, seen.layout, *both]
        small += [self.failures is None, self.max_failures]
        digest = hashlib.sha256(json.dumps(small).encode())
        for part in self.outcomes.starts, self.outcomes.targets, self.observation_of:
            digest.update(part.astype(np.int64, copy=False).data)
        listed = (
            np.zeros(0) if self.interface.actions.listed is None else self.interface.actions.listed
        )
        for part in (*self.outcomes[2:], self.initial, seen.numbers, listed):
            digest.update(np.ascontiguousarray(part, float).data)
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        states, actions = self.costs.shape
        criterion = [f"periods={self.periods}"] if self.periods else []
        if self.discount < 1:
            criterion.append(f"discount={self.discount}")
        if self.average:
            criterion.append("average=True")
        if self.max_failures is not None:
            criterion.append(f"max_failures={self.max_failures}")
        return f"Tabular({', '.join([f'{states:,} states', f'{actions:,} actions', *criterion])})"

    __str__ = __repr__

    # The table.

    @property
    def is_approximate(self) -> bool:
        """Whether it has only a grid of its environment's states, or only some of its actions."""
        return (
            bool(self.origin and self.origin.coarser) or self.interface.actions.listed is not None
        )

    @cached_property
    def playable(self) -> np.ndarray:
        """By state and action, whether the pair can be played."""
        return self.allowed_actions & ~self.terminal[:, None]

    @cached_property
    def outcomes(self) -> OutcomeList:
        """What can follow each pair."""
        if self.origin and self.origin.outcomes:
            return self.origin.outcomes
        failures = np.zeros(self.costs.shape) if self.failures is None else self.failures
        return outcomes.listed(
            self.transitions, self.costs, self.durations, failures, self.playable
        )

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The transition probabilities, with a row for each pair."""
        return self.outcomes.matrix(len(self.initial))

    @cached_property
    def reachable(self) -> np.ndarray:
        """By state, whether some policy can reach it."""
        graph = graphs.state_graph(self.outcomes, len(self.initial))
        return graphs.reachable(graph, self.initial > 0)

    @cached_property
    def _can_go_on_for_ever(self) -> bool:
        """Whether some policy may never end an episode."""
        going_on = self.reachable & ~self.episode_ends
        return bool(graphs.closed_pairs(self.matrix, self.playable & going_on[:, None]).any())

    @cached_property
    def _renewal_state(self) -> int | None:
        """Under the average criterion, a state at which every policy's run is cut into cycles."""
        if not self.average or self.terminal.any() or not self.is_fully_observed:
            return None
        playable = self.playable & self.reachable[:, None]
        return graphs.renewal_state(self.matrix, playable, self.initial)

    @cached_property
    def episode_starts(self) -> np.ndarray:
        """By state, the probability that an episode starts there."""
        if self._renewal_state is None:
            return self.initial
        return (np.arange(len(self.initial)) == self._renewal_state).astype(float)

    @cached_property
    def episode_ends(self) -> np.ndarray:
        """By state, whether arriving there ends an episode."""
        if self._renewal_state is not None:
            return self.episode_starts > 0
        if self.average or self.periods or self.discount < 1:
            return self.terminal
        # An absorbing state with no costs is the usual way to write the end in matrices.
        counts = (self.outcomes.costs != 0) | (self.outcomes.failures != 0)
        has_costs = self.outcomes.means(counts).reshape(self.costs.shape)
        backwards = graphs.state_graph(self.outcomes, len(self.initial)).T.tocsr()
        return ~graphs.reachable(backwards, has_costs.max(axis=1) > 0)

    # What is observed.

    @cached_property
    def interface(self) -> Interface:
        """The observations and the actions, as users deal in them."""
        if self.origin:
            return self.origin.interface
        states, actions = self.costs.shape
        space: spaces.Space = spaces.Discrete(states)
        if self.periods:
            space = spaces.MultiDiscrete([self.periods + 1, states])
        observations = Observations(
            space=space,
            layout=layouts.space_layout(space),
            numbers=np.arange(states, dtype=float)[:, None],
            shows_period=bool(self.periods),
            names=("state",),
        )
        return Interface(observations, Actions(spaces.Discrete(actions)))

    @cached_property
    def observation_of(self) -> np.ndarray:
        """By state, its row of the interface's observations."""
        return self.origin.observation_of if self.origin else np.arange(len(self.initial))

    @cached_property
    def state_of(self) -> np.ndarray:
        """By observation, a state that shows it: one that is not terminal, if there is any."""
        states = np.zeros(len(self.interface.observations.numbers), np.int64)
        for flags in self.terminal, ~self.terminal:
            states[self.observation_of[flags]] = np.flatnonzero(flags)
        return states

    @cached_property
    def is_fully_observed(self) -> bool:
        """Whether an observation tells the state by itself, while the episode lasts."""
        return np.bincount(self.observation_of[~self.terminal]).max() == 1

    @property
    def hides_period(self) -> bool:
        """Whether there is a horizon that the observations do not show, as under a time limit."""
        return bool(self.periods) and not self.interface.observations.shows_period

    def known_rows(self, states: np.ndarray, periods: np.ndarray | int = 0) -> np.ndarray:
        """Return the observation rows of some states, followed by their `unobserved` columns."""
        width = sum(feature.width for feature in (*self.features, *self.declared.unobserved))
        return self._state_rows(states, periods)[:, :width].astype(np.float32)

    def _state_rows(self, states: np.ndarray, periods: np.ndarray | int = 0) -> np.ndarray:
        """Return the engine's whole rows for some states: observation, period and number."""
        p = self.parameters
        rows = np.zeros((len(states), p.state_at + 1))
        seen = p.observations[self.observation_of[states]]
        rows[:, p.observation_at : p.observation_at + seen.shape[1]] = seen
        if self.periods:
            rows[:, p.period_at] = periods
        rows[:, p.state_at] = states
        return rows

    def locate(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the periods in some rows: the inverse of `known_rows`."""
        p = self.parameters
        periods = known[:, p.period_at].astype(int) if self.periods else np.zeros(len(known), int)
        if not self.is_fully_observed:
            return known[:, p.state_at].astype(int), periods
        seen = self.interface.observations.index(known[:, : len(self.features)])
        return self.state_of[seen], periods

    # As a model.

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """A feature for each number of an observation, which is observed unscaled."""
        seen = self.interface.observations
        names = list(seen.names or layouts.column_names(seen.layout, "observation"))
        names = [f"own_{name}" if name in _RESERVED else name for name in names]
        own = map(_unscaled, names, seen.rows.T)
        return (_counter("period", self.periods), *own) if seen.shows_period else tuple(own)

    @cached_property
    def declared(self) -> Declaration:
        unobserved = [_counter("period", self.periods)] if self.hides_period else []
        if not self.is_fully_observed:
            unobserved.append(_counter("state_number", len(self.initial) - 1))
        may_never_end = (
            not (self.periods or self.step_limit or self.average) and self._can_go_on_for_ever
        )
        return Declaration(
            criterion=CostRate(0) if self.average else TotalCost(self.discount),
            horizon=None if self.hides_period else self.periods,
            failure_costs={"total": float(self.outcomes.costs.max(initial=0))},
            unobserved=tuple(unobserved),
            interface=self.interface,
            patience=PATIENCE * len(self.initial) if may_never_end else None,
            batch_size=SMALL_BATCH if may_never_end else USUAL_BATCH,
            counts_failures=self.failures is not None,
            max_failures=self.max_failures,
            smoothing=SMOOTHING if self.origin and self.origin.has_mean_costs else None,
        )

    @cached_property
    def parameters(self) -> Parameters:
        seen = self.interface.observations
        listed = self.outcomes
        allowed = np.ones((len(seen.numbers), self.costs.shape[1]), bool)
        allowed[self.observation_of[~self.terminal]] = self.allowed_actions[~self.terminal]
        observation_at = int(seen.shows_period)
        after_observation = observation_at + seen.numbers.shape[1]
        period_at = after_observation if self.hides_period else 0
        return Parameters(
            starts=listed.starts.astype(np.int64),
            targets=listed.targets.astype(np.int32),
            costs=listed.costs,
            durations=listed.durations,
            failures=listed.failures,
            cumulative=_running_sums(listed.starts, listed.probabilities),
            ends=self.episode_ends.copy(),
            observation_of=self.observation_of.astype(np.int32),
            observations=np.ascontiguousarray(seen.rows),
            allowed=allowed,
            has_masks=not allowed.all(),
            levels=np.array(self.interface.actions.levels),
            periods=self.periods or 0,
            period_at=period_at if self.periods else NO_COLUMN,
            observation_at=observation_at,
            state_at=after_observation + self.hides_period,
        )

    @property
    def gamma(self) -> float:
        """The discount on each step's cost."""
        return self.discount

    @property
    def step_limit(self) -> int | None:
        """Where an episode that need not end is truncated."""
        if self.average:
            return None if self.episode_ends.any() else RUN_LENGTH
        if self.periods or self.discount == 1:
            return None
        return math.ceil(math.log(NEGLIGIBLE_WEIGHT, self.discount))

    def observation_space(self) -> Any:
        """Return a new space of the observations."""
        return layouts.space_from_dict(layouts.space_to_dict(self.interface.observations.space))

    def action_space(self) -> spaces.Space:
        """Return a new space of the actions. Unusual spaces are flattened, and counted from 0."""
        return self.interface.actions.engine_space()

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` initial states with `rng`."""
        states, cumulative = self._initial_states
        return self._state_rows(states[cumulative.searchsorted(rng.random(count) * cumulative[-1])])

    @cached_property
    def _initial_states(self) -> tuple[np.ndarray, np.ndarray]:
        """The states that an episode may start in, and the running sum of their probabilities."""
        states = np.flatnonzero(self.episode_starts)
        return states, self.episode_starts[states].cumsum()

    def complete_state(self, state: SimpleNamespace) -> None:
        """Refuse a batch of chosen `state`s unless an episode can be in each."""
        visible = np.column_stack([getattr(state, feature.name) for feature in self.features])
        seen = self.interface.observations.index(visible)
        states = self.state_of[seen] if self.is_fully_observed else state.state_number
        require(self.observation_of[states] == seen, "state_number must show that observation")
        require(~self.terminal[states], "it is terminal")

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        """Return the number of each `state`, unless it is known already. `rng` is not needed."""
        visible = np.column_stack([getattr(state, feature.name) for feature in self.features])
        if not self.is_fully_observed:
            return np.zeros((len(visible), 0))
        return self.state_of[self.interface.observations.index(visible)][:, None]


def checked_discount(discount: object, average: object) -> float:
    """Check the two fields that choose a criterion, and return the discount."""
    if average not in (True, False):
        raise InputError(f"average must be True or False, not {average!r:.60}.")
    if isinstance(discount, bool) or not (isinstance(discount, Real) and 0 < float(discount) <= 1):
        raise InputError(f"discount must be above 0 and at most 1, not {discount!r:.60}.")
    if average and discount != 1:
        raise InputError("average is a criterion of its own. Leave out discount.")
    return float(discount)


def checked_limit(max_failures: object, has_count: bool) -> float | None:
    """Check the field `max_failures`, given whether the table has a count of failures."""
    if max_failures is None:
        return None
    is_number = isinstance(max_failures, Real) and not isinstance(max_failures, bool)
    if not (is_number and 0 <= cast(float, max_failures) < math.inf):
        raise InputError(f"max_failures must be a number of 0 or more, not {max_failures!r:.60}.")
    if not has_count:
        raise InputError("max_failures needs a count of failures. Give failures too.")
    return float(cast(float, max_failures))


def _counter(name: str, high: int) -> Feature:
    return Feature(name, high=high, gain=max(high, 1))


def _unscaled(name: str, values: np.ndarray) -> Feature:
    """Return a feature that takes these values, and is observed as it is."""
    distinct = np.unique(values)
    is_whole = not np.any(distinct % 1)
    high = float(distinct[-1])
    grain = 1.0 if is_whole or len(distinct) == 1 else float(np.diff(distinct).min())
    low = min(float(distinct[0]), 0.0)
    return Feature(name, high=high, low=low, grain=grain, whole=is_whole, gain=max(high, grain))


@jit
def _running_sums(starts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Sum each pair's probabilities by themselves. One sum over all would lose the small ones."""
    sums = probabilities.copy()
    for pair in range(len(starts) - 1):
        for outcome in range(starts[pair] + 1, starts[pair + 1]):
            sums[outcome] += sums[outcome - 1]
    return sums


@labels.readings.register
def _readings(model: Tabular, observation: np.ndarray) -> list[labels.Reading]:
    """Label an observation's row, with any unobserved columns that follow it."""
    features = (*model.features, *model.declared.unobserved)
    digits = 4 if model.interface.observations.continuous else 8
    # A period is stored from 0, and shown from 1.
    return [
        labels.Reading(
            feature.name.replace("_", " "), (value + (feature.name == "period"),), digits=digits
        )
        for feature, value in zip(features, observation.tolist(), strict=False)
    ]


@labels.action_label.register
def _action_label(model: Tabular, action: np.ndarray) -> str:
    return f"take action {model.interface.actions.one(action)}"
