"""Dynamic programming for models that step through periods.

    V_t(s) = min over a of Q_t(s, a),    Q_t(s, a) = cost + discount * E[V_t+1(next state)]

The optimum comes backwards from the horizon. A policy's cost comes forwards from the opening
state, so that only the states it visits are put to it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.core import features
from maintgym.envs.errors import TooLargeError
from maintgym.envs.scoring.policies import Policy
from maintgym.exact import wording
from maintgym.exact.choices import choices
from maintgym.exact.results import Estimate, Losses, Solution, by_state, joined
from maintgym.exact.solver import Act, M, Solver

MAX_PAIRS = 40_000_000
MAX_STATES = 60_000_000
MAX_WORK = 5_000_000_000
ROUNDING = 1e-14

Outcome = tuple[Any, Any, Mapping[str, Any]]
Restriction = Callable[[int], np.ndarray]
"""Maps a period to which (action, state) pairs may be chosen."""


class Plan(NamedTuple):
    """For each period, every state's action (by index) and value."""

    actions: list[np.ndarray]
    values: list[np.ndarray]
    error: float


class Visits(NamedTuple):
    """What a policy does in one period: a row for each state and action, with discounted mass."""

    period: int
    states: np.ndarray
    actions: np.ndarray
    mass: np.ndarray
    cost: float


class PeriodSolver(Solver[M]):
    """Solves a model whose features are whole numbers, the first being `period`.

    A subclass need only supply `outcomes`.
    """

    def outcomes(self, period: int, state: Any, action: np.ndarray) -> Iterable[Outcome]:
        """Yield `(chance, cost, next state's fields)` for a batch of states and allowed actions.

        The three broadcast together. The last axis is the batch; earlier axes list outcomes.
        """
        raise NotImplementedError

    # The state space: for each period, a grid over the fields that follow `period`.

    @property
    def periods(self) -> int:
        return int(self.model.features[0].high)

    @cached_property
    def _axes(self) -> list[features.Feature]:
        return [feature for feature in self.model.features[1:] if not feature.derived]

    def shape(self, period: int) -> tuple[int, ...]:
        return tuple(int(feature.high) + 1 for feature in features.columns(self._axes))

    def count(self, period: int) -> int:
        return math.prod(self.shape(period))

    def fields(self, period: int, states: np.ndarray | None = None) -> SimpleNamespace:
        """The named fields of states given by index; by default, of all."""
        states = np.arange(self.count(period)) if states is None else states
        grid = np.stack(np.unravel_index(states, self.shape(period)), axis=-1)
        return SimpleNamespace(**features.split(self._axes, grid))

    def observations(self, period: int, states: np.ndarray | None = None) -> np.ndarray:
        return self.model.observe(period=period, **vars(self.fields(period, states)))

    def index(self, period: int, state: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `fields`. A value beyond the grid counts as the last on it."""
        columns: list[Any] = []
        for axis in self._axes:
            value = np.asarray(state[axis.name], int)
            columns += list(np.moveaxis(value, -1, 0)) if axis.size else [value]
        return np.ravel_multi_index(columns, self.shape(period), mode="clip")

    @cached_property
    def opening(self) -> int:
        visible = len(features.columns(self.model.features))
        state = self.model.start(np.random.default_rng(0), 1)[0, :visible]
        return int(self.index(0, features.split(self.model.features, state)))

    @cached_property
    def actions(self) -> np.ndarray:
        """Every action, in the order of their indices."""
        return np.arange(self.action_count)

    @property
    def action_count(self) -> int:
        space: Any = self.model.action_space()
        return int(space.n)

    def action_index(self, actions: np.ndarray) -> np.ndarray:
        return actions

    @cached_property
    def too_large(self) -> str | None:
        counts = [self.count(period) for period in range(self.periods + 1)]
        widest, total, actions = max(counts), sum(counts), self.action_count
        if widest * actions <= MAX_PAIRS and total <= MAX_STATES and total * actions <= MAX_WORK:
            return None
        return (
            f"This {self.model.slug()} model is too large to solve: {wording.count(widest)} states "
            f"by {wording.count(actions)} actions in its widest period, and "
            f"{wording.count(total)} states in all. The limits are {MAX_PAIRS:,} pairs in a "
            f"period, {MAX_STATES:,} states and {MAX_WORK:,} pairs in all. Make it smaller, or "
            "score policies with maintgym.simulate."
        )

    def check_size(self) -> None:
        if self.too_large:
            raise TooLargeError(self.too_large)

    # One period, backwards and forwards.

    def transitions(
        self, period: int, states: np.ndarray, actions: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """`outcomes` some rows at a time: chances, costs and next states, by outcome and row."""
        for first in range(0, len(states), self.rows_at_once):
            rows = slice(first, first + self.rows_at_once)
            for chance, cost, ahead in self.outcomes(
                period, self.fields(period, states[rows]), actions[rows]
            ):
                parts = np.broadcast_arrays(
                    chance, cost, self.index(period + 1, ahead), states[rows]
                )
                chance, cost, target, _ = (part.reshape(-1, part.shape[-1]) for part in parts)
                yield rows, chance, cost, target

    @property
    def rows_at_once(self) -> int:
        return 20_000

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """Q by action and state, given discounted next values. Masked pairs are infinite."""
        allowed = self.model.masks(self.observations(period)).T
        actions, states = np.nonzero(allowed)
        values = np.full(allowed.shape, np.inf)
        values[allowed] = 0
        for rows, chance, cost, target in self.transitions(period, states, actions):
            values[actions[rows], states[rows]] += (chance * (cost + ahead[target])).sum(axis=0)
        return values

    def advance(
        self, period: int, states: np.ndarray, actions: np.ndarray, mass: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The period's expected cost, and the mass on each next state."""
        total, arrivals = 0.0, np.zeros(self.count(period + 1))
        for rows, chance, cost, target in self.transitions(period, states, actions):
            flow = chance * mass[rows]
            total += float((flow * cost).sum())
            arrivals += np.bincount(target.ravel(), flow.ravel(), len(arrivals))
        return total, arrivals

    # The whole horizon.

    def sweep(self, last: np.ndarray, restriction: Restriction | None = None) -> Plan:
        """Backward induction from the values `last` after the final period."""
        actions, values = [], [last]
        for period in reversed(range(self.periods)):
            options = self.action_values(period, self.model.gamma * values[-1])
            if restriction is not None:
                options = np.where(restriction(period), options, np.inf)
            values.append(options.min(axis=0))
            # Ties go to the first action, so that rounding does not pick the policy.
            near = options <= values[-1] + 100 * ROUNDING * abs(values[-1])
            actions.append(near.argmax(axis=0).astype(np.int32))
        error = ROUNDING * 100 * self.periods * abs(values[-1][self.opening])
        return Plan(actions[::-1], values[::-1], float(error))

    def optimise(self, restriction: Restriction | None = None) -> Plan:
        self.check_size()
        return self.sweep(np.zeros(self.count(self.periods)), restriction)

    def visits(self, policy: Act) -> Iterator[Visits]:
        self.check_size()
        mass = np.eye(1, self.count(0), self.opening)[0]
        for period in range(self.periods):
            visited = np.flatnonzero(mass)
            seen = self.observations(period, visited)
            rows, played, chances = choices(self.model, seen, policy(seen))
            states, actions = visited[rows], self.action_index(played)
            weights = mass[states] * chances
            cost, mass = self.advance(period, states, actions, weights)
            yield Visits(period, states, actions, weights, cost)
            mass *= self.model.gamma

    @cached_property
    def best(self) -> Plan:
        return self.optimise()

    @cached_property
    def optimum(self) -> Solution:
        return self.solution(self.best)

    def solution(self, plan: Plan, **extras: Any) -> Solution:
        cost = float(plan.values[0][self.opening])
        return Solution(cost, plan.error, self.table_policy(plan.actions), **extras)

    def scored(self, act: Act, **parameters: Any) -> Solution:
        """A rule given as a function of observations, with its exact cost."""
        policy = Policy(self.model, act)
        return Solution(*self.evaluate(policy), policy, parameters)

    def table_policy(self, tables: list[np.ndarray]) -> Policy:
        return Policy(self.model, _Table(type(self)(self.model), tables))

    def evaluate(self, policy: Act) -> Estimate:
        cost = math.fsum(visits.cost for visits in self.visits(policy))
        return Estimate(cost, ROUNDING * self.periods * cost)

    def losses(self, policy: Act) -> Losses:
        values, parts = self.best.values, []
        for period, states, actions, mass, _ in self.visits(policy):
            options = self.action_values(period, self.model.gamma * values[period + 1])
            lost = mass * (options[actions, states] - values[period][states])
            rows = Losses(self.observations(period, states), self.actions[actions], mass, lost)
            parts.append(by_state(states, rows))
        return joined(parts)

    def explain(self, policy: Act) -> list[str]:
        lines: list[str] = []
        for period, states, actions, mass, _ in self.visits(policy):
            if period == wording.MOST_LINES:
                return [*lines, f"And so on, to period {self.periods}."]
            usual = np.flatnonzero(mass >= min(0.02 * mass.sum(), mass.max()))
            cases = (
                (
                    self.model.describe_state(seen).partition(", ")[2],
                    self.model.describe_action(action),
                )
                for seen, action in zip(
                    self.observations(period, states[usual]),
                    self.actions[actions[usual]],
                    strict=True,
                )
            )
            lines.append(f"Period {period + 1}. {wording.by_first_field(cases)}")
        return [*lines, "States with a chance under 2% are left out."]


class _Table:
    """Looks actions up. Its solver is a fresh one, so that a policy holds no values alive."""

    def __init__(self, grid: PeriodSolver[Any], tables: list[np.ndarray]) -> None:
        self.grid, self.tables = grid, tables

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = vars(self.grid.model.read(observations))
        periods = np.minimum(state["period"], len(self.tables) - 1)
        chosen = np.empty(len(observations), dtype=int)
        for period in np.flatnonzero(np.bincount(periods)).tolist():
            rows = periods == period
            chosen[rows] = self.tables[period][self.grid.index(period, state)[rows]]
        return self.grid.actions[chosen]
