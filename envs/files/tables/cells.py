"""Turns a column's cells into numbers, flags or times. An ambiguous cell is an error."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np

from maintgym.envs.files.tables.reading import Table
from maintgym.envs.files.tables.sources import Cell

_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_PLAIN = {mark: re.compile(rf"[+-]?(\d+\{mark}?\d*|\{mark}\d+)([eE][+-]?\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
_ANSWERS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"], True),
    **dict.fromkeys(["false", "no", "n", "falsch", "faux", "falso", "nein", "non"], False),
}
_OUTCOMES = {
    **dict.fromkeys(["failed", "failure", "fail"], True),
    **dict.fromkeys(["censored", "c", "suspended", "suspension", "s", "running"], False),
}
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(.*)")


def _tidy(text: str) -> str:
    if not text.isascii():
        text = (
            unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "").strip()
        )
    if text.startswith(("'", '="')):  # how spreadsheets keep a number as text
        text = text.removeprefix("=").strip("'\"")
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _read(text: str, mark: str) -> float:
    """The number that `text` is when `mark` is the decimal mark, or NaN."""
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        return float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return math.nan


def _evidence(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if not math.isnan(_read(_tidy(cell), mark))]
            if len(marks) == 1:
                return marks[0]
    return None


def _decimal_mark(table: Table, role: str) -> str:
    cells = table.columns[role]
    others = (
        cell
        for name, column in table.columns.items()
        if name not in (role, "unit")
        for cell in column
    )
    marked = [row for row, c in enumerate(cells) if isinstance(c, str) and ("." in c or "," in c)]
    if not marked:
        return "."
    if mark := table.decimal or _evidence(cells) or _evidence(others):
        return mark
    # Every marked cell looks like 1.234 or 1,234.
    first = str(cells[marked[0]])
    all_marked = len(marked) == sum(cell != "" for cell in cells)
    if math.isnan(_read(_tidy(first), ".")) or ("," not in first and table.separator == ","):
        return "."
    if "," not in first and all_marked and table.separator != ";":
        table.notes.append(f'{first} was read with decimals. For thousands, set decimal to ",".')
        return "."
    raise table.error(
        role, marked[0], 'could have decimals or thousands. Set decimal to "." or "," (--decimal).'
    )


def _value(cell: Cell, mark: str) -> float:
    if isinstance(cell, str):
        value = _read(cell, mark)
        return _read(_tidy(cell), mark) if math.isnan(value) else value
    if isinstance(cell, dt.timedelta):
        return cell / dt.timedelta(hours=1)
    return float(cell) if isinstance(cell, Real) and not isinstance(cell, bool) else math.nan


def numbers(table: Table, role: str, blank: float = math.nan) -> np.ndarray:
    """`blank` is the value of an empty cell, where one is allowed."""
    mark = _decimal_mark(table, role)
    values = np.array([blank if cell == "" else _value(cell, mark) for cell in table.columns[role]])
    require(
        table,
        role,
        np.isfinite(values),
        f"is not a number like 12{mark}5. Correct it, or remove the row.",
    )
    if isinstance(table.columns[role][0], dt.timedelta):
        table.notes.append(f"The durations in {table.headings[role]} were read as hours.")
    if table.may_end_in_summary and len(values) > 2 and np.ptp(values[:-1]) > 0:
        summaries = values[:-1].sum(), values[:-1].mean()
        if np.isclose(values[-1], summaries, rtol=0.005).any():
            raise table.error(
                role, -1, "looks like a total or a mean. Remove the row, or label it."
            )
    return values


def require(table: Table, role: str, good: np.ndarray, problem: str) -> None:
    if not good.all():
        raise table.error(role, int(good.argmin()), problem)


def flags(table: Table, role: str, words: bool = True) -> np.ndarray:
    """Yes or no. With `words`, "failed" is yes and "censored" is no."""
    cells = table.columns[role]
    spelt = {cell: _tidy(str(cell)).casefold() for cell in set(cells)}
    meanings = {**_ANSWERS, **(_OUTCOMES if words else {})}
    # F is a failure beside S or C, and false beside T.
    beside = set(spelt.values()) & {"s", "c", "t"}
    if beside and ("t" not in beside or len(beside) == 1):
        meanings["f"] = "t" not in beside
    for text in spelt.values():
        if re.fullmatch(r"\+?0*[01]([.,]0*)?(e\+?0+)?", text):
            meanings[text] = "1" in text
    known = np.array([spelt[cell] in meanings for cell in cells])
    require(table, role, known, "is neither yes nor no. Write 1 or 0.")
    return np.array([meanings[spelt[cell]] for cell in cells])


def _day(cell: Cell) -> float:
    if isinstance(cell, str):
        if not (date := _YEAR_FIRST.fullmatch(cell)):
            return math.nan
        try:
            cell = dt.datetime.fromisoformat(f"{date[1]}-{date[3]:0>2}-{date[4]:0>2}{date[5]}")
        except ValueError:
            return math.nan
    if not isinstance(cell, dt.date):
        return math.nan
    moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
    return moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp() / 86_400


def times(table: Table, role: str) -> tuple[np.ndarray, bool]:
    """Numbers, or dates as days; and whether they were dates."""
    cells = table.columns[role]
    if not isinstance(cells[0], dt.date) and not re.match(
        r"\d{1,4}([-/.])\d\d?\1\d{1,4}", str(cells[0])
    ):
        return numbers(table, role), False
    days = np.array([_day(cell) for cell in cells])
    require(
        table,
        role,
        np.isfinite(days),
        "is not a date with the year first. Write 2024-01-31, as day and month can be swapped.",
    )
    return days, True
