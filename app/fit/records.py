"""What the fits share: reading records, and writing results into a scenario."""

import os
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from maintgym import scenarios
from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, read_table
from maintgym.envs.files.tables.reading import Columns, from_columns

Records: TypeAlias = str | os.PathLike[str] | Columns
"""The path of a CSV, TSV or xlsx file, or columns by name."""


def load(
    data: Records,
    required: Mapping[str, str],
    optional: Mapping[str, str],
    sheet: str | None,
    decimal: str | None,
) -> Table:
    if isinstance(data, str | os.PathLike):
        return read_table(data, required, optional, sheet, decimal)
    return from_columns(data, required, optional)


class Pairs(NamedTuple):
    """Each unit's consecutive records, as rows of the table."""

    before: np.ndarray
    after: np.ndarray
    gaps: np.ndarray
    notes: tuple[str, ...]


def consecutive(table: Table, values: np.ndarray, renewals: bool = False) -> Pairs:
    """Rows may come in any order. A row that repeats another is dropped.

    With `renewals`, two values at one time are a finding and the maintenance that followed it.
    """
    times, dated = cells.times(table, "time")
    labels = [
        f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in table.columns["unit"]
    ]
    named = np.array([label not in ("", "nan") for label in labels])
    cells.require(table, "unit", named, "names no unit. Fill in the unit on every row.")
    codes: dict[str, int] = {}
    units = np.array([codes.setdefault(label, len(codes)) for label in labels])
    spellings: dict[str, str] = {}
    for label in codes:
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            raise table.error(
                "unit", labels.index(label), f"may or may not be {other!r}. Spell one unit one way."
            )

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
    notes = ("Times are dates, so the unit of time is a day.",) if dated else ()
    return Pairs(before[gaps > 0], after[gaps > 0], gaps[gaps > 0], (*table.notes, *notes))


def write_fields(path: str | os.PathLike[str], fields: Mapping[str, object]) -> None:
    try:
        scenarios.update(path, fields)
    except InputError as error:
        raise type(error)(
            f"{error} The fit was not written, and the scenario is unchanged."
        ) from None
