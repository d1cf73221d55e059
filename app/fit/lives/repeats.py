"""Units that fail again and again: whether they do so ever sooner, and their ages if so.

A spell is one stretch of watching a life: it begins at the age `entry`, and the life ends between
the ages `lower` and `upper`. `upper` is infinite if no failure was seen. `starts` has the time at
which each spell's age was 0, on its unit's clock. Minimal repair leaves a unit's age as it is.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.entries import labels
from maintgym.fit import unused
from maintgym.fit.hazards import Spells
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.lives import logs
from maintgym.fit.lives.families import fit_family, sample_of
from maintgym.fit.records import first_of_unit, unit_numbers

REPAIRS = "renewal", "minimal"


def _units(table: Table, starts: np.ndarray, spells: Spells, search: bool) -> np.ndarray | None:
    """Return each spell's machine, or None if that cannot be told.

    With no column of units, lives that follow one another are one machine's. Failing that, and only
    with `search`, any unused column may name the machines.
    """
    if "unit" in table.columns:
        return unit_numbers(table)
    one_machine = np.zeros(len(starts), int)
    ends = starts + spells.lower
    if logs.in_turn(one_machine, starts, ends):
        return one_machine
    heading = logs.unit_heading(table, starts, ends) if search else None
    if not heading:
        return None
    _, units = labels(table.others[heading])
    return units


def _aged(units: np.ndarray, starts: np.ndarray, spells: Spells) -> Spells:
    """Turn times since each repair into ages since the unit was new.

    A unit is new at its first start, and after any spell that ends with no failure.
    """
    order = np.lexsort((starts, units))
    follows_failure = np.roll(spells.ended[order], 1)
    is_new = first_of_unit(units[order]) | ~follows_failure
    last_new = starts[order][is_new][is_new.cumsum() - 1]
    ages = np.empty(len(order))
    ages[order] = starts[order] - last_new
    return spells._replace(
        entry=spells.entry + ages, lower=spells.lower + ages, upper=spells.upper + ages
    )


def warn_of_a_trend(table: Table, starts: np.ndarray, spells: Spells) -> Iterator[str]:
    """Warn if units fail ever sooner, so that repairs do not seem to renew them.

    The test is the likelihood ratio of the power-law process to Weibull lives that each start anew.
    Both hold the steady Poisson process, where this is about as powerful as Laplace's test. Unlike
    that test, it does not take the clusters of lives that vary widely for a trend.
    """
    units = _units(table, starts, spells, search=True)
    if units is None:
        return
    aged = _aged(units, starts, spells)
    follows_repair = aged.entry > spells.entry
    if not follows_repair[spells.ended].any():
        return
    try:
        worn = fit_family("weibull", sample_of(aged)).fit
        renewed = fit_family("weibull", sample_of(spells)).fit
    except NotConvergedError:
        return
    gain = worn.log_likelihood - renewed.log_likelihood
    # Twice the gain is held against a one-sided test's limit: a normal quantile, squared.
    if worn.distribution["shape"] > 1 and 2 * gain > special.ndtri(unused.LEVEL) ** 2:
        yield (
            "Each unit's failures come ever sooner, so its repairs do not seem to make it new. "
            "This fit takes them to, and may wrongly say that PM never pays. Give --repair "
            "minimal, with --unit."
        )


def without_renewal(table: Table, starts: np.ndarray, spells: Spells, has_starts: bool) -> Spells:
    """Return the spells as ages under minimal repair, or refuse records with no units' histories.

    `has_starts` says whether `starts` tells when each spell began.
    """
    units = _units(table, starts, spells, search=False) if has_starts else None
    if units is None:
        raise InputError(
            "--repair minimal needs each unit's history. Give --unit, and either --start and --end "
            "for the times between repairs, or --rows events for the jobs."
        )
    table.notes.append(
        "Each unit is taken as new at its first start, and after any end that is no failure."
    )
    return _aged(units, starts, spells)
