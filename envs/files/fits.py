"""What a scenario keeps of a fit to records: how sure it is, and what was wrong with it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, NonNegativeFloat, ValidationError

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model, source_of
from maintgym.envs.errors import InputError
from maintgym.envs.files import time_units

ROUNDING = 0.02
"""A fitted value may be edited by this share, and still count as the fit's."""
StepColumn = Literal["ages", "shares", "failures", "counts"]
"""The keys of `FitRecord.survival`."""

# Scenarios of format 2 record a gauge only as this sentence, among a fit's notes.
_GAUGE_NOTE = re.compile(
    r"Wear is (?:(?P<falls_from>[\d.e+-]+) less the reading"
    r"|the reading less (?P<rises_from>[\d.e+-]+))\."
)


class GaugeRecord(BaseModel):
    """How a gauge's readings stand for wear, which is `direction * (reading - baseline)`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    baseline: float
    direction: Literal[-1, 1]
    error: NonNegativeFloat = 0
    """The standard deviation of a reading's error, if the fit found noise."""


class PathsRecord(BaseModel):
    """Some readings of some units, each as the time and the wear since the unit's first."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    points: tuple[tuple[tuple[NonNegativeFloat, float], ...], ...]
    variance: NonNegativeFloat = 0
    """What the gauge adds to the variance of a change in its reading."""


@dataclass(frozen=True)
class Accounting:
    """What became of the records' rows. Those `used` and `left_out` add up to those `read`."""

    read: int
    used: int
    left_out: dict[str, int] = field(default_factory=dict)
    """How many for each reason."""

    def __str__(self) -> str:
        counts = f"Rows: {self.read:,} read, {self.used:,} used"
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        return f"{counts}. Left out: {reasons}." if reasons else f"{counts}, none left out."


class ReadingRecord(BaseModel):
    """How the records were read, so that `advise` can read others like them."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    headings: dict[str, str]
    """By the name of the fit's argument."""
    where: dict[str, tuple[str, ...]] = {}
    rows: str | None = None
    minimal: bool = False
    failure: tuple[str, ...] = ()
    renews: tuple[str, ...] = ()
    opens: tuple[str, ...] = ()
    closes: tuple[str, ...] = ()
    jobs: tuple[str, ...] = ()
    """Every code that a log of jobs had, unless there were very many."""

    @property
    def is_wear(self) -> bool:
        """Whether the records were readings of wear, and not lives."""
        return "level" in self.headings


class FitRecord(BaseModel):
    """One table under a scenario's `[fits]`. `load_scenario` explains the keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    records: str
    time_unit: str | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # The fitted value of each of the model's fields that the fit set.
    values: PlainData
    intervals: dict[str, tuple[float, float]] = {}
    edge: dict[str, tuple[float, ...]] = {}
    """Each parameter at points around the boundary of the 95% confidence region."""
    rivals: dict[str, dict[str, tuple[float, ...]]] = {}
    """The `edge` of each other family of lifetimes that the records cannot rule out."""
    survival: dict[StepColumn, tuple[float, ...]] = {}
    """At some ages, from the records alone: the shares still working, or under minimal repair the
    mean number of failures so far. `counts` has the failures that were logged by each age."""
    gauge: GaugeRecord | None = None
    paths: PathsRecord | None = None
    families: dict[str, float] = {}
    """The AIC of each family that was tried."""
    causes: tuple[str, ...] = ()
    """The causes of failure that were fitted apart, in the order of their numbers."""
    accounting: Accounting | None = None
    reading: ReadingRecord | None = None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Open a pickle, which lacks the keys that came after its release."""
        defaults = {name: each.default for name, each in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    def holds_for(self, model: object) -> bool:
        """Return whether the model still has the fitted values, to within `ROUNDING`."""
        return all(_alike(getattr(model, name, None), value) for name, value in self.values.items())

    @property
    def origin(self) -> str:
        """The opening of a sentence about this fit: "The fit of a, b and c to wear.csv"."""
        commas = max(len(self.values) - 2, 0)
        names = " and ".join(self.values).replace(" and ", ", ", commas)
        return f"The fit of {names} to {self.records}"


class ScenarioFacts(NamedTuple):
    """What a scenario says beside its model's fields."""

    fits: list[FitRecord]
    time_unit: str | None = None
    currency: str | None = None


def _alike(actual: object, fitted: Any) -> bool:
    """Return whether a field's value matches a stored one, with each number within `ROUNDING`."""
    actual = actual.to_dict() if hasattr(actual, "to_dict") else actual
    if isinstance(fitted, dict) and isinstance(actual, dict):
        return all(_alike(actual.get(key), item) for key, item in fitted.items())
    if isinstance(fitted, list) and isinstance(actual, tuple):
        return len(actual) == len(fitted) and all(map(_alike, actual, fitted))
    if isinstance(fitted, int | float) and isinstance(actual, int | float):
        return math.isclose(actual, fitted, rel_tol=ROUNDING)
    return bool(actual == fitted)


def parse_fits(tables: object) -> list[FitRecord]:
    """Check the tables under a scenario's `[fits]`, and return them as records."""
    fix = "Fit again with --into, or remove that table. A model's fields go under [fields]."
    if not isinstance(tables, dict):
        raise InputError(f"fits must hold tables, such as [fits.lifetime]. {fix}")
    fits = []
    for name, table in tables.items():
        try:
            fits.append(FitRecord.model_validate(table))
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, ("fits", name, *first["loc"])))
            raise InputError(f"{key}: {first['msg'].lower()}. {fix}") from None
    return fits


def _facts(model: Model) -> ScenarioFacts:
    """Return the facts of the scenario that the model was read from, if it came from one."""
    source = source_of(model)
    if isinstance(source, ScenarioFacts):
        return source
    return ScenarioFacts(fits=source if isinstance(source, list) else [])  # as in an older pickle


def stored_fits(model: Model) -> list[FitRecord]:
    """Return every fit in the model's scenario, even if its values have been changed since."""
    return _facts(model).fits


def fits_of(model: Model) -> list[FitRecord]:
    """Return the fits in the model's scenario, leaving out any whose values it no longer has."""
    return [fit for fit in stored_fits(model) if fit.holds_for(model)]


def time_unit_of(model: Model) -> str | None:
    """Return the model's unit of time, such as "day", if its scenario or any fit gives one."""
    facts = _facts(model)
    units = [facts.time_unit, *(fit.time_unit for fit in facts.fits)]
    return next((time_units.checked(unit) for unit in units if unit), None)


def currency_of(model: Model) -> str | None:
    """Return the currency of the model's costs, if its scenario names one."""
    return _facts(model).currency


def gauge_of(model: Model) -> GaugeRecord | None:
    """Return the gauge of the scenario's fit of wear, if it has one.

    The gauge does not depend on the fitted values, so it holds even after they are changed.
    """
    for fit in stored_fits(model):
        if fit.gauge:
            return fit.gauge
        for note in fit.notes:  # format 2 had only this sentence
            said = _GAUGE_NOTE.fullmatch(note)
            if said and said["falls_from"]:
                return GaugeRecord(baseline=float(said["falls_from"]), direction=-1)
            if said:
                return GaugeRecord(baseline=float(said["rises_from"]), direction=1)
    return None


def fit_warnings(model: Model) -> tuple[str, ...]:
    """Return the warnings of the model's fits, each opening with the fit that it came from."""
    return tuple(f"{fit.origin}: {warning}" for fit in fits_of(model) for warning in fit.warnings)


def fit_notes(model: Model) -> tuple[str, ...]:
    """Return sentences on each fit's intervals, its own notes, and any doubt about wear-out."""
    sentences = []
    for fit in fits_of(model):
        ranges = [f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in fit.intervals.items()]
        if ranges:
            sentences.append(f"{fit.origin} has 95% intervals of {'; '.join(ranges)}.")
        sentences += fit.notes
    return (*sentences, *wear_out_notes(model))


def wear_out_notes(model: Model) -> Iterator[str]:
    """Yield a note if a fitted lifetime does not wear out but one in its confidence region does."""
    for fit in fits_of(model):
        # A Weibull or a gamma life wears out, with a rising hazard, if its shape is above 1.
        edges = fit.edge, *fit.rivals.values()
        may_wear_out = any(shape > 1 for edge in edges for shape in edge.get("shape", ()))
        lifetimes = [value for value in fit.values.values() if isinstance(value, dict)]
        for law in lifetimes:
            no_wear_out = law.get("family") == "exponential" or law.get("shape", math.inf) <= 1
            if no_wear_out and may_wear_out:
                yield (
                    f"{fit.origin} shows no wear-out, but the records do not rule it out. So PM "
                    "may still pay: compare says how much."
                )
