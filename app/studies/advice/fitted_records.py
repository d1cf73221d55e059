"""Reads each machine's present state from records like those that the scenario was fitted to.

A fit keeps its records' headings and codes, as a `ReadingRecord`. A column in use has a role, which
is its key in `table.columns`. The tables that are made here have a row for each machine.
"""

import datetime as dt
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.fits import FitRecord, ReadingRecord
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.entries import is_absent, labels, spelling
from maintgym.envs.files.tables.layout import matches
from maintgym.envs.files.tables.sources import Cell
from maintgym.explain.text import counted
from maintgym.fit import records
from maintgym.fit.accounting import named
from maintgym.fit.gamma_process import checks, increments
from maintgym.fit.lives import outcomes
from maintgym.fit.lives.ages import AFTER_AS_OF
from maintgym.fit.lives.jobs import JobOptions, read_jobs
from maintgym.fit.lives.rows import units_of

Load = Callable[[Mapping[str, str], Mapping[str, str]], Table]
"""Reads the table, given the heading of each role that it must have, and of each that it may."""
AsOf = str | dt.date | None


def as_fitted(load: Load, fit: FitRecord, states: Collection[str], as_of: AsOf) -> Table | None:
    """Return a table with the role `unit`, if there is one, and an `age` or a `reading`.

    Return None if the table lacks the fit's headings, or has a column for one of the `states` that
    those would give.
    """
    reading = fit.reading
    if reading is None:
        return None
    own = {"wear", "reading"} if reading.is_wear else {"age"}
    if not own & set(states):
        return None

    needed = {"level"} if reading.is_wear else {"time", "start", "end"}
    if reading.rows == "events":
        needed |= {"unit", "event", "censored"}
    required = {role: name for role, name in reading.headings.items() if role in needed}
    optional = {role: name for role, name in reading.headings.items() if role not in needed}
    optional |= {f"where {heading}": heading for heading in reading.where}
    try:
        table = load(required, optional)
    except InputError:  # the usual headings are tried next, and their error says what is wrong
        return None
    if _has_own_state(table, reading, own):
        return None

    table = _chosen_rows(table, reading)
    if reading.is_wear:
        return _last_readings(table, fit, needs_age="age" in states)
    if reading.rows == "events":
        return _from_jobs(table, reading, as_of)
    return _from_lives(table, reading)


def _has_own_state(table: Table, reading: ReadingRecord, states: Collection[str]) -> bool:
    """Return whether a column is headed as one of the `states`, and is no part of the records.

    A fit's own heading may be `age` or `wear`. That counts too, if nothing marks the table as
    records: a time beside readings of wear, or an outcome beside ages.
    """
    marks = table.columns.keys() & {"time", "event", "censored"}
    is_records = bool(reading.rows) or len(marks) >= (1 if reading.is_wear else 2)
    headings = table.unused if is_records else [*table.unused, *table.headings.values()]
    return any(matches(headings, state) for state in states)


def _chosen_rows(table: Table, reading: ReadingRecord) -> Table:
    """Return the rows of the kind of machine that was fitted, if the table tells kinds apart."""
    conditions = [
        records.Condition(heading=heading, entries=list(entries))
        for heading, entries in reading.where.items()
    ]
    return records.select(table, [each for each in conditions if each.role in table.columns])


def _with_state(table: Table, role: str, values: list[Cell], heading: str) -> Table:
    """Return the table with a state column in place of the fit's, and only its `unit` beside."""
    kept = [name for name in table.columns if name in ("unit", "age", "reading")]
    return replace(
        table,
        columns={name: table.columns[name] for name in kept} | {role: values},
        headings={name: table.headings[name] for name in kept} | {role: heading},
    )


def _latest(table: Table) -> np.ndarray:
    """Return each unit's row with the greatest time."""
    units = units_of(table)
    order = np.lexsort((dates.times(table, "time")[0], units))
    return order[np.roll(records.first_of_unit(units[order]), -1)]


def _last_readings(table: Table, fit: FitRecord, needs_age: bool) -> Table:
    """Return each unit's latest reading of the gauge."""
    is_log = {"unit", "time"} <= table.columns.keys()
    latest = _latest(table) if is_log else np.arange(len(table.lines))
    if len(latest) < len(table.lines):
        table.notes.append(f"Each unit's latest {table.headings['level']} is its present state.")
        _warn_of_doubtful_readings(table, latest, fit.gauge.direction if fit.gauge else 1)
        table = table.rows(latest)
    if needs_age:
        found = matches(table.unused, "age")
        if not found:
            raise InputError(
                f"{table.name} needs a column age, with the time since each unit was last new."
            )
        table = table.using("age", table.unused[found[0]])
    return _with_state(table, "reading", table.columns["level"], table.headings["level"])


def _warn_of_doubtful_readings(table: Table, latest: np.ndarray, direction: int) -> None:
    """Warn of jumps in wear that the other readings belie, and of old `latest` readings."""
    wear = direction * cells.numbers(table, "level")
    pairs = records.consecutive(replace(table, notes=[]), wear, renewals=True)
    is_wear = wear[pairs.after] >= wear[pairs.before]  # and no repair
    if is_wear.any():
        steps = increments.between(pairs, wear)
        rising = {
            name: values[is_wear] for name, values in steps._asdict().items() if np.ndim(values)
        }
        checks.warn_of_jumps(table, steps._replace(**rising))

    # Dates share a calendar. Other times may be each unit's own age.
    times, date_orders = dates.times(table, "time")
    stale = latest[times[latest] < times.max() - 2 * np.median(pairs.gaps)]
    if date_orders and len(stale):
        table.warnings.append(
            f"Some units were last read long before the others: {named(table, stale)}. They are "
            "taken as read just now, so their advice is too late. Read them again."
        )


def _from_jobs(table: Table, reading: ReadingRecord, as_of: AsOf) -> Table:
    """Return the age of each machine that a log of jobs leaves running."""
    is_dated = dates.are_dates(table.columns["time"])
    if is_dated and as_of is None:
        raise InputError(f"{table.name} is a log of dated jobs. Give today's date, with --as-of.")
    present = set(map(spelling, labels(table.columns.get("event", []))[0]))

    def held(entries: tuple[str, ...]) -> list[str]:
        """Return the codes that this log has. A later export may lack some of the fit's."""
        parts = (part for entry in entries for part in (entry, *entry.split(",")))
        return [part for part in parts if spelling(part) in present]

    # Only renewals and windows set an age, but a failure that no renewal follows stops it.
    quiet = replace(table, notes=[], warnings=[], left_out=[])  # the fit's remarks are not repeated
    failed = np.zeros(len(table.lines), bool)
    if held(reading.failure) or not reading.failure:
        failed = outcomes.read(quiet, held(reading.failure), running=failed).failed
    options = JobOptions(
        renews=held(reading.renews),
        opens=held(reading.opens),
        closes=held(reading.closes),
        close_at_last_row=False,
        as_of=as_of if is_dated else None,
        minimal=reading.minimal,
    )
    ages = read_jobs(quiet, failed, options).present_ages
    _note_jobs_passed_over(table, quiet, reading)

    unknown = [row for row, age in ages.items() if math.isnan(age)]
    if unknown:
        table.warnings.append(
            "Some machines get no advice, since they are down or have no renewal to give their "
            f"age: {named(table, unknown)}."
        )
    known = [row for row in ages if row not in unknown]
    if not known:
        raise InputError(f"{table.name} leaves no machine running at a known age.")
    until = "today" if is_dated else "its last row"
    table.notes.append(f"Each machine's age runs from its last renewal in the log to {until}.")
    if not is_dated and (just_new := [row for row in known if ages[row] == 0]):
        table.warnings.append(
            "Some machines are taken as new, since their last row is a renewal: "
            f"{named(table, just_new)}. If they have run since, their advice is too late. Add a "
            "row for each with today's meter."
        )
    units = units_of(table)
    _, first_rows = np.unique(units, return_index=True)
    absent = np.setdiff1d(first_rows, first_rows[units[list(ages)]])
    if len(absent):
        table.notes.append(f"Not in service, and so not listed: {named(table, absent)}.")
    return _with_state(table.rows(np.array(known)), "age", [ages[row] for row in known], "age")


def _note_jobs_passed_over(table: Table, read: Table, reading: ReadingRecord) -> None:
    """Note the jobs that were `read` as after today, and warn of codes that the fit never saw."""
    later = sum(len(each.lines) for each in read.left_out if each.reason == AFTER_AS_OF)
    if later:
        jobs_are = counted(later, "job is", "jobs are")
        table.notes.append(f"{jobs_are} after today's date, and so left out.")
    if not (reading.jobs and "event" in table.columns):
        return
    names, codes = labels(table.columns["event"])
    seen = set(map(spelling, reading.jobs))
    new = [code for code, name in enumerate(names) if spelling(name) not in seen]
    if new:
        table.warnings.append(
            f"The fit never saw the job {' or '.join(names[code] for code in new):.200}, which is "
            f"taken to renew nothing: {named(table, np.flatnonzero(np.isin(codes, new)))}. If it "
            "does, fit again and name it."
        )


def _from_lives(table: Table, reading: ReadingRecord) -> Table | None:
    """Return the machines that are still running, from work orders or readings of a counter."""
    if "start" in table.columns:
        is_running = np.array([is_absent(cell) for cell in table.columns["end"]])
        if not (is_running.any() and dates.are_dates(table.columns["start"])):
            return None
        table.notes.append(f"Only the rows with no {table.headings['end']} are running.")
        table = table.rows(is_running)
        return _with_state(table, "age", table.columns["start"], table.headings["start"])
    if reading.rows == "readings":
        units = units_of(table)
        last = np.zeros(units.max() + 1, int)
        np.maximum.at(last, units, np.arange(len(units)))
        table.notes.append("Each unit's last reading is its present age.")
        table = table.rows(last)
    elif outcomes.are_given(table):  # a censored life may have been replaced, or may still run
        return None
    return _with_state(table, "age", table.columns["time"], table.headings["time"])
