"""The life of a machine with several independent causes of failure, which the first one ends.

As a mapping, its family lists the causes' own, and each parameter has its cause's number:
`{"family": "min(weibull, exponential)", "shape_1": 3, "scale_1": 900, "scale_2": 4000}`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate

_FAMILY = re.compile(r"min\(([\w., ]+)\)")
BISECTIONS = 64
"""Enough to find the logarithm of any age to the last digit."""


def family_name(families: Sequence[str]) -> str:
    """Return the name of the family whose causes have these `families`."""
    return f"min({', '.join(families)})"


def causes_in(family: str, parameters: Mapping[str, float]) -> list[dict[str, Any]] | None:
    """Return each cause as a mapping of its own, or None if this is a plain family."""
    listed = _FAMILY.fullmatch(family)
    if not listed:
        return None
    names = listed[1].split(",")
    causes: dict[str, dict[str, Any]] = {
        str(number): {"family": name.strip()} for number, name in enumerate(names, start=1)
    }
    for name, value in parameters.items():
        parameter, _, number = name.rpartition("_")
        if number not in causes:
            raise ValueError(f"{name} must end in its cause's number, from _1 to _{len(causes)}")
        causes[number][parameter] = value
    return list(causes.values())


@dataclass(frozen=True)
class FirstFailure:
    """The least of several lives, with those methods of SciPy's that `Distribution` calls."""

    causes: tuple[Any, ...]
    """Each is a `Distribution`."""

    def logsf(self, x: ArrayLike) -> np.ndarray:
        return np.sum([cause.logsf(x) for cause in self.causes], axis=0)

    def sf(self, x: ArrayLike) -> np.ndarray:
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> np.ndarray:
        return -np.expm1(self.logsf(x))

    def pdf(self, x: ArrayLike) -> np.ndarray:
        survivals = np.array([cause.sf(x) for cause in self.causes])
        by_cause = [
            cause.pdf(x) * np.delete(survivals, number, axis=0).prod(axis=0)
            for number, cause in enumerate(self.causes)
        ]
        return np.nan_to_num(by_cause).sum(axis=0)  # far out, a density can be inf times 0

    def ppf(self, share: ArrayLike) -> np.ndarray:
        return self._age_at(-np.log1p(-np.asarray(share, float)))

    def isf(self, share: ArrayLike) -> np.ndarray:
        return self._age_at(-np.log(np.asarray(share, float)))

    def _age_at(self, hazard: np.ndarray) -> np.ndarray:
        """Return the age with this cumulative hazard, by bisection of its logarithm."""
        low = np.full(hazard.shape, -700.0)
        high = -low
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_past = -self.logsf(np.exp(middle)) >= hazard
            low = np.where(is_past, low, middle)
            high = np.where(is_past, middle, high)
        return np.select([hazard == 0, hazard == np.inf], [0, np.inf], np.exp(high))

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return np.min([cause.sample(random_state, size) for cause in self.causes], axis=0)

    def mean(self) -> float:
        """Return the mean life, by integrating the survival over the logarithm of the age."""
        logs = np.log(self._age_at(np.geomspace(1e-12, 40, 2_001)))
        ages = np.exp(logs)
        return float(ages[0] + integrate.simpson(self.sf(ages) * ages, x=logs))
