"""What the solvers of the semi-Markov models share.

The method is the renewal-reward theorem, with Dinkelbach's iteration around a dynamic programme.
States and waits are continuous, so each result is found on a grid and again on one half as fine.
Their difference is the error, which is an estimate and no proof.

A cycle runs from a new machine to its renewal, and a policy's rate is a cycle's expected cost over
its expected length. Discrete actions wait for whole ticks, and continuous ones for any time.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.cache import Arrays, packed_data, unpacked_data
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.renewal.dinkelbach import RateSolution, T
from maintgym.exact.results import Assessment, CostEstimate, Solution
from maintgym.exact.solver import Solver

R = TypeVar("R", bound=RenewalModel)

TARGET_ERROR = 5e-4
"""The relative error that an optimum should be within."""
WORTH_A_NOTE = 0.005
"""The share of the optimum that waiting in whole ticks must cost, to get a note."""
RECOVERED = 0.0035
"""The share of the optimum that a suggested tick aims to cost at most."""
MOST_TICKS_TRIED = 4
SUSPECT_DISCOUNTING = 10
"""So many e-folds within one wait suggest mixed units, as with a yearly rate and lives in hours."""

NEVER_PAYS = "Preventive maintenance never pays here: run the machine to failure."


class TickCosts(NamedTuple):
    """Rough optima, from which the cost of waiting in whole ticks follows."""

    unrounded: float
    """The optimum with continuous actions."""
    at_tick: Callable[[float], float]
    """Gives the optimum with a tick of any length."""
    finest: float
    """The shortest tick that `at_tick` takes."""


class CycleAmounts(NamedTuple):
    """What a policy is expected to add up in one cycle."""

    by_kind: np.ndarray
    """The costs, in the order of the model's `cost_kinds`."""
    failures: float
    length: float

    @property
    def rate(self) -> float:
        """The cost for a unit of time."""
        return float(self.by_kind.sum()) / self.length


class RenewalSolver(Solver[R], Generic[R, T]):
    """A solver on a grid, whose number of points is in proportion to `fineness`.

    `R` is the model's class. `T` is the table in which the subclass holds a policy and its values.
    """

    error_floor: ClassVar[float]
    """The least relative error that is reported, since two grids can agree by chance."""

    def __init__(self, model: R, fineness: float = 1) -> None:
        super().__init__(model)
        self.fineness = fineness
        self.uses_cache = fineness == 1  # the cache's key does not hold the fineness

    @property
    def capabilities(self) -> Capabilities:
        return EXACT

    # What a subclass supplies.

    def optimise(self, progress: Progress) -> RateSolution[T]:
        """Find the table with the least cost rate."""
        raise NotImplementedError

    def table_maker(self) -> Callable[..., T]:
        """Return a function that makes a table from its numbers and arrays, given by name."""
        raise NotImplementedError

    def tick_costs(self, unrounded: R) -> TickCosts:
        """Return the optima with other ticks. `unrounded` is the model with continuous actions."""
        raise NotImplementedError

    # What follows from that.

    @cached_property
    def coarse(self) -> Self:
        """A solver of the same model, on a grid half as fine."""
        return type(self)(self.model, self.fineness / 2)

    def estimate(self, rate_by: Callable[[Self], float]) -> CostEstimate:
        """Return the rate that `rate_by` gives here, with its error from the coarse solver."""
        rate = rate_by(self)
        error = abs(rate - rate_by(self.coarse)) + self.error_floor * rate
        return CostEstimate(rate, error)

    def price_as_fields(self, price: float) -> PlainData:
        """Add the price to `cm_cost`. The waits are held, since their defaults follow from that."""
        model: Any = self.model
        waits = {"tick": model.tick, "max_interval": model.max_interval}
        return {"cm_cost": model.cm_cost + price, **waits}

    def blend(self, policy: Policy, other: Policy, share: float) -> Policy | None:
        """With continuous actions, move the wait wherever both policies do the same operation."""
        if not self.model.continuous:
            return None
        return Policy(self.model, partial(_blended_actions, policy, other, share))

    def assessment(
        self, cost: CostEstimate, cycle: CycleAmounts, coarse_cycle: CycleAmounts
    ) -> Assessment:
        """Put a policy's `cost` together with what its cycle adds up, here and on `coarse`."""
        failures = cycle.failures / cycle.length
        change = abs(failures - coarse_cycle.failures / coarse_cycle.length)
        by_kind = (cycle.by_kind / cycle.length).tolist()
        return Assessment(
            cost=cost.cost,
            error=cost.error,
            by_kind=dict(zip(self.model.cost_kinds, by_kind, strict=True)),
            failures=failures,
            failures_error=change + self.error_floor * failures,
            length=cycle.length,
        )

    @cached_property
    def best(self) -> RateSolution[T]:
        """The result of `optimise`, from the cache if it is there."""
        progress = Progress(f"Solving {self.model.slug()}")
        return self.cached(lambda: self.optimise(progress), self._to_arrays, self._from_arrays)

    def _to_arrays(self, found: RateSolution[T]) -> Arrays:
        """Return what the cache stores: the table's numbers and arrays, and the two figures."""
        arrays = {}
        for field in fields(found.table):
            value = getattr(found.table, field.name)
            # Any other field, such as the model, must be supplied by `table_maker`.
            if isinstance(value, np.ndarray | float):
                arrays[field.name] = np.asarray(value)
        arrays["summary"] = np.array([found.rate, found.residual])
        return arrays

    def _from_arrays(self, arrays: Arrays) -> RateSolution[T]:
        """Rebuild a solution from what `_to_arrays` stored."""
        members = {
            name: array if array.ndim else array.item()
            for name, array in arrays.items()
            if name != "summary"
        }
        rate, residual = arrays["summary"].tolist()
        return RateSolution(table=self.table_maker()(**members), rate=rate, residual=residual)

    def optimum(self, cost: float, error: float, policy: Policy, maintains: bool) -> Solution:
        """Build the `solution`, with the notes that any renewal model's may need.

        `maintains` says whether the policy ever does PM.
        """
        model = self.model
        notes = [] if maintains else [NEVER_PAYS]
        notes += self.error_notes(cost, error)
        if model.discount_rate * model.max_interval > SUSPECT_DISCOUNTING:
            notes.append(
                f"At discount_rate = {model.discount_rate:g}, a cost after a time of "
                f"{model.max_interval:g} counts for next to nothing. Check that the rate is for "
                "the model's own unit of time, and not for a year."
            )
        return Solution(cost=cost, error=error, policy=policy, notes=tuple(notes))

    def error_notes(self, cost: float, error: float) -> tuple[str, ...]:
        if error <= TARGET_ERROR * cost:
            return ()
        return (
            f"The optimum is known only to about {error / cost:.2%}; smaller gaps mean little.",
        )

    @property
    def rule_notes(self) -> tuple[str, ...]:
        if self.model.continuous:
            return ()
        return (f"Rules are scored as played here, with waits in ticks of {self.model.tick:g}.",)

    @cached_property
    def tick_notes(self) -> tuple[str, ...]:
        return self.cached(self._tick_notes, packed_data, unpacked_data, variant="ticks")

    def _tick_notes(self) -> tuple[str, ...]:
        """Return a note on what whole ticks cost and how to recover that, if they cost much."""
        model = self.model
        if model.continuous:
            return ()
        tick = model.tick
        unrounded = model.replace(actions="continuous", tick=tick, max_interval=model.max_interval)
        costs = self.tick_costs(unrounded)
        if costs.unrounded <= 0:
            return ()
        loss = costs.at_tick(tick) / costs.unrounded - 1
        if loss <= WORTH_A_NOTE:
            return ()

        shorter, remaining_loss = _shorter_tick(costs, tick, loss)
        fix = 'actions = "continuous"'
        if remaining_loss < WORTH_A_NOTE:
            fix = f"tick = {shorter:g}, or {fix},"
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


def _blended_actions(
    policy: Policy, other: Policy, share: float, observations: np.ndarray
) -> np.ndarray:
    """Move a policy's continuous actions towards the other's, where the operations agree."""
    own = policy(observations)
    change = other(observations) - own
    agree = change[:, :1] == 0  # the first number sets the operation
    return (own + share * change * agree).astype(np.float32)


def _shorter_tick(costs: TickCosts, tick: float, loss: float) -> tuple[float, float]:
    """Search for a tick that recovers most of the `loss` at `tick`. Return it and its own loss.

    A loss is a share of the optimum with continuous actions.
    """
    for _ in range(MOST_TICKS_TRIED):
        # A delayed retry of PM loses in proportion to the tick. Rounding down divides by less than
        # 2.5, so the guess is never below the finest tick.
        guess = _rounded_down(max(tick * RECOVERED / loss, 2.5 * costs.finest))
        if guess >= tick:
            break
        tick = guess
        loss = costs.at_tick(tick) / costs.unrounded - 1
        if loss <= RECOVERED:
            break
    return tick, loss


def _rounded_down(tick: float) -> float:
    """Round a tick down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(tick))
    choices = (float(f"{digit}e{power}") for digit in (1, 2, 5))
    return max((choice for choice in choices if choice <= tick), default=tick)
