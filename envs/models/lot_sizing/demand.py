"""A period's demand: a whole number, or a distribution over whole numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from maintgym.envs.core.fields import numbers_in

if TYPE_CHECKING:
    from maintgym.envs.core.distributions import Frozen

MAX_UNITS = 10_000_000
MAX_OUTCOMES = 2_000
_NEGLIGIBLE = 1e-12
"""The probability of each tail that is cut off a SciPy distribution."""
_FORMS = (
    'a whole number, {"values": [...], "probabilities": [...]}, {"family": "poisson", "mean": 5} '
    "or a frozen discrete SciPy distribution"
)


@dataclass(frozen=True)
class RandomDemand:
    """A random demand: its `values` in increasing order, each with a positive probability."""

    values: tuple[int, ...]
    probabilities: tuple[float, ...]


def outcomes(demand: int | RandomDemand) -> tuple[np.ndarray, np.ndarray]:
    """Return the values that a period's demand can take, and their probabilities."""
    if isinstance(demand, int):
        return np.array([demand]), np.ones(1)
    return np.array(demand.values), np.array(demand.probabilities) / sum(demand.probabilities)


@numbers_in.register
def _moments(demand: RandomDemand) -> dict[str, object]:
    """Return the mean and the variance, by which a suite tells random demands apart.

    Two tables may differ in length, so their entries cannot be set side by side.
    """
    values, probabilities = outcomes(demand)
    mean = float(values @ probabilities)
    return {".mean": mean, ".variance": float((values - mean) ** 2 @ probabilities)}


def _units(value: object) -> int:
    """Return `value` as a whole number of units, or refuse it."""
    if isinstance(value, str) and value.isdecimal():  # keys in TOML and JSON are text
        value = int(value)
    if not isinstance(value, Real) or not 0 <= float(value) <= MAX_UNITS or float(value) % 1:
        raise ValueError(f"should be a whole number from 0 to {MAX_UNITS:,}, not {value!r}")
    return int(float(value))


def _from_table(values: object, probabilities: object) -> RandomDemand:
    """Check a table of demands. Return it sorted, without repeats or impossible values."""
    if not (
        isinstance(values, tuple)
        and isinstance(probabilities, tuple)
        and len(values) == len(probabilities)
    ):
        raise ValueError("values and probabilities must be lists of one length")
    if len(values) > MAX_OUTCOMES:
        raise ValueError(f"has {len(values):,} outcomes; the limit is {MAX_OUTCOMES:,}")
    if not all(
        isinstance(probability, Real) and 0 <= float(probability) <= 1
        for probability in probabilities
    ):
        raise ValueError("probabilities must be numbers from 0 to 1")
    total = math.fsum(probabilities)
    if not math.isclose(total, 1, abs_tol=1e-6):
        raise ValueError(f"probabilities sum to {total:.8g}; they must sum to 1")

    merged: dict[int, float] = {}
    for value, probability in zip(map(_units, values), probabilities, strict=True):
        merged[value] = merged.get(value, 0.0) + probability
    kept = sorted(value for value in merged if merged[value] > 0)
    return RandomDemand(values=tuple(kept), probabilities=tuple(merged[value] for value in kept))


def _from_scipy(law: "Frozen") -> RandomDemand:
    """Tabulate a discrete SciPy distribution, without its negligible tails."""
    # SciPy's newer classes, such as Binomial, have other names for the two quantile functions.
    names = ("ppf", "isf") if hasattr(law, "ppf") else ("icdf", "iccdf")
    try:
        low, high = (float(getattr(law, name)(_NEGLIGIBLE)) for name in names)
    except (AttributeError, TypeError):
        raise ValueError("should be one SciPy distribution, with its parameters given") from None
    if not 0 <= low <= high < low + MAX_OUTCOMES:
        raise ValueError(f"must be 0 or more, and spread over at most {MAX_OUTCOMES:,} values")
    values = np.arange(int(low), int(high) + 1)
    return _from_table(tuple(values.tolist()), tuple(law.pmf(values).tolist()))


def _from_poisson(mean: object) -> RandomDemand:
    from scipy import stats  # slow to import, and seldom needed

    if not isinstance(mean, Real) or not 0 <= float(mean) <= MAX_UNITS:
        raise ValueError(f"a Poisson mean must be 0 or more, not {mean!r}")
    return _from_scipy(stats.poisson(mean))


def _parse(given: object) -> int | RandomDemand:
    """Read one period's demand from any of the forms in which it may be given."""
    if isinstance(given, RandomDemand):
        return given
    if hasattr(given, "pmf"):
        return _from_scipy(given)
    if isinstance(given, tuple):  # the probabilities of 0, 1, 2 and more units
        return _from_table(tuple(range(len(given))), given)
    if not isinstance(given, Mapping):
        return _units(given)
    if set(given) == {"values", "probabilities"}:
        return _from_table(given["values"], given["probabilities"])
    if set(given) == {"family", "mean"} and given["family"] == "poisson":
        return _from_poisson(given["mean"])
    if all(str(key).isdecimal() for key in given):  # each value with its probability
        return _from_table(tuple(given), tuple(given.values()))
    raise ValueError(f"should be {_FORMS}")


def _store(demand: int | RandomDemand) -> int | dict[str, list[float]]:
    """Return a demand as plain data, which `_parse` reads back."""
    if isinstance(demand, int):
        return demand
    return {"values": list(demand.values), "probabilities": list(demand.probabilities)}


Demand = Annotated[int | RandomDemand, PlainValidator(_parse), PlainSerializer(_store)]
