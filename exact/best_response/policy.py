"""The central step: in each period, the components choose their plans again, at the true prices.

Planned alone, a component knows only the others' mean risks. Their actual beliefs may make its own
failure matter far more, or far less. So each gets some candidates: an operation now, followed by
one of its kind's controllers. Coordinate descent then picks one for each, by the exact cost of
keeping to them until the horizon, and the first operations are played.

A candidate's outcome has the probability of each shared term's event in each period that is left,
and last the cost of its operations. Components of one kind that observe the same are one case, and
share their candidates.

An operation is to wait, repair or inspect, and a branch is an operation with one of its signals. A
shared term is a cost that the system pays if its event, such as failure, befalls enough components.
Its price is what one component's event adds to the expected cost, given the others. A controller is
a set of conditional plans for one component, made for fixed prices. A joint plan names a controller
for each component.

`component.steps` is by age, branch, state and next state, and `component.events` by age, operation,
term and state. The last state is failure. A controller's `spans` gives its range of plans, by
period and age.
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
"""The most numbers in the outcomes of a batch's candidates."""


class PlanOutcomes(NamedTuple):
    """The outcome of each of a controller's plans, from each state."""

    values: np.ndarray
    """For each plan in turn, a row for each state. It covers only the periods that are left."""
    starts: np.ndarray
    """Where each plan begins in `values`, and where the last ends."""


class _CaseCandidates(NamedTuple):
    """What each case may choose from."""

    outcomes: np.ndarray
    """A row for each case, controller and first operation, the operation changing fastest."""
    spans: np.ndarray
    """For each case, its first row and the one after its last."""
    preferred: np.ndarray
    """By case, controller and whether it must pay the setup alone: the operation it would pick."""


class Replanning:
    """The central step, as a function from a batch of observations to their actions.

    A component's own observation is the period, any age, and its belief.
    """

    def __init__(self, model: InspectedSystem, system: System, plan: Plan) -> None:
        self._model = model
        self.system = system
        self._first = plan.choices
        """The controllers that the descent may start from, by joint plan and component."""
        self._controllers = plan.controllers
        self._outcomes = [
            [_tabulated(component, controller, system.discount) for controller in controllers]
            for component, controllers in zip(system.kinds, plan.controllers, strict=True)
        ]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        model = self._model
        columns = components_of(model).columns
        if observations.shape[1] != columns.max() + 1 or not observations.min(initial=0) >= 0:
            model.read(observations)  # it has the better message, if the width is wrong
            raise InputError("An observation must hold numbers of at least 0.")

        observations = observations.astype(np.float32, copy=False)
        horizon = self.system.periods
        # The period, like an age, is observed as a share of the horizon.
        periods = np.rint(observations[:, 0] * horizon).clip(0, horizon - 1).astype(int)
        operations = np.zeros((len(observations), model.components), int)
        for period in np.unique(periods):
            in_period = periods == period
            rows = slice(None) if in_period.all() else in_period  # a slice spares a copy
            operations[rows] = self.operations(period, observations[rows].take(columns, axis=1))
        return model.action(repair=operations == REPAIR, inspect=operations == INSPECT)

    def states(self, period: int, seen: np.ndarray) -> np.ndarray:
        """Turn rows of components' own observations into rows of the age, and then the belief."""
        size = len(self.system.kinds[0].initial)
        beliefs = seen[:, -size:].astype(float)
        if not beliefs.any(axis=1).all():
            raise InputError("belief must hold probabilities that sum to 1, for each component.")
        scaled_ages = seen[:, 1:-size].sum(axis=1)  # one column, or none if there are no ages
        ages = np.rint(scaled_ages * self.system.periods).clip(0, period)
        return np.column_stack([ages, normalised(beliefs)])

    def operations(self, period: int, seen: np.ndarray) -> np.ndarray:
        """Return the operations by row and component, given what each observes in `seen`."""
        operations, _ = self.replanned(period, seen)
        return operations

    def replanned(self, period: int, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Choose the components' plans. Return their first operations, and each row's cost to go.

        `seen` has each component's own observation, by row and component.
        """
        system = self.system
        cases, states_by_kind = self._cases(period, seen)
        most_controllers = max(map(len, self._controllers))
        outcome_length = 1 + (system.periods - period) * len(system.weights)
        shape = (cases.max() + 1, most_controllers, OPERATIONS, outcome_length)
        if len(seen) > 1 and math.prod(shape) > CELLS_AT_ONCE:
            halves = [self.replanned(period, half) for half in np.array_split(seen, 2)]
            operations_by_half, costs_by_half = zip(*halves, strict=True)
            return np.vstack(operations_by_half), np.concatenate(costs_by_half)

        candidates = self._candidates(period, states_by_kind, shape)
        cases, distinct_of_row = distinct_rows(cases)
        starts = self._starts(candidates, cases)
        failed = np.concatenate([states[:, -1] for states in states_by_kind])[cases]
        costs = _choose(
            candidates.outcomes,
            candidates.spans[cases],
            starts,
            system.columns(period),
            failed,
            system.published_risk,
        )
        operations = starts[:, 0] % OPERATIONS  # `_choose` left its choices in the first start
        return operations[distinct_of_row], costs[distinct_of_row]

    def _cases(self, period: int, seen: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Number the cases, kind by kind. Few components differ, so there are few.

        Return the case by row and component, and for each kind its cases' ages and beliefs.
        """
        system = self.system
        rows, components, width = seen.shape
        cases = np.empty((rows, components), int)
        states_by_kind = []
        first_case = 0
        for kind in range(len(system.kinds)):
            members = system.kind_of == kind if len(system.kinds) > 1 else slice(None)
            distinct, numbers = distinct_rows(seen[:, members].reshape(-1, width))
            cases[:, members] = first_case + numbers.reshape(rows, -1)
            states_by_kind.append(self.states(period, distinct))
            first_case += len(distinct)
        return cases, states_by_kind

    def _candidates(
        self, period: int, states_by_kind: list[np.ndarray], shape: tuple[int, int, int, int]
    ) -> _CaseCandidates:
        """Work out every candidate's outcome.

        `shape` is that of the outcomes by case, controller and operation.
        """
        system = self.system
        case_count, most_controllers, _, outcome_length = shape
        outcomes = np.zeros(shape)
        preferred = np.zeros((case_count, most_controllers, 2 if system.has_setup else 1), int)
        first_rows = np.arange(case_count) * (most_controllers * OPERATIONS)
        spans = np.column_stack([first_rows, first_rows])

        first_case = 0
        for kind, states in enumerate(states_by_kind):
            cases = slice(first_case, first_case + len(states))
            first_case = cases.stop
            spans[cases, 1] += OPERATIONS * len(self._controllers[kind])
            for number, controller in enumerate(self._controllers[kind]):
                _fill_candidates(
                    system.kinds[kind],
                    controller,
                    self._outcomes[kind][number],
                    number,
                    system.discount,
                    system.weights[-1],  # the setup cost; without one, it has no effect
                    period,
                    states,
                    outcomes[cases],
                    preferred[cases],
                )
        return _CaseCandidates(
            outcomes=outcomes.reshape(-1, outcome_length), spans=spans, preferred=preferred
        )

    def _starts(self, candidates: _CaseCandidates, cases: np.ndarray) -> np.ndarray:
        """Return the candidates that the descent may start from, by row, start and component.

        There is a start for each joint plan and each way of seeing the setup. In it, each component
        takes its controller's preferred operation. `cases` is by row and component.
        """
        rows, components = cases.shape
        # These two are by row, joint plan and component; the second then by the view of the setup.
        controller_rows = candidates.spans[cases, 0][:, None] + OPERATIONS * self._first
        operations = candidates.preferred[cases[:, None], self._first]
        starts = (controller_rows[..., None] + operations).swapaxes(2, 3)
        return np.ascontiguousarray(starts.reshape(rows, -1, components))


def _tabulated(component: Component, plans: Controller, discount: float) -> PlanOutcomes:
    """Return the outcome of each of the controller's plans, from each state."""
    periods, terms = plans.prices.shape
    plans_by_period = np.diff(plans.spans[:-1]).sum(axis=(1, 2))
    # Plan 0 has no periods left. The last period's plans follow it, and the first's come last.
    periods_left = np.repeat(np.arange(periods + 1), np.append(1, plans_by_period[::-1]))
    table_sizes = (1 + terms * periods_left) * len(component.initial)
    starts = np.append(0, np.cumsum(table_sizes))

    outcomes = PlanOutcomes(values=np.zeros(starts[-1], np.float32), starts=starts)
    _tabulate(component, plans, outcomes, discount)
    return outcomes


@kernel
def _table(outcomes: PlanOutcomes, plan: int, states: int) -> np.ndarray:
    """Return a view of one plan's outcomes, with a row for each state."""
    return outcomes.values[outcomes.starts[plan] : outcomes.starts[plan + 1]].reshape(states, -1)


@kernel
def _tabulate(
    component: Component, plans: Controller, outcomes: PlanOutcomes, discount: float
) -> None:
    """Fill in the `outcomes`, which start as zeros, from the last period to the first."""
    periods, terms = plans.prices.shape
    states = len(component.initial)
    for period in range(periods - 1, -1, -1):
        for age, span in enumerate(plans.spans[period]):
            for plan in range(span[0], span[1]):
                operation = plans.operations[plan]
                table = _table(outcomes, plan, states)

                # The later periods are the mean of the successors' outcomes.
                for branch, after in enumerate(plans.successors[plan]):
                    if component.operations[branch] == operation:
                        later = _table(outcomes, after, states)
                        for state in range(states):
                            weights = component.steps[age, branch, state]
                            add_product(table[state, terms:], weights, later)

                for state in range(states):
                    table[state, -1] = component.costs[operation] + discount * table[state, -1]
                    for term in range(terms):
                        table[state, term] = component.events[age, operation, term, state]


@kernel
def _fill_candidates(
    component: Component,
    plans: Controller,
    tables: PlanOutcomes,
    number: int,
    discount: float,
    setup_cost: float,
    period: int,
    states: np.ndarray,
    candidates: np.ndarray,
    preferred: np.ndarray,
) -> None:
    """For each case, fill in the outcome of each operation followed by the controller `plans`.

    `states` has each case's age and belief. The results are by case and controller, and this
    controller has the given `number`. `candidates` gets the outcomes, by operation. `preferred`
    gets the operation that is cheapest at the controller's own prices. With a setup cost it gets
    two: for if that is paid anyway, and for if the component must pay it alone.
    """
    terms = plans.prices.shape[1]
    reached = np.empty(len(component.initial))
    values = np.empty(OPERATIONS)  # Q at the controller's prices, without this period's setup
    for row, state in enumerate(states):
        age = min(int(state[0]), len(component.steps) - 1)
        belief = state[1:]
        outcomes = candidates[row, number]
        values[:] = 0
        picks = preferred[row, number]

        # The later periods: each branch goes on with the plan that is cheapest at its posterior.
        for branch, operation in enumerate(component.operations):
            reached[:] = 0
            add_product(reached, belief, component.steps[age, branch])
            span = plans.spans[period + 1, component.next_ages[age, operation]]
            plan = cheapest_plan(plans.alphas, span, reached)
            add_product(outcomes[operation, terms:], reached, _table(tables, plan, len(belief)))
            values[operation] += discount * dot(plans.alphas[plan], reached)

        # This period.
        risk_terms = terms + 1 - len(picks)  # a second pick means that the last term is the setup
        for operation, outcome in enumerate(outcomes):
            outcome[-1] = component.costs[operation] + discount * outcome[-1]
            values[operation] += component.costs[operation]
            for term in range(terms):
                outcome[term] = dot(belief, component.events[age, operation, term])
            for term in range(risk_terms):
                values[operation] += plans.prices[period, term] * outcome[term]
            for pays, best in enumerate(picks):
                extra_setup = pays * setup_cost * (outcome[terms - 1] - outcomes[best, terms - 1])
                if values[operation] + extra_setup < values[best]:
                    picks[pays] = operation


@kernel
def _choose(
    outcomes: np.ndarray,
    spans: np.ndarray,
    starts: np.ndarray,
    columns: TermColumns,
    failed: np.ndarray,
    published: bool,
) -> np.ndarray:
    """For each row, descend from the cheapest of its `starts`, and return the cost at the end.

    `starts` names candidates in `outcomes`, by row, start and component. Each row's first start is
    overwritten with the final choices. By row and component, `spans` has the range of candidates,
    and `failed` the probability of having failed, which is read if the risk is the `published` one.
    """
    components = starts.shape[2]
    largest_threshold = columns.thresholds.max()
    # The largest threshold is the number of failures that bring the system down.
    required = components + 1 - largest_threshold
    room = np.empty((components + 1, largest_threshold, len(columns.weights)))
    scratch = np.empty(components)
    costs = np.empty(len(starts))
    for row, row_starts in enumerate(starts):
        # The published risk, of `CrackGrowth`, depends on the probability that the system is down
        # now. `LINEAR` says that it is not charged.
        down = probability_down(failed[row], required, scratch) if published else LINEAR
        least = np.inf
        for choices in row_starts:
            cost = joint_cost(outcomes, choices, columns, down, room[0])
            if cost < least:
                least = cost
                for i in range(components):
                    row_starts[0, i] = choices[i]
        saving = descend(outcomes, spans[row], row_starts[0], columns, down, room)
        costs[row] = least - saving
    return costs
