"""Maximum likelihood in one or two parameters, with a check that the maximum is no plateau."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from maintgym.envs.errors import InputError

Z95 = 1.959963984540054
"""A standard normal variable is within this of 0 with probability 95%."""
PILOT_ROWS = 5_000
REGION_POINTS = 16

LogLikelihood = Callable[[np.ndarray], float]
"""Of unconstrained parameters near 1 in scale."""


class NotConvergedError(InputError):
    """The likelihood has no clear maximum."""


class Maximum(NamedTuple):
    point: np.ndarray
    covariance: np.ndarray
    log_likelihood: float


def _derivatives(f: LogLikelihood, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    h, here = 3e-4, f(x)
    steps = h * np.eye(len(x))
    up, down = np.array([[f(x + step), f(x - step)] for step in steps]).T
    bends = up + down - 2 * here
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(x)), 2):
        both = f(x + steps[i] + steps[j]) + f(x - steps[i] - steps[j]) - 2 * here
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return here, (up - down) / (2 * h), hessian / h**2


def maximise(
    name: str, whole: LogLikelihood, pilot: LogLikelihood, start: Sequence[float]
) -> Maximum:
    """A simplex search on the `pilot`, which uses only some rows, then Newton's method on all."""

    def cost_of(log_likelihood: LogLikelihood) -> LogLikelihood:
        def cost(x: np.ndarray) -> float:
            value = log_likelihood(x) if abs(x - start).max() < 20 else np.nan
            return -value if np.isfinite(value) else 1e300

        return cost

    simplex = start + np.eye(len(start) + 1, len(start)) / 2
    options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-7, "maxfev": 1000}
    with np.errstate(all="ignore"):
        for searched in (pilot, whole):
            x = minimize(cost_of(searched), start, method="Nelder-Mead", options=options).x
            if found := _newton(cost_of(whole), x):
                return found
    raise NotConvergedError(
        f"The {name} fit did not converge: these records do not pin its parameters down. Add "
        "records that differ from one another, or choose a simpler model."
    )


def _newton(cost: LogLikelihood, x: np.ndarray) -> Maximum | None:
    for _ in range(12):
        here, slope, hessian = _derivatives(cost, x)
        if not np.isfinite(hessian).all():
            return None
        bends, axes = np.linalg.eigh(hessian)
        if not 1e-4 < bends[0] < 1e200:
            return None
        step = axes @ (axes.T @ slope / bends)
        x = x - step
        if step @ slope < 1e-7:
            # A likelihood that only levels off is flat too, but does not fall on both sides.
            flattest = axes[:, 0] * min(1, bends[0] ** -0.5)
            falls = min(cost(x + flattest), cost(x - flattest)) > here + 1e-6
            return Maximum(x, axes / bends @ axes.T, -here) if falls else None
    return None


def ellipse(covariance: np.ndarray, points: int = REGION_POINTS) -> np.ndarray:
    """Offsets from an estimate, over which any linear function of it spans its 95% interval."""
    turns = np.linspace(0, 2 * np.pi, points, endpoint=False)
    circle = np.column_stack([np.cos(turns), np.sin(turns)]) if len(covariance) > 1 else [[1], [-1]]
    variances, axes = np.linalg.eigh(covariance)
    return Z95 * (circle * np.sqrt(variances.clip(0))) @ axes.T


def contour(log_likelihood: LogLikelihood, best: Maximum, points: int) -> np.ndarray:
    """Parameters over which any function of them spans its 95% likelihood-ratio interval."""
    least = log_likelihood(best.point) - Z95**2 / 2

    def on_contour(offset: np.ndarray) -> np.ndarray:
        def excess(stretch: float) -> float:
            value = log_likelihood(best.point + stretch * offset) - least
            return value if value > -10 else -10

        far = next((stretch for stretch in (1.3, 3, 10) if excess(stretch) < 0), None)
        return best.point + offset * (brentq(excess, 0, far, xtol=1e-3) if far else 10)

    return np.array([on_contour(offset) for offset in ellipse(best.covariance, points)])


def jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    steps = 1e-5 * np.eye(len(x))
    return np.transpose([(function(x + step) - function(x - step)) / 2e-5 for step in steps])
