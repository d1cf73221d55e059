"""Refuses grids that would take too long, as early as that can be told."""

import math
from numbers import Integral

from maintgym.envs.errors import TooLargeError
from maintgym.exact.tabulation.grid.calls import Calls, left_out
from maintgym.exact.tabulation.grid.listing import GridListing

RUNS_A_STATE = 15
"""The limit on one grid's runs is this many times `max_states`. By default they take minutes."""
FIRST_STATES = 10
"""The first states of a listing take about so many more states' worth of runs."""
MOST_LEVEL = 9
"""Its grid has 8,193 points for one attribute."""
MANY_VALUES = 1000
"""An attribute that takes more, and is no counter, is continuous."""


class SizeLimits:
    """Watches the listings of one environment's grids."""

    def __init__(self, calls: Calls, most_runs: int) -> None:
        self._calls = calls
        self._most_runs = most_runs
        # From one level to the next, each attribute's points double, and so do the quantiles.
        self._growth = 2 ** (len(calls.attributes.each) + 1)
        self._parts_to_check = 2 * MANY_VALUES

    def check_listing(self, levels_to_come: int, listing: GridListing) -> None:
        """Refuse a listing in progress if the finer grids that must follow cannot be afforded."""
        if len(self._calls.parts) > self._parts_to_check:
            self._parts_to_check *= 2
            self._refuse_left_out()
        if levels_to_come < 0:  # `require_reach` has judged it
            return
        states = max(len(listing.states), len(listing.points) // 2)
        runs = listing.runs / listing.expanded * states * self._growth**levels_to_come
        # The first states take more than their share, since nothing is known of the jumps yet.
        if runs > self._most_runs * (1 + FIRST_STATES / listing.expanded):
            raise TooLargeError(
                f"A grid for this environment is out of reach: it would take over {runs:,.0f} "
                f"steps, and the limit is {self._most_runs:,}. {self._largest_attribute()}Use "
                "fewer continuous attributes, draws or actions; or raise max_states."
            )

    def require_reach(
        self, level: int, listing: GridListing, share: float, tolerance: float
    ) -> None:
        """Refuse a tolerance that even the fastest convergence would not reach within the limit.

        `share` is the error that the `listing` has left, as a share of the optimum.
        """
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

    def _value_counts(self) -> dict[str, int]:
        """Count the values that each discrete attribute has taken so far."""
        states = [part.state for part in self._calls.parts if part.state is not None]
        return self._calls.tracker.value_counts(states)

    def _refuse_left_out(self) -> None:
        """Refuse an attribute that follows a continuous one, and that `grid` does not name."""
        counts = self._value_counts()
        last = next(part.state for part in reversed(self._calls.parts) if part.state is not None)
        values = self._calls.tracker.parts(last)
        many = [path for path in values if counts[path] > MANY_VALUES]
        if names := [path for path in many if not isinstance(values[path], Integral)]:
            raise left_out(names)

    def _largest_attribute(self) -> str:
        """Name the discrete attribute that has taken most values, if they are many."""
        counts = self._value_counts()
        path = max(counts, key=counts.__getitem__, default="")
        if counts.get(path, 0) < 10:
            return ""
        return (
            f"So far {path} has taken {counts[path]:,} values. If it is continuous, give it "
            f"a range in grid; if it is only a log or a running total, add {path!r} to ignore. "
        )
