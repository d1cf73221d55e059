"""Between dates and a model's time: ages from the dates of installing, and when work is due."""

import datetime as dt
import math
from dataclasses import dataclass, replace

from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.fits import time_unit_of
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.layout import matches

FURTHEST_DAYS = 365_000


@dataclass(frozen=True)
class Calendar:
    today: float
    unit: float
    """The model's unit of time. Both are in days."""
    installed: str | None
    order: str | None
    warnings: tuple[str, ...]

    def with_ages(self, table: Table) -> Table:
        """The table with its `age` as numbers, from a column of dates if it has no other."""
        if "age" not in table.columns:
            dated = [name for name, column in table.others.items() if dates.are_dates(column)]
            if len(dated) != 1:
                raise InputError(
                    f"{table.name} has no age, and {len(dated) or 'no'} columns of dates. Name "
                    "the one that says when each machine was last new: --installed COLUMN."
                )
            table = table.using("age", dated[0])
        if dates.are_dates(table.columns["age"]):
            (days,), _ = dates.as_days(replace(table, date_order=self.order), ["age"])
        elif not self.installed and matches([table.headings["age"]], "age"):
            return table
        elif (serial := dates.from_serials(cells.numbers(table, "age"))) is not None:
            days = serial
        else:
            raise table.error("age", 0, "is not a date like 2024-01-31. Correct it.")
        problem = f"must be a date no later than as_of, {dates.written(self.today)}."
        cells.require(table, "age", days < math.floor(self.today) + 1, problem)
        table.notes.append(f"Ages run from {table.headings['age']} to {dates.written(self.today)}.")
        ages = ((self.today - days).clip(0) / self.unit).tolist()
        return replace(
            table, columns={**table.columns, "age": ages}, headings={**table.headings, "age": "age"}
        )

    def date_in(self, time: float) -> str:
        """Blank if that is never."""
        days = time * self.unit
        return dates.written(self.today + days + 1e-6) if abs(days) < FURTHEST_DAYS else ""


def calendar_for(
    model: Model, as_of: str | dt.date | None, installed: str | None, order: str | None
) -> Calendar | None:
    if as_of is None:
        if installed:
            raise InputError("installed needs today's date, to give ages. Give as_of too.")
        return None
    if not isinstance(model, RenewalModel):
        raise InputError(f"as_of is for renewal models, and {model.slug()} counts periods.")
    if order not in (None, *dates.ORDERS):
        raise unknown("order of dates", order, dates.ORDERS)
    unit = time_unit_of(model)
    days = cells.HOURS.get(unit or "day", 0) / cells.HOURS["day"]
    if days < 1:
        raise InputError(
            f"The scenario's times are in {unit}s, and dates do not say how long a machine runs. "
            "Give each machine's age, and leave out as_of."
        )
    assumed = "No fit gives the scenario's unit of time. If it is not a day, these dates are wrong."
    orders = [number for number, name in enumerate(dates.ORDERS) if name == order]
    return Calendar(
        dates.one_day("as_of", as_of, orders), days, installed, order, (assumed,) * (not unit)
    )
