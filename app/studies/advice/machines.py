"""Reads a table of machines: each one's name and present state."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.fits import FitRecord
from maintgym.envs.files.tables import Table, cells, read_table
from maintgym.envs.files.tables.cells import time_unit
from maintgym.envs.files.tables.entries import numbers_or_nan
from maintgym.envs.files.tables.frames import NamedColumns, from_columns
from maintgym.envs.files.tables.layout import NoHeaderError
from maintgym.envs.files.tables.table import MOST_ENTRIES
from maintgym.explain.next_steps import Column, States
from maintgym.studies.advice.due_dates import Calendar

MachinesLike: TypeAlias = str | os.PathLike[str] | NamedColumns | Sequence[Mapping[str, object]]
NAME = "its name"  # a role that no state field can have
USUAL_NAMES = ("name", "machine", "asset", "equipment", "component", "unit", "tag", "id", "serial")


class Machines(NamedTuple):
    table: Table
    names: list[str]
    states: States
    notes: tuple[str, ...]


def read_machines(
    given: MachinesLike,
    columns: Sequence[Column],
    irrelevant: Collection[str],
    name: str | None,
    sheet: str | None,
    decimal: str | None,
    unit: str | None,
    calendar: Calendar | None,
) -> Machines:
    required = {c.name: c.name for c in columns if c.default is None}
    required |= {NAME: name} if name else {}
    optional = {c.name: c.name for c in columns if c.default is not None}

    def load(required: dict[str, str], optional: dict[str, str]) -> Table:
        if isinstance(given, str | os.PathLike):
            return read_table(given, required, optional, sheet, decimal)
        return from_columns(_by_column(given), required, optional)

    if calendar and calendar.installed:
        if "age" not in required:
            raise InputError("installed gives ages, which this model does not use. Leave it out.")
        required["age"] = calendar.installed
    try:
        table = load(required, optional)
    except InputError as error:
        if not calendar and isinstance(error, NoHeaderError) and "age" in required:
            hint = "For dates on which the machines were last new, give --as-of."
            raise NoHeaderError(f"{error} {hint}") from None
        if not calendar or calendar.installed or "age" not in required:
            raise
        others = {role: heading for role, heading in required.items() if role != "age"}
        table = _without_ages(load, others, optional, error)
    if len(table.lines) > MOST_ENTRIES:
        raise TooLargeError(
            f"{table.name} has {len(table.lines):,} rows; the limit is {MOST_ENTRIES:,}. Split it."
        )
    if calendar and "age" in required:
        table = calendar.with_ages(table)
    table = replace(table if NAME in table.columns else _with_names(table), time_unit=unit)
    states = {column.name: _numbers(table, column) for column in columns}
    notes = [*table.notes]
    absent = [c for c in columns if c.name not in table.columns and not math.isnan(c.default or 0)]
    if absent := [column for column in absent if column.name not in irrelevant]:
        assumed = " and ".join(f"{column.name} is {column.default:g}" for column in absent)
        notes.append(f"For want of a column, {assumed} for every machine.")
    if table.unused:
        notes.append(f"Columns not used: {', '.join(table.unused)}.")
    names = table.columns.get(NAME, [""] * len(table.lines))
    written = [
        _as_text(cell) or f"line {line}" for cell, line in zip(names, table.lines, strict=True)
    ]
    return Machines(table, written, states, tuple(notes))


def _without_ages(
    load: Callable[[dict[str, str], dict[str, str]], Table],
    required: dict[str, str],
    optional: dict[str, str],
    error: InputError,
) -> Table:
    """A header is found by a heading that it must have, so each usual one is tried."""
    for role, heading in ("age", "installed"), *((NAME, usual) for usual in USUAL_NAMES):
        with contextlib.suppress(InputError):
            return load({role: heading} | required, optional)
    raise InputError(
        f"{error} For dates on which the machines were last new, give --installed COLUMN."
    ) from None


def unit_notes(table: Table, fits: Sequence[FitRecord]) -> list[str]:
    """Nothing is converted, so a heading's unit must be the scenario's."""
    fit = next((fit for fit in fits if fit.time_unit), None)
    notes = [f"Times are in {fit.time_unit}s, as in {fit.records}."] if fit else []
    for role, heading in table.headings.items():
        unit = time_unit(heading) if role != NAME else None
        converted = isinstance(table.columns[role][0], dt.timedelta)
        if fit and unit and unit != fit.time_unit and not converted:
            raise InputError(
                f"{table.name} has {role} in {unit}s, but the scenario was fitted to {fit.records} "
                f"in {fit.time_unit}s. Give {role} in {fit.time_unit}s."
            )
        if role != NAME and re.search(r"[(\[]", heading) and not (fit and unit):
            notes.append(f"{heading} is taken to be in the scenario's own unit, and not converted.")
    return notes


def _by_column(given: NamedColumns | Sequence[Mapping[str, object]]) -> NamedColumns:
    if not (isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given)):
        return given
    headings = dict.fromkeys(heading for row in given for heading in row)
    return {heading: [row.get(heading) for row in given] for heading in headings}


def _with_names(table: Table) -> Table:
    """From a column with a usual heading, or else from the first that is not a state field."""
    usual = (
        h for word in USUAL_NAMES for h in table.others if word in re.split(r"[\W_]+", h.casefold())
    )
    heading = next(usual, next(iter(table.others), None))
    return table if heading is None else table.using(NAME, heading)


def _as_text(cell: object) -> str:
    """A workbook stores the name 101 as a number."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _numbers(table: Table, column: Column) -> np.ndarray:
    role, default = column.name, column.default
    if role not in table.columns:
        return np.full(len(table.lines), default, dtype=float)
    values = cells.numbers(table, role) if default is None else numbers_or_nan(table, role)
    given = ~np.isnan(values)
    kind = "a whole number" if column.whole else "a number"
    limits = (
        f" from 0 to {column.high:g}"
        if column.high < math.inf
        else " of 0 or more" * (not column.low)
    )
    fits = (
        (values >= column.low)
        & (values <= column.high)
        & ((values == values.round()) | (not column.whole))
    )
    cells.require(table, role, fits | ~given, f"must be {kind}{limits}.")
    return np.where(given, values, math.nan if default is None else default)
