"""Draws from a distribution given some evidence, for the hidden part of a chosen state."""

from collections.abc import Callable

import numpy as np

from maintgym.envs.core.distributions import Distribution
from maintgym.envs.errors import InputError

MOST_TRIES = 10_000


def beyond(law: Distribution, ages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws from `law`, each conditioned on exceeding an age."""
    level = law.logsf(ages) - rng.standard_exponential(len(ages))
    draws = law.isf(np.exp(level))
    # exp(-600) is near the smallest float.
    deep = (level < -600) | ~np.isfinite(draws)  # too far out for the inverse, so bisect
    if deep.any():
        low, high = ages[deep], 2 * ages[deep]
        for _ in range(50):
            middle = (low + high) / 2
            short = law.logsf(middle) > level[deep]
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        draws[deep] = low
    return np.maximum(draws, ages)


def weighted(
    edges: np.ndarray,
    log_ceilings: np.ndarray,
    log_weight: Callable[[np.ndarray, np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """For each row, a point between its `edges`, with a density in proportion to a weight.

    `log_weight(rows, points)` must not exceed `log_ceilings`, which has an entry for each interval.
    An interval is proposed by its width times its ceiling, so rejection makes the draw exact.
    """
    widths = np.diff(edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        proposal = np.log(abs(widths)) + log_ceilings
        sums = np.exp(proposal - proposal.max(axis=1, keepdims=True)).cumsum(axis=1)
    points, rows = np.empty(len(edges)), np.arange(len(edges))
    for _ in range(MOST_TRIES if np.isfinite(sums).all() else 0):
        part = (sums[rows] <= rng.random((len(rows), 1)) * sums[rows, -1:]).sum(axis=1)
        points[rows] = edges[rows, part] + widths[rows, part] * rng.random(len(rows))
        excess = log_ceilings[rows, part] - log_weight(rows, points[rows])
        rows = rows[~(rng.standard_exponential(len(rows)) >= excess)]
        if not len(rows):
            return points
    raise InputError("state has next to no chance of occurring in this model. Choose another.")
