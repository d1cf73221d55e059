"""A k-out-of-n system whose wear is observed: a factored MDP, solved as in `period_mdp`.

    Q_t(x, a) = cost(a) + failure_cost * [x is down] + discount * sum over z of P(z | x, a) V_t+1(z)
    P(z | x, a) = product over components i of M_i[a_i](x_i, z_i)

An inspection tells nothing new here, and moves the wear as waiting does. So an expectation is one
small matrix product along each component's axis, for when it is repaired and when it is not.

A pair is a state with an action, each by its index. Every component has `max(model.states)` states
here, of which the last is failure.
"""

import functools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.core.inspected import REPAIR, WAIT
from maintgym.envs.errors import whole_number
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.simulation.policies import Act
from maintgym.exact.kronecker import along_each_axis, product_rows
from maintgym.exact.models.k_out_of_n.solver import KOutOfNSolver, moves
from maintgym.exact.period_mdp.grid import InitialDistribution, StateGrid
from maintgym.exact.period_mdp.problem import PairValues, PeriodMDP
from maintgym.exact.period_mdp.solver import MDPSolver
from maintgym.exact.tuning import RulePolicy


class _PairParts(NamedTuple):
    """A pair's cost and its case's number are each a part for the action plus one for the state."""

    action_costs: np.ndarray
    state_costs: np.ndarray
    action_offsets: np.ndarray
    state_offsets: np.ndarray


class ObservedMDP(PeriodMDP[KOutOfN]):
    """The MDP on the components' wear.

    A case is a state with a set of repairs, which is all that the next state depends on. Its number
    has a digit for each component: the wear, plus the number of states if it is repaired.
    """

    @cached_property
    def _moves(self) -> np.ndarray:
        """The transition probabilities, by component, its digit of a case, and its next state."""
        size = max(self.model.states)
        return moves(self.model)[:, [WAIT, REPAIR]].reshape(-1, 2 * size, size)

    @cached_property
    def _is_down(self) -> np.ndarray:
        """By state, whether the system is down."""
        working = self.grid.fields(0).wear < max(self.model.states) - 1
        return working.sum(axis=1) < self.model.required

    @cached_property
    def _work_costs(self) -> np.ndarray:
        """Three rows by action: the costs of its repairs, of its inspections and of the setup."""
        p = self.model.parameters
        chosen = self.model.decision(self.grid.actions)
        setup = p.setup_cost * (chosen.repair | chosen.inspect).any(axis=1)
        return np.array([chosen.repair @ p.repair_cost, chosen.inspect @ p.inspection_cost, setup])

    @cached_property
    def _failing(self) -> np.ndarray:
        """By case, the probability that the system works after the repairs, and then goes down."""
        kept = np.eye(max(self.model.states))
        repairs = [
            np.vstack([kept, success * kept[0] + (1 - success) * kept])
            for success in self.model.parameters.repair_success
        ]
        is_down = self._is_down.astype(float)
        goes_down = ~self._is_down * along_each_axis(list(self.model.chains), is_down).ravel()
        return along_each_axis(repairs, goes_down).ravel()

    def failures(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        _, cases = self._costs_and_cases(states, actions)
        return self._failing[cases]

    def costs_by_kind(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.vstack([self._parts.state_costs[states], self._work_costs[:, actions]])

    @cached_property
    def _parts(self) -> _PairParts:
        model = self.model
        p = model.parameters
        size = max(model.states)
        chosen = model.decision(self.grid.actions)
        wear = self.grid.fields(0).wear
        digit_values = (2 * size) ** np.arange(model.components)[::-1]
        return _PairParts(
            action_costs=self._work_costs.sum(axis=0),
            state_costs=p.failure_cost * self._is_down,
            action_offsets=size * chosen.repair @ digit_values,
            state_offsets=wear @ digit_values,
        )

    def _costs_and_cases(
        self, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the period's cost and the case's number, for each pair of state and action."""
        parts = self._parts
        costs = parts.action_costs[actions] + parts.state_costs[states]
        cases = parts.action_offsets[actions] + parts.state_offsets[states]
        return costs, cases

    def _expected(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of the next state's `values` in each case."""
        return along_each_axis(list(self._moves), values).ravel()

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """Return Q by action and state. `ahead` has the next period's values, discounted."""
        every_state = np.arange(self.grid.count(period))
        every_action = np.arange(len(self.grid.actions))[:, None]
        costs, cases = self._costs_and_cases(every_state, every_action)
        return costs + self._expected(ahead)[cases]

    def pair_values(self, period: int, later: np.ndarray) -> PairValues:
        """Return Q as a function of states and actions, given the next period's values."""
        expected = self.model.gamma * self._expected(later)

        def values_of(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
            costs, cases = self._costs_and_cases(states, actions)
            return costs + expected[cases]

        return values_of

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the expected cost and the next states' probabilities, given each pair's `mass`."""
        costs, cases = self._costs_and_cases(states, actions)
        components, digits, _ = self._moves.shape
        mass_by_case = np.bincount(cases, mass, minlength=digits**components)
        next_mass = along_each_axis([matrix.T for matrix in self._moves], mass_by_case)
        return float(mass @ costs), next_mass.ravel()

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the cost and the row of transition probabilities, for each state and action."""
        costs, cases = self._costs_and_cases(states, actions)
        components, digits, _ = self._moves.shape
        by_component = np.unravel_index(cases, [digits] * components)
        rows = [matrix[own] for matrix, own in zip(self._moves, by_component, strict=True)]
        return costs, product_rows(rows)


@KOutOfNSolver.add_variant(lambda model: model.observation == "state")
class ObservedSolver(MDPSolver[KOutOfN]):
    """Finds the exact optimum of a system whose wear is observed."""

    @cached_property
    def state_grid(self) -> StateGrid:
        shape = (max(self.model.states),) * self.model.components
        periods = self.model.periods or 1  # without a horizon, one period repeats
        return StateGrid(self.model, [shape] * (periods + 1))

    @cached_property
    def period_mdp(self) -> ObservedMDP:
        mass = functools.reduce(np.multiply.outer, self.model.initial).ravel()
        initial = InitialDistribution(
            states=np.flatnonzero(mass), probabilities=mass[mass > 0], draws=None
        )
        return ObservedMDP(self.model, self.state_grid, initial, repeats=not self.model.periods)


def _repair_from(model: KOutOfN, threshold: int) -> Act:
    """Return the policy that repairs each component whose wear is at least `threshold`."""
    return lambda observations: model.action(repair=model.read(observations).wear >= threshold)


@ObservedSolver.add_rule("do-nothing")
def do_nothing(solver: ObservedSolver) -> RulePolicy:
    """Never repair."""
    beyond_failure = max(solver.model.states)
    return RulePolicy(act=_repair_from(solver.model, threshold=beyond_failure))


@ObservedSolver.add_rule("control-limit")
def control_limit(solver: ObservedSolver, threshold: int | None = None) -> RulePolicy:
    """Repair each component whose wear is at least `threshold`."""
    failed = max(solver.model.states) - 1
    if threshold is None:
        limits = list(range(failed, 0, -1))
    else:
        limits = [whole_number("threshold", threshold, 0, failed)]
    rule = functools.partial(_repair_from, solver.model)
    return solver.cheapest(rule, [{"threshold": limit} for limit in limits])
