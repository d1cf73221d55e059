"""Names the lives that the other records make next to impossible: far too short, or far too long.

A few such lives bend a fit until they no longer stand out. So those beyond the widest gap in the
ages are held out, and judged by the kindest curve that the rest allow.

A spell is one stretch of watching a life: it begins at the age `entry`, and the life ends between
the ages `lower` and `upper`. `upper` is infinite if no failure was seen.
"""

import contextlib
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from maintgym.explain.text import figure
from maintgym.fit.accounting import named
from maintgym.fit.hazards import Spells
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.lives.families import RIVAL_AIC, Hazard, Law, fit_family, sample_of
from maintgym.fit.lives.jobs import Sequel
from maintgym.fit.lives.reading import SourcedSpells

LEVEL = 0.002
"""Lives that are less probable than this, under every curve that the rest allow, are named."""
LEAST_OTHERS = 8
"""With fewer other failures, no life can be judged."""
MOST_SHARE = 0.3
"""A larger share of the lives is a group of its own, and no slip."""
LEAST_GAP = 1.5
"""The ratio of two neighbouring ages that sets those beyond it apart."""


class Suspects(NamedTuple):
    """Flags for the spells that are next to impossible."""

    short: np.ndarray
    long: np.ndarray


def suspects(spells: Spells) -> Suspects:
    """Find the failures that are far too early, and the lives that are far too long."""
    short = _apart(spells.upper, spells.count * spells.ended, side=-1)
    long = _apart(spells.lower, spells.count, side=1)
    # The curve is fitted between the two gaps, so that neither end can hide the other.
    youngest = spells.upper[short].max(initial=0)
    oldest = spells.lower[~long].max()
    nothing = np.zeros(len(short), bool)
    if not (short.any() or long.any()):
        return Suspects(short=nothing, long=nothing)
    laws = _fitted(_between(spells, youngest, oldest))
    if not laws:
        return Suspects(short=nothing, long=nothing)
    least = min(law.fit.aic for law in laws)
    rivals = [law for law in laws if law.fit.aic <= least + RIVAL_AIC]

    def expected(hazard: Hazard, flags: np.ndarray, start: float, end: float) -> float:
        """Return the failures that the flagged spells should have had between two ages."""
        ages = spells.entry[flags].clip(start, end), spells.lower[flags].clip(start, end)
        return float(spells.count[flags] @ (hazard(ages[1]) - hazard(ages[0])))

    # A lognormal that fits later ages well still says too little of the earliest.
    early = max(expected(each, ~nothing, 0, youngest) for law in laws for each in law.edge_hazards)
    is_too_short = short.any() and special.gammainc(spells.count[short].sum(), early) < LEVEL
    reach = spells.lower[long].min(initial=np.inf)
    survived = min(
        expected(each, long, oldest, reach) for law in rivals for each in law.edge_hazards
    )
    return Suspects(short=short & is_too_short, long=long & (np.exp(-survived) < LEVEL))


def _apart(ages: np.ndarray, counts: np.ndarray, side: int) -> np.ndarray:
    """Flag the ages beyond the widest gap near one end: the top if `side` is 1, or the bottom."""
    is_aged = (counts > 0) & (ages > 0)
    distinct, places = np.unique(-side * np.log(ages[is_aged]), return_inverse=True)
    beyond = np.bincount(places, counts[is_aged]).cumsum()
    gaps = np.diff(distinct) * (beyond[:-1] <= MOST_SHARE * counts.sum())
    flags = np.zeros(len(ages), bool)
    if gaps.max(initial=0) > np.log(LEAST_GAP):
        flags[is_aged] = places <= gaps.argmax()
    return flags


def _between(spells: Spells, youngest: float, oldest: float) -> Spells:
    """Return the spells as if they had been watched only between two ages."""
    inside = (spells.lower > youngest) | (spells.between & (spells.upper > youngest))
    entry, lower, upper, count = (column[inside & (spells.entry < oldest)] for column in spells)
    return Spells(
        entry=np.maximum(entry, youngest),
        lower=lower.clip(youngest, oldest),
        upper=np.where(lower > oldest, np.inf, upper),
        count=count,
    )


def _fitted(spells: Spells) -> list[Law]:
    """Fit the families by which the held-out lives are judged, if the spells allow it."""
    if spells.count @ spells.ended < LEAST_OTHERS:
        return []
    sample = sample_of(spells)
    laws = []
    for family in "weibull", "lognormal":  # the heaviest early tail, and the heaviest late one
        with contextlib.suppress(NotConvergedError):
            laws.append(fit_family(family, sample))
    return [law for law in laws if law.edge_hazards]


def quiet_stretches(spells: Spells, law: Law) -> Suspects:
    """Under minimal repair, find the stretches that are far too long to have had no failure."""
    expected = law.hazard(spells.lower) - law.hazard(spells.entry)
    long = len(expected) * np.exp(-expected) < LEVEL
    return Suspects(short=np.zeros(len(long), bool), long=long)


# The warnings.


def warnings(history: SourcedSpells, found: Suspects, law: Law) -> Iterator[str]:
    """Name the suspect lives, and any job with no stated meaning that seems to end the watch."""
    table = history.table
    spells = history.spells
    if found.short.any():
        yield (
            f"The other records make failures as early as age {spells.upper[found.short].max():.4g}"
            f" next to impossible: {named(table, np.flatnonzero(found.short))}. If a job was "
            "logged twice, a repair did not hold or a time is mistyped, correct the rows. They "
            "hide wear-out, so the policy maintains too late, or never."
        )

    codes = _ending_codes(history, found.long, law)
    closing = " ".join(f"--closes {shlex.quote(code)}" for code in codes)
    if found.long.any():
        lengths = (spells.lower - spells.entry)[found.long]
        fix = "If a machine was retired or not watched, or a job is missing, correct the records"
        if codes:
            fix = (
                f"They follow the job {' or '.join(codes)}. If that ends the watch, give {closing}"
            )
        elif history.sequels is not None:
            fix += ", or give --closes or --close-at-last-row"
        yield (
            f"The other records make it next to impossible to go {figure(lengths.min(), 4)} or "
            f"more with no failure: {named(table, np.flatnonzero(found.long))}. {fix}. Such lives "
            "hide wear-out, so the policy maintains too late, or never."
        )
    elif codes:
        yield (
            f"No failure ever follows the job {' or '.join(codes)}, though the fit expects many. "
            f"If a machine is not watched after it, give {closing}, and --opens for any job that "
            "resumes the watch. Otherwise lives look too long, and the policy maintains too late."
        )


def _ending_codes(history: SourcedSpells, long: np.ndarray, law: Law) -> list[str]:
    """Return the jobs with no stated meaning that end a `long` life, or all failures."""
    by_code: dict[str, list[Sequel]] = {}
    for sequel in history.sequels or ():
        by_code.setdefault(sequel.code, []).append(sequel)
    open_ends = set(history.spells.lower[long & ~history.spells.ended])
    return [
        code
        for code, sequels in by_code.items()
        if not any(sequel.failed for sequel in sequels)
        and (any(sequel.to_age in open_ends for sequel in sequels) or _is_too_quiet(sequels, law))
    ]


def _is_too_quiet(sequels: Sequence[Sequel], law: Law) -> bool:
    """Return whether it is next to impossible that these stretches all had no failure."""
    from_ages = np.array([sequel.from_age for sequel in sequels])
    to_ages = np.array([sequel.to_age for sequel in sequels])
    return bool(np.exp(-(law.hazard(to_ages) - law.hazard(from_ages)).sum()) < LEVEL)
