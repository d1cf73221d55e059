"""The gamma process on cells of wear.

Mass is taken as even within a cell, and moved by differences of the integrated CDF. That keeps
the mean exact, and is unharmed by the unbounded density of short waits.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline, PPoly
from scipy.special import gammainc, gammaincinv, gammaln, xlogy

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.renewal.discounting import discount_factor, discounted_length


def _shapes_and_gaps(
    model: ConditionRescheduling, times: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In units of the scale, and where the CDF is not simply 0 or 1. Special functions are slow."""
    shape, z = np.broadcast_arrays(
        np.maximum(model.shape_rate * times, 1e-300)[:, None], gaps / model.scale
    )
    # Both tails are below 1e-16 at 9 standard deviations, plus 36 for a small shape's long tail.
    margin = 9 * np.sqrt(shape[:, :1])
    return shape, z, (z > shape - margin) & (z < shape + margin + 36)


def cdf(model: ConditionRescheduling, times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """By time and gap, the probability that wear grows by less than the gap."""
    shape, z, unsure = _shapes_and_gaps(model, times, gaps)
    probabilities = (z > shape).astype(float)
    probabilities[unsure] = gammainc(shape[unsure], z[unsure])
    return probabilities


def mean_cdf(model: ConditionRescheduling, times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """`cdf`, averaged over each interval between neighbouring gaps."""
    shape, z, unsure = _shapes_and_gaps(model, times, gaps)
    integral, a, x = np.maximum(z - shape, 0), shape[unsure], z[unsure]
    log_factorial = np.broadcast_to(gammaln(shape[:, :1] + 1), shape.shape)[unsure]
    integral[unsure] = (x - a) * gammainc(a, x) + a * np.exp(xlogy(a, x) - x - log_factorial)
    return np.clip(np.diff(integral) / np.diff(gaps / model.scale), 0, 1)


def moves(within: np.ndarray) -> np.ndarray:
    """The probability of moving up 0, 1, 2... cells, from `mean_cdf` at the cells' edges."""
    return np.maximum(np.diff(within, prepend=0), 0)


def failure(model: ConditionRescheduling, times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """By time, the probability of failure from each cell and, in a last column, from new."""
    level = np.array([model.failure_level])
    cells = mean_cdf(model, times, np.maximum(level - edges[::-1], 0))[:, ::-1]
    return 1 - np.hstack([cells, cdf(model, times, level)])


def life_spread(model: ConditionRescheduling) -> float:
    """About the standard deviation of the time to failure."""
    return math.sqrt(model.failure_level / model.scale + 0.5) / model.shape_rate


def longest_life(model: ConditionRescheduling) -> float:
    """A time by which failure is all but certain."""
    # The time to a level is close to gamma itself. The 10 is a margin for where it is not.
    shape = model.failure_level / model.scale + 1
    return float(gammaincinv(shape, 1 - 1e-13) + 10) / model.shape_rate


@lru_cache(maxsize=32)
def _unit_spline(count: int) -> tuple[np.ndarray, PPoly]:
    """Knots from 0 to 1, and each one's weight in a spline's integral up to any point."""
    early = np.geomspace(0.01, 1.5, 8) / count
    knots = np.concatenate([[0], early, np.linspace(0, 1, count + 1)[2:]])
    return knots, CubicSpline(knots, np.eye(len(knots))).antiderivative()


def downtime(model: ConditionRescheduling, waits: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The expected cost of time spent failed in each wait, laid out as `failure`."""
    if not model.downtime_cost:
        return np.zeros((len(waits), len(edges)))
    end = min(waits.max(), longest_life(model))
    # A spline in time through the probability of failure, with four knots to a standard deviation,
    # and to each e-fold of discounting.
    count = int(np.clip(4 * end * (1 / life_spread(model) + model.discount_rate), 6, 300))
    knots, integrals = _unit_spline(count)
    weights = end * integrals(np.minimum(waits / end, 1)) * discount_factor(model, end * knots)
    spent = weights @ failure(model, end * knots, edges)
    beyond = discount_factor(model, end) * discounted_length(model, np.maximum(waits - end, 0))
    return model.downtime_cost * (np.maximum(spent, 0) + beyond[:, None])


def ahead(probabilities: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From each cell, the expected value after a move; 0 beyond the last cell. Broadcasts."""
    cells = values.shape[-1]
    size = fft.next_fast_len(2 * cells, real=True)
    return fft.irfft(fft.rfft(probabilities, size).conj() * fft.rfft(values, size), size)[
        ..., :cells
    ]


def cell_count(model: ConditionRescheduling, usual: int) -> int:
    """More cells where wear is so steady that its spread is a small part of its range.

    The square root is the range in standard deviations. Up to 12 of them, the usual cells do.
    """
    return usual * int(np.clip(math.sqrt(model.failure_level / model.scale) / 12, 1, 4))
