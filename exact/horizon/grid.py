"""The states and actions of a period model, numbered, and the limits on how many there may be."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core import features
from maintgym.envs.engine import actions as action_rows
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.exact.horizon.openings import Openings, sampled
from maintgym.exact.results import Estimate
from maintgym.exact.solver import EXACT, Gives, M, Solver

MAX_PAIRS = 40_000_000  # of state and action in a period, whose values take 320 MB
MAX_STATES = 60_000_000  # over all periods, whose values and actions take 720 MB
MAX_WORK = 5_000_000_000  # pairs over all periods
CHANCE_SLACK = 1e-6
"""How far chances may sum from 1, as in a model's fields."""


def _rounded(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"


class GridSolver(Solver[M]):
    """For each period, a grid over the whole-number fields that follow `period`."""

    @property
    def periods(self) -> int:
        """The horizon."""
        return int(self.model.features[0].high)

    @cached_property
    def _axes(self) -> list[features.Feature]:
        return [feature for feature in self.model.features[1:] if not feature.derived]

    def shape(self, period: int) -> tuple[int, ...]:
        """How many values each field takes in a `period`."""
        return tuple(int(feature.high) + 1 for feature in features.columns(self._axes))

    def count(self, period: int) -> int:
        """How many states a `period` has."""
        return math.prod(self.shape(period))

    def fields(self, period: int, states: np.ndarray | None = None) -> SimpleNamespace:
        """The named fields of a `period`'s `states`, given by index; by default, of all."""
        states = np.arange(self.count(period)) if states is None else states
        grid = np.stack(np.unravel_index(states, self.shape(period)), axis=-1)
        return SimpleNamespace(**features.split(self._axes, grid))

    def observations(self, period: int, states: np.ndarray | None = None) -> np.ndarray:
        """The observations of a `period`'s `states`, given by index; by default, of all."""
        return self.model.observe(period=period, **vars(self.fields(period, states)))

    def index(self, period: int, state: Mapping[str, ArrayLike]) -> np.ndarray:
        """A named `state`'s index in a `period`. A value beyond the grid counts as its last."""
        columns: list[np.ndarray] = []
        for axis in self._axes:
            value = np.asarray(state[axis.name], int)
            columns += list(np.moveaxis(value, -1, 0)) if axis.size else [value]
        return np.ravel_multi_index(columns, self.shape(period), mode="clip")

    def located(self, observations: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each period among `observations`: which rows are in it, and their states' indices."""
        state = vars(self.model.read(observations))
        for period in np.unique(state["period"]).tolist():
            rows = np.flatnonzero(state["period"] == period)
            yield period, rows, self._index_on_grid(period, {k: v[rows] for k, v in state.items()})

    def _index_on_grid(self, period: int, state: Mapping[str, np.ndarray]) -> np.ndarray:
        states = self.index(period, state)
        for name, values in vars(self.fields(period, states)).items():
            if (off := values != state[name]).any():
                raise InputError(
                    f"{name} {state[name][off][0]:g} cannot occur in period {period}, counted from "
                    f"0, so the solver of {self.model.slug()} has no such state."
                )
        return states

    def openings(self) -> Iterable[tuple[float, Mapping[str, ArrayLike]]] | None:
        """List the opening states, if `start` draws them at random.

        Without this, their chances are estimated from 4 million draws, which `error` allows for.

        Yields:
            `(chance, the state's fields by name)`.
        """
        return None

    @cached_property
    def _openings(self) -> Openings:
        if (listed := self.openings()) is None:
            return sampled(self.model)
        chances, states = zip(*listed, strict=True)
        if not (min(chances) >= 0 and math.isclose(math.fsum(chances), 1, abs_tol=CHANCE_SLACK)):
            raise InputError(
                f"{type(self).__name__}.openings has chances that sum to {math.fsum(chances):.8g}. "
                "They must be 0 or more, and sum to 1."
            )
        rows = [features.join(self.model.features, state) for state in states]
        return Openings(np.array(rows), np.array(chances) / math.fsum(chances))

    @cached_property
    def _opening_states(self) -> np.ndarray:
        visible = self._openings.states
        on_grid = [not feature.derived for feature in features.columns(self.model.features)]
        if visible[:, 0].any() or (visible[:, on_grid] % 1).any():
            raise InputError(
                f"{type(self.model).__name__} must open in period 0, with whole numbers in its "
                "visible state, to be solved."
            )
        return self._index_on_grid(0, features.split(self.model.features, visible))

    def opening_mass(self) -> np.ndarray:
        """The chance of each state of the first period."""
        return np.bincount(self._opening_states, self._openings.chances, self.count(0))

    def opening_cost(self, values: np.ndarray) -> Estimate:
        """The mean of the first period's `values`, with any error from estimating its chances."""
        at_openings = values[self._opening_states]
        return Estimate(
            float(self._openings.chances @ at_openings), self._openings.error(at_openings)
        )

    @cached_property
    def actions(self) -> np.ndarray:
        """Every action, in the order of their indices."""
        return action_rows.every_action(self.model.action_space())

    @property
    def action_count(self) -> int:
        """How many `actions` there are, without listing them."""
        return action_rows.count(self.model.action_space())

    def action_index(self, actions: np.ndarray) -> np.ndarray:
        """The indices of a batch of `actions`."""
        columns = list(actions.reshape(len(actions), -1).T)
        return np.ravel_multi_index(columns, action_rows.levels(self.model.action_space()))

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The states in the widest period, and in all."""
        counts = [self.count(period) for period in range(self.periods + 1)]
        return max(counts), sum(counts)

    @property
    def fits(self) -> bool:
        """Whether the model is within the size limits."""
        (widest, total), actions = self._sizes, self.action_count
        return widest * actions <= MAX_PAIRS and total <= MAX_STATES and total * actions <= MAX_WORK

    @property
    def gives(self) -> Gives:
        """Everything exact, if the model `fits`."""
        return EXACT if self.fits else Gives.NOTHING

    def refusal(self) -> InputError:
        """The model's size, beside the limits."""
        widest, total = self._sizes
        return TooLargeError(
            f"This {self.model.slug()} model is too large to solve: {_rounded(widest)} states "
            f"by {_rounded(self.action_count)} actions in its widest period, and "
            f"{_rounded(total)} states in all. The limits are {MAX_PAIRS:,} pairs in a "
            f"period, {MAX_STATES:,} states and {MAX_WORK:,} pairs in all. Make it smaller, or "
            "score policies with maintgym.simulate."
        )
