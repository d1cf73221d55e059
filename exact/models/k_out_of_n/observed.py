"""A k-out-of-n system whose wear is observed: a factored MDP, solved as in `tabular.algorithms`.

    Q_t(x, a) = cost(a) + failure_cost * [x is down] + discount * sum over z of P(z | x, a) V_t+1(z)
    P(z | x, a) = product over components i of M_i[a_i](x_i, z_i)

An inspection tells nothing new here, and moves the wear as waiting does. So an expectation is one
small matrix product along each component's axis, for its two cases: repaired or not.
"""

import functools
from functools import cached_property

import numpy as np
from scipy import sparse

from maintgym.envs.core.inspected import REPAIR, WAIT
from maintgym.envs.errors import whole_number
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.simulation.policies import Act
from maintgym.exact.kronecker import along_each_axis, product_rows
from maintgym.exact.models.k_out_of_n.solver import KOutOfNSolver, moves
from maintgym.exact.tabular.grid import InitialDistribution, StateGrid
from maintgym.exact.tabular.problem import PairValues, PeriodMDP
from maintgym.exact.tabular.solver import MDPSolver
from maintgym.exact.tuning import Tuned


class ObservedMDP(PeriodMDP[KOutOfN]):
    """A case is a state with a set of repairs. It has an entry (repaired, wear) a component."""

    @cached_property
    def _moves(self) -> np.ndarray:
        """By component, its entry of a case, and its next state."""
        size = max(self.model.states)
        return moves(self.model)[:, [WAIT, REPAIR]].reshape(-1, 2 * size, size)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The cost of each action and of each state; then what each adds to a case's number."""
        model, p, size = self.model, self.model.parameters, max(self.model.states)
        chosen, wear = model.decision(self.grid.actions), self.grid.fields(0).wear
        prices = chosen.repair @ p.repair_cost + chosen.inspect @ p.inspection_cost
        prices += p.setup_cost * (chosen.repair | chosen.inspect).any(axis=1)
        down = (wear < size - 1).sum(axis=1) < model.required
        places = (2 * size) ** np.arange(model.components)[::-1]
        return prices, p.failure_cost * down, size * chosen.repair @ places, wear @ places

    def _pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices, penalties, of_actions, of_states = self._parts
        return prices[actions] + penalties[states], of_actions[actions] + of_states[states]

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        every = np.arange(len(self.grid.actions))[:, None]
        costs, cases = self._pairs(np.arange(self.grid.count(period)), every)
        return costs + along_each_axis(list(self._moves), ahead).ravel()[cases]

    def pair_values(self, period: int, later: np.ndarray) -> PairValues:
        expected = self.model.gamma * along_each_axis(list(self._moves), later).ravel()

        def of(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
            costs, cases = self._pairs(states, actions)
            return costs + expected[cases]

        return of

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        costs, cases = self._pairs(states, actions)
        by_case = np.bincount(cases, mass, self._moves.shape[1] ** self.model.components)
        return float(mass @ costs), along_each_axis([m.T for m in self._moves], by_case).ravel()

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        costs, cases = self._pairs(states, actions)
        entries = np.unravel_index(cases, [self._moves.shape[1]] * self.model.components)
        return costs, product_rows([m[rows] for m, rows in zip(self._moves, entries, strict=True)])


@KOutOfNSolver.add_variant(lambda model: model.observation == "state")
class ObservedSolver(MDPSolver[KOutOfN]):
    @cached_property
    def state_grid(self) -> StateGrid:
        shape = (max(self.model.states),) * self.model.components
        return StateGrid(self.model, [shape] * ((self.model.periods or 1) + 1))

    @cached_property
    def period_mdp(self) -> ObservedMDP:
        mass = functools.reduce(np.multiply.outer, self.model.initial).ravel()
        initial = InitialDistribution(np.flatnonzero(mass), mass[mass > 0], None)
        return ObservedMDP(self.model, self.state_grid, initial, repeats=not self.model.periods)


def _repair_from(model: KOutOfN, threshold: int) -> Act:
    return lambda observations: model.action(repair=model.read(observations).wear >= threshold)


@ObservedSolver.add_rule("do-nothing")
def do_nothing(solver: ObservedSolver) -> Tuned:
    """Never repair."""
    return Tuned(_repair_from(solver.model, max(solver.model.states)))


@ObservedSolver.add_rule("control-limit")
def control_limit(solver: ObservedSolver, threshold: int | None = None) -> Tuned:
    """Repair each component whose wear is at least `threshold`."""
    failed = max(solver.model.states) - 1
    limits = (
        range(failed, 0, -1)
        if threshold is None
        else [whole_number("threshold", threshold, 0, failed)]
    )
    rule = functools.partial(_repair_from, solver.model)
    return solver.cheapest(rule, [{"threshold": limit} for limit in limits])
