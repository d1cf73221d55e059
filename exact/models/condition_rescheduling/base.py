"""What the condition model's two solvers share: one for units that are alike, one for unlike units.

Both cut wear into cells, and group the counts of refusals into levels. They plan on few levels,
by Dinkelbach's iteration, and score any policy on many, by following it through the grid. Each
supplies its grid, its dynamic programme, and its way of following a policy.

A refusal is an attempt at PM that finds the machine busy. A level is a block of their counts that
shares one policy. A stage is one level, or for unlike units one age. The `coarse` solver is the
same on a grid half as fine.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.condition_rescheduling.dynamics import DOWNTIME
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.capabilities import EXACT
from maintgym.exact.models.condition_rescheduling.levels import Levels, planning_levels
from maintgym.exact.renewal.dinkelbach import Cycle, RateSolution, TrialPolicy, minimise_rate
from maintgym.exact.renewal.refusals import Refusals
from maintgym.exact.renewal.solver import CycleAmounts, RenewalSolver
from maintgym.exact.results import Assessment, CostEstimate, Losses, Solution

ERROR_FLOOR = 1e-6
"""The least relative error that is reported, since two grids can agree by chance."""
NEVER_MAINTAINS = 1e-9
"""A policy that ends a smaller share of its cycles with PM runs the machine to failure."""
LEANS_ON_BOUND = 1e-4
"""One cycle in ten thousand at the longest wait is enough for that bound to show in the cost."""

_refusals_of = lru_cache(maxsize=8)(Refusals)  # a solver and its coarse twin share one


class ConditionTable(TrialPolicy, Protocol):
    """A policy on a grid, with its values."""

    def values_at(self, state: SimpleNamespace) -> np.ndarray: ...


Table = TypeVar("Table", bound=ConditionTable)


class CycleTotals(NamedTuple):
    """What a policy is expected to add up in one cycle, or in one stage of it."""

    cost: float
    time: float
    maintained: float
    """The probability of PM."""
    longest_waits: float
    """How many of its waits are the longest that there is."""
    dropped: float
    """The probability of the states that are too rare or too old to follow."""
    forced: float = 0.0
    """The probability that PM is forced."""
    refusals: float = 0.0
    inspection_cost: float = 0.0
    repairs: float = 0.0
    """The probability that a visit finds a failure."""

    @property
    def rate(self) -> float:
        return self.cost / self.time


class BaseConditionSolver(RenewalSolver[ConditionRescheduling, Table]):
    """The optimum, the scores and the values that follow from a subclass's grid."""

    error_floor = ERROR_FLOOR
    settled: ClassVar[float]
    """Dinkelbach's iteration stops once the rate changes by less than this share."""

    # What a subclass supplies.

    @property
    def _planning_levels(self) -> Levels:
        """The levels of refusals on which the optimum is found."""
        raise NotImplementedError

    @property
    def _scoring_levels(self) -> Levels:
        """The levels of refusals on which any policy is scored."""
        raise NotImplementedError

    def _first_rate(self, progress: Progress) -> float:
        """Return the trial rate at which the coarse solver's iteration starts."""
        raise NotImplementedError

    def _improve(self, rate: float) -> Table:
        """Return the policy with the least expected cost less `rate` times time."""
        raise NotImplementedError

    def _stages(self, levels: Levels, policy: Act) -> Iterator[CycleTotals]:
        """Follow a policy through the grid, and yield what it adds up at each stage."""
        raise NotImplementedError

    def _dropped_error(self, totals: CycleTotals) -> float:
        """Return the most by which the states that were not followed change the cost rate."""
        raise NotImplementedError

    def _solution_error(self, totals: CycleTotals) -> float:
        """Return the error of the optimum, given the `totals` of its policy as it was scored."""
        raise NotImplementedError

    def _pair_values(
        self,
        table: Table,
        rate: float,
        state: SimpleNamespace,
        free: np.ndarray,
        actions: np.ndarray,
    ) -> np.ndarray:
        """Return each action's value, if the values in `table` hold after it.

        `free` is the probability that an attempt succeeds in each state.
        """
        raise NotImplementedError

    def _cycle_losses(self, policy: Act) -> tuple[Losses, float]:
        """Return what a policy loses in one cycle, and the expected length of that cycle."""
        raise NotImplementedError

    # What follows from that.

    @property
    def refusals(self) -> Refusals:
        """The law of the number of refusals."""
        return _refusals_of(self.model.availability)

    def _levels_to_plan_on(self, most_refusals: float, fineness: float) -> Levels:
        """Return the levels that the optimum needs, if `most_refusals` fit into a life."""
        model = self.model
        # A refusal pays for the next visit, so only its excess over an inspection deters.
        price = model.reschedule_cost - model.inspection_cost
        # A success saves at most the cost of the shutdown with which PM could be forced.
        worth_counting = self.refusals.worth_counting(model.shutdown_cost, price, most_refusals)
        return planning_levels(self.refusals, fineness, worth_counting)

    def _totals(self, levels: Levels, policy: Act) -> CycleTotals:
        """Return what a policy adds up over a whole cycle."""
        stages = list(self._stages(levels, policy))
        return CycleTotals(*np.sum(stages, axis=0).tolist())

    def evaluate(self, policy: Act) -> CostEstimate:
        return self._estimate(self._scored(policy), self.coarse._scored(policy))

    def _scored(self, policy: Act) -> CycleTotals:
        """Return what a policy adds up over a cycle, on the levels that score any policy."""
        return self._totals(self._scoring_levels, policy)

    def _estimate(self, totals: CycleTotals, rough: CycleTotals) -> CostEstimate:
        """Return a policy's cost rate and its error, from its totals here and on `coarse`."""
        rate = totals.rate
        error = abs(rate - rough.rate) + self._dropped_error(totals) + ERROR_FLOOR * rate
        return CostEstimate(rate, error)

    def _assess(self, policy: Act) -> Assessment:
        totals = self._scored(policy)
        rough = self.coarse._scored(policy)
        cycles = self._amounts(policy, totals), self.coarse._amounts(policy, rough)
        return self.assessment(self._estimate(totals, rough), *cycles)

    def _amounts(self, policy: Act, totals: CycleTotals) -> CycleAmounts:
        """Split a policy's `totals` by kind of cost, and count its failures."""
        by_kind = self._by_kind(totals)
        failures = totals.repairs
        if self.model.discount_rate:
            # A failure is counted when it happens, so also if the cut comes before it is found.
            # Cuts come at the discount rate, for all the time that the machine is down.
            if self.model.downtime_cost:
                downtime = by_kind[DOWNTIME] / self.model.downtime_cost
            else:
                timed = self._with_downtime_cost
                downtime = timed._by_kind(timed._scored(policy))[DOWNTIME]
            failures += self.model.discount_rate * float(downtime)
        return CycleAmounts(by_kind=by_kind, failures=failures, length=totals.time)

    def _by_kind(self, totals: CycleTotals) -> np.ndarray:
        """Return a cycle's costs, ordered as `cost_kinds`. Downtime is what the others leave."""
        model = self.model
        others = [
            model.pm_cost * totals.maintained,
            model.cm_cost * totals.repairs,
            model.reschedule_cost * totals.refusals,
            model.shutdown_cost * totals.forced,
            totals.inspection_cost,
        ]
        return np.array([*others, max(totals.cost - sum(others), 0) if model.downtime_cost else 0])

    @cached_property
    def _with_downtime_cost(self) -> Self:
        """A solver on the same grid, whose cost of downtime is the time spent down."""
        model = self.model.replace(**self.price_as_fields(0) | {"downtime_cost": 1, "cm_cost": 0})
        return type(self)(model, self.fineness)

    def price_as_fields(self, price: float) -> PlainData:
        """Also add to `downtime_cost`, since a failure that is found late is discounted by more."""
        downtime_cost = self.model.downtime_cost + self.model.discount_rate * price
        return super().price_as_fields(price) | {"downtime_cost": downtime_cost}

    def _minimise_rate(self, rate: float, progress: Progress) -> RateSolution[Table]:
        """Run Dinkelbach's iteration on this solver's grid, from the trial `rate`."""

        def cycle(policy: Act) -> Cycle:
            totals = self._totals(self._planning_levels, policy)
            return Cycle(cost=totals.cost, length=totals.time)

        return minimise_rate(self._improve, cycle, rate, progress, self.settled)

    def optimise(self, progress: Progress) -> RateSolution[Table]:
        """Solve on the coarse grid and then on this one. Their difference adds to the residual."""
        rough = self.coarse._minimise_rate(self._first_rate(progress), progress)
        best = self._minimise_rate(rough.rate, progress)
        return best._replace(residual=best.residual + abs(best.rate - rough.rate))

    @cached_property
    def solution(self) -> Solution:
        """The optimal policy. Its cost is found anew, on the levels that score any policy."""
        self.require(EXACT)
        table = self.best.table
        totals = self._scored(table)
        solution = self.optimum(
            cost=totals.rate,
            error=float(self._solution_error(totals)),
            policy=Policy(self.model, table),
            maintains=totals.maintained >= NEVER_MAINTAINS,
        )
        if totals.longest_waits > LEANS_ON_BOUND:
            return at_max_interval(self.model, solution)
        return solution

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        state = self.model.read(observations)
        values = self.best.table.values_at(state)
        return np.where(state.new, 0.0, values)  # a cycle opens at value 0

    def _lookahead(
        self, table: Table, rate: float, observations: np.ndarray, actions: np.ndarray
    ) -> np.ndarray:
        """Return the value of each observation's action, if the values in `table` hold after it."""
        state = self.model.read(observations)
        free = self.refusals.free(state.refusals)
        return self._pair_values(table, rate, state, free, actions)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._lookahead(self.best.table, self.solution.cost, observations, actions)

    def losses(self, policy: Act) -> Losses:
        """Return what a policy loses in a unit of time, by band of states.

        Single cells would each lose next to nothing.
        """
        in_a_cycle, cycle_length = self._cycle_losses(policy)
        return in_a_cycle._replace(losses=in_a_cycle.losses / cycle_length)


def at_max_interval(model: ConditionRescheduling, solution: Solution) -> Solution:
    """Return the solution, marked as one that `max_interval` holds back."""
    note = (
        f"The policy leans on max_interval = {model.max_interval:g}: longer waits would cost less."
    )
    if not model.downtime_cost:
        note += " A failed machine waits for free; set downtime_cost."
    return replace(solution, notes=(*solution.notes, note), active_bound="max_interval")
