"""The profile likelihood of unlike units: its maximum, its intervals and its confidence region.

A point of the search holds the log of the shape rate, the log of the mean speed, the spread of the
units' scales, and perhaps the gauge's noise, as a share of the increments' standard deviation.
The speed is the mean wear in a unit of time, which is the shape rate times the scale.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from maintgym.fit.likelihood import IMPOSSIBLE, LogLikelihood

SHAPE_RATE, SPEED, SPREAD, NOISE = range(4)
"""The places in a point."""
SCALE = SPEED
"""In a profile, the log of the scale takes the speed's place, since a fit reports the scale."""
REACH = 7.0
"""How far the search goes from the first guess, in the logs of the shape rate and the speed."""


class ProfilePeak(NamedTuple):
    """The best point that a search found, and its log-likelihood."""

    point: np.ndarray
    log_likelihood: float


def _maximum(log_likelihood: LogLikelihood, start: np.ndarray, bounds: np.ndarray) -> ProfilePeak:
    """Maximise by a simplex search. `bounds` has a row of least and most for each parameter."""
    low, high = bounds.T
    width = high - low

    def inside(x: np.ndarray) -> np.ndarray:
        """Reflect a point at the bounds, which keeps the simplex from collapsing on one."""
        return high - abs((x - low) % (2 * width) - width)

    def cost(x: np.ndarray) -> float:
        value = log_likelihood(inside(x))
        return -value if np.isfinite(value) else IMPOSSIBLE

    with np.errstate(all="ignore"):
        simplex = start + np.eye(len(start) + 1, len(start), -1) / 10
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-5}
        found = minimize(cost, start, method="Nelder-Mead", options=options)
    return ProfilePeak(point=inside(found.x), log_likelihood=-found.fun)


class ProfileLikelihood:
    """The likelihood at its best for each value of one parameter.

    Attributes:
        best: The point of greatest likelihood.
        top: The log-likelihood there.
    """

    def __init__(
        self, log_likelihood: LogLikelihood, start: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._log_likelihood = log_likelihood
        self._bounds = bounds
        # A simplex can stall, so the search starts again from where it ended.
        first = _maximum(log_likelihood, start, bounds)
        self.best, self.top = _maximum(log_likelihood, first.point, bounds)

    def at(self, index: int, value: float) -> ProfilePeak:
        """Return the best point at which `SHAPE_RATE`, `SCALE` or `SPREAD` has this value."""

        def whole(rest: np.ndarray) -> np.ndarray:
            if index == SCALE:  # the speed is well known, so it is the shape rate that follows
                log_speed = rest[0]
                return np.array([log_speed - value, *rest])
            return np.insert(rest, index, value)

        left_out = SHAPE_RATE if index == SCALE else index
        start = np.delete(self.best, left_out, axis=0)
        bounds = np.delete(self._bounds, left_out, axis=0)
        peak = _maximum(lambda rest: self._log_likelihood(whole(rest)), start, bounds)
        return peak._replace(point=whole(peak.point))

    def end(self, index: int, side: int, drop: float) -> float:
        """Return the value of a parameter at which its profile has fallen by `drop`.

        `side` is -1 for the lower end, and 1 for the upper. An end beyond the bounds is infinite.
        """
        if index == SCALE:
            centre = self.best[SPEED] - self.best[SHAPE_RATE]
            limit = centre + side * REACH
        else:
            centre = self.best[index]
            limit = self._bounds[index, int(side > 0)]

        def excess(value: float) -> float:
            # The root of the fall is nearly linear in the value, which suits the root finder.
            fall = self.top - self.at(index, value).log_likelihood
            return np.sqrt(max(fall, 0)) - np.sqrt(drop)

        near = centre
        for step in 0.1, 0.4, 1.5, 2 * REACH:
            far = centre + side * min(step, abs(limit - centre))
            if excess(far) > 0:
                return brentq(excess, near, far, xtol=1e-4, rtol=1e-4)
            near = far
        return side * np.inf

    def region(self, centre: np.ndarray, ends: np.ndarray, drops: np.ndarray) -> np.ndarray:
        """Return 14 points around the confidence region, within the bounds.

        The ways to the profile ends of the shape rate and of the spread, and the speed's own axis,
        are nearly conjugate. So they and their sums point evenly all round, however skewed the
        region is. There are no more points since a report builds a solver's grid for each.

        Args:
            centre: The estimate.
            ends: The lower and upper end of each profile, as (parameters, 2).
            drops: The fall in log-likelihood at the boundary, along each of the three axes.
        """

        def on_contour(offset: np.ndarray, drop: float) -> np.ndarray:
            """Return the point, up to twice `offset` away, that is `drop` below the top."""

            def point(stretch: float) -> np.ndarray:
                return (centre + stretch * offset).clip(*self._bounds.T)

            def excess(stretch: float) -> float:
                # The floor of -10 gives the root finder finite values, even in place of NaN.
                return float(np.fmax(self._log_likelihood(point(stretch)) - self.top + drop, -10))

            with np.errstate(all="ignore"):
                crosses = excess(2) < 0 < excess(0)
                return point(brentq(excess, 0, 2, xtol=1e-5) if crosses else 2)

        def end_of_axis(index: int, side: int) -> np.ndarray:
            if index == SPEED:
                return on_contour(side * np.eye(len(centre))[SPEED], drops[SPEED])
            value = ends[index, int(side > 0)].clip(*self._bounds[index])
            return self.at(index, value).point

        axes = {
            (index, side): end_of_axis(index, side) - centre
            for index in (SHAPE_RATE, SPEED, SPREAD)
            for side in (-1, 1)
        }
        points = []
        for sides in itertools.product((-1, 0, 1), repeat=3):
            used = np.flatnonzero(sides).tolist()
            if len(used) in (1, 3):  # the 6 faces and the 8 corners of a cube
                total = np.sum([axes[index, sides[index]] for index in used], axis=0)
                points.append(on_contour(total / len(used) ** 0.5, drops[used].mean()))
        return np.array(points)
