"""A fleet as a factored MDP, by backward induction: Puterman, Markov Decision Processes (1994).

    Q_t(x, A) = setup_cost * [A is not empty] + sum over i in A of maintenance_i(x_i) + R(y)
    R(y) = sum over i of running_i(y_i) + discount * sum over z of prod_i P_i(y_i, z_i) V_t+1(z)

where A is the set of machines maintained, of at most `crews`, and y is x with those made new.
Machines wear independently, so an expectation over the joint chain is one small matrix product
along each machine's axis. Only an export builds the joint matrix.

A pair is a state with an action, each by its index. A joint state has a digit for each machine's
wear, the first one highest.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import sparse

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.fleet import Fleet
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.kronecker import along_each_axis, product_rows
from maintgym.exact.models.fleet.relaxation import (
    MAX_BYTES,
    Relaxation,
    bytes_needed,
    maintenance_costs,
    relax,
)
from maintgym.exact.period_mdp.algorithms import TIE
from maintgym.exact.period_mdp.grid import StateGrid, initial_distribution
from maintgym.exact.period_mdp.problem import PairValues, PeriodMDP
from maintgym.exact.period_mdp.solver import MDPSolver
from maintgym.exact.results import Bound

ENTRIES_AT_ONCE = 4_000_000
"""The most entries of the joint matrix that are built in one block."""


def _failing(model: Fleet) -> np.ndarray:
    """Return, by machine and wear, the probability that it fails in a period that opens so."""
    machines = np.arange(model.machines)
    failed = model.parameters.failed
    probabilities = model.chains[machines, :, failed]
    probabilities[machines, failed] = 0  # it has failed already
    return probabilities


class CrewGrid(StateGrid):
    """A grid whose actions are only the sets of machines that the crews can take."""

    model: Fleet

    @cached_property
    def action_count(self) -> int:
        return sum(math.comb(self.model.machines, size) for size in self._crew_sizes)

    @property
    def _crew_sizes(self) -> range:
        """How many machines can be maintained at once."""
        return range(min(self.model.crews, self.model.machines) + 1)

    @cached_property
    def actions(self) -> np.ndarray:
        """Each set as a flag for each machine, the smallest first. Action 0 maintains none."""
        machines = range(self.model.machines)
        flags = []
        for size in self._crew_sizes:
            for chosen in itertools.combinations(machines, size):
                flags.append([machine in chosen for machine in machines])
        return np.array(flags, np.int8)

    def action_index(self, actions: np.ndarray) -> np.ndarray:
        """Return each action's index, which is looked up by reading its flags as bits."""
        bits = 1 << np.arange(self.model.machines)
        codes = self.actions @ bits
        order = np.argsort(codes)
        return order[np.searchsorted(codes[order], actions @ bits)]


class FleetMDP(PeriodMDP[Fleet]):
    """The fleet in product form. It lists no `outcomes`, and supplies all that would follow."""

    def _along(self, machine: int, by_wear: np.ndarray) -> np.ndarray:
        """Return one machine's row of a table, shaped to broadcast over the joint states."""
        row = by_wear[machine, : self.model.states[machine]]
        later_axes = self.model.machines - 1 - machine
        return row.reshape(-1, *[1] * later_axes)

    @cached_property
    def _running_costs(self) -> np.ndarray:
        """The cost of running for a period, by joint state."""
        table = self.model.parameters.running_cost
        return np.ravel(sum(self._along(machine, table) for machine in range(self.model.machines)))

    @cached_property
    def _chains(self) -> list[np.ndarray]:
        """Each machine's transition matrix, without the padding to a common size."""
        sized = zip(self.model.chains, self.model.states, strict=True)
        return [chain[:size, :size] for chain, size in sized]

    @cached_property
    def _wear(self) -> np.ndarray:
        """Each machine's wear, by joint state. Every period has the same states."""
        return self.grid.fields(0).wear.astype(np.int16)

    def _after_maintenance(self, ahead: np.ndarray) -> np.ndarray:
        """Return R, by joint state, from the next period's discounted values."""
        return self._running_costs + along_each_axis(self._chains, ahead).ravel()

    def _maintain(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what each pair's maintenance costs, and the index of the state that it leaves."""
        model = self.model
        wear = self._wear[states]
        chosen = self.grid.actions[actions]
        by_machine = maintenance_costs(model)[np.arange(model.machines), wear]
        costs = (by_machine * chosen).sum(axis=1) + model.setup_cost * (actions > 0)
        return costs, self.grid.index(0, {"wear": wear * (1 - chosen)})

    def failures(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        renewed_wear = self._wear[states] * (1 - self.grid.actions[actions])
        return _failing(self.model)[np.arange(self.model.machines), renewed_wear].sum(axis=-1)

    def costs_by_kind(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        p = self.model.parameters
        wear = self._wear[states]
        chosen = self.grid.actions[actions]
        renewed = self.grid.index(0, {"wear": wear * (1 - chosen)})
        has_failed = wear == p.failed
        pm = (chosen * ~has_failed) @ p.pm_cost
        repair = (chosen * has_failed) @ p.repair_cost
        return np.array([self._running_costs[renewed], pm, repair, p.setup_cost * (actions > 0)])

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """Return Q by action and state. `ahead` holds the next period's values, discounted."""
        model = self.model
        prices = maintenance_costs(model)
        after = self._after_maintenance(ahead).reshape(model.states)
        values = np.empty((len(self.grid.actions), *model.states))
        for row, action in enumerate(self.grid.actions):
            # A maintained machine's axis keeps only wear 0, which broadcasts over its wear before.
            renewed = after[tuple(slice(1) if chosen else slice(None) for chosen in action)]
            price = sum(self._along(machine, prices) for machine in np.flatnonzero(action).tolist())
            np.add(renewed, price + model.setup_cost * action.any(), out=values[row])
        return values.reshape(len(self.grid.actions), -1)

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Move a `mass` on each pair through a period. Return its cost, and the mass by state."""
        costs, renewed = self._maintain(states, actions)
        renewed_mass = np.bincount(renewed, mass, self.grid.count(period))
        total = float(mass @ costs + renewed_mass @ self._running_costs)
        arrivals = along_each_axis([chain.T for chain in self._chains], renewed_mass)
        return total, arrivals.ravel()

    def pair_values(self, period: int, later: np.ndarray) -> PairValues:
        """Return the period's Q-function. `later` holds the next period's values, undiscounted."""
        after = self._after_maintenance(self.model.gamma * later)

        def q_values(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
            costs, renewed = self._maintain(states, actions)
            return costs + after[renewed]

        return q_values

    def matrix_blocks(self, pairs: int) -> list[slice]:
        """Return small blocks, since a pair may lead to every state."""
        return self.blocks(pairs, size=1 + ENTRIES_AT_ONCE // self.grid.count(0))

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Return each pair's expected cost and its row of the joint transition matrix."""
        costs, renewed = self._maintain(states, actions)
        wear = self.grid.fields(period, renewed).wear
        moves = [chain[wear[:, machine]] for machine, chain in enumerate(self._chains)]
        return costs + self._running_costs[renewed], product_rows(moves)


class FleetSolver(MDPSolver[Fleet], model=Fleet):
    """Solves a small fleet exactly, and bounds any whose relaxation fits in memory."""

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
        return FleetMDP(self.model, grid, initial_distribution(grid))

    def price_as_fields(self, price: float) -> PlainData:
        """Add the price to the cost of running in each state, which the `index` rule reads too."""
        costs = self.model.parameters.running_cost + price * _failing(self.model)
        rows = zip(costs.tolist(), self.model.states, strict=True)
        return {"running_cost": [row[:size] for row, size in rows]}

    @cached_property
    def relaxation(self) -> Relaxation:
        """The Lagrangian relaxation, which gives both the bound and the `index` rule."""
        self.require(Capabilities.LOWER_BOUND)
        return relax(self.model)

    def bound(self) -> Bound:
        """Return the relaxation's bound, less what rounding could have added to it."""
        cost = self.relaxation.bound
        # `TIE` is the relative error that backward induction allows for in each period.
        error = TIE * self.model.periods * cost
        method = "Lagrangian relaxation of the crews and the setup"
        return Bound(cost=cost - error, error=error, method=method)
