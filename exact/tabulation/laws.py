"""The probabilities of the distributions that an environment draws from, worked out once each."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from maintgym.exact.tabulation.branching import BRANCHING, NEGLIGIBLE, refuse

MOST_VALUES = 100_000
"""The limit on the values that one draw may branch on."""
MOST_UNCUT = 100
"""A draw with no more values than this keeps even its rarest."""


class DrawnLaw(NamedTuple):
    """One of SciPy's families, with its parameters."""

    family: Any
    arguments: tuple[float, ...] = ()
    keywords: tuple[tuple[str, float], ...] = ()

    def call(self, method: str, *values: Any) -> Any:
        """Return the result of one of the family's methods, such as `cdf`."""
        return getattr(self.family, method)(*values, *self.arguments, **dict(self.keywords))


class Support(NamedTuple):
    """The values of a discrete law that are listed."""

    values: list[int]
    probabilities: list[float]
    tail: float


def whole_draw(law: DrawnLaw) -> int:
    """Branch on the value of a discrete law."""
    support = _support(law)
    return support.values[BRANCHING.choose(support.probabilities, support.tail)]


@functools.lru_cache(maxsize=4096)
def _support(law: DrawnLaw) -> Support:
    """List a discrete law's values and probabilities. A wide law loses its negligible tails."""
    low, high = checked_ends(law)
    if high - low > MOST_UNCUT:
        middle = float(law.call("median"))
        low = max(low, middle - _reach(lambda step: law.call("cdf", middle - step - 1)))
        high = min(high, middle + _reach(lambda step: law.call("sf", middle + step)))
    values = np.arange(low, high + 1)
    probabilities = law.call("pmf", values)
    is_kept = probabilities > 0
    if len(values) > MOST_UNCUT or np.isinf(checked_ends(law)).any():
        is_kept &= (law.call("sf", values - 1) > NEGLIGIBLE) & (
            law.call("cdf", values) > NEGLIGIBLE
        )
    tail = law.call("cdf", low - 1) + law.call("sf", high) + probabilities[~is_kept].sum()
    return Support(
        values[is_kept].astype(int).tolist(), probabilities[is_kept].tolist(), float(tail)
    )


def _reach(tail_beyond: Any) -> int:
    """Return a distance from the median beyond which a tail is negligible."""
    distance = 8
    while tail_beyond(distance) > NEGLIGIBLE:
        distance *= 2
        if distance > MOST_VALUES:
            refuse_many_values()
    return distance


def refuse_many_values() -> None:
    """Refuse a draw that has too many values to branch on."""
    refuse(f"draws one of more than {MOST_VALUES:,} values", "Use coarser units, or cap the draw.")


def checked_ends(law: DrawnLaw) -> tuple[float, float]:
    """Return the ends of a law's support. Bad parameters raise, as the real draw would."""
    low, high = map(float, law.call("support"))
    # SciPy answers bad parameters with NaN, and raises nothing.
    if math.isnan(low):
        raise ValueError(f"{law.family.name} cannot have the parameters {law.arguments}")
    return low, high


def weighted_index(weights: Any) -> int:
    """Branch on an index, whose probability is in proportion to its weight."""
    indices, probabilities = _shares(tuple(weights))
    return indices[BRANCHING.choose(probabilities)]


@functools.lru_cache(maxsize=4096)
def _shares(weights: tuple[float, ...]) -> tuple[list[int], list[float]]:
    """Return the indices whose weights are above 0, and the probability of each."""
    total = math.fsum(weights)
    if not (0 < total < math.inf and min(weights) >= 0):
        raise ValueError("the probabilities of a choice must be 0 or more, and not all 0")
    indices = [index for index, weight in enumerate(weights) if weight > 0]
    return indices, [float(weights[index]) / total for index in indices]


def uniform_index(count: int) -> int:
    """Branch on a whole number from 0 up to `count`, each as likely as the next."""
    if count < 1:
        raise ValueError("a draw has nothing to choose from")
    if count > MOST_VALUES:
        refuse_many_values()
    return BRANCHING.choose(_equal_shares(int(count)))


@functools.lru_cache(maxsize=256)
def _equal_shares(count: int) -> list[float]:
    return [1 / count] * count
