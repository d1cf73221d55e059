"""The share still working at each age, with no family assumed."""

import numpy as np

from maintgym.fit.hazards import Spells

MOST_AGES = 400
"""Beyond this many, Turnbull's estimate rounds the ages, finer than a plot can show."""


def _up_to(ages: np.ndarray, counts: np.ndarray, limits: np.ndarray, side: str) -> np.ndarray:
    """How many units have an age below each limit or, from the right side, at it too."""
    order = ages.argsort()
    totals = np.append(0, counts[order].cumsum())
    return totals[np.searchsorted(ages[order], limits, side)]  # type: ignore[call-overload]


def kaplan_meier(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """The ages of failure, and the estimated survival just after each."""
    entry, lower, _, count = spells
    ages, places = np.unique(lower[spells.exact], return_inverse=True)
    at_risk = _up_to(entry, count, ages, "left") - _up_to(lower, count, ages, "left")
    return ages, np.cumprod(1 - np.bincount(places, count[spells.exact]) / at_risk)


def turnbull(spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """The same for failures that are known only to lie in intervals (Turnbull, 1976).

    Each failure is shared among the ages in its interval, in proportion to their chances. The
    chances are then those of Kaplan and Meier, and that is repeated until they settle.
    """
    ages = np.unique(spells.upper[spells.ended])
    ages = ages[np.unique(np.linspace(0, len(ages) - 1, MOST_AGES).round().astype(int))]
    size = len(ages)
    entered = np.bincount(np.searchsorted(ages, spells.entry, "right"), spells.count, size + 1)
    first = np.searchsorted(ages, spells.lower, "right")
    withdrawn = np.bincount(first, spells.count * ~spells.ended, size + 1)
    last = np.searchsorted(ages, spells.upper[spells.ended])
    spans, places = np.unique(
        np.minimum(first[spells.ended], last) * size + last, return_inverse=True
    )
    (first, last), counts = np.divmod(spans, size), np.bincount(places, spells.count[spells.ended])

    survival = 1 - np.arange(size + 1) / (size + 1)
    for _ in range(5_000):
        shares = counts / np.maximum(survival[first] - survival[last + 1], 1e-300)
        edges = np.bincount(first, shares, size + 1) - np.bincount(last + 1, shares, size + 1)
        failed = -np.diff(survival) * edges.cumsum()[:-1]
        at_risk = (entered - withdrawn).cumsum()[:-1] - failed.cumsum() + failed
        # A hazard of exactly 1 would leave no chance for units that enter later.
        hazards = (failed / np.maximum(at_risk, 1e-12)).clip(0, 1 - 1e-9)
        before, survival = survival, np.append(1, np.cumprod(1 - hazards))
        if abs(survival - before).max() < 1e-8:
            break
    return ages, survival[1:]
