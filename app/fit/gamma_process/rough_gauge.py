"""The mean and variance of wear, seen through a gauge whose readings have independent errors.

An increment over a gap t has mean `speed * t` and variance `variance * t + 2 * error`. Two in a row
share a reading, and so have covariance `-error`. The normal likelihood with these moments gives
consistent estimates whatever the true law, and the gamma's own cumulants correct their covariance.

A surprise is an increment's error of prediction from the earlier ones, over the standard deviation
of that error, which is its spread.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from maintgym.fit.gamma_process.increments import Increments
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.records import first_of_unit

_Z99 = 2.33
"""A standard normal variable is below this with probability 99%."""
_NUDGE = 1e-6
"""The step of a finite difference, as a share of the moment's typical size."""


class Moments(NamedTuple):
    """The mean and variance of wear, and the variance that the gauge adds."""

    speed: float
    """The mean wear in a unit of time."""
    variance: float
    """Of the wear in a unit of time."""
    error: float
    """The variance of a reading's error, rounding included."""


def whitened(
    increments: Increments, moments: Moments, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Transform columns as would make the increments uncorrelated, with variance 1.

    `columns` has a row for each increment. Also return what each row was divided by: the standard
    deviation of its increment, given the earlier ones.

    `moments.variance` may also be an array, with an entry for each increment.
    """
    first = first_of_unit(increments.units)
    diagonal = moments.variance * increments.gaps
    if not moments.error:
        return (columns.T / np.sqrt(diagonal)).T, np.sqrt(diagonal)

    # The covariance is tridiagonal. An increment has two errors, or one if its start is known.
    diagonal += moments.error * (2 - (first & increments.known_start))
    below = np.append(-moments.error * ~first[1:], 0)
    factor = linalg.cholesky_banded([diagonal, below], lower=True, check_finite=False)
    solved, _ = linalg.lapack.dtbtrs(factor, columns, "L")
    return solved, factor[0]


def _surprises(increments: Increments, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened residuals of the increments, and what each was divided by."""
    return whitened(increments, moments, increments.rises - moments.speed * increments.gaps)


def shows_noise(increments: Increments, moments: Moments) -> bool:
    """Test at the 1% level whether increments undo their neighbours more than `moments` allow."""
    surprises, spreads = _surprises(increments, moments)
    same_unit = ~first_of_unit(increments.units)[1:]
    weights = same_unit / (spreads[1:] * spreads[:-1])
    return weights @ (surprises[1:] * surprises[:-1]) < -_Z99 * np.sqrt(weights @ weights)


def _slope_and_information(
    increments: Increments, point: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood's slope, and Fisher's information, at the three moments in `point`.

    Each moment is measured in units of its entry of `sizes`.
    """

    def innovations(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each increment's error of prediction, and the standard deviation of that."""
        surprises, spreads = _surprises(increments, Moments(*moments))
        return surprises * spreads, spreads

    residuals, spreads = innovations(point)
    nudged = [innovations(point + _NUDGE * step) for step in np.diag(sizes)]
    # How each moment moves each prediction and its spread, as (moments, increments).
    of_mean = np.array([(residuals - other) / spreads for other, _ in nudged]) / _NUDGE
    of_spread = np.array([other / spreads - 1 for _, other in nudged]) / _NUDGE

    surprises = residuals / spreads
    slope = of_mean @ surprises + of_spread @ (surprises**2 - 1)
    return slope, of_mean @ of_mean.T + 2 * of_spread @ of_spread.T


def fit(increments: Increments, least_error: float, noisy: bool) -> tuple[Moments, np.ndarray]:
    """Fit the moments by Fisher's scoring. The gauge's error is `least_error`, unless `noisy`.

    Also return the covariance that speed and variance would have if the increments were normal.
    """
    speed = increments.speed
    gap = increments.gaps.mean()
    scatter = max(np.var(increments.rises - speed * increments.gaps), least_error)

    # These arrays hold speed, variance and error, as `Moments` does.
    sizes = np.array([np.sqrt(scatter) / gap, scatter / gap, scatter])
    floor = np.array([-np.inf, 1e-6 * sizes[1], max(least_error, 1e-9 * scatter)])
    point = np.maximum([speed, sizes[1] / 2, scatter / 4 if noisy else 0], floor)
    estimated = np.array([True, True, noisy])
    for iteration in range(200):
        slope, information = _slope_and_information(increments, point, sizes)
        # A moment at its floor stays there, unless the likelihood rises away from the floor.
        free = estimated & ((point > floor) | (slope > 0))
        step = np.zeros(3)
        step[free] = np.linalg.lstsq(information[np.ix_(free, free)], slope[free])[0]
        if step @ slope < 1e-4:
            break
        # Full steps can swing to and fro for ever on few records.
        point = np.maximum(point + step * sizes / (1 + iteration // 10), floor)

    information = information[np.ix_(estimated, estimated)]
    roots = np.sqrt(information.diagonal())
    if step @ slope > 0.01 or np.linalg.cond(information / np.outer(roots, roots)) > 1e6:
        raise NotConvergedError(
            "The gamma process fit did not converge: these records cannot tell the gauge's noise "
            "from the wear's own scatter. Add more readings of each unit."
        )
    return Moments(*point), np.linalg.inv(information)[:2, :2] * np.outer(sizes[:2], sizes[:2])


def skew_correction(increments: Increments, moments: Moments) -> np.ndarray:
    """Return what the gamma's higher cumulants add to the covariance of speed and variance."""
    speed, variance, error = moments
    gaps = increments.gaps
    weights = gaps / (variance * gaps + 2 * error) ** 2
    weights /= weights @ gaps
    third_cumulant = 2 * variance**2 / speed
    fourth_cumulant = 6 * variance**3 / speed**2
    cross = third_cumulant / gaps.sum()
    return np.array([[0, cross], [cross, fourth_cumulant * weights**2 @ gaps]])


def log_likelihood(increments: Increments, moments: Moments) -> float:
    """Return the normal log-likelihood of the increments."""
    surprises, spreads = _surprises(increments, moments)
    return float(-(surprises**2 / 2 + np.log(spreads * np.sqrt(2 * np.pi))).sum())
