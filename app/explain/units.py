"""Figures with their units: the scenario's unit of time, its currency, and its gauge's readings."""

from maintgym.envs.core.model import Model
from maintgym.envs.files import time_units
from maintgym.envs.files.fits import currency_of, gauge_of, time_unit_of
from maintgym.explain.text import figure


def unit_after(model: Model, number: str) -> str:
    """Add the unit of time to a written number, as in "220 days", if the scenario has one."""
    unit = time_unit_of(model)
    if not unit:
        return number
    return f"{number} {unit if number == '1' else time_units.plural(unit)}"


def with_unit(model: Model, time: float) -> str:
    """Write a time with its unit."""
    return unit_after(model, figure(time))


def money(model: Model, number: str) -> str:
    """Add the currency to a written amount, if the scenario has one."""
    currency = currency_of(model)
    return f"{number} {currency}" if currency else number


def time_label(model: Model, name: str) -> str:
    """Return a heading for times, such as "age (days)"."""
    unit = time_unit_of(model)
    return f"{name} ({time_units.plural(unit)})" if unit else name


def money_label(model: Model, name: str) -> str:
    """Return a heading for amounts, such as "cost (EUR)"."""
    currency = currency_of(model)
    return f"{name} ({currency})" if currency else name


def per_unit(model: Model, words: str) -> str:
    """Name the unit in words such as "failures per unit of time"."""
    unit = time_unit_of(model)
    return words.replace("per unit of time", f"per {unit}") if unit else words


def cost_meaning(model: Model) -> str:
    """Return what the model's cost is, such as "cost per day"."""
    return per_unit(model, model.declared.criterion.meaning)


def as_read(model: Model, wear: float) -> float:
    """Return what the fitted gauge reads at some wear; or the wear, if there is no gauge."""
    gauge = gauge_of(model)
    return gauge.baseline + gauge.direction * wear if gauge else wear


def wear_noun(model: Model) -> str:
    """Return "reading" if the gauge's readings differ from the wear, and otherwise "wear"."""
    return "wear" if as_read(model, 0) == 0 and as_read(model, 1) == 1 else "reading"


def reading(model: Model, wear: float, digits: int) -> str:
    """Write some wear as the gauge reads it, as precisely as so many `digits` of the wear."""
    return figure(as_read(model, float(f"{wear:.{digits}g}")), 8)
