"""A Markov decision process (MDP) over periods, as data that an algorithm can work on.

Its transition matrices are seldom stored, since they can be far larger than the values. They are
worked out from `outcomes`, a block of state-action pairs at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Generic, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintgym.envs.errors import InputError
from maintgym.exact.period_mdp.grid import SUM_SLACK, InitialDistribution, StateGrid
from maintgym.exact.solver import M

ROUNDING = 1e-14
"""The relative rounding in one period's sums: some fifty times a float's precision."""

Outcome = tuple[ArrayLike, ArrayLike, Mapping[str, ArrayLike]]
"""A probability, a cost, and the next state's fields by name."""
PairValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From states, each with an action, to their Q-values."""


class OutcomeBlock(NamedTuple):
    """Some outcomes of a block of state-action pairs. The arrays are by outcome and pair."""

    rows: slice
    """Which of the pairs are in the block."""
    probability: np.ndarray
    cost: np.ndarray
    target: np.ndarray
    """The next state's index."""


@dataclass(frozen=True, eq=False)
class PeriodMDP(Generic[M]):
    """An MDP whose states and actions are the grid's indices, and whose discount is `model.gamma`.

    A subclass supplies `outcomes`. Where its problem has structure, such as a product form, it may
    replace the methods that follow from those with quicker ones. The methods' `states` and
    `actions` are of one length, and make up pairs.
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
        """List what can happen in one period, to a batch of named states with an action each.

        The parts of an outcome broadcast together. Their last axis is the batch, and any earlier
        axes list further outcomes.
        """
        raise NotImplementedError

    def failures(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return each pair's expected failures. Here `states` and `actions` may broadcast.

        A subclass that counts failures supplies this and `costs_by_kind`.
        """
        raise NotImplementedError

    def costs_by_kind(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return the expected costs, with a row for each of `cost_kinds` and a column a pair."""
        raise NotImplementedError

    def initial_mass(self) -> np.ndarray:
        """Return the probability of starting in each of the first period's states."""
        return np.bincount(self.initial.states, self.initial.probabilities, self.grid.count(0))

    def blocks(self, pairs: int, size: int | None = None) -> list[slice]:
        """Split this many pairs into blocks of `size`, which by default is `pairs_at_once`."""
        size = size or self.pairs_at_once
        return [slice(first, first + size) for first in range(0, pairs, size)]

    def matrix_blocks(self, pairs: int) -> list[slice]:
        """Split this many pairs into blocks whose rows of `matrix` can be built at once."""
        return self.blocks(pairs)

    def transitions(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> Iterator[OutcomeBlock]:
        """Yield the pairs' `outcomes` as checked arrays. A block may come several times."""
        grid = self.grid
        for rows in self.blocks(len(states)):
            here = states[rows]
            chosen = grid.actions[actions[rows]]
            totals = np.zeros(len(here))
            outcomes = self.outcomes(period, grid.fields(period, here), chosen)
            for probability, cost, next_state in outcomes:
                target = grid.index(period + 1, next_state)
                # `here` gives the axis of pairs to an outcome that is the same for all.
                parts = np.broadcast_arrays(probability, cost, target, here)
                probability, cost, target, _ = (part.reshape(-1, len(here)) for part in parts)
                totals += probability.sum(axis=0)

                if not (probability.min() >= -ROUNDING and np.isfinite(cost).all()):
                    is_sound = (probability >= -ROUNDING) & np.isfinite(cost)
                    row = is_sound.all(axis=0).argmin()
                    fault = "a probability below 0, or a number that is NaN or infinite"
                    raise self._bad_outcomes(fault, period, here[row], chosen[row])
                yield OutcomeBlock(rows=rows, probability=probability, cost=cost, target=target)

            if abs(totals - 1).max() > SUM_SLACK:
                row = abs(totals - 1).argmax()
                fault = f"probabilities that sum to {totals[row]:.8g}, not 1"
                raise self._bad_outcomes(fault, period, here[row], chosen[row])

    def _bad_outcomes(
        self, fault: str, period: int, state: np.ndarray, action: np.ndarray
    ) -> InputError:
        """Return the error for a `fault` in the outcomes of one state, by index, and one action."""
        named = {k: value.tolist() for k, value in vars(self.grid.fields(period, state)).items()}
        return InputError(
            f"The outcomes of {type(self.model).__name__} have {fault}, in period {period} for the "
            f"state {named} and the action {action}. Check that case."
        )

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Return each pair's expected cost and its row of the transition matrix, for one block."""
        shape = len(states), self.grid.count(period + 1)
        costs = np.zeros(len(states))
        matrix = sparse.csr_array(shape)
        for rows, probability, cost, target in self.transitions(period, states, actions):
            costs[rows] += (probability * cost).sum(axis=0)
            outcome, pair = np.nonzero(probability > 0)
            places = rows.start + pair, target[outcome, pair]
            matrix += sparse.csr_array((probability[outcome, pair], places), shape, float)
        return costs, matrix

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """Return Q by action and state. Masked pairs are infinite.

        `ahead` holds the next period's values, already discounted.
        """
        allowed = self.grid.allowed(period).T
        actions, states = np.nonzero(allowed)
        values = np.where(allowed, 0.0, np.inf)
        for rows, probability, cost, target in self.transitions(period, states, actions):
            expected = (probability * (cost + ahead[target])).sum(axis=0)
            values[actions[rows], states[rows]] += expected
        return values

    def pair_values(self, period: int, later: np.ndarray) -> PairValues:
        """Return the period's Q-function. `later` holds the next period's values, undiscounted."""

        def q_values(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
            discount = self.model.gamma
            values = np.zeros(len(states))
            for rows, probability, cost, target in self.transitions(period, states, actions):
                values[rows] += (probability * (cost + discount * later[target])).sum(axis=0)
            return values

        return q_values

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Move a `mass` on each pair through a period. Return its cost, and the mass by state."""
        total = 0.0
        arrivals = np.zeros(self.grid.count(period + 1))
        for rows, probability, cost, target in self.transitions(period, states, actions):
            flow = probability * mass[rows]
            total += float((flow * cost).sum())
            arrivals += np.bincount(target.ravel(), flow.ravel(), len(arrivals))
        return total, arrivals


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedMDP(PeriodMDP[M]):
    """Another MDP in which each failure also costs a `price`, as far as optimising needs."""

    unpriced: PeriodMDP[M]
    price: float

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        values = self.unpriced.action_values(period, ahead)
        actions, states = np.ix_(*map(range, values.shape))
        return values + self.price * self.unpriced.failures(period, states, actions)

    def matrix(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        costs, matrix = self.unpriced.matrix(period, states, actions)
        return costs + self.price * self.unpriced.failures(period, states, actions), matrix


def with_price(mdp: PeriodMDP[M], price: float) -> PeriodMDP[M]:
    """Return the MDP with a price on each failure."""
    shared = {field.name: getattr(mdp, field.name) for field in fields(PeriodMDP)}
    return PricedMDP(**shared, unpriced=mdp, price=price) if price else mdp
