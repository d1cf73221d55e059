"""The upper bound without a horizon, by modified policy iteration at the witnesses.

A bound needs a closed set of plans, which go on only with each other. If one more evaluation would
raise no cost by more than r, then with r / (1 - discount) added to all, each plan costs at least
its action followed by its successors.
"""

import math

import numpy as np

from maintgym.exact.beliefs.envelope import envelope_of
from maintgym.exact.beliefs.faces import Faces
from maintgym.exact.beliefs.lookahead import best_plans
from maintgym.exact.beliefs.plans import Plans, alphas_of
from maintgym.exact.beliefs.problem import Problem
from maintgym.exact.beliefs.upper import PlanSet, Stage, Upper, backup, opening_value, upper_of

IMPROVEMENTS, UNSETTLED = 3, 3e-3
"""A round has more improvements than this only while they gain more than this share."""
SETTLED = 10
"""Times the slack. The spread of a backup's gains overstates what is still to gain by more."""
POOR, LONGEST_CYCLE = 0.02, 100
"""If closing the set costs more than this share, a cheap round tries a cycle of many stages."""
MOST_EVALUATIONS = 2_000


def repeats(discount: float) -> int:
    """Backups that keep their actions, after each that tries them all."""
    return min(max(round(0.2 / (1 - discount)), 1), 10)


def improved(
    faces: Faces, witnesses: np.ndarray, later: PlanSet, slack: float, most: int
) -> tuple[Upper, PlanSet]:
    """After up to `most` improvements of `later`: the best bound, and the plans to go on from."""
    problem, best = faces.problem, Upper(math.inf, [])
    backups_a_turn = 1 + repeats(problem.discount)
    spare_backups = (most - IMPROVEMENTS) * backups_a_turn
    for turn in range(1, most + 1):
        stages = [backup(faces, witnesses, later, None)]
        at_stake = _spread_of_gains(faces, witnesses, later, stages[0].plan_set) * problem.horizon
        for _ in range(backups_a_turn - 1):
            last = stages[-1]
            stages = [last, backup(faces, witnesses, last.plan_set, last.actions)]
        closed = _closed(faces, witnesses, stages, slack)

        length = min(round(3 * problem.horizon), LONGEST_CYCLE, spare_backups)
        if length > 1 and _is_poor(faces, opening_value(faces, closed.envelope), stages):
            for _ in range(length):
                stages.append(backup(faces, witnesses, stages[-1].plan_set, None))
            closed = _closed(faces, witnesses, stages, slack)
            spare_backups -= length

        upper = upper_of(faces, [closed.envelope])
        gaining = turn < IMPROVEMENTS or upper.bound < best.bound * (1 - UNSETTLED)
        best = min(best, upper, key=lambda each: each.bound)
        poor = _is_poor(faces, upper.bound, stages)
        later = stages[-1].plan_set if poor else closed
        done = not poor and (at_stake <= SETTLED * slack * best.bound or not gaining)
        spare_backups -= backups_a_turn * (turn >= IMPROVEMENTS)
        if done or spare_backups < 0:
            break
    return best, later


def _spread_of_gains(faces: Faces, witnesses: np.ndarray, old: PlanSet, new: PlanSet) -> float:
    before, after = (best_plans(faces, each.envelope, witnesses)[0] for each in (old, new))
    return float(np.std(before - after))


def _is_poor(faces: Faces, cost: float, stages: list[Stage]) -> bool:
    """Whether `cost` is well above where the opening's value is heading, stage by stage."""
    old, new = (opening_value(faces, stage.plan_set.envelope) for stage in stages[-2:])
    return cost > (old + (new - old) * faces.problem.horizon) * (1 + POOR)


def _closed(faces: Faces, witnesses: np.ndarray, stages: list[Stage], slack: float) -> PlanSet:
    """The plans of all stages but the first, as a cycle.

    Each plan of the first gives way to the last stage's plan at its witness. That can lose a step
    of a count-down to a repair. In a cycle of one stage the repair may then never come; in a longer
    one it comes a little late.
    """
    first, *cycle = stages
    starts = np.cumsum([0, *(len(stage.owners) for stage in cycle)])
    successors = [starts[-2] + cycle[-1].numbers[first.owners][cycle[0].plans.successors]]
    successors += [
        start + stage.plans.successors for start, stage in zip(starts, cycle[1:], strict=False)
    ]
    actions = np.concatenate([stage.plans.actions for stage in cycle])
    plans = Plans(actions, np.concatenate(successors))
    alphas = np.concatenate([stage.plan_set.alphas for stage in cycle])
    on_face = np.concatenate([faces.of(witnesses[stage.owners]) for stage in cycle])

    # Keep what the last stage can lead to, numbered in order of face.
    kept = _reachable(plans.successors, first_root=starts[-2])
    order, numbers = kept[np.argsort(on_face[kept], kind="stable")], np.zeros(starts[-1], np.int32)
    numbers[order] = np.arange(len(order))
    plans = Plans(actions[order], numbers[plans.successors[order]])
    alphas = _evaluated(faces.problem, plans, alphas[order], slack)
    return PlanSet(envelope_of(faces, alphas, on_face[order], plans.actions), alphas)


def _reachable(successors: np.ndarray, first_root: int) -> np.ndarray:
    """The plans from `first_root` on, and all that they can lead to."""
    reached = np.arange(len(successors)) >= first_root
    new = np.flatnonzero(reached)
    while len(new) and not reached.all():
        new = np.setdiff1d(successors[new], np.flatnonzero(reached))
        reached[new] = True
    return np.flatnonzero(reached)


def _evaluated(problem: Problem, plans: Plans, alphas: np.ndarray, slack: float) -> np.ndarray:
    """Costs that one more evaluation would not raise, within the share `slack` of the least."""
    for _ in range(MOST_EVALUATIONS):
        later, alphas = alphas, alphas_of(problem, plans, alphas)
        change = alphas - later
        least, most = float(change.min()), float(change.max())
        level = float(alphas.min()) + problem.horizon * max(most, 0)
        noise = 8 * problem.unit_roundoff * float(alphas.max())
        if most - least <= max(slack * level / problem.horizon, noise):
            break
    # Storing the sum rounds it, which is allowed for as one more change.
    rounding = 4 * problem.unit_roundoff * (float(later.max()) + problem.horizon * abs(most))
    return np.maximum(later + problem.precision((most + rounding) * problem.horizon), 0)
