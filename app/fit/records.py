"""Opens records, takes the rows that are asked for, and puts each unit's in order of time.

A unit is one machine or part. A column in use has a role, such as "time", which is its key in
`table.columns`. `table.headings` has the file's own heading for each role.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files import time_units
from maintgym.envs.files.tables import Table, cells, dates, read_table
from maintgym.envs.files.tables.dates import ORDERS
from maintgym.envs.files.tables.entries import labels, spelling
from maintgym.envs.files.tables.frames import NamedColumns, from_columns
from maintgym.envs.files.tables.layout import key
from maintgym.explain import text

Records: TypeAlias = str | os.PathLike[str] | NamedColumns
"""The path of a CSV, TSV or xlsx file, or columns by name."""
Where: TypeAlias = Mapping[str, object] | str | Sequence[str] | None
"""The entry, or entries, that each column must hold; or the same as "COLUMN=VALUE"."""


class Condition(NamedTuple):
    """A choice of rows: those in which the column `heading` holds one of the `entries`."""

    heading: str
    entries: list[object]

    @property
    def role(self) -> str:
        """The role under which a table holds this condition's column."""
        return f"where {self.heading}"

    def __str__(self) -> str:
        return f"{self.heading} is {' or '.join(map(str, self.entries))}"


def listed(entries: object) -> list[object]:
    """Return an argument that may be one entry or several as a list."""
    return list(entries) if isinstance(entries, list | tuple | set) else [entries]


def conditions(where: Where) -> list[Condition]:
    """Parse a `where` argument into one condition for each column that it names."""
    if not where:
        return []
    pairs = where.items() if isinstance(where, Mapping) else map(_heading_and_entry, listed(where))
    by_column: dict[str, Condition] = {}
    for heading, entries in pairs:
        condition = by_column.setdefault(key(heading), Condition(heading=heading, entries=[]))
        condition.entries.extend(listed(entries))
    return list(by_column.values())


def _heading_and_entry(pair: object) -> tuple[str, str]:
    """Split "COLUMN=VALUE"."""
    heading, equals, entry = str(pair).partition("=")
    if not (equals and heading.strip()):
        raise InputError(f"where takes COLUMN=VALUE, such as duty=heavy; not {pair!r}.")
    return heading.strip(), entry.strip()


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
    """Read every row of the records, with the columns that `where` needs. `select` applies it.

    `required` and `optional` map roles to headings, and `dates` is the order of day and month.
    """
    if dates is not None and dates not in ORDERS:
        raise unknown("order of dates", dates, ORDERS)
    required = {**required, **{condition.role: condition.heading for condition in where}}
    if isinstance(data, str | os.PathLike):
        return replace(read_table(data, required, optional, sheet, decimal), date_order=dates)
    return replace(from_columns(data, required, optional), date_order=dates)


def holding(table: Table, role: str, entries: Sequence[object]) -> np.ndarray:
    """Mark the rows in which a column holds one of the entries. Refuse an entry that none holds."""
    names, codes = labels(table.columns[role])
    places = {spelling(name): place for place, name in enumerate(names)}
    for entry in entries:
        if spelling(entry) not in places:
            raise unknown(f"entry of {table.headings[role]}", entry, filter(None, names[:30]))
    return np.isin(codes, [places[spelling(entry)] for entry in entries])


def select(table: Table, where: Sequence[Condition]) -> Table:
    """Return the rows that meet every condition, and note how many were kept."""
    for condition in where:
        chosen = holding(table, condition.role, condition.entries)
        table.notes.append(
            f"Only the {chosen.sum():,} of {len(chosen):,} rows where {condition} were used."
        )
        table.leave_out(~chosen, "not chosen by where", is_routine=True)
        table = table.rows(chosen)
    return table


def origin(table: Table, where: Sequence[Condition]) -> str:
    """Return what a scenario calls these records: the file's name, and any choice of rows."""
    name = Path(table.name).name
    return f"{name} (where {' and '.join(map(str, where))})" if where else name


def unit_of_time(table: Table, is_dated: bool, stated: str | None) -> str | None:
    """Return the records' unit of time: as it is `stated`, or else as the records show it."""
    shown = "day" if is_dated else cells.unit_of_time(table)
    if stated is None:
        return shown
    unit = time_units.checked(stated)
    if shown and not time_units.are_same(unit, shown):
        raise InputError(
            f"time_unit is {stated}, but {table.name} gives times in {time_units.plural(shown)}. "
            "Nothing is converted: leave time_unit out, or rename the column."
        )
    return unit


def kept_headings(table: Table) -> dict[str, str]:
    """Return the headings in use, by role, for a scenario to keep."""
    return {role: name for role, name in table.headings.items() if not role.startswith("where ")}


def kept_conditions(where: Sequence[Condition]) -> dict[str, tuple[str, ...]]:
    """Return the entries that were asked for, by heading, for a scenario to keep."""
    return {each.heading: tuple(map(str, each.entries)) for each in where}


class Pairs(NamedTuple):
    """Each unit's consecutive records, unit by unit."""

    before: np.ndarray
    """The table's row for the earlier record of each pair."""
    after: np.ndarray
    """Its row for the later one."""
    units: np.ndarray
    starts: np.ndarray
    """The time of the earlier record."""
    gaps: np.ndarray
    """The time between the two, which is never 0."""
    dated: bool
    """Whether the times were dates, and so are in days."""


def unit_name(cell: object) -> str:
    """Return a cell that names a unit as text. A workbook stores the name 101 as 101.0."""
    return text.number(cell, 15)


def unit_numbers(table: Table) -> np.ndarray:
    """Return each row's unit, counted from 0 in order of appearance.

    A blank name is refused, and so are two names that differ only in case.
    """
    column = table.columns["unit"]
    names = {cell: unit_name(cell) for cell in dict.fromkeys(column)}
    spellings: dict[str, str] = {}
    for cell, name in names.items():
        if name in ("", "nan"):
            problem = "names no unit. Fill in the unit on every row."
            raise table.error("unit", column.index(cell), problem)
        first_spelling = spellings.setdefault(name.casefold(), name)
        if first_spelling != name:
            problem = f"may or may not be {first_spelling!r}. Spell one unit one way."
            raise table.error("unit", column.index(cell), problem)

    numbers = {name: number for number, name in enumerate(spellings.values())}
    by_cell = {cell: numbers[name] for cell, name in names.items()}
    return np.fromiter(map(by_cell.__getitem__, column), int, len(column))


def first_of_unit(units: np.ndarray) -> np.ndarray:
    """Mark each unit's first entry, in an array of unit numbers that goes unit by unit."""
    return np.diff(units, prepend=-1) != 0


def split_by_unit(values: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
    """Split values that go unit by unit into one array for each unit."""
    return np.split(values, np.flatnonzero(first_of_unit(units))[1:])


def least_by_unit(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return each unit's least value. The rows may come in any order."""
    least = np.full(units.max() + 1, np.inf)
    np.minimum.at(least, units, values)
    return least


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return up to `most` places among `count`, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def consecutive(table: Table, values: np.ndarray, renewals: bool = False) -> Pairs:
    """Pair each record with its unit's next. `values` has each row's reading or state.

    Rows may come in any order, and one that repeats another is dropped. Two values at one time are
    refused, unless `renewals` lets them be a finding and the maintenance that followed it.
    """
    times, date_orders = dates.times(table, "time")
    units = unit_numbers(table)
    # At one time the greater value comes first, as a finding comes before its maintenance.
    order = np.lexsort((-values, times, units))
    same_unit = units[order[1:]] == units[order[:-1]]
    before = order[:-1][same_unit]
    after = order[1:][same_unit]
    gaps = times[after] - times[before]

    clashes = np.flatnonzero((gaps == 0) & (values[after] != values[before]))
    if len(clashes) and not renewals:
        line = table.lines[before[clashes[0]]]
        problem = (
            f"is also this unit's time on line {line}, with another reading. Correct one of them."
        )
        raise table.error("time", after[clashes[0]], problem)
    if not gaps.any():
        raise InputError(
            f"{table.name} has no unit with records at two times. If the units were new at time 0, "
            "add a row for each that says so."
        )
    if date_orders:
        table.notes.append("Times are dates, so the unit of time is a day.")

    apart = gaps > 0
    table.leave_out(np.append(before[~apart], after[~apart]), "at the time of another reading")
    table.leave_out(np.bincount(units)[units] == 1, "of units with only one reading")
    before = before[apart]
    return Pairs(
        before=before,
        after=after[apart],
        units=units[before],
        starts=times[before],
        gaps=gaps[apart],
        dated=bool(date_orders),
    )
