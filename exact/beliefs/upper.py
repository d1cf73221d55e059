"""The upper bound: plans that are best at sampled beliefs, the witnesses, and their exact costs.

The policy takes the first action of the plan that is cheapest at its true belief. Every plan costs
at least its action followed by plans of the next period's envelope, so by induction the policy
costs at most the envelope. `endless` does the same without a horizon.
"""

from typing import NamedTuple

import numpy as np

from maintgym.exact.beliefs.envelope import Envelope, envelope_of
from maintgym.exact.beliefs.faces import Faces
from maintgym.exact.beliefs.lookahead import best_plans
from maintgym.exact.beliefs.plans import Plans, alphas_of, chosen_plans
from maintgym.exact.beliefs.problem import Problem, checkpoints

FEW_SLOTS = 250
"""With no more beliefs than this to follow each one, every action is tried in every period."""


class Upper(NamedTuple):
    bound: float
    envelopes: list[Envelope]
    """One for each period and one of zeros after the last; or without a horizon, just one."""


class PlanSet(NamedTuple):
    envelope: Envelope
    alphas: np.ndarray


class Stage(NamedTuple):
    """The plans after one backup."""

    plan_set: PlanSet
    plans: Plans
    owners: np.ndarray
    """For each plan, a witness that it was chosen at."""
    numbers: np.ndarray
    """For each witness, its plan."""

    @property
    def actions(self) -> np.ndarray:
        """For each witness."""
        return self.plans.actions[self.numbers]


def choice_allowance(problem: Problem) -> float:
    """A factor for what the policy may lose by rounded beliefs and by comparing rounded sums."""
    observed = problem.components * float(np.finfo(np.float32).eps)
    summed = 2 * problem.components * (problem.states + 1) * problem.unit_roundoff
    return 1 + (observed + summed) * (problem.horizon + 1)


def opening_value(faces: Faces, envelope: Envelope) -> float:
    return best_plans(faces, envelope, faces.problem.opening[None])[0].item()


def upper_of(faces: Faces, envelopes: list[Envelope]) -> Upper:
    return Upper(opening_value(faces, envelopes[0]) * choice_allowance(faces.problem), envelopes)


def free_plans(faces: Faces) -> PlanSet:
    """A plan for each face that costs nothing."""
    problem, count = faces.problem, len(faces.listed)
    alphas = np.zeros((count, problem.state_costs.size), problem.precision)
    return PlanSet(envelope_of(faces, alphas, np.arange(count), np.zeros(count, int)), alphas)


def backup(
    faces: Faces, witnesses: np.ndarray, later: PlanSet, actions: np.ndarray | None
) -> Stage:
    """The best plan at each witness: of any first action, or of those given."""
    plans, on_face = chosen_plans(faces, later.envelope, witnesses, actions), faces.of(witnesses)
    owners, numbers = _distinct(plans, on_face)
    plans = plans.of(owners)
    alphas = alphas_of(faces.problem, plans, later.alphas)
    envelope = envelope_of(faces, alphas, on_face[owners], plans.actions)
    return Stage(PlanSet(envelope, alphas), plans, owners, numbers)


def _distinct(plans: Plans, witness_faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One witness for each distinct plan, by action; and for every witness, its plan's number."""
    numbers: dict[tuple[int, int, bytes], int] = {}
    numbered = np.empty(len(witness_faces), int)
    for row in np.lexsort((plans.actions, witness_faces)).tolist():
        key = witness_faces[row], plans.actions[row], plans.successors[row].tobytes()
        numbered[row] = numbers.setdefault(key, len(numbers))
    return np.unique(numbered, return_index=True)[1], numbered


def backward_pass(faces: Faces, witnesses: np.ndarray, periods: int) -> Upper:
    """Trying every action is dear, so between checkpoints each witness keeps its action."""
    later, actions = free_plans(faces), None
    cheap = faces.width**faces.problem.components <= FEW_SLOTS
    envelopes, searched = [later.envelope], range(periods) if cheap else checkpoints(periods)
    for period in reversed(range(periods)):
        stage = backup(faces, witnesses, later, None if period in searched else actions)
        later, actions = stage.plan_set, stage.actions
        envelopes.append(later.envelope)
    return upper_of(faces, envelopes[::-1])
