"""Inspection planning over the last known wear and the periods since.

Those two fix the belief, so the partly observed problem has only states * periods^2 states.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from maintgym.envs.models.inspection_planning import InspectionPlanning
from maintgym.envs.models.inspection_planning.dynamics import shortfall
from maintgym.exact.horizon.finite import Outcome, PeriodSolver
from maintgym.exact.models.inspection_planning.rules import (
    fixed_plan,
    ignore_demand,
    run_to_failure,
)


def period_law(model: InspectionPlanning) -> np.ndarray:
    """The chance of each number of repairs, opening wear and closing wear, by uniformisation.

    In the `expected` mode failure is absorbing, and nothing is repaired.
    """
    size, rate = model.states, float(-model.generator.min())
    jump = np.eye(size) + model.generator / (rate or 1)
    mean = rate * model.period_length
    events = np.arange(int(mean + 9 * mean**0.5) + 25)
    weights = np.exp(xlogy(events, mean) - mean - gammaln(events + 1))  # Poisson
    sampled = model.failures == "sampled"
    now = np.zeros((len(weights) + 1 if sampled else 1, size, size))
    now[0], law = np.eye(size), np.zeros_like(now)
    for weight in weights / weights.sum():
        if sampled:
            now[1:, :, -2] += now[:-1, :, -1]
            now[:, :, -1] = 0
        law += weight * now
        now = now @ jump
    return law


class InspectionSolver(PeriodSolver[InspectionPlanning], model=InspectionPlanning):
    rules = {
        "fixed-plan": fixed_plan,
        "ignore-demand": ignore_demand,
        "run-to-failure": run_to_failure,
    }

    def shape(self, period: int) -> tuple[int, int, int]:
        return self.model.states, period + 1, 2

    @cached_property
    def too_large(self) -> str | None:
        model = self.model
        if model.states**2 * self.periods > 2e6:
            return (
                f"This inspection-planning model is too large to solve: {model.states} states over "
                f"{self.periods:,} periods. Keep states^2 * periods under 2,000,000."
            )
        return super().too_large

    @cached_property
    def _law(self) -> np.ndarray:
        return period_law(self.model)

    @cached_property
    def powers(self) -> np.ndarray:
        """The law of the wear, by periods since it was known and what it was then."""
        move, powers = self._law.sum(axis=0), [np.eye(self.model.states)]
        for _ in range(self.periods):
            powers.append(powers[-1] @ move)
        return np.array(powers)

    @cached_property
    def period_costs(self) -> np.ndarray:
        """By period, whether it opens with an inspection, PM or not, and true wear."""
        p, size = self.model.parameters, self.model.states
        inspected, pm, wear = np.ix_((0, 1), (0, 1), range(size))
        working = wear * (1 - pm)
        chance = self._law.sum(axis=2)[:, working]
        failures: Any = p.expected_failures[working]
        if p.sampled:
            failures = np.arange(len(chance)).reshape(-1, 1, 1, 1)
        stopped = p.inspection_time * inspected + p.pm_time[wear] * pm
        fixed = p.inspection_cost * inspected + p.pm_cost[wear] * pm + p.repair_cost * failures
        return np.array(
            [
                (
                    chance * (fixed + p.backlog_cost * shortfall(p, t, working, stopped, failures))
                ).sum(axis=0)
                for t in range(self.periods)
            ]
        )

    def outcomes(self, period: int, state: Any, action: np.ndarray) -> Iterator[Outcome]:
        pm, inspect = np.divmod(action, 2)
        costs = self.period_costs[period, (state.since == 0).astype(int), pm]
        cost = (self.powers[state.since, state.known_wear] * costs).sum(axis=1)
        known, since = state.known_wear * (1 - pm), state.since * (1 - pm) + 1
        allowed = state.pm_allowed * (1 - pm * self.model.pm_needs_inspection)
        yield 1 - inspect, cost, {"known_wear": known, "since": since, "pm_allowed": allowed}
        found = {"known_wear": np.arange(self.model.states)[:, None], "since": 0, "pm_allowed": 1}
        yield inspect * self.powers[since, known].T, cost, found
