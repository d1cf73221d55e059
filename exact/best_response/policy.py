"""The central step: in each period, the components choose their plans again, at the true prices.

Planned alone, a component knows only the others' mean risks. Their actual beliefs may make its own
failure matter far more, or far less. So each gets some candidates: an operation now, followed by
one of its kind's controllers. Coordinate descent then picks one for each, by the exact cost of
keeping to them until the horizon, and the first operations are played.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.fields import normalised
from maintgym.envs.core.inspected import (
    INSPECT,
    OPERATIONS,
    REPAIR,
    InspectedSystem,
    probability_down,
)
from maintgym.envs.core.model import components_of
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.envs.errors import InputError
from maintgym.exact.best_response.plans import (
    Controller,
    add_product,
    cheapest_plan,
    dot,
    kernel,
)
from maintgym.exact.best_response.prices import LINEAR, descend, joint_cost
from maintgym.exact.best_response.problem import Component, System, TermColumns
from maintgym.exact.best_response.search import Plan

CELLS_AT_ONCE = 2**22
"""Numbers in the outcomes of a batch's candidates."""


class PlanOutcomes(NamedTuple):
    """A controller's, by plan and state. A plan's rows cover only the periods that it has left."""

    values: np.ndarray
    starts: np.ndarray


class Replanning:
    """A function of observations. A component's own are the period, any age, and its belief."""

    def __init__(self, model: InspectedSystem, system: System, plan: Plan) -> None:
        self._model, self.system, self._first = model, system, plan.choices
        self._controllers = plan.controllers
        self._outcomes = [
            [_tabulated(own, plans, system.discount) for plans in each]
            for own, each in zip(system.kinds, plan.controllers, strict=True)
        ]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        model, horizon = self._model, self.system.periods
        columns = components_of(model).columns
        if observations.shape[1] != columns.max() + 1 or not observations.min(initial=0) >= 0:
            model.read(observations)
            raise InputError("An observation must hold numbers of at least 0.")
        observations = observations.astype(np.float32, copy=False)
        periods = np.rint(observations[:, 0] * horizon).clip(0, horizon - 1).astype(int)
        operations = np.zeros((len(observations), model.components), int)
        for period in np.unique(periods):
            rows = slice(None) if (periods == period).all() else periods == period
            operations[rows] = self.operations(period, observations[rows].take(columns, axis=1))
        return model.action(repair=operations == REPAIR, inspect=operations == INSPECT)

    def states(self, period: int, seen: np.ndarray) -> np.ndarray:
        """From components' own observations to rows of their age and belief."""
        size = len(self.system.kinds[0].initial)
        beliefs, ages = seen[:, -size:].astype(float), seen[:, 1:-size].sum(axis=1)
        if not beliefs.any(axis=1).all():
            raise InputError("belief must hold probabilities that sum to 1, for each component.")
        ages = np.rint(ages * self.system.periods).clip(0, period)
        return np.column_stack([ages, normalised(beliefs)])

    def operations(self, period: int, own: np.ndarray) -> np.ndarray:
        """`own` has, by row and component, what that one observes."""
        return self.replanned(period, own)[0]

    def replanned(self, period: int, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The operations, and the plans' cost. Few components differ, so each case is done once."""
        system, cases, by_kind = self.system, np.empty(own.shape[:2], int), list[np.ndarray]()
        for kind in range(len(system.kinds)):
            members = system.kind_of == kind if len(system.kinds) > 1 else slice(None)
            seen, numbers = distinct_rows(own[:, members].reshape(-1, own.shape[2]))
            cases[:, members] = sum(map(len, by_kind)) + numbers.reshape(len(own), -1)
            by_kind.append(self.states(period, seen))
        width = 1 + (system.periods - period) * len(system.weights)
        shape = (cases.max() + 1, max(map(len, self._controllers)), OPERATIONS, width)
        if len(own) > 1 and math.prod(shape) > CELLS_AT_ONCE:
            first, second = (self.replanned(period, half) for half in np.array_split(own, 2))
            return np.vstack([first[0], second[0]]), np.append(first[1], second[1])

        outcomes, usual, spans = self._candidates(period, by_kind, shape)
        cases, repeats = distinct_rows(cases)
        # By row, joint plan and component; and then for each way of seeing the setup.
        starts = spans[cases, 0][:, None] + OPERATIONS * self._first
        starts = (starts[..., None] + usual[cases[:, None], self._first]).swapaxes(2, 3)
        starts = np.ascontiguousarray(starts.reshape(len(cases), -1, len(system.kind_of)))
        failed = np.concatenate([states[:, -1] for states in by_kind])[cases]
        costs = _choose(
            outcomes, spans[cases], starts, system.columns(period), failed, system.published_risk
        )
        return (starts[:, 0] % OPERATIONS)[repeats], costs[repeats]

    def _candidates(
        self, period: int, by_kind: list[np.ndarray], shape: tuple[int, int, int, int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcomes in rows; by case, each controller's own operations; and its span of rows."""
        system, outcomes, at = self.system, np.zeros(shape), 0
        usual = np.zeros((*shape[:2], 1 + system.has_setup), int)
        spans = np.outer(np.arange(shape[0]), [shape[1] * OPERATIONS] * 2)
        for kind, states in enumerate(by_kind):
            rows, at = slice(at, at + len(states)), at + len(states)
            spans[rows, 1] += OPERATIONS * len(self._controllers[kind])
            common = (
                system.discount,
                system.weights[-1],
                period,
                states,
                outcomes[rows],
                usual[rows],
            )
            for number, plans in enumerate(self._controllers[kind]):
                _look_ahead(
                    system.kinds[kind], plans, self._outcomes[kind][number], number, *common
                )
        return outcomes.reshape(-1, shape[-1]), usual, spans


def _tabulated(own: Component, plans: Controller, discount: float) -> PlanOutcomes:
    periods, terms = plans.prices.shape
    counts = np.diff(plans.spans[:-1]).sum(axis=(1, 2))[::-1]
    widths = 1 + terms * np.repeat(np.arange(periods + 1), np.append(1, counts))
    starts = np.append(0, np.cumsum(widths * len(own.initial)))
    found = PlanOutcomes(np.zeros(starts[-1], np.float32), starts)
    _tabulate(own, plans, found, discount)
    return found


@kernel
def _table(outcomes: PlanOutcomes, plan: int, states: int) -> np.ndarray:
    return outcomes.values[outcomes.starts[plan] : outcomes.starts[plan + 1]].reshape(states, -1)


@kernel
def _tabulate(own: Component, plans: Controller, found: PlanOutcomes, discount: float) -> None:
    (periods, terms), states = plans.prices.shape, len(own.initial)
    for period in range(periods - 1, -1, -1):
        for age, span in enumerate(plans.spans[period]):
            for plan in range(span[0], span[1]):
                operation, table = plans.operations[plan], _table(found, plan, states)
                for branch, after in enumerate(plans.successors[plan]):
                    if own.operations[branch] == operation:
                        later = _table(found, after, states)
                        for state in range(states):
                            add_product(table[state, terms:], own.steps[age, branch, state], later)
                for state in range(states):
                    table[state, -1] = own.costs[operation] + discount * table[state, -1]
                    for term in range(terms):
                        table[state, term] = own.events[age, operation, term, state]


@kernel
def _look_ahead(
    own: Component,
    plans: Controller,
    tables: PlanOutcomes,
    number: int,
    discount: float,
    setup_cost: float,
    period: int,
    states: np.ndarray,
    candidates: np.ndarray,
    usual: np.ndarray,
) -> None:
    """For controller `number`, fill in each operation's outcome in each state, and its own choice.

    With a setup cost it has two: for if that is paid anyway, and for if it must pay it alone.
    """
    terms, reached, values = plans.prices.shape[1], np.empty(len(own.initial)), np.empty(OPERATIONS)
    for row, state in enumerate(states):
        age, belief, outcomes = (
            min(int(state[0]), len(own.steps) - 1),
            state[1:],
            candidates[row, number],
        )
        values[:], own_choices = 0, usual[row, number]
        for branch, operation in enumerate(own.operations):
            reached[:] = 0
            add_product(reached, belief, own.steps[age, branch])
            span = plans.spans[period + 1, own.next_ages[age, operation]]
            plan = cheapest_plan(plans.alphas, span, reached)
            add_product(outcomes[operation, terms:], reached, _table(tables, plan, len(belief)))
            values[operation] += discount * dot(plans.alphas[plan], reached)
        for operation, outcome in enumerate(outcomes):
            outcome[-1] = own.costs[operation] + discount * outcome[-1]
            values[operation] += own.costs[operation]
            for term in range(terms):
                outcome[term] = dot(belief, own.events[age, operation, term])
            for term in range(terms + 1 - len(own_choices)):
                values[operation] += plans.prices[period, term] * outcome[term]
            for pays, best in enumerate(own_choices):
                extra = pays * setup_cost * (outcome[terms - 1] - outcomes[best, terms - 1])
                if values[operation] + extra < values[best]:
                    own_choices[pays] = operation


@kernel
def _choose(
    outcomes: np.ndarray,
    spans: np.ndarray,
    starts: np.ndarray,
    columns: TermColumns,
    failed: np.ndarray,
    published: bool,
) -> np.ndarray:
    """By row, the cost of descending from the cheapest of the `starts`. The first gets the end."""
    count, most = starts.shape[2], columns.thresholds.max()
    room, scratch = np.empty((count + 1, most, len(columns.weights))), np.empty(count)
    costs = np.empty(len(starts))
    for row, tried in enumerate(starts):
        down = probability_down(failed[row], count + 1 - most, scratch) if published else LINEAR
        least = np.inf
        for choices in tried:
            cost = joint_cost(outcomes, choices, columns, down, room[0])
            if cost < least:
                least = cost
                for i in range(count):
                    tried[0, i] = choices[i]
        costs[row] = least - descend(outcomes, spans[row], tried[0], columns, down, room)
    return costs
