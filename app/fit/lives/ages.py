"""Each row's ages: given as such, or worked out from the dates of a work order.

A work order is a row with the `start` and the `end` of one life. `as_of` is the date or meter
reading up to which the records go. Dates are counted in days from 1970. `orders` lists the orders
of day and month that a file's dates allow.
"""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.entries import numbers_or_nan
from maintgym.explain.text import counted
from maintgym.fit.records import least_by_unit, unit_numbers

AsOf = str | float | dt.date | None
AFTER_AS_OF = "after as_of"
NEVER = 80_000
"""A day past the year 2189. Databases write such dates, as 9999-12-31, for "not yet"."""


class Ages(NamedTuple):
    """What each row says of its life's ages."""

    time: np.ndarray
    """The age at the end of the life, or of the watch on it."""
    entry: np.ndarray
    """The age at which the watch began."""
    last_ok: np.ndarray
    """The age at which the unit was last seen working; NaN where it is not given."""
    running: np.ndarray
    """The row has no end, so its time is the last at which the unit was known to work."""
    overtaken: np.ndarray
    """The row ends after the date that the records are taken as of."""
    starts: np.ndarray
    """When the life began, on any clock. This tells apart the lives of one unit."""
    has_begun: np.ndarray
    """The life began by the date that the records are taken as of."""

    def rows(self, chosen: np.ndarray) -> "Ages":
        """Return the ages of only the chosen rows."""
        return Ages._make(column[chosen] for column in self)


def _last_ok(table: Table) -> np.ndarray:
    """Return the column `last_ok`, with NaN where it, or a cell of it, is missing."""
    if "last_ok" not in table.columns:
        return np.full(len(table.lines), math.nan)
    return numbers_or_nan(table, "last_ok")


def _entry(table: Table) -> np.ndarray:
    """Return the column `entry`, with 0 where it, or a cell of it, is missing."""
    if "entry" not in table.columns:
        return np.zeros(len(table.lines))
    return np.nan_to_num(numbers_or_nan(table, "entry"))


def given(table: Table) -> Ages:
    """Read the ages of records that have a column `time`.

    Beside `last_ok`, a blank time means that the unit was never found failed.
    """
    last_ok = _last_ok(table)
    if dates.are_dates(table.columns["time"]):
        time = _since_first_row(table)
    elif "last_ok" in table.columns:
        time = numbers_or_nan(table, "time")
    else:
        time = cells.numbers(table, "time")

    running = np.isnan(time)
    time = np.where(running, last_ok, time)
    cells.require(table, "time", np.isfinite(time), "gives no age. Fill it in, or remove the row.")
    return Ages(
        time=time,
        entry=_entry(table),
        last_ok=last_ok,
        running=running,
        overtaken=np.zeros(len(time), dtype=bool),
        starts=np.zeros(len(time)),
        has_begun=np.ones(len(time), dtype=bool),
    )


def _since_first_row(table: Table) -> np.ndarray:
    """Turn a column `time` of dates into days since each unit's earliest."""
    if "unit" not in table.columns:
        problem = (
            "is a date and not an age. Name the dates on which each life began and ended, with "
            "--start and --end; or for a log, the column of units, with --unit."
        )
        raise table.error("time", 0, problem)
    days, _ = dates.times(table, "time")
    units = unit_numbers(table)
    table.notes.append("Times are dates, so each unit's age is in days from its first row.")
    return days - least_by_unit(days, units)[units]


def from_work_orders(table: Table, as_of: AsOf) -> Ages:
    """Work out the ages from each row's `start` and `end`, counting no further than `as_of`.

    Both are dates, or readings of one meter. Dates in `entry` and `last_ok` become ages too.
    """
    dated = dates.are_dates(table.columns["start"])
    moments, today = _dates(table, as_of) if dated else _meter_readings(table, as_of)
    start, end = moments["start"], moments["end"]
    cells.require(table, "start", np.isfinite(start), "gives no start. Fill it in.")
    cells.require(table, "end", ~(end < start), "is before the row's start. Correct one of them.")

    running = np.isnan(end)
    if running.any() and as_of is None:
        latest = np.nanmax([start, end])
        shown = dates.written(latest) if dated else f"{latest:g}"
        problem = (
            "means that the unit was still running, but until when? Give --as-of with the time of "
            f"the export, which is {shown} or later."
        )
        raise table.error("end", int(running.argmax()), problem)

    # "As of" a day takes in the whole of that day's records.
    overtaken = (np.floor(end) if dated else end) > today
    table.leave_out(start > today, AFTER_AS_OF)
    later = np.count_nonzero(overtaken | (start > today))
    if later:
        rows_go = counted(later, "row goes", "rows go")
        table.notes.append(f"{rows_go} past as_of. Only the time before it counts.")

    return Ages(
        time=np.maximum(np.where(running | overtaken, today, end) - start, 0),
        entry=np.fmax(moments["entry"] - start, 0) if "entry" in moments else _entry(table),
        last_ok=moments["last_ok"] - start if "last_ok" in moments else _last_ok(table),
        running=running,
        overtaken=overtaken,
        starts=start,
        has_begun=start <= today,
    )


def _dates(table: Table, as_of: AsOf) -> tuple[dict[str, np.ndarray], float]:
    """Return the columns of dates by role, and `as_of` (infinite if not given), all in days."""
    roles = ["start", "end"]
    roles += [role for role in ("entry", "last_ok") if dates.are_dates(table.columns.get(role, []))]
    columns, orders = dates.as_days(table, roles)
    days = dict(zip(roles, columns, strict=True))
    days["end"][days["end"] > NEVER] = math.nan
    today = math.inf if as_of is None else dates.one_day("as_of", as_of, orders)
    table.notes.append("Ages are from dates, so the unit of time is a day.")
    return days, today


def _meter_readings(table: Table, as_of: AsOf) -> tuple[dict[str, np.ndarray], float]:
    """Return the columns `start` and `end`, and `as_of` (infinite if not given), as numbers."""
    readings = {role: numbers_or_nan(table, role) for role in ("start", "end")}
    today = math.inf if as_of is None else meter_reading(as_of, readings["start"])
    return readings, today


def meter_reading(as_of: AsOf, readings: np.ndarray) -> float:
    """Return `as_of` as a number. It may be a date if `readings` are a spreadsheet's dates."""
    try:
        value = float(str(as_of))
        if math.isfinite(value):
            return value
    except ValueError:
        if dates.from_serials(readings) is not None:
            return dates.one_day("as_of", as_of, range(len(dates.ORDERS))) + dates.SERIAL_OF_1970
    raise InputError(f"as_of must be a number, since the records have numbers; not {as_of!r}.")
