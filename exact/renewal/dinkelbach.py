"""The least cost rate of a renewal model, by Dinkelbach's iteration (Management Science 13, 1967).

    g* = min over policies of E[cost] / E[length]
    F(g) = min over policies of E[cost - g * length],    and F(g*) = 0

At a trial rate g, dynamic programming finds F(g) and its policy. That policy's own rate is the next
trial. This is Newton's method on F, which is concave, so the rates fall and settle in a few steps.
"""

from collections.abc import Callable
from dataclasses import Field
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act

SETTLED = 1e-12
"""Two rates this close, relatively, differ only by rounding."""


class Cycle(NamedTuple):
    cost: float
    length: float

    @property
    def rate(self) -> float:
        return self.cost / self.length


class TrialPolicy(Protocol):
    """A policy found at a trial rate, as a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Field]]

    @property
    def initial_value(self) -> float: ...

    def __call__(self, observations: np.ndarray) -> np.ndarray: ...


T = TypeVar("T", bound=TrialPolicy)


class RateSolution(NamedTuple, Generic[T]):
    table: T
    rate: float
    residual: float
    """How far the table's own values put the optimum from `rate`."""


def minimise_rate(
    improve: Callable[[float], T],
    cycle: Callable[[Act], Cycle],
    rate: float,
    progress: Progress,
    settled: float = SETTLED,
) -> RateSolution[T]:
    """Iterate from any first trial rate, until it changes by less than the share `settled`."""
    best: RateSolution[T] | None = None
    for _ in range(200):
        table = improve(rate)
        played = cycle(table)
        progress(f"a policy that costs {played.rate:.6g}")
        residual = abs(rate + table.initial_value / played.length - min(played.rate, rate))
        if best is not None and played.rate >= best.rate * (1 - settled):
            if played.rate > best.rate * (1 + settled):
                return best._replace(residual=residual)
            return RateSolution(table, played.rate, residual)
        best, rate = RateSolution(table, played.rate, residual), played.rate
    raise RuntimeError("The cost rate did not settle.")


def quick_rate(improve: Callable[[float], TrialPolicy], near: float) -> float:
    """The root of F to four figures, by secants. It is quick since no policy is played."""
    rates = [near, 0.99 * near]
    values = [improve(rate).initial_value for rate in rates]
    while len(rates) < 20 and abs(rates[-1] - rates[-2]) > 1e-4 * near and values[-1] != values[-2]:
        rates.append(rates[-1] - values[-1] * (rates[-1] - rates[-2]) / (values[-1] - values[-2]))
        values.append(improve(rates[-1]).initial_value)
    return rates[-1]
