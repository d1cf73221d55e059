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

A refusal is an attempt at PM that finds the machine busy. free(k) is the probability that the next
attempt succeeds, after k of them. Their counts are grouped into levels: few for finding the
optimum, and many for scoring any policy.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.renewal import LEAVE, MAX_WAITS
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.base import (
    ERROR_FLOOR,
    BaseConditionSolver,
    CycleTotals,
)
from maintgym.exact.models.condition_rescheduling.grid import WearGrid, rough_grid
from maintgym.exact.models.condition_rescheduling.induction import WearTable, improve, pair_values
from maintgym.exact.models.condition_rescheduling.levels import Levels, scoring_levels
from maintgym.exact.models.condition_rescheduling.occupancy import (
    NEW,
    LevelVisits,
    occupancy,
    policy_values,
)
from maintgym.exact.renewal.dinkelbach import quick_rate
from maintgym.exact.renewal.solver import TickCosts
from maintgym.exact.results import Losses, by_state, joined
from maintgym.exact.solver import ObservedPairValues

BANDS = 40
"""Regret is reported for this many bands of wear."""


class ConditionSolver(BaseConditionSolver[WearTable], model=ConditionRescheduling):
    """The solver for units that all wear at one known rate."""

    settled = ERROR_FLOOR / 10

    @cached_property
    def _grid(self) -> WearGrid:
        return WearGrid(self.model, self.fineness)

    @cached_property
    def _planning_levels(self) -> Levels:
        return self._levels_to_plan_on(_most_refusals(self._grid), self.fineness)

    @cached_property
    def _scoring_levels(self) -> Levels:
        return scoring_levels(self.refusals, self.fineness)

    # The optimum.

    def table_maker(self) -> Callable[..., WearTable]:
        return partial(WearTable, self.model)

    @property
    def _low_rate(self) -> float:
        """A guess at the cost rate from below: one PM in the longest life."""
        return self.model.pm_cost / wear.longest_life(self.model)

    def _first_rate(self, progress: Progress) -> float:
        return self._low_rate

    def _improve(self, rate: float) -> WearTable:
        return improve(self._grid, self._planning_levels, rate)

    def _solution_error(self, totals: CycleTotals) -> float:
        best = self.best
        return best.residual + ERROR_FLOOR * best.rate + abs(totals.rate - best.rate)

    def _quick_rate(self, grid: WearGrid, near: float) -> float:
        """Return the least cost rate on a rough grid, searching from the rate `near`."""
        levels = self._levels_to_plan_on(_most_refusals(grid), fineness=1 / 4)
        return quick_rate(partial(improve, grid, levels), near)

    @property
    def rough_cost(self) -> float:
        return self._quick_rate(WearGrid(self.model, fineness=1 / 8), self._low_rate)

    def tick_costs(self, unrounded: ConditionRescheduling) -> TickCosts:
        """Return the optima on rough grids, whose errors are alike and so mostly cancel."""
        model = self.model

        def rough_rate(variant: ConditionRescheduling) -> float:
            return self._quick_rate(rough_grid(variant), self.solution.cost)

        return TickCosts(
            unrounded=rough_rate(unrounded),
            at_tick=lambda tick: rough_rate(model.replace(tick=tick)),
            # The default max_interval moves with the tick, so one more tick is allowed for.
            finest=(model.max_interval + model.tick) / MAX_WAITS,
        )

    # Any policy's cost, values and regret.

    def _stages(self, levels: Levels, policy: Act) -> Iterator[CycleTotals]:
        grid = self._grid
        longest = len(grid.waits) - 1
        for rows in occupancy(grid, levels, policy):
            # The probability that a decision is followed by a wait. Otherwise it ends in PM.
            waiting = rows.stay + rows.onward
            is_left = rows.operation == LEAVE
            yield CycleTotals(
                cost=rows.mass @ rows.cost,
                time=rows.mass @ rows.time,
                maintained=rows.mass @ (1 - waiting),
                longest_waits=rows.mass @ (waiting * (rows.wait == longest)),
                dropped=0,
                forced=rows.mass @ (rows.operation == FORCE),
                refusals=rows.mass @ (waiting * (rows.operation == ATTEMPT)),
                inspection_cost=rows.mass @ (grid.inspection_cost[rows.wait] * is_left),
                repairs=rows.mass @ (waiting * grid.found_failed[rows.wait, rows.cell]),
            )

    def _dropped_error(self, totals: CycleTotals) -> float:
        return 0  # every cell is followed

    def _pair_values(
        self,
        table: WearTable,
        rate: float,
        state: SimpleNamespace,
        free: np.ndarray,
        actions: np.ndarray,
    ) -> np.ndarray:
        return pair_values(self._grid, table, rate, state, free, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        """Return the policy's Q-function. It works out only the levels that it is asked about."""
        levels = self._scoring_levels
        table = replace(self.best.table, first_counts=levels.first)
        known_level = -1

        def action_values(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            nonlocal table, known_level
            refusals = self.model.read(observations).refusals
            needed_level = int(table.level(refusals + 1).max())
            if needed_level > known_level:
                values = policy_values(self._grid, levels, policy, cost, needed_level)
                table = replace(table, values=values)
                known_level = needed_level
            return self._lookahead(table, cost, observations, actions)

        return action_values

    def _cycle_losses(self, policy: Act) -> tuple[Losses, float]:
        cells = self._grid.cells
        parts = []
        cycle_length = 0.0
        for rows in occupancy(self._grid, self._scoring_levels, policy):
            lost = rows.mass * self._regrets(rows)
            part = Losses(rows.observations, rows.actions, visits=rows.mass, losses=lost)
            band = (rows.cell + cells) * BANDS // cells  # shifted, as a new machine's cell is -1
            parts.append(by_state(band, part))
            cycle_length += rows.mass @ rows.time
        return joined(parts), cycle_length

    def _regrets(self, rows: LevelVisits) -> np.ndarray:
        """Return Q* - V* for each of one level's decisions."""
        grid = self._grid
        table = self.best.table
        regrets = rows.cost - self.solution.cost * rows.time
        if rows.level == NEW:  # a cycle opens at value 0
            return regrets + grid.from_new(rows.wait) @ table.values[0]

        # The table has the planning levels, and the rows have the scoring levels.
        counts = self._scoring_levels.middle.take([rows.level, rows.level + 1], mode="clip")
        here, above = table.values[table.level(counts)]
        used, wait = np.unique(rows.wait, return_inverse=True)
        # `wear.ahead` gives the expected value after a wait, by wait and starting cell.
        regrets += rows.stay * wear.ahead(grid.moves[used], here)[wait, rows.cell]
        regrets += rows.onward * wear.ahead(grid.moves[used], above)[wait, rows.cell]
        return regrets - here[rows.cell]


def _most_refusals(grid: WearGrid) -> float:
    """Return how many refusals fit into the longest life, each with the grid's shortest wait."""
    return wear.longest_life(grid.model) / grid.waits[0]
