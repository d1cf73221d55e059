"""The Bayes-optimal policy for units whose rates of wear differ, by Dinkelbach's iteration.

The age t and the wear x are sufficient for a unit's hidden scale. So the equations are those of
the model with one rate, with t added to the state and the growth drawn from its prediction:

    W(t, x, k) = min over waits w of  cost of the wait - rate * w + E[V(t + w, x + growth, k)]

Age only rises, so one backward pass solves them. The gamma process with a gamma frailty is that of
Lawless and Crowder (2004), doi:10.1023/B:LIDA.0000036389.14073.dd.

k counts the refused attempts at PM, and a level is a block of such counts that shares one policy. V
is a state's least expected cost less rate * time, and W that of waiting from it. Each `coarse`
solver has a grid half as fine. A unit is dropped when it is too old or too unlikely to follow.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Act
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.models.condition_rescheduling.base import (
    ERROR_FLOOR,
    BaseConditionSolver,
    CycleTotals,
)
from maintgym.exact.models.condition_rescheduling.levels import Levels, scoring_levels
from maintgym.exact.models.condition_rescheduling.solver import ConditionSolver
from maintgym.exact.models.condition_rescheduling.unlike.grid import AgeGrid, sizes, too_large
from maintgym.exact.models.condition_rescheduling.unlike.induction import (
    AgeTable,
    backwards,
    improve,
    pair_values,
)
from maintgym.exact.models.condition_rescheduling.unlike.occupancy import (
    AgeDecisions,
    decisions,
    occupancy,
)
from maintgym.exact.renewal.dinkelbach import quick_rate
from maintgym.exact.results import Losses, by_state, joined
from maintgym.exact.solver import ObservedPairValues
from maintgym.exact.tuning import RulePolicy

BANDS = 12
"""Regret is reported for this many bands of wear, and as many within the usual range of ages."""


@ConditionSolver.add_variant(lambda model: model.scale_spread > 0)
class UnlikeUnitsSolver(BaseConditionSolver[AgeTable]):
    """The solver for units that each wear at a hidden rate of their own."""

    settled = ERROR_FLOOR * 10

    @cached_property
    def _obstacle(self) -> InputError | None:
        """Why the model cannot be solved, or None if it can."""
        if self.model.continuous:
            return InputError(
                'With a scale_spread, the optimum is known only for actions="discrete". Use those, '
                'with a finer tick if need be; or for actions="continuous", use maintgym.simulate.'
            )
        return too_large(self.model, len(self._planning_levels.free))

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities.NOTHING if self._obstacle else EXACT

    def refusal(self) -> InputError:
        return self._obstacle or super().refusal()

    @property
    def tick_notes(self) -> tuple[str, ...]:
        """No notes: without an optimum for free waits, what ticks cost is not known."""
        return ()

    @cached_property
    def _grid(self) -> AgeGrid:
        self.require(EXACT)
        return AgeGrid(self.model, self.fineness)

    # Each refusal takes a tick, so no cycle has more of them than the grid has ages.

    @cached_property
    def _planning_levels(self) -> Levels:
        ages, _ = sizes(self.model)  # the grid itself may be too large to build
        return self._levels_to_plan_on(ages, self.fineness)

    @cached_property
    def _scoring_levels(self) -> Levels:
        return scoring_levels(self.refusals, self.fineness, self._grid.ages)

    # The optimum.

    def table_maker(self) -> Callable[..., AgeTable]:
        return partial(AgeTable, self.model)

    @property
    def _low_rate(self) -> float:
        """A guess at the cost rate from below: one PM in the longest life."""
        return self.model.pm_cost / (self._grid.ages * self.model.tick)

    def _first_rate(self, progress: Progress) -> float:
        """Return the optimum on a grid a quarter as fine, where iterations are cheapest."""
        low_rate = self._low_rate
        return self.coarse.coarse._minimise_rate(low_rate, progress).rate

    def _improve(self, rate: float) -> AgeTable:
        return improve(self._grid, self._planning_levels, rate)

    def _solution_error(self, totals: CycleTotals) -> float:
        rate = totals.rate
        of_scoring = abs(rate - self.best.rate) + self._dropped_error(totals) + ERROR_FLOOR * rate
        return self.best.residual + of_scoring

    @property
    def rough_cost(self) -> float:
        rough = self.coarse.coarse
        return quick_rate(rough._improve, rough._low_rate)

    # Any policy's cost, values and regret.

    def _stages(self, levels: Levels, policy: Act) -> Iterator[CycleTotals]:
        return (visits.totals for visits in occupancy(self._grid, levels, policy))

    def _dropped_error(self, totals: CycleTotals) -> float:
        # A dropped unit might live as long again, with a visit at every tick, and then fail.
        model = self.model
        visit = max(model.inspection_cost, model.reschedule_cost) + totals.rate * model.tick
        ending = model.cm_cost + model.pm_cost + model.shutdown_cost
        worst = self._grid.ages * visit + ending + model.downtime_cost * model.max_interval
        return totals.dropped * worst / totals.time

    def _pair_values(
        self,
        table: AgeTable,
        rate: float,
        state: SimpleNamespace,
        free: np.ndarray,
        actions: np.ndarray,
    ) -> np.ndarray:
        return pair_values(self._grid, table, rate, state, free, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        grid = self._grid
        levels = self._scoring_levels
        shape = (len(levels.free), grid.cells)
        every_level, every_cell = np.indices(shape).reshape(2, -1)

        def as_played(age: int, by_action: np.ndarray) -> np.ndarray:
            """Return one age's values, as the mean over the actions that the policy takes."""
            rows = decisions(grid, levels, policy, age, every_level, every_cell)
            parts = rows.mass * by_action[rows.actions, rows.level, rows.cell]
            return np.bincount(rows.level * grid.cells + rows.cell, parts).reshape(shape)

        values = backwards(grid, levels, cost, as_played)
        table = replace(self.best.table, first_counts=levels.first, values=values)
        return partial(self._lookahead, table, cost)

    def _cycle_losses(self, policy: Act) -> tuple[Losses, float]:
        parts = []
        bands_of_parts = []
        cycle_length = 0.0
        for rows, totals in occupancy(self._grid, self._scoring_levels, policy):
            cycle_length += totals.time
            seen = rows.observations
            if not len(seen):
                continue
            regrets = self.pair_values(seen, rows.actions) - self.state_values(seen)
            part = Losses(seen, rows.actions, visits=rows.mass, losses=rows.mass * regrets)
            bands = self._bands(rows)
            parts.append(by_state(bands, part))
            # `by_state` returns a row for each distinct band, in this rising order.
            bands_of_parts.append(np.unique(bands))

        # A band spans several ages, so its rows are summed once more.
        return by_state(np.concatenate(bands_of_parts), joined(parts)), cycle_length

    def _bands(self, rows: AgeDecisions) -> np.ndarray:
        """Return one number for each decision's band of age, band of wear and level of refusals."""
        model = self.model
        state = model.read(rows.observations)
        age_feature = model.features[-1]
        age_width = max(age_feature.unit / BANDS, model.tick)
        # The three are packed as digits. No cycle has more levels than the grid has ages.
        band = np.ceil(state.age / age_width) * BANDS + state.wear * BANDS // model.failure_level
        return (band * (self._grid.ages + 1) + rows.level).astype(int)


@UnlikeUnitsSolver.add_rule("one-rate", needs=Capabilities.EVALUATION)
def one_rate(solver: UnlikeUnitsSolver) -> RulePolicy:
    """The policy that would be optimal if all units had the mean scale."""
    alike = solver.model.replace(scale_spread=0, max_failures=None)
    # The lookup remembers its solvers, so that model is solved once however many ask for it.
    policy = solver_for(alike).solution.policy
    return RulePolicy(Actor(solver.model, policy, alike))
