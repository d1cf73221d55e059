"""The gamma process in which each unit has a scale of its own, by maximum likelihood.

With a fine gauge, a unit's inverse scale integrates out in closed form: Lawless and Crowder (2004).
With a coarse or noisy one, the normal likelihood of `rough_gauge` is integrated over it by
Gauss-Hermite quadrature. The intervals come from the profile likelihood, with critical values for
small samples.

Over units, the inverse scale is gamma distributed, with shape 2 + 1 / spread^2 and rate
scale * (shape - 1). The spread is the coefficient of variation of the units' scales.

A point `x` of the search holds the log of the shape rate, the log of the speed (the mean wear in a
unit of time), the spread, and perhaps the noise, over the root of `scatter`. So `x[:SPREAD]` is the
two logs, and `x[:NOISE]` is a point without noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.fit.gamma_process import fine_gauge, rough_gauge
from maintgym.fit.gamma_process.estimate import COARSE, Estimate, rounding_variance
from maintgym.fit.gamma_process.increments import Increments
from maintgym.fit.gamma_process.profile import (
    NOISE,
    REACH,
    SCALE,
    SHAPE_RATE,
    SPEED,
    SPREAD,
    ProfileLikelihood,
)
from maintgym.fit.gamma_process.rough_gauge import Moments
from maintgym.fit.likelihood import LogLikelihood

NAMES = "shape_rate", "scale", "scale_spread"
LEAST_UNITS = 5
LEAST_REPEATS = 5
"""Increments beyond each unit's first. Only they tell a unit's own rate from chance."""
MOST_INCREMENTS = 20_000
NODES = 7
"""The points of the Gauss-Hermite quadrature."""
LEAST_SPREAD, MOST_SPREAD = 1e-3, 3.0
SHOWS_NOISE = 5.41 / 2
"""The gain in log-likelihood that noise must bring: a one-sided test at the 1% level."""


class UnlikeUnits(NamedTuple):
    """The fit of units that differ. Its dictionaries have the keys in `NAMES`."""

    estimate: Estimate
    """Its `moments` are those within a unit. Its `covariance` is still that of the pooled fit."""
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    edge: dict[str, tuple[float, ...]]
    """Points around the 95% confidence region. There are none where the spread is 0."""


def require_enough(increments: Increments) -> None:
    """Refuse records that are too few to show how units differ, or too many to fit quickly."""
    units = len(np.unique(increments.units))
    count = len(increments.units)
    instead = "If not, leave out --unlike-units, and fit one rate for all."
    if units < LEAST_UNITS:
        raise InputError(
            f"Only {units} of the units have two readings, and telling how much units differ takes "
            f"at least {LEAST_UNITS}. Do you have readings of more units? {instead}"
        )
    if count - units < LEAST_REPEATS:
        raise InputError(
            "Nearly every unit has just two readings, so a fast unit cannot be told from a chance "
            f"spurt of wear. Do you have more readings of each? {instead}"
        )
    if count > MOST_INCREMENTS:
        raise TooLargeError(
            f"--unlike-units takes up to {MOST_INCREMENTS:,} pairs of readings, and there are "
            f"{count:,}. Use fewer readings of each unit, or some of the units."
        )


# The likelihoods.


def _renumbered_units(increments: Increments) -> np.ndarray:
    """Return each increment's unit, numbered so as to skip those that have no increment."""
    _, units = np.unique(increments.units, return_inverse=True)
    return units


def _of_fine_gauge(increments: Increments, grain: float) -> LogLikelihood:
    """Return the log-likelihood of readings with no noise, rounded to steps of `grain`."""
    rises, gaps = increments.rises, increments.gaps
    units = _renumbered_units(increments)
    totals = np.bincount(units, rises)
    times = np.bincount(units, gaps)

    def log_likelihood(x: np.ndarray) -> float:
        shape_rate = np.exp(x[SHAPE_RATE])
        prior_shape = 2 + x[SPREAD] ** -2
        prior_rate = np.exp(x[SPEED] - x[SHAPE_RATE]) * (prior_shape - 1)
        shapes = shape_rate * times

        # The likelihood at each unit's own best inverse scale, times the factor that turns it into
        # the mean over all scales. That factor is exact without rounding, which hardly changes it.
        inverse = (prior_shape + shapes) / (prior_rate + totals)
        given = fine_gauge.log_densities(rises, shape_rate * gaps, 1 / inverse[units], grain)
        factor = special.gammaln(shapes) - special.betaln(prior_shape, shapes) + inverse * totals
        factor -= prior_shape * np.log1p(totals / prior_rate) + shapes * np.log(
            prior_shape + shapes
        )
        return given.sum() + factor.sum()

    return log_likelihood


def _moments(x: np.ndarray, rounding: float, scatter: float) -> Moments:
    """Return the moments within a unit, averaged over units.

    `rounding` and `scatter` are the variances of a reading's rounding and of an increment.
    """
    speed = np.exp(x[SPEED])
    noise = x[NOISE:]  # empty if no noise is fitted
    return Moments(
        speed=speed,
        variance=speed**2 / np.exp(x[SHAPE_RATE]) * (1 + x[SPREAD] ** 2),
        error=rounding + scatter * noise @ noise,
    )


def _of_rough_gauge(increments: Increments, rounding: float, scatter: float) -> LogLikelihood:
    """Return the normal log-likelihood of coarse or noisy readings, over each unit's scale."""
    units = _renumbered_units(increments)
    totals = np.bincount(units, increments.rises).clip(0)
    times = np.bincount(units, increments.gaps)
    nodes, weights = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(NODES))

    # Each unit is repeated for each node, so that one factorisation serves them all.
    cases = (units + len(times) * np.arange(NODES)[:, None]).ravel()
    rises = np.tile(increments.rises, NODES)
    gaps = np.tile(increments.gaps, NODES)
    repeated = increments._replace(gaps=gaps, units=cases)

    def log_likelihood(x: np.ndarray) -> float:
        shape_rate = np.exp(x[SHAPE_RATE])
        speed, _, error = _moments(x, rounding, scatter)
        prior_shape = 2 + x[SPREAD] ** -2
        prior_rate = speed / shape_rate * (prior_shape - 1)
        shapes = shape_rate * times

        # The nodes lie around what the unit's total tells of the log of its inverse scale. The
        # gauge's errors make that total tell as little as an exact one of a smaller shape.
        effective_shapes = 1 / (1 / shapes + 2 * error / (speed * times) ** 2)
        posterior_shapes = prior_shape + effective_shapes
        posterior_rates = prior_rate + effective_shapes * totals / shapes
        width = posterior_shapes**-0.5
        inverse = posterior_shapes / posterior_rates * np.exp(width * nodes)  # (nodes, units)

        own_speeds = shape_rate / inverse.ravel()[cases]
        moments = Moments(speed=speed, variance=own_speeds**2 / shape_rate, error=error)
        surprises, spreads = rough_gauge.whitened(repeated, moments, rises - own_speeds * gaps)
        logs = -np.bincount(cases, surprises**2 / 2 + np.log(spreads * np.sqrt(2 * np.pi)))

        # Weigh each node by the quadrature, and by the prior density of the log inverse scale.
        logs = logs.reshape(NODES, -1) + np.log(weights * width) + nodes**2 / 2
        scaled = prior_rate * inverse
        logs += prior_shape * np.log(scaled) - scaled - special.gammaln(prior_shape)
        return np.logaddexp.reduce(logs).sum()

    return log_likelihood


# The fit.


class _ChosenLikelihood(NamedTuple):
    """The likelihood that suits the gauge, maximised."""

    profile: ProfileLikelihood
    bounds: np.ndarray
    scatter: float
    """The variance of an increment about its own unit's rate, in which noise is measured."""
    has_noise: bool
    inflation: float
    """How many times less sure a variance is than the likelihood says."""


def _search(every: Increments, used: Increments, grain: float) -> _ChosenLikelihood:
    """Choose between the fine, the coarse and the noisy likelihood of `used`, and maximise it.

    `every` has the increments before any were joined.
    """
    rounding = rounding_variance(grain)
    units = _renumbered_units(used)
    speeds = np.bincount(units, used.rises) / np.bincount(units, used.gaps)
    residuals = used.rises - speeds[units] * used.gaps
    freedom = len(units) - len(speeds)
    scatter = max(residuals @ residuals / freedom, rounding, (1e-4 * used.rises.mean()) ** 2)

    speed = max(speeds.mean(), used.speed / 2)
    gap = used.gaps.mean()
    spread = np.clip(speeds.std() / speed, 0.05, 1)
    start = np.array([np.log(speed**2 * gap / scatter), np.log(speed), spread, 0.3])
    log_bounds = start[:SPREAD, None] + [-REACH, REACH]
    bounds = np.array([*log_bounds, (LEAST_SPREAD, MOST_SPREAD), (1e-3, 3)])

    rough = _of_rough_gauge(used, rounding, scatter)
    clean = ProfileLikelihood(rough, start[:NOISE], bounds[:NOISE])
    noisy = ProfileLikelihood(rough, start, bounds)
    has_noise = bool(every.rises.min() < 0 or noisy.top > clean.top + SHOWS_NOISE)
    is_coarse = len(units) < len(every.units) or 2 * rounding > COARSE * scatter

    if has_noise or is_coarse:
        profile = noisy if has_noise else clean
        # Heavy tails make a variance less sure than the normal likelihood says.
        own_speeds = np.maximum(speeds[units], 0)
        from_wear = own_speeds**2 * used.gaps / np.exp(profile.best[SHAPE_RATE])
        expected = from_wear + 2 * _moments(profile.best, rounding, scatter).error
        squares = residuals**2 / np.maximum(expected, 1e-6 * scatter)
        # The squares of normal residuals have a variance of twice their squared mean.
        inflation = max(squares.var() / squares.mean() ** 2 / 2, 1) if squares.any() else 1
    else:
        fine = _of_fine_gauge(used, fine_gauge.grain_that_matters(used, grain, scatter / gap))
        profile = ProfileLikelihood(fine, start[:NOISE], bounds[:NOISE])
        inflation = 1.0
    return _ChosenLikelihood(
        profile=profile, bounds=bounds, scatter=scatter, has_noise=has_noise, inflation=inflation
    )


def _drop(count: int, freedom: int) -> float:
    """Return the fall in log-likelihood at the ends of Student's 95% interval for a normal mean."""
    return count / 2 * np.log1p(special.stdtrit(freedom, 0.975) ** 2 / freedom)


def _parameters(x: np.ndarray) -> dict[str, np.ndarray]:
    """Return the model's parameters by name, at a point or at each column of points."""
    return {
        "shape_rate": np.exp(x[SHAPE_RATE]),
        "scale": np.exp(x[SPEED] - x[SHAPE_RATE]),
        "scale_spread": x[SPREAD],
    }


def fit(every: Increments, pooled: Estimate, grain: float) -> UnlikeUnits:
    """Fit a process whose scale varies by unit, with its intervals and its confidence region.

    `pooled` is the fit of one process to all of `every`, and `grain` is the gauge's step.
    """
    used = pooled.increments
    unit_count = len(np.unique(used.units))
    if len(used.units) - unit_count < LEAST_REPEATS:  # the pooled fit joined too many
        used = every
    search = _search(every, used, grain)
    profile = search.profile

    within_units = search.inflation * _drop(len(used.units), len(used.units) - unit_count)
    between_units = _drop(unit_count, unit_count - 1)
    drops = {SHAPE_RATE: within_units, SCALE: within_units, SPREAD: between_units}
    ends = np.array(
        [[profile.end(index, side, drop) for side in (-1, 1)] for index, drop in drops.items()]
    )

    best = profile.best
    resolved = bool(np.isfinite(ends[SHAPE_RATE, 1]))
    if not resolved:  # as the pooled fit does, it allows as much scatter as one standard error
        one_stderr_down = profile.end(SHAPE_RATE, side=-1, drop=0.5)
        best = profile.at(SHAPE_RATE, max(one_stderr_down, search.bounds[SHAPE_RATE, 0])).point

    values = {name: float(value) for name, value in _parameters(best).items()}
    edge = {}
    if best[SPREAD] > 2 * LEAST_SPREAD:
        # The mean speed, like the spread, is known only as well as the number of units allows.
        region = profile.region(best, ends, np.array([within_units, between_units, between_units]))
        edge = {name: tuple(each.tolist()) for name, each in _parameters(region.T).items()}
    else:
        values["scale_spread"] = 0.0
    # `ends` has rows for the log shape rate, the log scale and the spread, each as (low, high).
    limits = np.vstack([np.exp(ends[:SPREAD]), ends[SPREAD].clip(0)])

    rounding = rounding_variance(grain)
    moments = _moments(best, rounding, search.scatter)
    estimate = Estimate(
        moments=moments,
        covariance=pooled.covariance,
        log_likelihood=profile.top,
        increments=used,
        noise=float(np.sqrt(max(moments.error - rounding, 0))) if search.has_noise else 0.0,
        resolved=resolved,
    )
    intervals = dict(zip(NAMES, map(tuple, limits.tolist()), strict=True))
    return UnlikeUnits(estimate=estimate, values=values, intervals=intervals, edge=edge)
