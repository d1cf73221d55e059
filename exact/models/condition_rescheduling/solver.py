"""Condition-based PM as a semi-Markov decision process, by Dinkelbach's iteration.

The model is from Zhu and others (2019), doi:10.1109/TR.2019.2913331. `renewal.dinkelbach` has the
method.

With x the wear, k the refusals and q = free(k), the least expected cost less rate * time is

    V(x, k) = min( inspection_cost + W(x, k),                                leave
                   q * pm_cost + (1 - q) * (reschedule_cost + W(x, k + 1)),  attempt
                   pm_cost + shutdown_cost )                                 force
    W(x, k) = min over waits w of  failure and downtime cost - rate * w + E[V(x + growth, k)]

where the growth is gamma with shape shape_rate * w, and V is 0 from the failure level on.
With discounting, what follows a wait is weighted by its discount factor, the inspection included.
`induction` solves this on cells of wear, and `occupancy` follows any policy through the same cells.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from maintgym.envs.core.renewal import MAX_WAITS
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.grid import (
    Levels,
    WearGrid,
    planning_levels,
    rough_grid,
    scoring_levels,
)
from maintgym.exact.models.condition_rescheduling.induction import WearTable, improve, pair_values
from maintgym.exact.models.condition_rescheduling.occupancy import occupancy, policy_values
from maintgym.exact.renewal.dinkelbach import Cycle, RateSolution, minimise_rate, quick_rate
from maintgym.exact.renewal.refusals import Refusals
from maintgym.exact.renewal.solver import RenewalSolver, TickCosts
from maintgym.exact.results import CostEstimate, Losses, Solution, by_state, joined
from maintgym.exact.solver import ObservedPairValues

BANDS = 40  # of wear, for regret
ERROR_FLOOR = 1e-6

refusals_of = lru_cache(maxsize=8)(Refusals)  # the coarse solver has the same


def worth_counting(model: ConditionRescheduling, fit_in: float) -> int:
    """How many refusals the optimum needs to tell apart, of those that `fit_in` a life."""
    # A refusal pays for the next visit, so only its excess over an inspection deters.
    price = model.reschedule_cost - model.inspection_cost
    return refusals_of(model.availability).worth_counting(model.shutdown_cost, price, fit_in)


def _cycle(grid: WearGrid, counts: Levels, policy: Act) -> Cycle:
    totals = [(v.mass @ v.cost, v.mass @ v.time) for v in occupancy(grid, counts, policy)]
    return Cycle(*np.sum(totals, axis=0).tolist())


def at_max_interval(model: ConditionRescheduling, solution: Solution) -> Solution:
    note = (
        f"The policy leans on max_interval = {model.max_interval:g}: longer waits would cost less."
    )
    note += "" if model.downtime_cost else " A failed machine waits for free; set downtime_cost."
    return replace(solution, notes=(*solution.notes, note), active_bound="max_interval")


class ConditionSolver(RenewalSolver[ConditionRescheduling, WearTable], model=ConditionRescheduling):
    error_floor = ERROR_FLOOR

    @property
    def refusals(self) -> Refusals:
        return refusals_of(self.model.availability)

    @cached_property
    def _grid(self) -> WearGrid:
        return WearGrid(self.model, self.fineness)

    @cached_property
    def _levels(self) -> Levels:
        return scoring_levels(self.refusals, self.fineness)

    def evaluate(self, policy: Act) -> CostEstimate:
        return self.estimate(lambda solver: _cycle(solver._grid, solver._levels, policy).rate)

    def _planning_levels(self, grid: WearGrid, fineness: float) -> Levels:
        most = worth_counting(grid.model, wear.longest_life(grid.model) / grid.waits[0])
        return planning_levels(self.refusals, fineness, most)

    def table_maker(self) -> Callable[..., WearTable]:
        return partial(WearTable, self.model)

    def _minimise_rate(self, rate: float, progress: Progress) -> RateSolution[WearTable]:
        grid, counts = self._grid, self._planning_levels(self._grid, self.fineness)
        induce, cycle = partial(improve, grid, counts), partial(_cycle, grid, counts)
        return minimise_rate(induce, cycle, rate, progress, settled=ERROR_FLOOR / 10)

    def optimise(self, progress: Progress) -> RateSolution[WearTable]:
        first = self.model.pm_cost / wear.longest_life(self.model)
        rough = self.coarse._minimise_rate(first, progress)
        best = self._minimise_rate(rough.rate, progress)
        return best._replace(
            residual=best.residual + abs(best.rate - rough.rate) + ERROR_FLOOR * best.rate
        )

    @property
    def rough_cost(self) -> float:
        grid = WearGrid(self.model, 1 / 8)
        induce = partial(improve, grid, self._planning_levels(grid, 1 / 4))
        return quick_rate(induce, self.model.pm_cost / wear.longest_life(self.model))

    @cached_property
    def solution(self) -> Solution:
        """Its cost is found anew, on the levels that score any policy."""
        table, planned, error = self.best
        cost = time = at_bound = maintained = 0.0
        for rows in occupancy(self._grid, self._levels, table):
            waiting = rows.stay + rows.onward
            cost, time = cost + rows.mass @ rows.cost, time + rows.mass @ rows.time
            at_bound += rows.mass @ (waiting * (rows.wait == len(self._grid.waits) - 1))
            maintained += rows.mass @ (1 - waiting)
        rate, policy = float(cost / time), Policy(self.model, table)
        solution = self.optimum(
            rate, float(error + abs(rate - planned)), policy, maintained >= 1e-9
        )
        # One cycle in ten thousand at the longest wait is enough for the bound to show in the cost.
        return at_max_interval(self.model, solution) if at_bound > 1e-4 else solution

    def tick_costs(self, unrounded: ConditionRescheduling) -> TickCosts:
        """From rough grids, whose errors are alike and so mostly cancel."""
        model = self.model

        def rough(variant: ConditionRescheduling) -> float:
            grid = rough_grid(variant)
            induce = partial(improve, grid, self._planning_levels(grid, 1 / 4))
            return quick_rate(induce, self.solution.cost)

        finest = (model.max_interval + model.tick) / MAX_WAITS  # the default moves with the tick
        return TickCosts(rough(unrounded), lambda tick: rough(model.replace(tick=tick)), finest)

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        state, table = self.model.read(observations), self.best.table
        values = table.values[table.level(state.refusals), table.cell(state.wear)]
        return np.where(state.new, 0.0, values)  # a cycle opens at value 0

    def _lookahead(
        self, table: WearTable, rate: float, observations: np.ndarray, actions: np.ndarray
    ) -> np.ndarray:
        state = self.model.read(observations)
        free = self.refusals.free(state.refusals)
        return pair_values(self._grid, table, rate, state, free, actions)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._lookahead(self.best.table, self.solution.cost, observations, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        layout = replace(self.best.table, first_counts=self._levels.first)
        tables: dict[int, WearTable] = {}

        def of(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            top = int(layout.level(self.model.read(observations).refusals + 1).max())
            if top > max(tables, default=-1):
                values = policy_values(self._grid, self._levels, policy, cost, top)
                tables[top] = replace(layout, values=values)
            return self._lookahead(tables[max(tables)], cost, observations, actions)

        return of

    def losses(self, policy: Act) -> Losses:
        """By band of wear, since single cells would each lose next to nothing."""
        grid, table, rate = self._grid, self.best.table, self.solution.cost
        values, planned = table.values, table.level(self._levels.middle)
        parts, length = [], 0.0
        for rows in occupancy(grid, self._levels, policy):
            lost = rows.cost - rate * rows.time
            if rows.level < 0:  # a cycle opens at value 0
                lost += grid.from_new(rows.wait) @ values[0]
            else:
                used, wait = np.unique(rows.wait, return_inverse=True)
                here, above = values[planned.take([rows.level, rows.level + 1], mode="clip")]
                lost += rows.stay * wear.ahead(grid.moves[used], here)[wait, rows.cell]
                lost += rows.onward * wear.ahead(grid.moves[used], above)[wait, rows.cell]
                lost -= here[rows.cell]
            part = Losses(rows.observations, rows.actions, rows.mass, rows.mass * lost)
            parts.append(by_state((rows.cell + grid.cells) * BANDS // grid.cells, part))
            length += rows.mass @ rows.time
        whole = joined(parts)
        return whole._replace(losses=whole.losses / length)
