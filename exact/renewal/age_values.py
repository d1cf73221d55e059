"""Values and regret in the age-based models.

A value is the expected cost less rate * time, to the end of the cycle. Most of the work is on
scaled values: each is multiplied by the probability of its state, as the steps' totals are. Along a
path they then simply add up, and nothing is divided by a tiny probability until the end.

To sort and match states, each is written as one complex number: age + memory * i.

The memory is the state's second number: the refused attempts at PM, or the age at the last clean
inspection. Q* is an action's value if the optimum is played afterwards. The model's last operation
always ends the cycle.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from maintgym.envs.errors import TooLargeError
from maintgym.envs.simulation.policies import Act
from maintgym.exact.renewal.paths import (
    AgeProcess,
    DecisionPath,
    Schedule,
    age_and_memory,
    all_paths,
    single_path,
)
from maintgym.exact.results import Losses, by_state

MOST_UNLISTED = 1e-6
"""The largest share of a policy's paths that may be cut off, for its values to be given."""


def _goes_on(process: AgeProcess, steps: DecisionPath) -> np.ndarray:
    """Return whether another decision may follow each step."""
    return (steps.operation < process.model.last_operation) & np.isfinite(steps.wait)


# With the optimal policy played afterwards.


def _scaled_pair_values(
    process: AgeProcess, table: Schedule, rate: float, steps: DecisionPath
) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's scaled Q*, and its scaled expected time."""
    cost, time = process.step_totals(steps)
    goes_on = _goes_on(process, steps)
    next_age = np.where(goes_on, steps.age + steps.wait, steps.age)
    next_memory = process.next_memory(steps.age, steps.memory, steps.operation)
    reached = goes_on * process.state_probability(next_age, next_memory)
    ahead = reached * table.value(next_age, next_memory)
    return cost - rate * time + ahead, time


def optimal_pair_values(
    process: AgeProcess, table: Schedule, rate: float, observations: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """Return Q* of each observation's action, given the optimal `table` and cost `rate`.

    In a state that cannot be reached, every action gets the state's own value.
    """
    # Each pair is a column of age, memory, operation and wait. Repeats are worked out once.
    columns = (*age_and_memory(process.model, observations), *process.model.decode(actions))
    distinct, same = np.unique(columns, axis=1, return_inverse=True)
    age, memory, operation, wait = distinct
    steps = DecisionPath(age, memory, operation, wait, weight=np.ones(len(age)))

    scaled, _ = _scaled_pair_values(process, table, rate, steps)
    probability = process.state_probability(age, memory)
    values = np.divide(scaled, probability, out=table.value(age, memory), where=probability > 0)
    return values[same.ravel()]


def path_losses(process: AgeProcess, table: Schedule, rate: float, steps: DecisionPath) -> Losses:
    """Return what the steps from a new machine add to the optimal cost `rate`, by state."""
    scaled, time = _scaled_pair_values(process, table, rate, steps)
    probability = process.state_probability(steps.age, steps.memory)
    scaled_regret = scaled - probability * table.value(steps.age, steps.memory)
    cycle_length = steps.weight @ time
    rows = Losses(
        observations=process.observe(steps.age, steps.memory),
        actions=process.model.action(steps.operation, steps.wait),
        visits=steps.weight * probability,
        losses=steps.weight * scaled_regret / cycle_length,
    )
    _, state_numbers = np.unique(steps.age + 1j * steps.memory, return_inverse=True)
    return by_state(state_numbers, rows)


# With any policy played afterwards.


class StepOutcomes(NamedTuple):
    """What each of some steps costs, and where it leads."""

    net_cost: np.ndarray
    """Its scaled cost less rate * time."""
    goes_on: np.ndarray
    """Whether another decision may follow."""
    next_state: np.ndarray
    """The state of that decision, as a complex number."""


def _outcomes(process: AgeProcess, steps: DecisionPath, rate: float) -> StepOutcomes:
    model = process.model
    cost, time = process.step_totals(steps)
    goes_on = _goes_on(process, steps)
    next_age = steps.age + np.where(goes_on, steps.wait, 0)
    if not model.continuous:  # so that sums of waits which differ only by rounding match
        next_age = np.rint(next_age / model.tick) * model.tick
    next_memory = process.next_memory(steps.age, steps.memory, steps.operation)
    return StepOutcomes(
        net_cost=cost - rate * time, goes_on=goes_on, next_state=next_age + 1j * next_memory
    )


def policy_pair_values(
    process: AgeProcess, policy: Act, rate: float, observations: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """Return the value of each observation's action, followed by `policy` at its own cost `rate`.

    It is 0 in a state that cannot be reached.
    """
    age, memory = age_and_memory(process.model, observations)
    operation, wait = process.model.decode(actions)
    steps = DecisionPath(age, memory, operation, wait, weight=np.ones(len(age)))

    scaled, goes_on, next_state = _outcomes(process, steps, rate)
    if goes_on.any():
        states, same = np.unique(next_state[goes_on], return_inverse=True)
        # With continuous actions, the paths from different states never meet.
        values_of = _along_separate_paths if process.model.continuous else _along_meeting_paths
        scaled[goes_on] += values_of(process, policy, rate, states)[same]
    probability = process.state_probability(age, memory)
    return np.divide(scaled, probability, out=np.zeros(len(age)), where=probability > 0)


def _along_separate_paths(
    process: AgeProcess, policy: Act, rate: float, states: np.ndarray
) -> np.ndarray:
    """Return a policy's scaled value in each state, by adding up the path from each."""
    paths = (single_path(process, policy, np.array([state.real, state.imag])) for state in states)
    # A path is None only for a random policy, and continuous actions are never probabilities.
    costs_and_lengths = np.array([process.total(path) for path in paths if path])
    return costs_and_lengths @ [1, -rate]


def _along_meeting_paths(
    process: AgeProcess, policy: Act, rate: float, states: np.ndarray
) -> np.ndarray:
    """Return a policy's scaled value in each state, by solving V = c + P V over its visits."""
    steps = all_paths(process, policy, ages=states.real, memories=states.imag)
    reached = steps.weight * process.state_probability(steps.age, steps.memory)
    unlisted = reached[np.isinf(steps.wait) & (steps.age < process.horizon)].sum()
    if unlisted > MOST_UNLISTED * process.state_probability(states.real, states.imag).sum():
        raise TooLargeError(
            "The policy's paths from these observations are too many to follow. Ask about "
            "fewer at a time, or raise tick."
        )

    # Each step goes from a source to a target among the visited states, with a probability.
    visited, source = np.unique(steps.age + 1j * steps.memory, return_inverse=True)
    size = len(visited)
    probability = steps.weight / np.maximum(np.bincount(source, steps.weight), 1e-300)[source]
    net_cost, goes_on, next_state = _outcomes(process, steps, rate)
    target = np.searchsorted(visited, next_state).clip(max=size - 1)
    # A step to a state that was too unlikely to be listed gets no later value.
    rows = np.flatnonzero(goes_on & (visited[target] == next_state))

    # The system is triangular, since age only rises.
    places = (source[rows].astype(np.intc), target[rows].astype(np.intc))  # as SciPy 1.14 needs
    moves = sparse.csr_array((probability[rows], places), (size, size))
    system = sparse.eye_array(size, format="csr") - moves
    costs = np.bincount(source, probability * net_cost)
    values = spsolve_triangular(system, costs, lower=False)
    return values[np.searchsorted(visited, states)]
