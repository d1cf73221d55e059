"""Collects the columns that are asked for."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.tables.headers import clean, locate, matches
from maintgym.tables.sources import Source

MAX_ROWS = 5_000_000

_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_UNIT = re.compile(
    r"|-|%|[(\[]\D*[)\]]|[hdy]|[µmk]?m|(min|hr|hour|day|week|month|year|cycle|unit|pc)s?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """Cells by role. Text is trimmed, and a blank cell is the empty string."""

    name: str
    columns: Mapping[str, list[Any]]
    headings: Mapping[str, str]
    lines: Sequence[int]
    unused: Sequence[str] = ()
    """The headings of the other columns."""
    separator: str | None = None
    decimal: str | None = None

    def error(self, role: str, row: int, problem: str) -> InputError:
        cell = self.columns[role][row]
        shown = "a blank cell" if cell == "" else f"{cell!r:.60}"
        return InputError(
            f"{self.name}, line {self.lines[row]}, column {self.headings[role]}: {shown} {problem}"
        )


def _records(
    name: str, source: Source, header_line: int, header: Sequence[Any], places: list[int]
) -> Iterator[tuple[int, list[Any]]]:
    """The wanted cells of each row, without units, repeated headers, totals or footnotes."""
    width, titles = len(header), [clean(header[place]) for place in places]
    first, footer = True, 0
    for line, raw in source.rows():
        row = [clean(cell) for cell in raw]
        filled = [cell for cell in row if cell != ""]
        cells = [row[place] if place < len(row) else "" for place in places]
        if line <= header_line or not filled or cells == titles:
            continue
        if (
            first
            and all(isinstance(cell, str) and _UNIT.fullmatch(cell) for cell in cells)
            and any(cells)
        ):
            continue
        label = filled[0] if isinstance(filled[0], str) else ""
        remark = len(raw) == 1 < width and label and not re.search(r"\d", label)
        if remark or (label[:1].isalpha() and _SUMMARY.fullmatch(label)):
            footer = footer or line
            continue
        if footer:
            raise InputError(
                f"{name}, line {footer} is a total or a remark among the data. Remove it."
            )
        if source.separator and any(row[width:]):
            raise InputError(
                f"{name}, line {line}: {len(row)} cells under {width} headings. Put quotes around "
                f"any cell that contains {source.separator!r}, or save with another separator."
            )
        first = False
        yield line, cells


def read_table(
    path: str | os.PathLike[str],
    required: Mapping[str, str],
    optional: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Table:
    """`required` and `optional` map each role to the heading of its column."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    source, header_line, header = locate(Path(path), list(required.values()), sheet)
    places = {}
    for role, name in {**(optional or {}), **required}.items():
        found = matches(header, name)
        if len(found) > 1:
            raise InputError(
                f"{path} has {len(found)} columns called {name!r}. Rename all but one."
            )
        if found:
            places[role] = found[0]

    columns: dict[str, list[Any]] = {role: [] for role in places}
    lines: list[int] = []
    for line, cells in _records(str(path), source, header_line, header, list(places.values())):
        if len(lines) == MAX_ROWS:
            raise TooLargeError(
                f"{path} has more than {MAX_ROWS:,} rows, which is the limit. Split it."
            )
        lines.append(line)
        for column, cell in zip(columns.values(), cells, strict=True):
            column.append(cell)
    if not lines:
        raise InputError(f"{path} has a header but no rows under it.")
    headings = {role: str(clean(header[place])) for role, place in places.items()}
    unused = [
        str(clean(c)) for k, c in enumerate(header) if k not in places.values() and clean(c) != ""
    ]
    return Table(str(path), columns, headings, lines, unused, source.separator, decimal)


def from_columns(
    data: Any, required: Mapping[str, str], optional: Mapping[str, str] | None = None
) -> Table:
    """The same from a dict of sequences, a data frame or a structured array."""
    try:
        header = list(getattr(getattr(data, "dtype", None), "names", None) or data.keys())
    except AttributeError:
        raise InputError(f"data must be a path, or columns by name; not {data!r:.60}.") from None
    columns, headings = {}, {}
    for role, name in {**(optional or {}), **required}.items():
        if found := matches(header, name):
            values, headings[role] = data[header[found[0]]], str(header[found[0]])
            if len(values) > MAX_ROWS:
                raise TooLargeError(f"{name} has {len(values):,} rows; the limit is {MAX_ROWS:,}.")
            columns[role] = [
                clean(v) for v in (values.tolist() if hasattr(values, "tolist") else values)
            ]
        elif role in required:
            raise unknown("column", name, map(str, header))
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1 or lengths == {0}:
        raise InputError("The columns must have one length, and at least one row.")
    unused = [str(name) for name in header if str(name) not in headings.values()]
    return Table("data", columns, headings, range(1, lengths.pop() + 1), unused, decimal=".")
