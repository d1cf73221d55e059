"""The upper bound, by point-based value iteration: Pineau, Gordon and Thrun (IJCAI, 2003).

A backup finds the best conditional plan at each of some sampled belief points. The policy takes the
first action of the plan that is cheapest at its true belief. Each alpha vector is at least the cost
of its action followed by the next period's V, so by induction the policy costs at most V.
`controllers` extends that to an infinite horizon.

Beliefs are by row, component and state. A pattern says which components are known to have failed.

A slot numbers one of the `space.width` posteriors that can follow a component's belief. The
checkpoints are the periods with 1, 2, 3, 5, 8 and so on to go, since a policy changes most near the
end. A walk is one simulated episode. Operation 0 is to wait, and the last state is failure.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.draws import drawn_from
from maintgym.exact.pomdp.alpha_vectors import (
    AlphaVectors,
    action_values,
    best_plans,
    packed_vectors,
)
from maintgym.exact.pomdp.plans import ConditionalPlans, alphas_of, chosen_plans
from maintgym.exact.pomdp.problem import OPERATIONS, BeliefSpace, FactoredPOMDP, checkpoints

FEW_SLOTS = 250
"""With no more beliefs than this to follow each one, every action is tried in every period."""

EXPLORATION = 0.1
"""The share of periods in which one component is operated at random."""
SAMPLES = 8
"""Beliefs drawn for each that is kept."""
BLUR = 1e-6
"""A belief point gives every state some probability, so that its plan suits any signal."""
FEWEST_WALKS = 100
LONGEST_WALK = 200
LAST_DISCOUNT = 0.01
"""Without a horizon, a walk ends once the discount has fallen to this."""


class Upper(NamedTuple):
    """An upper bound on the optimum, with the alpha vectors of a policy that costs no more."""

    bound: float
    vector_sets: list[AlphaVectors]
    """One for each period and one of zeros after the last; or without a horizon, just one."""


class PlanSet(NamedTuple):
    """The alpha vectors of some plans, in both of the forms that a backup needs."""

    vectors: AlphaVectors
    """Packed for the search."""
    alphas: np.ndarray
    """By plan and joint state."""


class Stage(NamedTuple):
    """The plans after one backup."""

    plan_set: PlanSet
    plans: ConditionalPlans
    point_of_plan: np.ndarray
    """For each plan, a belief point that it was chosen at."""
    plan_of_point: np.ndarray

    @property
    def actions(self) -> np.ndarray:
        """The first action at each belief point."""
        return self.plans.actions[self.plan_of_point]


def choice_allowance(problem: FactoredPOMDP) -> float:
    """Return a factor, just above 1, for what the policy may lose by choosing on rounded numbers.

    It observes beliefs in single precision, and compares sums that are rounded too.
    """
    belief_error = problem.components * float(np.finfo(np.float32).eps)
    sum_error = 2 * problem.components * (problem.states + 1) * problem.unit_roundoff
    return 1 + (belief_error + sum_error) * (problem.horizon + 1)


def initial_value(space: BeliefSpace, vectors: AlphaVectors) -> float:
    """Return the cost of the cheapest plan at the initial belief."""
    values, _ = best_plans(space, vectors, space.problem.initial[None])
    return values.item()


def upper_of(space: BeliefSpace, vector_sets: list[AlphaVectors]) -> Upper:
    """Return the bound that these alpha vectors prove, with the allowance for rounding."""
    bound = initial_value(space, vector_sets[0]) * choice_allowance(space.problem)
    return Upper(bound=bound, vector_sets=vector_sets)


# Belief points.


def sampled_points(space: BeliefSpace, vector_sets: list[AlphaVectors], count: int) -> np.ndarray:
    """Return up to `count` beliefs that a policy meets, and then one on each pattern.

    The policy is that of `vector_sets`, or a random one if that is empty. The most visited beliefs
    tend to come first.
    """
    problem = space.problem
    rng = np.random.default_rng(count)
    periods = problem.periods or math.ceil(math.log(LAST_DISCOUNT, problem.discount))
    length = min(periods, LONGEST_WALK)
    walks = max(SAMPLES * count // length, FEWEST_WALKS)
    visited = _visited_beliefs(space, vector_sets, walks, length, rng)
    discounts = np.repeat(problem.discount ** np.arange(length), walks)

    # Beliefs that round alike count as one. Square roots keep small probabilities apart.
    rounded = np.rint(np.sqrt(visited * count)).astype(np.uint8).reshape(len(visited), -1)
    as_bytes = rounded.view(f"V{rounded.shape[1]}")
    _, firsts, cells = np.unique(as_bytes, return_index=True, return_inverse=True)
    visits = np.bincount(cells.ravel(), discounts + 1e-300)  # a discount can underflow to 0

    # Sorting by these keys is sampling without replacement, in proportion to the visits.
    keys = rng.exponential(size=len(firsts)) / visits
    chosen = visited[firsts[np.argsort(keys)[:count]]]
    # Every pattern needs a plan, even if no walk met it. In its belief, a component is surely
    # failed if the pattern says so, and otherwise surely in state 0.
    of_each_pattern = np.eye(problem.states)[space.parts[space.listed, 0]]
    return space.blurred(np.concatenate([chosen, of_each_pattern]), BLUR)


def _visited_beliefs(
    space: BeliefSpace,
    vector_sets: list[AlphaVectors],
    walks: int,
    length: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate the policy, with some exploration. Return all walks' beliefs, period by period."""
    problem = space.problem
    exploration = EXPLORATION if vector_sets else 1
    rows = np.arange(walks)
    belief = np.tile(problem.initial, (walks, 1, 1))
    visited = []
    for period in range(length):
        visited.append(belief.copy())  # `belief` is updated in place below

        if vector_sets:
            vectors = vector_sets[period if problem.periods else 0]
            _, plans = best_plans(space, vectors, belief)
            operations = problem.operations(vectors.actions[plans])
        else:
            operations = np.zeros((walks, problem.components), int)
        exploring = np.flatnonzero(rng.random(walks) < exploration)
        limits = [[problem.components], [OPERATIONS]]
        components, random_operations = rng.integers(limits, size=(2, len(exploring)))
        operations[exploring, components] = random_operations

        for i in range(problem.components):
            probabilities, posteriors = problem.posteriors(i, belief[:, i])
            signals = drawn_from(probabilities[rows, operations[:, i]], rng)
            belief[:, i] = posteriors[rows, operations[:, i], signals]
    return np.concatenate(visited)


# Backups.


def free_plans(space: BeliefSpace) -> PlanSet:
    """Return a plan for each pattern that costs nothing, for the first backup to start from."""
    problem = space.problem
    count = len(space.listed)
    alphas = np.zeros((count, problem.state_costs.size), problem.precision)
    vectors = packed_vectors(space, alphas, np.arange(count), actions=np.zeros(count, int))
    return PlanSet(vectors=vectors, alphas=alphas)


def backup(
    space: BeliefSpace, points: np.ndarray, later: PlanSet, actions: np.ndarray | None
) -> Stage:
    """Find the best plan at each belief point, with its successors among `later`.

    `actions` fixes each point's first action. If it is None, all actions are tried.
    """
    point_plans = chosen_plans(space, later.vectors, points, actions)
    point_patterns = space.pattern_of(points)
    point_of_plan, plan_of_point = _distinct_plans(point_plans, point_patterns)

    plans = point_plans.take(point_of_plan)
    alphas = alphas_of(space.problem, plans, later.alphas)
    vectors = packed_vectors(space, alphas, point_patterns[point_of_plan], plans.actions)
    return Stage(
        plan_set=PlanSet(vectors=vectors, alphas=alphas),
        plans=plans,
        point_of_plan=point_of_plan,
        plan_of_point=plan_of_point,
    )


def _distinct_plans(
    plans: ConditionalPlans, point_patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct ones among the points' `plans`, in order of pattern and then of action.

    Return one point for each number, and each point's number.
    """
    numbers: dict[tuple[int, int, bytes], int] = {}
    plan_of_point = np.empty(len(point_patterns), int)
    for point in np.lexsort((plans.actions, point_patterns)).tolist():
        key = point_patterns[point], plans.actions[point], plans.successors[point].tobytes()
        plan_of_point[point] = numbers.setdefault(key, len(numbers))
    _, point_of_plan = np.unique(plan_of_point, return_index=True)
    return point_of_plan, plan_of_point


def backward_pass(space: BeliefSpace, points: np.ndarray, periods: int) -> Upper:
    """Bound a problem with a horizon, by one backup for each period from the last.

    Where trying every action is costly, each belief point keeps its action between checkpoints.
    """
    is_cheap = space.width**space.problem.components <= FEW_SLOTS
    fully_searched = range(periods) if is_cheap else checkpoints(periods)
    later = free_plans(space)
    actions = None
    vector_sets = [later.vectors]
    for period in reversed(range(periods)):
        stage = backup(space, points, later, None if period in fully_searched else actions)
        later = stage.plan_set
        actions = stage.actions
        vector_sets.append(later.vectors)
    return upper_of(space, vector_sets[::-1])


# The policy.


class BeliefPolicy:
    """The upper bound's policy and values, at any beliefs.

    Its methods take a period for each row of beliefs. Without a horizon, every period is 0.
    """

    def __init__(self, problem: FactoredPOMDP, vector_sets: list[AlphaVectors]) -> None:
        problem = dataclasses.replace(problem, precision=vector_sets[0].tables.dtype.type)
        self._space = BeliefSpace(problem)
        self._vector_sets = vector_sets
        self._scale = choice_allowance(problem)

    def actions(self, periods: np.ndarray, belief: np.ndarray) -> np.ndarray:
        """Return the policy's action at each belief."""

        def in_period(period: int, distinct: np.ndarray, _: np.ndarray) -> np.ndarray:
            _, actions = self._values_and_actions(period, distinct)
            return actions

        return _once_each(in_period, periods, belief).astype(int)

    def values(self, periods: np.ndarray, belief: np.ndarray) -> np.ndarray:
        """Return an upper bound on what the policy costs from each belief."""

        def in_period(period: int, distinct: np.ndarray, _: np.ndarray) -> np.ndarray:
            values, _ = self._values_and_actions(period, distinct)
            return values

        return _once_each(in_period, periods, belief)

    def action_values(
        self, periods: np.ndarray, belief: np.ndarray, actions: np.ndarray
    ) -> np.ndarray:
        """Return an upper bound on the cost of each row's action, followed by the policy."""

        def in_period(period: int, distinct: np.ndarray, given: np.ndarray) -> np.ndarray:
            return self._q_values(period, distinct, given)[:, 0]

        return _once_each(in_period, periods, belief, actions)

    def _values_and_actions(self, period: int, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost and the first action of the best plan at each belief."""
        vectors = self._vector_sets[period]
        values, plans = best_plans(self._space, vectors, belief)
        values = self._scale * values
        actions = vectors.actions[plans]

        # A belief that mixes patterns has no stored plan, but each of its successors has.
        # It mixes them if failures are always seen (`split`), and yet some failure is uncertain.
        unsure_of_failure = belief[..., -1] % 1 > 0
        mixed = self._space.split & unsure_of_failure.any(axis=1)
        if mixed.any():
            by_action = self._q_values(period, belief[mixed], None)
            values[mixed] = by_action.min(axis=1)
            actions[mixed] = by_action.argmin(axis=1)
        return values, actions

    def _q_values(self, period: int, belief: np.ndarray, actions: np.ndarray | None) -> np.ndarray:
        """Return Q by row, with a column for the row's own action, or else for every action."""
        periods = self._space.problem.periods
        if period == periods:
            return np.zeros((len(belief), 1))
        later = self._vector_sets[period + 1 if periods else 0]
        return action_values(self._space, later, belief, actions, self._scale)


def _once_each(
    function: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    periods: np.ndarray,
    belief: np.ndarray,
    actions: np.ndarray | None = None,
) -> np.ndarray:
    """Return `function(period, beliefs, actions)` for every row, working out equal rows once.

    Many episodes share their beliefs.
    """
    if actions is None:
        actions = np.zeros(len(belief), int)
    results = np.empty(len(belief))
    for period in np.unique(periods).tolist():
        rows = np.flatnonzero(periods == period)
        keys = np.ascontiguousarray(np.c_[belief[rows].reshape(len(rows), -1), actions[rows]])
        as_bytes = keys.view(f"V{keys[0].nbytes}")[:, 0]
        _, firsts, cases = np.unique(as_bytes, return_index=True, return_inverse=True)
        distinct = rows[firsts]
        results[rows] = function(period, belief[distinct], actions[distinct])[cases]
    return results
