"""Fits a family of lifetime distributions to spells, by maximum likelihood.

The search is in the log of the shape, and the log of the cumulative hazard at a typical age of
failure. The records fix that hazard well even where few units have failed and the scale is far off.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from maintgym.fit import likelihood
from maintgym.fit.hazards import Spells

FEW_FAILURES = 50
"""Below this the likelihood is too lopsided for intervals from its curvature to hold."""


class Family(NamedTuple):
    """The law of u, which is the log of the age over the scale, given the shape."""

    hazard: Callable[[float, np.ndarray], np.ndarray]
    """Cumulative."""
    log_density: Callable[[float, np.ndarray], np.ndarray]
    inverse: Callable[[float, float], float]
    """The u at which the cumulative hazard has a given value."""
    parameters: dict[str, int]
    """Whether each is the shape, 0, or the scale, 1. `mu` is the scale's logarithm."""


def _gamma_hazard(shape: float, u: np.ndarray) -> np.ndarray:
    x, hazard = np.exp(u), np.empty(u.shape)
    early = x < shape  # each tail is accurate only from its own side
    hazard[early] = -np.log1p(-special.gammainc(shape, x[early]))
    hazard[~early] = -np.log(special.gammaincc(shape, x[~early]))
    return hazard


def _gamma_inverse(shape: float, hazard: float) -> float:
    if hazard < 1:
        return np.log(special.gammaincinv(shape, -np.expm1(-hazard)))
    return np.log(special.gammainccinv(shape, np.exp(-hazard)))


_WEIBULL = Family(
    lambda shape, u: np.exp(shape * u),
    lambda shape, u: np.log(shape) + shape * u - np.exp(shape * u),
    lambda shape, hazard: np.log(hazard) / shape,
    {"shape": 0, "scale": 1},
)
FAMILIES = {
    "weibull": _WEIBULL,
    "gamma": Family(
        _gamma_hazard,
        lambda shape, u: shape * u - np.exp(u) - special.gammaln(shape),
        _gamma_inverse,
        {"shape": 0, "scale": 1},
    ),
    "lognormal": Family(
        lambda sigma, u: -special.log_ndtr(-u / sigma),
        lambda sigma, u: -((u / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi)),
        lambda sigma, hazard: -sigma * special.ndtri_exp(-hazard),
        {"mu": 1, "sigma": 0},
    ),
    "exponential": _WEIBULL._replace(parameters={"scale": 1}),
}


@dataclass(frozen=True)
class FamilyFit:
    distribution: dict[str, Any]
    """The mapping that a model's field takes."""
    intervals: dict[str, tuple[float, float]]
    """95% confidence intervals."""
    log_likelihood: float
    aic: float


class Law(NamedTuple):
    """A fit, with what the checks and the scenario need of it."""

    fit: FamilyFit
    hazard: Callable[[np.ndarray], np.ndarray]
    """Cumulative, by age."""
    edge: dict[str, tuple[float, ...]]
    """Parameters around the edge of the 95% region."""


class _Part(NamedTuple):
    """The rows with one kind of term in the likelihood."""

    log_ages: np.ndarray
    """A row for each age that the term needs, over the typical age."""
    counts: np.ndarray

    def thinned(self) -> "_Part":
        step = 1 + len(self.counts) // likelihood.PILOT_ROWS
        if step == 1:
            return self
        starts = np.arange(0, len(self.counts), step)
        middles = np.minimum(starts + step // 2, len(self.counts) - 1)
        return _Part(self.log_ages[:, middles], np.add.reduceat(self.counts, starts))


class Sample(NamedTuple):
    """Spells sorted into the likelihood's terms, once for all families."""

    exact: _Part
    survived: _Part
    between: _Part
    entered: _Part
    typical_age: float

    @property
    def failures(self) -> float:
        return self.exact.counts.sum() + self.between.counts.sum()


def sample_of(spells: Spells) -> Sample:
    entry, lower, upper, count = spells
    ends = np.unique(upper[spells.ended])
    typical = float(ends[len(ends) // 2])

    def part(rows: np.ndarray, *ages: np.ndarray) -> _Part:
        """In order, so that the rows' own order cannot matter, and with equal ones merged."""
        chosen = np.array([age[rows] for age in ages])
        order = np.lexsort(chosen) if len(ages) > 1 else chosen[0].argsort()
        starts = np.flatnonzero(np.diff(chosen[:, order], prepend=-1).any(axis=0))
        with np.errstate(divide="ignore"):
            log_ages = np.log(chosen[:, order[starts]] / typical)
        return _Part(log_ages, np.add.reduceat(count[rows][order], starts))

    return Sample(
        part(spells.exact, lower),
        part(~spells.ended, lower),
        part(spells.between, lower, upper),
        part(entry > 0, entry),
        typical,
    )


def _shape_and_shift(family: Family, x: np.ndarray) -> tuple[float, float]:
    """From the searched parameters to the shape, and to u at the typical age."""
    shape = np.exp(x[0]) if len(x) == 2 else 1.0
    return shape, family.inverse(shape, np.exp(x[-1]))


def _log_likelihood(family: Family, sample: Sample) -> likelihood.LogLikelihood:
    exact, survived, between, entered, typical = sample
    to_ages = exact.counts @ (exact.log_ages[0] + np.log(typical))

    def log_likelihood(x: np.ndarray) -> float:
        shape, shift = _shape_and_shift(family, x)

        def hazard(part: _Part) -> np.ndarray:
            return family.hazard(shape, part.log_ages + shift)

        lower, upper = hazard(between)
        return (
            exact.counts @ family.log_density(shape, exact.log_ages[0] + shift)
            - to_ages
            - survived.counts @ hazard(survived)[0]
            + between.counts @ (np.log(-np.expm1(lower - upper)) - lower)
            + entered.counts @ hazard(entered)[0]
        )

    return log_likelihood


def _start(family: Family, pilot: likelihood.LogLikelihood, sample: Sample) -> list[float]:
    """The best of some shapes, each with a hazard from the share that failed."""
    share = sample.failures / (sample.failures + sample.survived.counts.sum())
    hazards = np.log(share) + np.array([-1, 1])
    if len(family.parameters) == 1:
        return [hazards[0]]
    starts = [[shape, hazard] for shape in np.arange(-9.0, 13, 1.5) for hazard in hazards]
    return max(starts, key=lambda x: np.nan_to_num(pilot(np.array(x)), nan=-np.inf))


@np.errstate(all="ignore")
def fit_family(name: str, sample: Sample) -> Law:
    family = FAMILIES[name]
    thinned = Sample._make([*(part.thinned() for part in sample[:4]), sample.typical_age])
    pilot = _log_likelihood(family, thinned)
    best = likelihood.maximise(
        name, _log_likelihood(family, sample), pilot, _start(family, pilot, thinned)
    )

    def logs(x: np.ndarray) -> np.ndarray:
        """Of the family's own parameters."""
        shape, shift = _shape_and_shift(family, x)
        return np.array([np.log(shape), np.log(sample.typical_age) - shift])

    def named(values: np.ndarray) -> dict[str, Any]:
        return {
            parameter: (values if parameter == "mu" else np.exp(values))[..., place].tolist()
            for parameter, place in family.parameters.items()
        }

    centre = logs(best.point)
    if not np.isfinite(np.exp(centre)).all():
        raise likelihood.NotConvergedError(f"The {name} fit's scale is beyond any number.")
    if sample.failures < FEW_FAILURES:
        around = likelihood.contour(pilot, best, 3 * likelihood.EDGE_POINTS)
        edge = np.array([logs(x) for x in around])
        limits = np.array([np.nanmin(edge, axis=0), np.nanmax(edge, axis=0)])
        edge = edge[:: 1 + (len(edge) - 1) // likelihood.EDGE_POINTS]
    else:
        slopes = likelihood.jacobian(logs, best.point)
        edge = centre + likelihood.ellipse(best.covariance) @ slopes.T
        margins = likelihood.Z95 * np.sqrt(np.diag(slopes @ best.covariance @ slopes.T))
        limits = np.array([centre - margins, centre + margins])

    @np.errstate(all="ignore")
    def hazard(ages: np.ndarray) -> np.ndarray:
        return family.hazard(np.exp(centre[0]), np.log(ages) - centre[1])

    fit = FamilyFit(
        {"family": name, **named(centre)},
        {parameter: (low, high) for parameter, (low, high) in named(limits).items()},
        float(best.log_likelihood),
        float(2 * len(best.point) - 2 * best.log_likelihood),
    )
    return Law(fit, hazard, {key: tuple(values) for key, values in named(edge).items()})
