"""Chooses the estimator that suits the gauge, and relates its readings to the model's wear.

The model's wear is 0 when new, and only rises. `grain` is the step to which the gauge rounds.

An increment is a rise in wear over a gap of time. `Moments` holds the mean (`speed`) and the
`variance` of the wear in a unit of time, and the variance of a reading's `error`. Noise is the part
of that error which is not rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.fit.gamma_process import fine_gauge, rough_gauge
from maintgym.fit.gamma_process.increments import LEAST_FOR_NOISE, Increments
from maintgym.fit.gamma_process.rough_gauge import Moments
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.records import Pairs, first_of_unit

COARSE = 0.1
"""A gauge is coarse if its rounding makes more than this share of the increments' variance."""

UNLIKE = 0.1
"""New units differ too much if their readings spread over this share of the way to failure."""


class Estimate(NamedTuple):
    """A fitted gamma process, with the gauge's errors and the increments that it came from."""

    moments: Moments
    covariance: np.ndarray
    """Of the logs of the shape rate and the scale."""
    log_likelihood: float
    increments: Increments
    """Those that were used, which on a coarse gauge each span several readings."""
    noise: float = 0.0
    """The standard deviation of a reading's error, apart from rounding."""
    resolved: bool = True
    """If not, the wear's scatter is too small to see, and was set to its standard error."""

    @property
    def speed_error(self) -> float:
        """The standard error of the mean speed, as a share of it."""
        # The log of the speed is the sum of the two logs, so its variance sums the whole matrix.
        return float(np.sqrt(max(self.covariance.sum(), 0)))


def rounding_variance(grain: float) -> float:
    """Return the variance that rounding adds to a reading, as a uniform error over one step."""
    return grain**2 / 12


def estimate(increments: Increments, grain: float) -> Estimate:
    """Fit one process to all units: exactly if the gauge is fine, and else through its errors."""
    rises, gaps = increments.rises, increments.gaps
    speed = increments.speed
    variance = ((rises - speed * gaps) ** 2).sum() / gaps.sum()
    variance = max(variance, 1e-12 * speed**2 * gaps.mean())
    rounding = rounding_variance(grain)
    has_dips = rises.min() < 0
    is_coarse = 2 * rounding > COARSE * variance * gaps.mean()
    guess = Moments(speed=speed, variance=variance, error=rounding)

    if len(rises) < LEAST_FOR_NOISE:
        if rises.all():  # so few readings may all be round by chance
            grain = 0.0
    elif has_dips or is_coarse:
        return _through_errors(increments, grain, noisy=has_dips)
    elif rough_gauge.shows_noise(increments, guess):
        return _through_errors(increments, grain, noisy=True)

    best = fine_gauge.fit(increments, grain, variance)
    shape_rate, speed = np.exp(best.point)
    to_scale = np.array([[1, 0], [-1, 1]])  # log scale = log speed - log shape_rate
    return Estimate(
        moments=Moments(speed=speed, variance=speed**2 / shape_rate, error=rounding),
        covariance=to_scale @ best.covariance @ to_scale.T,
        log_likelihood=best.log_likelihood,
        increments=increments,
    )


def _errors_are_independent(increments: Increments, moments: Moments, grain: float) -> bool:
    """Return whether the roundings at the two ends of an increment are nearly independent.

    They are alike unless the wear between them scatters over a good part of a step. Their
    correlation is about the size of the increment's characteristic function at 2 pi / grain.
    """
    if not grain:
        return True
    speed, variance, error = moments
    frequency = 2 * np.pi / grain
    rounding = rounding_variance(grain)
    shapes = speed**2 / variance * increments.gaps
    scale = variance / speed
    exponents = shapes / 2 * np.log1p((frequency * scale) ** 2) + frequency**2 * (error - rounding)
    correlation = np.exp(-exponents).mean()
    # What the two roundings share must be under 2% of the variance of a mean increment's wear.
    return 2 * rounding * correlation < 0.02 * variance * increments.gaps.mean()


def _through_errors(every: Increments, grain: float, noisy: bool) -> Estimate:
    """Fit readings that are coarse or `noisy`, by the normal likelihood of `rough_gauge`.

    Ever more increments are joined, until the errors at their ends are independent.
    """
    rounding = rounding_variance(grain)
    fewest = 3 * len(set(every.units.tolist())) if noisy else 3
    used = every
    stride = 1
    while True:
        moments, covariance = rough_gauge.fit(used, rounding, noisy)
        stride *= 2
        longer = every.joined(stride)
        can_join = fewest <= len(longer.gaps) < len(used.gaps)
        if moments.speed <= 0 or not can_join or _errors_are_independent(used, moments, grain):
            break
        used = longer

    # Noise would have turned some of many equal readings into dips.
    may_hide_noise = not noisy and np.count_nonzero(every.rises == 0) < 10
    if may_hide_noise and rough_gauge.shows_noise(used, moments):
        return _through_errors(every, grain, noisy=True)
    # `covariance` is that of the speed and the variance, in that order.
    least_speed = 2 * np.sqrt(covariance[0, 0]) if noisy else 0
    if moments.speed <= least_speed:
        raise NotConvergedError(
            "The readings show no wear beyond their noise, so no process can be fitted. Add "
            "readings over a longer time."
        )

    # Where the gauge's errors swamp the wear's variance, that is at least its standard error.
    is_swamped = moments.variance * used.gaps.mean() < 4 * moments.error
    least_variance = np.sqrt(covariance[1, 1]) if is_swamped else 0.0
    resolved = moments.variance > least_variance
    moments = moments._replace(variance=max(moments.variance, least_variance))

    # shape_rate = speed^2 / variance, and scale = variance / speed
    to_logs = np.array([[2, -1], [-1, 1]]) / (moments.speed, moments.variance)
    return Estimate(
        moments=moments,
        covariance=to_logs @ (covariance + rough_gauge.skew_correction(used, moments)) @ to_logs.T,
        log_likelihood=rough_gauge.log_likelihood(used, moments),
        increments=used,
        noise=float(np.sqrt(max(moments.error - rounding, 0))) if noisy else 0.0,
        resolved=bool(resolved),
    )


class Gauge(NamedTuple):
    """How a gauge's readings stand for the model's wear."""

    direction: int
    """1 if the readings rise with wear, and -1 if they fall."""
    baseline: float | None
    """The reading of a new unit, if it is known."""
    failure: float | None
    """The reading of a failed one, if it was given."""

    @property
    def failure_level(self) -> float | None:
        """The wear from new to failure, if both readings are known."""
        if self.failure is None or self.baseline is None:
            return None
        return float(f"{self.direction * (self.failure - self.baseline):.12g}")

    def wear_in_words(self) -> str:
        """Return a phrase for how wear follows from a reading, such as "the reading less 5"."""
        if self.baseline is None:
            return f"the reading's {'rise' if self.direction > 0 else 'fall'} since new"
        if self.direction > 0:
            return f"the reading less {self.baseline:.6g}"
        return f"{self.baseline:.6g} less the reading"


def check_reading(name: str, value: object) -> None:
    """Refuse the argument `name` unless it is None or a finite number."""
    number = isinstance(value, int | float | np.number) and math.isfinite(value)
    if not (value is None or number):
        raise InputError(f"{name} must be a reading of the gauge, such as 6.5; not {value!r}.")


def calibrated(
    table: Table, given: Gauge, levels: np.ndarray, pairs: Pairs, found: Estimate
) -> Gauge:
    """Return the gauge with its baseline, taken from the records if it was not given.

    `levels` has each row's reading. Any reading at failure is checked against the baseline.
    """
    first = first_of_unit(pairs.units)
    first_readings = levels[pairs.before[first]]
    first_times = pairs.starts[first]
    when_new = first_readings if pairs.dated else first_readings[first_times == 0]

    gauge = given
    is_from_new_units = given.baseline is None and len(when_new) > 0
    if is_from_new_units:
        baseline = float(np.median(when_new) if pairs.dated else when_new.mean())
        # A baseline within three standard errors of 0 is taken to be 0.
        near_zero = abs(baseline) < 3 * found.noise / np.sqrt(len(when_new))
        gauge = given._replace(baseline=0.0 if near_zero else baseline)
        if pairs.dated:
            table.notes.append(
                "Units were taken as new at their first readings; or give --baseline."
            )
    elif (
        given.baseline is None
        and given.direction > 0
        and _lead_back_to_zero(first_readings, first_times, found)
    ):
        gauge = given._replace(baseline=0.0)

    if given.failure is not None:
        _check_failure_level(table, gauge)
        variance_when_new = np.var(when_new) - found.moments.error if is_from_new_units else 0
        if variance_when_new > (UNLIKE * (gauge.failure_level or 0)) ** 2:
            table.warnings.append(
                f"Units begin at readings from {when_new.min():.6g} to {when_new.max():.6g}, and "
                f"the model starts all at {gauge.baseline:.6g}. The first inspection comes too "
                "late for those nearer failure. Give the worst reading of a new unit as --baseline."
            )
    if gauge.baseline != 0 and (gauge.baseline is not None or gauge.direction < 0):
        table.notes.append(f"Wear is {gauge.wear_in_words()}.")
    return gauge


def _lead_back_to_zero(readings: np.ndarray, times: np.ndarray, found: Estimate) -> bool:
    """Return whether the units' first readings, all after time 0, fit a start from 0 at time 0."""
    if times.min() <= 0:
        return False
    speed, variance, error = found.moments
    from_scatter = (variance * times + error).sum()
    from_speed = (speed * times.sum()) ** 2 * found.speed_error**2
    excess = (readings - speed * times).sum()
    return abs(excess) < 3 * np.sqrt(from_scatter + from_speed)


def _check_failure_level(table: Table, gauge: Gauge) -> None:
    """Refuse a reading at failure if there is no baseline, or it lies on the wrong side of that."""
    if gauge.failure_level is None:
        raise InputError(
            f"{table.name} has no readings at time 0, so the way from new to failure_level is "
            "unknown. Give --baseline, the reading of a new unit."
        )
    if gauge.failure_level <= 0:
        moves, side = ("rise", "above") if gauge.direction > 0 else ("fall", "below")
        raise InputError(
            f"The readings {moves} from {gauge.baseline:.6g}, so failure_level must be {side} "
            f"that; not {gauge.failure:g}. Give it as the gauge would read it."
        )
