"""Tabulates on finer and finer grids, until the last three agree within the tolerance.

Each grid halves the last one's spacing, and has more quantiles for each draw. The model is the
finest table. It keeps those before, from which any policy's error is estimated in the same way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from maintgym.envs.errors import TooLargeError
from maintgym.envs.models.tabular.model import Tabular
from maintgym.exact.models.tabular import TabularSolver
from maintgym.exact.models.tabular.policies import history_tells_state
from maintgym.exact.tabulation.beliefs import over_beliefs
from maintgym.exact.tabulation.building import caveats
from maintgym.exact.tabulation.grid.attributes import Ranges
from maintgym.exact.tabulation.grid.axes import axis_of, jumps_along
from maintgym.exact.tabulation.grid.calls import Calls, left_out
from maintgym.exact.tabulation.grid.checks import check
from maintgym.exact.tabulation.grid.jumps import Jump
from maintgym.exact.tabulation.grid.listing import GridListing
from maintgym.exact.tabulation.grid.quadrature import FEW_CELLS
from maintgym.exact.tabulation.states import Changed, Slot, Values
from maintgym.exact.tabulation.stepping import Stepper
from maintgym.exact.tabulation.survey import Survey

TOLERANCE = 0.005
FIRST_INTERVALS = {1: 16, 2: 8, 3: 4}
"""The intervals of each attribute on the coarsest grid, by the number of attributes."""
GRIDS = 3
"""An error is estimated from so many."""
RUNS_A_STATE = 15
"""The limit on one grid's runs is this many times `max_states`. By default they take minutes."""
SCAN_RUNS = 30_000
"""About the most that are spent on seeking the jumps of one attribute, after the first state."""
MOST_SCANNED = 8
"""The most states in which one attribute's jumps are sought."""
FIRST_STATES = 10
"""The first states of a listing take about so many more states' worth of runs."""
MOST_LEVEL = 9
"""Its grid has 8,193 points for one attribute."""
BLURRED = 1 / 8
"""A grid whose `least_spread` is below this blurs the steps."""
SHARP = 1 / 2
"""A blurred grid of one attribute is refined until its `least_spread` reaches this."""
BLURRED_LEVEL = 6
"""That refining stops at this level in any case. Until then, grids can agree on a wrong cost."""
MANY_VALUES = 1000
"""An attribute that takes more, and is no counter, is continuous."""
BLURRED_NOTE = (
    "The steps are much less random than the grid is fine, so the error may be understated. Check "
    "a cost with maintgym.play."
)


class _Refinement:
    """The grids of one environment, from the coarsest, which is level 0."""

    def __init__(self, calls: Calls, criterion: dict[str, Any], most_runs: int) -> None:
        self._calls = calls
        self._criterion = criterion
        self._most_runs = most_runs
        self._attributes = calls.attributes.each
        self._over_beliefs: dict[Tabular, Tabular] = {}
        self._has_many_beliefs = False
        self._is_blurred = False
        self._parts_to_check = 2 * MANY_VALUES

    @property
    def _growth(self) -> float:
        """By how much the runs grow from one level to the next: by points, and by quantiles."""
        return 2 ** (len(self._attributes) + 1)

    def _listing(self, level: int, quantile_level: int | None = None) -> GridListing:
        """List the grid of one level; by default, with the quantiles of that level too."""
        calls = self._calls
        intervals = FIRST_INTERVALS[len(self._attributes)] * 2**level
        axes = [
            axis_of(attribute, intervals, [jump for along, jump in calls.jumps if along == place])
            for place, attribute in enumerate(self._attributes)
        ]
        # All of a step's draws together get twice the quantiles of the last level.
        doublings: float = quantile_level or level
        if self._is_blurred:  # the quantiles are already much closer than the points
            doublings = (doublings + GRIDS - 1) / 2
        cells = round(FEW_CELLS * 2 ** (doublings / calls.dimensions))
        listing = GridListing(calls, axes, cells)
        with calls.branching():
            listing.search(partial(self._check_size, level))
        return listing

    def _check_size(self, level: int, listing: GridListing) -> None:
        """Refuse as soon as it is plain that the first `GRIDS` grids cannot all be afforded."""
        if len(self._calls.parts) > self._parts_to_check:
            self._parts_to_check *= 2
            self._refuse_left_out()
        if level >= GRIDS:  # `_require_reach` has judged it
            return
        states = max(len(listing.states), len(listing.points) // 2)
        runs = listing.runs / listing.expanded * states * self._growth ** (GRIDS - 1 - level)
        # The first states take more than their share, since nothing is known of the jumps yet.
        if runs > self._most_runs * (1 + FIRST_STATES / listing.expanded):
            raise TooLargeError(
                f"A grid for this environment is out of reach: it would take over {runs:,.0f} "
                f"steps, and the limit is {self._most_runs:,}. {self._largest_attribute()}Use "
                "fewer continuous attributes, draws or actions; or raise max_states."
            )

    def _refuse_left_out(self) -> None:
        """Refuse an attribute that follows a continuous one, and that `grid` does not name."""
        tracker = self._calls.tracker
        states = [part.state for part in self._calls.parts if part.state is not None]
        counts = tracker.value_counts(states)
        last = tracker.parts(states[-1])
        many = [path for path in last if counts[path] > MANY_VALUES]
        if names := [path for path in many if not isinstance(last[path], Integral)]:
            raise left_out(names)

    def _largest_attribute(self) -> str:
        """Name the discrete attribute that has taken most values, if they are many."""
        states = [part.state for part in self._calls.parts if part.state is not None]
        counts = self._calls.tracker.value_counts(states)
        path = max(counts, key=counts.__getitem__, default="")
        if counts.get(path, 0) < 10:
            return ""
        return (
            f"So far {path} has taken {counts[path]:,} values. If it is continuous, give it "
            f"a range in grid; if it is only a log or a running total, add {path!r} to ignore. "
        )

    def _find_jumps(self, listing: GridListing) -> None:
        """Seek each attribute's jumps, in states that are spread over those of a listing."""
        calls = self._calls
        codes = [code for code in listing.states if calls.parts[code // len(listing.points)].state]
        # A scan takes about 20 states' worth of runs.
        count = int(np.clip(SCAN_RUNS / (20 * listing.runs / listing.expanded), 1, MOST_SCANNED))
        found: list[tuple[int, Jump]] = []
        # A state is scanned along one attribute, so those that differ only in that are alike.
        for attribute in range(len(self._attributes)):
            unlike: dict[tuple[float, ...], Values] = {}
            for code in codes:
                part, number = divmod(code, len(listing.points))
                point = listing.points[number].tolist()
                others = (part, *point[:attribute], *point[attribute + 1 :])
                if others not in unlike:
                    unlike[others] = calls.values_at(part, point)
            states = list(unlike.values())
            spread = np.unique(np.linspace(0, len(states) - 1, count).round().astype(int))
            with calls.branching():
                scanned = [states[k] for k in spread]
                found += [(attribute, jump) for jump in jumps_along(calls, attribute, scanned)]
        calls.jumps = found

    def _require_reach(
        self, level: int, listing: GridListing, share: float, tolerance: float
    ) -> None:
        """Refuse a tolerance that even the fastest convergence would not reach within the limit."""
        if math.isfinite(share):
            # At best, halving the spacing quarters the error.
            levels = math.ceil(math.log(share / tolerance, 4))
            runs = listing.runs * self._growth**levels
            if runs <= self._most_runs and level + levels <= MOST_LEVEL:
                return
        raise TooLargeError(
            f"A tolerance of {tolerance:g} is out of reach: the error is {share:.2%} of the "
            f"optimum on a grid of {len(listing.points):,} points, and a fine enough one would "
            "be too large. Give a larger tolerance, narrow the ranges in grid, or raise max_states."
        )

    def model(self, tolerance: float) -> Tabular:
        """Refine the grid until the optimum's error is within the tolerance, and return it."""
        listing = self._listing(0)
        self._find_jumps(listing)
        if self._calls.jumps:
            listing = self._listing(0)
        tables = [listing.model(self._criterion), self._listing(1).model(self._criterion)]
        for level in itertools.count(GRIDS - 1):
            listing = self._listing(level)
            tables = [*tables[-2:], listing.model(self._criterion)]
            coarsest, coarse, finest = tables
            self._is_blurred |= listing.least_spread < BLURRED
            needs_more = self._is_blurred and listing.least_spread < SHARP
            if needs_more and level < BLURRED_LEVEL and len(self._attributes) == 1:
                continue
            # A table with more quantiles can only raise the error, so it is made last.
            share = self._error_share([coarsest, coarse, coarse, finest])
            if share <= tolerance:
                more_quantiles = self._listing(level - 1, level).model(self._criterion)
                compared = [coarsest, coarse, more_quantiles, finest]
                share = self._error_share(compared)
            if share <= tolerance:
                break
            self._require_reach(level, listing, share, tolerance)
        check(listing, TabularSolver(finest))
        return self._with_coarser(self._as_solved(compared), listing)

    def _error_share(self, tables: list[Tabular]) -> float:
        """Return the error in the last table's optimum, as a share of its size."""
        *coarser, finest = map(TabularSolver, self._as_solved(tables))
        error = finest.optimum_error(coarser)
        if not finest.informed.cost:
            return math.inf if error else 0.0
        return error / abs(finest.informed.cost)

    def _as_solved(self, tables: list[Tabular]) -> list[Tabular]:
        """Return the tables over their beliefs, if those are needed and few; else as given."""
        # A continuous observation would make the beliefs a continuum too.
        if self._calls.curves or self._has_many_beliefs or history_tells_state(tables[-1]):
            return tables
        for table in reversed(tables):
            if table not in self._over_beliefs:
                if not (found := over_beliefs(table, self._criterion)):
                    self._has_many_beliefs = True
                    return tables
                self._over_beliefs[table] = found
        return [self._over_beliefs[table] for table in tables]

    def _with_coarser(self, tables: list[Tabular], listing: GridListing) -> Tabular:
        """Return the finest table, with the coarser ones and its caveats."""
        *coarser, finest = tables
        sizes = " and ".join(
            f"{len(axis.knots)} points for {attribute.path}"
            for attribute, axis in zip(self._attributes, listing.axes, strict=True)
        )
        note = (
            f"This is a numerical result, on a grid of {sizes}. Its error is estimated from "
            "coarser grids, and is not proven. Only maintgym.play runs your own environment."
        )
        blurred = [BLURRED_NOTE] if listing.least_spread < BLURRED else []
        notes = (note, *blurred, *caveats(self._calls.stepper))
        return finest.replace(origin=replace(finest.origin, coarser=tuple(coarser), notes=notes))


def on_grid(
    stepper: Stepper,
    survey: Survey,
    ignore: Sequence[str],
    ranges: Ranges,
    criterion: dict[str, Any],
    tolerance: float,
    most_runs: int,
) -> Tabular:
    """Tabulate an environment on a grid. It starts again whenever more is found to change."""
    changing: list[Slot] = []
    while True:
        try:
            calls = Calls(
                stepper=stepper, survey=survey, changing=changing, ignore=ignore, ranges=ranges
            )
            return _Refinement(calls, criterion, most_runs).model(tolerance)
        except Changed as change:
            changing += change.slots
