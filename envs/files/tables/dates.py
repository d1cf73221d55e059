"""Turns columns of dates into days. Where day and month could be swapped, it asks."""

import datetime as dt
import math
import re
from collections.abc import Sequence

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import cells
from maintgym.envs.files.tables.entries import is_absent
from maintgym.envs.files.tables.sources import Cell
from maintgym.envs.files.tables.table import Table

ORDERS = ("day-first", "month-first", "year-first")
SERIAL_OF_1970, SERIAL_DATES = 25_569, (18_264, 73_051)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})(.*)")
_NAMED = (
    re.compile(rf"(?P<day>\d\d?)[-/. ]*{_MONTH}[-/, ]*(?P<year>\d{{4}}|\d\d)(?P<clock>.*)"),
    re.compile(rf"{_MONTH}[-/ ]*(?P<day>\d\d?)[-/, ]+(?P<year>\d{{4}}|\d\d)(?P<clock>.*)"),
)
_PACKED = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?")
_CLOCK = re.compile(r"[ ,t]+(\d\d?)(:\d\d[\d:.]*) ?([ap]m)? ?(?:z|utc|([+-][\d:]+))?")

Readings = tuple[float, ...]
"""A date in days, under each of `ORDERS`; NaN where that order cannot be meant."""


def _days(moment: dt.datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp() / 86_400


def _from_parts(year: str, month: str, day: str, clock: str) -> float:
    if len(year) == 2:
        year = ("20" if year < "70" else "19") + year
    if time := _CLOCK.fullmatch(clock):
        hour = int(time[1]) % 12 + 12 * (time[3] == "pm") if time[3] else int(time[1])
        clock = f" {hour:02}{time[2]}{time[4] or ''}"
    try:
        return _days(dt.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{clock.upper()}"))
    except ValueError:
        return math.nan


def _readings(cell: Cell) -> Readings:
    if isinstance(cell, dt.date):
        moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        return (_days(moment),) * 3
    text = cells.tidy(str(cell)).casefold()
    if date := _NUMERIC.fullmatch(text):
        first, mark, second, third, clock = date.groups()
        if len(first) == 4:
            return (_from_parts(first, second, third, clock),) * 3
        return (
            _from_parts(third, second, first, clock),
            _from_parts(third, first, second, clock),
            # A short year comes first only in the manner of ISO 8601.
            _from_parts(first, second, third, clock) if mark == "-" else math.nan,
        )
    if _PACKED.fullmatch(text):
        return (_from_parts(text[:4], text[4:6], text[6:8], ""),) * 3
    if date := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        month = str(_MONTHS.index(date["month"]) + 1)
        return (_from_parts(date["year"], month, date["day"], date["clock"]),) * 3
    return (math.nan,) * 3


def are_dates(column: Sequence[Cell]) -> bool:
    filled = (cell for cell in column if not is_absent(cell))
    first = next(filled, "")
    text = cells.tidy(str(first)).casefold()
    if _PACKED.fullmatch(text):  # 20240131 may be a plain number, unless all look so
        return all(_PACKED.fullmatch(str(cell)) for cell in filled)
    return isinstance(first, dt.date) or any(p.fullmatch(text) for p in (_NUMERIC, *_NAMED))


def as_days(table: Table, roles: Sequence[str]) -> tuple[list[np.ndarray], list[int]]:
    """Each column in days, with NaN where a cell is absent; and the orders that the file allows.

    The columns settle the order of day and month together.
    """
    listed = [cell for role in roles for cell in table.columns[role]]
    distinct = [cell for cell in dict.fromkeys(listed) if not is_absent(cell)]

    def error(which: int, problem: str) -> InputError:
        column, row = divmod(listed.index(distinct[which]), len(table.lines))
        return table.error(roles[column], row, problem)

    days = np.array([_readings(cell) for cell in distinct]).reshape(-1, len(ORDERS))
    valid = np.isfinite(days)
    if not (dated := valid.any(axis=1)).all():
        raise error(int(dated.argmin()), "is not a date like 2024-01-31. Correct it.")
    asked = [table.date_order in (None, order) for order in ORDERS]
    possible = np.logical_and.accumulate(np.vstack([asked, valid]))
    if not possible[-1].any():
        which = int(possible.any(axis=1).argmin()) - 1
        order = ORDERS[possible[which].argmax()]
        raise error(which, f"is not {order}, as the other dates are. Write them all in one way.")
    if (open_ := np.ptp(days[:, possible[-1]], axis=1) > 0).any():
        options = " or ".join(f"--dates {ORDERS[k]}" for k in np.flatnonzero(possible[-1]))
        raise error(
            int(open_.argmax()),
            f"can be read in two ways, and no other date settles it. Give {options}, or write "
            "dates with the year first.",
        )
    if _half_converted(distinct, valid):
        raise error(
            int(valid.all(axis=1).argmin()),
            "is text among date cells that all fall on the 1st to the 12th. The spreadsheet has "
            "probably swapped their days and months. Import the dates again, as text.",
        )
    orders = np.flatnonzero(possible[-1]).tolist()
    known = dict(zip(distinct, days[:, orders[0]].tolist(), strict=True))
    values = np.array([known.get(cell, math.nan) for cell in listed])
    return np.split(values, len(roles)), orders


def _half_converted(distinct: Sequence[Cell], valid: np.ndarray) -> bool:
    """A spreadsheet that expects the other order converts what it can, and leaves the rest."""
    converted = [cell for cell in distinct if isinstance(cell, dt.date)]
    return bool(converted) and not valid.all() and all(cell.day <= 12 for cell in converted)


def one_day(name: str, value: Cell, orders: Sequence[int]) -> float:
    """An argument's date. Where it could be read in two ways, it follows the file's `orders`."""
    readings = _readings(value.strip() if isinstance(value, str) else value)
    for considered in (readings, [readings[order] for order in orders]):
        if len(found := {day for day in considered if not math.isnan(day)}) == 1:
            return found.pop()
    raise InputError(f"{name} must be a date with the year first, like 2024-01-31; not {value!r}.")


def from_serials(numbers: np.ndarray) -> np.ndarray | None:
    """In days, if they could be a spreadsheet's serial dates, from 1950 to 2099."""
    possible = SERIAL_DATES[0] <= np.nanmin(numbers) and np.nanmax(numbers) <= SERIAL_DATES[1]
    return numbers - SERIAL_OF_1970 if possible else None


def written(day: float) -> str:
    return str(dt.date(1970, 1, 1) + dt.timedelta(days=math.floor(day)))


def times(table: Table, role: str) -> tuple[np.ndarray, bool]:
    """Numbers, or dates as days; and whether they were dates."""
    if not are_dates(table.columns[role]):
        return cells.numbers(table, role), False
    (days,), _ = as_days(table, [role])
    cells.require(table, role, np.isfinite(days), "is not a date. Fill it in, or remove the row.")
    return days, True
