"""Maximum likelihood in a few parameters, with a check that the maximum is real."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from maintgym.envs.errors import InputError

Z95 = 1.959963984540054
PILOT_ROWS = 20_000

LogLikelihood = Callable[[np.ndarray, slice], float]
"""Of unconstrained parameters near 1 in scale, and the rows to use."""


class NotConvergedError(InputError):
    """The likelihood has no clear maximum."""


class Maximum(NamedTuple):
    point: np.ndarray
    covariance: np.ndarray
    log_likelihood: float

    def interval(self, weights: list[float]) -> np.ndarray:
        """The estimate of a linear combination of the parameters, then its 95% limits."""
        margin = Z95 * np.sqrt(weights @ self.covariance @ np.array(weights))
        return weights @ self.point + np.array([0, -margin, margin])


def _derivatives(
    f: Callable[[np.ndarray], float], x: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    h, here = 3e-4, f(x)
    steps = h * np.eye(len(x))
    up, down = np.array([[f(x + step), f(x - step)] for step in steps]).T
    bends = up + down - 2 * here
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(x)), 2):
        both = f(x + steps[i] + steps[j]) + f(x - steps[i] - steps[j]) - 2 * here
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return here, (up - down) / (2 * h), hessian / h**2


def maximise(name: str, log_likelihood: LogLikelihood, start: list[float], rows: int) -> Maximum:
    """A simplex search on some of the rows, then Newton's method on all."""

    def on(part: slice) -> Callable[[np.ndarray], float]:
        def cost(x: np.ndarray) -> float:
            value = log_likelihood(x, part) if abs(x - start).max() < 25 else np.nan
            return -value if np.isfinite(value) else 1e300

        return cost

    with np.errstate(all="ignore"):
        for part in (slice(None, None, 1 + rows // PILOT_ROWS), slice(None)):
            simplex = start + np.eye(len(start) + 1, len(start)) / 2
            options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-7, "maxfev": 1000}
            x = minimize(on(part), start, method="Nelder-Mead", options=options).x
            for _ in range(12):
                cost, slope, hessian = _derivatives(on(slice(None)), x)
                if not (
                    np.isfinite(hessian).all() and 1e-3 < np.linalg.eigvalsh(hessian)[0] < 1e200
                ):
                    break
                step = np.linalg.solve(hessian, slope)
                if step @ slope < 1e-7:
                    return Maximum(x - step, np.linalg.inv(hessian), -cost)
                x = x - step
    raise NotConvergedError(
        f"The {name} fit did not converge: these records do not pin its parameters down. Add "
        "records that differ from one another, or choose a simpler model."
    )
