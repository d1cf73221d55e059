"""Integrals of survival functions, on knots that follow a distribution's own quantiles."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit

from maintgym.envs.core.distributions import Distribution
from maintgym.envs.errors import InputError

HEAVIEST_TAIL = 0.8
"""The largest `Distribution.far_tail` that is integrated. A lognormal passes it near sigma 7.4.

That measure runs from 0 for a light tail to 1 for a mean that shows no sign of being finite."""


def quantile_knots(law: Distribution, step: float, depth: float = 25) -> np.ndarray:
    """Return ages `step` apart in the log-odds of failure, which resolve every scale and tail.

    They run from a probability of failure of exp(-25), about 1e-11, to a survival of exp(-depth).
    """
    early_failures = expit(-np.arange(0, 25, step))
    late_survivals = expit(-np.arange(step, depth, step))
    early = law.ppf(np.append(early_failures, 0))
    late = law.isf(np.append(late_survivals, 0))
    return clean_knots(np.concatenate([early, late]))


def support(law: Distribution) -> np.ndarray:
    """Return the youngest and the oldest age of failure."""
    return np.array([law.ppf(0), law.isf(0)])


def clean_knots(knots: np.ndarray) -> np.ndarray:
    """Return the finite knots, sorted from 0, without neighbours that only rounding tells apart."""
    knots = np.unique(knots[np.isfinite(knots)])
    # Near 0 the relative test alone keeps gaps so small that a spline's coefficients overflow, as
    # for a Weibull of shape far below 1. The median sets a floor, in the knots' own unit of time.
    apart = np.diff(knots, prepend=0) > 1e-12 * knots + 1e-30 * np.median(knots)
    return np.append(0.0, knots[apart])


@cache
def _legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights for the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def panels(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights, with a row for each interval between `edges`."""
    nodes, weights = _legendre(order)
    widths = np.diff(edges)[:, None]
    return edges[:-1, None] + widths * nodes, widths * weights


def tail_sums(parts: np.ndarray) -> np.ndarray:
    """Return the sums from each part to the last, and then 0.

    Summing from the far end keeps tails precise.
    """
    return np.append(parts[::-1].cumsum()[::-1], 0.0)


class Survival:
    """The time to the first failure among independent lifetimes.

    Attributes:
        knots: Ages that are dense wherever any of the laws changes quickly.
        mean: The expected time to the first failure.
        horizon: The age beyond which nothing matters.
    """

    def __init__(self, *laws: Distribution, fineness: float = 1) -> None:
        self._laws = laws
        # One law with a light tail is enough, since the first failure ends the life.
        if all(law.far_tail > HEAVIEST_TAIL for law in laws):
            raise InputError(
                f"{laws[0]!r} has no finite mean, or one that rests on lives too rare to compute. "
                "Give a lifetime with a lighter tail, such as a Weibull."
            )

        # Log-odds in steps of 0.06 keep the integrals good to about 1e-9. The second set follows a
        # heavy tail out to a survival of exp(-140).
        body = [quantile_knots(law, 0.06 / fineness, depth=40) for law in laws]
        tail = [law.isf(np.exp(-np.arange(40, 140, 0.5))) for law in laws]
        self.knots = clean_knots(np.concatenate(body + tail))

        nodes, weights = panels(self.knots, 3)
        remaining = tail_sums((self.sf(nodes) * weights).sum(axis=1))
        if len(laws) == 1 and not laws[0].truncated:
            beyond = laws[0].untruncated_mean - remaining[0]
            if beyond > 1e-6 * remaining[0]:  # the tail is too heavy for the knots
                remaining += beyond
        self.mean = float(remaining[0])

        alive = self.sf(self.knots)
        # The spline is of `remaining`, whose slope at each knot is exactly minus the survival.
        self._spline: Callable[..., np.ndarray] = CubicHermiteSpline(self.knots, remaining, -alive)
        negligible = (alive < 1e-10) & (remaining < 1e-9 * self.mean)
        self.horizon = float(self.knots[negligible.argmax() if negligible.any() else -1])

    def sf(self, ages: ArrayLike) -> np.ndarray:
        """Return the probability of no failure by each age."""
        alive = self._laws[0].sf(ages)
        for law in self._laws[1:]:
            alive = alive * law.sf(ages)
        return alive

    def failures(self, ages: ArrayLike) -> np.ndarray:
        """Return the expected number of failures beyond each age. A life has just one."""
        return self.sf(ages)

    def remaining(self, ages: ArrayLike) -> np.ndarray:
        """Return the expected time lived beyond each age: the integral of `sf` from there on."""
        tail = self._spline(np.minimum(ages, self.knots[-1]))
        return np.where(np.isinf(ages), 0.0, np.maximum(tail, 0))
