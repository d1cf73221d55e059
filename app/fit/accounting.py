"""Accounts for every row of the records: it is used, or it is left out for a stated reason.

A fit names the lines that it used, apart from the reasons that were noted on the way. So a row that
slips through is still counted as left out.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.files.fits import Accounting
from maintgym.envs.files.tables import Table
from maintgym.explain import text
from maintgym.fit.records import unit_name

LARGE_SHARE = 0.2
"""To leave out more of the rows than this, other than as a matter of course, is a warning."""
NOTHING_TO_ADD = "with nothing to add"
"""The reason where no other was noted, as for a renewal on the records' last day."""


def account(loaded: Table, used_lines: ArrayLike) -> Accounting:
    """Count the rows of a table as it was `loaded`, and warn if a large share is left out."""
    read = np.unique(np.concatenate([loaded.lines, *(each.lines for each in loaded.left_out)]))
    is_open = np.zeros(read[-1] + 1, bool)  # by line: is it neither used nor yet explained?
    is_open[read] = True
    is_open[np.asarray(used_lines)] = False
    used = len(read) - int(is_open.sum())

    left_out: Counter[str] = Counter()
    doubtful: Counter[str] = Counter()
    for reason, lines, is_routine in loaded.left_out:
        count = int(is_open[np.unique(lines)].sum())
        is_open[lines] = False
        if count:
            left_out[reason] += count
            if not is_routine:
                doubtful[reason] += count
    if is_open.any():
        left_out[NOTHING_TO_ADD] = int(is_open.sum())

    lost = doubtful.total()
    if lost > LARGE_SHARE * (lost + used):
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in doubtful.items())
        loaded.warnings.append(
            f"A large share of the {len(read):,} rows is left out: {reasons}. If those tell "
            "another story than the rest, the fit misses it. Check that this is what you meant."
        )
    return Accounting(read=len(read), used=used, left_out=dict(left_out))


def named(table: Table, rows: Iterable[int]) -> str:
    """Name some rows for a message, by their units and lines: "P-1 on line 4, P-7 on line 9"."""
    units = table.columns.get("unit")

    def name(row: int) -> str:
        line = f"line {table.lines[row]}"
        return line if units is None else f"{unit_name(units[row]):.40} on {line}"

    return text.first_few(sorted(rows, key=table.lines.__getitem__), name)
