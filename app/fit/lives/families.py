"""Fits a family of lifetime distributions to spells, by maximum likelihood.

The search is in the log of the shape, and the log of the cumulative hazard at a typical age of
failure. The records fix that hazard well even where few units have failed and the scale is far off.

A point `x` of the search holds those two logs in that order, or only the second for the
exponential. A spell is one stretch of watching a life: it begins at the age `entry`, and the life
ends between the ages `lower` and `upper`. `upper` is infinite if no failure was seen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.families import CLOSED_FORMS, FAMILIES, ClosedForm
from maintgym.envs.core.fields import PlainData
from maintgym.fit import likelihood
from maintgym.fit.hazards import Spells

RIVAL_AIC = 4
"""A family within this of the least AIC is not ruled out: Burnham and Anderson (2002)."""
FEW_FAILURES = 50
"""Below this the likelihood is too lopsided for intervals from its curvature to hold."""

_SHAPE, _SCALE = 0, 1
FITTED = {
    "weibull": {"shape": _SHAPE, "scale": _SCALE},
    "gamma": {"shape": _SHAPE, "scale": _SCALE},
    "lognormal": {"mu": _SCALE, "sigma": _SHAPE},
    "exponential": {"scale": _SCALE},
}
"""Whether each parameter of each family is its shape or its scale. `mu` is the scale's log."""
Hazard = Callable[[np.ndarray], np.ndarray]
"""Gives the cumulative hazard at each age."""


@dataclass(frozen=True)
class FamilyFit:
    """One family's fit: its parameters, their intervals, and how well it fits."""

    distribution: PlainData
    """The mapping that a model's field takes."""
    intervals: dict[str, tuple[float, float]]
    """95% confidence intervals."""
    log_likelihood: float
    aic: float


class Law(NamedTuple):
    """A fit, with what the checks and the scenario need of it."""

    fit: FamilyFit
    hazard: Hazard
    region: dict[str, tuple[float, ...]]
    """Parameters around the boundary of the 95% confidence region."""
    edge_hazards: tuple[Hazard, ...]
    """The cumulative hazard at each of those points."""


class _Part(NamedTuple):
    """The rows with one kind of term in the likelihood."""

    log_ages: np.ndarray
    """The log of each age over the typical age, as (ages that the term needs, rows)."""
    counts: np.ndarray

    def thinned(self) -> "_Part":
        """Return at most about `PILOT_ROWS` rows, each standing for a run of its neighbours."""
        step = 1 + len(self.counts) // likelihood.PILOT_ROWS
        if step == 1:
            return self
        starts = np.arange(0, len(self.counts), step)
        middles = np.minimum(starts + step // 2, len(self.counts) - 1)
        return _Part(
            log_ages=self.log_ages[:, middles], counts=np.add.reduceat(self.counts, starts)
        )


class Sample(NamedTuple):
    """Spells sorted into the likelihood's terms, once for all families."""

    exact: _Part
    """Failures at a known age."""
    survived: _Part
    """Right-censored lives."""
    between: _Part
    """Failures between two ages."""
    entered: _Part
    """Late entries, whose survival until then is divided out."""
    typical_age: float
    """The median of the different ages of failure."""

    @property
    def failures(self) -> float:
        return self.exact.counts.sum() + self.between.counts.sum()

    def thinned(self) -> "Sample":
        """Return a sample with nearly the same likelihood, and few enough rows to be quick."""
        return self._replace(
            exact=self.exact.thinned(),
            survived=self.survived.thinned(),
            between=self.between.thinned(),
            entered=self.entered.thinned(),
        )


def sample_of(spells: Spells) -> Sample:
    """Sort the spells into the terms of the likelihood."""
    ends = np.unique(spells.upper[spells.ended])
    typical = float(ends[len(ends) // 2])

    def part(rows: np.ndarray, *ages: np.ndarray) -> _Part:
        """Sort these rows by age, so that their own order cannot matter, and merge equal ones."""
        chosen = np.array([age[rows] for age in ages])
        order = np.lexsort(chosen) if len(ages) > 1 else chosen[0].argsort()
        starts = np.flatnonzero(np.diff(chosen[:, order], prepend=-1).any(axis=0))
        with np.errstate(divide="ignore"):
            log_ages = np.log(chosen[:, order[starts]] / typical)
        return _Part(log_ages=log_ages, counts=np.add.reduceat(spells.count[rows][order], starts))

    return Sample(
        exact=part(spells.exact, spells.lower),
        survived=part(~spells.ended, spells.lower),
        between=part(spells.between, spells.lower, spells.upper),
        entered=part(spells.entry > 0, spells.entry),
        typical_age=typical,
    )


def _shape_and_shift(form: ClosedForm, x: np.ndarray) -> tuple[np.ndarray, float]:
    """Turn the searched parameters into the shape, and the log of the typical age over the scale.

    The shape is an array, which is empty for the exponential.
    """
    shape = np.exp(x[:-1])
    hazard = np.exp(x[-1])
    if hazard < 1:  # each tail is accurate only from its own side
        return shape, np.log(form.ppf(-np.expm1(-hazard), *shape)).item()
    return shape, np.log(form.isf(np.exp(-hazard), *shape)).item()


def _log_likelihood(form: ClosedForm, sample: Sample) -> likelihood.LogLikelihood:
    """Return the sample's log-likelihood as a function of the searched parameters.

    `form` is the family at a scale of 1. Adding `shift` to a part's `log_ages` gives the logs of
    its ages over the scale, and `shift - log(typical)` is minus the log of the scale.
    """
    exact, survived, between, entered, typical = sample

    def log_likelihood(x: np.ndarray) -> float:
        shape, shift = _shape_and_shift(form, x)

        def hazard(part: _Part) -> np.ndarray:
            return -form.logsf(np.exp(part.log_ages + shift), *shape)

        lower, upper = hazard(between)
        return (
            exact.counts @ form.logpdf(np.exp(exact.log_ages[0] + shift), *shape)
            + exact.counts.sum() * (shift - np.log(typical))
            - survived.counts @ hazard(survived)[0]
            + between.counts @ (np.log(-np.expm1(lower - upper)) - lower)
            + entered.counts @ hazard(entered)[0]
        )

    return log_likelihood


def _start(name: str, pilot: likelihood.LogLikelihood, sample: Sample) -> list[float]:
    """Return the best start among a wide range of shapes, with hazards near the share failed."""
    share = sample.failures / (sample.failures + sample.survived.counts.sum())
    log_hazards = np.log(share) + np.array([-1, 1])
    if len(FITTED[name]) == 1:
        return [log_hazards[0]]
    log_shapes = np.arange(-9.0, 13, 1.5)
    starts = [[log_shape, log_hazard] for log_shape in log_shapes for log_hazard in log_hazards]
    return max(starts, key=lambda x: np.nan_to_num(pilot(np.array(x)), nan=-np.inf))


def _named(name: str, logs: np.ndarray) -> PlainData:
    """Return a family's parameters by name. The last axis of `logs` has log shape and log scale."""
    return {
        parameter: (logs if parameter == "mu" else np.exp(logs))[..., place].tolist()
        for parameter, place in FITTED[name].items()
    }


@np.errstate(all="ignore")
def fit_family(name: str, sample: Sample) -> Law:
    """Fit one of the families in `FITTED`, with its 95% intervals and confidence region.

    The `pilot` likelihood is that of the thinned sample, which is quick and nearly the same.
    """
    form = CLOSED_FORMS[FAMILIES[name].scipy_name]
    thinned = sample.thinned()
    pilot = _log_likelihood(form, thinned)
    start = _start(name, pilot, thinned)
    best = likelihood.maximise(name, _log_likelihood(form, sample), pilot, start)

    def logs(x: np.ndarray) -> np.ndarray:
        """Return the logs of the shape, which is 1 for an exponential, and of the scale."""
        _, shift = _shape_and_shift(form, x)
        # `x[:-1]` is the log of the shape, or is empty and so sums to 0.
        return np.array([x[:-1].sum(), np.log(sample.typical_age) - shift])

    centre = logs(best.point)
    if not np.isfinite(np.exp(centre)).all():
        raise likelihood.NotConvergedError(f"The {name} fit's scale is beyond any number.")

    if sample.failures < FEW_FAILURES:
        # The intervals need a finer contour than the region that is kept.
        around = likelihood.contour(pilot, best, 3 * likelihood.REGION_POINTS)
        region = np.array([logs(x) for x in around])
        limits = np.array([np.nanmin(region, axis=0), np.nanmax(region, axis=0)])
        stride = 1 + (len(region) - 1) // likelihood.REGION_POINTS
        region = region[::stride]
    else:
        slopes = likelihood.jacobian(logs, best.point)
        region = centre + likelihood.ellipse(best.covariance) @ slopes.T
        margins = likelihood.Z95 * np.sqrt(np.diag(slopes @ best.covariance @ slopes.T))
        limits = np.array([centre - margins, centre + margins])

    @np.errstate(all="ignore")
    def hazard(at: np.ndarray, ages: np.ndarray) -> np.ndarray:
        shapes = np.exp(at[: len(best.point) - 1])  # the exponential has none
        return -form.logsf(ages / np.exp(at[_SCALE]), *shapes)

    fit = FamilyFit(
        distribution={"family": name, **_named(name, centre)},
        intervals={key: (low, high) for key, (low, high) in _named(name, limits).items()},
        log_likelihood=float(best.log_likelihood),
        aic=float(2 * len(best.point) - 2 * best.log_likelihood),
    )
    edge = {key: tuple(values) for key, values in _named(name, region).items()}
    edge_hazards = tuple(partial(hazard, point) for point in region if np.isfinite(point).all())
    return Law(fit=fit, hazard=partial(hazard, centre), region=edge, edge_hazards=edge_hazards)
