"""A fleet as a factored MDP, by backward induction: Puterman, Markov Decision Processes (1994).

    Q_t(x, A) = setup_cost * [A is not empty] + sum over i in A of maintenance_i(x_i) + R(y)
    R(y) = sum over i of running_i(y_i) + discount * sum over z of prod_i P_i(y_i, z_i) V_t+1(z)

where A is the set of machines maintained, of at most `crews`, and y is x with those made new.
Machines wear independently, so an expectation over the joint chain is one small matrix product
along each machine's axis. Only an export builds the joint matrix.
"""

import itertools
import math
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from maintgym.envs.errors import InputError, TooLargeError, whole_number
from maintgym.envs.models.fleet import Fleet
from maintgym.envs.simulation.policies import Act
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.kronecker import along_each_axis, product_rows
from maintgym.exact.models.fleet.relaxation import (
    MAX_BYTES,
    Relaxation,
    bytes_needed,
    maintenance_costs,
    relax,
)
from maintgym.exact.results import Bound
from maintgym.exact.tabular.algorithms import TIE
from maintgym.exact.tabular.grid import StateGrid, initial_distribution
from maintgym.exact.tabular.problem import PairValues, PeriodMDP
from maintgym.exact.tabular.solver import MDPSolver
from maintgym.exact.tuning import Tuned


class CrewGrid(StateGrid):
    """Its actions are only the sets of machines that the crews can take."""

    model: Fleet

    @cached_property
    def action_count(self) -> int:
        return sum(math.comb(self.model.machines, size) for size in self._crew_sizes)

    @property
    def _crew_sizes(self) -> range:
        return range(min(self.model.crews, self.model.machines) + 1)

    @cached_property
    def actions(self) -> np.ndarray:
        """The smallest sets come first."""
        machines = range(self.model.machines)
        sets = (s for size in self._crew_sizes for s in itertools.combinations(machines, size))
        return np.array([[machine in chosen for machine in machines] for chosen in sets], np.int8)

    def action_index(self, actions: np.ndarray) -> np.ndarray:
        bits = 1 << np.arange(self.model.machines)
        order = np.argsort(self.actions @ bits)
        return order[np.searchsorted(self.actions[order] @ bits, actions @ bits)]


class FleetMDP(PeriodMDP[Fleet]):
    """The product form. It lists no `outcomes`, so it supplies all that would follow from them."""

    def _along(self, machine: int, by_state: np.ndarray) -> np.ndarray:
        """One machine's row of a table, shaped to broadcast over the joint states."""
        row = by_state[machine, : self.model.states[machine]]
        return row.reshape(-1, *[1] * (self.model.machines - 1 - machine))

    @cached_property
    def _running(self) -> np.ndarray:
        table = self.model.parameters.running_cost
        return np.ravel(sum(self._along(machine, table) for machine in range(self.model.machines)))

    def _wear(self, joint: np.ndarray, forwards: bool) -> np.ndarray:
        """Move a mass one period forwards, or take a value's expectation one period back."""
        sized = zip(self.model.chains, self.model.states, strict=True)
        chains = [(chain.T if forwards else chain)[:size, :size] for chain, size in sized]
        return along_each_axis(chains, joint).ravel()

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        model, prices = self.model, maintenance_costs(self.model)
        after = (self._running + self._wear(ahead, forwards=False)).reshape(model.states)
        values = np.empty((len(self.grid.actions), *model.states))
        for row, action in enumerate(self.grid.actions):
            renewed = after[tuple(slice(1) if chosen else slice(None) for chosen in action)]
            price = sum(self._along(machine, prices) for machine in np.flatnonzero(action).tolist())
            np.add(renewed, price + model.setup_cost * action.any(), out=values[row])
        return values.reshape(len(self.grid.actions), -1)

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        prices, renewed = self._maintain(states, actions)
        after = np.bincount(renewed, mass, self.grid.count(period))
        return float(mass @ prices + after @ self._running), self._wear(after, forwards=True)

    def _maintain(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each action costs, and the state that it leaves."""
        model = self.model
        wear = self.grid.fields(0, states).wear
        chosen = self.grid.actions[actions]
        price = (maintenance_costs(model)[np.arange(model.machines), wear] * chosen).sum(axis=1)
        return price + model.setup_cost * (actions > 0), self.grid.index(
            0, {"wear": wear * (1 - chosen)}
        )

    def pair_values(self, period: int, later: np.ndarray) -> PairValues:
        after = self._running + self._wear(self.model.gamma * later, forwards=False)

        def of(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
            prices, renewed = self._maintain(states, actions)
            return prices + after[renewed]

        return of

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        prices, renewed = self._maintain(states, actions)
        wear, sizes = self.grid.fields(period, renewed).wear, enumerate(self.model.states)
        moves = [self.model.chains[machine, wear[:, machine], :size] for machine, size in sizes]
        return prices + self._running[renewed], product_rows(moves)


class FleetSolver(MDPSolver[Fleet], model=Fleet):
    @cached_property
    def _bound_bytes(self) -> int:
        return bytes_needed(self.model)

    @property
    def capabilities(self) -> Capabilities:
        if self._bound_bytes > MAX_BYTES:
            return super().capabilities
        return super().capabilities | Capabilities.LOWER_BOUND

    def refusal(self) -> InputError:
        if self._bound_bytes <= MAX_BYTES:
            return super().refusal()
        return TooLargeError(
            f"This fleet is too large for a bound, which would take {self._bound_bytes / 1e9:.1f} "
            f"GB; the limit is {MAX_BYTES / 1e9:g}. Use fewer periods, or fewer kinds of machine: "
            "those that are alike count as one. Or score policies with maintgym.simulate."
        )

    @cached_property
    def state_grid(self) -> StateGrid:
        return CrewGrid(self.model, [self.model.states] * (self.model.periods + 1))

    @cached_property
    def period_mdp(self) -> FleetMDP:
        grid = self.state_grid
        at_once = 1 + 4_000_000 // grid.count(0)  # a pair may lead to every state
        return FleetMDP(self.model, grid, initial_distribution(grid), pairs_at_once=at_once)

    @cached_property
    def relaxation(self) -> Relaxation:
        self.require(Capabilities.LOWER_BOUND)
        return relax(self.model)

    def bound(self) -> Bound:
        cost, error = self.relaxation.bound, TIE * self.model.periods * self.relaxation.bound
        return Bound(cost - error, error, "Lagrangian relaxation of the crews and the setup")


def _by_thresholds(model: Fleet, threshold: int, group_threshold: int) -> Act:
    failed = model.parameters.failed

    def act(observations: np.ndarray) -> np.ndarray:
        wear = model.read(observations).wear
        due = (wear >= np.minimum(threshold, failed)).any(axis=1, keepdims=True)
        return model.allowed(observations, due & (wear >= np.minimum(group_threshold, failed)))

    return act


@FleetSolver.add_rule("run-to-failure")
def run_to_failure(solver: FleetSolver) -> Tuned:
    """Repair failed machines, and do no PM."""
    top = max(solver.model.states) - 1
    return Tuned(_by_thresholds(solver.model, top, top))


@FleetSolver.add_rule("threshold")
def threshold(
    solver: FleetSolver, threshold: int | None = None, group_threshold: int | None = None
) -> Tuned:
    """Once any machine reaches `threshold`, maintain all that have reached `group_threshold`."""
    top = max(solver.model.states) - 1
    triggers = (
        range(1, top + 1) if threshold is None else [whole_number("threshold", threshold, 1, top)]
    )
    if group_threshold is None:
        pairs = [(trigger, group) for trigger in triggers for group in range(1, trigger + 1)]
    else:
        group = whole_number("group_threshold", group_threshold, 1, max(triggers))
        pairs = [(trigger, group) for trigger in triggers if trigger >= group]
    candidates = [{"threshold": trigger, "group_threshold": group} for trigger, group in pairs]
    return solver.cheapest(partial(_by_thresholds, solver.model), candidates)


@FleetSolver.add_rule("index", needs=Capabilities.LOWER_BOUND)
def index(solver: FleetSolver) -> Tuned:
    """Take the machines that gain most in the relaxation, if together they pay for the setup."""
    model, (_, gains, kind_of) = solver.model, solver.relaxation

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        period = np.minimum(state.period, model.periods - 1)[:, None]
        gain = gains[period, kind_of, state.wear]
        best = np.argsort(-gain, axis=1, kind="stable")[:, : model.crews]
        chosen = np.zeros(gain.shape, dtype=bool)
        np.put_along_axis(chosen, best, np.take_along_axis(gain, best, axis=1) > 0, axis=1)
        return model.action(
            chosen & ((gain * chosen).sum(axis=1, keepdims=True) > model.setup_cost)
        )

    return Tuned(act)
