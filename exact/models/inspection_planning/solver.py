"""Inspection planning as a belief MDP with finitely many beliefs, by backward induction.

The model is from Noori, Sadegheih and Lotfi, "Demand-driven condition-based maintenance planning
under Markovian deterioration of machine condition" (2023). `tabular.algorithms` has the method.

The last known wear w and the periods since, n, fix the belief: b = P^n[w], where P is the chain
over one period. So the POMDP has only states * periods^2 beliefs:

    Q_t(w, n, pm, inspect) = b . period_costs_t(n == 0, pm) + discount * next
    next = V_t+1(w, n + 1)                              without an inspection
         = sum over j of P^(n+1)[w, j] * V_t+1(j, 0)    with one

An inspection is charged in the period that it opens, where n is 0. PM is priced on the belief
before it, and sets w and n to 0 in `next`. A third field says whether PM is still allowed.
"""

from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy.special import gammaln, xlogy

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.inspection_planning import InspectionPlanning
from maintgym.envs.models.inspection_planning.dynamics import shortfall
from maintgym.exact.tabular.grid import StateGrid, initial_distribution
from maintgym.exact.tabular.problem import Outcome, PeriodMDP
from maintgym.exact.tabular.solver import MDPSolver

MAX_POWERS = 2_000_000  # entries of P^n, over all n


def period_law(model: InspectionPlanning) -> np.ndarray:
    """P(n repairs in a period, closing wear j | starting wear i) at [n, i, j], by uniformisation.

    In the `expected` mode failure is absorbing, and nothing is repaired.
    """
    size, rate = model.states, float(-model.generator.min())
    jump = np.eye(size) + model.generator / (rate or 1)
    mean = rate * model.period_length
    events = np.arange(int(mean + 9 * mean**0.5) + 25)  # to a tail below 1e-16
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


def mean_times_to_failure(generator: np.ndarray) -> np.ndarray:
    """From each state, by eliminating the working states in turn; infinite if failure may not come.

    Each state i keeps to  m_i * (sum over j of rates_ij) = times_i + sum over j of rates_ij * m_j.
    """
    others = 1 - np.eye(len(generator))
    rates, times = generator * others, np.ones(len(generator))
    for state in range(len(rates) - 1):
        entering, leaving = np.flatnonzero(rates[:, state]), rates[state].sum()
        times[entering] += rates[entering, state] * (times[state] / leaving if leaving else np.inf)
        rates[entering] += np.outer(rates[entering, state], rates[state] / (leaving or 1))
        rates[:, state] = 0
        rates *= others
    with np.errstate(divide="ignore"):
        return np.append(times[:-1] / rates[:-1, -1], 0)


class InspectionMDP(PeriodMDP[InspectionPlanning]):
    @cached_property
    def _law(self) -> np.ndarray:
        return period_law(self.model)

    @cached_property
    def powers(self) -> np.ndarray:
        """The law of the wear, by periods since it was known and what it was then."""
        move, powers = self._law.sum(axis=0), [np.eye(self.model.states)]
        for _ in range(self.model.periods):
            powers.append(powers[-1] @ move)
        return np.array(powers)

    @cached_property
    def period_costs(self) -> np.ndarray:
        """By period, whether it opens with an inspection, PM or not, and true wear."""
        p, size = self.model.parameters, self.model.states
        inspected, pm, wear = np.ix_((0, 1), (0, 1), range(size))
        working = wear * (1 - pm)
        probability = self._law.sum(axis=2)[:, working]
        # The paper's count: the last working state's rate, over the period less the mean life.
        generator = self.model.generator
        time_failed = np.maximum(p.period_length - mean_times_to_failure(generator), 0)
        failures = -generator[-2, -2] * time_failed[working]
        if p.sampled:
            failures = np.arange(len(probability)).reshape(-1, 1, 1, 1)
        stopped = p.inspection_time * inspected + p.pm_time[wear] * pm
        fixed = p.inspection_cost * inspected + p.pm_cost[wear] * pm + p.repair_cost * failures
        return np.array(
            [
                (
                    probability
                    * (fixed + p.backlog_cost * shortfall(p, t, working, stopped, failures))
                ).sum(axis=0)
                for t in range(self.model.periods)
            ]
        )

    def outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterator[Outcome]:
        pm, inspect = np.divmod(action, 2)
        costs = self.period_costs[period, (state.since == 0).astype(int), pm]
        cost = (self.powers[state.since, state.known_wear] * costs).sum(axis=1)
        known, since = state.known_wear * (1 - pm), state.since * (1 - pm) + 1
        allowed = state.pm_allowed * (1 - pm * self.model.pm_needs_inspection)
        yield 1 - inspect, cost, {"known_wear": known, "since": since, "pm_allowed": allowed}
        found, probabilities = np.arange(self.model.states)[:, None], self.powers[since, known].T
        yield inspect * probabilities, cost, {"known_wear": found, "since": 0, "pm_allowed": 1}


class InspectionSolver(MDPSolver[InspectionPlanning], model=InspectionPlanning):
    @cached_property
    def state_grid(self) -> StateGrid:
        model = self.model
        return StateGrid(
            model, [(model.states, period + 1, 2) for period in range(model.periods + 1)]
        )

    @cached_property
    def period_mdp(self) -> InspectionMDP:
        return InspectionMDP(self.model, self.state_grid, initial_distribution(self.state_grid))

    @property
    def _powers_fit(self) -> bool:
        return self.model.states**2 * self.model.periods <= MAX_POWERS

    @property
    def fits(self) -> bool:
        return self._powers_fit and super().fits

    def refusal(self) -> InputError:
        if self._powers_fit:
            return super().refusal()
        return TooLargeError(
            f"This inspection-planning model is too large to solve: {self.model.states} states "
            f"over {self.model.periods:,} periods. Keep states^2 * periods under {MAX_POWERS:,}."
        )
