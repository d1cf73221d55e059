"""What the solvers of the semi-Markov models share.

The method is the renewal-reward theorem, with Dinkelbach's iteration around a dynamic programme.
States and waits are continuous, so each result is found on a grid and again on one half as fine.
Their difference is the error, which is an estimate and no proof.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.cache import Arrays, packed_data, unpacked_data
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.renewal.dinkelbach import RateSolution, T
from maintgym.exact.results import CostEstimate, Solution
from maintgym.exact.solver import Solver

R = TypeVar("R", bound=RenewalModel)

TARGET_ERROR = 5e-4
"""The relative error that an optimum should be within."""
WORTH_A_NOTE, RECOVERED = 0.005, 0.0035
"""What ticks must cost to get a note, and what a suggested tick may cost, as shares."""
MOST_TICKS_TRIED = 4

NEVER_PAYS = "Preventive maintenance never pays here: run the machine to failure."


class TickCosts(NamedTuple):
    """Rough optima, from which the cost of waiting in whole ticks follows."""

    unrounded: float
    at_tick: Callable[[float], float]
    finest: float
    """The shortest tick that `at_tick` takes."""


class RenewalSolver(Solver[R], Generic[R, T]):
    """`T` is the table in which the subclass holds a policy and its values."""

    error_floor: ClassVar[float]
    """The least relative error that is reported, since two grids can agree by chance."""

    def __init__(self, model: R, fineness: float = 1) -> None:
        super().__init__(model)
        self.fineness, self.uses_cache = fineness, fineness == 1

    @property
    def capabilities(self) -> Capabilities:
        return EXACT

    # What a subclass supplies.

    def optimise(self, progress: Progress) -> RateSolution[T]:
        raise NotImplementedError

    def table_maker(self) -> Callable[..., T]:
        """Makes a table from its numbers and arrays, by name."""
        raise NotImplementedError

    def tick_costs(self, unrounded: R) -> TickCosts:
        """`unrounded` is the model with continuous actions."""
        raise NotImplementedError

    # What follows from that.

    @cached_property
    def coarse(self) -> Self:
        return type(self)(self.model, self.fineness / 2)

    def estimate(self, rate_by: Callable[[Self], float]) -> CostEstimate:
        """A cost rate, with its error from the coarse solver's."""
        rate = rate_by(self)
        return CostEstimate(rate, abs(rate - rate_by(self.coarse)) + self.error_floor * rate)

    @cached_property
    def best(self) -> RateSolution[T]:
        def to_arrays(found: RateSolution[T]) -> Arrays:
            values = {field.name: getattr(found.table, field.name) for field in fields(found.table)}
            plain = {
                k: np.asarray(v) for k, v in values.items() if isinstance(v, np.ndarray | float)
            }
            return plain | {"summary": np.array([found.rate, found.residual])}

        def from_arrays(arrays: Arrays) -> RateSolution[T]:
            values = {k: v if v.ndim else v.item() for k, v in arrays.items() if k != "summary"}
            return RateSolution(self.table_maker()(**values), *arrays["summary"].tolist())

        progress = Progress(f"Solving {self.model.slug()}")
        return self.kept(lambda: self.optimise(progress), to_arrays, from_arrays)

    def optimum(self, cost: float, error: float, policy: Policy, maintains: bool) -> Solution:
        """The `solution`, with the notes that any renewal model's may need."""
        model, caveats = self.model, [] if maintains else [NEVER_PAYS]
        if error > TARGET_ERROR * cost:
            caveats.append(
                f"The optimum is known only to about {error / cost:.2%}; smaller gaps mean little."
            )
        if (
            model.discount_rate * model.max_interval > 10
        ):  # as with a yearly rate and lives in hours
            caveats.append(
                f"At discount_rate = {model.discount_rate:g}, a cost after a time of "
                f"{model.max_interval:g} counts for next to nothing. Check that the rate is for "
                "the model's own unit of time, and not for a year."
            )
        return Solution(cost, error, policy, notes=tuple(caveats))

    @property
    def rule_notes(self) -> tuple[str, ...]:
        note = f"Rules are scored as played here, with waits in ticks of {self.model.tick:g}."
        return () if self.model.continuous else (note,)

    @cached_property
    def tick_notes(self) -> tuple[str, ...]:
        return self.kept(self._tick_notes, packed_data, unpacked_data, variant="ticks")

    def _tick_notes(self) -> tuple[str, ...]:
        model, tick = self.model, self.model.tick
        if model.continuous:
            return ()
        free = model.replace(actions="continuous", tick=tick, max_interval=model.max_interval)
        least, at_tick, finest = self.tick_costs(free)
        if least <= 0 or (loss := at_tick(tick) / least - 1) <= WORTH_A_NOTE:
            return ()
        shorter, left = tick, loss
        for _ in range(MOST_TICKS_TRIED):
            # A delayed retry loses in proportion to the tick.
            guess = _rounded_down(max(shorter * RECOVERED / left, 2.5 * finest))
            if guess >= shorter:
                break
            shorter, left = guess, at_tick(guess) / least - 1
            if left <= RECOVERED:
                break
        fix = 'actions = "continuous"'
        fix = f"tick = {shorter:g}, or {fix}," if left < WORTH_A_NOTE else fix
        return (
            f"Waiting in whole ticks of {tick:g} costs {loss:.1%} more than waiting freely would. "
            f"Set {fix} to recover that.",
        )

    def as_data(self) -> object:
        raise InputError(
            f"{self.model.slug()} is a renewal model: a semi-Markov process with continuous "
            "states, whose cost is a rate. It has no tabular form. Only a model that steps through "
            "periods can be exported."
        )


def _rounded_down(tick: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(tick))
    choices = (float(f"{digit}e{power}") for digit in (1, 2, 5))
    return max((choice for choice in choices if choice <= tick), default=tick)
