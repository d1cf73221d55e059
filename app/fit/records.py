"""Opens records, takes the rows that are asked for, and puts each unit's in order of time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.tables import Table, dates, read_table
from maintgym.envs.files.tables.dates import ORDERS
from maintgym.envs.files.tables.entries import labels, spelling
from maintgym.envs.files.tables.frames import NamedColumns, from_columns
from maintgym.envs.files.tables.layout import key

Records: TypeAlias = str | os.PathLike[str] | NamedColumns
"""The path of a CSV, TSV or xlsx file, or columns by name."""
Where: TypeAlias = Mapping[str, object] | str | Sequence[str] | None
"""The entry, or entries, that each column must hold; or the same as "COLUMN=VALUE"."""


class Condition(NamedTuple):
    heading: str
    entries: list[object]

    @property
    def role(self) -> str:
        return f"where {self.heading}"

    def __str__(self) -> str:
        return f"{self.heading} is {' or '.join(map(str, self.entries))}"


def listed(entries: object) -> list[object]:
    return list(entries) if isinstance(entries, list | tuple | set) else [entries]


def conditions(where: Where) -> list[Condition]:
    pairs = list(where.items()) if isinstance(where, Mapping) else []
    for pair in listed(where) if where and not pairs else ():
        heading, equals, entry = str(pair).partition("=")
        if not (equals and heading.strip()):
            raise InputError(f"where takes COLUMN=VALUE, such as duty=heavy; not {pair!r}.")
        pairs.append((heading.strip(), entry.strip()))
    by_column: dict[str, Condition] = {}
    for heading, entries in pairs:
        by_column.setdefault(key(heading), Condition(heading, [])).entries.extend(listed(entries))
    return list(by_column.values())


def load(
    data: Records,
    required: Mapping[str, str],
    optional: Mapping[str, str],
    where: Sequence[Condition],
    *,
    sheet: str | None,
    decimal: str | None,
    dates: str | None,
) -> Table:
    """Every row, with the columns that `where` needs."""
    if dates is not None and dates not in ORDERS:
        raise unknown("order of dates", dates, ORDERS)
    required = {**required, **{condition.role: condition.heading for condition in where}}
    if isinstance(data, str | os.PathLike):
        return replace(read_table(data, required, optional, sheet, decimal), date_order=dates)
    return replace(from_columns(data, required, optional), date_order=dates)


def holding(table: Table, role: str, entries: Sequence[object]) -> np.ndarray:
    """The rows in which a column holds one of the entries, each of which must occur."""
    names, codes = labels(table.columns[role])
    places = {spelling(name): place for place, name in enumerate(names)}
    for entry in entries:
        if spelling(entry) not in places:
            raise unknown(f"entry of {table.headings[role]}", entry, filter(None, names[:30]))
    return np.isin(codes, [places[spelling(entry)] for entry in entries])


def select(table: Table, where: Sequence[Condition]) -> Table:
    for condition in where:
        chosen = holding(table, condition.role, condition.entries)
        table.notes.append(
            f"Only the {chosen.sum():,} of {len(chosen):,} rows where {condition} were used."
        )
        table = table.rows(chosen)
    return table


def origin(table: Table, where: Sequence[Condition]) -> str:
    """What a scenario calls these records."""
    name = Path(table.name).name
    return f"{name} (where {' and '.join(map(str, where))})" if where else name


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
