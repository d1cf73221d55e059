"""Statistics over the seeds of one learner on one model."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

RESAMPLES = 10_000
FEWEST_SEEDS = 3
"""For an interval."""


class Checkpoint(NamedTuple):
    """Steps or seconds that are not known are NaN."""

    steps: float
    seconds: float
    gap: float


def interquartile_mean(scores: Sequence[float]) -> float:
    """The mean without the lowest and the highest quarter, each rounded down to whole seeds."""
    return float(stats.trim_mean(scores, 0.25))


def bootstrap_interval(scores: Sequence[float]) -> tuple[float, float]:
    """A 95% percentile interval of the interquartile mean: Agarwal and others, arXiv 2108.13264."""
    if len(scores) < FEWEST_SEEDS:
        return math.nan, math.nan
    rng, ordered = np.random.default_rng(0), np.sort(scores)  # the seeds' order has no say
    means = [
        stats.trim_mean(rng.choice(ordered, (RESAMPLES // 100, len(ordered))), 0.25, axis=1)
        for _ in range(100)  # in parts, for the sake of memory
    ]
    low, high = np.quantile(means, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)


def arrival(checkpoints: Sequence[Checkpoint], gap: float) -> Checkpoint:
    """The checkpoint from which a run stays within `gap`; infinite if it ends outside.

    A dip that does not last is not counted, since that would reward a learner for being erratic.
    """
    found = Checkpoint(math.inf, math.inf, gap)
    for checkpoint in reversed(checkpoints):
        if not checkpoint.gap <= gap:
            break
        found = checkpoint
    return found


def median(values: Sequence[float]) -> float:
    """NaN if any value is."""
    return math.nan if any(map(math.isnan, values)) else statistics.median(values)
