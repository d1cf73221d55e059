"""One step of a finite MDP: draw one of the pair's outcomes.

A state row holds any period that is shown, the observation's numbers, any period that is not
shown, and last the number of the state.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.own_observations import place_of
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import uniform
from maintgym.envs.engine.kernels import counting_failures

NO_COLUMN = -1
"""The value of `period_at` when a state row holds no period."""


class Parameters(NamedTuple):
    """The tables that the compiled functions read, and where a state row holds each part."""

    starts: np.ndarray
    """As in `OutcomeList`, whose `targets`, `costs`, `durations` and `failures` follow."""
    targets: np.ndarray
    costs: np.ndarray
    durations: np.ndarray
    failures: np.ndarray
    cumulative: np.ndarray
    """For each outcome, its probability and those of its pair's earlier ones."""
    ends: np.ndarray
    """By state, whether arriving there ends an episode."""
    observation_of: np.ndarray
    """By state, its row of `observations`."""
    observations: np.ndarray
    allowed: np.ndarray
    """By observation and action."""
    has_masks: bool
    levels: np.ndarray
    """How many values each column of an action takes."""
    periods: int
    period_at: int
    observation_at: int
    state_at: int


@compiled
def _action_number(p: Parameters, action: np.ndarray) -> int:
    number = 0
    for column in range(len(p.levels)):
        number = number * p.levels[column] + int(action[column])
    return number


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Play an action that is not allowed as the first that is."""
    if not p.has_masks:
        return
    if len(state) > p.state_at:
        seen = p.observation_of[int(state[p.state_at])]
    else:  # only the observation was given
        seen = place_of(p.observations, state, p.observation_at)
    if seen < 0 or p.allowed[seen, _action_number(p, action)]:
        return
    number = 0
    while not p.allowed[seen, number]:
        number += 1
    for column in range(len(p.levels) - 1, -1, -1):
        action[column] = number % p.levels[column]
        number //= p.levels[column]


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play an allowed action. Return the time taken, whether it is the end, and the failures."""
    pair = int(state[p.state_at]) * p.allowed.shape[1] + _action_number(p, action)
    draw = uniform(stream)
    # A binary search finds the first outcome whose cumulative probability reaches the draw.
    outcome = p.starts[pair]
    last = p.starts[pair + 1] - 1
    while outcome < last:
        middle = (outcome + last) // 2
        if p.cumulative[middle] < draw:
            outcome = middle + 1
        else:
            last = middle

    target = p.targets[outcome]
    costs[0] = p.costs[outcome]
    state[p.state_at] = target
    seen = p.observation_of[target]
    for column in range(p.observations.shape[1]):
        state[p.observation_at + column] = p.observations[seen, column]
    ended = p.ends[target]
    if p.period_at != NO_COLUMN:
        state[p.period_at] += 1
        ended |= state[p.period_at] == p.periods
    return p.durations[outcome], ended, p.failures[outcome]
