"""The upper bound without a horizon, by closing point-based plans into a controller.

A policy costs at most V if each alpha vector is at least the cost of its action followed by V. With
an infinite horizon, that needs a closed set of plans, whose successors are each other: a
finite-state controller. If one more evaluation would raise no alpha vector by more than r, then
adding r / (1 - discount) to all of them makes the argument hold.

An improvement is a few backups, after which their plans are closed and evaluated.

A backup finds the best plan at each belief point, and a `Stage` is its result. Given no actions, it
tries them all. `problem.horizon` is 1 / (1 - discount). A pattern says which components are known
to have failed, and plans are stored in order of pattern.
"""

import math

import numpy as np

from maintgym.exact.pomdp.alpha_vectors import best_plans, packed_vectors
from maintgym.exact.pomdp.plans import ConditionalPlans, alphas_of, controller_alphas
from maintgym.exact.pomdp.point_based import (
    PlanSet,
    Stage,
    Upper,
    backup,
    initial_value,
    upper_of,
)
from maintgym.exact.pomdp.problem import BeliefSpace, FactoredPOMDP

IMPROVEMENTS = 3
"""The usual number in a round."""
UNSETTLED = 3e-3
"""A round has more than the usual improvements only while they gain more than this share."""
SETTLED = 10
"""Improvement stops once the estimated gain still to be had is under this many times the slack.

That estimate, the spread of a backup's gains times the horizon, errs high by more than this."""
POOR = 0.02
"""If closing the plans adds over this share to their cost, a longer cycle of them is tried."""
LONGEST_CYCLE = 100
"""The most backups that are added to make such a cycle."""
SLOW_EVALUATIONS = 100
"""After this many evaluations of a controller, its linear equations are solved.

Repeated evaluation settles only at the rate of the discount if a controller goes round a cycle, or
has parts that never meet."""
MOST_EVALUATIONS = 2_000


def repeats(discount: float) -> int:
    """Return how many backups keep their actions, after each that tries them all.

    That is a fifth of the horizon, and from 1 to 10.
    """
    return min(max(round(0.2 / (1 - discount)), 1), 10)


def improved(
    space: BeliefSpace, points: np.ndarray, later: PlanSet, slack: float, most: int
) -> tuple[Upper, PlanSet]:
    """Improve the plans `later` at the belief `points`, up to `most` times.

    Return the best bound, and the plans for the next round to go on from. `slack` is the share of
    the bound that may be left to an unfinished iteration.
    """
    problem = space.problem
    best = Upper(bound=math.inf, vector_sets=[])
    backups_a_turn = 1 + repeats(problem.discount)
    # Long cycles and further improvements draw on one budget.
    spare_backups = (most - IMPROVEMENTS) * backups_a_turn
    for turn in range(1, most + 1):
        latest = backup(space, points, later, None)
        gain_left = _spread_of_gains(space, points, later, latest.plan_set) * problem.horizon
        stages = [latest]
        for _ in range(backups_a_turn - 1):
            previous = stages[-1]
            stages = [previous, backup(space, points, previous.plan_set, previous.actions)]
        controller = _closed(space, points, stages, slack)

        cycle = min(round(3 * problem.horizon), LONGEST_CYCLE, spare_backups)
        if cycle > 1 and _is_poor(space, initial_value(space, controller.vectors), stages):
            for _ in range(cycle):
                stages.append(backup(space, points, stages[-1].plan_set, None))
            controller = _closed(space, points, stages, slack)
            spare_backups -= cycle

        upper = upper_of(space, [controller.vectors])
        is_gaining = turn < IMPROVEMENTS or upper.bound < best.bound * (1 - UNSETTLED)
        if upper.bound < best.bound:
            best = upper
        is_poor = _is_poor(space, upper.bound, stages)
        later = stages[-1].plan_set if is_poor else controller

        if turn >= IMPROVEMENTS:
            spare_backups -= backups_a_turn
        is_settled = gain_left <= SETTLED * slack * best.bound or not is_gaining
        if (is_settled and not is_poor) or spare_backups < 0:
            break
    return best, later


def _spread_of_gains(space: BeliefSpace, points: np.ndarray, old: PlanSet, new: PlanSet) -> float:
    """Return the standard deviation, over the belief points, of what the `new` plans save."""
    before, _ = best_plans(space, old.vectors, points)
    after, _ = best_plans(space, new.vectors, points)
    return float(np.std(before - after))


def _is_poor(space: BeliefSpace, cost: float, stages: list[Stage]) -> bool:
    """Return whether `cost` is well above the initial value that the `stages` are heading for."""
    old = initial_value(space, stages[-2].plan_set.vectors)
    new = initial_value(space, stages[-1].plan_set.vectors)
    extrapolated = old + (new - old) * space.problem.horizon
    return cost > extrapolated * (1 + POOR)


def _closed(space: BeliefSpace, points: np.ndarray, stages: list[Stage], slack: float) -> PlanSet:
    """Join the plans of all stages but the first into a cycle, and evaluate that controller.

    Each stage's successors are in the stage before it. To close the cycle, each plan of the first
    gives way to the last stage's plan at its belief point. That can lose a step of a count-down to
    a repair. In a cycle of one stage the repair may then never come; in a longer one it comes a
    little late.
    """
    first, *cycle = stages
    sizes = [len(stage.point_of_plan) for stage in cycle]
    starts = np.cumsum([0, *sizes[:-1]])

    # Number the plans through all the stages of the cycle.
    stand_ins = starts[-1] + cycle[-1].plan_of_point[first.point_of_plan]
    by_stage = [stand_ins[cycle[0].plans.successors]]
    for start_before, stage in zip(starts[:-1], cycle[1:], strict=True):
        by_stage.append(start_before + stage.plans.successors)
    successors = np.concatenate(by_stage)
    actions = np.concatenate([stage.plans.actions for stage in cycle])
    alphas = np.concatenate([stage.plan_set.alphas for stage in cycle])
    patterns = np.concatenate([space.pattern_of(points[stage.point_of_plan]) for stage in cycle])

    # Keep what the last stage can lead to, numbered in order of pattern.
    kept = _reachable(successors, first_root=starts[-1])
    kept = kept[np.argsort(patterns[kept], kind="stable")]
    new_numbers = np.zeros(len(actions), np.int32)
    new_numbers[kept] = np.arange(len(kept))
    plans = ConditionalPlans(actions=actions[kept], successors=new_numbers[successors[kept]])

    alphas = _evaluated(space.problem, plans, alphas[kept], slack)
    vectors = packed_vectors(space, alphas, patterns[kept], plans.actions)
    return PlanSet(vectors=vectors, alphas=alphas)


def _reachable(successors: np.ndarray, first_root: int) -> np.ndarray:
    """Return the numbers of the plans from `first_root` on, and of all that they can lead to."""
    reached = np.arange(len(successors)) >= first_root
    frontier = np.flatnonzero(reached)
    while len(frontier) and not reached.all():
        frontier = np.setdiff1d(successors[frontier], np.flatnonzero(reached))
        reached[frontier] = True
    return np.flatnonzero(reached)


def _evaluated(
    problem: FactoredPOMDP, plans: ConditionalPlans, alphas: np.ndarray, slack: float
) -> np.ndarray:
    """Return alpha vectors for a controller that one more evaluation would not raise.

    It iterates from `alphas`, until what is left to gain is the share `slack` of the least cost.
    """
    for count in range(MOST_EVALUATIONS):
        if count == SLOW_EVALUATIONS:
            solved = controller_alphas(problem, plans)
            if solved is not None:
                alphas = solved  # no bound rests on it, since it is evaluated like any other

        previous = alphas
        alphas = alphas_of(problem, plans, previous)
        change = alphas - previous
        least, most = float(change.min()), float(change.max())
        least_cost = float(alphas.min()) + problem.horizon * max(most, 0)
        noise = 8 * problem.unit_roundoff * float(alphas.max())
        if most - least <= max(slack * least_cost / problem.horizon, noise):
            break

    # Storing the sum rounds it, which is allowed for as one more change.
    rounding = 4 * problem.unit_roundoff * (float(previous.max()) + problem.horizon * abs(most))
    # This is the r / (1 - discount) of the argument at the top of this file.
    shift = problem.precision((most + rounding) * problem.horizon)
    return np.maximum(previous + shift, 0)
