"""Draws from a distribution given some evidence, for the hidden part of a chosen state."""

import functools
from collections.abc import Callable

import numpy as np

from maintgym.envs.core.distributions import Distribution
from maintgym.envs.engine.compiling import jit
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


@functools.partial(jit, nogil=True)
def _intervals(sums: np.ndarray, cases: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each case, the interval in which its running sum passes a share of its total."""
    found = np.zeros(len(cases), np.int64)
    for i, case in enumerate(cases):
        for total in sums[case]:
            found[i] += total <= shares[i] * sums[case, -1]
    return found


def weighted(
    edges: np.ndarray,
    log_ceilings: np.ndarray,
    log_weight: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cases: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each of `cases`, a point between its `edges`, with a density in proportion to a weight.

    A case is a row of `edges`, and of `log_ceilings`, which has an entry for each interval.
    `log_weight(cases, points)` must not exceed that. An interval is proposed by its width times its
    ceiling, so rejection makes the draw exact.
    """
    widths = np.diff(edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        proposal = np.log(abs(widths)) + log_ceilings
        sums = np.exp(proposal - proposal.max(axis=1, keepdims=True)).cumsum(axis=1)
    points, rows = np.empty(len(cases)), np.arange(len(cases))
    for _ in range(MOST_TRIES if np.isfinite(sums).all() else 0):
        case = cases[rows]
        part = _intervals(sums, case, rng.random(len(rows)))
        points[rows] = edges[case, part] + widths[case, part] * rng.random(len(rows))
        excess = log_ceilings[case, part] - log_weight(case, points[rows])
        rows = rows[~(rng.standard_exponential(len(rows)) >= excess)]
        if not len(rows):
            return points
    raise InputError("state has next to no chance of occurring in this model. Choose another.")
