"""A system of independent components, stated as each one's own POMDP and the costs that join them.

A period costs each component's operation, plus for each shared term j

    weight_j * P(the term's event happens to at least threshold_j components).

The risk of a k-out-of-n system is such a term, and so is a setup cost, whose threshold is 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.inspected import OPERATIONS, WAIT
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.envs.engine.draws import drawn_from

SAMPLED_LIVES = 600
OPERATION_RATES = np.array(
    [[1, 0.03, 0.1], [1, 0.03, 0.3], [1, 0.1, 0.1], [1, 0.1, 1], [1, 0.1, 5]]
)
"""The odds of waiting, repairing and inspecting in the random policies that find belief points."""


class Component(NamedTuple):
    """A POMDP whose matrices may depend on a known age. A branch is an operation with a signal."""

    steps: np.ndarray
    """By age, branch, state and next state: the probability of that state with that signal."""
    operations: np.ndarray
    """Of each branch."""
    next_ages: np.ndarray
    """By age and operation."""
    costs: np.ndarray
    """By operation."""
    initial: np.ndarray
    events: np.ndarray
    """By age, operation, term and state: the probability of the term's event."""


def component(
    moves: np.ndarray,
    likelihoods: np.ndarray,
    next_ages: np.ndarray,
    costs: np.ndarray,
    initial: np.ndarray,
    events: np.ndarray,
) -> Component:
    """`moves` is by age, operation, state and next state; `likelihoods` by operation and signal."""
    operations, signals = np.nonzero(likelihoods.any(axis=2))
    steps = moves[:, operations] * likelihoods[operations, signals, None]
    parts = steps, operations, next_ages, 1.0 * costs, initial, 1.0 * events
    return Component(*(np.array(part, order="C") for part in parts))


def busy_events(ages: int, states: int) -> np.ndarray:
    """The event of a setup cost, by age, operation and state."""
    return np.broadcast_to((np.arange(OPERATIONS) != WAIT)[:, None], (ages, OPERATIONS, states))


class TermColumns(NamedTuple):
    """A column is a shared term in a period."""

    weights: np.ndarray
    thresholds: np.ndarray


@dataclass(frozen=True, eq=False)
class System:
    kinds: tuple[Component, ...]
    kind_of: np.ndarray
    """For each component, its place in `kinds`."""
    weights: np.ndarray
    thresholds: np.ndarray
    """These two are by term."""
    periods: int
    discount: float
    has_setup: bool
    """Whether the last term is a setup cost."""
    published_risk: bool = False
    """Whether the first two terms, which are the onset of failure, stand in for that risk."""

    @property
    def is_risk(self) -> np.ndarray:
        """By term, whether it is any but the setup."""
        return np.arange(len(self.weights)) < len(self.weights) - self.has_setup

    def with_risk_times(self, factor: float) -> "System":
        return replace(self, weights=self.weights * np.where(self.is_risk, factor, 1))

    def columns(self, first: int = 0) -> TermColumns:
        """From the period `first`, to which they are discounted."""
        left = self.periods - first
        weights = np.outer(self.discount ** np.arange(left), self.weights)
        return TermColumns(weights.ravel(), np.tile(self.thresholds, left))


def belief_points(own: Component, periods: int, count: int) -> np.ndarray:
    """By age, `count` beliefs that random policies reach: the commonest, and then any others."""
    rng, lives = np.random.default_rng(0), np.arange(SAMPLED_LIVES)
    odds = OPERATION_RATES[lives % len(OPERATION_RATES)]
    beliefs, ages = np.tile(own.initial, (len(lives), 1)), np.zeros(len(lives), int)
    met = [np.column_stack([ages, beliefs])]
    for _ in range(periods - 1):
        operations = drawn_from(odds, rng)
        reached = np.empty((len(lives), *own.steps.shape[1:3]))
        for age in np.unique(ages):
            reached[ages == age] = (beliefs[ages == age] @ own.steps[age]).swapaxes(0, 1)
        # Rare signals call for the costliest decisions, so they are drawn more than they happen.
        chances = reached.sum(axis=2) * (own.operations == operations[:, None])
        branches = drawn_from(chances**0.7, rng)
        beliefs = reached[lives, branches] / chances[lives, branches, None]
        ages = own.next_ages[ages, operations]
        met.append(np.column_stack([ages, beliefs]))

    rows, cases = distinct_rows(np.vstack(met))
    priority = np.bincount(cases) + rng.random(len(rows))
    rows = rows[np.argsort(-priority)]
    points = np.empty((len(own.steps), count, len(own.initial)))
    for age in range(len(points)):
        found = rows[rows[:, 0] == age, 1:]
        points[age] = np.resize(found, points[age].shape) if len(found) else points[age - 1]
    return points


def probability_down(failed: np.ndarray, required: int) -> np.ndarray:
    """From each component's own probability of having failed, along a last axis."""
    working = np.zeros((required, *failed.shape[:-1]))
    working[0] = 1
    for probability in np.moveaxis(failed, -1, 0):
        working[1:] = working[1:] * probability + working[:-1] * (1 - probability)
        working[0] *= probability
    return working.sum(axis=0)
