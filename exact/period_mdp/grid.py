"""Numbers the states and actions of a period model, and finds its initial distribution.

A period model moves in steps of one period. Its features, or fields, are the named parts of its
visible state. A state's index runs through them in order, the last changing fastest.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.adapters.batch import checked_starts
from maintgym.envs.core import features
from maintgym.envs.core.features import Feature
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions as action_rows
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import Choices, choices
from maintgym.exact.results import CostEstimate

SUM_SLACK = 1e-6
"""How far probabilities may sum from 1, as in a model's fields."""
TRIAL_DRAWS = 64
"""Initial states that are drawn to see whether there is only one."""
DRAWS = 2**16
"""Initial states that are drawn in each of the `ROUNDS`, to estimate their probabilities."""
ROUNDS = 64
"""Some four million draws in all, whose standard error is a two-thousandth of the spread."""
STANDARD_ERRORS = 3
"""How many of those a result's error allows for."""

ListedStates = Iterable[tuple[float, Mapping[str, ArrayLike]]]
"""Initial states, each as its probability and its fields by name."""


def _axes(model: Model) -> list[Feature]:
    """List the features that span the grid: all but the period and those derived from others."""
    return [f for f in model.features if f.name != "period" and not f.derived]


@dataclass(frozen=True, eq=False)
class StateGrid:
    """The states and actions of a period model, each with an index.

    In each period, a state is a point of a grid over the whole-number fields.
    """

    model: Model
    shapes: Sequence[tuple[int, ...]]
    """How many values each field takes: in each period, and after the last."""

    @staticmethod
    def full(model: Model) -> StateGrid:
        """Return the grid on which every field has all its values in every period."""
        if model.declared.horizon is None:
            raise InputError(f"{type(model).__name__} needs a feature called period to be solved.")
        shape = tuple(int(feature.high) + 1 for feature in features.columns(_axes(model)))
        return StateGrid(model, [shape] * (model.declared.horizon + 1))

    @property
    def periods(self) -> int:
        return len(self.shapes) - 1

    @cached_property
    def axes(self) -> list[Feature]:
        """The features that span the grid. One with several columns has an axis for each."""
        return _axes(self.model)

    def count(self, period: int) -> int:
        """Return how many states a period has."""
        return math.prod(self.shapes[period])

    def fields(self, period: int, states: np.ndarray | None = None) -> SimpleNamespace:
        """Return the named fields of a period's `states`, given by index; by default, of all."""
        states = np.arange(self.count(period)) if states is None else states
        points = np.stack(np.unravel_index(states, self.shapes[period]), axis=-1)
        return SimpleNamespace(**features.split(self.axes, points))

    def observations(self, period: int, states: np.ndarray | None = None) -> np.ndarray:
        """Return the observations of a period's `states`, given by index; by default, of all."""
        timed = {"period": period} if self.model.declared.horizon else {}
        return self.model.observe(**timed, **vars(self.fields(period, states)))

    def read(self, observations: np.ndarray) -> dict[str, np.ndarray]:
        """Return the named state. A stationary model is always in period 0."""
        return {"period": np.zeros(len(observations), int), **vars(self.model.read(observations))}

    def index(self, period: int, state: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return a named state's index in a period. A value beyond the grid counts as its last."""
        columns: list[np.ndarray] = []
        for axis in self.axes:
            value = np.asarray(state[axis.name], int)
            columns += list(np.moveaxis(value, -1, 0)) if axis.size else [value]
        return np.ravel_multi_index(columns, self.shapes[period], mode="clip")

    def checked_index(self, period: int, state: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a named state's index in a period, and refuse any that is off the grid."""
        states = self.index(period, state)
        for name, on_grid in vars(self.fields(period, states)).items():
            is_off = on_grid != state[name]
            if is_off.any():
                raise InputError(
                    f"{name} {state[name][is_off][0]:g} cannot occur in period {period}, counted "
                    f"from 0, so the solver of {self.model.slug()} has no such state."
                )
        return states

    def located(self, observations: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each period among `observations`, the rows in it, and their states' indices."""
        state = self.read(observations)
        for period in np.unique(state["period"]).tolist():
            rows = np.flatnonzero(state["period"] == period)
            in_period = {name: values[rows] for name, values in state.items()}
            yield period, rows, self.checked_index(period, in_period)

    @cached_property
    def actions(self) -> np.ndarray:
        """Every action, in the order of their indices."""
        return action_rows.every_action(self.model.action_space())

    @property
    def action_count(self) -> int:
        """How many `actions` there are, without listing them."""
        return action_rows.count(self.model.action_space())

    def action_index(self, actions: np.ndarray) -> np.ndarray:
        """Return the index of each of a batch of the model's actions."""
        columns = list(actions.reshape(len(actions), -1).T)
        return np.ravel_multi_index(columns, action_rows.levels(self.model.action_space()))

    def allowed(self, period: int, states: np.ndarray | None = None) -> np.ndarray:
        """Return, by state and action, whether the model's mask allows the pair."""
        rows = features.state_rows(self.model.features, self.observations(period, states))
        return self.model.kernels.joint_masks(rows, self.actions)

    def choices(self, policy: Act, period: int, states: np.ndarray | None = None) -> Choices:
        """Return what a policy plays in some states, with both states and actions as indices."""
        seen = self.observations(period, states)
        rows, played, probabilities = choices(self.model, seen, policy(seen))
        chosen = rows if states is None else states[rows]
        return Choices(rows=chosen, actions=self.action_index(played), probabilities=probabilities)


@dataclass(frozen=True, eq=False)
class GridPolicy:
    """Looks up each state's action, in a table for each period."""

    grid: StateGrid
    tables: list[np.ndarray]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.grid.read(observations)
        # The observation that ends an episode has no table, and takes the last period's.
        periods = np.minimum(state["period"], len(self.tables) - 1)
        chosen = np.empty(len(observations), dtype=int)
        for period in np.flatnonzero(np.bincount(periods)).tolist():
            rows = periods == period
            chosen[rows] = self.tables[period][self.grid.index(period, state)[rows]]
        return self.grid.actions[chosen]


class InitialDistribution(NamedTuple):
    """The states in which an episode can start, with their probabilities."""

    states: np.ndarray
    """Indices among the first period's."""
    probabilities: np.ndarray
    draws: int | None
    """How many draws the probabilities were estimated from; None if they are exact."""

    def mean(self, values: np.ndarray) -> CostEstimate:
        """Average the first period's values, with any error from estimating the probabilities."""
        mean = self.probabilities @ values[self.states]
        if not self.draws:
            return CostEstimate(cost=float(mean), error=0.0)
        variance = self.probabilities @ (values[self.states] - mean) ** 2
        stderr = float(variance / self.draws) ** 0.5
        return CostEstimate(cost=float(mean), error=STANDARD_ERRORS * stderr)


class _InitialRows(NamedTuple):
    """An initial distribution whose states are still rows of visible columns, and not indices."""

    rows: np.ndarray
    probabilities: np.ndarray
    draws: int | None = None


def initial_distribution(
    grid: StateGrid, listed: ListedStates | None = None
) -> InitialDistribution:
    """Return the distribution that a user's solver has `listed`, or that the model draws from.

    The model must have a feature called `period`, as every model with a finite horizon does.
    """
    model = grid.model
    found = _sampled(model) if listed is None else _listed(model, listed)
    # A derived feature has no axis on the grid, so it need not be a whole number.
    on_grid = [not feature.derived for feature in features.columns(model.features)]
    state = features.split(model.features, found.rows)
    if state["period"].any() or (found.rows[:, on_grid] % 1).any():
        raise InputError(
            f"{type(model).__name__} must start in period 0, with whole numbers in its visible "
            "state, to be solved."
        )
    states = grid.checked_index(0, state)
    return InitialDistribution(states=states, probabilities=found.probabilities, draws=found.draws)


def _listed(model: Model, listed: ListedStates) -> _InitialRows:
    """Check the probabilities of a user's initial states, and scale them to sum to just 1."""
    probabilities, states = zip(*listed, strict=True)
    total = math.fsum(probabilities)
    if not (min(probabilities) >= 0 and math.isclose(total, 1, abs_tol=SUM_SLACK)):
        raise InputError(
            f"The initial states of {type(model).__name__} have probabilities that sum to "
            f"{total:.8g}. They must be 0 or more, and sum to 1."
        )
    rows = [features.join(model.features, state) for state in states]
    return _InitialRows(rows=np.array(rows), probabilities=np.array(probabilities) / total)


def _sampled(model: Model) -> _InitialRows:
    """Estimate the initial states' probabilities from many draws of the model's `start`.

    If `start` uses no random number and gives only one state, that state is certain.
    """
    rng = np.random.default_rng(0)
    # A drawn state has its visible columns first, and then any hidden ones.
    visible = sum(feature.width for feature in model.features)
    untouched = rng.bit_generator.state
    trial = checked_starts(model, rng, TRIAL_DRAWS)[:, :visible]
    if rng.bit_generator.state == untouched and np.all(trial == trial[0]):
        return _InitialRows(rows=trial[:1], probabilities=np.ones(1))

    counts: dict[bytes, int] = {}
    for _ in range(ROUNDS):
        rows = np.ascontiguousarray(checked_starts(model, rng, DRAWS)[:, :visible])
        as_bytes = rows.view(f"V{rows.itemsize * visible}")  # one item for each row
        keys, times = np.unique(as_bytes, return_counts=True)
        for key, count in zip(keys.tolist(), times.tolist(), strict=True):
            counts[key] = counts.get(key, 0) + count

    draws = DRAWS * ROUNDS
    return _InitialRows(
        rows=np.frombuffer(b"".join(counts)).reshape(-1, visible),
        probabilities=np.array(list(counts.values())) / draws,
        draws=draws if len(counts) > 1 else None,
    )
