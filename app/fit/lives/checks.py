"""Checks a fitted lifetime against the records, and against curves that assume no family.

A spell is one stretch of watching a life: it begins at the age `entry`, and the life ends between
the ages `lower` and `upper`. `upper` is infinite if no failure was seen. A check warns only of a
difference that is significant at `unused.LEVEL`, and large enough to matter. For two rates, that is
a ratio above `unused.CLEARLY`.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from maintgym.envs.files.tables import Table
from maintgym.fit import hazards, unused
from maintgym.fit.hazards import Spells
from maintgym.fit.lives.families import Law, Sample

LEAST_FAILURES = 10
"""With fewer, no test could tell one curve from another."""
MOST_WEAK_SHARE = 0.8
"""A larger share of weak units is nearly all of them, and not worth a warning."""


def warnings(table: Table, spells: Spells, law: Law, minimal: bool) -> Iterator[str]:
    """Warn of groups of units whose lives differ, and of a curve that misses the records."""
    in_hazard = _in_hazard(spells, law)
    yield from _groups(table, in_hazard)
    if spells.count @ spells.ended >= LEAST_FAILURES:
        yield from _curve(spells, in_hazard, law, minimal)


def _in_hazard(spells: Spells, law: Law) -> Spells:
    """Return the spells with each age replaced by the fitted cumulative hazard at it."""
    lower = law.hazard(spells.lower)
    upper = np.where(spells.exact, lower, np.inf)
    upper[spells.between] = law.hazard(spells.upper[spells.between])
    return Spells(entry=law.hazard(spells.entry), lower=lower, upper=upper, count=spells.count)


def _groups(table: Table, in_hazard: Spells) -> Iterator[str]:
    """Warn of each unused column under whose entries units fail at clearly different rates."""
    ended = in_hazard.ended
    # A column whose entries each belong to failures alone or to survivors alone is an outcome.
    found = [
        grouping
        for grouping in unused.groupings(table, in_hazard.count @ ended / unused.EVENTS_A_GROUP)
        if ended.all() or np.isin(grouping.codes[ended], grouping.codes[~ended]).any()
    ]
    for grouping in found:
        contrast = hazards.by_group(in_hazard, grouping.codes)
        fast, slow = hazards.extremes(contrast)
        clear = contrast.factors[fast] > unused.CLEARLY * contrast.factors[slow]
        # The level is shared among the columns, so that many of them raise no more false alarms.
        if clear and contrast.p_value < unused.LEVEL / len(found):
            yield (
                f"Lives differ by {grouping.heading}: units with {grouping.name(fast)} fail sooner "
                f"than those with {grouping.name(slow)}. One policy for all maintains the first "
                f"too late, and the second too early. {grouping.advice(fast)}"
            )


def _cuts(spells: Spells, in_hazard: Spells) -> np.ndarray:
    """Return ages that split the failures into like parts, with a small one for the first few."""
    ages, places = np.unique(spells.upper[spells.ended], return_inverse=True)
    failed_by_age = np.bincount(places, spells.count[spells.ended]).cumsum()
    failures = failed_by_age[-1]
    # More failures allow more parts, from 3 to 10. The first is split again, at 30% of it.
    parts = int(np.clip(1.3 * failures**0.35, 3, 10))
    shares = np.append(0.3, np.arange(1, parts)) / parts
    last = np.unique(np.searchsorted(failed_by_age, shares * failures))
    last = last[last < len(ages) - 1]
    # Ages are often rounded, so a cut on one would hold failures from both sides.
    return ages[last] if in_hazard.between.any() else (ages[last] + ages[last + 1]) / 2


def _curve(spells: Spells, in_hazard: Spells, law: Law, minimal: bool) -> Iterator[str]:
    """Warn if the records clearly prefer a hazard that is free over each range of ages.

    Such a hazard comes near the nonparametric curve.
    """
    ages = _cuts(spells, in_hazard)
    if not len(ages):
        return

    # Both are cumulative hazards at the cuts.
    fitted = law.hazard(ages)
    contrast = hazards.by_age(in_hazard, fitted)
    free = np.cumsum(contrast.factors[:-1] * np.diff(fitted, prepend=0))
    clear = np.maximum(free, fitted) > np.sqrt(unused.CLEARLY) * np.minimum(free, fitted)
    if contrast.p_value >= unused.LEVEL or not clear.any():
        return

    # The arcsine of its root gives a share a steady variance.
    seen = -np.expm1(-free)
    expected = -np.expm1(-fitted)
    distance = abs(np.arcsin(np.sqrt(seen)) - np.arcsin(np.sqrt(expected))) * clear
    # Policies act early in life, so the first clear difference counts unless another is far larger.
    worst = np.argmax(distance >= 0.7 * distance.max())
    if seen[worst] > expected[worst]:
        effect = "meets more failures than it reports, and may maintain too late"
    else:
        effect = "meets fewer failures than it reports, and may maintain too early"
    shown = f"{100 * seen[worst]:.3g}% failed, and the curve {100 * expected[worst]:.3g}%"
    if minimal:  # a unit fails again and again, so no share of them has failed
        shown = f"{free[worst]:.3g} failures of a unit, and the curve {fitted[worst]:.3g}"
    yield (
        f"The {law.fit.distribution['family']} curve does not follow the records: by age "
        f"{ages[worst]:.4g} they show {shown}. A policy that acts near that age {effect}. See the "
        "plot. If duties are mixed, fit each with --where; if causes of failure are, name each "
        "with --failure and give --by-cause."
    )


@np.errstate(all="ignore")
def weak_share(sample: Sample, best_log_likelihood: float) -> list[str]:
    """Return a warning if the records fit far better when only a share of the units can fail.

    Those units have a Weibull life. `best_log_likelihood` is that of the best plain family.
    """
    # These are the failures at known ages, the survivors, the failures between two ages, and the
    # late entries. Each one's `log_ages` are logs of age over `typical_age`, as (ages, rows): two
    # ages for `between`, and one for the others.
    exact, survived, between, entered, typical_age = sample.thinned()
    survivors = survived.counts.sum()
    if sample.failures < LEAST_FAILURES or survivors < sample.failures / 4:
        return []

    def loss(x: np.ndarray, share: float) -> float:
        """Return the negative log-likelihood, if this share of the units is weak."""
        log_shape = x[0]
        log_typical_hazard = x[1]

        def log_hazard(log_ages: np.ndarray) -> np.ndarray:
            return np.exp(log_shape) * log_ages + log_typical_hazard

        def alive(log_ages: np.ndarray) -> np.ndarray:
            return 1 + share * np.expm1(-np.exp(log_hazard(log_ages)))

        log_hazards = log_hazard(exact.log_ages[0])
        log_densities = log_hazards - np.exp(log_hazards) + log_shape - exact.log_ages[0]
        before, after = alive(between.log_ages)
        total = (
            exact.counts @ (log_densities + np.log(share / typical_age))
            + survived.counts @ np.log(alive(survived.log_ages[0]))
            + between.counts @ np.log(before - after)
            - entered.counts @ np.log(alive(entered.log_ages[0]))
        )
        return float(np.nan_to_num(-total, nan=np.inf))

    # The third parameter is the logit of the weak share.
    failed_share = sample.failures / (sample.failures + survivors)
    start = [0, 0, special.logit(failed_share)]
    weak = optimize.minimize(lambda x: loss(x, special.expit(x[2])), start, method="Nelder-Mead")
    share = special.expit(weak.x[2])

    # Both are on the thinned rows, whose likelihood is a little off that of all the rows.
    plain = optimize.minimize(loss, [0, np.log(failed_share)], (1.0,), method="Nelder-Mead")
    gain = min(plain.fun - weak.fun, -weak.fun - best_log_likelihood)
    is_significant = gain > special.chdtri(1, unused.LEVEL) / 2
    if not (is_significant and share < MOST_WEAK_SHARE):
        return []
    return [
        f"The records fit far better if only a weak {100 * share:.2g}% of the units can fail at "
        "these ages. No single curve describes that, so do not rely on this one at older ages. PM "
        "swaps a proven unit for one that may be weak: look for the weak units' fault."
    ]
