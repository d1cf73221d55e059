"""Decides which columns a fit of lifetimes uses: those that were named, and those that it finds.

A role is what a column is used for, and is named after an argument of `lifetimes`. Thus `entry` is
the age at which a unit's records began, and `last_ok` that at which it was last seen working.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells
from maintgym.envs.files.tables.layout import matches
from maintgym.fit import unused
from maintgym.fit.lives import outcomes

Headings = Mapping[str, str | None]
"""The caller's heading for each role: None if it was not given, and "none" if it was refused."""

COUNT_HEADINGS = (
    "count",
    "counts",
    "quantity",
    "qty",
    "number",
    "number of units",
    "number in state",
)
NO_UNITS = "with a count of 0"
_ENTRY = re.compile(r"\b(entry|trunc)")
_OTHER_END = re.compile(r"\b(lower|upper|(last|previous|prev) (ok|good|seen|insp\w*|work\w*))\b")


def required_and_optional(given: Headings) -> tuple[dict[str, str], dict[str, str]]:
    """Return the headings, by role, that the records must have, and those used only if there."""
    required = {role: name for role, name in given.items() if name and name != "none"}
    if given["event"] and "censored" in required:
        raise InputError("Give event or censored, not both.")
    if ("start" in required) != ("end" in required):
        raise InputError("Give both start and end: when each life began, and when it ended.")
    if "start" in required:
        del required["time"]

    usual = ["entry", "last_ok"]
    if "censored" not in required:
        usual.append("event")
    return required, {role: role for role in usual if not given[role]}


def with_those_found(table: Table, given: Headings, events: Sequence[object]) -> Table:
    """Put to use any column of events or of counts that was not named, and ask about others.

    `events` are entries that the caller expects in the column of events.
    """
    if events and ("censored" in table.columns or given["event"] == "none"):
        raise InputError("failure names entries of the event column. Give that as event.")
    if events and "event" not in table.columns:
        table = outcomes.find_event_column(table, events)
    missing = {role for role, name in given.items() if not name and role not in table.columns}
    _question_columns_of_ages(table, missing)
    return table if given["count"] else _find_count_column(table)


def _question_columns_of_ages(table: Table, missing: set[str]) -> None:
    """Ask or warn about unused columns that look like a `missing` entry or last_ok."""
    for heading in table.unused:
        if "entry" in missing and _ENTRY.search(unused.words(heading)):
            raise InputError(
                f"{table.name} has no column 'entry', but has {heading!r}. To use it, give "
                f'--entry "{heading}"; to go without, give --entry none.'
            )
        if "last_ok" in missing and _OTHER_END.search(unused.words(heading)):
            table.warnings.append(
                f"The column {heading!r} may be one end of the interval in which each unit failed. "
                "Taking the later end as exact makes the policy maintain too late, and the earlier "
                "too early. Give the ends as --last-ok and --time, or give --last-ok none."
            )


def _find_count_column(table: Table) -> Table:
    """Take counts from a column with a usual heading, unless it plainly holds something else."""
    found = []
    for usual in COUNT_HEADINGS:
        for place in matches(table.unused, usual):
            heading = table.unused[place]
            if _holds_counts(table, heading, may_name_rows=usual == "number"):
                found.append(heading)
    if len(found) > 1:
        raise InputError(
            f"{table.name} has {' and '.join(map(repr, found))}. Which counts the units in each "
            f'row? Give --count "{found[0]}", or --count none.'
        )
    if found:
        table.notes.append(
            f"Each row stands for as many units as its {found[0]}; if not, give --count none."
        )
        return table.using("count", found[0])
    unused.warn_of_counts(table, 'Give --count "{}", or --count none.')
    return table


def _holds_counts(table: Table, heading: str, may_name_rows: bool) -> bool:
    """Return whether an unused column counts units, and warn where that is a close call.

    `may_name_rows` says that the heading could as well stand over serial numbers.
    """
    values = unused.numbers(table, heading)
    if values is None:
        # Mostly whole numbers are counts with a slip, which reading them will name.
        column = table.others.get(heading, [""])
        whole_numbers = sum(str(cell).isdigit() for cell in column)
        return not may_name_rows and 2 * whole_numbers > len(column)

    values = values[np.isfinite(values)]
    size = len(values)
    if not size or (values % 1 != 0).any():
        return False
    if not may_name_rows:
        is_running_number = size >= 5 and (np.diff(values) == 1).all()
        return not is_running_number

    all_differ = len(set(values)) == size
    span = np.ptp(values)
    if size > 1 and all_differ and span == size - 1:  # a running number, in any order
        return False
    in_order = span > 0 and (np.diff(values) >= 0).all()
    # Counts tend to be small and to repeat. Serial numbers are large, or distinct and close.
    like_serial_numbers = values.min() >= 100 or (all_differ and span < 3 * size)
    if in_order or like_serial_numbers:
        table.warnings.append(
            f"The column {heading!r} was taken to name the units. If it counts them, most are left "
            "out; those are usually survivors, so the policy maintains too early. Give "
            f'--count "{heading}", or --count none.'
        )
        return False
    return True


def read_counts(table: Table) -> np.ndarray:
    """Return how many units each row stands for."""
    if "count" not in table.columns:
        return np.ones(len(table.lines))
    try:
        counts = cells.numbers(table, "count")
    except InputError as error:
        raise InputError(f"{error} If the column counts no units, give --count none.") from None
    whole = (counts >= 0) & (counts % 1 == 0) & (counts < 1e12)
    cells.require(table, "count", whole, "is not a number of units. Correct it.")
    return counts
