"""Inspection planning as a belief MDP with finitely many beliefs, by backward induction.

The model is from Noori, Sadegheih and Lotfi, "Demand-driven condition-based maintenance planning
under Markovian deterioration of machine condition" (2023). `period_mdp` has the method.

The last known wear w and the periods since, n, fix the belief: b = P^n[w], where P is the chain
over one period. So the POMDP has only states * periods^2 beliefs:

    Q_t(w, n, pm, inspect) = b . period_costs_t(n == 0, pm) + discount * next
    next = V_t+1(w, n + 1)                              without an inspection
         = sum over j of P^(n+1)[w, j] * V_t+1(j, 0)    with one

An inspection is charged in the period that it opens, where n is 0. PM is priced on the belief
before it, and sets w and n to 0 in `next`. A third field says whether PM is still allowed.

PM is preventive maintenance. The model's `failures` has two modes: `sampled` draws each failure and
its repair, and `expected` charges the paper's mean count of them.
"""

from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy.special import gammaln, xlogy

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.inspection_planning import InspectionPlanning
from maintgym.envs.models.inspection_planning.dynamics import shortfall
from maintgym.exact.period_mdp.grid import StateGrid, initial_distribution
from maintgym.exact.period_mdp.problem import Outcome, PeriodMDP
from maintgym.exact.period_mdp.solver import MDPSolver

MAX_POWERS = 2_000_000  # entries of P^n, over all n
FAILED = -1
LAST_WORKING = -2
"""The places of these two states along an axis of wear."""


def period_law(model: InspectionPlanning) -> np.ndarray:
    """Return P(n repairs in a period, closing wear j | starting wear i), at [n, i, j].

    It is found by uniformisation: the wear jumps at the events of a Poisson process. A repair
    leaves the machine in its last working state. In the `expected` mode failure is absorbing,
    and nothing is repaired.
    """
    size = model.states
    rate = float(-model.generator.min())
    jump = np.eye(size) + model.generator / (rate or 1)

    mean = rate * model.period_length
    events = np.arange(int(mean + 9 * mean**0.5) + 25)  # to a tail below 1e-16
    poisson = np.exp(xlogy(events, mean) - mean - gammaln(events + 1))

    repairs = model.failures == "sampled"
    counts = len(events) + 1 if repairs else 1
    after_events = np.zeros((counts, size, size))
    after_events[0] = np.eye(size)
    law = np.zeros_like(after_events)
    for weight in poisson / poisson.sum():
        if repairs:
            after_events[1:, :, LAST_WORKING] += after_events[:-1, :, FAILED]
            after_events[:, :, FAILED] = 0
        law += weight * after_events
        after_events = after_events @ jump
    return law


def mean_times_to_failure(generator: np.ndarray) -> np.ndarray:
    """Return the mean time m to failure from each state. It is infinite if failure may not come.

    The working states are eliminated in turn. Throughout, each state i keeps to

        m_i * (sum over j of rates_ij) = times_i + sum over j of rates_ij * m_j
    """
    off_diagonal = 1 - np.eye(len(generator))
    rates = generator * off_diagonal
    times = np.ones(len(generator))
    for state in range(len(rates) - 1):
        # Whatever enters this state is passed straight on, and charged the time of its stay.
        sources = np.flatnonzero(rates[:, state])
        leaving = rates[state].sum()
        stay = times[state] / leaving if leaving else np.inf
        times[sources] += rates[sources, state] * stay
        rates[sources] += np.outer(rates[sources, state], rates[state] / (leaving or 1))
        rates[:, state] = 0
        rates *= off_diagonal
    with np.errstate(divide="ignore"):
        return np.append(times[:FAILED] / rates[:FAILED, FAILED], 0)


class InspectionMDP(PeriodMDP[InspectionPlanning]):
    """A state is the last known wear, the periods since, and whether PM is still allowed."""

    @cached_property
    def _law(self) -> np.ndarray:
        return period_law(self.model)

    @cached_property
    def powers(self) -> np.ndarray:
        """P^n: the law of the wear, by periods since it was known and what it was then."""
        one_period = self._law.sum(axis=0)
        powers = [np.eye(self.model.states)]
        for _ in range(self.model.periods):
            powers.append(powers[-1] @ one_period)
        return np.array(powers)

    @cached_property
    def _amounts(self) -> np.ndarray:
        """The expected cost of each kind and then the failures, with the axes of `period_costs`."""
        p = self.model.parameters
        inspected, pm, wear = np.ix_((0, 1), (0, 1), range(self.model.states))
        wear_after_pm = wear * (1 - pm)

        # The first axis is the count of failures. The `expected` mode has only one count.
        probability = self._law.sum(axis=2)[:, wear_after_pm]
        if p.sampled:
            failures = np.arange(len(probability)).reshape(-1, 1, 1, 1)
        else:
            failures = self._expected_failures()[wear_after_pm]
        stopped = p.inspection_time * inspected + p.pm_time[wear] * pm
        mean_failures = (probability * failures).sum(axis=0)

        # `shortfall` is the demand that goes unmet, given the time lost to stops and failures.
        unmet = [
            (probability * shortfall(p, period, wear_after_pm, stopped, failures)).sum(axis=0)
            for period in range(self.model.periods)
        ]
        amounts = np.broadcast_arrays(
            p.inspection_cost * inspected,
            p.pm_cost[wear] * pm,
            p.repair_cost * mean_failures,
            p.backlog_cost * np.array(unmet),
            mean_failures,
        )
        return np.array(amounts)

    @cached_property
    def period_costs(self) -> np.ndarray:
        """The expected cost by period, whether it opens with an inspection, PM, and true wear."""
        return self._amounts[:-1].sum(axis=0)

    def _believed(
        self, table: np.ndarray, period: int, state: SimpleNamespace, pm: np.ndarray
    ) -> np.ndarray:
        """Return each pair's mean of a `table` whose last axes are those of `period_costs`."""
        was_inspected = (state.since == 0).astype(int)
        belief = self.powers[state.since, state.known_wear]
        return (belief * table[..., period, was_inspected, pm, :]).sum(axis=-1)

    def failures(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        state = self.grid.fields(period, states)
        return self._believed(self._amounts[-1], period, state, pm=actions // 2)

    def costs_by_kind(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        state = self.grid.fields(period, states)
        return self._believed(self._amounts[:-1], period, state, pm=actions // 2)

    def _expected_failures(self) -> np.ndarray:
        """Return the paper's count of failures in a period, by starting wear.

        It is the last working state's rate, over the period less the mean life.
        """
        generator = self.model.generator
        lives = mean_times_to_failure(generator)
        time_failed = np.maximum(self.model.parameters.period_length - lives, 0)
        return -generator[LAST_WORKING, LAST_WORKING] * time_failed

    def outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterator[Outcome]:
        """Yield the one next state without an inspection, and then each that one can find."""
        # An action is 2 * pm + inspect, as in the model's `decision`.
        pm, inspect = np.divmod(action, 2)
        cost = self._believed(self.period_costs, period, state, pm)

        known = state.known_wear * (1 - pm)
        since = state.since * (1 - pm) + 1
        allowed = state.pm_allowed * (1 - pm * self.model.pm_needs_inspection)
        yield 1 - inspect, cost, {"known_wear": known, "since": since, "pm_allowed": allowed}

        found = np.arange(self.model.states)[:, None]
        probabilities = self.powers[since, known].T
        yield inspect * probabilities, cost, {"known_wear": found, "since": 0, "pm_allowed": 1}


class InspectionSolver(MDPSolver[InspectionPlanning], model=InspectionPlanning):
    """Solves inspection planning exactly, over the beliefs that can occur."""

    @cached_property
    def state_grid(self) -> StateGrid:
        """The grid on which no more periods have passed since an inspection than in all."""
        model = self.model
        # The axes are `known_wear`, `since` and `pm_allowed`.
        shapes = [(model.states, period + 1, 2) for period in range(model.periods + 1)]
        return StateGrid(model, shapes)

    @cached_property
    def period_mdp(self) -> InspectionMDP:
        return InspectionMDP(self.model, self.state_grid, initial_distribution(self.state_grid))

    def price_as_fields(self, price: float) -> PlainData:
        return {"repair_cost": self.model.repair_cost + price}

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
