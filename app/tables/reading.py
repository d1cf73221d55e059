"""Finds a table's header, and collects the columns that are asked for."""

import itertools
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.tables.sources import Source, sources

MAX_ROWS = 5_000_000
HEADER_WITHIN = 50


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


def _clean(cell: Any) -> Any:
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell


def key(heading: Any) -> str:
    """A heading without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(_clean(heading))).casefold())


def _matches(header: Sequence[Any], name: str) -> list[int]:
    """The columns called `name`; failing that, those called so before a unit: "Time (h)"."""
    exact = [k for k, cell in enumerate(header) if key(cell) == key(name) and _clean(cell) != ""]
    bare = (re.sub(r"[(\[].*[)\]]\s*$", "", str(cell)) for cell in header)
    return exact or [k for k, cell in enumerate(bare) if key(cell) == key(name) != ""]


def _header(source: Source, names: Sequence[str]) -> tuple[int, Sequence[Any]] | None:
    """The row that holds `names`. A title may hold them too, so the widest and latest wins."""
    rows = [
        (sum(_clean(cell) != "" for cell in row), line, row)
        for line, row in itertools.islice(source.rows(), HEADER_WITHIN)
        if all(_matches(row, name) for name in names)
    ]
    if not rows:
        return None
    _, line, row = max(rows, key=lambda found: found[0])
    return line, row


def _locate(
    path: Path, names: Sequence[str], sheet: str | None
) -> tuple[Source, int, Sequence[Any]]:
    options = sources(path)
    if sheet is not None:
        titles = [source.sheet for source in options if source.sheet]
        options = [source for source in options if source.sheet and key(source.sheet) == key(sheet)]
        if not options:
            raise unknown(f"sheet of {path}", sheet, titles)
    found = [(source, *header) for source in options if (header := _header(source, names))]
    # Spaces separate only as a last resort, since headings and titles contain them.
    found = [item for item in found if item[0].separator != " "] or [
        item for item in found if _evenly_split(*item)
    ]
    if not found:
        firsts = (row for s in options[:4] for _, row in itertools.islice(s.rows(), HEADER_WITHIN))
        widest = max(firsts, key=lambda row: sum(_clean(cell) != "" for cell in row), default=[])
        seen = ", ".join(str(_clean(cell)) for cell in widest)
        raise InputError(
            f"{path} has no header row with {' and '.join(map(repr, names))}"
            + (f"; the likeliest one reads: {seen:.200}" if seen else "; it is empty")
            + ". Add or rename the headings, or give the names that the file uses."
        )
    if found[0][0].sheet and len(found) > 1:
        titles = [str(source.sheet) for source, *_ in found]
        raise InputError(
            f"{path} has such columns on several sheets: {', '.join(titles)}. Choose a sheet."
        )
    return max(found, key=lambda item: len(item[2]))


def _evenly_split(source: Source, line: int, header: Sequence[Any]) -> bool:
    """Whether the rows under a header have as many words as it, and no other separator."""
    rows = [
        [c for c in row if c]
        for at, row in itertools.islice(source.rows(), line + 20)
        if at >= line
    ]
    return len({len(row) for row in rows if row}) == 1 and not re.search(
        r"[\t;,|]", "".join(header)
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
    source, header_line, header = _locate(Path(path), list(required.values()), sheet)
    places = {}
    for role, name in {**(optional or {}), **required}.items():
        found = _matches(header, name)
        if len(found) > 1:
            raise InputError(
                f"{path} has {len(found)} columns called {name!r}. Rename all but one."
            )
        if found:
            places[role] = found[0]

    columns: dict[str, list[Any]] = {role: [] for role in places}
    lines: list[int] = []
    width = len(header)
    titles = [_clean(header[place]) for place in places.values()]
    for line, row in source.rows():
        if line <= header_line:
            continue
        cells = [_clean(row[place]) if place < len(row) else "" for place in places.values()]
        if cells == titles or (not any(cells) and all(_clean(cell) == "" for cell in row)):
            continue  # a repeated header, or a blank row
        if source.separator and len(row) > width and any(map(_clean, row[width:])):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {width} headings. Put quotes around "
                f"any cell that contains {source.separator!r}, or save with another separator."
            )
        if len(lines) == MAX_ROWS:
            raise TooLargeError(
                f"{path} has more than {MAX_ROWS:,} rows, which is the limit. Split it."
            )
        lines.append(line)
        for column, cell in zip(columns.values(), cells, strict=True):
            column.append(cell)
    if not lines:
        raise InputError(f"{path} has a header but no rows under it.")
    headings = {role: str(_clean(header[place])) for role, place in places.items()}
    unused = [
        str(_clean(c)) for k, c in enumerate(header) if k not in places.values() and _clean(c) != ""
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
        if found := _matches(header, name):
            values, headings[role] = data[header[found[0]]], str(header[found[0]])
            if len(values) > MAX_ROWS:
                raise TooLargeError(f"{name} has {len(values):,} rows; the limit is {MAX_ROWS:,}.")
            columns[role] = [
                _clean(v) for v in (values.tolist() if hasattr(values, "tolist") else values)
            ]
        elif role in required:
            raise unknown("column", name, map(str, header))
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1 or lengths == {0}:
        raise InputError("The columns must have one length, and at least one row.")
    unused = [str(name) for name in header if str(name) not in headings.values()]
    return Table("data", columns, headings, range(1, lengths.pop() + 1), unused, decimal=".")
