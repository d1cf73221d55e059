"""Reads a table of machines: each one's name and present state.

A column in use has a role, which is a state field's name or `NAME`, and is its key in
`table.columns`. `table.others` has the cells of the unused columns, by heading. A `Column`
describes a state field, and one whose default is None is required.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files import time_units
from maintgym.envs.files.fits import FitRecord
from maintgym.envs.files.tables import Table, cells, read_table
from maintgym.envs.files.tables.cells import time_unit
from maintgym.envs.files.tables.entries import numbers_or_nan
from maintgym.envs.files.tables.frames import NamedColumns, from_columns
from maintgym.envs.files.tables.layout import NoHeaderError, matches
from maintgym.envs.files.tables.table import MOST_ENTRIES
from maintgym.explain.next_steps import Column, States
from maintgym.fit import unused
from maintgym.studies.advice.due_dates import Calendar
from maintgym.studies.advice.fitted_records import AsOf, as_fitted

MachinesLike: TypeAlias = str | os.PathLike[str] | NamedColumns | Sequence[Mapping[str, object]]
Headings: TypeAlias = dict[str, str]
"""For each role that a column can play, such as `age`, the heading to look for."""

NAME = "its name"
"""The role of the column of names. No state field can be called this."""
USUAL_NAMES = ("name", "machine", "asset", "equipment", "component", "unit", "tag", "id", "serial")


class Machines(NamedTuple):
    """The machines of a table, in the order of its rows."""

    table: Table
    names: list[str]
    states: States
    notes: tuple[str, ...]
    """What was assumed in reading them."""


def read_machines(
    given: MachinesLike,
    columns: Sequence[Column],
    *,
    irrelevant: Collection[str],
    name_heading: str | None,
    sheet: str | None,
    decimal: str | None,
    unit: str | None,
    fits: Sequence[FitRecord],
    calendar: Calendar | None,
    as_of: AsOf,
) -> Machines:
    """Read and check each machine's name and state.

    Args:
        given: A file's path, columns by name, or a list of rows.
        columns: The state fields that the model needs or can use.
        irrelevant: The fields that cannot matter, whose absence needs no note.
        name_heading: The column of names, if the user named it.
        sheet: Which sheet of a workbook to read.
        decimal: The decimal mark, where the file leaves it open.
        unit: The scenario's unit of time, if that is known.
        fits: The scenario's fits, whose own headings and codes the table may have.
        calendar: Turns dates into ages, if the user gave today's date.
        as_of: That date.
    """
    required = {column.name: column.name for column in columns if column.default is None}
    optional = {column.name: column.name for column in columns if column.default is not None}
    if name_heading:
        required[NAME] = name_heading
    if calendar and calendar.installed:
        if "age" not in required:
            raise InputError("installed gives ages, which this model does not use. Leave it out.")
        required["age"] = calendar.installed

    def load(needed: Mapping[str, str], more: Mapping[str, str] | None = None) -> Table:
        wanted = optional if more is None else more
        if isinstance(given, str | os.PathLike):
            table = read_table(given, needed, wanted, sheet, decimal)
        else:
            table = from_columns(_by_column(given), needed, wanted)
        return replace(table, date_order=calendar.order if calendar else None)

    usable_fits = () if calendar and calendar.installed else fits
    states_wanted = [column.name for column in columns]
    like_fit = (as_fitted(load, fit, states_wanted, as_of) for fit in usable_fits)
    recorded = next(filter(None, like_fit), None)
    if recorded:
        table = _with_usual_roles(recorded, optional, name_heading)
    else:
        table = _with_lone_reading(_find_table(load, required, calendar), optional, fits)
    if len(table.lines) > MOST_ENTRIES:
        raise TooLargeError(
            f"{table.name} has {len(table.lines):,} rows; the limit is {MOST_ENTRIES:,}. Split it."
        )
    if calendar and "age" in required:
        table = calendar.with_ages(table, are_ages=bool(recorded))
    if NAME not in table.columns:
        table = _with_names(table)
    table = replace(table, time_unit=unit)

    states = {column.name: _numbers(table, column) for column in columns}
    notes = (*table.notes, *_column_notes(table, columns, irrelevant), *_unit_notes(table, unit))
    return Machines(table=table, names=_names(table), states=states, notes=notes)


def _by_column(given: NamedColumns | Sequence[Mapping[str, object]]) -> NamedColumns:
    """Turn a list of rows into columns by name. Anything else is taken to be columns already."""
    if not (isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given)):
        return given
    headings = dict.fromkeys(heading for row in given for heading in row)
    return {heading: [row.get(heading) for row in given] for heading in headings}


def _find_table(
    load: Callable[[Headings], Table], required: Headings, calendar: Calendar | None
) -> Table:
    """Load the table by its `required` headings. With a calendar, dates may stand for `age`."""
    try:
        return load(required)
    except InputError as error:
        if "age" not in required:
            raise
        if calendar and not calendar.installed:
            return _load_without_ages(load, required, error)
        if not calendar and isinstance(error, NoHeaderError):
            hint = "For dates on which the machines were last new, give --as-of."
            raise NoHeaderError(f"{error} {hint}") from None
        raise


def _load_without_ages(
    load: Callable[[Headings], Table], required: Headings, error: InputError
) -> Table:
    """Load a table that has no heading `age`, or else raise the `error` which said so.

    A header is found by a heading that it must have, so each usual one is tried.
    """
    others = {role: heading for role, heading in required.items() if role != "age"}
    attempts = [{"age": "installed"}, *({NAME: usual} for usual in USUAL_NAMES)]
    for attempt in attempts:
        with contextlib.suppress(InputError):
            return load(attempt | others)
    raise InputError(
        f"{error} For dates on which the machines were last new, give --installed COLUMN."
    ) from None


def _with_usual_roles(table: Table, optional: Headings, name_heading: str | None) -> Table:
    """Give a table that was read as the fit's records were its names, and any optional columns."""
    wanted = optional | ({NAME: name_heading} if name_heading else {})
    for role, heading in wanted.items():
        found = matches(list(table.others), heading)
        if found and role not in table.columns:
            table = table.using(role, list(table.others)[found[0]])
    if NAME in table.columns or "unit" not in table.columns:
        return table
    columns = {NAME if role == "unit" else role: cells for role, cells in table.columns.items()}
    headings = {NAME if role == "unit" else role: name for role, name in table.headings.items()}
    return replace(table, columns=columns, headings=headings)


def _with_lone_reading(table: Table, optional: Headings, fits: Sequence[FitRecord]) -> Table:
    """Take the only column of numbers as the gauge's, where an older fit kept no headings."""
    lacks_wear = "reading" in optional and not {"wear", "reading"} & table.columns.keys()
    if not lacks_wear or any(fit.reading for fit in fits):
        return table
    numeric = [heading for heading in table.others if unused.numbers(table, heading) is not None]
    if len(numeric) != 1:
        return table
    table.warnings.append(
        f"{numeric[0]} is the only column of numbers, and is taken as the gauge's reading. If it "
        "is not, head the right one reading or wear."
    )
    return table.using("reading", numeric[0])


def _with_names(table: Table) -> Table:
    """Choose the column of names: one with a usual heading, or else the first that is unused."""
    for word in USUAL_NAMES:
        for heading in table.others:
            if word in re.split(r"[\W_]+", heading.casefold()):
                return table.using(NAME, heading)
    first = next(iter(table.others), None)
    return table if first is None else table.using(NAME, first)


def _names(table: Table) -> list[str]:
    """Return each machine's name as text. One that has none is called after its line."""
    written = table.columns.get(NAME, [""] * len(table.lines))
    names = []
    for cell, line in zip(written, table.lines, strict=True):
        if isinstance(cell, float) and cell.is_integer():  # as a workbook stores the name 101
            cell = int(cell)
        names.append(str(cell) or f"line {line}")
    return names


def _numbers(table: Table, column: Column) -> np.ndarray:
    """Read one state field for every machine, and check its range. A blank gets its default."""
    role = column.name
    default = column.default
    if role not in table.columns:
        return np.full(len(table.lines), default, dtype=float)

    values = cells.numbers(table, role) if default is None else numbers_or_nan(table, role)
    is_blank = np.isnan(values)
    is_valid = (values >= column.low) & (values <= column.high)
    if column.whole:
        is_valid &= values == values.round()
    cells.require(table, role, is_valid | is_blank, f"must be {_allowed_values(column)}.")
    return np.where(is_blank, math.nan if default is None else default, values)


def _allowed_values(column: Column) -> str:
    """Say what a column may hold, such as "a whole number from 0 to 4"."""
    kind = "a whole number" if column.whole else "a number"
    if column.high < math.inf:
        return f"{kind} from 0 to {column.high:g}"
    return f"{kind} of 0 or more" if column.low == 0 else kind


def _column_notes(
    table: Table, columns: Sequence[Column], irrelevant: Collection[str]
) -> Iterator[str]:
    """Say which defaults stood in for missing columns, and which of the table's went unused."""
    assumed = [
        f"{column.name} is {column.default:g}"
        for column in columns
        if column.name not in table.columns
        and column.name not in irrelevant
        and not math.isnan(column.default or 0)  # a default of NaN assumes nothing
    ]
    if assumed:
        yield f"For want of a column, {' and '.join(assumed)} for every machine."
    if table.unused:
        yield f"Columns not used: {', '.join(table.unused)}."


def _unit_notes(table: Table, unit: str | None) -> Iterator[str]:
    """Say which unit the times are taken to be in. Refuse a heading that names another.

    Nothing is converted, other than cells that are durations.
    """
    if unit:
        yield f"Times are in {time_units.plural(unit)}."
    for role, heading in table.headings.items():
        if role in (NAME, "unit"):
            continue
        named = time_unit(heading)
        if unit and named:
            holds_durations = isinstance(table.columns[role][0], dt.timedelta)
            if not (time_units.are_same(named, unit) or (holds_durations and unit in cells.HOURS)):
                wanted = time_units.plural(unit)
                raise InputError(
                    f"{table.name} has {role} in {time_units.plural(named)}, but the scenario is "
                    f"in {wanted}. Give {role} in {wanted}."
                )
        elif re.search(r"[(\[]", heading):  # a bracket usually holds a unit
            yield f"{heading} is taken to be in the scenario's own unit, and not converted."
