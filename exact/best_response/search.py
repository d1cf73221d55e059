"""Finds a controller for each component, such that none gains by changing its own alone.

This is joint equilibrium-based search for policies (JESP): Nair, Tambe, Yokoo, Pynadath and
Marsella (2003). Like components share their best responses, so that their number hardly matters.

With a setup cost, no component would start work alone in a period in which the others are idle. So
the search also tries calendars: sets of periods in which all take the setup as paid.

A controller is one component's set of conditional plans. A shared term is a cost that the system
pays if its event befalls enough components: a risk of failure, or last any setup. Its price is what
one component's event adds to the system's expected cost, given the others' controllers. A best
response is the controller for which the component's own costs and its priced events sum to least.

Prices here are a list with an array for each kind of component, by period and shared term. A
calendar has a flag for each period.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from maintgym.exact.best_response.plans import (
    Controller,
    Points,
    best_response,
    outcome_of,
    points_of,
)
from maintgym.exact.best_response.prices import LINEAR, descend, prices_from, total_cost
from maintgym.exact.best_response.problem import Component, System, belief_points

POINTS_AN_AGE = 96
LEAST_POINTS = 256
"""A component with few ages gets more belief points for each, to have about this many in all."""
FIRST_RISKS = (1, 0.5, 0.2, 0.05, 0.01)
"""Each start takes the others' risks to be this share of what they would be with no work."""
ROUNDS = 30
"""The most rounds of best responses for the final assignment."""
TRIAL_ROUNDS = 4
"""The most rounds for a calendar on trial. A start gets twice as many."""
LEAST_GAIN = 1e-4
"""A search stops once it gains no more than this share of the cost."""
IDLE_ROUNDS = 3
"""The gain of best responses is judged over this many rounds."""
GOLDEN_RATIO = 0.618
"""Its multiples spread evenly over the interval from 0 to 1."""

CALENDAR_PASSES = 12
"""The most steps from a calendar to a neighbouring one."""
MOST_CALENDARS = 80
"""The most calendars that are ranked in one step."""
SETTLED_CALENDARS = 4
"""The best-ranked this many are given rounds of best responses."""
LIKELY = 0.3
"""A period is in the calendar if some component works in it with this probability."""
INTERVALS = (2, 3, 4, 5, 6, 8, 10, 13, 17)
"""The periods from one run of work to the next, in the regular calendars."""
LONGEST_RUN = 3
"""The most open periods in a row, in the regular calendars."""

MOST_KEPT = 4
"""The policy gets at most this many of a kind's controllers in use: the commonest."""
OTHER_PRICES = (0.5, 2, 5)
"""The policy also gets the best responses to these multiples of the risk's prices."""


class Response(NamedTuple):
    """A controller for one kind of component, and its outcome."""

    kind: int
    controller: Controller
    outcome: np.ndarray
    """The probability of each term's event, period by period, and last the operations' cost."""


class Assignment(NamedTuple):
    """A response for each component, and the exact cost if each keeps to its own."""

    responses: list[Response]
    """Sorted by kind."""
    choices: np.ndarray
    """For each component, its place in `responses`."""
    cost: float

    @property
    def outcomes(self) -> np.ndarray:
        """Each component's outcome, in rows."""
        return _outcomes(self.responses)[self.choices]


class Plan(NamedTuple):
    """What the policy chooses from: some controllers, and some ways to deal them out."""

    controllers: list[list[Controller]]
    """By kind."""
    choices: np.ndarray
    """By joint plan and component, one of its kind's controllers."""


class PlanSearch:
    """The search on one system. `best` finds an assignment, and `plan` prepares it for play."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._points = [_points_for(component, system.periods) for component in system.kinds]
        self._members = [np.flatnonzero(system.kind_of == k) for k in range(len(system.kinds))]

    def best(self) -> Assignment:
        """Return the cheapest assignment that the search finds."""
        found = self._from_starts()
        if self.system.has_setup:
            regular = self._best_calendar(found, _regular_calendars(self.system.periods))
            found = _cheapest([self._with_calendar(found), self._with_calendar(regular)])
        return self._settled(found, ROUNDS)

    def plan(self, found: Assignment) -> Plan:
        """Return the commonest controllers of `found`, and some that are more or less cautious.

        The first joint plan follows `found`. Each of the others answers a multiple of its prices.
        """
        system = self.system
        prices = self._prices(found.outcomes)
        assignments = [found]
        for multiple in OTHER_PRICES:
            factors = np.where(system.is_risk, multiple, 1)
            assignments.append(self._all_respond([each * factors for each in prices]))

        controllers: list[list[Controller]] = [[] for _ in system.kinds]
        choices = np.zeros((len(assignments), len(system.kind_of)), int)
        for row, assignment in enumerate(assignments):
            for kind, members in enumerate(self._members):
                kept = _commonest_responses(assignment, members)
                # Each member takes the kept response whose outcome is nearest to its own.
                differences = assignment.outcomes[members, None] - _outcomes(kept)
                nearest = abs(differences).sum(axis=2).argmin(axis=1)
                choices[row, members] = len(controllers[kind]) + nearest
                controllers[kind] += [response.controller for response in kept]
        return Plan(controllers=controllers, choices=choices)

    # Best responses.

    def _prices(self, outcomes: np.ndarray, turn: int = 0) -> list[np.ndarray]:
        """Return the prices that one member of each kind faces, given all components' `outcomes`.

        The `turn` picks the member, so that successive turns spread over them.
        """
        place = turn * GOLDEN_RATIO % 1
        prices = []
        for members in self._members:
            member = members[int(place * len(members))]
            others = np.delete(outcomes, member, axis=0)
            prices.append(prices_from(self.system, others))
        return prices

    def _responses(self, prices: list[np.ndarray]) -> list[Response]:
        """Return each kind's best response to its prices."""
        discount = self.system.discount
        responses = []
        for kind, component in enumerate(self.system.kinds):
            controller = best_response(component, self._points[kind], prices[kind], discount)
            outcome = outcome_of(component, controller, discount)
            responses.append(Response(kind=kind, controller=controller, outcome=outcome))
        return responses

    def _all_respond(self, prices: list[np.ndarray]) -> Assignment:
        """Give every component its kind's best response to these prices."""
        return self._costed(self._responses(prices), self.system.kind_of)

    def _costed(self, responses: list[Response], choices: np.ndarray) -> Assignment:
        cost = total_cost(self.system, _outcomes(responses)[choices])
        return Assignment(responses=responses, choices=choices, cost=cost)

    def _settled(self, found: Assignment, rounds: int) -> Assignment:
        """Offer each kind a new best response, and let each component choose, until none gains."""
        system = self.system
        columns = system.columns()
        room = np.empty((len(found.choices) + 1, system.thresholds.max(), len(columns.weights)))
        costs = [found.cost]
        for turn in range(rounds):
            offered = self._responses(self._prices(found.outcomes, turn))
            responses, choices = _sorted_by_kind([*found.responses, *offered], found.choices)
            spans = _spans_by_kind(responses, system.kind_of)
            # Each component in turn takes the cheapest response of its kind, which changes
            # `choices` in place. `LINEAR` charges the shared terms as they stand, with no published
            # risk.
            descend(_outcomes(responses), spans, choices, columns, LINEAR, room)

            used, choices = np.unique(choices, return_inverse=True)
            found = self._costed([responses[k] for k in used], choices)
            costs.append(found.cost)
            if len(costs) > IDLE_ROUNDS:
                gain = costs[-1 - IDLE_ROUNDS] - found.cost
                if gain <= LEAST_GAIN * found.cost:
                    break
        return found

    def _from_starts(self) -> Assignment:
        """Settle briefly from several first prices. Return the cheapest result, or else no work."""
        system = self.system
        no_prices = [np.zeros((system.periods, len(system.weights))) for _ in system.kinds]
        idle = self._all_respond(no_prices)
        starts = [self._prices(idle.outcomes * share) for share in FIRST_RISKS]
        if system.has_setup:
            every_period = np.ones(system.periods, bool)
            starts += [_on_calendar(system, prices, every_period) for prices in starts]
        tried = [self._settled(self._all_respond(prices), 2 * TRIAL_ROUNDS) for prices in starts]
        return _cheapest([idle, *tried])

    # Calendars.

    def _with_calendar(self, found: Assignment) -> Assignment:
        """Move from the calendar that `found` keeps to a neighbouring one, while that gains."""
        for _ in range(CALENDAR_PASSES):
            calendar = _work_probabilities(self.system, found).max(axis=0) > LIKELY
            better = self._best_calendar(found, _neighbouring_calendars(calendar))
            if better.cost >= found.cost * (1 - LEAST_GAIN):
                break
            found = better
        return found

    def _best_calendar(self, found: Assignment, calendars: Iterable[np.ndarray]) -> Assignment:
        """Rank calendars at the prices of `found`, settle the first few, and return the best."""
        prices = self._prices(found.outcomes)
        ranked: dict[float, Assignment] = {}  # by cost, since calendars often give the same plans
        for calendar in _sample_of(calendars):
            start = self._all_respond(_on_calendar(self.system, prices, calendar))
            ranked.setdefault(self._cost_at_prices(start, prices), start)
            if len(ranked) > SETTLED_CALENDARS:
                del ranked[max(ranked)]
        return _cheapest(self._settled(ranked[cost], TRIAL_ROUNDS) for cost in sorted(ranked))

    def _cost_at_prices(self, start: Assignment, prices: list[np.ndarray]) -> float:
        """Return the cost of one response for each kind: the true setups, and risks at `prices`."""
        system = self.system
        discounts = system.discount ** np.arange(system.periods)
        all_wait = (1 - _work_probabilities(system, start)).prod(axis=0)
        cost = system.weights[-1] * (1 - all_wait) @ discounts
        for kind, members in enumerate(self._members):
            risk_prices = prices[kind] * discounts[:, None] * system.is_risk
            with_own_cost = np.append(risk_prices, 1)
            cost += len(members) * with_own_cost @ start.responses[kind].outcome
        return cost


def _points_for(component: Component, periods: int) -> Points:
    """Sample a component's belief points, and prepare them for the backups."""
    count = max(POINTS_AN_AGE, LEAST_POINTS // len(component.steps))
    return points_of(component, belief_points(component, periods, count))


def _outcomes(responses: list[Response]) -> np.ndarray:
    return np.array([response.outcome for response in responses])


def _cheapest(assignments: Iterable[Assignment]) -> Assignment:
    return min(assignments, key=lambda assignment: assignment.cost)


def _commonest_responses(assignment: Assignment, members: np.ndarray) -> list[Response]:
    """Return up to `MOST_KEPT` of the responses that these components use, the commonest first."""
    used, counts = np.unique(assignment.choices[members], return_counts=True)
    commonest = used[np.argsort(-counts, kind="stable")]
    return [assignment.responses[k] for k in commonest[:MOST_KEPT]]


def _sorted_by_kind(
    responses: list[Response], choices: np.ndarray
) -> tuple[list[Response], np.ndarray]:
    """Sort the responses by kind, and renumber the `choices` among them to match."""
    order = np.argsort([response.kind for response in responses], kind="stable")
    return [responses[k] for k in order], order.argsort()[choices]


def _spans_by_kind(responses: list[Response], kind_of: np.ndarray) -> np.ndarray:
    """Return, for each component, where its kind starts and stops in the sorted `responses`."""
    kinds = [response.kind for response in responses]
    starts = np.searchsorted(kinds, kind_of, "left")
    stops = np.searchsorted(kinds, kind_of, "right")
    return np.column_stack([starts, stops])


def _work_probabilities(system: System, found: Assignment) -> np.ndarray:
    """Return the probability of any work, by component and period. It is the last term's event."""
    terms = len(system.weights)
    # An outcome has `terms` entries for each period, and one more at its end for the cost.
    return found.outcomes[:, terms - 1 : -1 : terms]


def _on_calendar(
    system: System, prices: list[np.ndarray], calendar: np.ndarray
) -> list[np.ndarray]:
    """Return the prices with the setup free in the calendar, and charged in full outside it."""
    setup_prices = system.weights[-1] * ~calendar
    return [np.column_stack([each[:, :-1], setup_prices]) for each in prices]


def _regular_calendars(periods: int) -> Iterator[np.ndarray]:
    """Yield calendars that have short runs of open periods, at even intervals."""
    numbers = np.arange(periods)
    for interval in INTERVALS:
        for length in range(1, min(interval - 1, LONGEST_RUN) + 1):
            for first in sorted({interval // 2, interval - 1, interval + 1}):
                yield (numbers >= first) & ((numbers - first) % interval < length)


def _neighbouring_calendars(calendar: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the calendars that are one change away.

    A change opens or closes one period, or drops a run of open periods. Or it moves a run by one
    period, alone or with all the runs after it.
    """
    numbers = np.arange(len(calendar))
    for period in numbers:
        yield calendar ^ (numbers == period)

    edges = np.flatnonzero(np.diff(calendar, prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2):
        from_run_on = calendar & (numbers >= first)
        run = from_run_on & (numbers < stop)
        for moved in run, from_run_on:
            for shift in -1, 1:
                yield (calendar & ~moved) | np.roll(moved, shift)
        yield calendar & ~run


def _sample_of(calendars: Iterable[np.ndarray]) -> np.ndarray:
    """Return up to `MOST_CALENDARS` distinct calendars in rows, by a fixed random draw."""
    distinct = np.unique(list(calendars), axis=0)
    return np.random.default_rng(0).permutation(distinct)[:MOST_CALENDARS]
