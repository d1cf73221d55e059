"""Reads a table from columns in memory: a dict of sequences, a data frame or a structured array."""

import datetime as dt
import itertools
import math
from collections.abc import Mapping, Sized
from numbers import Real
from typing import Any, Protocol

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.envs.files.tables.layout import clean, matches
from maintgym.envs.files.tables.sources import Cell
from maintgym.envs.files.tables.table import MAX_ROWS, MOST_ENTRIES, Table


class NamedColumns(Protocol):
    """Columns by name: a dict of sequences, a data frame or a structured array."""

    def __getitem__(self, name: Any, /) -> Any: ...


def _as_cell(value: Any) -> Cell:
    """Return a value as a file's cell would hold it. Any kind of blank becomes the empty string."""
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas's own blanks
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    plain = value is None or isinstance(value, str | Real | dt.date | dt.timedelta)
    return clean(value) if plain else str(value)


def _as_cells(values: Any) -> list[Cell]:
    """Return a sequence, an array or a frame's column as a list of cells."""
    # These are NumPy's kinds for dates and for durations.
    holds_times = getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m")
    if holds_times:
        values = np.asarray(values)
        if values.dtype != object:  # nanoseconds would come out as bare integers
            values = values.astype(f"{values.dtype.kind}8[us]")
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    if set(map(type, listed)) <= {int, bool}:
        return listed
    return list(map(_as_cell, listed))


def _header(data: NamedColumns) -> list[Any]:
    """Return the names of the columns."""
    names = getattr(getattr(data, "dtype", None), "names", None)
    if names is None and hasattr(data, "keys"):
        names = data.keys()
    if names is None:
        names = getattr(data, "columns", None)  # polars
    if names is None:
        raise InputError(f"data must be a path, or columns by name; not {data!r:.60}.")
    return list(names)


def from_columns(
    data: NamedColumns, required: Mapping[str, str], optional: Mapping[str, str] | None = None
) -> Table:
    """Make a table from columns in memory. `required` and `optional` map roles to headings."""
    header = _header(data)
    columns = {}
    headings = {}
    for role, name in {**required, **(optional or {})}.items():
        found = matches(header, name)
        if found:
            heading = header[found[0]]
            values = data[heading]
            if len(values) > MAX_ROWS:
                raise TooLargeError(f"{name} has {len(values):,} rows; the limit is {MAX_ROWS:,}.")
            headings[role] = str(heading)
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
    return Table(
        name="data",
        columns=columns,
        headings=headings,
        lines=range(1, length + 1),
        unused=list(unused),
        others=others,
        decimal=".",
    )


def _keeps(values: object, length: int) -> bool:
    """Return whether to keep an unused column: it has every row, and few enough different ones."""
    if not isinstance(values, Sized) or len(values) != length:
        return False
    # Only the start of the column is judged, so one that is kept may have more different entries.
    first = itertools.islice(values, 2 * MOST_ENTRIES)  # type: ignore[call-overload]
    return len(set(map(str, first))) <= MOST_ENTRIES
