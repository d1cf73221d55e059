"""Condition-based PM with rescheduling, on two grids whose difference estimates the error."""

from functools import cached_property, partial

import numpy as np

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import FORCE
from maintgym.envs.scoring.policies import Policy
from maintgym.exact.choices import likeliest
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.grid import Grid
from maintgym.exact.models.condition_rescheduling.induction import WearTable, improve
from maintgym.exact.models.condition_rescheduling.occupancy import occupy
from maintgym.exact.models.condition_rescheduling.rules import RULES, with_bound_note
from maintgym.exact.renewal.dinkelbach import NEVER, Cycle, Descent, descend, rough_note
from maintgym.exact.renewal.refusals import Refusals
from maintgym.exact.results import Estimate, Losses, Solution, by_state, joined
from maintgym.exact.solver import Act, Solver

BANDS = 40
FLOOR = 1e-6  # relative; the two grids can agree by luck


def _cycle(grid: Grid, policy: Act) -> Cycle:
    totals = np.sum([(v.mass @ v.cost, v.mass @ v.time) for v in occupy(grid, policy)], axis=0)
    return Cycle(*totals.tolist())


class ConditionSolver(Solver[ConditionRescheduling], model=ConditionRescheduling):
    rules = RULES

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
        return Estimate(rate, abs(rate - _cycle(self._coarse, policy).rate) + FLOOR * rate)

    def _descend(self, grid: Grid, rate: float) -> Descent[WearTable]:
        model = self.model
        # A refusal pays for the next visit, so only its excess over an inspection deters.
        price = model.reschedule_cost - model.inspection_cost
        most = wear.longest_life(model) / grid.waits[0]
        levels = grid.levels.up_to(self.refusals.worth_counting(model.shutdown_cost, price, most))
        return descend(partial(improve, grid, levels), partial(_cycle, grid), rate)

    @cached_property
    def _best(self) -> Descent[WearTable]:
        rough = self._descend(self._coarse, self.model.pm_cost / wear.longest_life(self.model))
        best = self._descend(self._fine, rough.rate)
        return best._replace(slack=best.slack + abs(best.rate - rough.rate) + FLOOR * best.rate)

    @cached_property
    def optimum(self) -> Solution:
        table, rate, error = self._best
        at_bound = maintained = 0.0
        for rows in occupy(self._fine, table):
            waiting = rows.stay + rows.onward
            at_bound += rows.mass @ (waiting * (rows.wait == len(self._fine.waits) - 1))
            maintained += rows.mass @ (1 - waiting)
        notes = (NEVER,) * bool(maintained < 1e-9) + rough_note(rate, error)
        solution = Solution(rate, float(error), Policy(self.model, table), notes=notes)
        return with_bound_note(solution) if at_bound > 1e-4 else solution

    def losses(self, policy: Act) -> Losses:
        """By band of wear, since single cells would each lose next to nothing."""
        grid, values, rate = self._fine, self._best.table.values, self.optimum.cost
        parts, length = [], 0.0
        for rows in occupy(grid, policy):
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

    def explain(self, policy: Act) -> list[str]:
        model = self.model
        new = model.observe(new=[1])
        lines = [f"When new: {model.describe_action(likeliest(model, new, policy(new))[0])}."]
        levels = np.linspace(0, model.failure_level, 401)
        for refusals in (0, 1, 3, 10) if model.availability != 1 else (0,):
            seen = model.observe(wear=(levels[1:] + levels[:-1]) / 2, refusals=refusals)
            operation, wait = model.decode(likeliest(model, seen, policy(seen)))
            cases = []
            for run in np.split(np.arange(400), np.flatnonzero(np.diff(operation)) + 1)[:6]:
                command = list(model.commands.values())[operation[run[0]]].format(
                    f"{wait[run[0]]:.3g}"
                )
                later = run[np.unique(np.linspace(0, len(run) - 1, 5).astype(int))[1:]]
                varies = np.ptp(wait[run]) > 0 and operation[run[0]] != FORCE
                waits = ", ".join(f"{wait[k]:.3g} at {levels[k]:.3g}" for k in later)
                cases.append(
                    f"From wear {levels[run[0]]:.4g}, {command}{f' ({waits})' * bool(varies)}."
                )
            lines.append(
                f"After {refusals or 'no'} refusal{'s' * (refusals != 1)}: {' '.join(cases)}"
            )
        return [*lines, "Brackets give the wait at higher levels of wear."]
