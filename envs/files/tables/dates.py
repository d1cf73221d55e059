"""Turns columns of dates into days. Where day and month could be swapped, it asks.

A column is named by its role, such as "time". Days are counted from 1 January 1970.
"""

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
SERIAL_OF_1970 = 25_569
"""How a spreadsheet numbers 1 January 1970, from which days are counted here."""
SERIAL_DATES = 18_264, 73_051
"""How it numbers the first days of 1950 and of 2100."""
_SECONDS_IN_A_DAY = 86_400

# Dates such as 31/01/2024 (numeric), 31 Jan 24 or Jan 31, 2024 (named), and 20240131 (packed).
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})(.*)")
_NAMED = (
    re.compile(rf"(?P<day>\d\d?)[-/. ]*{_MONTH}[-/, ]*(?P<year>\d{{4}}|\d\d)(?P<clock>.*)"),
    re.compile(rf"{_MONTH}[-/ ]*(?P<day>\d\d?)[-/, ]+(?P<year>\d{{4}}|\d\d)(?P<clock>.*)"),
)
_PACKED = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?")
_CLOCK = re.compile(
    r"[ ,t]+(?P<hour>\d\d?)(?P<rest>:\d\d[\d:.]*)"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|(?P<zone>[+-][\d:]+))?"
)

Readings = tuple[float, ...]
"""A date in days, under each of `ORDERS`; NaN where that order cannot be meant."""


def _days(moment: dt.datetime) -> float:
    """Return the days since 1970. A moment with no time zone is taken as UTC."""
    return moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp() / _SECONDS_IN_A_DAY


def _from_parts(year: str, month: str, day: str, clock: str) -> float:
    """Return a date in days, or NaN if there is no such date. `clock` is the text after it."""
    # A year of two digits is taken to lie from 1970 to 2069.
    if len(year) == 2:
        year = ("20" if year < "70" else "19") + year
    time = _CLOCK.fullmatch(clock)
    if time:
        hour = int(time["hour"])
        if time["half"]:
            hour = hour % 12 + (12 if time["half"] == "pm" else 0)
        clock = f" {hour:02}{time['rest']}{time['zone'] or ''}"
    try:
        return _days(dt.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{clock.upper()}"))
    except ValueError:
        return math.nan


def _in_any_order(days: float) -> Readings:
    """Return the readings of a date that means the same under every order."""
    return (days,) * len(ORDERS)


def _readings(cell: Cell) -> Readings:
    """Return the day that a cell stands for under each of `ORDERS`."""
    if isinstance(cell, dt.date):
        moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        return _in_any_order(_days(moment))

    text = cells.tidy(str(cell)).casefold()
    numeric = _NUMERIC.fullmatch(text)
    if numeric:
        first, mark, second, third, clock = numeric.groups()
        if len(first) == 4:
            return _in_any_order(_from_parts(first, second, third, clock))
        day_first = _from_parts(third, second, first, clock)
        month_first = _from_parts(third, first, second, clock)
        # A short year comes first only in the manner of ISO 8601.
        year_first = _from_parts(first, second, third, clock) if mark == "-" else math.nan
        return day_first, month_first, year_first
    if _PACKED.fullmatch(text):
        return _in_any_order(_from_parts(text[:4], text[4:6], text[6:8], ""))

    named = _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text)
    if named:
        month = str(_MONTHS.index(named["month"]) + 1)
        return _in_any_order(_from_parts(named["year"], month, named["day"], named["clock"]))
    return _in_any_order(math.nan)


def are_dates(column: Sequence[Cell]) -> bool:
    """Return whether a column holds dates, judging by its first filled cell."""
    filled = (cell for cell in column if not is_absent(cell))
    first = next(filled, "")
    text = cells.tidy(str(first)).casefold()
    if _PACKED.fullmatch(text):  # 20240131 may be a plain number, unless all look so
        return all(_PACKED.fullmatch(str(cell)) for cell in filled)
    return isinstance(first, dt.date) or any(p.fullmatch(text) for p in (_NUMERIC, *_NAMED))


def as_days(table: Table, roles: Sequence[str]) -> tuple[list[np.ndarray], list[int]]:
    """Read columns of dates, which settle the order of day and month together.

    Return each column in days, with NaN where a cell is absent; and the places in `ORDERS` of the
    orders that the file allows.
    """
    listed = [cell for role in roles for cell in table.columns[role]]
    distinct = [cell for cell in dict.fromkeys(listed) if not is_absent(cell)]

    def error(which: int, problem: str) -> InputError:
        """Return an error at the first cell that holds `distinct[which]`."""
        column, row = divmod(listed.index(distinct[which]), len(table.lines))
        return table.error(roles[column], row, problem)

    # Both have a row for each distinct cell, and a column for each order.
    days = np.array([_readings(cell) for cell in distinct]).reshape(-1, len(ORDERS))
    valid = np.isfinite(days)
    is_date = valid.any(axis=1)
    if not is_date.all():
        raise error(int(is_date.argmin()), "is not a date like 2024-01-31. Correct it.")

    # Row k has the orders that the caller and the first k cells all allow.
    asked = [table.date_order in (None, order) for order in ORDERS]
    possible = np.logical_and.accumulate(np.vstack([asked, valid]))
    orders = np.flatnonzero(possible[-1]).tolist()
    if not orders:
        # The first cell that leaves no order. Row 0 is the caller's, so cell k is in row k + 1.
        which = int(possible.any(axis=1).argmin()) - 1
        order = ORDERS[possible[which].argmax()]
        raise error(which, f"is not {order}, as the other dates are. Write them all in one way.")

    ambiguous = np.ptp(days[:, orders], axis=1) > 0
    if ambiguous.any():
        options = " or ".join(f"--dates {ORDERS[place]}" for place in orders)
        raise error(
            int(ambiguous.argmax()),
            f"can be read in two ways, and no other date settles it. Give {options}, or write "
            "dates with the year first.",
        )
    if _half_converted(distinct, valid):
        raise error(
            int(valid.all(axis=1).argmin()),
            "is text among date cells that all fall on the 1st to the 12th. The spreadsheet has "
            "probably swapped their days and months. Import the dates again, as text.",
        )

    day_of = dict(zip(distinct, days[:, orders[0]].tolist(), strict=True))
    values = np.array([day_of.get(cell, math.nan) for cell in listed])
    return np.split(values, len(roles)), orders


def _half_converted(distinct: Sequence[Cell], valid: np.ndarray) -> bool:
    """Return whether a spreadsheet seems to have imported the dates in the wrong order.

    It then converts those that it can, whose days are at most 12, and leaves the rest as text.
    """
    converted = [cell for cell in distinct if isinstance(cell, dt.date)]
    return bool(converted) and not valid.all() and all(cell.day <= 12 for cell in converted)


def one_day(name: str, value: Cell, orders: Sequence[int]) -> float:
    """Return the argument `name`, a date, in days. An ambiguous one follows the file's `orders`."""
    readings = _readings(value.strip() if isinstance(value, str) else value)
    for considered in (readings, [readings[order] for order in orders]):
        found = {day for day in considered if not math.isnan(day)}
        if len(found) == 1:
            return found.pop()
    raise InputError(f"{name} must be a date with the year first, like 2024-01-31; not {value!r}.")


def from_serials(numbers: np.ndarray) -> np.ndarray | None:
    """Return the numbers as days, if all could be a spreadsheet's dates from 1950 to 2099."""
    earliest, latest = SERIAL_DATES
    possible = earliest <= np.nanmin(numbers) and np.nanmax(numbers) <= latest
    return numbers - SERIAL_OF_1970 if possible else None


def written(day: float) -> str:
    """Return a number of days since 1970 as a date like 2024-01-31."""
    return str(dt.date(1970, 1, 1) + dt.timedelta(days=math.floor(day)))


def times(table: Table, role: str) -> tuple[np.ndarray, list[int]]:
    """Return a column of numbers, or of dates as days; and the orders that its dates allow.

    The orders are as in `as_days`. There are none if the column holds numbers.
    """
    if not are_dates(table.columns[role]):
        return cells.numbers(table, role), []
    (days,), orders = as_days(table, [role])
    cells.require(table, role, np.isfinite(days), "is not a date. Fill it in, or remove the row.")
    return days, orders
