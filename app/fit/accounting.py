"""Accounts for every row of the records: it is used, or it is left out for a stated reason.

A fit names the lines that it used, apart from the reasons that were noted on the way. So a row that
slips through is still counted as left out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.files.fits import AccountingRecord
from maintgym.envs.files.tables import Table

LARGE_SHARE = 0.2
"""To leave out more of the rows than this, other than as a matter of course, is a warning."""
NOTHING_TO_ADD = "with nothing to add"
"""The reason where no other was noted, as for a renewal on the records' last day."""
MOST_NAMED = 6
"""A message names this many rows, and counts the rest."""


@dataclass(frozen=True)
class Accounting:
    """What became of the rows. Those that were `used` and `left_out` add up to those `read`."""

    read: int
    used: int
    left_out: dict[str, int]
    """How many for each reason."""

    def __str__(self) -> str:
        return str(self.stored())

    def stored(self) -> AccountingRecord:
        """Return it as a scenario keeps it."""
        return AccountingRecord(read=self.read, used=self.used, left_out=self.left_out)


def account(loaded: Table, used_lines: ArrayLike) -> Accounting:
    """Count the rows of a table as it was `loaded`, and warn if a large share is left out."""
    read = np.unique(np.concatenate([loaded.lines, *(each.lines for each in loaded.left_out)]))
    is_open = np.zeros(read[-1] + 1, bool)  # by line: is it neither used nor yet explained?
    is_open[read] = True
    is_open[np.asarray(used_lines)] = False
    used = len(read) - int(is_open.sum())

    left_out: dict[str, int] = {}
    doubtful: dict[str, int] = {}
    for reason, lines, is_routine in loaded.left_out:
        count = int(is_open[np.unique(lines)].sum())
        is_open[lines] = False
        for tally in [left_out] if is_routine else [left_out, doubtful]:
            if count:
                tally[reason] = tally.get(reason, 0) + count
    if is_open.any():
        left_out[NOTHING_TO_ADD] = int(is_open.sum())

    lost = sum(doubtful.values())
    if lost > LARGE_SHARE * (lost + used):
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in doubtful.items())
        loaded.warnings.append(
            f"A large share of the {len(read):,} rows is left out: {reasons}. If those tell "
            "another story than the rest, the fit misses it. Check that this is what you meant."
        )
    return Accounting(read=len(read), used=used, left_out=left_out)


def named(table: Table, rows: Iterable[int]) -> str:
    """Name some rows for a message, by their units and lines: "P-1 on line 4, P-7 on line 9"."""
    rows = sorted(rows, key=table.lines.__getitem__)
    names = []
    for row in rows[:MOST_NAMED]:
        unit = f"{unit_name(table, row):.40} on " if "unit" in table.columns else ""
        names.append(f"{unit}line {table.lines[row]}")
    others = len(rows) - MOST_NAMED
    return ", ".join(names) + (f" and {others:,} more" if others > 0 else "")


def unit_name(table: Table, row: int) -> str:
    """Return the name of a row's unit, which is blank if the table names none."""
    cell = table.columns["unit"][row] if "unit" in table.columns else ""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)
