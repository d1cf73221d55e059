"""Finds a controller for each component, such that none gains by changing its own alone.

This is joint equilibrium-based search for policies (JESP): Nair, Tambe, Yokoo, Pynadath and
Marsella (2003). Like components share their best responses, so that their number hardly matters.

With a setup cost, no component would start work alone in a period in which the others are idle. So
the search also tries calendars: sets of periods in which all take the setup as paid.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maintgym.exact.best_response.plans import (
    Controller,
    best_response,
    outcome_of,
    points_of,
)
from maintgym.exact.best_response.prices import LINEAR, descend, prices_from, total_cost
from maintgym.exact.best_response.problem import System, belief_points

POINTS, LEAST_POINTS = 96, 256
"""Belief points for each age, and in all."""
FIRST_RISKS = (1, 0.5, 0.2, 0.05, 0.01)
"""Each start takes the others' risks to be this share of what they would be with no work."""
ROUNDS, TRIAL_ROUNDS = 30, 4
LEAST_GAIN = 1e-4
CALENDAR_PASSES, SETTLED_CALENDARS, MOST_CALENDARS = 12, 4, 80
LIKELY = 0.3
"""A period is in the calendar if some component works in it with this probability."""
INTERVALS = (2, 3, 4, 5, 6, 8, 10, 13, 17)
MOST_KEPT = 4
"""Of a kind's controllers in use, the central step keeps the commonest."""
OTHER_PRICES = (0.5, 2, 5)
"""It also gets the best responses to these multiples of the risk's prices."""


class Response(NamedTuple):
    kind: int
    controller: Controller
    outcome: np.ndarray


class Assignment(NamedTuple):
    responses: list[Response]
    """Sorted by kind."""
    choices: np.ndarray
    """For each component, its place in `responses`."""
    cost: float

    @property
    def outcomes(self) -> np.ndarray:
        return np.array([response.outcome for response in self.responses])[self.choices]


class Plan(NamedTuple):
    controllers: list[list[Controller]]
    """By kind."""
    choices: np.ndarray
    """By joint plan and component, one of its kind's controllers."""


def spans_by_kind(kinds: list[int], kind_of: np.ndarray) -> np.ndarray:
    """For each component, the span of its own kind in the sorted `kinds`."""
    return np.column_stack([np.searchsorted(kinds, kind_of, side) for side in ("left", "right")])


class PlanSearch:
    def __init__(self, system: System) -> None:
        self.system = system
        self._points = [
            points_of(
                own, belief_points(own, system.periods, max(POINTS, LEAST_POINTS // len(own.steps)))
            )
            for own in system.kinds
        ]
        self._members = [np.flatnonzero(system.kind_of == k) for k in range(len(system.kinds))]

    def respond(self, kind: int, prices: np.ndarray) -> Response:
        own, discount = self.system.kinds[kind], self.system.discount
        controller = best_response(own, self._points[kind], prices, discount)
        return Response(kind, controller, outcome_of(own, controller, discount))

    def prices(self, outcomes: np.ndarray, turn: int = 0) -> list[np.ndarray]:
        """For one member of each kind. Turns spread over the members by the golden ratio."""
        chosen = (each[int(turn * 0.618 % 1 * len(each))] for each in self._members)
        return [prices_from(self.system, np.delete(outcomes, i, axis=0)) for i in chosen]

    def alike(self, prices: list[np.ndarray]) -> Assignment:
        """All members of a kind take its best response."""
        responses = [self.respond(kind, each) for kind, each in enumerate(prices)]
        return self._costed(responses, self.system.kind_of)

    def _costed(self, responses: list[Response], choices: np.ndarray) -> Assignment:
        found = Assignment(responses, choices, 0)
        return found._replace(cost=total_cost(self.system, found.outcomes))

    def settled(self, found: Assignment, rounds: int) -> Assignment:
        """Offer each kind a new best response, and let each component choose, until none gains."""
        system, costs, columns = self.system, [found.cost], self.system.columns()
        room = np.empty((len(found.choices) + 1, system.thresholds.max(), len(columns.weights)))
        for turn in range(rounds):
            offered = map(self.respond, range(len(system.kinds)), self.prices(found.outcomes, turn))
            responses, choices = _sorted([*found.responses, *offered], found.choices)
            descend(
                np.array([response.outcome for response in responses]),
                spans_by_kind([response.kind for response in responses], system.kind_of),
                choices,
                columns,
                LINEAR,
                room,
            )
            used, choices = np.unique(choices, return_inverse=True)
            found = self._costed([responses[k] for k in used], choices)
            costs.append(found.cost)
            if len(costs) > 3 and costs[-4] - costs[-1] <= LEAST_GAIN * costs[-1]:
                break
        return found

    def _from_starts(self) -> Assignment:
        system = self.system
        idle = self.alike([np.zeros((system.periods, len(system.weights)))] * len(system.kinds))
        starts = [self.prices(idle.outcomes * share) for share in FIRST_RISKS]
        if system.has_setup:
            starts += [_on_calendar(system, each, np.ones(system.periods, bool)) for each in starts]
        tried = (self.settled(self.alike(prices), 2 * TRIAL_ROUNDS) for prices in starts)
        return min(idle, *tried, key=lambda found: found.cost)

    def _best_calendar(self, found: Assignment, calendars: np.ndarray) -> Assignment:
        """Rank them by their cost at the present prices, and settle the first few."""
        system, prices = self.system, self.prices(found.outcomes)
        discounts = system.discount ** np.arange(system.periods)
        ranked = list[tuple[float, Assignment]]()
        for calendar in calendars:
            start = self.alike(_on_calendar(system, prices, calendar))
            cost = system.weights[-1] * (1 - (1 - _busy(system, start)).prod(axis=0)) @ discounts
            for members, each, response in zip(self._members, prices, start.responses, strict=True):
                risks = each * discounts[:, None] * system.is_risk
                cost += len(members) * np.append(risks, 1) @ response.outcome
            if not any(cost == other for other, _ in ranked):
                ranked = sorted([*ranked, (cost, start)], key=lambda pair: pair[0])
                del ranked[SETTLED_CALENDARS:]
        tried = (self.settled(start, TRIAL_ROUNDS) for _, start in ranked)
        return min(tried, key=lambda each: each.cost)

    def _with_calendar(self, found: Assignment) -> Assignment:
        for _ in range(CALENDAR_PASSES):
            nearby = _thinned(_neighbours(_busy(self.system, found).max(axis=0) > LIKELY))
            better = self._best_calendar(found, nearby)
            if better.cost >= found.cost * (1 - LEAST_GAIN):
                break
            found = better
        return found

    def best(self) -> Assignment:
        found = self._from_starts()
        if self.system.has_setup:
            regular = self._best_calendar(found, _thinned(_regular(self.system.periods)))
            found = min(map(self._with_calendar, (found, regular)), key=lambda each: each.cost)
        return self.settled(found, ROUNDS)

    def plan(self, found: Assignment) -> Plan:
        system, prices = self.system, self.prices(found.outcomes)
        scaled = ([each * np.where(system.is_risk, x, 1) for each in prices] for x in OTHER_PRICES)
        others = list(map(self.alike, scaled))

        controllers: list[list[Controller]] = [[] for _ in system.kinds]
        choices = np.zeros((1 + len(others), len(system.kind_of)), int)
        for row, joint in zip(choices, [found, *others], strict=True):
            for members, own in zip(self._members, controllers, strict=True):
                used, counts = np.unique(joint.choices[members], return_counts=True)
                commonest = used[np.argsort(-counts, kind="stable")]
                kept = [joint.responses[k] for k in commonest[: MOST_KEPT if joint is found else 1]]
                apart = joint.outcomes[members, None] - [response.outcome for response in kept]
                row[members] = len(own) + abs(apart).sum(axis=2).argmin(axis=1)
                own += [response.controller for response in kept]
        return Plan(controllers, choices)


def _busy(system: System, found: Assignment) -> np.ndarray:
    """By component and period, the probability of any work."""
    terms = len(system.weights)
    return found.outcomes[:, terms - 1 : -1 : terms]


def _sorted(responses: list[Response], choices: np.ndarray) -> tuple[list[Response], np.ndarray]:
    order = np.argsort([response.kind for response in responses], kind="stable")
    return [responses[k] for k in order], order.argsort()[choices]


def _on_calendar(
    system: System, prices: list[np.ndarray], calendar: np.ndarray
) -> list[np.ndarray]:
    """Outside the calendar, a component that works pays the whole setup."""
    return [np.column_stack([each[:, :-1], system.weights[-1] * ~calendar]) for each in prices]


def _regular(periods: int) -> Iterator[np.ndarray]:
    """Runs of one to three periods, at even intervals."""
    numbers = np.arange(periods)
    for interval in INTERVALS:
        for length in range(1, min(interval, 4)):
            for first in sorted({interval // 2, interval - 1, interval + 1}):
                yield (numbers >= first) & ((numbers - first) % interval < length)


def _neighbours(calendar: np.ndarray) -> Iterator[np.ndarray]:
    """With one period opened or closed; or with a run, or all from it on, moved or dropped."""
    numbers = np.arange(len(calendar))
    yield from (calendar ^ (numbers == period) for period in numbers)
    edges = np.flatnonzero(np.diff(calendar, prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2):
        for end in stop, len(calendar):
            part = calendar & (numbers >= first) & (numbers < end)
            yield from (calendar & ~part | np.roll(part, by) for by in (-1, 1))
        yield calendar & ((numbers < first) | (numbers >= stop))


def _thinned(calendars: Iterator[np.ndarray]) -> np.ndarray:
    distinct = np.unique(list(calendars), axis=0)
    return np.random.default_rng(0).permutation(distinct)[:MOST_CALENDARS]
