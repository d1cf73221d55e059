"""Stands in for a continuous draw, whose value is never fixed.

All that is known of the draw is an interval. Comparing or rounding it branches on the part of the
interval that it is in. It may be scaled and shifted first, and as a reward it counts by its mean.
Any other use needs its value, which only a grid can give.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from scipy import integrate

from maintgym.exact.tabulation.branching import BRANCHING, NEGLIGIBLE, Refusal, users_line
from maintgym.exact.tabulation.laws import MOST_VALUES, DrawnLaw, checked_ends, refuse_many_values

CONTINUOUS = (
    'Name each continuous attribute with its range, as in grid={"wear": (0, 10)}. Or round the '
    "draw to a whole number, or only compare it."
)
_NUMBERS = (int, float, np.number, np.bool_, Real)


class Variable:
    """One random variable, known to lie between `low` and `high`. With no law it is uniform."""

    __slots__ = ("high", "law", "low")

    def __init__(self, law: DrawnLaw | None = None) -> None:
        self.law = law
        self.low, self.high = _ends(law) if law else (0.0, 1.0)

    def is_below(self, threshold: float) -> bool:
        """Branch on whether it is below a threshold."""
        if not self.low < threshold < self.high:
            return threshold >= self.high
        self.narrow((threshold,))
        return self.high <= threshold

    def narrow(self, thresholds: tuple[float, ...], tail: float = 0) -> None:
        """Branch on its place among some thresholds, which rise within its interval."""
        parts, probabilities = _parts(self.law, (self.low, *thresholds, self.high))
        self.low, self.high = parts[BRANCHING.choose(probabilities, tail)]

    def likely_ends(self) -> tuple[float, float]:
        """Return its interval, without any endless tail."""
        return _likely_ends(self.law, self.low, self.high) if self.law else (self.low, self.high)

    def mean(self) -> float:
        """Return its mean, given its interval."""
        return _mean(self.law, self.low, self.high) if self.law else (self.low + self.high) / 2


_ends = functools.lru_cache(maxsize=4096)(checked_ends)


@functools.lru_cache(maxsize=16_384)
def _parts(
    law: DrawnLaw | None, edges: tuple[float, ...]
) -> tuple[list[tuple[float, float]], list[float]]:
    """Return the intervals between some edges that can occur, and each one's probability."""
    if law is None:
        masses = np.diff(edges)
    else:  # each tail is precise only from its own side
        below = law.call("cdf", edges)
        masses = np.where(below[:-1] < 0.5, np.diff(below), -np.diff(law.call("sf", edges)))
    kept = np.flatnonzero(masses > 0).tolist()
    return [(edges[k], edges[k + 1]) for k in kept], (masses[kept] / masses.sum()).tolist()


@functools.lru_cache(maxsize=4096)
def _likely_ends(law: DrawnLaw, low: float, high: float) -> tuple[float, float]:
    least = law.call("ppf", NEGLIGIBLE * law.call("cdf", high)) if math.isinf(low) else low
    most = law.call("isf", NEGLIGIBLE * law.call("sf", low)) if math.isinf(high) else high
    return float(least), float(most)


@functools.lru_cache(maxsize=4096)
def _mean(law: DrawnLaw, low: float, high: float) -> float:
    """Return a law's mean within an interval, as the mean of its quantiles there."""
    if (low, high) == _ends(law):
        return float(law.call("mean"))
    tail, inverse = ("cdf", "ppf") if law.call("cdf", low) < 0.5 else ("sf", "isf")
    first, last = law.call(tail, low), law.call(tail, high)

    def quantile(share: float) -> float:
        return law.call(inverse, first + share * (last - first))

    return integrate.quad(quantile, 0, 1, epsabs=0, epsrel=1e-10, limit=200, full_output=True)[0]


class ValueNeeded(Refusal):
    """Says that the environment needs the value of a draw, and which variables make it up."""

    def __init__(self, fault: str, draw: Draw) -> None:
        super().__init__(f"{fault} {CONTINUOUS}")
        self.variables = tuple(draw.terms)


def _refuse_arithmetic(draw: Draw, *arguments: object) -> NoReturn:
    fault = f"In the environment, {users_line()} computes with the value of a continuous draw."
    raise ValueNeeded(fault, draw)


class Draw:
    """A sum of random variables, each times a scale, plus a shift."""

    __slots__ = ("shift", "terms")

    def __init__(self, terms: dict[Variable, float], shift: float = 0.0) -> None:
        self.terms, self.shift = terms, shift

    def mean(self) -> float:
        """Return its mean, given all that the step has found out about it."""
        return self.shift + sum(scale * each.mean() for each, scale in self.terms.items())

    def _only_term(self) -> tuple[Variable, float]:
        if len(self.terms) > 1:
            fault = "compares or rounds a mix of two continuous draws"
            raise ValueNeeded(f"In the environment, {users_line()} {fault}.", self)
        return next(iter(self.terms.items()))

    # Scaling and shifting.

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Draw):
            both = {**self.terms, **other.terms}
            summed = {each: self.terms.get(each, 0) + other.terms.get(each, 0) for each in both}
            terms = {each: scale for each, scale in summed.items() if scale}
            return Draw(terms, self.shift + other.shift) if terms else self.shift + other.shift
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        return Draw(self.terms, self.shift + float(other))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        factor = float(other)
        if not factor:
            return 0.0
        terms = {each: scale * factor for each, scale in self.terms.items()}
        return Draw(terms, self.shift * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    # Comparing. It equals any one number with probability 0, so < and <= are the same.

    def __lt__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return self._is_below_each(other)
        if isinstance(other, Draw):
            return self - other < 0
        variable, scale = self._only_term()
        is_below = variable.is_below((float(other) - self.shift) / scale)
        return is_below if scale > 0 else not is_below

    def __gt__(self, other: Any) -> Any:
        is_below = self < other
        return ~is_below if isinstance(is_below, np.ndarray) else not is_below

    __le__, __ge__ = __lt__, __gt__

    def _is_below_each(self, thresholds: np.ndarray) -> np.ndarray:
        """Compare with a whole array in one branching, as in drawing from cumulative sums."""
        if thresholds.dtype == object:
            return np.vectorize(self.__lt__, [bool])(thresholds)
        variable, scale = self._only_term()
        own = (thresholds - self.shift) / scale
        inside = {each for each in own.ravel().tolist() if variable.low < each < variable.high}
        if inside:
            variable.narrow(tuple(sorted(inside)))
        return own >= variable.high if scale > 0 else own <= variable.low

    def __abs__(self) -> Any:
        return -self if self < 0 else self

    def clip(self, min: Any = None, max: Any = None, **options: object) -> Any:
        """Act as NumPy's `clip` does."""
        if min is not None and self < min:
            return min
        return max if max is not None and self > max else self

    # Rounding.

    def __floor__(self) -> int:
        variable, scale = self._only_term()
        least, most = sorted(self.shift + scale * end for end in variable.likely_ends())
        if not most - least <= MOST_VALUES:
            refuse_many_values()
        first = math.floor(least)
        wholes = np.arange(first + 1, math.ceil(most))
        own = (wholes - self.shift) / scale
        inside = own[(own > variable.low) & (own < variable.high)]
        if len(inside):
            is_endless = math.isinf(variable.high - variable.low)
            variable.narrow(tuple(np.sort(inside).tolist()), 2 * NEGLIGIBLE if is_endless else 0)
        passed = own <= variable.low if scale > 0 else own >= variable.high
        return first + int(passed.sum())

    def __ceil__(self) -> int:
        return math.floor(self) + 1

    def __trunc__(self) -> int:
        floor = math.floor(self)
        return floor + 1 if floor < 0 else floor

    __int__ = __trunc__

    def __floordiv__(self, other: Any) -> float:
        return float(math.floor(self / other))

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return math.floor(self + 0.5)
        return round(math.floor(self * 10.0**digits + 0.5) / 10.0**digits, digits)

    def round(self, decimals: int = 0, out: None = None) -> np.float64:
        """Act as NumPy's `round` does."""
        return np.float64(round(self, decimals))

    rint = round

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Serve NumPy's functions, and its operators when one of its numbers is on the left."""
        function = _UFUNCS.get(ufunc.__name__)
        if function is None or method != "__call__" or options:
            _refuse_arithmetic(self)
        if ufunc.__name__ in _COMPARISONS and inputs[1] is self:
            return _COMPARISONS[ufunc.__name__](self, inputs[0])
        if any(np.ndim(each) for each in inputs if isinstance(each, np.ndarray)):
            boxed = [np.array(each, object) for each in inputs]
            return np.frompyfunc(function, len(inputs), 1)(*boxed)
        return function(*(each if isinstance(each, Draw) else float(each) for each in inputs))

    __float__ = __pow__ = __rpow__ = __rtruediv__ = __mod__ = __index__ = _refuse_arithmetic

    def __format__(self, specification: str) -> str:
        return "(a continuous draw)"

    def __repr__(self) -> str:
        return format(self)


_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("less", "less_equal"), operator.gt),
    **dict.fromkeys(("greater", "greater_equal"), operator.lt),
}
"""By NumPy's name, the comparison with its two sides swapped."""
_UFUNCS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("less", "less_equal"), operator.lt),
    **dict.fromkeys(("greater", "greater_equal"), operator.gt),
    **dict.fromkeys(("absolute", "fabs"), abs),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "minimum": min,
    "maximum": max,
    "floor": lambda draw: np.float64(math.floor(draw)),
    "ceil": lambda draw: np.float64(math.ceil(draw)),
    "trunc": lambda draw: np.float64(math.trunc(draw)),
    "rint": Draw.round,
}


def continuous_draw(law: DrawnLaw | None = None, loc: float = 0.0, scale: float = 1.0) -> Any:
    """Return `loc` plus `scale` times a new draw from a law; by default a uniform one."""
    if BRANCHING.script:
        return loc + scale * BRANCHING.script.draw(law) if scale else loc
    if isinstance(loc, Draw) or isinstance(scale, Draw):
        return loc + scale * Draw({Variable(law): 1.0})
    return Draw({Variable(law): float(scale)}, float(loc)) if scale else float(loc)
