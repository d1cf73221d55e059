"""Tests whether simulated steps agree with the outcomes that are listed for them.

Take a quantity of each step, less its expectation under the listed outcomes. If those are right,
the terms are a martingale's steps, with known variances. So Freedman's inequality bounds their
sum, however rare and costly some outcomes are.

A good quantity is the step's cost plus the value of the state that it reaches. Those terms sum to
the simulated cost less the exact one, and have far less noise than costs do.
"""

import math
from typing import NamedTuple

import numpy as np

FALSE_ALARM = 1e-9
"""About the most probability that a group of steps is refused, if its outcomes are right."""
ROUNDING = 1e-6
"""A share of the values that is let pass, since observations and rewards may be in float32."""


class Expectations(NamedTuple):
    """What the listed outcomes say of one quantity, for each pair or for each step."""

    mean: np.ndarray
    variance: np.ndarray
    reach: np.ndarray
    """The furthest that it can be from its mean."""

    def at(self, rows: np.ndarray) -> "Expectations":
        """Return the entries in some rows."""
        return Expectations(
            mean=self.mean[rows], variance=self.variance[rows], reach=self.reach[rows]
        )


def expectations(pairs: np.ndarray, probabilities: np.ndarray, values: np.ndarray) -> Expectations:
    """Sum up a quantity by pair. The arguments have an entry for each outcome."""
    mean = np.bincount(pairs, probabilities * values)
    spreads = values - mean[pairs]
    reach = np.zeros(len(mean))
    np.maximum.at(reach, pairs, abs(spreads))
    variance = np.bincount(pairs, probabilities * spreads**2)
    return Expectations(mean=mean, variance=variance, reach=reach)


def disagreement(real: np.ndarray, listed: Expectations, groups: np.ndarray) -> np.ndarray:
    """Return each group's mean excess of the `real` values over those listed; 0 if within chance.

    The arguments have an entry for each step. The groups are numbered from 0.
    """
    deviations = real - listed.mean
    counts = np.maximum(np.bincount(groups), 1)
    excess = np.bincount(groups, deviations) / counts
    centred = deviations - excess[groups]
    # An outcome may be listed by its mean cost, and then the real steps show the greater spread.
    variance = np.maximum(np.bincount(groups, listed.variance), np.bincount(groups, centred**2))
    reach = np.zeros(len(counts))
    np.maximum.at(reach, groups, np.maximum(listed.reach, abs(centred)))

    # The bound is the sum at which Freedman's tail probability falls to exp(-level).
    level = math.log(4 / FALSE_ALARM)
    jump = level * reach / 3
    bound = jump + np.sqrt(jump**2 + 2 * level * variance)
    sizes = abs(listed.mean)
    bound += ROUNDING * np.bincount(groups, np.maximum(sizes, sizes.mean()))
    return np.where(abs(excess) * counts > bound, excess, 0)
