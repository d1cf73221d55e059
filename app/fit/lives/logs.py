"""Logs, which have many rows for each unit."""

import re
from typing import NamedTuple

import numpy as np

from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.entries import is_absent, labels
from maintgym.fit import unused
from maintgym.fit.records import opens

_UNIT = re.compile(
    r"\b(unit|asset|id|serial|machine|engine|equipment|tag|specimen|device|item)(num|no|id)?\b"
)
_LETTER = re.compile(r"[^\W\d_eE]|(?<!\d)[eE]")  # but not that of 1e5
_OWN_NAMES = (
    "Give each life its own name in the unit column or, if each row is a life, drop --unit."
)


def names_units(heading: str) -> bool:
    return bool(_UNIT.search(unused.words(heading)))


def may_name_units(table: Table) -> list[str]:
    """Unused columns, best first: those headed as units, and then any that hold words."""
    worded = (
        heading
        for heading, column in table.others.items()
        if not (names_units(heading) or are_dates(column))
        and any(_LETTER.search(str(cell)) for cell in column[:100] if not is_absent(cell))
    )
    return [*filter(names_units, table.others), *worded]


def unit_heading(table: Table, starts: np.ndarray, ends: np.ndarray) -> str | None:
    """Whatever its heading, a column could name units if no two lives of one entry overlap."""
    for heading in may_name_units(table):
        units = labels(table.others[heading])[1]
        if names_units(heading) or (units.any() and in_turn(units, starts, ends)):
            return heading
    return None


def in_turn(units: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether each unit's lives follow one another. One that is listed twice counts once."""
    order = np.lexsort((ends, starts, units))
    units, starts, ends = units[order], starts[order], ends[order]
    twice = (np.diff(starts) == 0) & (np.diff(ends) == 0)
    follows = starts[1:] >= ends[:-1] - 1e-9 * abs(ends[:-1])
    return bool((opens(units)[1:] | twice | follows).all())


class _Sorted(NamedTuple):
    """The rows by unit and then by time, with a failure before any other row at its time."""

    order: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
    """Both are places in `order`, one for each unit."""


def _sorted(units: np.ndarray, time: np.ndarray, failed: np.ndarray) -> _Sorted:
    order = np.lexsort((~failed, time, units))
    firsts = np.flatnonzero(opens(units[order]))
    return _Sorted(order, firsts, np.append(firsts[1:], len(order)) - 1)


def steps_of(units: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row that follows another of its unit in the file, and its change in time."""
    order = units.argsort(kind="stable")
    later = ~opens(units[order])[1:]
    return order[1:][later], np.diff(time[order])[later]


def go_back(steps: np.ndarray) -> bool:
    """Whether times that mostly rise also fall now and then, as at a renewal."""
    return bool((steps > 0).sum() >= max(10, 3 * (steps < 0).sum()) and (steps < 0).any())


def _in_order(steps: np.ndarray) -> bool:
    return bool((steps >= 0).all() or (steps <= 0).all())


def deciding_rows(
    table: Table, units: np.ndarray, time: np.ndarray, failed: np.ndarray, has_outcomes: bool
) -> np.ndarray:
    """For each unit in turn, the row of its first failure, or else its last."""
    role = "time" if "time" in table.columns else "end"
    rows, steps = steps_of(units, time)
    if go_back(steps):
        problem = "goes back. If the unit was renewed, give --rows readings; else sort the rows."
        raise table.error(role, rows[steps < 0].min(), problem)
    order, firsts, lasts = _sorted(units, time, failed)
    ends = order[lasts]
    if not has_outcomes:
        _warn_of_a_common_end(table, time[ends])
        return ends

    flags = failed[order]
    first_failure = np.minimum.reduceat(np.where(flags, np.arange(len(order)), len(order)), firsts)
    deciding = order[np.minimum(first_failure, lasts)]
    continued = time[deciding] < time[ends]
    if not continued.any():
        return deciding
    failures, sizes = np.add.reduceat(flags, firsts), lasts - firsts + 1
    if ((failures == 0) | (failures == sizes)).all():
        if (sizes[failures == 0] > 1).any():  # the flag belongs to the unit, and not to the row
            table.notes.append("A unit whose rows are all marked as failures failed at its last.")
            return ends
        problem = (
            "is one of several failures of this unit. If its rows are readings up to one failure "
            f"at the last, give --event none. {_OWN_NAMES}"
        )
        raise table.error(role, ends[continued][0], problem)
    if (
        not _in_order(steps)
        and not flags[np.repeat(first_failure, sizes) < np.arange(len(order))].all()
    ):
        problem = f"comes after this unit's failure. {_OWN_NAMES}"
        raise table.error(role, ends[continued][0], problem)
    if (failures != lasts - first_failure + 1)[continued].any():
        table.warnings.append(
            "Some units work again after a failure, and only their first lives were used. If "
            "repaired units fail sooner, the policy maintains them too late. To use every life, "
            "give --rows events, or give each its own name, and its times from its own start."
        )
    else:
        table.notes.append("Rows after a unit's first failure were left out.")
    return deciding


def _warn_of_a_common_end(table: Table, ends: np.ndarray) -> None:
    if (together := np.count_nonzero(ends == ends.max())) >= max(3, len(ends) / 4):
        table.warnings.append(
            f"{together:,} units all end at {ends.max():g}, and were taken to fail then. If the "
            "log merely stops there, the policy maintains too early. Add a column event that is 1 "
            "only at failures."
        )


def _regular(steps: np.ndarray) -> bool:
    """Whether nearly all the steps are one and the same."""
    usual = np.median(steps)
    return bool(usual != 0 and np.isclose(steps, usual, rtol=0.11, atol=0).mean() >= 0.8)


def _is_log(heading: str, units: np.ndarray, time: np.ndarray, failed: np.ndarray) -> bool:
    order, firsts, lasts = _sorted(units, time, failed)
    gaps = np.delete(np.diff(time[order]), lasts[:-1])
    if (gaps == 0).mean() > 0.2:
        return False
    failures, sizes = np.add.reduceat(failed[order], firsts), lasts - firsts + 1
    if (failures == failed[order[lasts]]).all() and np.count_nonzero(failures * sizes > 1) >= 3:
        return True  # only last rows are failures
    named = names_units(heading)
    rising = named and len(gaps) >= 4 and _in_order(steps_of(units, time)[1])
    one_flag_a_unit = ((failures == 0) | (failures == sizes)).all()
    unmarked = failed.all() or (named and one_flag_a_unit)
    return bool(unmarked and (rising or (len(gaps) >= 6 and _regular(gaps))))


def warn_if_log(table: Table, time: np.ndarray, failed: np.ndarray) -> None:
    """For records that were given no unit."""
    effect = "Each was taken as a life of its own, so the policy would maintain at the wrong age"
    effect += ", far too early." if failed.mean() > 0.5 else ", far too late."
    for heading, column in table.others.items():
        if 1.5 * len(set(column)) <= len(time) and _is_log(
            heading, labels(column)[1], time, failed
        ):
            table.warnings.append(
                f"Rows with the same {heading} look like readings of one unit. {effect} "
                f'Give --unit "{heading}", or --unit none.'
            )
            return
    if len(time) >= 20 and failed.all() and _regular(np.diff(time)):
        table.warnings.append(
            f"The times go up in even steps, like readings. {effect} Name the column of units "
            "with --unit, or give --unit none."
        )
