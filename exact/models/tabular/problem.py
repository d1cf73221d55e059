"""A finite MDP as sparse arrays, with the Bellman backup that every criterion uses.

Q(s, a) = c(s, a) + discount * sum over s' of P(s' | s, a) V(s')
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.tabular import Tabular
from maintgym.exact.models.tabular.chains import RewardProcess


@dataclass(frozen=True, eq=False)
class SparseMDP:
    """State s and action a make the pair s * actions + a. A state with no action is worth 0."""

    matrix: sparse.csr_array
    """The transition probabilities, with a row for each pair."""
    costs: np.ndarray
    """By state and action; infinite for a pair that cannot be played."""
    durations: np.ndarray
    initial: np.ndarray
    discount: float

    @staticmethod
    def of(model: Tabular) -> SparseMDP:
        """State a model's problem. Under the average criterion, an end leads to a new start."""
        problem = SparseMDP(
            matrix=model.matrix,
            costs=np.where(model.playable, model.costs, np.inf),
            durations=np.where(model.playable, model.durations, 1),
            initial=model.initial,
            discount=model.discount,
        )
        if not (model.average and model.terminal.any()):
            return problem
        going_on = sparse.diags_array((~model.terminal).astype(float))
        restarting = sparse.csr_array(model.terminal[:, None]) @ sparse.csr_array(
            model.initial[None]
        )
        return replace(problem, matrix=sparse.csr_array(model.matrix @ (going_on + restarting)))

    @cached_property
    def playable(self) -> np.ndarray:
        """By state and action, whether the pair can be played."""
        return np.isfinite(self.costs)

    @cached_property
    def is_live(self) -> np.ndarray:
        """By state, whether it has an action."""
        return self.playable.max(axis=1)

    @cached_property
    def graph(self) -> sparse.csr_array:
        """A matrix with an entry wherever some action can lead from a state to another."""
        states, actions = self.costs.shape
        parts = self.matrix.data, self.matrix.indices, self.matrix.indptr[::actions].copy()
        return sparse.csr_array(parts, shape=(states, states))

    @property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        return self.matrix.indptr, self.matrix.indices, self.matrix.data, self.costs, self.discount

    def action_values(self, ahead: np.ndarray) -> np.ndarray:
        """Return Q by state and action, given the next state's values."""
        return self.costs + self.discount * (self.matrix @ ahead).reshape(self.costs.shape)

    def backup(self, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's least Q, and the first action that has it."""
        values = np.empty(len(ahead))
        return values, _backup(*self._arrays, np.arange(len(ahead)), ahead, values)

    def backup_in_order(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Back the states up in place, in an `order` that has each after all that it leads to."""
        values = np.zeros(len(order))
        return values, _backup(*self._arrays, order, values, values)

    def sweeps(self, actions: np.ndarray, values: np.ndarray) -> Iterator[np.ndarray]:
        """Yield `values` after each further backup under fixed `actions`, without end."""
        pairs = np.arange(len(actions)) * self.costs.shape[1] + actions
        rows = self.matrix[pairs]
        costs = np.where(self.is_live, self.costs.ravel()[pairs], 0)
        while True:
            ahead = values
            values = np.empty(len(values))
            _sweep(rows.indptr, rows.indices, rows.data, costs, self.discount, ahead, values)
            yield values

    def pair_values(self, pairs: np.ndarray, ahead: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Return Q of some pairs. Each takes the row of `ahead` that `periods` names."""
        return _pair_values(*self._arrays, pairs, ahead, periods)

    def chain(self, rule: sparse.csr_array) -> RewardProcess:
        """Return the chain of a decision rule, which has each pair's probability by state."""
        return RewardProcess(
            matrix=rule @ self.matrix,
            costs=rule @ self.costs.ravel(),
            durations=rule @ self.durations.ravel(),
        )

    def rule_of(self, actions: np.ndarray, states: np.ndarray | None = None) -> sparse.csr_array:
        """Return the decision rule of one action in each flagged state, or in each live one."""
        acting = self.is_live if states is None else states
        pairs = np.flatnonzero(acting) * self.costs.shape[1] + actions[acting]
        parts = np.ones(len(pairs)), pairs, np.append(0, acting.cumsum())
        return sparse.csr_array(parts, shape=(len(acting), self.costs.size))


@jit
def _backup(
    starts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    costs: np.ndarray,
    discount: float,
    order: np.ndarray,
    ahead: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Write the least Q of each state in `order` into `values`, and return the actions."""
    actions = np.zeros(len(costs), np.int32)
    for state in order:
        least = np.inf
        best = 0
        for action in range(costs.shape[1]):
            pair = state * costs.shape[1] + action
            expected = 0.0
            # An unsigned index spares the test for one that counts from the end.
            for entry in range(np.uint64(starts[pair]), np.uint64(starts[pair + 1])):
                expected += probabilities[entry] * ahead[np.uint32(targets[entry])]
            value = costs[state, action] + discount * expected
            # Written without a branch, which the processor could not predict.
            best += (action - best) * (value < least)
            least = min(least, value)
        values[state] = least if least < np.inf else 0.0
        actions[state] = best
    return actions


@jit
def _sweep(
    starts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    costs: np.ndarray,
    discount: float,
    ahead: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write one backup of a chain into `values`."""
    for state in range(len(values)):
        expected = 0.0
        for entry in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            expected += probabilities[entry] * ahead[np.uint32(targets[entry])]
        values[state] = costs[state] + discount * expected


@jit
def _pair_values(
    starts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    costs: np.ndarray,
    discount: float,
    pairs: np.ndarray,
    ahead: np.ndarray,
    periods: np.ndarray,
) -> np.ndarray:
    """Return Q of each of the `pairs`, with the row of `ahead` that `periods` names for it."""
    values = np.empty(len(pairs))
    for row, pair in enumerate(pairs):
        expected = 0.0
        for entry in range(starts[pair], starts[pair + 1]):
            expected += probabilities[entry] * ahead[periods[row], targets[entry]]
        values[row] = costs.flat[pair] + discount * expected
    return values
