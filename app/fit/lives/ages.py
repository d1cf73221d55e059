"""Each row's ages: given as such, or worked out from the dates of a work order."""

import datetime as dt
import math
import re
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.entries import numbers_or_nan
from maintgym.fit import unused
from maintgym.fit.records import unit_numbers

AsOf = str | float | dt.date | None
NEVER = 80_000
"""A day past the year 2189. Databases write such dates, as 9999-12-31, for "not yet"."""
"""How a spreadsheet numbers 1 January 1970, and the days from 1950 to 2100."""
_ENTRY = re.compile(r"\b(entry|trunc)")
_OTHER_END = re.compile(r"\b(lower|upper|(last|previous|prev) (ok|good|seen|insp\w*|work\w*))\b")


class Ages(NamedTuple):
    time: np.ndarray
    entry: np.ndarray
    last_ok: np.ndarray
    """NaN where it is not given."""
    running: np.ndarray
    """The row has no end, so its time is the last at which the unit was known to work."""
    overtaken: np.ndarray
    """The row ends after the date that the records are taken as of."""
    starts: np.ndarray
    """What tells apart the lives of one unit."""


def question_others(table: Table, missing: set[str]) -> None:
    """Of unused columns that look like the `missing` ones."""
    for heading in table.unused:
        if "entry" in missing and _ENTRY.search(unused.words(heading)):
            raise InputError(
                f"{table.name} has no column 'entry', but has {heading!r}. To use it, give "
                f'--entry "{heading}"; to go without, give --entry none.'
            )
        if "last_ok" in missing and _OTHER_END.search(unused.words(heading)):
            table.warnings.append(
                f"The column {heading!r} may be one end of the interval in which each unit failed. "
                "Taking the later end as exact makes the policy maintain too late, and the earlier "
                "too early. Give the ends as --last-ok and --time, or give --last-ok none."
            )


def _optional(table: Table, role: str) -> np.ndarray:
    if role not in table.columns:
        return np.full(len(table.lines), math.nan)
    return numbers_or_nan(table, role)


def _entry(table: Table) -> np.ndarray:
    if "entry" not in table.columns:
        return np.zeros(len(table.lines))
    return np.nan_to_num(numbers_or_nan(table, "entry"))


def given(table: Table) -> Ages:
    nowhere = np.zeros(len(table.lines), dtype=bool)
    last_ok = _optional(table, "last_ok")
    if dates.are_dates(table.columns["time"]):
        time = _since_first_row(table)
    elif "last_ok" in table.columns:
        time = numbers_or_nan(table, "time")
    else:
        time = cells.numbers(table, "time")
    running = np.isnan(time)
    time = np.where(running, last_ok, time)
    cells.require(table, "time", np.isfinite(time), "gives no age. Fill it in, or remove the row.")
    return Ages(time, _entry(table), last_ok, running, nowhere, np.zeros(len(time)))


def _since_first_row(table: Table) -> np.ndarray:
    if "unit" not in table.columns:
        problem = (
            "is a date and not an age. Name the dates on which each life began and ended, with "
            "--start and --end; or for a log, the column of units, with --unit."
        )
        raise table.error("time", 0, problem)
    (days, _), units = dates.times(table, "time"), unit_numbers(table)
    first = np.full(units.max() + 1, np.inf)
    np.minimum.at(first, units, days)
    table.notes.append("Times are dates, so each unit's age is in days from its first row.")
    return days - first[units]


def from_work_orders(table: Table, as_of: AsOf) -> Ages:
    """`start` and `end` are dates, or readings of one meter. Other dates become ages too."""
    dated = dates.are_dates(table.columns["start"])
    if dated:
        also = (r for r in ("entry", "last_ok") if dates.are_dates(table.columns.get(r, [])))
        roles = ["start", "end", *also]
        columns, orders = dates.as_days(table, roles)
        moments = dict(zip(roles, columns, strict=True))
        moments["end"][moments["end"] > NEVER] = math.nan
        today = math.inf if as_of is None else dates.one_day("as_of", as_of, orders)
        table.notes.append("Ages are from dates, so the unit of time is a day.")
    else:
        moments = {role: numbers_or_nan(table, role) for role in ("start", "end")}
        today = math.inf if as_of is None else meter_reading(as_of, moments["start"])
    start, end = moments["start"], moments["end"]
    cells.require(table, "start", np.isfinite(start), "gives no start. Fill it in.")
    cells.require(table, "end", ~(end < start), "is before the row's start. Correct one of them.")

    running, overtaken = np.isnan(end), end > today
    if dated:  # "as of" a day takes in the whole of that day's records
        overtaken &= np.floor(end) > today
    if running.any() and as_of is None:
        latest = np.nanmax([start, end])
        problem = (
            "means that the unit was still running, but until when? Give --as-of with the time of "
            f"the export, which is {dates.written(latest) if dated else f'{latest:g}'} or later."
        )
        raise table.error("end", int(running.argmax()), problem)
    if later := np.count_nonzero(overtaken | (start > today)):
        table.notes.append(f"{later:,} rows go past as_of, and count only as far as that.")
    time = np.maximum(np.where(running | overtaken, today, end) - start, 0)
    entry = np.fmax(moments["entry"] - start, 0) if "entry" in moments else _entry(table)
    last_ok = moments["last_ok"] - start if "last_ok" in moments else _optional(table, "last_ok")
    return Ages(time, entry, last_ok, running, overtaken, start)


def meter_reading(as_of: AsOf, readings: np.ndarray) -> float:
    """`as_of` beside numbers. It may be a date where they are a spreadsheet's serial dates."""
    try:
        if math.isfinite(value := float(str(as_of))):
            return value
    except ValueError:
        if dates.from_serials(readings) is not None:
            return dates.one_day("as_of", as_of, range(len(dates.ORDERS))) + dates.SERIAL_OF_1970
    raise InputError(f"as_of must be a number, since the records have numbers; not {as_of!r}.")
