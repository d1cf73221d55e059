"""Numbers the states and actions of a period model, and finds its initial distribution."""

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
DRAWS, ROUNDS = 2**16, 64
"""Some four million draws in all, whose standard error is a two-thousandth of the spread."""
STANDARD_ERRORS = 3

ListedStates = Iterable[tuple[float, Mapping[str, ArrayLike]]]
"""Each with its probability, and its fields by name."""


def _axes(model: Model) -> list[Feature]:
    return [f for f in model.features if f.name != "period" and not f.derived]


@dataclass(frozen=True, eq=False)
class StateGrid:
    """In each period, a state is a point of a grid over the whole-number fields."""

    model: Model
    shapes: Sequence[tuple[int, ...]]
    """How many values each field takes: in each period, and after the last."""

    @staticmethod
    def full(model: Model) -> StateGrid:
        """Every field has all its values in every period."""
        if model.declared.horizon is None:
            raise InputError(f"{type(model).__name__} needs a feature called period to be solved.")
        shape = tuple(int(feature.high) + 1 for feature in features.columns(_axes(model)))
        return StateGrid(model, [shape] * (model.declared.horizon + 1))

    @property
    def periods(self) -> int:
        return len(self.shapes) - 1

    @cached_property
    def axes(self) -> list[Feature]:
        return _axes(self.model)

    def count(self, period: int) -> int:
        return math.prod(self.shapes[period])

    def fields(self, period: int, states: np.ndarray | None = None) -> SimpleNamespace:
        """The named fields of a period's states, given by index; by default, of all."""
        states = np.arange(self.count(period)) if states is None else states
        points = np.stack(np.unravel_index(states, self.shapes[period]), axis=-1)
        return SimpleNamespace(**features.split(self.axes, points))

    def observations(self, period: int, states: np.ndarray | None = None) -> np.ndarray:
        timed = {"period": period} if self.model.declared.horizon else {}
        return self.model.observe(**timed, **vars(self.fields(period, states)))

    def read(self, observations: np.ndarray) -> dict[str, np.ndarray]:
        """The named state. A stationary model is always in period 0."""
        return {"period": np.zeros(len(observations), int), **vars(self.model.read(observations))}

    def index(self, period: int, state: Mapping[str, ArrayLike]) -> np.ndarray:
        """A named state's index in a period. A value beyond the grid counts as its last."""
        columns: list[np.ndarray] = []
        for axis in self.axes:
            value = np.asarray(state[axis.name], int)
            columns += list(np.moveaxis(value, -1, 0)) if axis.size else [value]
        return np.ravel_multi_index(columns, self.shapes[period], mode="clip")

    def checked_index(self, period: int, state: Mapping[str, np.ndarray]) -> np.ndarray:
        states = self.index(period, state)
        for name, values in vars(self.fields(period, states)).items():
            if (off := values != state[name]).any():
                raise InputError(
                    f"{name} {state[name][off][0]:g} cannot occur in period {period}, counted from "
                    f"0, so the solver of {self.model.slug()} has no such state."
                )
        return states

    def located(self, observations: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each period among `observations`: which rows are in it, and their states' indices."""
        state = self.read(observations)
        for period in np.unique(state["period"]).tolist():
            rows = np.flatnonzero(state["period"] == period)
            yield period, rows, self.checked_index(period, {k: v[rows] for k, v in state.items()})

    @cached_property
    def actions(self) -> np.ndarray:
        """Every action, in the order of their indices."""
        return action_rows.every_action(self.model.action_space())

    @property
    def action_count(self) -> int:
        """How many `actions` there are, without listing them."""
        return action_rows.count(self.model.action_space())

    def action_index(self, actions: np.ndarray) -> np.ndarray:
        columns = list(actions.reshape(len(actions), -1).T)
        return np.ravel_multi_index(columns, action_rows.levels(self.model.action_space()))

    def allowed(self, period: int, states: np.ndarray | None = None) -> np.ndarray:
        """By state and action, whether the model's mask allows the pair."""
        rows = features.state_rows(self.model.features, self.observations(period, states))
        return self.model.kernels.joint_masks(rows, self.actions)

    def choices(self, policy: Act, period: int, states: np.ndarray | None = None) -> Choices:
        """What a policy plays in some states, with both states and actions as indices."""
        seen = self.observations(period, states)
        rows, played, probabilities = choices(self.model, seen, policy(seen))
        chosen = rows if states is None else states[rows]
        return Choices(chosen, self.action_index(played), probabilities)


@dataclass(frozen=True, eq=False)
class GridPolicy:
    """Looks up each state's action, in a table for each period."""

    grid: StateGrid
    tables: list[np.ndarray]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.grid.read(observations)
        periods = np.minimum(state["period"], len(self.tables) - 1)
        chosen = np.empty(len(observations), dtype=int)
        for period in np.flatnonzero(np.bincount(periods)).tolist():
            rows = periods == period
            chosen[rows] = self.tables[period][self.grid.index(period, state)[rows]]
        return self.grid.actions[chosen]


class InitialDistribution(NamedTuple):
    states: np.ndarray
    """Indices among the first period's."""
    probabilities: np.ndarray
    draws: int | None
    """How many draws the probabilities were estimated from; None if they are exact."""

    def mean(self, values: np.ndarray) -> CostEstimate:
        """Of the first period's values, with any error from estimating the probabilities."""
        mean = self.probabilities @ values[self.states]
        if not self.draws:
            return CostEstimate(float(mean), 0.0)
        variance = self.probabilities @ (values[self.states] - mean) ** 2
        return CostEstimate(float(mean), STANDARD_ERRORS * float(variance / self.draws) ** 0.5)


def initial_distribution(
    grid: StateGrid, listed: ListedStates | None = None
) -> InitialDistribution:
    """As a user's solver lists it, or else from what the model's `start` draws."""
    model = grid.model
    rows, probabilities, draws = _sampled(model) if listed is None else _listed(model, listed)
    on_grid = [not feature.derived for feature in features.columns(model.features)]
    state = features.split(model.features, rows)
    if state["period"].any() or (rows[:, on_grid] % 1).any():
        raise InputError(
            f"{type(model).__name__} must start in period 0, with whole numbers in its visible "
            "state, to be solved."
        )
    return InitialDistribution(grid.checked_index(0, state), probabilities, draws)


def _listed(model: Model, listed: ListedStates) -> tuple[np.ndarray, np.ndarray, None]:
    probabilities, states = zip(*listed, strict=True)
    total = math.fsum(probabilities)
    if not (min(probabilities) >= 0 and math.isclose(total, 1, abs_tol=SUM_SLACK)):
        raise InputError(
            f"The initial states of {type(model).__name__} have probabilities that sum to "
            f"{total:.8g}. They must be 0 or more, and sum to 1."
        )
    rows = [features.join(model.features, state) for state in states]
    return np.array(rows), np.array(probabilities) / total, None


def _sampled(model: Model) -> tuple[np.ndarray, np.ndarray, int | None]:
    """One certain state if `start` gives no other and draws nothing; else shares of many draws."""
    rng, visible = np.random.default_rng(0), sum(feature.width for feature in model.features)
    untouched, first = rng.bit_generator.state, checked_starts(model, rng, 64)[:, :visible]
    if rng.bit_generator.state == untouched and np.all(first == first[0]):
        return first[:1], np.ones(1), None
    counts: dict[bytes, int] = {}
    for _ in range(ROUNDS):
        rows = np.ascontiguousarray(checked_starts(model, rng, DRAWS)[:, :visible])
        keys, times = np.unique(rows.view(f"V{rows.itemsize * visible}"), return_counts=True)
        for key, count in zip(keys.tolist(), times.tolist(), strict=True):
            counts[key] = counts.get(key, 0) + count
    states, draws = np.frombuffer(b"".join(counts)).reshape(-1, visible), DRAWS * ROUNDS
    return states, np.array(list(counts.values())) / draws, draws if len(counts) > 1 else None
