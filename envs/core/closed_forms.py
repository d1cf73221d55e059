"""Survival functions and densities of the usual lifetimes, at location 0 and scale 1.

Solvers and planners call these many thousands of times on short arrays, where SciPy's checking of
its arguments takes ten times as long as the sums. The tests compare each with SciPy's own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import (
    gammaincc,
    gammainccinv,
    gammaincinv,
    gammaln,
    log_ndtr,
    ndtr,
    ndtri,
    xlogy,
)


class ClosedForm(NamedTuple):
    """Functions of the standardised age, or of a share, and then of SciPy's shape parameters."""

    sf: Callable[..., np.ndarray]
    logsf: Callable[..., np.ndarray]
    isf: Callable[..., np.ndarray]
    """The age that a share outlives."""
    ppf: Callable[..., np.ndarray]
    """The age by which a share has failed."""
    pdf: Callable[..., np.ndarray]
    """For ages above `lowest`."""
    lowest: float = 0.0


def _normal_pdf(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


BY_SCIPY_NAME = {
    "weibull_min": ClosedForm(
        sf=lambda z, c: np.exp(-(z**c)),
        logsf=lambda z, c: -(z**c),
        isf=lambda share, c: (-np.log(share)) ** (1 / c),
        ppf=lambda share, c: (-np.log1p(-share)) ** (1 / c),
        pdf=lambda z, c: c * z ** (c - 1) * np.exp(-(z**c)),
    ),
    "gamma": ClosedForm(
        sf=lambda z, a: gammaincc(a, z),
        logsf=lambda z, a: np.log(gammaincc(a, z)),
        isf=lambda share, a: gammainccinv(a, share),
        ppf=lambda share, a: gammaincinv(a, share),
        pdf=lambda z, a: np.exp(xlogy(a - 1, z) - z - gammaln(a)),
    ),
    "lognorm": ClosedForm(
        sf=lambda z, s: ndtr(-np.log(z) / s),
        logsf=lambda z, s: log_ndtr(-np.log(z) / s),
        isf=lambda share, s: np.exp(-s * ndtri(share)),
        ppf=lambda share, s: np.exp(s * ndtri(share)),
        pdf=lambda z, s: _normal_pdf(np.log(z) / s) / (s * z),
    ),
    "expon": ClosedForm(
        sf=lambda z: np.exp(-z),
        logsf=lambda z: -z,
        isf=lambda share: -np.log(share),
        ppf=lambda share: -np.log1p(-share),
        pdf=lambda z: np.exp(-z),
    ),
    "norm": ClosedForm(
        sf=lambda z: ndtr(-z),
        logsf=lambda z: log_ndtr(-z),
        isf=lambda share: -ndtri(share),
        ppf=ndtri,
        pdf=_normal_pdf,
        lowest=-math.inf,
    ),
}
