"""One component's best response to prices, by point-based value iteration over period and age.

A shared term j is a cost that the system pays if an event, such as failure, befalls enough of its
components. With the others fixed, its mean is linear in the probability of this one's event. The
slope is the term's price: what the event adds to the system's expected cost. So

    V_t(age, b) = min over a of cost(a) + sum over j of price_tj P(event_j | age, a, b)
                  + discount * E[V_t+1(age', b')].

The backups are those of Pineau, Gordon and Thrun (2003). Each alpha vector is a conditional plan,
and the plans make up a finite-state controller, whose cost and events are then worked out exactly.
A branch is an operation with one of its signals.

`component.steps` is by age, branch, state and next state, and `component.events` by age, operation,
term and state. `component.operations` has each branch's operation.
"""

import functools
from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import jit
from maintgym.exact.best_response.problem import Component

LEAST_GAIN = 1e-4
"""A belief point gets a plan of its own if that saves this share of its value."""

kernel = functools.partial(jit, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
"""Compiles one of the planner's functions. Sums may be reordered, so that they are vectorised."""


class Controller(NamedTuple):
    """Conditional plans, from the last period's to the first's. Plan 0 stands for the horizon."""

    spans: np.ndarray
    """By period and age, the first of its plans and the one after its last."""
    operations: np.ndarray
    """Each plan's first operation."""
    successors: np.ndarray
    """By plan and branch, the plan that follows."""
    alphas: np.ndarray
    """By plan and state, the cost to the horizon at the `prices`."""
    prices: np.ndarray
    """By period and term, what it is the best response to."""


class Points(NamedTuple):
    """Belief points, with the points along the last axis so that loops over them are vectorised."""

    beliefs: np.ndarray
    """By age, state and point."""
    reached: np.ndarray
    """By age, branch, state and point: the next belief times the branch's probability."""


def points_of(component: Component, beliefs: np.ndarray) -> Points:
    """Prepare belief points, given by age, point and state, for the backups."""
    by_state = np.ascontiguousarray(beliefs.swapaxes(1, 2))
    reached = component.steps.swapaxes(2, 3) @ by_state[:, None]
    return Points(beliefs=by_state, reached=reached)


def best_response(
    component: Component, points: Points, prices: np.ndarray, discount: float
) -> Controller:
    """Return the controller that is cheapest at the belief points, at these prices.

    `prices` is by period and term, and is not discounted.
    """
    ages, states, point_count = points.beliefs.shape
    periods = len(prices)
    # Each point adds at most one plan for each period and age, and no age exceeds the period.
    most_plans = 1 + point_count * sum(min(period + 1, ages) for period in range(periods))
    spans = np.zeros((periods + 1, ages, 2), int)
    spans[-1, :, 1] = 1  # at the horizon, every age has plan 0 alone
    plans = Controller(
        spans=spans,
        operations=np.zeros(most_plans, int),
        successors=np.zeros((most_plans, len(component.operations)), int),
        alphas=np.zeros((most_plans, states)),
        prices=prices,
    )

    used = _back_up(component, points, plans, discount)
    # Copies let the unused room be freed, which slices would keep alive.
    return plans._replace(
        operations=plans.operations[:used].copy(),
        successors=plans.successors[:used].copy(),
        alphas=plans.alphas[:used].copy(),
    )


@kernel
def _at_points(vector: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
    """Set `values` to `vector @ points`, where `points` is by state and point."""
    values[:] = 0
    for state in range(len(vector)):
        for point in range(len(values)):
            values[point] += vector[state] * points[state, point]


@kernel
def _back_up(component: Component, points: Points, plans: Controller, discount: float) -> int:
    """Fill in the empty `plans` from the last period to the first, and return how many it used."""
    ages, branches, states, count = points.reached.shape
    operations = len(component.costs)
    immediate = np.empty((operations, states))  # this period's cost, with the prices
    values = np.empty((operations, count))  # Q at each point
    best_successors = np.zeros((branches, count), np.int64)
    least = np.empty(count)  # at each point, the cost of the cheapest plan so far
    tried = np.empty(count)
    used = 1
    for period in range(len(plans.prices) - 1, -1, -1):
        for age in range(min(period + 1, ages)):
            # Start each operation's Q from what it costs in this period.
            for operation in range(operations):
                for state in range(states):
                    immediate[operation, state] = component.costs[operation]
                    for term, price in enumerate(plans.prices[period]):
                        event = component.events[age, operation, term, state]
                        immediate[operation, state] += price * event
                _at_points(immediate[operation], points.beliefs[age], values[operation])

            # Add the cost of the next period's cheapest plan, on each branch.
            for branch, operation in enumerate(component.operations):
                span = plans.spans[period + 1, component.next_ages[age, operation]]
                least[:] = np.inf
                for plan in range(span[0], span[1]):
                    _at_points(plans.alphas[plan], points.reached[age, branch], tried)
                    for point in range(count):
                        if tried[point] < least[point]:
                            least[point] = tried[point]
                            best_successors[branch, point] = plan
                for point in range(count):
                    values[operation, point] += discount * least[point]

            # Give each point its best plan, unless one that is already stored is nearly as good.
            plans.spans[period, age, 0] = used
            least[:] = np.inf
            for point in range(count):
                best = 0
                for operation in range(operations):
                    best = operation if values[operation, point] < values[best, point] else best
                if least[point] - values[best, point] <= LEAST_GAIN * abs(values[best, point]):
                    continue

                plans.operations[used] = best
                for state in range(states):
                    plans.alphas[used, state] = immediate[best, state]
                for branch in range(branches):
                    if component.operations[branch] == best:
                        after = best_successors[branch, point]
                        plans.successors[used, branch] = after
                        for state in range(states):
                            ahead = dot(component.steps[age, branch, state], plans.alphas[after])
                            plans.alphas[used, state] += discount * ahead

                _at_points(plans.alphas[used], points.beliefs[age], tried)
                for other in range(count):
                    least[other] = min(least[other], tried[other])
                used += 1
            plans.spans[period, age, 1] = used
    return used


@kernel
def dot(one: np.ndarray, other: np.ndarray) -> float:
    """Return the dot product of `one` and as much of `other`, which may be longer."""
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@kernel
def add_product(total: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """Add `weights @ rows` to `total`, skipping the many weights that are 0."""
    for row in range(len(weights)):
        if weights[row] != 0:
            for k in range(len(total)):
                total[k] += weights[row] * rows[row, k]


@kernel
def cheapest_plan(alphas: np.ndarray, span: np.ndarray, belief: np.ndarray) -> int:
    """Return the plan that costs least at `belief`, from `span[0]` up to but not `span[1]`."""
    best = span[0]
    least = np.inf
    for plan in range(span[0], span[1]):
        value = dot(alphas[plan], belief)
        if value < least:
            best = plan
            least = value
    return best


@kernel
def outcome_of(component: Component, plans: Controller, discount: float) -> np.ndarray:
    """Return the exact outcome of following a controller from the initial belief.

    An outcome has the probability of each term's event, period by period, and last the discounted
    cost of the component's own operations.
    """
    periods, terms = plans.prices.shape
    masses = np.zeros(plans.alphas.shape)  # the probability of each plan with each state
    outcome = np.zeros(periods * terms + 1)
    first = cheapest_plan(plans.alphas, plans.spans[0, 0], component.initial)
    for state, mass in enumerate(component.initial):
        masses[first, state] = mass

    for period in range(periods):
        for age, span in enumerate(plans.spans[period]):
            for plan in range(span[0], span[1]):
                operation = plans.operations[plan]
                probability = masses[plan].sum()
                if probability == 0:
                    continue

                outcome[-1] += discount**period * probability * component.costs[operation]
                for term in range(terms):
                    events = component.events[age, operation, term]
                    outcome[period * terms + term] += dot(masses[plan], events)
                for branch, after in enumerate(plans.successors[plan]):
                    if component.operations[branch] == operation:
                        add_product(masses[after], masses[plan], component.steps[age, branch])
    return outcome
