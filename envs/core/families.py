"""The named families of distributions, for the simulator, the solvers and the fits alike.

Solvers and planners call a distribution many thousands of times on short arrays, where SciPy's
checking of its arguments takes ten times as long as the sums. So the usual families have closed
forms here, which the tests compare with SciPy's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class ClosedForm(NamedTuple):
    """A family's functions at location 0 and scale 1, named as SciPy names them.

    Each takes a standardised age z or a probability p, and then the shape, if the family has one.
    """

    sf: Callable[..., np.ndarray]
    logsf: Callable[..., np.ndarray]
    isf: Callable[..., np.ndarray]
    ppf: Callable[..., np.ndarray]
    logpdf: Callable[..., np.ndarray]
    """For ages above `lowest`."""
    # Where the standardised law begins.
    lowest: float = 0.0


class Family(NamedTuple):
    """A family that users may name, and how its parameters map to SciPy's."""

    scipy_name: str
    parameterisations: dict[tuple[str, ...], Callable[..., tuple[float, ...]]]
    """For each set of parameters that users may give: SciPy's shapes, location and scale."""
    closed_form: ClosedForm | None = None


def _gamma_logsf(z: np.ndarray, a: float) -> np.ndarray:
    """Return the logarithm of the survival at `z` of a gamma law with shape `a`."""
    z = np.asarray(z)
    logs = np.empty(z.shape)
    early = z < a  # each tail is accurate only from its own side
    logs[early] = np.log1p(-special.gammainc(a, z[early]))
    logs[~early] = np.log(special.gammaincc(a, z[~early]))
    return logs


def _lognormal_by_moments(mean: float, sd: float) -> tuple[float, ...]:
    """Return SciPy's shape, location and scale for a lognormal with this mean and deviation."""
    if mean <= 0:
        raise ValueError("the mean of a lognormal must be positive")
    variance = math.log1p((sd / mean) ** 2)  # of the logarithm
    return math.sqrt(variance), 0, mean * math.exp(-variance / 2)


def _shape_and_scale(shape: float, scale: float) -> tuple[float, ...]:
    """Return SciPy's shape, location and scale, for a law that starts at 0."""
    return shape, 0, scale


# The shapes have SciPy's letters: c for a Weibull, a for a gamma and s for a lognormal.
FAMILIES = {
    "weibull": Family(
        "weibull_min",
        {("shape", "scale"): _shape_and_scale},
        ClosedForm(
            sf=lambda z, c: np.exp(-(z**c)),
            logsf=lambda z, c: -(z**c),
            isf=lambda p, c: (-np.log(p)) ** (1 / c),
            ppf=lambda p, c: (-np.log1p(-p)) ** (1 / c),
            logpdf=lambda z, c: np.log(c) + (c - 1) * np.log(z) - z**c,
        ),
    ),
    "gamma": Family(
        "gamma",
        {("shape", "scale"): _shape_and_scale},
        ClosedForm(
            sf=lambda z, a: special.gammaincc(a, z),
            logsf=_gamma_logsf,
            isf=lambda p, a: special.gammainccinv(a, p),
            ppf=lambda p, a: special.gammaincinv(a, p),
            logpdf=lambda z, a: (a - 1) * np.log(z) - z - special.gammaln(a),
        ),
    ),
    "normal": Family(
        "norm",
        {("mean", "sd"): lambda mean, sd: (mean, sd)},
        ClosedForm(
            sf=lambda z: special.ndtr(-z),
            logsf=lambda z: special.log_ndtr(-z),
            isf=lambda p: -special.ndtri(p),
            ppf=special.ndtri,
            logpdf=lambda z: -(z**2) / 2 - _LOG_ROOT_2PI,
            lowest=-math.inf,
        ),
    ),
    "lognormal": Family(
        "lognorm",
        {
            ("mu", "sigma"): lambda mu, sigma: (sigma, 0, math.exp(mu)),
            ("shape", "scale"): _shape_and_scale,
            ("mean", "sd"): _lognormal_by_moments,
        },
        ClosedForm(
            sf=lambda z, s: special.ndtr(-np.log(z) / s),
            logsf=lambda z, s: special.log_ndtr(-np.log(z) / s),
            isf=lambda p, s: np.exp(-s * special.ndtri(p)),
            ppf=lambda p, s: np.exp(s * special.ndtri(p)),
            logpdf=lambda z, s: -((np.log(z) / s) ** 2) / 2 - np.log(s * z) - _LOG_ROOT_2PI,
        ),
    ),
    "exponential": Family(
        "expon",
        {
            ("scale",): lambda scale: (0, scale),
            ("mean",): lambda mean: (0, mean),
            ("rate",): lambda rate: (0, 1 / rate),
        },
        ClosedForm(
            sf=lambda z: np.exp(-z),
            logsf=lambda z: -z,
            isf=lambda p: -np.log(p),
            ppf=lambda p: -np.log1p(-p),
            logpdf=lambda z: -z,
        ),
    ),
    "beta": Family("beta", {("a", "b"): lambda a, b: (a, b, 0, 1)}),
    "uniform": Family("uniform", {("low", "high"): lambda low, high: (low, high - low)}),
}
CLOSED_FORMS = {
    family.scipy_name: family.closed_form for family in FAMILIES.values() if family.closed_form
}
"""The closed forms, by SciPy's name for the family."""
