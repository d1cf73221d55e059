"""A Markov decision process (MDP) over periods, as data that an algorithm can work on.

Its transition matrices are seldom stored, since they can be far larger than the values. They are
worked out from `outcomes`, a block of state-action pairs at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Generic

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintgym.envs.errors import InputError
from maintgym.exact.solver import M
from maintgym.exact.tabular.grid import SUM_SLACK, InitialDistribution, StateGrid

ROUNDING = 1e-14
"""The relative rounding in one period's sums: some fifty times a float's precision."""

Outcome = tuple[ArrayLike, ArrayLike, Mapping[str, ArrayLike]]
PairValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From states, each with an action, to their Q-values."""


@dataclass(frozen=True, eq=False)
class PeriodMDP(Generic[M]):
    """States and actions are the grid's indices, and the discount is the model's `gamma`.

    A subclass supplies `outcomes`. Where its problem has structure, such as a product form, it may
    replace the methods that follow from those with quicker ones.
    """

    model: M
    grid: StateGrid
    initial: InitialDistribution
    repeats: bool = False
    """Whether the first period follows the last, for an infinite horizon."""
    pairs_at_once: int = 20_000

    def outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterable[Outcome]:
        """As `PeriodSolver.outcomes` explains them."""
        raise NotImplementedError

    def initial_mass(self) -> np.ndarray:
        return np.bincount(self.initial.states, self.initial.probabilities, self.grid.count(0))

    def blocks(self, pairs: int) -> list[slice]:
        size = self.pairs_at_once
        return [slice(first, first + size) for first in range(0, pairs, size)]

    def transitions(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """For each block of pairs: probabilities, costs and next states, by outcome and pair."""
        grid = self.grid
        for rows in self.blocks(len(states)):
            here, chosen = states[rows], grid.actions[actions[rows]]
            totals = np.zeros(len(here))
            for probability, cost, ahead in self.outcomes(
                period, grid.fields(period, here), chosen
            ):
                parts = np.broadcast_arrays(probability, cost, grid.index(period + 1, ahead), here)
                probability, cost, target, _ = (part.reshape(-1, len(here)) for part in parts)
                totals += probability.sum(axis=0)
                if not (probability.min() >= -ROUNDING and np.isfinite(cost).all()):
                    row = ((probability >= -ROUNDING) & np.isfinite(cost)).all(axis=0).argmin()
                    fault = "a probability below 0, or a number that is NaN or infinite"
                    raise self._bad_outcomes(fault, period, here[row], chosen[row])
                yield rows, probability, cost, target
            if abs(totals - 1).max() > SUM_SLACK:
                row = abs(totals - 1).argmax()
                fault = f"probabilities that sum to {totals[row]:.8g}, not 1"
                raise self._bad_outcomes(fault, period, here[row], chosen[row])

    def _bad_outcomes(
        self, fault: str, period: int, state: np.ndarray, action: np.ndarray
    ) -> InputError:
        named = {k: value.tolist() for k, value in vars(self.grid.fields(period, state)).items()}
        return InputError(
            f"The outcomes of {type(self.model).__name__} have {fault}, in period {period} for the "
            f"state {named} and the action {action}. Check that case."
        )

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """For one block of pairs: each one's expected cost, and its row of P."""
        shape = len(states), self.grid.count(period + 1)
        costs, matrix = np.zeros(len(states)), sparse.csr_array(shape)
        for rows, probability, cost, target in self.transitions(period, states, actions):
            costs[rows] += (probability * cost).sum(axis=0)
            _, row = entries = np.nonzero(probability > 0)
            places = rows.start + row, target[entries]
            matrix += sparse.csr_array((probability[entries], places), shape, float)
        return costs, matrix

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """Q by action and state, given discounted next values. Masked pairs are infinite."""
        allowed = self.grid.allowed(period).T
        actions, states = np.nonzero(allowed)
        values = np.where(allowed, 0.0, np.inf)
        for rows, probability, cost, target in self.transitions(period, states, actions):
            values[actions[rows], states[rows]] += (probability * (cost + ahead[target])).sum(
                axis=0
            )
        return values

    def pair_values(self, period: int, later: np.ndarray) -> PairValues:
        """Q of any pairs, given the next period's values before discounting."""

        def of(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
            values, discount = np.zeros(len(states)), self.model.gamma
            for rows, probability, cost, target in self.transitions(period, states, actions):
                values[rows] += (probability * (cost + discount * later[target])).sum(axis=0)
            return values

        return of

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Given a mass on each pair: the period's expected cost, and the next states' masses."""
        total, arrivals = 0.0, np.zeros(self.grid.count(period + 1))
        for rows, probability, cost, target in self.transitions(period, states, actions):
            flow = probability * mass[rows]
            total += float((flow * cost).sum())
            arrivals += np.bincount(target.ravel(), flow.ravel(), len(arrivals))
        return total, arrivals
