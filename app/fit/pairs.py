"""Puts each unit's records in order of time."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, dates


class Pairs(NamedTuple):
    """Each unit's consecutive records, unit by unit."""

    before: np.ndarray
    after: np.ndarray
    """Both are rows of the table."""
    units: np.ndarray
    starts: np.ndarray
    gaps: np.ndarray
    dated: bool


def unit_numbers(table: Table) -> np.ndarray:
    """Each row's unit, counted from 0 in order of appearance."""
    column = table.columns["unit"]
    names = {c: f"{c:.15g}" if isinstance(c, float) else str(c) for c in dict.fromkeys(column)}
    spellings: dict[str, str] = {}
    for cell, name in names.items():
        if name in ("", "nan"):
            problem = "names no unit. Fill in the unit on every row."
            raise table.error("unit", column.index(cell), problem)
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            problem = f"may or may not be {other!r}. Spell one unit one way."
            raise table.error("unit", column.index(cell), problem)
    numbers = {name: number for number, name in enumerate(spellings.values())}
    by_cell = {cell: numbers[name] for cell, name in names.items()}
    return np.fromiter(map(by_cell.__getitem__, column), int, len(column))


def opens(units: np.ndarray) -> np.ndarray:
    """Which entries of an array that goes unit by unit are their unit's first."""
    return np.diff(units, prepend=-1) != 0


def consecutive(table: Table, values: np.ndarray, renewals: bool = False) -> Pairs:
    """Rows may come in any order. A row that repeats another is dropped.

    With `renewals`, two values at one time are a finding and the maintenance that followed it.
    """
    (times, dated), units = dates.times(table, "time"), unit_numbers(table)
    order = np.lexsort((-values, times, units))
    same = units[order[1:]] == units[order[:-1]]
    before, after = order[:-1][same], order[1:][same]
    gaps = times[after] - times[before]
    clash = np.flatnonzero((gaps == 0) & (values[after] != values[before]))
    if len(clash) and not renewals:
        line = table.lines[before[clash[0]]]
        problem = (
            f"is also this unit's time on line {line}, with another reading. Correct one of them."
        )
        raise table.error("time", after[clash[0]], problem)
    if not gaps.any():
        raise InputError(
            f"{table.name} has no unit with records at two times. If the units were new at time 0, "
            "add a row for each that says so."
        )
    if dated:
        table.notes.append("Times are dates, so the unit of time is a day.")
    before, after = before[gaps > 0], after[gaps > 0]
    return Pairs(before, after, units[before], times[before], gaps[gaps > 0], dated)
