"""Between dates and a model's time: ages from the dates of installing, and when work is due.

Dates are counted in days from 1970. `as_of` is today's date, as the user gave it. A renewal model
is one that runs in continuous time, from one renewal of the machine to the next.
"""

import datetime as dt
import math
from dataclasses import dataclass, replace

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.fits import time_unit_of
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.layout import matches

FURTHEST_DAYS = 365_000
"""Work that is further off than this, about a thousand years, gets no date."""
ROUNDING_DAYS = 1e-6
"""Added to a time, so that a rounding error does not move midnight to the day before."""


@dataclass(frozen=True, kw_only=True)
class Calendar:
    """Today's date and the model's unit of time, with how to read the table's dates."""

    today: float
    """As a number of days."""
    unit: float
    """The model's unit of time, in days."""
    installed: str | None
    """The heading of the dates on which the machines were last new, if the user named it."""
    order: str | None
    """`day-first` or `month-first`, if the user said which."""
    warnings: tuple[str, ...]

    def with_ages(self, table: Table) -> Table:
        """Return the table with its `age` as numbers, from a column of dates if it has no other."""
        if "age" not in table.columns:
            table = table.using("age", _only_column_of_dates(table))
        installed_days = self._installed_days(table)
        if installed_days is None:
            return table

        today = dates.written(self.today)
        is_past = installed_days < math.floor(self.today) + 1
        cells.require(table, "age", is_past, f"must be a date no later than as_of, {today}.")
        table.notes.append(f"Ages run from {table.headings['age']} to {today}.")
        ages = ((self.today - installed_days).clip(0) / self.unit).tolist()
        return replace(
            table, columns={**table.columns, "age": ages}, headings={**table.headings, "age": "age"}
        )

    def _installed_days(self, table: Table) -> np.ndarray | None:
        """Read the table's `age` as dates, in days. Return None if it holds ages already."""
        if dates.are_dates(table.columns["age"]):
            (days,), _ = dates.as_days(replace(table, date_order=self.order), ["age"])
            return days
        if not self.installed and matches([table.headings["age"]], "age"):
            return None
        serial_days = dates.from_serials(cells.numbers(table, "age"))  # as a spreadsheet counts
        if serial_days is None:
            raise table.error("age", 0, "is not a date like 2024-01-31. Correct it.")
        return serial_days

    def date_in(self, time: float) -> str:
        """Return the date that is `time` from today, in the model's unit; blank if it is never."""
        days = time * self.unit
        return dates.written(self.today + days + ROUNDING_DAYS) if abs(days) < FURTHEST_DAYS else ""


def _only_column_of_dates(table: Table) -> str:
    """Return the heading of the one unused column of dates. If there is not just one, ask."""
    dated = [heading for heading, column in table.others.items() if dates.are_dates(column)]
    if len(dated) != 1:
        raise InputError(
            f"{table.name} has no age, and {len(dated) or 'no'} columns of dates. Name "
            "the one that says when each machine was last new: --installed COLUMN."
        )
    return dated[0]


def calendar_for(
    model: Model, as_of: str | dt.date | None, installed: str | None, order: str | None
) -> Calendar | None:
    """Check the options of `advise` that concern dates. Return None if there is no `as_of`."""
    if as_of is None:
        if installed:
            raise InputError("installed needs today's date, to give ages. Give as_of too.")
        return None
    if not isinstance(model, RenewalModel):
        raise InputError(f"as_of is for renewal models, and {model.slug()} counts periods.")
    if order not in (None, *dates.ORDERS):
        raise unknown("order of dates", order, dates.ORDERS)

    unit = time_unit_of(model)
    unit_in_days = cells.HOURS.get(unit or "day", 0) / cells.HOURS["day"]
    if unit_in_days < 1:  # hours, cycles and the like count only while the machine runs
        raise InputError(
            f"The scenario's times are in {unit}s, and dates do not say how long a machine runs. "
            "Give each machine's age, and leave out as_of."
        )
    assumed = "No fit gives the scenario's unit of time. If it is not a day, these dates are wrong."
    order_numbers = [number for number, name in enumerate(dates.ORDERS) if name == order]
    return Calendar(
        today=dates.one_day("as_of", as_of, order_numbers),
        unit=unit_in_days,
        installed=installed,
        order=order,
        warnings=() if unit else (assumed,),
    )
