"""Lists the states of one grid that can be reached, and makes a model of them.

A state is a discrete part together with a grid point. Its code is the part's number times the
count of points, plus the point's number.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from maintgym.envs.models.tabular.model import Origin, Tabular
from maintgym.envs.models.tabular.outcomes import OutcomeList
from maintgym.envs.progress import Progress
from maintgym.exact.tabulation.branching import UNREPEATABLE, Refusal
from maintgym.exact.tabulation.building import interface_of, model_from
from maintgym.exact.tabulation.grid.axes import Axis, points_of, split
from maintgym.exact.tabulation.grid.calls import (
    COST,
    DURATION,
    FAILURES,
    FIRST_ATTRIBUTE,
    PART,
    RESET,
    Calls,
)
from maintgym.exact.tabulation.grid.quadrature import FEW_CELLS, WEIGHT
from maintgym.exact.tabulation.listing import MOST_CUT, refuse_used_generators
from maintgym.exact.tabulation.states import Values

MOST_COSTS = 4
"""A call with no more distinct costs keeps them apart. Any other keeps the mean for each target."""
ROUNDING = 1e-6
"""The share of a range by which an attribute may overstep it, as single precision can."""
REPEATED = 2
"""The first so many states are also listed twice over, and must give the same."""


class GridListing:
    """A breadth-first search of the states of one grid."""

    def __init__(self, calls: Calls, axes: Sequence[Axis], cells: int) -> None:
        self.calls = calls
        self.axes = axes
        self._cells = cells
        self.points = points_of(axes)
        self.states: dict[int, int] = {}
        """By its code, each state's number."""
        self._unexpanded: deque[tuple[int, int]] = deque()
        """The codes whose outcomes are yet to be listed, each with its least number of steps."""
        self._by_pair: list[np.ndarray] = []
        """For each pair, a row for each column of its `OutcomeList` after `starts`."""
        self.expanded = 0
        """How many states have been stepped from."""
        self._runs_before = calls.runs
        self._cut = 0.0
        self._has_mean_costs = False
        self._stops_at_limit = False
        self._spreads: list[list[float]] = []
        """For each call, each attribute's interquartile range in spacings; NaN if none is split."""

    @property
    def runs(self) -> int:
        """How many runs this listing has taken so far."""
        return self.calls.runs - self._runs_before

    @property
    def least_spread(self) -> float:
        """How widely a step typically spreads its least random attribute, in spacings of the grid.

        Splitting adds a spread of its own, which swamps one that is far below 1.
        """
        by_attribute = [each[~np.isnan(each)] for each in np.array(self._spreads).T]
        return min((float(np.median(each)) for each in by_attribute if len(each)), default=np.inf)

    def _note_spreads(self, weights: np.ndarray, continuous: np.ndarray) -> None:
        """Record each attribute's interquartile range over one call's outcomes, in spacings."""
        spreads = []
        for axis, values in zip(self.axes, continuous.T, strict=True):
            order = values.argsort()
            low, high = values[order[weights[order].cumsum().searchsorted([0.25, 0.75])]]
            spacing = np.diff(axis.knots).max()
            stays_on_point = low == high and abs(axis.points - low).min() < ROUNDING * spacing
            spreads.append(np.nan if stays_on_point else (high - low) / spacing)
        self._spreads.append(spreads)

    def search(self, check_size: Callable[[GridListing], None]) -> None:
        """List the outcomes of `reset`, and then of every action in every state that is found."""
        calls = self.calls
        sizes = " by ".join(str(len(axis.knots)) for axis in self.axes)
        progress = Progress(f"Listing a grid of {sizes} points")
        self._resets = self._listed(calls.before_reset, RESET, steps=0)
        while self._unexpanded:
            code, steps = self._unexpanded.popleft()
            part, number = divmod(code, len(self.points))
            self._stops_at_limit |= steps == calls.stepper.periods
            by_action = [np.zeros((len(OutcomeList._fields) - 1, 0))] * calls.stepper.actions.count
            if calls.parts[part].state is not None and steps != calls.stepper.periods:
                point = self.points[number].tolist()
                values = calls.values_at(part, point)
                for action in calls.allowed(values):
                    by_action[action] = self._listed(values, action, steps + 1, point)
                self.expanded += 1
                check_size(self)
            self._by_pair += by_action
            progress(f"{self.expanded:,} of {len(self.states):,} states so far")
        calls.watch.check(thoroughly=True)
        refuse_used_generators(calls.survey)

    def _listed(
        self, values: Values, action: int | None, steps: int, point: Sequence[float] = ()
    ) -> np.ndarray:
        """List one call's outcomes on the grid, and queue the states that are new."""
        calls = self.calls
        if self.expanded < REPEATED:
            self._require_repeatable(*(calls.outcomes(values, action, FEW_CELLS) for _ in range(2)))
        rows = calls.outcomes(values, action, self._cells, point)
        continuous = rows[:, FIRST_ATTRIBUTE : FIRST_ATTRIBUTE + len(self.axes)]
        parts = rows[:, PART].astype(np.int64)
        endings = [part for part in set(parts.tolist()) if calls.parts[part].state is None]
        going_on = rows[~np.isin(parts, endings)] if endings else rows
        if len(going_on):
            self._check_ranges_and_observations(going_on)

        self._note_spreads(rows[:, WEIGHT], continuous)
        corners, shares = split(self.axes, continuous)
        codes = parts[:, None] * len(self.points) + corners
        costs, kinds = np.unique(rows[:, COST], return_inverse=True)
        self._has_mean_costs |= len(costs) > MOST_COSTS
        groups = codes * MOST_COSTS + (kinds[:, None] if len(costs) <= MOST_COSTS else 0)
        weights = rows[:, [WEIGHT]] * shares
        occurs = weights > 0
        distinct, places = np.unique(groups[occurs], return_inverse=True)
        probabilities = np.bincount(places, weights[occurs])

        def means(column: int) -> np.ndarray:
            return np.bincount(places, (weights * rows[:, [column]])[occurs]) / probabilities

        targets = [self._number(code, steps) for code in (distinct // MOST_COSTS).tolist()]
        return np.array([targets, probabilities, means(COST), means(DURATION), means(FAILURES)])

    def _number(self, code: int, steps: int) -> int:
        if code not in self.states:
            self.states[code] = len(self.states)
            self._unexpanded.append((code, steps))
        return self.states[code]

    def _require_repeatable(self, rows: np.ndarray, again: np.ndarray) -> None:
        """Refuse the environment if two listings of the same call differ."""
        if not np.array_equal(rows, again):
            self.calls.watch.check(thoroughly=True)
            refuse_used_generators(self.calls.survey)
            raise Refusal(
                f"With the same state and draws, the environment gave another outcome. "
                f"{UNREPEATABLE}"
            )

    def _check_ranges_and_observations(self, rows: np.ndarray) -> None:
        """Refuse outcomes that leave a range, or whose observations stray from their curves."""
        for column, attribute in enumerate(self.calls.attributes.each, start=FIRST_ATTRIBUTE):
            slack = ROUNDING * (attribute.high - attribute.low)
            values = rows[:, column]
            is_outside = (values < attribute.low - slack) | (values > attribute.high + slack)
            outside = rows[:, WEIGHT] * is_outside
            self._cut = max(self._cut, outside.sum())
            if outside.sum() > MOST_CUT:
                raise Refusal(
                    f"grid: {attribute.path} can reach {values[outside.argmax()]:.6g}, which is "
                    f"outside its range of {attribute.low:g} to {attribute.high:g}. Widen the "
                    "range; or if some policy lets it grow without end, cap it in the environment."
                )
        first_shown = FIRST_ATTRIBUTE + len(self.axes)
        for column, curve in enumerate(self.calls.curves, start=first_shown):
            curve.note(rows[:, FIRST_ATTRIBUTE + curve.attribute], rows[:, column])

    def _neighbours(self) -> np.ndarray:
        """Return the states before and after each along every attribute, as `Origin` has them."""
        codes = np.array(list(self.states))
        sizes = [len(axis.knots) for axis in self.axes]
        places = np.unravel_index(codes % len(self.points), sizes)
        columns = []
        for attribute, (axis, place) in enumerate(zip(self.axes, places, strict=True)):
            stride = math.prod(sizes[attribute + 1 :])
            # Nothing is split across a jump, whose two knots all but touch.
            is_open = np.diff(axis.knots) > ROUNDING * np.ptp(axis.knots)
            before = codes - stride * np.append(False, is_open)[place]
            after = codes + stride * np.append(is_open, False)[place]
            for side in before, after:
                columns.append([self.states.get(code, k) for k, code in enumerate(side.tolist())])
        return np.column_stack(columns)

    def model(self, criterion: dict[str, Any]) -> Tabular:
        """Make the model of a finished search, under the `criterion`'s fields."""
        calls = self.calls
        parts, points = np.divmod(list(self.states), len(self.points))
        shown = np.array([part.observation for part in calls.parts], float)[parts]
        names = [""] * shown.shape[1]
        for curve in calls.curves:
            shown[:, curve.column] = curve.at(self.points[points, curve.attribute])
            if curve.is_identity:
                names[curve.column] = calls.attributes.each[curve.attribute].path
        interface, observation_of = interface_of(calls.stepper, calls.layouts, shown, names)
        columns = tuple(curve.column for curve in calls.curves)
        observations = replace(interface.observations, continuous=columns)

        targets, probabilities, costs, durations, failures = np.hstack(self._by_pair)
        origin = Origin(
            interface=replace(interface, observations=observations),
            observation_of=observation_of,
            outcomes=OutcomeList(
                starts=np.cumsum([0, *(listed.shape[1] for listed in self._by_pair)]),
                targets=targets.astype(np.int32),
                probabilities=probabilities,
                costs=costs,
                durations=durations,
                failures=failures,
            ),
            neighbours=self._neighbours(),
            has_mean_costs=self._has_mean_costs or calls.stepper.has_noise,
            cut=max(calls.cut, self._cut),
            most_periods=calls.stepper.periods if self._stops_at_limit else None,
        )
        first_states, first_probabilities = self._resets[:2]
        initial = np.bincount(first_states.astype(int), first_probabilities, len(self.states))
        return model_from(origin, initial, criterion, calls.stepper.failures_key is not None)
