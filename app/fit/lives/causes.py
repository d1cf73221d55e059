"""Causes of failure that are fitted apart. They are independent, and the first ends the life.

A spell is one stretch of watching a life: it begins at the age `entry`, and the life ends between
the ages `lower` and `upper`. `upper` is infinite if no failure was seen.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from maintgym.envs.core.first_failure import family_name
from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.entries import labels
from maintgym.fit import unused
from maintgym.fit.hazards import Spells
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.lives.families import RIVAL_AIC, FamilyFit, Law, fit_family, sample_of

MOST_CAUSES = 12
LEAST_TO_COMPARE = 3
"""A cause with fewer failures has no shape of its own."""


def apart(table: Table, spells: Spells) -> dict[str, Spells]:
    """Return, for each entry of the event column that fails, the spells with the rest censored."""
    names, codes = labels(table.columns["event"])
    return {
        names[code]: spells._replace(upper=np.where(codes == code, spells.upper, np.inf))
        for code in np.unique(codes[spells.ended])
    }


def fit_each(
    by_cause: Mapping[str, Spells], families: Sequence[str], notes: list[str]
) -> dict[str, Law]:
    """Fit each cause by the first of `families`, unless the records rule that out for another."""
    if not 2 <= len(by_cause) <= MOST_CAUSES:
        raise InputError(
            f"by_cause takes 2 to {MOST_CAUSES} causes, and the failures have {len(by_cause):,}. "
            "Give --failure once for each."
        )
    laws = {}
    for cause, spells in by_cause.items():
        if (spells.upper[spells.between] > 1).any():  # one on its first day is exact enough
            raise InputError("by_cause needs the age of each failure, and not an interval.")
        sample = sample_of(spells)
        fitted = []
        for family in families if sample.failures >= LEAST_TO_COMPARE else ():
            with contextlib.suppress(NotConvergedError):
                fitted.append(fit_family(family, sample))
        if not fitted:
            notes.append(f"{cause} has too few failures to show wear-out, so its rate is steady.")
            fitted = [fit_family("exponential", sample)]
        best = min(fitted, key=lambda law: law.fit.aic)
        laws[cause] = fitted[0] if fitted[0].fit.aic <= best.fit.aic + RIVAL_AIC else best
    notes.append("The causes are taken as independent, and the first of them ends a life.")
    return laws


def first_of(laws: Sequence[Law]) -> Law:
    """Return the law of the first failure. Each cause's parameters get its number, from 1."""
    families = [law.fit.distribution["family"] for law in laws]
    distribution = {"family": family_name(families)}
    intervals = {}
    region = {}
    for number, law in enumerate(laws, start=1):
        for name, interval in law.fit.intervals.items():
            distribution[f"{name}_{number}"] = law.fit.distribution[name]
            intervals[f"{name}_{number}"] = interval
            region[f"{name}_{number}"] = law.region[name]

    def hazard(ages: np.ndarray) -> np.ndarray:
        return np.sum([law.hazard(ages) for law in laws], axis=0)

    fit = FamilyFit(
        distribution=distribution,
        intervals=intervals,
        log_likelihood=sum(law.fit.log_likelihood for law in laws),
        aic=sum(law.fit.aic for law in laws),
    )
    return Law(fit=fit, hazard=hazard, region=region, edge_hazards=())


def warn_of_pooling(by_cause: Mapping[str, Spells]) -> Iterator[str]:
    """Warn if the causes' Weibull shapes differ, so that no one curve can hold them all.

    With one shape, the first failure is a Weibull too, and its cause is independent of its age.
    """
    counts = {cause: spells.count @ spells.ended for cause, spells in by_cause.items()}
    common = [cause for cause, count in counts.items() if count >= LEAST_TO_COMPARE]
    if not 2 <= len(common) <= MOST_CAUSES:
        return
    parts = [by_cause[cause] for cause in common]
    pooled = parts[0]._replace(upper=np.min([spells.upper for spells in parts], axis=0))
    try:
        together, *fits = (fit_family("weibull", sample_of(each)).fit for each in (pooled, *parts))
    except NotConvergedError:
        return

    failures = np.array([counts[cause] for cause in common])
    of_causes = failures @ np.log(failures / failures.sum())
    gain = sum(fit.log_likelihood for fit in fits) - together.log_likelihood - of_causes
    shapes = np.array([fit.distribution["shape"] for fit in fits])
    is_significant = special.chdtrc(len(fits) - 1, 2 * max(gain, 0)) < unused.LEVEL
    if is_significant and shapes.max() > unused.CLEARLY * shapes.min() and not pooled.between.any():
        yield (
            f"The causes age differently: {common[shapes.argmax()]} has a Weibull shape of "
            f"{shapes.max():.3g}, and {common[shapes.argmin()]} one of {shapes.min():.3g}. One "
            "curve for all can hide wear-out, and so what PM saves. Give --by-cause."
        )
