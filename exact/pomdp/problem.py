"""A factored partially observable MDP (POMDP) as data, and the shape of its belief space.

Components move and are observed independently, and are tied only by their costs. Under operation
a, component i moves by the matrix M_i[a], and then gives signal o with probability L_i[a, o]. Its
belief b becomes proportional to (b M_i[a]) * L_i[a, o], and the joint belief stays a product.

An action gives each component an operation. A component's last state is failure.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

OPERATIONS = 3
"""How many each component has. The first is to wait, which needs no setup."""


@dataclass(frozen=True, eq=False)
class FactoredPOMDP:
    """A POMDP of independent components, whose costs are never negative."""

    moves: np.ndarray
    """M, by component, operation, state and next state."""
    likelihoods: np.ndarray
    """L, by component, operation, signal and next state."""
    operation_costs: np.ndarray
    """By component and operation."""
    initial: np.ndarray
    """The first belief, by component and state."""
    state_costs: np.ndarray
    """What a period costs that starts in each joint state, with an axis for each component."""
    setup_cost: float
    """Paid once in each period in which any component does not wait."""
    discount: float
    periods: int | None
    """None for an infinite horizon."""
    unit: float = 1.0
    """What a cost of 1 stands for in the model's money."""
    precision: type[np.floating] = np.float32
    """The type in which values are stored."""

    @property
    def components(self) -> int:
        return len(self.initial)

    @property
    def states(self) -> int:
        """The number of states of one component."""
        return self.initial.shape[1]

    @property
    def horizon(self) -> float:
        """The periods, or 1 / (1 - discount): how many periods' rounding can add up in a value."""
        infinite = 1 / (1 - self.discount) if self.discount < 1 else np.inf
        return self.periods or infinite

    @property
    def unit_roundoff(self) -> float:
        """The largest relative error of one rounding to `precision`."""
        return float(np.finfo(self.precision).eps) / 2

    def operations(self, actions: np.ndarray) -> np.ndarray:
        """Return each component's operation, along a new last axis. They are an action's digits."""
        digit_values = OPERATIONS ** np.arange(self.components)[::-1]
        return actions[..., None] // digit_values % OPERATIONS

    @cached_property
    def action_costs(self) -> np.ndarray:
        """The cost of each action: its operations, and any setup."""
        costs = functools.reduce(np.add.outer, self.operation_costs).ravel()
        needs_setup = np.arange(len(costs)) > 0
        return costs + self.setup_cost * needs_setup

    def expected_state_cost(self, belief: np.ndarray) -> np.ndarray:
        """Return the mean of `state_costs` at each belief, given by row, component and state."""
        costs = belief[:, 0] @ self.state_costs.reshape(self.states, -1)
        for component in range(1, self.components):
            by_state = costs.reshape(len(belief), self.states, -1)
            costs = np.einsum("rs,rsj->rj", belief[:, component], by_state)
        return costs[:, 0]

    def posteriors(self, component: int, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each signal's probability, and the belief that follows it, for one component.

        `belief` is by row and state. Both results are by row, operation and signal, and the second
        then by state. A signal that cannot occur has a posterior of zeros.
        """
        # The letters are row, operation (a), state and next state (t).
        predicted = np.einsum("rs,ast->rat", belief, self.moves[component])
        joint = predicted[:, :, None] * self.likelihoods[component]
        probabilities = joint.sum(axis=-1)
        divisors = np.where(probabilities > 0, probabilities, 1)
        return probabilities, joint / divisors[..., None]


def most_terms(likelihoods: np.ndarray) -> int:
    """Return the most pairs of joint signal and joint state that one action makes possible."""
    by_component = np.count_nonzero(likelihoods, axis=(2, 3)).max(axis=1)
    return math.prod(by_component.tolist())


def checkpoints(periods: int) -> list[int]:
    """List the periods with 1, 2, 3, 5, 8 and so on to go. A policy changes most near the end."""
    chosen = []
    previous, left = 1, 1
    while left <= periods:
        chosen.append(periods - left)
        previous, left = left, left + previous
    return chosen


def failures_known(likelihoods: np.ndarray, initial: np.ndarray) -> bool:
    """Return whether it is always certain which components have failed."""
    rows = np.concatenate([likelihoods.reshape(-1, initial.shape[1]), initial])
    may_work = rows[:, :-1].any(axis=1)
    may_have_failed = rows[:, -1] > 0
    return not np.any(may_work & may_have_failed)


def slots_of(likelihoods: np.ndarray, split: bool) -> np.ndarray:
    """Number the posteriors that can follow a belief, by component, operation and signal.

    A posterior's number is its slot. Each has its own, unless failures are always seen (`split`):
    all signals that show a failure then lead to one belief, and share the last slot.
    """
    uncertain_states = likelihoods[..., :-1] if split else likelihoods
    has_own_slot = uncertain_states.sum(axis=-1) > 0
    counted = has_own_slot.reshape(len(has_own_slot), -1).cumsum(axis=1)
    slots = counted.reshape(has_own_slot.shape) - 1
    last_slot = slots.max() + 1 if split else slots.max()
    return np.where(has_own_slot, slots, last_slot)


class Ahead(NamedTuple):
    """The beliefs that can follow some beliefs, and how likely each is."""

    posteriors: np.ndarray
    """By row, component, slot and state. A slot that cannot occur has zeros."""
    probabilities: np.ndarray
    """By row, component, operation and slot."""


class BeliefSpace:
    """The beliefs that can occur, grouped by their pattern: the components known to have failed.

    If failures are always seen, a component's states `split` into two parts, working and failed,
    and a pattern names a part for each component. An alpha vector then needs comparing only with
    others of its pattern, on that pattern's states. Otherwise there is one pattern, of all states.

    Its methods take beliefs by row, component and state.
    """

    def __init__(self, problem: FactoredPOMDP) -> None:
        self.problem = problem
        self.split = failures_known(problem.likelihoods, problem.initial)

        states = problem.states
        ends = [0, states - 1, states] if self.split else [0, states]
        self.parts = np.array(list(itertools.pairwise(ends)))
        """Each part's first state, and one past its last."""
        patterns = itertools.product(range(len(self.parts)), repeat=problem.components)
        self.listed = np.array(list(patterns))
        """Every pattern: the part that it names, by pattern and component."""

        self.slots = slots_of(problem.likelihoods, self.split)
        """The number of each posterior, by component, operation and signal."""
        self.width = int(self.slots.max()) + 1
        """How many slots each component has."""

    def pattern_of(self, belief: np.ndarray) -> np.ndarray:
        """Return the number of each belief's likeliest pattern."""
        failed = self.split & (belief[..., -1] > 0.5)
        # A pattern's place in `listed` has a bit for each component, the first one highest.
        return failed @ 2 ** np.arange(belief.shape[1])[::-1]

    @cached_property
    def joint_states(self) -> list[np.ndarray]:
        """For each pattern, its states' indices among all joint states."""
        indices = np.arange(self.problem.state_costs.size).reshape(self.problem.state_costs.shape)
        by_pattern = []
        for pattern in self.listed:
            ranges = tuple(slice(first, stop) for first, stop in self.parts[pattern])
            by_pattern.append(indices[ranges].ravel())
        return by_pattern

    def blurred(self, belief: np.ndarray, share: float) -> np.ndarray:
        """Mix each belief with a `share` of the uniform belief over its pattern's states."""
        uniform = np.zeros((len(self.parts), self.problem.states))
        for part, (first, stop) in enumerate(self.parts):
            uniform[part, first:stop] = 1 / (stop - first)
        parts = self.listed[self.pattern_of(belief)]
        return (1 - share) * belief + share * uniform[parts]

    def ahead(self, belief: np.ndarray, operations: np.ndarray | None) -> Ahead:
        """Return what can follow each belief.

        `operations` is by row and component. If it is None, every operation is considered.
        """
        problem = self.problem
        shape = (len(belief), problem.components)
        posteriors = np.zeros((*shape, self.width, problem.states))
        probabilities = np.zeros((*shape, OPERATIONS, self.width))
        for i in range(problem.components):
            by_signal, after = problem.posteriors(i, belief[:, i])
            if operations is not None:
                is_played = operations[:, i, None] == np.arange(OPERATIONS)
                by_signal *= is_played[..., None]
            for operation, signal in np.argwhere(by_signal.any(axis=0)):
                slot = self.slots[i, operation, signal]
                probability = by_signal[:, operation, signal]
                possible = probability > 0
                probabilities[:, i, operation, slot] += probability
                posteriors[possible, i, slot] = after[possible, operation, signal]
        return Ahead(posteriors=posteriors, probabilities=probabilities)
