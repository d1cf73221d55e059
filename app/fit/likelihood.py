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
"""About how many rows the rough first search uses."""
REGION_POINTS = 16
"""How many points stand for the boundary of a confidence region."""
IMPOSSIBLE = 1e300
"""The cost of parameters with no finite likelihood. A simplex search cannot use infinity."""
_REACH = 20
"""How far the search may go from its start, in any parameter."""

LogLikelihood = Callable[[np.ndarray], float]
"""A function of unconstrained parameters that are near 1 in scale."""


class NotConvergedError(InputError):
    """The likelihood has no clear maximum."""


class Maximum(NamedTuple):
    """The best parameters, with their covariance from the likelihood's curvature."""

    point: np.ndarray
    covariance: np.ndarray
    log_likelihood: float


def maximise(
    name: str, whole: LogLikelihood, pilot: LogLikelihood, start: Sequence[float]
) -> Maximum:
    """Maximise the log-likelihood `whole`, or raise an error that calls the fit `name`.

    A simplex search on `pilot`, which uses only some rows, comes near. Newton's method on `whole`
    then finishes. If that fails, the simplex search is repeated on `whole`.
    """

    def cost_of(log_likelihood: LogLikelihood) -> LogLikelihood:
        def cost(x: np.ndarray) -> float:
            value = log_likelihood(x) if abs(x - start).max() < _REACH else np.nan
            return -value if np.isfinite(value) else IMPOSSIBLE

        return cost

    simplex = start + np.eye(len(start) + 1, len(start)) / 2
    options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-7, "maxfev": 1000}
    with np.errstate(all="ignore"):
        for searched in (pilot, whole):
            near = minimize(cost_of(searched), start, method="Nelder-Mead", options=options).x
            found = _newton(cost_of(whole), near)
            if found:
                return found
    raise NotConvergedError(
        f"The {name} fit did not converge: these records do not pin its parameters down. Add "
        "records that differ from one another, or choose a simpler model."
    )


def _newton(cost: LogLikelihood, x: np.ndarray) -> Maximum | None:
    """Minimise a negative log-likelihood from `x`. Return None unless the minimum is clear."""
    # `x` is already near the minimum, so a search that needs more steps is given up.
    for _ in range(12):
        here, gradient, hessian = _derivatives(cost, x)
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        if not 1e-4 < curvatures[0] < 1e200:  # it is flat, or beside impossible parameters
            return None

        step = axes @ (axes.T @ gradient / curvatures)
        x = x - step
        # This is twice the gain in log-likelihood that the step predicts.
        if step @ gradient < 1e-7:
            # A likelihood that only levels off is flat too, but does not fall on both sides.
            flattest = axes[:, 0] * min(1, curvatures[0] ** -0.5)
            falls = min(cost(x + flattest), cost(x - flattest)) > here + 1e-6
            if not falls:
                return None
            return Maximum(point=x, covariance=axes / curvatures @ axes.T, log_likelihood=-here)
    return None


def _derivatives(f: LogLikelihood, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the value, gradient and Hessian of `f` at `x`, by central differences."""
    spacing = 3e-4
    steps = spacing * np.eye(len(x))
    here = f(x)
    up, down = np.array([[f(x + step), f(x - step)] for step in steps]).T
    second_differences = up + down - 2 * here
    hessian = np.diag(second_differences)
    for i, j in itertools.combinations(range(len(x)), 2):
        both = f(x + steps[i] + steps[j]) + f(x - steps[i] - steps[j]) - 2 * here
        hessian[i, j] = hessian[j, i] = (both - second_differences[i] - second_differences[j]) / 2
    return here, (up - down) / (2 * spacing), hessian / spacing**2


def ellipse(covariance: np.ndarray, points: int = REGION_POINTS) -> np.ndarray:
    """Return offsets from an estimate over which any linear function spans its 95% interval.

    The axes are (points, parameters). With one parameter there are only two points.
    """
    if len(covariance) > 1:
        angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        circle = np.array([[1], [-1]])
    variances, axes = np.linalg.eigh(covariance)
    return Z95 * (circle * np.sqrt(variances.clip(0))) @ axes.T


def contour(log_likelihood: LogLikelihood, best: Maximum, points: int) -> np.ndarray:
    """Return parameters over which any function of them spans its 95% likelihood-ratio interval.

    Each point of the `ellipse` is moved along its ray to the contour, but at most 10 times as far.
    """
    least = log_likelihood(best.point) - Z95**2 / 2

    def on_contour(offset: np.ndarray) -> np.ndarray:
        def excess(stretch: float) -> float:
            value = log_likelihood(best.point + stretch * offset) - least
            return value if value > -10 else -10  # the root finder needs finite values

        # Try ever longer stretches, until one is outside the contour and so brackets it.
        for outside in (1.3, 3, 10):
            if excess(outside) < 0:
                return best.point + offset * brentq(excess, 0, outside, xtol=1e-3)
        return best.point + offset * 10

    return np.array([on_contour(offset) for offset in ellipse(best.covariance, points)])


def jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Return a function's derivatives at `x` by central differences, as (outputs, inputs)."""
    spacing = 1e-5
    steps = spacing * np.eye(len(x))
    slopes = [(function(x + step) - function(x - step)) / (2 * spacing) for step in steps]
    return np.transpose(slopes)
