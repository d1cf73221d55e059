"""Looks through the columns that a fit does not use, for any that might change its answer.

`table.unused` has their headings. `table.others` has their cells, but not for a column with too
many different entries to keep.
"""

import re
import shlex
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.cells import heading_words
from maintgym.envs.files.tables.entries import labels, numbers_or_nan

LEVEL = 0.01
"""The probability that one check raises a false alarm. A fit makes two or three."""
CLEARLY = 1.25
"""The least ratio of two rates that is worth a warning, however many records prove it."""
EVENTS_A_GROUP = 4
"""A column is tested only if its groups have this many events each, on average."""
MOST_GROUPS = 50
"""A column with more different entries than this is not taken to group the units."""
_COUNTS = re.compile(
    r"^(n|num|units|items|cases|anzahl)$|^(n|no|num|number) (of|at|in|failed|units)\b"
    r"|\b(counts?|qty|quantity|freq|frequency|weights?|wt|failures|survivors|suspensions)\b"
)


class Grouping(NamedTuple):
    """An unused column with few different entries, which so sorts the rows into groups."""

    heading: str
    names: list[str]
    codes: np.ndarray
    """Each row's place in `names`."""

    def advice(self, group: int) -> str:
        """Return a sentence on how to fit one group by itself."""
        option = shlex.quote(f"{self.heading}={self.names[group]}")
        return f"Fit each by itself, as with --where {option}."

    def name(self, group: int) -> str:
        """Return a group's entry, short enough for a sentence."""
        return f"{self.names[group] or 'blank':.40}"


def words(heading: str) -> str:
    """Return a heading as lower-case words with single spaces: "run hours" for "RunHours"."""
    return " ".join(heading_words(heading))


def numbers(table: Table, heading: str) -> np.ndarray | None:
    """Return an unused column as numbers, with NaN for blanks; or None if it cannot be read so."""
    if heading not in table.others:
        return None
    try:
        # Tables share their notes, so a new list keeps this trial's out of the result.
        trial = replace(table, notes=[], may_end_in_summary=False).using("trial", heading)
        return numbers_or_nan(trial, "trial")
    except InputError:
        return None


def groupings(table: Table, most: float = MOST_GROUPS) -> Iterator[Grouping]:
    """Yield the unused columns that have from two to `most` different entries."""
    most = min(max(most, 2), MOST_GROUPS)
    for heading, column in table.others.items():
        if len(set(column)) <= 4 * most:  # allowing for spellings, before any are compared
            names, codes = labels(column)
            if 1 < len(names) <= most:
                yield Grouping(heading=heading, names=names, codes=codes)


def _possible_counts(table: Table) -> Iterator[str]:
    """Yield the unused headings that sound like counts, and hold whole numbers that vary."""
    for heading in table.unused:
        values = numbers(table, heading) if _COUNTS.search(words(heading)) else None
        if values is None:
            continue
        values = values[np.isfinite(values)]
        if (values % 1 == 0).all() and (values >= 0).all() and len(set(values)) > 1:
            yield heading


def warn_of_counts(table: Table, fix: str) -> None:
    """Warn of each unused column that may count units. Any {} in `fix` becomes its heading."""
    table.warnings.extend(
        f"The column {heading!r} may count the units that each row stands for, but every row was "
        "taken once. If it does, the common cases weigh too little, and the policy suits the rare "
        f"ones: too early if those wear fast, and too late if slowly. {fix.format(heading)}"
        for heading in _possible_counts(table)
    )


def name_them(table: Table) -> None:
    """Add a note that lists the unused columns."""
    if table.unused:
        table.notes.append(f"Columns not used: {', '.join(table.unused)}.")
