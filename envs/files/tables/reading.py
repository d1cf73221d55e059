"""Collects the columns that are asked for, and keeps an eye on the rest."""

import datetime as dt
import itertools
import math
import os
from collections.abc import Mapping, Sequence, Sized
from numbers import Real
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.envs.files.tables.headers import clean, locate, matches
from maintgym.envs.files.tables.rows import data_rows, may_be_summary
from maintgym.envs.files.tables.sources import Cell
from maintgym.envs.files.tables.table import Table

MAX_ROWS = 5_000_000
MOST_ENTRIES = 20_000
"""An unused column with more different entries is no grouping, and would only fill the memory."""
CHUNK = 500


class Columns(Protocol):
    """Columns by name: a dict of sequences, a data frame or a structured array."""

    def __getitem__(self, name: Any, /) -> Any: ...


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
    places = _places(str(path), header, {**required, **(optional or {})})
    spare = [place for place in range(len(header)) if place not in places.values()]

    kept: dict[int, list[Cell]] = {place: [] for place in range(len(header))}
    entries: dict[int, dict[Cell, Cell]] = {place: {} for place in spare}
    lines: list[int] = []
    notes: list[str] = []
    last_two: Sequence[Sequence[Cell]] = [[], []]
    rows = data_rows(str(path), source, header_line, header, [*places.values()], notes)
    while chunk := list(itertools.islice(rows, CHUNK)):
        numbers, cells = zip(*chunk, strict=True)
        lines += numbers
        if len(lines) > MAX_ROWS:
            raise TooLargeError(
                f"{path} has more than {MAX_ROWS:,} rows, which is the limit. Split it."
            )
        last_two = [*last_two, *cells[-2:]][-2:]
        for place, column in enumerate(zip(*cells, strict=True)):
            if place not in entries:
                kept[place] += column
            elif len(entries[place]) <= MOST_ENTRIES:  # equal cells then share their memory
                kept[place] += map(entries[place].setdefault, column, column)
    if not lines:
        raise InputError(f"{path} has a header but no rows under it.")

    titles = [str(clean(cell)) for cell in header]
    unused = {
        place: titles[place] or f"column {place + 1}"
        for place in spare
        if titles[place] or set(entries[place]) != {""}
    }
    return Table(
        str(path),
        {role: kept[place] for role, place in places.items()},
        {role: titles[place] for role, place in places.items()},
        lines,
        list(unused.values()),
        {name: kept[place] for place, name in unused.items() if len(kept[place]) == len(lines)},
        source.separator,
        decimal,
        header_line=header_line,
        may_end_in_summary=may_be_summary(last_two[1], last_two[0]),
        notes=notes,
    )


def _places(name: str, header: Sequence[Cell], wanted: Mapping[str, str]) -> dict[str, int]:
    """Where each role's column is, if it is there."""
    places = {}
    for role, heading in wanted.items():
        found = matches(header, heading)
        if len(found) > 1:
            raise InputError(
                f"{name} has {len(found)} columns called {heading!r}. Rename all but one."
            )
        if found:
            places[role] = found[0]
    return places


def _as_cell(value: Any) -> Cell:
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    plain = value is None or isinstance(value, str | Real | dt.date | dt.timedelta)
    return clean(value) if plain else str(value)


def _as_cells(values: Any) -> list[Cell]:
    if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
        values = np.asarray(values)  # nanoseconds would come out as bare integers
        values = values.astype(f"{values.dtype.kind}8[us]") if values.dtype != object else values
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    if set(map(type, listed)) <= {int, bool}:
        return listed
    return list(map(_as_cell, listed))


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
    for role, name in {**required, **(optional or {})}.items():
        if found := matches(header, name):
            values, headings[role] = data[header[found[0]]], str(header[found[0]])
            if len(values) > MAX_ROWS:
                raise TooLargeError(f"{name} has {len(values):,} rows; the limit is {MAX_ROWS:,}.")
            columns[role] = _as_cells(values)
        elif role in required:
            raise unknown("column", name, map(str, header))
    if not columns:
        raise InputError(f"The data need one of the columns {', '.join(optional or {})}.")
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1 or lengths == {0}:
        raise InputError("The columns must have one length, and at least one row.")
    length = lengths.pop()
    unused = {str(name): data[name] for name in header if str(name) not in headings.values()}
    others = {name: _as_cells(values) for name, values in unused.items() if _keeps(values, length)}
    return Table("data", columns, headings, range(1, length + 1), list(unused), others, decimal=".")


def _keeps(values: object, length: int) -> bool:
    """Whether an unused column is whole, and its first rows are not all different."""
    if not isinstance(values, Sized) or len(values) != length:
        return False
    first = itertools.islice(values, 2 * MOST_ENTRIES)  # type: ignore[call-overload]
    return len(set(map(str, first))) <= MOST_ENTRIES
