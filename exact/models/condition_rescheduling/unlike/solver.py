"""The Bayes-optimal policy for units whose rates of wear differ, by Dinkelbach's iteration.

The age t and the wear x are sufficient for a unit's hidden scale. So the equations are those of
the model with one rate, with t added to the state and the growth drawn from its prediction:

    W(t, x, k) = min over waits w of  cost of the wait - rate * w + E[V(t + w, x + growth, k)]

Age only rises, so one backward pass solves them. The gamma process with a gamma frailty is that of
Lawless and Crowder (2004), doi:10.1023/B:LIDA.0000036389.14073.dd.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.models.condition_rescheduling.grid import (
    Levels,
    planning_levels,
    scoring_levels,
)
from maintgym.exact.models.condition_rescheduling.solver import (
    ERROR_FLOOR,
    ConditionSolver,
    at_max_interval,
    refusals_of,
    worth_counting,
)
from maintgym.exact.models.condition_rescheduling.unlike.grid import AgeGrid, sizes, too_large
from maintgym.exact.models.condition_rescheduling.unlike.induction import (
    AgeTable,
    backwards,
    improve,
    pair_values,
)
from maintgym.exact.models.condition_rescheduling.unlike.occupancy import (
    AgeVisits,
    decisions,
    occupancy,
)
from maintgym.exact.renewal.dinkelbach import Cycle, RateSolution, minimise_rate, quick_rate
from maintgym.exact.renewal.solver import RenewalSolver
from maintgym.exact.results import CostEstimate, Losses, Solution, by_state, joined
from maintgym.exact.solver import ObservedPairValues
from maintgym.exact.tuning import Tuned

BANDS = 12  # of wear and of age, for regret


def _cycle(visits: Iterable[AgeVisits]) -> Cycle:
    return Cycle(*np.sum([(each.cost, each.time) for each in visits], axis=0).tolist())


@ConditionSolver.add_variant(lambda model: model.scale_spread > 0)
class UnlikeUnitsSolver(RenewalSolver[ConditionRescheduling, AgeTable]):
    error_floor = ERROR_FLOOR

    @cached_property
    def _obstacle(self) -> InputError | None:
        if self.model.continuous:
            return InputError(
                'With a scale_spread, the optimum is known only for actions="discrete". Use those, '
                'with a finer tick if need be; or for actions="continuous", use maintgym.simulate.'
            )
        return too_large(self.model, len(self._planning.free))

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities.NOTHING if self._obstacle else EXACT

    def refusal(self) -> InputError:
        return self._obstacle or super().refusal()

    @property
    def tick_notes(self) -> tuple[str, ...]:
        """Without an optimum for free waits, what ticks cost is not known."""
        return ()

    @cached_property
    def _grid(self) -> AgeGrid:
        self.require(EXACT)
        return AgeGrid(self.model, self.fineness)

    @cached_property
    def _planning(self) -> Levels:
        most = worth_counting(self.model, sizes(self.model)[0])
        return planning_levels(refusals_of(self.model.availability), self.fineness, most)

    def _scoring(self) -> Levels:
        """Each refusal takes a tick, so no cycle has more of them than the grid has ages."""
        refusals = refusals_of(self.model.availability)
        return scoring_levels(refusals, self.fineness, self._grid.ages)

    def _played(self, policy: Act) -> tuple[CostEstimate, float, float]:
        """Its rate, with the most that the dropped states change it; then as in `AgeVisits`."""
        model, grid = self.model, self._grid
        each = (visits[1:] for visits in occupancy(grid, self._scoring(), policy))
        cost, time, maintained, at_longest, dropped = np.sum(list(each), axis=0).tolist()
        # A dropped unit might live as long again, with a visit at every tick, and then fail.
        visit = max(model.inspection_cost, model.reschedule_cost) + cost / time * model.tick
        ending = model.cm_cost + model.pm_cost + model.shutdown_cost
        worst = grid.ages * visit + ending + model.downtime_cost * model.max_interval
        return CostEstimate(cost / time, dropped * worst / time), maintained, at_longest

    def evaluate(self, policy: Act) -> CostEstimate:
        (rate, tail), (rough, _) = self._played(policy)[0], self.coarse._played(policy)[0]
        return CostEstimate(rate, abs(rate - rough) + tail + ERROR_FLOOR * rate)

    def table_maker(self) -> Callable[..., AgeTable]:
        return partial(AgeTable, self.model)

    def _minimise_rate(self, rate: float, progress: Progress) -> RateSolution[AgeTable]:
        grid, levels = self._grid, self._planning

        def cycle(policy: Act) -> Cycle:
            return _cycle(occupancy(grid, levels, policy))

        return minimise_rate(
            partial(improve, grid, levels), cycle, rate, progress, ERROR_FLOOR * 10
        )

    def optimise(self, progress: Progress) -> RateSolution[AgeTable]:
        first = self.model.pm_cost / (self._grid.ages * self.model.tick)
        rough = self.coarse._minimise_rate(
            self.coarse.coarse._minimise_rate(first, progress).rate, progress
        )
        best = self._minimise_rate(rough.rate, progress)
        return best._replace(residual=best.residual + abs(best.rate - rough.rate))

    @property
    def rough_cost(self) -> float:
        rough = self.coarse.coarse
        first = self.model.pm_cost / (rough._grid.ages * self.model.tick)
        return quick_rate(partial(improve, rough._grid, rough._planning), first)

    @cached_property
    def solution(self) -> Solution:
        self.require(EXACT)
        table, planned, error = self.best
        (rate, tail), maintained, at_longest = self._played(table)
        error += abs(rate - planned) + tail + ERROR_FLOOR * rate
        solution = self.optimum(rate, float(error), Policy(self.model, table), maintained >= 1e-9)
        return at_max_interval(self.model, solution) if at_longest > 1e-4 else solution

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        state, table = self.model.read(observations), self.best.table
        return np.where(state.new, 0.0, table.values[table.places(state)])  # a cycle opens at 0

    def _lookahead(
        self, table: AgeTable, rate: float, observations: np.ndarray, actions: np.ndarray
    ) -> np.ndarray:
        state = self.model.read(observations)
        free = refusals_of(self.model.availability).free(state.refusals)
        return pair_values(self._grid, table, rate, state, free, actions)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._lookahead(self.best.table, self.solution.cost, observations, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        grid, levels = self._grid, self._scoring()
        shape = len(levels.free), grid.cells
        every_level, every_cell = np.indices(shape).reshape(2, -1)

        def played(age: int, by_action: np.ndarray) -> np.ndarray:
            rows = decisions(grid, levels, policy, age, every_level, every_cell)
            parts = rows.mass * by_action[rows.actions, rows.level, rows.cell]
            return np.bincount(rows.level * grid.cells + rows.cell, parts).reshape(shape)

        values = backwards(grid, levels, cost, played)
        return partial(
            self._lookahead,
            replace(self.best.table, first_counts=levels.first, values=values),
            cost,
        )

    def losses(self, policy: Act) -> Losses:
        """By band of age and wear, since single cells would each lose next to nothing."""
        model, parts, keys, length = self.model, [], [], 0.0
        band = max(model.features[-1].unit / BANDS, model.tick)
        for visits in occupancy(self._grid, self._scoring(), policy):
            rows, length = visits.rows, length + visits.time
            if len(seen := rows.observations):
                lost = self.pair_values(seen, rows.actions) - self.state_values(seen)
                state = model.read(seen)
                key = np.ceil(state.age / band) * BANDS + state.wear * BANDS // model.failure_level
                key = (key * (self._grid.ages + 1) + rows.level).astype(int)
                parts.append(by_state(key, Losses(seen, rows.actions, rows.mass, rows.mass * lost)))
                keys.append(np.unique(key))
        whole = by_state(np.concatenate(keys), joined(parts))
        return whole._replace(losses=whole.losses / length)


@UnlikeUnitsSolver.add_rule("one-rate", needs=Capabilities.EVALUATION)
def one_rate(solver: UnlikeUnitsSolver) -> Tuned:
    """The policy that would be optimal if all units had the mean scale."""
    alike = solver.model.replace(scale_spread=0)
    return Tuned(Actor(solver.model, solver_for(alike).solution.policy, alike))
