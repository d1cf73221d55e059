"""One component's best response to prices, by point-based value iteration over period and age.

With the other components fixed, each shared term is linear in this one's event, at some price. So

    V_t(age, b) = min over a of cost(a) + sum over j of price_tj P(event_j | age, a, b)
                  + discount * E[V_t+1(age', b')].

The backups are those of Pineau, Gordon and Thrun (2003). Each alpha vector is a conditional plan,
and the plans make up a finite-state controller, whose cost and events are then worked out exactly.
"""

import functools
from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import jit
from maintgym.exact.best_response.problem import Component

LEAST_GAIN = 1e-4
"""A belief point gets a plan of its own if that saves this share of its value."""

kernel = functools.partial(jit, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")


class Controller(NamedTuple):
    """Conditional plans, from the last period's to the first's. Plan 0 stands for the horizon."""

    spans: np.ndarray
    """By period and age, the first of its plans and the one after its last."""
    operations: np.ndarray
    successors: np.ndarray
    """By plan and branch, the plan that follows."""
    alphas: np.ndarray
    prices: np.ndarray
    """By period and term, what it is the best response to."""


class Points(NamedTuple):
    """Belief points, with the points along the last axis so that loops over them are vectorised."""

    beliefs: np.ndarray
    """By age, state and point."""
    reached: np.ndarray
    """By age, branch, state and point: the next belief times the branch's probability."""


def points_of(own: Component, beliefs: np.ndarray) -> Points:
    by_state = np.ascontiguousarray(beliefs.swapaxes(1, 2))
    return Points(by_state, own.steps.swapaxes(2, 3) @ by_state[:, None])


def best_response(
    own: Component, points: Points, prices: np.ndarray, discount: float
) -> Controller:
    ages, states, count = points.beliefs.shape
    most = 1 + count * sum(min(period + 1, ages) for period in range(len(prices)))
    spans = np.zeros((len(prices) + 1, ages, 2), int)
    spans[-1, :, 1] = 1
    successors, alphas = np.zeros((most, len(own.operations)), int), np.zeros((most, states))
    plans = Controller(spans, np.zeros(most, int), successors, alphas, prices)
    used = _back_up(own, points, plans, discount)
    kept = (part[:used].copy() for part in (plans.operations, successors, alphas))
    return Controller._make((spans, *kept, prices))


@kernel
def _at_points(vector: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
    values[:] = 0
    for state in range(len(vector)):
        for point in range(len(values)):
            values[point] += vector[state] * points[state, point]


@kernel
def _back_up(own: Component, points: Points, plans: Controller, discount: float) -> int:
    """Fill in `plans`, and count them."""
    (ages, branches, states, count), used = points.reached.shape, 1
    immediate, values = np.empty((len(own.costs), states)), np.empty((len(own.costs), count))
    chosen = np.zeros((branches, count), np.int64)
    least, tried = np.empty(count), np.empty(count)
    for period in range(len(plans.prices) - 1, -1, -1):
        for age in range(min(period + 1, ages)):
            for operation in range(len(own.costs)):
                for state in range(states):
                    immediate[operation, state] = own.costs[operation]
                    for term, price in enumerate(plans.prices[period]):
                        immediate[operation, state] += (
                            price * own.events[age, operation, term, state]
                        )
                _at_points(immediate[operation], points.beliefs[age], values[operation])

            for branch, operation in enumerate(own.operations):
                span = plans.spans[period + 1, own.next_ages[age, operation]]
                least[:] = np.inf
                for plan in range(span[0], span[1]):
                    _at_points(plans.alphas[plan], points.reached[age, branch], tried)
                    for point in range(count):
                        if tried[point] < least[point]:
                            least[point], chosen[branch, point] = tried[point], plan
                for point in range(count):
                    values[operation, point] += discount * least[point]

            plans.spans[period, age, 0], least[:] = used, np.inf
            for point in range(count):
                best = 0
                for operation in range(len(values)):
                    best = operation if values[operation, point] < values[best, point] else best
                if least[point] - values[best, point] <= LEAST_GAIN * abs(values[best, point]):
                    continue
                plans.operations[used] = best
                for state in range(states):
                    plans.alphas[used, state] = immediate[best, state]
                for branch in range(branches):
                    if own.operations[branch] == best:
                        plans.successors[used, branch] = after = chosen[branch, point]
                        for state in range(states):
                            ahead = dot(own.steps[age, branch, state], plans.alphas[after])
                            plans.alphas[used, state] += discount * ahead
                _at_points(plans.alphas[used], points.beliefs[age], tried)
                for other in range(count):
                    least[other] = min(least[other], tried[other])
                used += 1
            plans.spans[period, age, 1] = used
    return used


@kernel
def dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@kernel
def add_product(total: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """total += weights @ rows, where many weights are 0."""
    for row in range(len(weights)):
        if weights[row] != 0:
            for k in range(len(total)):
                total[k] += weights[row] * rows[row, k]


@kernel
def cheapest_plan(alphas: np.ndarray, span: np.ndarray, belief: np.ndarray) -> int:
    best, least = span[0], np.inf
    for plan in range(span[0], span[1]):
        value = dot(alphas[plan], belief)
        if value < least:
            best, least = plan, value
    return best


@kernel
def outcome_of(own: Component, plans: Controller, discount: float) -> np.ndarray:
    """From the initial belief: each column's probability of the event, then the own cost."""
    (periods, terms), masses = plans.prices.shape, np.zeros(plans.alphas.shape)
    outcome = np.zeros(periods * terms + 1)
    first = cheapest_plan(plans.alphas, plans.spans[0, 0], own.initial)
    for state, mass in enumerate(own.initial):
        masses[first, state] = mass
    for period in range(periods):
        for age, span in enumerate(plans.spans[period]):
            for plan in range(span[0], span[1]):
                operation, reach = plans.operations[plan], masses[plan].sum()
                if reach == 0:
                    continue
                outcome[-1] += discount**period * reach * own.costs[operation]
                for term in range(terms):
                    events = own.events[age, operation, term]
                    outcome[period * terms + term] += dot(masses[plan], events)
                for branch, after in enumerate(plans.successors[plan]):
                    if own.operations[branch] == operation:
                        add_product(masses[after], masses[plan], own.steps[age, branch])
    return outcome
