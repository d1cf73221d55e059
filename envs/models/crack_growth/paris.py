"""From Paris's law to a Markov chain on bins of crack size, with a matrix for each age.

A crack of size d grows by dd/dN = C (S sqrt(pi d))^m. Its Box-Cox transform x, with the exponent
1 - m/2, then rises by the same k = C S^m pi^(m/2) N in every period of a life. So given k, it is in
the bin from X_i to X_i+1 at age a, and in bin j a period later, if the new crack had

    max(X_i - a k, X_j - (a + 1) k)  <  x  <  min(X_i+1 - a k, X_j+1 - (a + 1) k).

That is a difference of the new crack's survival function, which is then averaged over k.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import boxcox, inv_boxcox, ndtr

NORMAL_NODES = np.linspace(-7, 7, 281)
"""The standard normal scores at which ln C and S are each taken."""
RATE_NODES = np.linspace(-7, 7, 601)
"""The scores whose quantiles of k stand in for all those pairs of ln C and S."""
MAX_LOG_RATE = 600
"""It caps ln k, so that the growth over a whole life does not overflow."""
LEAST_PROBABILITY = 1e-14
"""A move between bins that is less likely than this is rounding, and would only slow the filter."""


class Paris(NamedTuple):
    """Paris's law, with the distributions of its random constants and of a new crack."""

    exponent: float
    """The exponent m."""
    log_coefficient: tuple[float, float]
    """The mean and the standard deviation of ln C, which is normal."""
    stress: tuple[float, float]
    """The mean and the standard deviation of the stress range S, which is normal."""
    cycles: float
    """The number N of stress cycles in a period."""
    mean_new_crack: float
    """The mean size of a new crack, which is exponential."""


def _rates(law: Paris) -> tuple[np.ndarray, np.ndarray]:
    """Return the distribution of the rate k, as nodes and their probabilities.

    The last node is 0, for a stress range that is not positive and so grows nothing.
    """
    density = np.exp(-(NORMAL_NODES**2) / 2)
    density /= density.sum()
    log_c, stress = (mean + sd * NORMAL_NODES for mean, sd in (law.log_coefficient, law.stress))
    grows = stress > 0

    # Each pair of ln C and S gives a value of ln(k / N).
    stress_term = law.exponent * np.log(stress[grows] * math.sqrt(math.pi))
    log_rates = np.add.outer(log_c, stress_term).ravel()
    weights = np.outer(density, density[grows]).ravel()
    nodes, masses = _condensed(log_rates, weights)

    rates = np.exp(np.minimum(nodes + math.log(law.cycles), MAX_LOG_RATE))
    return np.append(rates, 0), np.append(masses, density[~grows].sum())


def _condensed(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace many weighted points with fewer. Return those nodes, and their weights.

    The nodes lie at the quantiles of evenly spaced normal scores. Each point's weight is split
    between its two nearest nodes, which keeps the mean.
    """
    order = points.argsort()
    cumulative = weights[order].cumsum() / weights.sum()
    nodes = np.unique(np.interp(ndtr(RATE_NODES), cumulative, points[order]))

    places = np.interp(points, nodes, np.arange(len(nodes)))
    below, upper_share = np.divmod(places, 1)
    masses = np.bincount(below.astype(int), weights * (1 - upper_share), len(nodes) + 1)
    masses += np.bincount(below.astype(int) + 1, weights * upper_share, len(nodes) + 1)
    return nodes, masses[:-1]


def _exceeds(law: Paris, edges: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Return the probability that a crack is past each edge, once x has risen by each `growth`.

    The result has a row for each growth. Its columns are `edges`, between a first one for size 0
    and a last one for infinity.
    """
    power = 1 - law.exponent / 2
    start = boxcox(edges, power) - growth[:, None]
    # `new_crack` is the size when new that just reaches the edge.
    # With m under 2 the transform has a floor, from which even the smallest crack passes the edge.
    new_crack = np.where(power * start > -1, inv_boxcox(start, power), 0)
    new_crack[growth == 0] = edges
    inner = np.exp(-new_crack / law.mean_new_crack)
    return np.column_stack([np.ones(len(growth)), inner, np.zeros(len(growth))])


def new_bins(law: Paris, edges: np.ndarray) -> np.ndarray:
    """Return the probability of each bin at age 0. `edges` are those between the bins."""
    return -np.diff(_exceeds(law, edges, np.zeros(1))[0])


def matrices(law: Paris, edges: np.ndarray, ages: int) -> np.ndarray:
    """Return the transition probabilities, by age, bin and next bin.

    `edges` are those between the bins. A bin that is never reached at an age leads to itself.
    """
    rates, weights = _rates(law)
    occurs = weights > 0
    rates = rates[occurs]
    weights = weights[occurs]
    bins = len(edges) + 1

    # The probability of being in bin i at an age, and in each bin from i on a period later.
    joint = np.zeros((ages, bins, bins))
    later = _exceeds(law, edges, np.zeros_like(rates))
    for age in range(ages):
        now = later
        later = _exceeds(law, edges, (age + 1) * rates)
        for i in range(bins):
            # Column i of `_exceeds` is for the bottom of bin i, and column i + 1 for its top. These
            # are the bounds at the top of this file, with a row for each rate and a column for each
            # next bin.
            past_both_bottoms = np.minimum(now[:, [i]], later[:, i:-1])
            past_either_top = np.maximum(now[:, [i + 1]], later[:, i + 1 :])
            joint[age, i, i:] = weights @ (past_both_bottoms - past_either_top).clip(0)

    joint *= joint > LEAST_PROBABILITY * joint.sum(axis=2, keepdims=True)
    never_reached = ~joint.any(axis=2, keepdims=True)
    joint += np.eye(bins) * never_reached
    return joint / joint.sum(axis=2, keepdims=True)
