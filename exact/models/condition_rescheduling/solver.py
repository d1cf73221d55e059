"""Condition-based PM with rescheduling, on two grids whose difference estimates the error.

With x the wear, k the refusals and q = free(k), the least expected cost less rate * time is

    V(x, k) = min( inspection_cost + W(x, k),                                leave
                   q * pm_cost + (1 - q) * (reschedule_cost + W(x, k + 1)),  attempt
                   pm_cost + shutdown_cost )                                 force
    W(x, k) = min over waits w of  failure and downtime cost - rate * w + E[V(x + growth, k)]

where the growth is gamma with shape shape_rate * w, and V is 0 from the failure level on.
`induction` solves this on cells of wear, and `occupancy` follows any policy through the same cells.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.scoring.policies import Act, Policy
from maintgym.exact import notes
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.grid import Grid
from maintgym.exact.models.condition_rescheduling.induction import WearTable, improve
from maintgym.exact.models.condition_rescheduling.occupancy import occupancy
from maintgym.exact.models.condition_rescheduling.values import pair_values
from maintgym.exact.renewal.dinkelbach import (
    Cycle,
    RateSolution,
    from_arrays,
    minimise_rate,
    precision_notes,
    to_arrays,
)
from maintgym.exact.renewal.refusals import Refusals
from maintgym.exact.results import Estimate, Losses, Solution, by_state, joined
from maintgym.exact.solver import EXACT, Gives, Solver

BANDS = 40  # of wear, for regret
ERROR_FLOOR = 1e-6  # relative; the two grids can agree by luck


def _cycle(grid: Grid, policy: Act) -> Cycle:
    totals = np.sum([(v.mass @ v.cost, v.mass @ v.time) for v in occupancy(grid, policy)], axis=0)
    return Cycle(*totals.tolist())


def at_max_interval(model: ConditionRescheduling, solution: Solution) -> Solution:
    note = notes.at_max_interval(model.max_interval, downtime_is_free=not model.downtime_cost)
    return replace(solution, notes=(*solution.notes, note), active_bound="max_interval")


class ConditionSolver(Solver[ConditionRescheduling], model=ConditionRescheduling):
    @property
    def gives(self) -> Gives:
        return EXACT

    @cached_property
    def refusals(self) -> Refusals:
        return Refusals(self.model.availability)

    @cached_property
    def _fine(self) -> Grid:
        return Grid(self.model, self.refusals, 1)

    @cached_property
    def _coarse(self) -> Grid:
        return Grid(self.model, self.refusals, 0.5)

    def evaluate(self, policy: Act) -> Estimate:
        rate = _cycle(self._fine, policy).rate
        return Estimate(rate, abs(rate - _cycle(self._coarse, policy).rate) + ERROR_FLOOR * rate)

    def _minimise_rate(self, grid: Grid, rate: float) -> RateSolution[WearTable]:
        model = self.model
        # A refusal pays for the next visit, so only its excess over an inspection deters.
        price = model.reschedule_cost - model.inspection_cost
        most = wear.longest_life(model) / grid.waits[0]
        levels = grid.levels.up_to(self.refusals.worth_counting(model.shutdown_cost, price, most))
        return minimise_rate(partial(improve, grid, levels), partial(_cycle, grid), rate)

    @cached_property
    def _best(self) -> RateSolution[WearTable]:
        table = partial(WearTable, self.model)
        return self.kept(self._optimise, to_arrays, partial(from_arrays, table))

    def _optimise(self) -> RateSolution[WearTable]:
        rough = self._minimise_rate(
            self._coarse, self.model.pm_cost / wear.longest_life(self.model)
        )
        best = self._minimise_rate(self._fine, rough.rate)
        return best._replace(
            residual=best.residual + abs(best.rate - rough.rate) + ERROR_FLOOR * best.rate
        )

    @cached_property
    def solution(self) -> Solution:
        table, rate, error = self._best
        at_bound = maintained = 0.0
        for rows in occupancy(self._fine, table):
            waiting = rows.stay + rows.onward
            at_bound += rows.mass @ (waiting * (rows.wait == len(self._fine.waits) - 1))
            maintained += rows.mass @ (1 - waiting)
        caveats = (notes.NEVER_PAYS,) * bool(maintained < 1e-9) + precision_notes(rate, error)
        solution = Solution(rate, float(error), Policy(self.model, table), notes=caveats)
        # One cycle in ten thousand at the longest wait is enough for the bound to show in the cost.
        return at_max_interval(self.model, solution) if at_bound > 1e-4 else solution

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        state, table = self.model.read(observations), self._best.table
        values = table.values[table.level(state.refusals), table.cell(state.wear)]
        return np.where(state.new, 0.0, values)  # a cycle opens at value 0

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        state, table, rate = self.model.read(observations), self._best.table, self.solution.cost
        free = self.refusals.free(state.refusals)
        return pair_values(self._fine, table, rate, state, free, actions)

    def losses(self, policy: Act) -> Losses:
        """By band of wear, since single cells would each lose next to nothing."""
        grid, values, rate = self._fine, self._best.table.values, self.solution.cost
        parts, length = [], 0.0
        for rows in occupancy(grid, policy):
            lost = rows.cost - rate * rows.time
            if rows.level < 0:  # a cycle opens at value 0
                lost += grid.from_new(rows.wait) @ values[0]
            else:
                used, wait = np.unique(rows.wait, return_inverse=True)
                here, above = values.take([rows.level, rows.level + 1], axis=0, mode="clip")
                lost += rows.stay * wear.ahead(grid.moves[used], here)[wait, rows.cell]
                lost += rows.onward * wear.ahead(grid.moves[used], above)[wait, rows.cell]
                lost -= here[rows.cell]
            part = Losses(rows.observations, rows.actions, rows.mass, rows.mass * lost)
            parts.append(by_state((rows.cell + grid.cells) * BANDS // grid.cells, part))
            length += rows.mass @ rows.time
        whole = joined(parts)
        return whole._replace(losses=whole.losses / length)
