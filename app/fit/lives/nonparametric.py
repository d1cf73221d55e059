"""Curves that assume no family: those of Kaplan and Meier, Turnbull, and Nelson.

A spell is one stretch of watching a life: it begins at the age `entry`, and the life ends between
the ages `lower` and `upper`. `upper` is infinite if no failure was seen. A failure is `exact` if
the two are equal, and else lies `between` them.
"""

import numpy as np

from maintgym.fit.hazards import Spells
from maintgym.fit.records import evenly_spaced

MOST_AGES = 400
"""Beyond this many, Turnbull's estimate rounds the ages, finer than a plot can show."""


def survival(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """Return ages, and the share still working at each, by the estimate that suits the spells."""
    return turnbull(spells) if spells.between.any() else kaplan_meier(spells)


def _count_below(ages: np.ndarray, counts: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return how many units have an age below each limit."""
    order = ages.argsort()
    totals = np.append(0, counts[order].cumsum())
    return totals[np.searchsorted(ages[order], limits)]


def _hazards(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """Return the ages of failure, and the failures at each for every unit at risk."""
    ages, places = np.unique(spells.lower[spells.exact], return_inverse=True)
    entered = _count_below(spells.entry, spells.count, ages)
    gone = _count_below(spells.lower, spells.count, ages)
    failures = np.bincount(places, spells.count[spells.exact])
    return ages, failures / (entered - gone)


def kaplan_meier(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """Return the ages of failure, and the estimated survival just after each."""
    ages, hazards = _hazards(spells)
    return ages, np.cumprod(1 - hazards)


def mean_failures(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """Return the ages of failure, and Nelson's mean cumulative number of failures by each.

    A failure in an interval counts at its end.
    """
    at_ends = spells._replace(lower=np.where(spells.ended, spells.upper, spells.lower))
    ages, hazards = _hazards(at_ends)
    return ages, hazards.cumsum()


def turnbull(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """Return ages and the survival after each, where failures lie in intervals (Turnbull, 1976).

    Each failure is shared among the ages in its interval, in proportion to their probabilities. The
    probabilities are then those of Kaplan and Meier, and that is repeated until they settle.
    """
    ended = spells.ended
    ages = np.unique(spells.upper[ended])
    ages = ages[evenly_spaced(len(ages), MOST_AGES)]
    size = len(ages)

    # How many units enter, and how many are censored, just before each age.
    entered = np.bincount(np.searchsorted(ages, spells.entry, "right"), spells.count, size + 1)
    after_lower = np.searchsorted(ages, spells.lower, "right")
    withdrawn = np.bincount(after_lower, spells.count * ~ended, size + 1)

    # Each failure lies among the ages from `first` to `last`. Equal spans are merged.
    last = np.searchsorted(ages, spells.upper[ended])
    first = np.minimum(after_lower[ended], last)
    spans, places = np.unique(first * size + last, return_inverse=True)
    first, last = np.divmod(spans, size)
    counts = np.bincount(places, spells.count[ended])

    # `alive[i]` is the survival just before `ages[i]`. The first guess falls in even steps.
    alive = 1 - np.arange(size + 1) / (size + 1)
    for _ in range(5_000):
        # A running sum adds each span's weight to all of its ages.
        weights = counts / np.maximum(alive[first] - alive[last + 1], 1e-300)
        edges = np.bincount(first, weights, size + 1) - np.bincount(last + 1, weights, size + 1)
        failed = -np.diff(alive) * edges.cumsum()[:-1]
        at_risk = (entered - withdrawn).cumsum()[:-1] - failed.cumsum() + failed
        # A hazard of exactly 1 would leave no probability for units that enter later.
        hazards = (failed / np.maximum(at_risk, 1e-12)).clip(0, 1 - 1e-9)
        before = alive
        alive = np.append(1, np.cumprod(1 - hazards))
        if abs(alive - before).max() < 1e-8:
            break
    return ages, alive[1:]
