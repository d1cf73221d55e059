"""The least cost rate of a renewal model, by Dinkelbach's iteration.

At a trial rate g, dynamic programming finds the policy that minimises E[cost - g * length] over a
cycle. That policy's own rate is the next trial. At the optimal rate the minimum is 0.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from maintgym.exact.solver import Act

NEVER = "Preventive maintenance never pays here: run the machine to failure."
ROUGH = 5e-4


def rough_note(cost: float, error: float) -> tuple[str, ...]:
    """Says so where an optimum's relative error is above `ROUGH`."""
    if error <= ROUGH * cost:
        return ()
    return (f"The optimum is known only to about {error / cost:.2%}; smaller gaps mean little.",)


class Cycle(NamedTuple):
    cost: float
    length: float

    @property
    def rate(self) -> float:
        return self.cost / self.length


class Table(Protocol):
    """A policy found at a trial rate."""

    @property
    def opening_value(self) -> float: ...

    def __call__(self, observations: np.ndarray) -> np.ndarray: ...


T = TypeVar("T", bound=Table)


class Descent(NamedTuple, Generic[T]):
    table: T
    rate: float
    slack: float
    """How far the table's own values put the optimum from `rate`."""


def descend(
    improve: Callable[[float], T], cycle: Callable[[Act], Cycle], rate: float
) -> Descent[T]:
    """Iterate from any first trial rate."""
    best: Descent[T] | None = None
    for _ in range(200):
        table = improve(rate)
        played = cycle(table)
        slack = abs(rate + table.opening_value / played.length - min(played.rate, rate))
        if best is not None and played.rate >= best.rate * (1 - 1e-12):
            if played.rate > best.rate * (1 + 1e-12):
                return best._replace(slack=slack)
            return Descent(table, played.rate, slack)
        best, rate = Descent(table, played.rate, slack), played.rate
    raise RuntimeError("The cost rate did not settle.")
