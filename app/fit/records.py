"""Opens records, and takes the rows that are asked for."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.tables import Table, cells, read_table
from maintgym.envs.files.tables.dates import ORDERS
from maintgym.envs.files.tables.headers import key
from maintgym.envs.files.tables.reading import Columns, from_columns

Records: TypeAlias = str | os.PathLike[str] | Columns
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
    names, codes = cells.labels(table.columns[role])
    places = {cells.spelling(name): place for place, name in enumerate(names)}
    for entry in entries:
        if cells.spelling(entry) not in places:
            raise unknown(f"entry of {table.headings[role]}", entry, filter(None, names[:30]))
    return np.isin(codes, [places[cells.spelling(entry)] for entry in entries])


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
