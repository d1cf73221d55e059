"""Survival functions and densities of the usual lifetimes, at location 0 and scale 1.

The solvers call these many thousands of times on short arrays, where SciPy's checking of its
arguments takes ten times as long as the sums. The tests compare each with SciPy's own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammaln, ndtr, xlogy


class ClosedForm(NamedTuple):
    """Functions of the standardised age and then SciPy's shape parameters."""

    sf: Callable[..., np.ndarray]
    pdf: Callable[..., np.ndarray]
    """For ages above `lowest`."""
    lowest: float = 0.0


def _normal_pdf(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


BY_SCIPY_NAME = {
    "weibull_min": ClosedForm(
        lambda z, c: np.exp(-(z**c)), lambda z, c: c * z ** (c - 1) * np.exp(-(z**c))
    ),
    "gamma": ClosedForm(
        lambda z, a: gammaincc(a, z), lambda z, a: np.exp(xlogy(a - 1, z) - z - gammaln(a))
    ),
    "lognorm": ClosedForm(
        lambda z, s: ndtr(-np.log(z) / s), lambda z, s: _normal_pdf(np.log(z) / s) / (s * z)
    ),
    "expon": ClosedForm(lambda z: np.exp(-z), lambda z: np.exp(-z)),
    "norm": ClosedForm(lambda z: ndtr(-z), _normal_pdf, lowest=-math.inf),
}
