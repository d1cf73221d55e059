"""The law of the number of refusals. The probability p of a free machine is drawn once a cycle.

A refusal is an attempt at PM that finds the machine busy. Since p is hidden, each one makes a low p
more likely, unless p is fixed.

run(k) = E[(1 - p)^k]                 the probability of k refusals in a row
free(k) = 1 - run(k + 1) / run(k)     the probability that the next attempt then succeeds
"""

import math
import warnings
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logsumexp

from maintgym.envs.core.distributions import Distribution
from maintgym.envs.engine.compiling import Numbers

HIGHEST_COUNT = 1e12
"""The most refusals that are told apart."""
_LOG_NEVER = -700.0
"""Stands for the logarithm of 0. It is near that of the smallest float."""


@cache
def _all_block_edges(resolution: int) -> np.ndarray:
    edges = [0]
    while edges[-1] < HIGHEST_COUNT:
        edges.append(edges[-1] + max(1, edges[-1] // resolution))
    return np.array(edges, dtype=float)


def block_edges(stop: float, resolution: int) -> np.ndarray:
    """Return edges that split the counts below `stop` into blocks: single at first, then longer.

    A block spans about 1 / `resolution` of its first count. A series with a heavy tail is summed
    in full by taking one term from the middle of each block.
    """
    edges = _all_block_edges(resolution)
    stop = math.ceil(min(stop, HIGHEST_COUNT))
    return np.append(edges[: np.searchsorted(edges, stop)], stop)


class Blocks(NamedTuple):
    """Attempts at PM on a machine that never fails, numbered from 0 and grouped into blocks."""

    edges: np.ndarray
    """The number of each block's first attempt, and then one past the last attempt."""
    middle: np.ndarray
    """The mean number of each block's attempts."""
    reached: np.ndarray
    """At each edge, the probability that all earlier attempts were refused."""
    successes: np.ndarray
    """The probability that an attempt in each block succeeds."""
    refusals: np.ndarray
    """The expected number of refusals in each block."""


class Refusals:
    """The law of the number of refusals, for a fixed p or for a distribution of p.

    A larger `fineness` integrates over that distribution more finely.
    """

    def __init__(self, availability: float | Distribution, fineness: float = 1) -> None:
        self.informative = not isinstance(availability, float)
        """Whether a refusal says anything about the next."""
        if isinstance(availability, float):
            self._log_busy = math.log1p(-availability) if availability < 1 else _LOG_NEVER
        else:
            self._spline = _log_run_spline(availability, fineness)

    def log_run(self, count: Numbers) -> np.ndarray:
        """Return the logarithm of the probability of `count` refusals in a row."""
        if self.informative:
            return self._spline(np.log1p(np.minimum(count, HIGHEST_COUNT)))
        return self._log_busy * np.asarray(count)

    def run(self, count: Numbers) -> np.ndarray:
        """Return the probability of `count` refusals in a row: E[(1 - p)^count]."""
        return np.exp(self.log_run(count))

    def free(self, count: Numbers) -> np.ndarray:
        """Return the probability that the machine is free, after `count` refusals."""
        return np.clip(-np.expm1(self.log_run(count + 1) - self.log_run(count)), 0, 1)

    def blocks(self, stop: float, resolution: int) -> Blocks:
        """Group the attempts before number `stop` into the blocks that `block_edges` gives."""
        return self.between(block_edges(stop, resolution))

    def between(self, edges: np.ndarray) -> Blocks:
        """Group the attempts into blocks between `edges`, as far as any probability is left."""
        reached = self.run(edges)
        # The first edge with next to no probability is kept too, since it closes the last block.
        kept = np.count_nonzero(reached > 1e-18) + 1
        edges = edges[:kept]
        reached = reached[:kept]

        middle = (edges[:-1] + edges[1:] - 1) / 2
        return Blocks(
            edges=edges,
            middle=middle,
            reached=reached,
            successes=-np.diff(reached),
            refusals=np.diff(edges) * self.run(middle + 1),
        )

    def worth_counting(self, gain: float, price: float, most: float) -> int:
        """Return how many refusals an optimal policy needs to tell apart, up to `most`.

        A success saves at most `gain` over forcing PM, and a refusal costs `price` more than
        leaving the machine. Once the odds are worse than that, no attempt is made again.
        """
        # With a fixed p, the count changes nothing that is to come.
        if not self.informative:
            return 0
        counts = block_edges(most, 64)  # every count to 128, and then steps of 1.6%
        free = self.free(counts)
        never_pays = free * gain <= (1 - free) * price
        never_reached = self.run(counts) < 1e-12
        settled = never_pays | never_reached
        return int(counts[settled.argmax() if settled.any() else -1])


@lru_cache(maxsize=16)  # solvers that differ only in their costs share it
def _log_run_spline(availability: Distribution, fineness: float) -> CubicSpline:
    """Return a spline from log(1 + k) to log run(k), where p has this distribution."""
    # The trapezoid rule in the log-odds of p's quantile converges geometrically.
    # Beyond 32 either way, a weight is below 1e-13.
    log_odds = np.arange(-32, 32, 0.05 / fineness)
    weights = expit(log_odds) * expit(-log_odds)
    with warnings.catch_warnings(action="ignore"):  # about quantiles too extreme to matter
        free = np.minimum(availability.ppf(expit(log_odds)), 1 - 1e-16)
        log_busy = np.log1p(-free)

    counts = _all_block_edges(round(24 * fineness))  # the spline's knots, some 4% apart
    log_runs = logsumexp(counts[:, None] * log_busy, b=weights / weights.sum(), axis=1)
    return CubicSpline(np.log1p(counts), log_runs - log_runs[0])
