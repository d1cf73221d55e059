"""A table's cells, by the role that each column plays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables.sources import UNSTORED, Cell, unstored


@dataclass(frozen=True)
class Table:
    """Text is trimmed, and a blank cell is the empty string."""

    name: str
    columns: Mapping[str, list[Cell]]
    headings: Mapping[str, str]
    lines: Sequence[int]
    unused: Sequence[str] = ()
    """The headings of the other columns."""
    others: Mapping[str, list[Cell]] = field(default_factory=dict)
    """Their cells, by heading; but not where there are too many different ones to keep."""
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_line: int = 0
    may_end_in_summary: bool = False
    notes: list[str] = field(default_factory=list)
    """What was assumed while reading, for the result to pass on. Derived tables share the list."""
    warnings: list[str] = field(default_factory=list)
    """Likewise, what may make the result wrong."""

    def error(self, role: str, row: int, problem: str) -> InputError:
        cell = self.columns[role][row]
        shown = "a blank cell" if cell == "" else f"{cell!r:.60}"
        return InputError(
            f"{self.name}, line {self.lines[row]}, column {self.headings[role]}: {shown} {problem}"
        )

    def using(self, role: str, heading: str) -> Self:
        """With one of `others` given a role."""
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
        """With only these rows, given as flags or as positions."""
        if chosen.dtype == bool and chosen.all():
            return self
        places = (np.flatnonzero(chosen) if chosen.dtype == bool else chosen).tolist()
        columns, others = (
            {name: [cells[place] for place in places] for name, cells in part.items()}
            for part in (self.columns, self.others)
        )
        lines = [self.lines[place] for place in places]
        return replace(self, columns=columns, others=others, lines=lines, may_end_in_summary=False)
