"""Lists the decisions that a policy makes while its machine survives.

In the age-based models a state is an age and one remembered number, and the next state, given
that the cycle goes on, is certain. A deterministic policy therefore has a single path.
"""

import heapq
from typing import NamedTuple, Protocol

import numpy as np

from maintgym.envs.core.renewal import LEAVE, RenewalModel
from maintgym.envs.scoring.policies import are_probabilities
from maintgym.exact.choices import choices
from maintgym.exact.solver import Act

MAX_CALLS = 30_000
MAX_STEPS = 3_000_000


class Course(Protocol):
    @property
    def model(self) -> RenewalModel: ...

    @property
    def horizon(self) -> float: ...

    def observe(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray: ...

    def remember(
        self, age: np.ndarray, memory: np.ndarray, operation: np.ndarray
    ) -> np.ndarray: ...

    def reach(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray: ...


class Steps(NamedTuple):
    """Decisions, each with the chance that the policy's own draws lead to it.

    Where the listing is cut off, a last step leaves the machine for an infinite wait.
    """

    age: np.ndarray
    memory: np.ndarray
    operation: np.ndarray
    wait: np.ndarray
    weight: np.ndarray


def walk(course: Course, policy: Act) -> Steps:
    path = _single_path(course, policy)
    return _all_paths(course, policy) if path is None else _merge_waits(path)


def _joined(parts: list[Steps]) -> Steps:
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def _cut_off(age: float, memory: np.ndarray, weight: np.ndarray) -> Steps:
    return Steps(*np.broadcast_arrays(age, memory, LEAVE, np.inf, weight))


def _single_path(course: Course, policy: Act) -> Steps | None:
    """None if the policy is random. Guessing that its last action repeats saves most calls."""
    model, parts = course.model, []
    state, stride, span, listed = np.zeros(2), np.zeros(2), 1, 0
    for call in range(MAX_CALLS):
        age, memory = guesses = state[:, None] + stride[:, None] * np.arange(span)
        seen = course.observe(age, memory)
        answer = policy(seen)
        if are_probabilities(model.action_space(), answer):
            return None
        operation, wait = model.decode(model.allowed(seen, answer))
        ends = operation == len(model.commands) - 1
        following = np.array([age + wait, course.remember(age, memory, operation)])
        right = (abs(following[:, :-1] - guesses[:, 1:]) <= 1e-12 * guesses[:, 1:]).all(axis=0)
        last = int(np.append(right & ~ends[:-1] & (age[1:] < course.horizon), False).argmin())
        parts.append(Steps(*(c[: last + 1] for c in (age, memory, operation, wait, np.ones(span)))))
        if ends[last]:
            return _joined(parts)
        state, stride = following[:, last], following[:, last] - guesses[:, last]
        span, listed = min(4 * (last + 1), 65_536), listed + last + 1
        if state[0] >= course.horizon or listed > MAX_STEPS:
            break
        # The longer the walk, the more may be left to the error estimate.
        negligible = 10 ** min(call / 150 - 13, -6)
        if (call % 16 == 15 or last > 16) and course.reach(state[:1], state[1:])[0] < negligible:
            break
    return _joined([*parts, _cut_off(state[0], state[1:], np.ones(1))])


def _merge_waits(path: Steps) -> Steps:
    """Far along a path, add each plain wait to the step before it."""
    kept = (path.operation != LEAVE) | np.isinf(path.wait)
    kept[:1000] = True
    waits = np.add.reduceat(path.wait, np.flatnonzero(kept))
    return Steps(*(column[kept] for column in path))._replace(wait=waits)


def _all_paths(course: Course, policy: Act) -> Steps:
    """Go through the ticks in order, so that paths which meet are followed once."""
    model, listed = course.model, 0
    parts: list[Steps] = []
    arrivals, queue = {0: [(np.zeros(1), np.ones(1))]}, [0]
    while queue:
        tick = heapq.heappop(queue)
        memories, weights = map(np.concatenate, zip(*arrivals.pop(tick), strict=True))
        memory, group = np.unique(memories, return_inverse=True)
        weight, age = np.bincount(group, weights), np.full(len(memory), tick * model.tick)
        spent = len(parts) > MAX_CALLS or listed > MAX_STEPS
        if age[0] >= course.horizon or weight.sum() < 1e-13 or spent:
            parts.append(_cut_off(age[0], memory, weight))
            continue
        seen = course.observe(age, memory)
        rows, actions, chances = choices(model, seen, policy(seen))
        operation, wait = model.decode(actions)
        steps = Steps(age[rows], memory[rows], operation, wait, weight[rows] * chances)
        parts.append(steps)
        listed += len(rows)
        remembered = course.remember(steps.age, steps.memory, operation)
        going_on = (operation < len(model.commands) - 1) & (steps.weight > 1e-18)
        for length in np.unique(wait[going_on]):
            target, chosen = tick + round(length / model.tick), going_on & (wait == length)
            if target not in arrivals:
                heapq.heappush(queue, target)
            arrivals.setdefault(target, []).append((remembered[chosen], steps.weight[chosen]))
    return _joined(parts)
