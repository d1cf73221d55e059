"""Turns rows into lives, where they are readings of an age counter, jobs, or gaps between jobs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.entries import labels
from maintgym.fit.lives import logs, outcomes, questions
from maintgym.fit.lives.ages import Ages, AsOf, meter_reading
from maintgym.fit.records import opens, unit_numbers

KINDS = "lives", "readings", "events"


class Lives(NamedTuple):
    rows: np.ndarray
    """For each life, the table's row that ends it, or else its last."""
    ages: Ages
    failed: np.ndarray


def _units(table: Table) -> np.ndarray:
    return unit_numbers(table) if "unit" in table.columns else np.zeros(len(table.lines), int)


def _lives(
    rows: np.ndarray, starts: np.ndarray, time: np.ndarray, entry: np.ndarray, failed: np.ndarray
) -> Lives:
    """Without those that were watched for no time, and so tell nothing."""
    nowhere, kept = np.zeros(len(rows), bool), time > entry
    ages = Ages(time, entry, time * np.nan, nowhere, nowhere, starts)
    return Lives(rows[kept], Ages._make(column[kept] for column in ages), failed[kept])


def from_readings(table: Table, failed: np.ndarray, has_outcomes: bool) -> Lives:
    """In the file's order. A unit's first reading is its entry age, and a fall starts a life."""
    if dates.are_dates(table.columns["time"]):
        raise table.error("time", 0, "is a date, and no reading of an age. Give --rows events.")
    time, units = cells.numbers(table, "time"), _units(table)
    cells.require(table, "time", time >= 0, "is not an age. Correct it, or remove the row.")
    problem = "is marked as a failure. Mark the last reading before the counter fell instead."
    cells.require(table, "time", (time > 0) | ~(failed & has_outcomes), problem)
    order = units.argsort(kind="stable")
    first, steps = opens(units[order]), np.diff(time[order], prepend=0)
    falls = ~first & (steps < 0)
    if falls.sum() > (~first & (steps > 0)).sum():
        raise InputError(
            f"The readings in {table.name} fall more often than they rise, and each fall would "
            "start a new life. Sort each unit's rows with the oldest first."
        )
    begins, lives = first | falls, np.empty(len(time), int)
    lives[order] = begins.cumsum() - 1
    rows = logs.deciding_rows(table, lives, time, failed, has_outcomes)
    ended = failed[rows]
    if not has_outcomes:
        ended = ~np.append(first[begins][1:], True) | ~falls.any()
        what = "each fall of the counter" if falls.any() else "each unit's last row"
        table.notes.append(f"There is no event column, so {what} counts as a failure.")
    if (entry := (time[order] * first)[begins]).any():
        table.notes.append("Each unit's first reading is the age at which its records begin.")
    return _lives(rows, rows, time[rows], entry, ended)


def from_events(
    table: Table, failed: np.ndarray, renews: Sequence[object], as_of: AsOf, minimal: bool
) -> Lives:
    """A life runs from one renewal to the next. A failure ends it, or if `minimal` splits it."""
    units, renewing = _units(table), np.full(len(failed), not minimal)
    if "event" in table.columns:
        if not (renews or minimal):
            names = ", ".join(filter(None, labels(table.columns["event"])[0][:12]))
            raise InputError(f"Which jobs make the part new? Give --renews for each, of: {names}.")
        renewing = outcomes.rows_with(table, renews) if renews else renewing
        outcomes.warn_of_other_causes(
            table, labels(table.rows(renewing & ~failed).columns["event"])[0]
        )
    elif renews:
        raise InputError("renews names entries of the event column. Give that as event.")
    else:
        table.notes.append("There is no event column, so every job is a failure.")
    dated, time, end = _clock(table, units, as_of)

    # At one time, a failure comes before the job that renews the part.
    order = np.lexsort((renewing, ~failed, time, units))
    order = order[time[order] <= end[order]]
    found, unrenewed, before_start, doubled = [], 0, 0, 0
    for rows in np.split(order, np.flatnonzero(opens(units[order]))[1:]) if len(order) else ():
        start, is_new = (np.nan, False) if dated else (0.0, True)
        since = start
        for row in rows:
            if failed[row] and time[row] != start:
                before_start += np.isnan(start)
                unrenewed += not (is_new or np.isnan(start))
            if minimal and failed[row] and time[row] == since > start:  # a second at one time
                found.append((row, start, since - 1e-9 * (since - start), since, True))
                doubled += 1
            if is_new and time[row] > since and (failed[row] or renewing[row]):
                found.append((row, start, since, time[row], failed[row]))
                is_new, since = minimal, time[row]
            if renewing[row]:
                start, since, is_new = time[row], time[row], True
        if is_new:
            found.append((rows[-1], start, since, end[rows[-1]], False))
    if not found:
        raise InputError(
            f"No job in {table.name}{' up to as_of' * (as_of is not None)} makes a unit new, so no "
            "age is known. Add a row for each installing, and name that job with --renews."
        )
    if before_start:
        table.notes.append(
            f"{before_start:,} failures are left out, since no earlier renewal gives their age."
        )
    if doubled:
        table.warnings.append(
            f"{doubled:,} failures are at the same time as another of their unit, and all count. "
            "If those rows are repeats, the policy maintains too early: remove them."
        )
    if unrenewed:
        table.warnings.append(
            f"{unrenewed:,} failures follow another with no renewal between, and are left out. The "
            "policy takes every failure to renew the part, so it meets more than it reports. If "
            "those repairs do renew, name them with --renews too; "
            "if not, give --repair minimal."
        )
    rows, starts, entries, ends, ended = np.array(found).reshape(-1, 5).T
    return _lives(rows.astype(int), starts, ends - starts, entries - starts, ended > 0)


def _clock(table: Table, units: np.ndarray, as_of: AsOf) -> tuple[bool, np.ndarray, np.ndarray]:
    """Whether the times are dates; each row's time; and that at which its unit's records end."""
    time, dated = dates.times(table, "time")
    orders = dates.as_days(table, ["time"])[1] if dated else []
    if not dated and dates.are_dates([as_of]) and (days := dates.from_serials(time)) is not None:
        time, dated = days, True
    if not dated:
        if len(time) >= 10 and time.min() > np.ptp(time):
            table.warnings.append(
                f"The first job is at {time.min():,.6g}, and each first life is taken to start at "
                "0. If earlier jobs are missing, lives look too long, and the policy maintains too "
                "late. If these are a spreadsheet's serial dates, give a date in --as-of."
            )
        cells.require(table, "time", time >= 0, "is not a reading of a meter that starts at 0.")
        last = np.zeros(units.max() + 1)
        np.maximum.at(last, units, time)
        return False, time, last[units] if as_of is None else 0 * time + meter_reading(as_of, time)
    table.notes.append("Ages are from dates, so the unit of time is a day.")
    if as_of is None:
        table.notes.append(
            f"All units are taken to run until the last row's date, {dates.written(time.max())}. "
            "For a later one, give --as-of."
        )
        return True, time, 0 * time + time.max()
    today = dates.one_day("as_of", as_of, orders)
    return True, time, np.where(np.floor(time) <= today, np.maximum(time, today), today)


def one_after_another(table: Table, age: Ages, failure: Sequence[object], ask: bool) -> Ages:
    """Starts each row where its unit's last one ended, as for times between failures."""
    cells.require(table, "time", age.time > 0, "is not a time above 0. Correct it, or remove it.")
    units, starts = _units(table), np.empty(len(age.time))
    order = units.argsort(kind="stable")
    time, first = age.time[order], opens(units[order])
    if ask and (np.diff(time) >= 0)[~first[1:]].all():
        why = "Its times never fall, so they may be ages at failure, and not times between them."
        raise questions.what_is_a_row(table, why, failure, "--repair minimal", events="")
    for rows in np.split(order, np.flatnonzero(first)[1:]):
        starts[rows] = np.append(0, age.time[rows][:-1].cumsum())
    table.notes.append("Each time is taken as that since the unit's row before, oldest first.")
    return age._replace(starts=starts)
