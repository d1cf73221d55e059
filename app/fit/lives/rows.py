"""Turns rows into lives, where they are readings of an age counter or gaps between failures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.fit.lives import logs, outcomes, questions
from maintgym.fit.lives.ages import Ages
from maintgym.fit.records import first_of_unit, split_by_unit, unit_numbers

KINDS = "lives", "readings", "events"


class Lives(NamedTuple):
    """Lives that were put together from many rows. Each array has an entry for each life."""

    rows: np.ndarray
    """The table's row that ends the life, or else its last."""
    starts: np.ndarray
    """When the life began, on any clock."""
    entry: np.ndarray
    """The age at which the watch on it began."""
    time: np.ndarray
    """The age at which that ended."""
    failed: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    """How many lives it stands for."""
    sources: sparse.csr_array
    """Flags, by life and by line of the file, for the rows that it was built from."""

    def watched(self) -> "Lives":
        """Return the lives, leaving out any that was watched for no time."""
        kept = self.time > self.entry
        return Lives._make(column[kept] for column in self)


def units_of(table: Table) -> np.ndarray:
    """Return each row's unit. With no column of units, all rows are one machine's."""
    return unit_numbers(table) if "unit" in table.columns else np.zeros(len(table.lines), int)


def sources_of(table: Table, lives: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
    """Return `Lives.sources`, from pairs of a life's number and a row that it rests on."""
    lines = np.asarray(table.lines)[rows]
    return sparse.csr_array((np.ones(len(rows), bool), (lives, lines)))


def sources_in_log(
    table: Table, lives: np.ndarray, time: np.ndarray, deciding: np.ndarray
) -> sparse.csr_array:
    """Return the sources of lives that each end at a `deciding` row. `lives` has each row's."""
    end = time[deciding][lives]
    is_used = time < end
    is_used[deciding] = True
    table.leave_out(time > end, "after the failure that ended their life")
    table.leave_out(~is_used, "at the time of another row of their unit")
    return sources_of(table, lives[is_used], np.flatnonzero(is_used))


# Readings of an age counter.


def from_readings(table: Table, failed: np.ndarray, from_new: bool) -> Lives:
    """Build lives from readings of an age counter, taken in the file's order.

    A unit's first reading is its entry age, unless all were watched `from_new`. Each fall of the
    counter starts a new life. `failed` marks the rows that are failures.
    """
    if dates.are_dates(table.columns["time"]):
        raise table.error("time", 0, "is a date, and no reading of an age. Give --rows events.")
    time = cells.numbers(table, "time")
    units = units_of(table)
    has_outcomes = outcomes.are_given(table)
    cells.require(table, "time", time >= 0, "is not an age. Correct it, or remove the row.")
    if has_outcomes:
        problem = "is marked as a failure. Mark the last reading before the counter fell instead."
        cells.require(table, "time", (time > 0) | ~failed, problem)

    # These arrays go unit by unit.
    order = units.argsort(kind="stable")
    first = first_of_unit(units[order])
    steps = np.diff(time[order], prepend=0)
    falls = ~first & (steps < 0)
    rises = ~first & (steps > 0)
    if falls.sum() > rises.sum():
        raise InputError(
            f"The readings in {table.name} fall more often than they rise, and each fall would "
            "start a new life. Sort each unit's rows with the oldest first."
        )
    begins_life = first | falls

    life_of_row = np.empty(len(time), int)
    life_of_row[order] = begins_life.cumsum() - 1
    rows = logs.deciding_rows(table, life_of_row, time, failed, has_outcomes)
    if has_outcomes:
        ended = failed[rows]
    elif falls.any():
        is_last_life = np.append(first[begins_life][1:], True)
        ended = ~is_last_life
        table.notes.append(
            "There is no event column, so each fall of the counter counts as a failure."
        )
    else:
        ended = np.ones(len(rows), bool)
        table.notes.append("There is no event column, so each unit's last row counts as a failure.")

    # Only a unit's first life can enter late. Those after a fall are watched from age 0.
    entry = np.where(first & (not from_new), time[order], 0)[begins_life]
    if entry.any():
        table.notes.append("Each unit's first reading is the age at which its records begin.")
    table.leave_out((time[rows] <= entry)[life_of_row], "of lives that were watched for no time")
    return Lives(
        rows=rows,
        starts=rows,
        entry=entry,
        time=time[rows],
        failed=ended,
        count=np.ones(len(rows)),
        sources=sources_in_log(table, life_of_row, time, rows),
    ).watched()


# Times between failures.


def one_after_another(table: Table, age: Ages, failure: Sequence[object], ask: bool) -> Ages:
    """Return the ages with each row starting where its unit's last one ended.

    With `ask`, times that never fall get a question, whose commands repeat `failure`.
    """
    cells.require(table, "time", age.time > 0, "is not a time above 0. Correct it, or remove it.")
    units = units_of(table)
    _, steps = logs.steps_of(units, age.time)
    if ask and (steps >= 0).all():
        why = "Its times never fall, so they may be ages at failure, and not times between them."
        raise questions.what_is_a_row(table, why, failure, "events", always="--repair minimal")

    order = units.argsort(kind="stable")
    starts = np.empty(len(age.time))
    for rows in split_by_unit(order, units[order]):
        starts[rows] = np.append(0, age.time[rows][:-1].cumsum())
    table.notes.append("Each time is taken as that since the unit's row before, oldest first.")
    return age._replace(starts=starts)
