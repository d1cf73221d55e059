"""Components that move and are observed independently, and are tied only by their costs.

Under operation a, component i moves by M_i[a] and then gives signal o with chance L_i[a, o]. Its
belief b becomes proportional to (b M_i[a]) * L_i[a, o], and the joint belief stays a product.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

OPERATIONS = 3
"""For each component. The first is to wait, which needs no setup."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays are indexed by component first. No cost is negative."""

    moves: np.ndarray
    """M, by operation, state and next state."""
    likelihoods: np.ndarray
    """L, by operation, signal and next state."""
    operation_costs: np.ndarray
    opening: np.ndarray
    state_costs: np.ndarray
    """What a period costs that opens in each joint state, with an axis for each component."""
    setup_cost: float
    discount: float
    periods: int | None
    precision: type[np.floating] = np.float32

    @property
    def components(self) -> int:
        return len(self.opening)

    @property
    def states(self) -> int:
        return self.opening.shape[1]

    @property
    def horizon(self) -> float:
        """How many periods' rounding can add up in a value."""
        endless = 1 / (1 - self.discount) if self.discount < 1 else np.inf
        return self.periods or endless

    @property
    def unit_roundoff(self) -> float:
        return float(np.finfo(self.precision).eps) / 2

    def operations(self, actions: np.ndarray) -> np.ndarray:
        """Each component's operation, along a new last axis. They are an action's digits."""
        return actions[..., None] // OPERATIONS ** np.arange(self.components)[::-1] % OPERATIONS

    @cached_property
    def action_costs(self) -> np.ndarray:
        costs = functools.reduce(np.add.outer, self.operation_costs).ravel()
        return costs + self.setup_cost * (np.arange(len(costs)) > 0)

    def expected_state_cost(self, belief: np.ndarray) -> np.ndarray:
        """For beliefs by row, component and state."""
        costs = belief[:, 0] @ self.state_costs.reshape(self.states, -1)
        for component in range(1, self.components):
            by_state = costs.reshape(len(belief), self.states, -1)
            costs = np.einsum("rs,rsj->rj", belief[:, component], by_state)
        return costs[:, 0]

    def posteriors(self, component: int, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row of `belief`, operation and signal: the signal's chance, and the posterior."""
        ahead = np.einsum("rs,ast->rat", belief, self.moves[component])
        joint = ahead[:, :, None] * self.likelihoods[component]
        chances = joint.sum(axis=-1)
        return chances, joint / np.where(chances > 0, chances, 1)[..., None]


def most_terms(likelihoods: np.ndarray) -> int:
    """How many entries of an action's joint L can be above 0."""
    return math.prod(np.count_nonzero(likelihoods, axis=(2, 3)).max(axis=1).tolist())


def checkpoints(periods: int) -> list[int]:
    """The periods with 1, 2, 3, 5, 8 and so on to go. A policy changes most near the horizon."""
    left, before, chosen = 1, 1, []
    while left <= periods:
        chosen.append(periods - left)
        left, before = left + before, left
    return chosen
