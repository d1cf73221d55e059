"""Recognises logs, which have many rows for each unit, and finds the row that ends each life.

`units` has each row's unit as a number, and `steps` the changes in time between a unit's rows, in
the file's order. `table.others` has the cells of the unused columns, by heading. The thresholds for
what looks like a log are rules of thumb.
"""

import contextlib
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.dates import are_dates, times
from maintgym.envs.files.tables.entries import is_absent, labels
from maintgym.fit import unused
from maintgym.fit.records import first_of_unit

_UNIT = re.compile(
    r"\b(unit|asset|id|serial|machine|engine|equipment|tag|specimen|device|item)(num|no|id)?\b"
)
_LETTER = re.compile(r"[^\W\d_eE]|(?<!\d)[eE]")  # but not that of 1e5
_OWN_NAMES = "If each row is a life, give --rows lives; if it is a job, --rows events."
SHUFFLED = 0.3
"""If more than this share of the steps go each way, the rows are in no order at all."""


def names_units(heading: str) -> bool:
    """Return whether a heading is one that usually stands over units, such as "Asset ID"."""
    return bool(_UNIT.search(unused.words(heading)))


def may_name_units(table: Table) -> list[str]:
    """Return unused columns that may name units: those so headed, and then any that hold words."""
    headed = []
    worded = []
    for heading, column in table.others.items():
        first_cells = (str(cell) for cell in column[:100] if not is_absent(cell))
        if names_units(heading):
            headed.append(heading)
        elif not are_dates(column) and any(map(_LETTER.search, first_cells)):
            worded.append(heading)
    return headed + worded


def unit_heading(table: Table, starts: np.ndarray, ends: np.ndarray) -> str | None:
    """Return the unused column that best names the units of lives from `starts` to `ends`, if any.

    Whatever its heading, a column could name units if no two lives of one entry overlap.
    """
    for heading in may_name_units(table):
        _, units = labels(table.others[heading])
        if names_units(heading) or (units.any() and in_turn(units, starts, ends)):
            return heading
    return None


def in_turn(units: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Return whether each unit's lives follow one another. One listed twice counts once."""
    order = np.lexsort((ends, starts, units))
    starts, ends = starts[order], ends[order]
    twice = (np.diff(starts) == 0) & (np.diff(ends) == 0)
    follows = starts[1:] >= ends[:-1] - 1e-9 * abs(ends[:-1])
    return bool((first_of_unit(units[order])[1:] | twice | follows).all())


class _SortedLog(NamedTuple):
    """The rows by unit and then by time, with a failure before any other row at its time."""

    order: np.ndarray
    """The table's rows, so sorted."""
    firsts: np.ndarray
    """For each unit, the place in `order` of its first row."""
    lasts: np.ndarray
    """The place of its last."""
    sizes: np.ndarray
    """How many rows it has."""
    failures: np.ndarray
    """How many of them are failures."""

    @property
    def has_one_flag_a_unit(self) -> bool:
        """Whether each unit's rows are all failures, or none is."""
        return bool(((self.failures == 0) | (self.failures == self.sizes)).all())


def _sorted(units: np.ndarray, time: np.ndarray, failed: np.ndarray) -> _SortedLog:
    """Sort a log's rows, and count each unit's rows and failures."""
    order = np.lexsort((~failed, time, units))
    firsts = np.flatnonzero(first_of_unit(units[order]))
    lasts = np.append(firsts[1:], len(order)) - 1
    return _SortedLog(
        order=order,
        firsts=firsts,
        lasts=lasts,
        sizes=lasts - firsts + 1,
        failures=np.add.reduceat(failed[order], firsts),
    )


def steps_of(units: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row that follows another of its unit in the file, and its change in time."""
    order = units.argsort(kind="stable")
    later = ~first_of_unit(units[order])[1:]
    return order[1:][later], np.diff(time[order])[later]


def go_back(steps: np.ndarray) -> bool:
    """Return whether times that mostly rise also fall now and then, as at a renewal."""
    rises = int(np.count_nonzero(steps > 0))
    falls = int(np.count_nonzero(steps < 0))
    return falls > 0 and rises >= max(10, 3 * falls)


def _in_order(steps: np.ndarray) -> bool:
    """Return whether the times run one way, with either the oldest or the newest first."""
    return bool((steps >= 0).all() or (steps <= 0).all())


def ask_if_meter_goes_back(table: Table, units: np.ndarray, time: np.ndarray) -> None:
    """Ask about a meter that goes back, by a column of dates or else in the file's order.

    Rows that are merely sorted by job, or with the newest first, do not go back.
    """
    by_date = _steps_by_date(table, units, time)
    if any((steps >= 0).all() for _, steps in by_date):
        return
    rows, steps = steps_of(units, time)
    if _in_order(steps) or _in_order_by_job(table, units, time):
        return

    falls = np.count_nonzero(steps < 0) / np.count_nonzero(steps)
    if not by_date and len(steps) >= 10 and SHUFFLED < falls < 1 - SHUFFLED:
        table.warnings.append(
            "The rows are in no order of time, and were sorted. If their times are those between "
            "jobs, and not a running meter's, the fit is wrong: give --rows lives."
        )
        return
    if by_date:
        rows, steps = by_date[0]
    is_against = steps < 0 if by_date or falls <= 0.5 else steps > 0
    problem = (
        "goes back from the unit's job before. Was its meter replaced or reset? If so, add the old "
        "meter's last reading to the later rows, or give dates as --time. If not, correct the "
        "reading or sort the rows."
    )
    if "unit" not in table.columns:
        problem += " If the rows are of several machines, name their column with --unit."
    raise table.error("time", rows[is_against].min(), problem)


def _in_order_by_job(table: Table, units: np.ndarray, time: np.ndarray) -> bool:
    """Return whether each unit's rows are sorted by kind of job, and then by time."""
    if "event" not in table.columns:
        return False
    names, codes = labels(table.columns["event"])
    _, steps_in_job = steps_of(units, codes)
    _, steps_in_time = steps_of(units * len(names) + codes, time)
    # Rows that are sorted by job change job less than once for each unit and job.
    is_sorted_by_job = np.count_nonzero(steps_in_job) < len(names) * (units.max() + 1)
    return bool(is_sorted_by_job and _in_order(steps_in_time))


def _steps_by_date(
    table: Table, units: np.ndarray, time: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return what `steps_of` would with the rows in order of each unused column of dates."""
    found = []
    for heading in filter(lambda heading: are_dates(table.others[heading]), table.others):
        with contextlib.suppress(InputError):  # dates that cannot be read settle nothing
            days, _ = times(replace(table, notes=[]).using("date", heading), "date")
            order = np.lexsort((time, days))
            rows, steps = steps_of(units[order], time[order])
            if np.ptp(days) > 0:  # the date of the export orders nothing
                found.append((order[rows], steps))
    return found


def are_unordered(units: np.ndarray, time: np.ndarray) -> bool:
    """Return whether units' times go both ways in the file, and are not even steps shuffled."""
    _, steps = steps_of(units, time)
    if _in_order(steps):
        return False
    order = np.lexsort((time, units))
    return not _regular(steps_of(units[order], time[order])[1])


def deciding_rows(
    table: Table, units: np.ndarray, time: np.ndarray, failed: np.ndarray, has_outcomes: bool
) -> np.ndarray:
    """Return for each unit the row of its first failure, or else its last.

    Rows that seem to hold several lives of one unit get an error or a warning. `has_outcomes` says
    whether `failed` comes from a column. If not, each unit fails at its last row.
    """
    role = "time" if "time" in table.columns else "end"
    rows, steps = steps_of(units, time)
    if go_back(steps):
        problem = "goes back. If the unit was renewed, give --rows readings; else sort the rows."
        raise table.error(role, rows[steps < 0].min(), problem)
    log = _sorted(units, time, failed)
    last_rows = log.order[log.lasts]
    if not has_outcomes:
        _warn_of_a_common_end(table, time[last_rows])
        return last_rows

    # The place of each unit's first failure. It is past the end for a unit that has none.
    flags = failed[log.order]
    places = np.arange(len(flags))
    first_failure = np.minimum.reduceat(np.where(flags, places, len(flags)), log.firsts)
    deciding = log.order[np.minimum(first_failure, log.lasts)]
    continued = time[deciding] < time[last_rows]
    if not continued.any():
        return deciding

    # Some units have rows after their first failure.
    if log.has_one_flag_a_unit:
        survivor_has_many_rows = (log.sizes[log.failures == 0] > 1).any()
        if survivor_has_many_rows:  # the flag belongs to the unit, and not to the row
            table.notes.append("A unit whose rows are all marked as failures failed at its last.")
            return last_rows
        problem = (
            f"is one of several failures of this unit. {_OWN_NAMES} Only if the rows are readings "
            "up to one failure at the last, give --event none."
        )
        raise table.error(role, last_rows[continued][0], problem)

    after_failure = np.repeat(first_failure, log.sizes) < places
    if not _in_order(steps) and not flags[after_failure].all():
        problem = f"comes after this unit's failure. {_OWN_NAMES}"
        raise table.error(role, last_rows[continued][0], problem)
    works_again = log.failures != log.lasts - first_failure + 1
    if works_again[continued].any():
        table.warnings.append(
            "Some units work again after a failure, and only their first lives were used. If "
            "repaired units fail sooner, the policy maintains them too late. To use every life, "
            "give --rows events, or give each its own name, and its times from its own start."
        )
    else:
        is_after = time > time[deciding][units]
        table.leave_out(is_after, "after their unit's first failure", is_routine=True)
    return deciding


def _warn_of_a_common_end(table: Table, ends: np.ndarray) -> None:
    """Warn if many units end at the very last time, where the log may merely stop."""
    together = np.count_nonzero(ends == ends.max())
    if together >= max(3, len(ends) / 4):
        table.warnings.append(
            f"{together:,} units all end at {ends.max():g}, and were taken to fail then. If the "
            "log merely stops there, the policy maintains too early. Add a column event that is 1 "
            "only at failures."
        )


def _regular(steps: np.ndarray) -> bool:
    """Return whether nearly all the steps are alike. Months of unequal length count as alike."""
    usual = np.median(steps)
    return bool(usual != 0 and np.isclose(steps, usual, rtol=0.11, atol=0).mean() >= 0.8)


def _is_log(heading: str, units: np.ndarray, time: np.ndarray, failed: np.ndarray) -> bool:
    """Return whether rows look like readings, if the column `heading` is taken as their `units`."""
    log = _sorted(units, time, failed)
    gaps = np.delete(np.diff(time[log.order]), log.lasts[:-1])
    if (gaps == 0).mean() > 0.2:  # a unit is seldom read twice at one time
        return False

    only_last_rows_fail = (log.failures == failed[log.order[log.lasts]]).all()
    # The product is above 1 for a unit that has several rows, and fails at its last.
    if only_last_rows_fail and np.count_nonzero(log.failures * log.sizes > 1) >= 3:
        return True

    named = names_units(heading)
    _, steps = steps_of(units, time)
    sorted_by_time = named and len(gaps) >= 4 and _in_order(steps)
    no_row_stands_out = failed.all() or (named and log.has_one_flag_a_unit)
    return bool(no_row_stands_out and (sorted_by_time or (len(gaps) >= 6 and _regular(gaps))))


def warn_if_log(table: Table, time: np.ndarray, failed: np.ndarray) -> None:
    """Warn if records with no column of units, whose rows are taken as lives, look like a log."""
    effect = "Each was taken as a life of its own, so the policy would maintain at the wrong age"
    effect += ", far too early." if failed.mean() > 0.5 else ", far too late."
    for heading, column in table.others.items():
        if 1.5 * len(set(column)) > len(time):  # under 1.5 rows an entry is too few for a log
            continue
        _, units = labels(column)
        if _is_log(heading, units, time, failed):
            table.warnings.append(
                f"Rows with the same {heading} look like readings of one unit. {effect} "
                f'If so, give --unit "{heading}"; if each row is a life, --rows lives.'
            )
            return
    # One unit's log needs no column of units. A few lives could be evenly spaced by chance.
    if len(time) >= 20 and failed.all() and _regular(np.diff(time)):
        table.warnings.append(
            f"The times go up in even steps, like readings. {effect} Name the column of units "
            "with --unit, or give --unit none."
        )
