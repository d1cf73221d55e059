"""Units that fail again and again: whether they do so ever sooner, and their ages if so."""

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
from maintgym.fit.records import opens, unit_numbers

REPAIRS = "renewal", "minimal"


def _units(table: Table, starts: np.ndarray, spells: Spells, search: bool) -> np.ndarray | None:
    """Lives that follow one another are one machine's. Else, with `search`, any column may say."""
    if "unit" in table.columns:
        return unit_numbers(table)
    one, ends = np.zeros(len(starts), int), starts + spells.lower
    if logs.in_turn(one, starts, ends):
        return one
    heading = search and logs.unit_heading(table, starts, ends)
    return labels(table.others[heading])[1] if heading else None


def _aged(units: np.ndarray, starts: np.ndarray, spells: Spells) -> Spells:
    """From the times between a unit's repairs to its ages. Only an end with no failure renews."""
    order = np.lexsort((starts, units))
    is_new = opens(units[order]) | ~np.roll(spells.ended[order], 1)
    ages = np.empty(len(order))
    ages[order] = starts[order] - starts[order][is_new][is_new.cumsum() - 1]
    return Spells(spells.entry + ages, spells.lower + ages, spells.upper + ages, spells.count)


def warn_of_a_trend(table: Table, starts: np.ndarray, spells: Spells) -> None:
    """By the likelihood ratio of the power-law process to Weibull lives that each start anew.

    Both hold the steady Poisson process, where this is about as powerful as Laplace's test. Unlike
    that test, it does not take the clusters of lives that vary widely for a trend.
    """
    if (units := _units(table, starts, spells, search=True)) is None:
        return
    aged = _aged(units, starts, spells)
    if not (aged.entry > spells.entry)[spells.ended].any():
        return
    try:
        worn, renewed = (fit_family("weibull", sample_of(each)).fit for each in (aged, spells))
    except NotConvergedError:
        return
    gain = worn.log_likelihood - renewed.log_likelihood
    if worn.distribution["shape"] > 1 and 2 * gain > special.ndtri(unused.LEVEL) ** 2:
        table.warnings.append(
            "Each unit's failures come ever sooner, so its repairs do not seem to make it new. "
            "This fit takes them to, and may wrongly say that PM never pays. Give --repair "
            "minimal, with --unit."
        )


def without_renewal(table: Table, starts: np.ndarray, spells: Spells, has_starts: bool) -> Spells:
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
