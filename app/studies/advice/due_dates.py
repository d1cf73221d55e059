"""Between dates and a model's time: ages from the dates of installing, and when work is due.

Dates are counted in days from 1970. `as_of` is today's date, as the user gave it. A renewal model
is one that runs in continuous time, from one renewal of the machine to the next.
"""

import datetime as dt
import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files import time_units
from maintgym.envs.files.fits import stored_fits, time_unit_of
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.layout import key, matches

FURTHEST_DAYS = 365_000
"""Work that is further off than this, about a thousand years, gets no date."""
PLAIN_HEADINGS = "time", "t", "age", "life", "lifetime"
"""Times under these headings are taken as days, with a warning, where nothing gives their unit."""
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

    def with_ages(self, table: Table, are_ages: bool) -> Table:
        """Return the table with its `age` as numbers, from a column of dates if it has no other.

        `are_ages` says that numbers in that column are ages, whatever its heading.
        """
        if "age" not in table.columns:
            table = table.using("age", _only_column_of_dates(table))
        installed_days = self._installed_days(table, are_ages)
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

    def _installed_days(self, table: Table, are_ages: bool) -> np.ndarray | None:
        """Read the table's `age` as dates, in days. Return None if it holds ages already."""
        if dates.are_dates(table.columns["age"]):
            (days,), _ = dates.as_days(replace(table, date_order=self.order), ["age"])
            return days
        if not self.installed and (are_ages or matches([table.headings["age"]], "age")):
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
    model: Model,
    as_of: str | dt.date | None,
    installed: str | None,
    order: str | None,
    per_day: float | None,
) -> Calendar | None:
    """Check the options of `advise` that concern dates. Return None if there is no `as_of`."""
    if as_of is None:
        if installed:
            raise InputError("installed needs today's date, to give ages. Give as_of too.")
        if per_day is not None:
            raise InputError("per_day needs today's date, to give due dates. Give as_of too.")
        return None
    if not isinstance(model, RenewalModel):
        raise InputError(f"as_of is for renewal models, and {model.slug()} counts periods.")
    if order not in (None, *dates.ORDERS):
        raise unknown("order of dates", order, dates.ORDERS)

    unit_in_days = _unit_in_days(model, per_day)
    assumed = "The scenario has no time_unit. If it is not a day, these dates are wrong."
    order_numbers = [number for number, name in enumerate(dates.ORDERS) if name == order]
    return Calendar(
        today=dates.one_day("as_of", as_of, order_numbers),
        unit=unit_in_days or 1,
        installed=installed,
        order=order,
        warnings=() if unit_in_days else (assumed,),
    )


def _unit_in_days(model: Model, per_day: float | None) -> float | None:
    """Return how many days the model's unit of time takes, or None if nothing speaks of it."""
    unit = time_unit_of(model)
    on_calendar = time_units.in_days(unit) if unit else None
    if per_day is not None:
        if isinstance(per_day, bool) or not (isinstance(per_day, Real) and 0 < per_day < math.inf):
            raise InputError(f"per_day must be a number above 0, not {per_day!r}.")
        if on_calendar:
            raise InputError(f"The scenario is in {unit}s of the calendar. Leave out per_day.")
        return 1 / per_day

    fix = "Give the usage in a day with --per-day; or give each machine's age, and leave out as_of."
    if unit and not on_calendar:
        raise InputError(
            f"The scenario's times are in {time_units.plural(unit)}, and dates do not say how "
            f"long a machine runs. {fix}"
        )
    for fit in () if unit else stored_fits(model):
        heading = fit.reading.headings.get("time", "time") if fit.reading else "time"
        if key(heading) not in PLAIN_HEADINGS:
            raise InputError(
                f"The scenario was fitted to the column {heading}, in a unit that it does not "
                f'name. If that is a day, write time_unit = "day" under its model. {fix}'
            )
    return on_calendar
