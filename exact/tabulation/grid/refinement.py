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
from typing import Any

import numpy as np

from maintgym.envs.models.tabular.model import Tabular
from maintgym.exact.models.tabular import TabularSolver
from maintgym.exact.models.tabular.policies import history_tells_state
from maintgym.exact.tabulation.beliefs import over_beliefs
from maintgym.exact.tabulation.building import caveats
from maintgym.exact.tabulation.grid.attributes import Ranges
from maintgym.exact.tabulation.grid.axes import axis_of, jumps_along
from maintgym.exact.tabulation.grid.calls import Calls
from maintgym.exact.tabulation.grid.checks import check
from maintgym.exact.tabulation.grid.jumps import Jump
from maintgym.exact.tabulation.grid.limits import SizeLimits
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
SCAN_RUNS = 30_000
"""About the most that are spent on seeking the jumps of one attribute, after the first state."""
MOST_SCANNED = 8
"""The most states in which one attribute's jumps are sought."""
BLURRED = 1 / 8
"""A grid whose `least_spread` is below this blurs the steps."""
SHARP = 1 / 2
"""A blurred grid of one attribute is refined until its `least_spread` reaches this."""
BLURRED_LEVEL = 6
"""That refining stops at this level in any case. Until then, grids can agree on a wrong cost."""
BLURRED_NOTE = (
    "The steps are much less random than the grid is fine, so the error may be understated. Check "
    "a cost with maintgym.play."
)


class _Refinement:
    """The grids of one environment, from the coarsest, which is level 0."""

    def __init__(self, calls: Calls, criterion: dict[str, Any], most_runs: int) -> None:
        self._calls = calls
        self._criterion = criterion
        self._limits = SizeLimits(calls, most_runs)
        self._attributes = calls.attributes.each
        self._over_beliefs: dict[Tabular, Tabular] = {}
        self._has_many_beliefs = False
        self._is_blurred = False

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
            listing.search(partial(self._limits.check_listing, GRIDS - 1 - level))
        return listing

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
            self._limits.require_reach(level, listing, share, tolerance)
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
