"""Reads the columns that are asked for into a `Table`, and keeps an eye on the rest."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.tables.layout import clean, data_rows, locate, matches, may_be_summary
from maintgym.envs.files.tables.sources import UNSTORED, Cell, unstored

MAX_ROWS = 5_000_000
MOST_ENTRIES = 20_000
"""An unused column with more different entries is no grouping, and would only fill the memory."""
CHUNK = 500
"""Rows are turned into columns this many at a time."""


class LeftOut(NamedTuple):
    """Some lines that a result does not rest on."""

    reason: str
    """It follows their number in a sentence."""
    lines: np.ndarray
    is_routine: bool
    """Whether they were never meant to count, so that even many of them are no worry."""


@dataclass(frozen=True)
class Table:
    """Columns of cells, each under the role that the caller gave it, such as "time".

    Text is trimmed, and a blank cell is the empty string.
    """

    name: str
    """What errors call the file."""
    columns: Mapping[str, list[Cell]]
    headings: Mapping[str, str]
    """Each role's heading, as the file writes it."""
    lines: Sequence[int]
    """Each row's line in the file."""
    unused: Sequence[str] = ()
    """The headings of the other columns."""
    others: Mapping[str, list[Cell]] = field(default_factory=dict)
    """Their cells, by heading; but not where there are too many different ones to keep."""
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    """What cells that hold durations are turned into, if that is known from elsewhere."""
    header_line: int = 0
    may_end_in_summary: bool = False
    """Whether the last row's label suggests a total or a mean, which `cells.numbers` checks."""
    notes: list[str] = field(default_factory=list)
    """What was assumed while reading, for the result to pass on. Derived tables share the list."""
    warnings: list[str] = field(default_factory=list)
    """Likewise, what may make the result wrong."""
    left_out: list[LeftOut] = field(default_factory=list)
    """Likewise, the rows that were passed over."""

    def leave_out(self, chosen: np.ndarray, reason: str, is_routine: bool = False) -> None:
        """Note why some rows, given as flags or as positions, may go unused."""
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        if len(places):
            lines = np.array([self.lines[place] for place in places.tolist()])
            self.left_out.append(LeftOut(reason=reason, lines=lines, is_routine=is_routine))

    def error(self, role: str, row: int, problem: str) -> InputError:
        """Return an error that quotes one cell and its place. `problem` continues the sentence."""
        cell = self.columns[role][row]
        shown = "a blank cell" if cell == "" else f"{cell!r:.60}"
        return InputError(
            f"{self.name}, line {self.lines[row]}, column {self.headings[role]}: {shown} {problem}"
        )

    def using(self, role: str, heading: str) -> Self:
        """Return the table with the unused column `heading` given a role."""
        cells = self.others[heading]
        if UNSTORED in cells:
            raise unstored(self.name, self.lines[cells.index(UNSTORED)])
        return replace(
            self,
            columns={**self.columns, role: cells},
            headings={**self.headings, role: heading},
            unused=[name for name in self.unused if name != heading],
            others={name: other for name, other in self.others.items() if name != heading},
        )

    def rows(self, chosen: np.ndarray) -> Self:
        """Return the table with only the chosen rows, which are given as flags or as positions."""
        if chosen.dtype == bool and chosen.all():
            return self
        places = (np.flatnonzero(chosen) if chosen.dtype == bool else chosen).tolist()

        def cut(columns: Mapping[str, list[Cell]]) -> dict[str, list[Cell]]:
            return {name: [cells[place] for place in places] for name, cells in columns.items()}

        return replace(
            self,
            columns=cut(self.columns),
            others=cut(self.others),
            lines=[self.lines[place] for place in places],
            may_end_in_summary=False,
        )


def read_table(
    path: str | os.PathLike[str],
    required: Mapping[str, str],
    optional: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a CSV, TSV or xlsx file. `required` and `optional` map each role to its heading."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    header = locate(Path(path), list(required.values()), sheet)
    titles = [str(clean(cell)) for cell in header.cells]
    places = _places(str(path), header.cells, {**required, **(optional or {})})
    spare = [place for place in range(len(titles)) if place not in places.values()]

    # Both are by a column's place in the file. `distinct` has each unused column's different cells.
    # Once there are too many, that column stops growing, and so is left out of `others`.
    kept: dict[int, list[Cell]] = {place: [] for place in range(len(titles))}
    distinct: dict[int, dict[Cell, Cell]] = {place: {} for place in spare}
    lines: list[int] = []
    notes: list[str] = []
    last_two: Sequence[Sequence[Cell]] = [[], []]
    rows = data_rows(str(path), header, [*places.values()] or spare, notes)
    while chunk := list(itertools.islice(rows, CHUNK)):
        chunk_lines, chunk_rows = zip(*chunk, strict=True)
        lines += chunk_lines
        if len(lines) > MAX_ROWS:
            raise TooLargeError(
                f"{path} has more than {MAX_ROWS:,} rows, which is the limit. Split it."
            )
        last_two = [*last_two, *chunk_rows[-2:]][-2:]
        for place, column in enumerate(zip(*chunk_rows, strict=True)):
            if place not in distinct:
                kept[place] += column
            elif len(distinct[place]) <= MOST_ENTRIES:  # equal cells then share their memory
                kept[place] += map(distinct[place].setdefault, column, column)
    if not lines:
        raise InputError(f"{path} has a header but no rows under it.")

    unused = {
        place: titles[place] or f"column {place + 1}"
        for place in spare
        if titles[place] or set(distinct[place]) != {""}
    }
    others = {name: kept[place] for place, name in unused.items() if len(kept[place]) == len(lines)}
    before_last, last = last_two
    return Table(
        name=str(path),
        columns={role: kept[place] for role, place in places.items()},
        headings={role: titles[place] for role, place in places.items()},
        lines=lines,
        unused=list(unused.values()),
        others=others,
        separator=header.source.separator,
        decimal=decimal,
        header_line=header.line,
        may_end_in_summary=may_be_summary(last, before_last),
        notes=notes,
    )


def _places(name: str, header: Sequence[Cell], wanted: Mapping[str, str]) -> dict[str, int]:
    """Return the place of each role's column, for those that the file `name` has."""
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
