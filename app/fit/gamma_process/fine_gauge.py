"""Maximum likelihood for a gauge with no noise, whose steps are small beside the wear's scatter.

Two rounded readings differ by d with the probability that the true increment, plus the difference
of two uniform errors, is d. That is the gamma density averaged over a triangle, one step to either
side.

Here `grain` is the gauge's step, `rises` are the increments, and `shapes` are their gamma shapes.

An increment's shape is the shape rate times its gap of time. The speed is the mean wear in a unit
of time, which is the shape rate times the scale.
"""

import numpy as np
from scipy import special

from maintgym.envs.engine.compiling import Numbers
from maintgym.fit import likelihood
from maintgym.fit.gamma_process.increments import Increments

NEAR_ZERO = 4.5
"""In steps of the gauge. Below this the density bends too sharply for a three-point rule."""


def _near_zero(rises: np.ndarray, shapes: np.ndarray, scale: Numbers, grain: float) -> np.ndarray:
    """Return log densities, as the second difference of the distribution function's integral."""
    x = np.maximum(rises + grain * np.array([[-1], [0], [1]]), 0) / scale
    integral = x * special.gammainc(shapes, x) - shapes * special.gammainc(shapes + 1, x)
    return np.log(np.diff(integral, 2, axis=0)[0] * scale / grain**2)


def _elsewhere(rises: np.ndarray, shapes: np.ndarray, scale: Numbers, grain: float) -> np.ndarray:
    """Return log densities, averaged over the triangle by Numerov's weights of 1, 10 and 1."""
    x = rises / scale
    plain = (shapes - 1) * np.log(x) - x - special.gammaln(shapes) - np.log(scale)
    if not grain:
        return plain
    # The density one step to either side, over that in the middle.
    below, above = (np.exp((shapes - 1) * np.log1p(d / rises) - d / scale) for d in (-grain, grain))
    return plain + np.log((10 + (below + above)) / 12)


def log_densities(
    rises: np.ndarray, shapes: np.ndarray, scales: np.ndarray, grain: float
) -> np.ndarray:
    """Return the log densities of rounded increments that each have a scale of their own."""
    found = np.empty(len(rises))
    small = rises < NEAR_ZERO * grain
    for rows, method in (small, _near_zero), (~small, _elsewhere):
        if rows.any():
            found[rows] = method(rises[rows], shapes[rows], scales[rows], grain)
    return found


def _log_likelihood(rises: np.ndarray, gaps: np.ndarray, grain: float) -> likelihood.LogLikelihood:
    """Return the log-likelihood as a function of the logs of the shape rate and the mean speed."""
    small = rises < NEAR_ZERO * grain
    large_rises, large_gaps = rises[~small], gaps[~small]

    # The small rises' terms are slow, so equal ones are merged, with gaps rounded to a part in
    # 2,000. A complex number holds each pair of steps and gap.
    rounded_gaps = np.exp(np.log(gaps[small]).round(3))
    steps = np.rint(rises[small] / grain)
    merged, counts = np.unique(steps + 1j * rounded_gaps, return_counts=True)
    small_rises, small_gaps = merged.real * grain, merged.imag

    def log_likelihood(x: np.ndarray) -> float:
        shape_rate = np.exp(x[0])
        scale = np.exp(x[1] - x[0])
        total = _elsewhere(large_rises, shape_rate * large_gaps, scale, grain).sum()
        if len(counts):
            total += counts @ _near_zero(small_rises, shape_rate * small_gaps, scale, grain)
        return total

    return log_likelihood


def grain_that_matters(increments: Increments, grain: float, variance: float) -> float:
    """Return the step that the likelihood must allow for, which is 0 if rounding is negligible.

    `variance` is roughly that of the wear in a unit of time.
    """
    rises = increments.rises
    if not rises.all():  # a gamma increment is never 0, so the gauge has a step after all
        return grain or rises[rises > 0].min()
    # Each end of an increment has a uniform error, of variance grain^2 / 12.
    two_roundings = grain**2 / 6
    adds_little_variance = two_roundings < 1e-3 * variance * increments.gaps.mean()
    return 0 if adds_little_variance and rises.min() > NEAR_ZERO * grain else grain


def fit(increments: Increments, grain: float, variance: float) -> likelihood.Maximum:
    """Fit the logs of the shape rate and the mean speed.

    `variance` is a first guess at that of the wear in a unit of time.
    """
    order = np.lexsort((increments.rises, increments.gaps))
    rises, gaps = increments.rises[order], increments.gaps[order]
    grain = grain_that_matters(increments, grain, variance)
    stride = 1 + len(gaps) // likelihood.PILOT_ROWS
    speed = increments.speed
    return likelihood.maximise(
        "gamma process",
        whole=_log_likelihood(rises, gaps, grain),
        pilot=_log_likelihood(rises[::stride], gaps[::stride], grain),
        start=np.log([speed**2 / variance, speed]).tolist(),
    )
