"""The discounted infinite horizon, for a period model whose K periods repeat.

    V_t(s) = min over a of Q_t(s, a),    with V_K = V_0

Policy iteration solves it. A policy's values satisfy V_0 = c + P V_0, where c is one cycle's
expected cost and P its discounted transition matrix. If a pass changes V_0 by at most r, the
values are within r / (1 - discount^K) of the optimum, which is reported with the rounding.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from maintgym.envs.progress import Progress
from maintgym.envs.scoring.policies import Act
from maintgym.exact.choices import choices
from maintgym.exact.horizon.finite import ROUNDING, PeriodSolver, Plan, Restriction, Visits
from maintgym.exact.results import Estimate
from maintgym.exact.solver import Gives, M

MOST_ITERATIONS = 200  # some ten are usual; stopping early only widens the error


class RepeatingSolver(PeriodSolver[M]):
    """Policy iteration, in which one improvement is a backward pass over the whole cycle."""

    @property
    def _cycle_decay(self) -> float:
        """1 - discount^K: how much of a value one whole cycle discounts away."""
        return -math.expm1(self.periods * math.log(self.model.gamma))

    def _chain(
        self, period: int, states: np.ndarray, actions: np.ndarray, chances: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Each state's expected cost, and the discounted transition matrix."""
        size = self.count(period)
        costs, matrix = np.zeros(size), sparse.csr_array((size, size))
        for rows, chance, cost, target in self.transitions(period, states, actions):
            flow = chance * chances[rows]
            costs += np.bincount(states[rows], (flow * cost).sum(axis=0), size)
            outcome, row = np.nonzero(flow)
            entries = flow[outcome, row], (states[rows][row], target[outcome, row])
            matrix += sparse.csr_array(entries, shape=(size, size))
        return costs, self.model.gamma * matrix

    def optimise(self, restriction: Restriction | None = None) -> Plan:
        self.require(Gives.OPTIMUM)
        states = np.arange(self.count(0))
        values, previous = np.zeros(len(states)), None
        progress = Progress(f"Solving {self.model.slug()}")
        for done in range(MOST_ITERATIONS):
            progress(f"{done} improvements of the policy")
            plan = self.backward_pass(values, restriction)
            if previous is not None and all(map(np.array_equal, plan.actions, previous)):
                break
            previous = plan.actions
            chains = [self._chain(t, states, a, np.ones(len(a))) for t, a in enumerate(previous)]
            one_cycle = np.zeros(len(states))
            for costs, matrix in reversed(chains):
                one_cycle = costs + matrix @ one_cycle
            values = self._fixed_point([matrix for _, matrix in reversed(chains)], one_cycle)
        residual = abs(plan.values[0] - plan.values[-1]).max()
        return plan._replace(error=float((plan.error + residual) / self._cycle_decay))

    def _occupancy(self, policy: Act) -> tuple[list[Visits], float]:
        """The discounted visits over all cycles, and a bound on the error in their cost."""
        self.require(Gives.EVALUATION)
        picks = [
            choices(self.model, seen, policy(seen))
            for seen in map(self.observations, range(self.periods))
        ]
        chains = [self._chain(period, *pick) for period, pick in enumerate(picks)]
        opening = self.opening_mass()
        mass = first = self._fixed_point([matrix.T for _, matrix in chains], opening)
        visits = []
        for period, ((costs, matrix), (states, actions, chances)) in enumerate(
            zip(chains, picks, strict=True)
        ):
            weights = mass[states] * chances
            kept = weights > 0
            visits.append(
                Visits(period, states[kept], actions[kept], weights[kept], float(mass @ costs))
            )
            mass = matrix.T @ mass
        residual = abs(opening + mass - first).sum() + ROUNDING / self._cycle_decay
        return visits, residual * sum(costs.max() for costs, _ in chains) / self._cycle_decay

    def visits(self, policy: Act) -> Iterator[Visits]:
        return iter(self._occupancy(policy)[0])

    def evaluate(self, policy: Act) -> Estimate:
        visits, error = self._occupancy(policy)
        cost = math.fsum(period.cost for period in visits)
        return Estimate(cost, float(error) + self._opening_error(policy))

    def _fixed_point(self, matrices: list[sparse.csr_array], constant: np.ndarray) -> np.ndarray:
        """The x that equals `constant` plus the matrices applied to x in turn."""

        def remainder(x: np.ndarray) -> np.ndarray:
            moved = x
            for matrix in matrices:
                moved = matrix @ moved
            return x - moved

        size = len(constant)
        operator = LinearOperator((size, size), remainder, dtype=float)
        reachable = 10 * ROUNDING / self._cycle_decay  # rounding grows with the condition number
        # The callers measure the residual themselves, so a solve cut short only widens the error.
        return gmres(operator, constant, rtol=reachable, restart=min(size, 300), maxiter=10)[0]
