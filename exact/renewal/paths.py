"""Policies of the age-based models: as a table over states, and as the path that they follow.

A state is an age and one remembered number. Given that the cycle goes on, the next state is
certain. A deterministic policy therefore has a single path of decisions while its machine survives.

That number, the memory, is the count of refused attempts at PM, or the age at the last clean
inspection. A decision is an operation and then a wait. `LEAVE` does nothing, and the model's last
operation always ends the cycle. Beyond a solver's `horizon`, no age matters.
"""

from __future__ import annotations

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
from maintgym.exact.renewal.dinkelbach import Cycle

# A path is cut off past either limit, and what is left of it counts towards the error.
MAX_CALLS = 30_000
MAX_STEPS = 3_000_000

MAX_GUESSES = 65_536
"""The most states that a policy is asked about in one call."""
UNMERGED_STEPS = 1000
"""The first steps of a path are listed one by one, since regret may want to name them."""


def age_and_memory(model: RenewalModel, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's age and memory. The memory is 0 if the model observes none."""
    columns = features.decode(model.features, observations)
    memory = columns[:, 1] if columns.shape[1] > 1 else np.zeros(len(columns))
    return columns[:, 0], memory


def reached_age(model: RenewalModel, age: np.ndarray) -> np.ndarray:
    """Return the latest target that counts as reached at `age`: no wait would come closer to it."""
    if model.continuous:
        return age * (1 + 3e-7) + model.shortest_wait / 2  # float32 rounds both age and wait
    return age + model.tick * (0.5 - 1e-9)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A policy as a table, with its values.

    `operations` and `values` have a row for each of `ages`, and a column for each of `memories`.
    """

    model: RenewalModel
    next_memory: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """From an age, a memory and an operation to the memory after it."""
    ages: np.ndarray
    memories: np.ndarray
    operations: np.ndarray
    values: np.ndarray
    """The least expected cost less rate times length, from each state to the cycle's end."""

    @property
    def initial_value(self) -> float:
        """The value of a new machine."""
        return float(self.values[0, 0])

    @cached_property
    def _next_event(self) -> np.ndarray:
        """For each entry, the first later row that does something, or else one past the end."""
        count = len(self.ages)
        rows = np.arange(count, dtype=np.int32)[:, None]
        events = np.where(self.operations != LEAVE, rows, count)
        later_events = np.vstack([events[1:], np.full_like(events[:1], count)])
        return np.minimum.accumulate(later_events[::-1], axis=0)[::-1]

    def _column(self, memory: np.ndarray) -> np.ndarray:
        """Return the column that is nearest to each memory."""
        return np.searchsorted((self.memories[1:] + self.memories[:-1]) / 2, memory)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return actions that do the table's operation, and wait until it has another to do."""
        age, memory = age_and_memory(self.model, observations)
        row = np.searchsorted(self.ages, reached_age(self.model, age), side="right") - 1
        operation = self.operations[row, self._column(memory)]

        next_column = self._column(self.next_memory(age, memory, operation))
        # With nothing more to do the wait is infinite, which `model.action` cuts to the longest.
        next_age = np.append(self.ages, np.inf)[self._next_event[row, next_column]]
        wait = next_age - age
        if self.model.continuous:
            # The table may act twice at one age. `model.action` raises this 0 to the shortest wait.
            wait[(operation != LEAVE) & (self.operations[row, next_column] != LEAVE)] = 0
        return self.model.action(operation.astype(int), wait)

    def value(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return each state's value, interpolated between the table's ages."""
        position = np.interp(age, self.ages, np.arange(len(self.ages)))
        row = np.minimum(position.astype(int), len(self.ages) - 2)
        column = self._column(memory)
        share = position - row
        between = (1 - share) * self.values[row, column] + share * self.values[row + 1, column]
        return between * (age > 0)  # at the optimal rate, a cycle opens at value 0


class DecisionPath(NamedTuple):
    """A policy's decisions, with an entry for each step in every array.

    Where the listing is cut off, a last step leaves the machine for an infinite wait.
    """

    age: np.ndarray
    memory: np.ndarray
    operation: np.ndarray
    wait: np.ndarray
    weight: np.ndarray
    """The probability that the policy's own draws lead to the step."""

    def select(self, rows: np.ndarray | slice) -> DecisionPath:
        """Return the steps that `rows` picks out."""
        return DecisionPath(*(column[rows] for column in self))


class AgeProcess(Protocol):
    """What paths and their values need of an `AgeBasedSolver`, where each member is explained."""

    @property
    def model(self) -> RenewalModel: ...

    @property
    def horizon(self) -> float: ...

    def observe(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray: ...

    def next_memory(
        self, age: np.ndarray, memory: np.ndarray, operation: np.ndarray
    ) -> np.ndarray: ...

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray: ...

    def step_totals(self, steps: DecisionPath) -> tuple[np.ndarray, np.ndarray]: ...

    def total(self, steps: DecisionPath) -> Cycle: ...


def decision_path(process: AgeProcess, policy: Act) -> DecisionPath:
    """List the decisions that a policy makes from a new machine on."""
    path = single_path(process, policy, np.zeros(2))
    if path is None:
        return all_paths(process, policy, ages=np.zeros(1), memories=np.zeros(1))
    return path


def _joined(parts: list[DecisionPath]) -> DecisionPath:
    return DecisionPath(*map(np.concatenate, zip(*parts, strict=True)))


def _cut_off(age: float, memory: np.ndarray, weight: np.ndarray) -> DecisionPath:
    """Return the steps that end a listing: for each memory, the machine is left for ever."""
    return DecisionPath(*np.broadcast_arrays(age, memory, LEAVE, np.inf, weight))


def single_path(process: AgeProcess, policy: Act, state: np.ndarray) -> DecisionPath | None:
    """List a policy's decisions from `state`, an age and a memory. Return None if it is random.

    Each call asks about a run of states, on the guess that the last action repeats, and keeps the
    answers for as far as that guess was right. This saves most calls.
    """
    model = process.model
    parts = []
    listed = 0
    stride = np.zeros(2)  # what the last action added to the age and to the memory
    run_length = 1
    for call in range(MAX_CALLS):
        # Here and in `following`, row 0 has ages and row 1 memories, with a column for each state.
        guesses = state[:, None] + stride[:, None] * np.arange(run_length)
        age, memory = guesses
        seen = process.observe(age, memory)
        answer = policy(seen)
        if are_probabilities(model.action_space(), answer):
            return None
        operation, wait = model.decode(model.allowed(seen, answer))

        # Find the last guess that the path does pass through.
        ends = operation == model.last_operation
        following = np.array([age + wait, process.next_memory(age, memory, operation)])
        is_right = (abs(following[:, :-1] - guesses[:, 1:]) <= 1e-12 * guesses[:, 1:]).all(axis=0)
        leads_to_next = is_right & ~ends[:-1] & (age[1:] < process.horizon)
        last = int(np.append(leads_to_next, False).argmin())

        steps = DecisionPath(age, memory, operation, wait, weight=np.ones(run_length))
        parts.append(steps.select(slice(last + 1)))
        listed += last + 1
        if ends[last]:
            return _merge_waits(_joined(parts))

        state = following[:, last]
        stride = state - guesses[:, last]
        # The next guess is four times as long as the run that was just guessed rightly.
        run_length = min(4 * (last + 1), MAX_GUESSES)
        next_age, next_memory = state[:1], state[1:]
        if next_age[0] >= process.horizon or listed > MAX_STEPS:
            break
        # A state's probability is slow to find, so that is done only after many steps.
        # That is at every 16th call, and after any long run.
        is_due = call % 16 == 15 or last > 16
        if is_due and process.state_probability(next_age, next_memory)[0] < _negligible(call):
            break

    parts.append(_cut_off(age=state[0], memory=state[1:], weight=np.ones(1)))
    return _merge_waits(_joined(parts))


def _negligible(calls: int) -> float:
    """Return the probability below which the rest of a path is left to the error estimate.

    The longer the path, the more may be left: 1e-13 at first, ten times more every 150 calls, and
    at most 1e-6.
    """
    return 10 ** min(calls / 150 - 13, -6)


def _merge_waits(path: DecisionPath) -> DecisionPath:
    """Shorten a long path, by adding each of its later plain waits to the step before it."""
    kept = (path.operation != LEAVE) | np.isinf(path.wait)
    kept[:UNMERGED_STEPS] = True
    waits = np.add.reduceat(path.wait, np.flatnonzero(kept))
    return path.select(kept)._replace(wait=waits)


def all_paths(
    process: AgeProcess, policy: Act, ages: np.ndarray, memories: np.ndarray
) -> DecisionPath:
    """List every decision that a policy with discrete actions may make from any of these states.

    It goes through the ticks in order, so that paths which meet are one.
    """
    model = process.model
    ticks = np.rint(ages / model.tick).astype(int)
    queue = np.unique(ticks).tolist()  # sorted, and so a heap
    # For each tick in the queue, batches of the memories that arrive there, with their weights.
    arrivals = {}
    for tick in queue:
        starting = memories[ticks == tick]
        arrivals[tick] = [(starting, np.ones(len(starting)))]

    parts: list[DecisionPath] = []
    listed = 0
    while queue:
        tick = heapq.heappop(queue)
        memory, weight = _by_memory(arrivals.pop(tick))
        age = np.full(len(memory), tick * model.tick)
        is_too_long = len(parts) > MAX_CALLS or listed > MAX_STEPS
        if age[0] >= process.horizon or weight.sum() < 1e-13 or is_too_long:
            parts.append(_cut_off(age[0], memory, weight))
            continue

        seen = process.observe(age, memory)
        rows, actions, probabilities = choices(model, seen, policy(seen))
        operation, wait = model.decode(actions)
        steps = DecisionPath(age[rows], memory[rows], operation, wait, weight[rows] * probabilities)
        parts.append(steps)
        listed += len(rows)

        next_memory = process.next_memory(steps.age, steps.memory, operation)
        goes_on = (operation < model.last_operation) & (steps.weight > 1e-18)
        # A branch below 1e-18 has been dropped, and is not counted in the error.
        for length in np.unique(wait[goes_on]):
            next_tick = tick + round(length / model.tick)
            if next_tick not in arrivals:
                heapq.heappush(queue, next_tick)
                arrivals[next_tick] = []
            chosen = goes_on & (wait == length)
            arrivals[next_tick].append((next_memory[chosen], steps.weight[chosen]))
    return _joined(parts)


def _by_memory(batches: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Merge batches of memories and weights. Return the distinct memories, and each one's total."""
    memories, weights = map(np.concatenate, zip(*batches, strict=True))
    distinct, group = np.unique(memories, return_inverse=True)
    return distinct, np.bincount(group, weights)
