"""A system of independent components, stated as each one's own POMDP and the costs that join them.

A period costs each component's operation, plus for each shared term j

    weight_j * P(the term's event happens to at least threshold_j components).

The risk of a k-out-of-n system is such a term, and so is a setup cost, whose threshold is 1.

An operation is to wait, repair or inspect, in that order. Components of one kind have the same
POMDP.
"""

from collections.abc import Sequence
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
SIGNAL_POWER = 0.7
"""Rare signals call for the costliest decisions, so signals are drawn by this power of their
probabilities."""


class SharedTerm(NamedTuple):
    """A cost of `weight`, paid if an event happens to at least `threshold` components."""

    weight: float
    threshold: int
    events: np.ndarray
    """The probability of the event for one component, by age, operation and state."""


def setup_term(setup_cost: float, ages: int, states: int) -> SharedTerm:
    """Return the term for a cost that is paid once if any component does not wait."""
    is_work = np.arange(OPERATIONS) != WAIT
    events = np.broadcast_to(is_work[:, None], (ages, OPERATIONS, states))
    return SharedTerm(weight=setup_cost, threshold=1, events=events)


class Component(NamedTuple):
    """A POMDP whose matrices may depend on a known age. A branch is an operation with a signal."""

    steps: np.ndarray
    """By age, branch, state and next state: the probability of that state with that signal."""
    operations: np.ndarray
    """The operation of each branch."""
    next_ages: np.ndarray
    """By age and operation."""
    costs: np.ndarray
    """By operation."""
    initial: np.ndarray
    """The belief at the start, when the age is 0."""
    events: np.ndarray
    """By age, operation, term and state: the probability of the term's event."""


def build_component(
    *,
    moves: np.ndarray,
    likelihoods: np.ndarray,
    next_ages: np.ndarray,
    costs: np.ndarray,
    initial: np.ndarray,
    terms: Sequence[SharedTerm],
) -> Component:
    """Build a component, with a branch for each signal that an operation can give.

    `moves` is by age, operation, state and next state, and `likelihoods` by operation, signal and
    next state.
    """
    operations, signals = np.nonzero(likelihoods.any(axis=2))
    steps = moves[:, operations] * likelihoods[operations, signals, None]
    events = np.stack([term.events for term in terms], axis=2)
    # Fresh arrays of one layout and type, so that the kernels are compiled once for all models.
    return Component(
        steps=np.array(steps, order="C"),
        operations=np.array(operations, order="C"),
        next_ages=np.array(next_ages, order="C"),
        costs=np.array(costs, float, order="C"),
        initial=np.array(initial, order="C"),
        events=np.array(events, float, order="C"),
    )


class TermColumns(NamedTuple):
    """The shared terms over some periods. A column is one term in one period, period by period."""

    weights: np.ndarray
    """Discounted to the first of the periods."""
    thresholds: np.ndarray


@dataclass(frozen=True, eq=False)
class System:
    """Components of a few kinds, with the shared terms that join their costs."""

    kinds: tuple[Component, ...]
    kind_of: np.ndarray
    """For each component, its place in `kinds`."""
    weights: np.ndarray
    """By term."""
    thresholds: np.ndarray
    """By term."""
    periods: int
    discount: float
    has_setup: bool
    """Whether the last term is a setup cost."""
    published_risk: bool = False
    """Whether the model charges the published risk of `CrackGrowth`, which is no sum of terms.

    The first two terms, whose sum is the onset of failure, then stand in for it in planning.
    """

    @property
    def is_risk(self) -> np.ndarray:
        """By term, whether it is any but the setup."""
        terms = len(self.weights)
        return np.arange(terms) < (terms - 1 if self.has_setup else terms)

    def with_risk_times(self, factor: float) -> "System":
        """Return the system with every weight but the setup's multiplied by `factor`."""
        return replace(self, weights=self.weights * np.where(self.is_risk, factor, 1))

    def columns(self, first: int = 0) -> TermColumns:
        """Return the terms of each period from `first` on, discounted to that period."""
        periods_left = self.periods - first
        weights = np.outer(self.discount ** np.arange(periods_left), self.weights)
        thresholds = np.tile(self.thresholds, periods_left)
        return TermColumns(weights=weights.ravel(), thresholds=thresholds)


def belief_points(component: Component, periods: int, count: int) -> np.ndarray:
    """Return the `count` commonest beliefs that random policies reach, by age, point and state.

    An age with too few repeats them, and one with none takes those of the age before.
    """
    rng = np.random.default_rng(0)
    rows, cases = distinct_rows(_random_lives(component, periods, rng))
    priority = np.bincount(cases) + rng.random(len(rows))  # ties are broken at random
    rows = rows[np.argsort(-priority)]
    ages, beliefs = rows[:, 0], rows[:, 1:]

    points = np.empty((len(component.steps), count, len(component.initial)))
    for age in range(len(points)):
        found = beliefs[ages == age]
        points[age] = np.resize(found, points[age].shape) if len(found) else points[age - 1]
    return points


def _random_lives(component: Component, periods: int, rng: np.random.Generator) -> np.ndarray:
    """Simulate random policies. Return a row for each life and period: the age, then the belief."""
    lives = np.arange(SAMPLED_LIVES)
    odds = OPERATION_RATES[lives % len(OPERATION_RATES)]
    _, branch_count, states, _ = component.steps.shape
    beliefs = np.tile(component.initial, (SAMPLED_LIVES, 1))
    ages = np.zeros(SAMPLED_LIVES, int)
    visited = [np.column_stack([ages, beliefs])]
    for _ in range(periods - 1):
        operations = drawn_from(odds, rng)
        reached = np.empty((SAMPLED_LIVES, branch_count, states))
        for age in np.unique(ages):
            reached[ages == age] = (beliefs[ages == age] @ component.steps[age]).swapaxes(0, 1)

        chances = reached.sum(axis=2) * (component.operations == operations[:, None])
        branches = drawn_from(chances**SIGNAL_POWER, rng)
        beliefs = reached[lives, branches] / chances[lives, branches, None]
        ages = component.next_ages[ages, operations]
        visited.append(np.column_stack([ages, beliefs]))
    return np.vstack(visited)


def probability_down(failed: np.ndarray, required: int) -> np.ndarray:
    """Return the probability that fewer than `required` independent components work.

    `failed` has each one's probability of having failed, along a last axis.
    """
    # working[k] is the probability that exactly k of the components so far work.
    working = np.zeros((required, *failed.shape[:-1]))
    working[0] = 1
    for probability in np.moveaxis(failed, -1, 0):
        working[1:] = working[1:] * probability + working[:-1] * (1 - probability)
        working[0] *= probability
    return working.sum(axis=0)
