"""Lays out the grid points of each continuous attribute, and splits a value between two of them.

A step may treat two neighbouring values quite differently, as when it begins by testing for a
failure. Splitting across such a jump would make a machine partly failed. So the jumps are sought
first, and each gets a point on either side.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maintgym.exact.tabulation.grid.attributes import Attribute
from maintgym.exact.tabulation.grid.calls import Calls
from maintgym.exact.tabulation.grid.jumps import Jump, TooManyJumpsError, find_jumps
from maintgym.exact.tabulation.grid.quadrature import FEW_CELLS, mean_of
from maintgym.exact.tabulation.states import Values

SCANNED = 16
"""Intervals of an attribute's range, in which jumps are sought."""
HALVINGS = 60
"""They bring the two sides of a jump to neighbouring floats, since a cap may sit exactly on one."""
APART = 2e-6
"""The share of a range's largest value that keeps two points apart in single precision."""


class Axis(NamedTuple):
    """The grid of one attribute."""

    knots: np.ndarray
    """The rising values between which a next state is split. A jump has one on each side."""
    points: np.ndarray
    """The value that is played for each knot. At a jump, each of the two stands a little back."""


def axis_of(attribute: Attribute, intervals: int, jumps: Sequence[Jump]) -> Axis:
    """Return evenly spaced points over an attribute's range, with those of its jumps."""
    apart = APART * max(abs(attribute.low), abs(attribute.high))
    points: dict[float, float] = {}
    for left, right in jumps:
        # A value that is special by itself, with a jump on both sides, is played as it is.
        points[left] = left if left in points else max(left - apart, attribute.low)
        points[right] = min(right + apart, attribute.high)
    taken = np.array([*points, np.inf])
    for point in np.linspace(attribute.low, attribute.high, intervals + 1).tolist():
        if abs(taken - point).min() > 2 * apart:
            points[point] = point
    knots = sorted(points)
    return Axis(knots=np.array(knots), points=np.array([points[knot] for knot in knots]))


def split(axes: Sequence[Axis], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split states between the corners of their cells, so that each keeps its mean.

    `values` has a row for each state. The results are the corners' numbers on the whole grid and
    their shares, each with a row for each state and a column for each corner.
    """
    corners = np.zeros((len(values), 1), np.int64)
    shares = np.ones((len(values), 1))
    for axis, column in zip(axes, values.T, strict=True):
        knots = axis.knots
        below = (knots.searchsorted(column, "right") - 1).clip(0, len(knots) - 2)
        up = ((column - knots[below]) / (knots[below + 1] - knots[below])).clip(0, 1)[:, None]
        lower = corners * len(knots) + below[:, None]
        corners = np.hstack([lower, lower + 1])
        shares = np.hstack([shares * (1 - up), shares * up])
    return corners, shares


def points_of(axes: Sequence[Axis]) -> np.ndarray:
    """Return a row of attributes for each point of the whole grid, in the order of its number."""
    return np.array(list(itertools.product(*(axis.points for axis in axes))))


def jumps_along(calls: Calls, attribute: int, states: Sequence[Values]) -> list[Jump]:
    """Find where a step's mean outcome jumps, as one attribute varies in any of some `states`."""
    varied = calls.attributes.each[attribute]
    places = np.linspace(varied.low, varied.high, SCANNED + 1).tolist()
    width = len(mean_of(calls.outcomes(states[0], calls.allowed(states[0])[0], FEW_CELLS)))

    @functools.cache
    def mean_outcome(state: int, action: int, value: float) -> np.ndarray:
        """Return a step's mean outcome, with the varied attribute set to `value`."""
        point = calls.attributes.read(states[state])
        point[attribute] = value
        values = calls.attributes.placed(states[state], point)
        if action not in calls.allowed(values):
            return np.full(width, -1.0)  # no outcome has a negative duration, so this is a jump
        return mean_of(calls.outcomes(values, action, FEW_CELLS))

    found: list[Jump] = []
    apart = APART * max(abs(varied.low), abs(varied.high))
    for state, action in np.ndindex(len(states), calls.stepper.actions.count):
        function = functools.partial(mean_outcome, state, action)
        # A staircase of hundreds of steps is as good as smooth.
        with contextlib.suppress(TooManyJumpsError):
            for jump in find_jumps(function, places, HALVINGS, likely=sorted(found)):
                if all(_are_distinct(jump, other, apart) for other in found):
                    found.append(jump)
    return sorted(found)


def _are_distinct(one: Jump, other: Jump, apart: float) -> bool:
    """Return whether two jumps are well apart, or are the two sides of one special value."""
    is_spike = one.right == other.left or other.right == one.left
    return is_spike or abs(one.left - other.left) > 4 * apart
