"""Turns a column's cells into numbers. An ambiguous cell is an error.

A column is named by its role, such as "time", which the table maps to the heading in the file.
"""

import contextlib
import datetime as dt
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np

from maintgym.envs.files.tables.sources import Cell
from maintgym.envs.files.tables.table import Table

# Numbers with thousands set apart by spaces or apostrophes; and, for each decimal mark, numbers
# with no grouping and those grouped by the other mark.
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_PLAIN = {mark: re.compile(rf"[+-]?(\d+\{mark}?\d*|\{mark}\d+)([eE][+-]?\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
TIME_UNITS = {
    "second": "s sec",
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "month": "mo",
    "year": "y yr yrs",
}
"""Each unit of time, with its short forms."""
HOURS = dict(zip(TIME_UNITS, (1 / 3600, 1 / 60, 1, 24, 168, 730.5, 8766), strict=True))
"""The hours in each unit of time."""
USAGE_UNITS = {"km": "kms kilometre kilometres kilometer kilometers", "mile": "mi", "cycle": ""}
"""Likewise, the usual measures of use that stand for time."""
PLURALS = {unit: f"{unit}s" for unit in TIME_UNITS | USAGE_UNITS} | {"km": "km"}
"""Each of those units as it follows a number."""
_TIME_ROLES = ("time", "age", "end", "entry", "last_ok")


def tidy(text: str) -> str:
    """Undo a spreadsheet's typography: odd characters, quotes, and spaces between thousands."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = text.replace("\u2212", "-").replace("\u200b", "").strip()  # minus, zero-width space
    if text.startswith(("'", '="')):  # how spreadsheets keep a number as text
        text = text.removeprefix("=").strip("'\"")
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _read(text: str, mark: str) -> float:
    """Return the number that `text` is when `mark` is the decimal mark, or else NaN."""
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        thousands = "," if mark == "." else "."
        return float(text.replace(thousands, "").replace(",", "."))
    return math.nan


def _evidence(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way, if any can."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if not math.isnan(_read(tidy(cell), mark))]
            if len(marks) == 1:
                return marks[0]
    return None


def _decimal_mark(table: Table, role: str) -> str:
    """Return a column's decimal mark, or ask for it if nothing in the table settles it."""
    cells = table.columns[role]
    marked_rows = [
        row
        for row, cell in enumerate(cells)
        if isinstance(cell, str) and ("." in cell or "," in cell)
    ]
    if not marked_rows:
        return "."

    # The role "unit" holds the names of machines, which say nothing of the decimal mark.
    other_columns = [column for name, column in table.columns.items() if name not in (role, "unit")]
    mark = table.decimal or _evidence(cells) or _evidence(itertools.chain(*other_columns))
    if mark:
        return mark

    # Every marked cell looks like 1.234 or 1,234, or is no number at all.
    first = str(cells[marked_rows[0]])
    is_no_number = math.isnan(_read(tidy(first), "."))
    has_point = "," not in first
    # Either mark will do for a cell that is no number, since it is refused later. A file that is
    # separated by commas is taken to have decimal points.
    if is_no_number or (has_point and table.separator == ","):
        return "."
    all_marked = len(marked_rows) == sum(cell != "" for cell in cells)
    if has_point and all_marked and table.separator != ";":
        table.notes.append(f'{first} was read with decimals. For thousands, set decimal to ",".')
        return "."
    problem = 'could have decimals or thousands. Set decimal to "." or "," (--decimal).'
    raise table.error(role, marked_rows[0], problem)


def _value(cell: Cell, mark: str, unit: dt.timedelta) -> float:
    """Return one cell as a number, or else NaN. A duration is measured in `unit`."""
    if isinstance(cell, str):
        value = _read(cell, mark)
        return _read(tidy(cell), mark) if math.isnan(value) else value
    if isinstance(cell, dt.timedelta):
        return cell / unit
    return float(cell) if isinstance(cell, Real) and not isinstance(cell, bool) else math.nan


def _values(table: Table, role: str, mark: str) -> np.ndarray:
    """Return a column as numbers, with NaN for each cell that is not one."""
    cells = table.columns[role]
    kinds = set(map(type, cells))

    # NumPy reads a column of nothing but plain numbers many times faster.
    is_plain_text = (
        kinds == {str} and mark == "." and re.fullmatch(r"[0-9.-]*", "".join(map(str, cells)))
    )
    if kinds <= {int, float} or is_plain_text:
        with contextlib.suppress(ValueError):
            return np.array(cells, dtype=float)

    unit = "hour"
    if any(issubclass(kind, dt.timedelta) for kind in kinds):
        stated = unit_of_time(table)
        unit = stated if stated in HOURS else unit
        table.notes.append(f"The durations in {table.headings[role]} were read in {unit}s.")
    one_unit = dt.timedelta(hours=HOURS[unit])
    return np.array([_value(cell, mark, one_unit) for cell in cells])


def unit_of_time(table: Table) -> str | None:
    """Return the table's unit of time, if it is known.

    That is the one which was set; or else one that a heading of times names; or else hours, if the
    cells are durations.
    """
    if table.time_unit:
        return table.time_unit
    roles = [role for role in _TIME_ROLES if role in table.columns]
    for role in roles:
        named = time_unit(table.headings[role])
        if named:
            return named
    first_cells = (cell for role in roles for cell in table.columns[role][:100])
    return "hour" if any(isinstance(cell, dt.timedelta) for cell in first_cells) else None


def numbers(table: Table, role: str) -> np.ndarray:
    """Return a column as finite numbers. Refuse any other cell, and a total in the last row."""
    mark = _decimal_mark(table, role)
    values = _values(table, role, mark)
    problem = f"is not a number like 12{mark}5. Correct it, or remove the row."
    require(table, role, np.isfinite(values), problem)

    above = values[:-1]
    if table.may_end_in_summary and len(above) > 1 and np.ptp(above) > 0:
        summaries = above.sum(), above.mean()
        if np.isclose(values[-1], summaries, rtol=0.005).any():  # a summary is often rounded
            problem = "looks like a total or a mean. Remove the row, or label it."
            raise table.error(role, -1, problem)
    return values


def require(table: Table, role: str, good: np.ndarray, problem: str) -> None:
    """Raise an error that names the column's first cell whose row is not `good`, if any."""
    if not good.all():
        raise table.error(role, int(good.argmin()), problem)


def heading_words(heading: str) -> list[str]:
    """Split a heading into lower-case words, at punctuation and at the capitals of camelCase."""
    return re.sub(r"[\W_]|(?<=[a-z])(?=[A-Z])", " ", heading).casefold().split()


def time_unit(heading: str) -> str | None:
    """Return the one unit of time that a heading names: "hour" for "Age (h)" and "run_hours"."""
    words = heading_words(heading)
    bracketed = set(re.findall(r"[(\[]\s*(\w+)\.?\s*[)\]]", heading.casefold()))
    named = []
    for unit, short in (TIME_UNITS | USAGE_UNITS).items():
        # A plural counts anywhere. Other forms could be ordinary words, as in "second stage".
        short_forms = short.split()
        # `form[1:]` keeps the lone "s" of seconds from counting as a plural.
        plurals = {PLURALS[unit], *(form for form in short_forms if form[1:].endswith("s"))}
        if words == [unit] or plurals & set(words) or {unit, *short_forms} & bracketed:
            named.append(unit)
    return named[0] if len(named) == 1 else None
