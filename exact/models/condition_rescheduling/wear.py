"""The gamma process on cells of wear.

Mass is taken as even within a cell, and moved by differences of the integrated CDF. That keeps
the mean exact, and is unharmed by the unbounded density of short waits.

Wear grows in a time t by a gamma amount, with the shape `shape_rate * t` and the model's `scale`. A
gap is an amount of growth. The machine fails at `failure_level`, and is then down until the wait
ends. A new machine starts at exactly 0, and not spread over a cell, so it has a column of its own.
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
) -> tuple[np.ndarray, np.ndarray]:
    """Return the growth's shape, and the gap in units of its scale, both by time and gap."""
    shapes = np.maximum(model.shape_rate * times, 1e-300)
    shape, scaled_gap = np.broadcast_arrays(shapes[:, None], gaps / model.scale)
    return shape, scaled_gap


def _in_bulk(shape: np.ndarray, scaled_gap: np.ndarray) -> np.ndarray:
    """Return where the CDF is not simply 0 or 1. Only there are slow special functions used."""
    # Both tails are below 1e-16 at 9 standard deviations, plus 36 for a small shape's long tail.
    margin = 9 * np.sqrt(shape[:, :1])
    return (scaled_gap > shape - margin) & (scaled_gap < shape + margin + 36)


def cdf(model: ConditionRescheduling, times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return, by time and gap, the probability that wear grows by less than the gap."""
    shape, scaled_gap = _shapes_and_gaps(model, times, gaps)
    bulk = _in_bulk(shape, scaled_gap)
    probabilities = (scaled_gap > shape).astype(float)
    probabilities[bulk] = gammainc(shape[bulk], scaled_gap[bulk])
    return probabilities


def mean_cdf(model: ConditionRescheduling, times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return, by time, the mean of `cdf` over each interval between neighbouring gaps.

    With P the gamma CDF of shape a, its integral up to x is (x - a) P(a, x) + a x^a exp(-x) / a!.
    """
    shape, scaled_gap = _shapes_and_gaps(model, times, gaps)
    bulk = _in_bulk(shape, scaled_gap)
    a = shape[bulk]
    x = scaled_gap[bulk]
    log_factorial = np.broadcast_to(gammaln(shape[:, :1] + 1), shape.shape)[bulk]

    integral = np.maximum(scaled_gap - shape, 0)
    integral[bulk] = (x - a) * gammainc(a, x) + a * np.exp(xlogy(a, x) - x - log_factorial)
    return np.clip(np.diff(integral) / np.diff(gaps / model.scale), 0, 1)


def moves(within: np.ndarray) -> np.ndarray:
    """Return the probability of moving up 0, 1, 2... cells, along the last axis.

    `within` is that of moving up at most so many, which is `mean_cdf` at the cells' edges.
    """
    return np.maximum(np.diff(within, prepend=0), 0)


def failure(model: ConditionRescheduling, times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return, by time, the probability of failure from each cell and, last, from new."""
    level = np.array([model.failure_level])
    # `mean_cdf` needs rising gaps, so the cells are reversed for it and then put back.
    rising_gaps = np.maximum(level - edges[::-1], 0)
    from_cells = mean_cdf(model, times, rising_gaps)[:, ::-1]
    from_new = cdf(model, times, level)
    return 1 - np.hstack([from_cells, from_new])


def life_spread(model: ConditionRescheduling) -> float:
    """Return roughly the standard deviation of the time to failure."""
    return math.sqrt(model.failure_level / model.scale + 0.5) / model.shape_rate


def longest_life(model: ConditionRescheduling) -> float:
    """Return a time by which failure is all but certain."""
    # The time to a level is close to gamma itself. The 10 is a margin for where it is not.
    shape = model.failure_level / model.scale + 1
    return float(gammaincinv(shape, 1 - 1e-13) + 10) / model.shape_rate


@lru_cache(maxsize=32)
def _unit_spline(count: int) -> tuple[np.ndarray, PPoly]:
    """Return knots from 0 to 1, and each one's weight in a spline's integral up to any point.

    There are `count` even steps, of which the first two are cut finer.
    """
    early = np.geomspace(0.01, 1.5, 8) / count
    knots = np.concatenate([[0], early, np.linspace(0, 1, count + 1)[2:]])
    return knots, CubicSpline(knots, np.eye(len(knots))).antiderivative()


def downtime(model: ConditionRescheduling, waits: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return, by wait, the expected cost of downtime from each cell and, last, from new."""
    if not model.downtime_cost:
        return np.zeros((len(waits), len(edges)))

    # A spline in time through the probability of failure, with four knots to a standard deviation,
    # and to each e-fold of discounting.
    end = min(waits.max(), longest_life(model))
    count = int(np.clip(4 * end * (1 / life_spread(model) + model.discount_rate), 6, 300))
    knots, integrals = _unit_spline(count)
    times = end * knots
    weights = end * integrals(np.minimum(waits / end, 1)) * discount_factor(model, times)
    before_end = weights @ failure(model, times, edges)

    # Past the longest life, every machine is down.
    after_end = discount_factor(model, end) * discounted_length(model, np.maximum(waits - end, 0))
    return model.downtime_cost * (np.maximum(before_end, 0) + after_end[:, None])


def ahead(probabilities: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, from each cell, the expected value after a move. Beyond the last cell it is 0.

    The last axes hold the `probabilities` of moving up 0, 1, 2... cells, and each cell's value.
    The other axes broadcast.
    """
    cells = values.shape[-1]
    size = fft.next_fast_len(2 * cells, real=True)
    # The conjugate makes this a correlation, and the doubled length keeps it from wrapping round.
    spectrum = fft.rfft(probabilities, size).conj() * fft.rfft(values, size)
    return fft.irfft(spectrum, size)[..., :cells]


def cell_count(model: ConditionRescheduling, usual: int) -> int:
    """Return the `usual` number of cells, or up to four times that where wear is very steady."""
    # This is the range of wear in standard deviations. Up to 12 of them, the usual cells do.
    deviations = math.sqrt(model.failure_level / model.scale)
    return usual * int(np.clip(deviations / 12, 1, 4))
