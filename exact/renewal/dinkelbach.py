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
MAX_ITERATIONS = 200
MAX_SECANTS = 18


class Cycle(NamedTuple):
    """The expected cost and length of one cycle under a policy."""

    cost: float
    length: float

    @property
    def rate(self) -> float:
        """The policy's long-run cost for a unit of time, by the renewal-reward theorem."""
        return self.cost / self.length


class TrialPolicy(Protocol):
    """A policy found at a trial rate. It is a dataclass, so that its fields can be stored."""

    __dataclass_fields__: ClassVar[dict[str, Field]]

    @property
    def initial_value(self) -> float:
        """F at the trial rate: the expected cost less rate * length of a whole cycle."""

    def __call__(self, observations: np.ndarray) -> np.ndarray: ...


T = TypeVar("T", bound=TrialPolicy)


class RateSolution(NamedTuple, Generic[T]):
    """The best policy that the iteration found, with its cost rate."""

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
    """Find the policy with the least cost rate.

    Args:
        improve: The dynamic programme, from a trial rate to the best policy at that rate.
        cycle: Gives a policy's expected cost and length.
        rate: The first trial rate. Any will do.
        progress: Is told of each policy's rate.
        settled: The iteration stops once the rate falls by less than this share.
    """
    best: RateSolution[T] | None = None
    for _ in range(MAX_ITERATIONS):
        table = improve(rate)
        played = cycle(table)
        progress(f"a policy that costs {played.rate:.6g}")

        # F has the slope -length, so this is the policy's rate by the table's own values. It
        # differs from the played rate where the table's grid only approximates the model.
        newton_rate = rate + table.initial_value / played.length
        residual = abs(newton_rate - min(played.rate, rate))
        found = RateSolution(table=table, rate=played.rate, residual=residual)
        if best is not None and played.rate >= best.rate * (1 - settled):
            # On a grid, a table may play worse than the one before it did.
            is_worse = played.rate > best.rate * (1 + settled)
            return best._replace(residual=residual) if is_worse else found
        best = found
        rate = played.rate
    raise RuntimeError("The cost rate did not settle.")


def quick_rate(improve: Callable[[float], TrialPolicy], near: float) -> float:
    """Return the root of F to four figures, by secants that start at the rate `near`.

    It is quick since no policy is played. `improve` gives the best policy at a trial rate.
    """
    last_rate, rate = near, 0.99 * near
    last_value = improve(last_rate).initial_value
    value = improve(rate).initial_value
    for _ in range(MAX_SECANTS):
        is_moving = abs(rate - last_rate) > 1e-4 * near and value != last_value
        if not is_moving:
            break
        step = value * (rate - last_rate) / (value - last_value)
        last_rate = rate
        last_value = value
        rate = rate - step
        value = improve(rate).initial_value
    return rate
