"""Collects the columns that are asked for."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.envs.files.tables.headers import clean, locate, matches
from maintgym.envs.files.tables.rows import data_rows, may_be_summary
from maintgym.envs.files.tables.sources import Cell

MAX_ROWS = 5_000_000


class Columns(Protocol):
    """Columns by name: a dict of sequences, a data frame or a structured array."""

    def __getitem__(self, name: Any, /) -> Any: ...


@dataclass(frozen=True)
class Table:
    """Cells by role. Text is trimmed, and a blank cell is the empty string."""

    name: str
    columns: Mapping[str, list[Cell]]
    headings: Mapping[str, str]
    lines: Sequence[int]
    unused: Sequence[str] = ()
    """The headings of the other columns."""
    separator: str | None = None
    decimal: str | None = None
    header_line: int = 0
    may_end_in_summary: bool = False
    notes: list[str] = field(default_factory=list)
    """What was assumed while reading, for the result to pass on."""

    def error(self, role: str, row: int, problem: str) -> InputError:
        cell = self.columns[role][row]
        shown = "a blank cell" if cell == "" else f"{cell!r:.60}"
        return InputError(
            f"{self.name}, line {self.lines[row]}, column {self.headings[role]}: {shown} {problem}"
        )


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

    columns: dict[str, list[Cell]] = {role: [] for role in places}
    lines: list[int] = []
    notes: list[str] = []
    last: list[Cell] = []
    before = last
    for line, row, cells in data_rows(
        str(path), source, header_line, header, [*places.values()], notes
    ):
        before, last = last, row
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
    return Table(
        str(path),
        columns,
        headings,
        lines,
        unused,
        source.separator,
        decimal,
        header_line,
        may_be_summary(last, before),
        notes,
    )


def _as_cells(values: Any) -> list[Cell]:
    if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
        values = np.asarray(values)  # nanoseconds would come out as bare integers
        values = values.astype(f"{values.dtype.kind}8[us]") if values.dtype != object else values
    listed = values.tolist() if hasattr(values, "tolist") else values
    return [
        "" if isinstance(value, float) and math.isnan(value) else clean(value) for value in listed
    ]


def from_columns(
    data: Columns, required: Mapping[str, str], optional: Mapping[str, str] | None = None
) -> Table:
    """The same from a dict of sequences, a data frame or a structured array."""
    names = getattr(getattr(data, "dtype", None), "names", None)
    if names is None and hasattr(data, "keys"):
        names = data.keys()
    if names is None:
        raise InputError(f"data must be a path, or columns by name; not {data!r:.60}.")
    header = list(names)
    columns, headings = {}, {}
    for role, name in {**(optional or {}), **required}.items():
        if found := matches(header, name):
            values, headings[role] = data[header[found[0]]], str(header[found[0]])
            if len(values) > MAX_ROWS:
                raise TooLargeError(f"{name} has {len(values):,} rows; the limit is {MAX_ROWS:,}.")
            columns[role] = _as_cells(values)
        elif role in required:
            raise unknown("column", name, map(str, header))
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1 or lengths == {0}:
        raise InputError("The columns must have one length, and at least one row.")
    unused = [str(name) for name in header if str(name) not in headings.values()]
    return Table("data", columns, headings, range(1, lengths.pop() + 1), unused, decimal=".")
