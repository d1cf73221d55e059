"""How sensitive a renewal model's cost is to the time of PM, and that time to the fitted fields.

PM is preventive maintenance, and its time is a rule's parameter: an age or a level of wear. A fit's
`edge` has its parameters' values at points around the boundary of its 95% confidence region. Its
`rivals` have the same for other families of lifetimes that the records do not rule out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError
from maintgym.envs.files.fits import FitRecord, fits_of
from maintgym.exact.lookup import new_solver, solver_class, solver_for
from maintgym.exact.results import PmCurve
from maintgym.explain import text
from maintgym.explain.presentation import irrelevant, presentation_of
from maintgym.explain.units import reading, unit_after, wear_noun
from maintgym.scenarios import change

ALLOWING = "Allowing for the fit's uncertainty (95%),"
NEAR_BEST = 0.01
"""A cost that is at most this share above the least counts as near it."""
LEAST_SAVING = 1e-6
"""Any smaller saving on running to failure is numerical error."""
TIED = 1e-9
"""Costs that differ by at most this share are equal."""


class Best(NamedTuple):
    """The lowest point of a curve of cost against the time of PM."""

    value: float
    """The curve's parameter there. It is infinite where PM never pays."""
    cost: float
    saving: float
    """As a share of the cost of running to failure."""


@dataclass(frozen=True)
class Sensitivity:
    """A rule's cost against its time of PM, with the best such time and how sure that is."""

    model: Model
    curve: PmCurve
    best: Best
    ends: tuple[Best, Best] | None
    """The ends of each figure's own 95% interval, where the scenario holds a fit's uncertainty."""

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return values of the parameter, closely spaced around the best, and each one's cost."""
        values = self.curve.values
        if self.best.value < math.inf:
            close = self.best.value * np.geomspace(1 / 4, 4, 301)
            values = np.union1d(values, close.clip(values[0], values[-1]))
        return values, self.curve.rates(values)

    def near_best(self) -> tuple[float, float]:
        """Return the range around the best that costs at most 1% more. Its top may be infinite."""
        values, rates = self.points()
        excess = rates - (1 + NEAR_BEST) * self.best.cost

        def crossing(outside: int, inside: int) -> float:
            """Interpolate between two neighbouring points, to where the excess is 0."""
            return float(np.interp(0, excess[[inside, outside]], values[[inside, outside]]))

        lowest = rates.argmin()
        costlier = np.flatnonzero(excess > 0)
        before = costlier[costlier < lowest]
        after = costlier[costlier > lowest]
        low = crossing(before[-1], before[-1] + 1) if len(before) else 0.0
        high = crossing(after[0], after[0] - 1) if len(after) else math.inf
        return low, high

    @property
    def is_of_wear(self) -> bool:
        """Whether the parameter is a level of wear, and not an age."""
        return "wear" in self.curve.parameter

    @property
    def name(self) -> str:
        """What a sentence calls the parameter."""
        return self.curve.parameter.replace("wear", wear_noun(self.model))

    @property
    def _under_rule(self) -> str:
        """Words that name the curve's rule, unless that is the optimum itself."""
        if self.curve.rule in irrelevant(self.model):
            return ""
        return f" of the simpler rule {self.curve.rule}"

    def _span(self, low: str, high: str | None) -> str:
        """Write a range of the parameter in its unit. It has no `high` end if it is open."""
        if not self.is_of_wear:
            if high is None:
                return f"from {unit_after(self.model, low)} up"
            return f"from {low} to {unit_after(self.model, high)}"
        ends = (float(end.replace(",", "")) for end in filter(None, (low, high)))
        first, *last = (reading(self.model, end, 8) for end in ends)
        return f"from {first} to {last[0] if last else 'failure'}"

    def sentences(self) -> list[str]:
        """Say which values of the parameter cost nearly as little as the best."""
        name = self.name + self._under_rule
        if self.best.value == math.inf:
            return [f"No {name} costs less than running to failure."]
        low, high = self.near_best()
        span = self._span(text.figure(low, 3), text.figure(high, 3) if high < math.inf else None)
        return [f"Any {name} {span} costs within {NEAR_BEST:.0%} of the best."]

    def uncertainty(self, lead: str) -> str:
        """Say what the fit leaves open about the best value, in a sentence that `lead` opens."""
        assert self.ends
        name = self.name + self._under_rule
        low, high = self.ends
        if high.saving == 0:
            return f"{lead} no {name} pays."
        if self.best.value == math.inf:
            most_saved = max(high.saving, 0.01)  # so that it does not print as 0%
            return (
                f"{lead} a {name} {self._span(text.figure(low.value, 2), None)} may still save up "
                f"to {most_saved:.0%} on running to failure."
            )
        first, last = (self._as_known("value", end.value) for end in self.ends)
        if high.value == math.inf:
            return f"{lead} the best {name} is {self._span(first, None)}, or never."
        return f"{lead} the best {name} is {self._span(first, last)}."

    def known_cost(self, cost: float) -> str:
        """Write a cost with only the digits that the interval of the best cost supports."""
        return self._as_known("cost", cost)

    def _as_known(self, figure: str, number: float) -> str:
        """Round a number as the interval of `figure`, which is a field of `Best`, allows."""
        assert self.ends
        best = getattr(self.best, figure)
        low, high = (getattr(end, figure) for end in self.ends)
        margins = best - low, high - best
        margin = min(margins) or max(margins)  # the best may be at one end of its interval
        return text.as_known(number, margin)

    def to_dict(self) -> dict[str, object]:
        """Return each figure of the best point, with its interval, as plain data."""
        assert self.ends
        data: dict[str, object] = {"rule": self.curve.rule, "parameter": self.curve.parameter}
        for figure, best in self.best._asdict().items():
            data[figure] = {"best": best, "interval": [getattr(end, figure) for end in self.ends]}
        return data


def sensitivity(model: Model) -> Sensitivity | None:
    """Work out the model's curve of cost against the time of PM. It is None if there is none."""
    pm_curve = presentation_of(model).pm_curve
    solver = solver_for(model)
    # A model's curve is of its own solver's rules, which the solver of a variant may lack.
    if not (pm_curve and solver.usable_rules and isinstance(solver, solver_class(type(model)))):
        return None

    def best_on(possible: Model) -> Best:
        """Find the best point on another machine, with the rule's other parameters as tuned."""
        assert isinstance(possible, RenewalModel)
        assert isinstance(model, RenewalModel)
        if possible.tick > model.tick:  # those parameters must still be playable
            possible = possible.replace(tick=model.tick, max_interval=model.max_interval)
        return _lowest_point(pm_curve(new_solver(possible, None, cache=False), solver))

    # The first solver gives the costs, and the second the rule's other parameters.
    curve = pm_curve(solver, solver)
    best = _lowest_point(curve)
    by_fit = [[best_on(possible) for possible in region] for region in confidence_regions(model)]
    return Sensitivity(
        model=model, curve=curve, best=best, ends=_ends(best, by_fit) if by_fit else None
    )


def _lowest_point(curve: PmCurve) -> Best:
    """Minimise the curve. Of values that cost the same, take the latest."""
    from maintgym.exact.renewal.search import minimise  # slow to import, and few models need it

    cost, (value,) = minimise(curve.rates, [curve.values], starts=2)
    if cost >= curve.run_to_failure * (1 - LEAST_SAVING):
        return Best(value=math.inf, cost=curve.run_to_failure, saving=0.0)
    tied = curve.values[curve.rates(curve.values) <= cost * (1 + TIED)]
    latest = float(tied.max(initial=value))
    return Best(value=latest, cost=cost, saving=1 - cost / curve.run_to_failure)


def _ends(best: Best, by_fit: Sequence[Sequence[Best]]) -> tuple[Best, Best]:
    """Return the ends of each figure's interval. None is below 0, and no saving is above 1."""
    low, high = combined_ends(best, by_fit)
    most = Best(value=np.inf, cost=np.inf, saving=1)
    return Best(*low.clip(0).tolist()), Best(*np.minimum(high, most).tolist())


# From the fits' uncertainty to the interval of any figure.


def confidence_regions(model: Model) -> list[list[Model]]:
    """Return, for each fit that has any, the models over which a figure spans its 95% interval."""
    regions = (
        list(_on_confidence_region(model, part))
        for fit in fits_of(model)
        for part in _by_cause(fit)
    )
    return [region for region in regions if region]


def _by_cause(fit: FitRecord) -> Iterator[FitRecord]:
    """Yield the fit with each cause's part of its edge, since causes are fitted apart."""
    if not fit.causes:
        yield fit
    for number in range(1, len(fit.causes) + 1):
        edge = {name: values for name, values in fit.edge.items() if name.endswith(f"_{number}")}
        yield fit.model_copy(update={"edge": edge})


def _on_confidence_region(model: Model, fit: FitRecord) -> Iterator[Model]:
    """Yield the model at each point that the fit stored on the edge of its confidence region."""
    for changes in _edge_points(fit):
        try:
            yield change(model, changes)
        except InputError as error:
            raise InputError(
                f"{fit.origin} has an edge that cannot be used: {error} Fit again with --into, or "
                "remove edge from the scenario."
            ) from None


def _edge_points(fit: FitRecord) -> Iterator[dict[str, object]]:
    """Yield each point of the fit's edge, and of its rival families', as changes to fields."""
    # An edge has a column for each fitted field, or for each parameter of one fitted distribution.
    field = next(iter(fit.values), "")
    names = [name if name in fit.values else f"{field}.{name}" for name in fit.edge]
    for point in zip(*fit.edge.values(), strict=False):
        yield dict(zip(names, point, strict=True))

    for family, edge in fit.rivals.items():
        for point in zip(*edge.values(), strict=False):
            parameters = dict(zip(edge, point, strict=True))
            yield {field: {"family": family, **parameters}}


def combined_ends(
    centre: Sequence[float], by_fit: Sequence[Sequence[Sequence[float]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and the high ends of several figures' intervals, allowing for every fit.

    Separate fits are independent, so their margins add in squares.

    Args:
        centre: The figures on the fitted model.
        by_fit: The same figures on the confidence regions, by fit, then model, then figure.
    """
    lows = np.array([np.min([centre, *region], axis=0) for region in by_fit])
    highs = np.array([np.max([centre, *region], axis=0) for region in by_fit])
    with np.errstate(invalid="ignore"):  # where PM never pays, the best value is infinite
        low = centre - np.linalg.norm(centre - lows, axis=0)
        high = centre + np.linalg.norm(highs - centre, axis=0)
    finite = np.isfinite(centre)
    return np.where(finite, low, lows.min(axis=0)), np.where(finite, high, np.inf)
