"""Policies of the age-based models: as a table over states, and as the path that they follow.

A state is an age and one remembered number. Given that the cycle goes on, the next state is
certain. A deterministic policy therefore has a single path of decisions while its machine survives.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from maintgym.envs.core import features
from maintgym.envs.core.renewal import LEAVE, RenewalModel
from maintgym.envs.simulation.policies import Act
from maintgym.envs.simulation.probabilities import are_probabilities
from maintgym.exact.choices import choices

# A path is cut off past either limit, and what is left of it counts towards the error.
MAX_CALLS = 30_000
MAX_STEPS = 3_000_000


def age_and_memory(model: RenewalModel, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = features.decode(model.features, observations)
    return columns[:, 0], columns[:, 1] if columns.shape[1] > 1 else np.zeros(len(columns))


def reached_age(model: RenewalModel, age: np.ndarray) -> np.ndarray:
    """The latest target that counts as reached at `age`: no wait would come closer to it."""
    if model.continuous:
        return age * (1 + 3e-7) + model.shortest_wait / 2  # float32 rounds both age and wait
    return age + model.tick * (0.5 - 1e-9)


@dataclass(frozen=True, eq=False)
class Schedule:
    """`operations` and `values` have a row for each of `ages`, and a column for each memory."""

    model: RenewalModel
    next_memory: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    ages: np.ndarray
    memories: np.ndarray
    operations: np.ndarray
    values: np.ndarray
    """The least expected cost less rate times length, from each state to the cycle's end."""

    @property
    def initial_value(self) -> float:
        return float(self.values[0, 0])

    @cached_property
    def _next_event(self) -> np.ndarray:
        """The first later row that does something; one past the end if none does."""
        count = len(self.ages)
        rows = np.where(self.operations != LEAVE, np.arange(count, dtype=np.int32)[:, None], count)
        rows = np.vstack([rows[1:], np.full_like(rows[:1], count)])
        return np.minimum.accumulate(rows[::-1], axis=0)[::-1]

    def _column(self, memory: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.memories[1:] + self.memories[:-1]) / 2, memory)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        age, memory = age_and_memory(self.model, observations)
        row = np.searchsorted(self.ages, reached_age(self.model, age), side="right") - 1
        operation = self.operations[row, self._column(memory)]
        column = self._column(self.next_memory(age, memory, operation))
        wait = np.append(self.ages, np.inf)[self._next_event[row, column]] - age
        if self.model.continuous:  # the table may act twice at one age
            wait[(operation != LEAVE) & (self.operations[row, column] != LEAVE)] = 0
        return self.model.action(operation.astype(int), wait)

    def value(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        position = np.interp(age, self.ages, np.arange(len(self.ages)))
        row, column = np.minimum(position.astype(int), len(self.ages) - 2), self._column(memory)
        share = position - row
        between = (1 - share) * self.values[row, column] + share * self.values[row + 1, column]
        return between * (age > 0)  # at the optimal rate, a cycle opens at value 0


class AgeProcess(Protocol):
    """What a path needs of an age-based solver, where these members are explained."""

    @property
    def model(self) -> RenewalModel: ...

    @property
    def horizon(self) -> float: ...

    def observe(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray: ...

    def next_memory(
        self, age: np.ndarray, memory: np.ndarray, operation: np.ndarray
    ) -> np.ndarray: ...

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray: ...


class DecisionPath(NamedTuple):
    """Decisions, each with the probability that the policy's own draws lead to it.

    Where the listing is cut off, a last step leaves the machine for an infinite wait.
    """

    age: np.ndarray
    memory: np.ndarray
    operation: np.ndarray
    wait: np.ndarray
    weight: np.ndarray


def decision_path(process: AgeProcess, policy: Act) -> DecisionPath:
    """From a new machine."""
    path = single_path(process, policy, np.zeros(2))
    return all_paths(process, policy, *np.zeros((2, 1))) if path is None else path


def _joined(parts: list[DecisionPath]) -> DecisionPath:
    return DecisionPath(*map(np.concatenate, zip(*parts, strict=True)))


def _cut_off(age: float, memory: np.ndarray, weight: np.ndarray) -> DecisionPath:
    return DecisionPath(*np.broadcast_arrays(age, memory, LEAVE, np.inf, weight))


def single_path(process: AgeProcess, policy: Act, state: np.ndarray) -> DecisionPath | None:
    """From an age and a memory; None if the policy is random.

    Guessing that its last action repeats saves most calls.
    """
    model, parts = process.model, []
    stride, span, listed = np.zeros(2), 1, 0
    for call in range(MAX_CALLS):
        age, memory = guesses = state[:, None] + stride[:, None] * np.arange(span)
        seen = process.observe(age, memory)
        answer = policy(seen)
        if are_probabilities(model.action_space(), answer):
            return None
        operation, wait = model.decode(model.allowed(seen, answer))
        ends = operation == model.last_operation
        following = np.array([age + wait, process.next_memory(age, memory, operation)])
        right = (abs(following[:, :-1] - guesses[:, 1:]) <= 1e-12 * guesses[:, 1:]).all(axis=0)
        last = int(np.append(right & ~ends[:-1] & (age[1:] < process.horizon), False).argmin())
        parts.append(
            DecisionPath(*(c[: last + 1] for c in (age, memory, operation, wait, np.ones(span))))
        )
        if ends[last]:
            return _merge_waits(_joined(parts))
        # The next guess is four times as long as the run that was just guessed rightly.
        state, stride = following[:, last], following[:, last] - guesses[:, last]
        span, listed = min(4 * (last + 1), 65_536), listed + last + 1
        if state[0] >= process.horizon or listed > MAX_STEPS:
            break
        # The longer the path, the more may be left to the error estimate: a probability of 1e-13 at
        # first, ten times more every 150 calls, and at most 1e-6. Finding it is slow, so that is
        # done only after many steps.
        negligible = 10 ** min(call / 150 - 13, -6)
        if (call % 16 == 15 or last > 16) and process.state_probability(state[:1], state[1:])[
            0
        ] < negligible:
            break
    return _merge_waits(_joined([*parts, _cut_off(state[0], state[1:], np.ones(1))]))


def _merge_waits(path: DecisionPath) -> DecisionPath:
    """Far along a path, add each plain wait to the step before it."""
    kept = (path.operation != LEAVE) | np.isinf(path.wait)
    kept[:1000] = True  # the steps that regret may want to name
    waits = np.add.reduceat(path.wait, np.flatnonzero(kept))
    return DecisionPath(*(column[kept] for column in path))._replace(wait=waits)


def all_paths(
    process: AgeProcess, policy: Act, ages: np.ndarray, memories: np.ndarray
) -> DecisionPath:
    """From each of some states, through the ticks in order, so that paths which meet are one."""
    model, listed = process.model, 0
    parts: list[DecisionPath] = []
    ticks = np.rint(ages / model.tick).astype(int)
    queue = np.unique(ticks).tolist()
    arrivals = {t: [(memories[ticks == t], np.ones(np.sum(ticks == t)))] for t in queue}
    while queue:
        tick = heapq.heappop(queue)
        memories, weights = map(np.concatenate, zip(*arrivals.pop(tick), strict=True))
        memory, group = np.unique(memories, return_inverse=True)
        weight, age = np.bincount(group, weights), np.full(len(memory), tick * model.tick)
        spent = len(parts) > MAX_CALLS or listed > MAX_STEPS
        if age[0] >= process.horizon or weight.sum() < 1e-13 or spent:
            parts.append(_cut_off(age[0], memory, weight))
            continue
        seen = process.observe(age, memory)
        rows, actions, probabilities = choices(model, seen, policy(seen))
        operation, wait = model.decode(actions)
        steps = DecisionPath(age[rows], memory[rows], operation, wait, weight[rows] * probabilities)
        parts.append(steps)
        listed += len(rows)
        remembered = process.next_memory(steps.age, steps.memory, operation)
        going_on = (operation < model.last_operation) & (steps.weight > 1e-18)
        for length in np.unique(wait[going_on]):
            target, chosen = tick + round(length / model.tick), going_on & (wait == length)
            if target not in arrivals:
                heapq.heappush(queue, target)
            arrivals.setdefault(target, []).append((remembered[chosen], steps.weight[chosen]))
    return _joined(parts)
