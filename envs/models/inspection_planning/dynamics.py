"""One period of a machine whose wear is seen only at inspections.

`p` is the model's parameters, and `stream` the episode's random stream. `step` changes `state` in
place, and writes its charges into `costs`, which has a zeroed entry for each kind. The last state
of wear is failure.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import Numbers, compiled
from maintgym.envs.engine.draws import choose, uniform
from maintgym.envs.engine.kernels import counting_failures

# The columns of the state. `KNOWN_WEAR` is what the last inspection or PM showed, and `SINCE`
# counts the periods since then. The belief fills the columns from `BELIEF` on, one for each state.
# The true wear follows it, and is hidden.
PERIOD, KNOWN_WEAR, SINCE, PM_ALLOWED, BELIEF = range(5)
TRUE_WEAR = -1
# The kinds of cost.
INSPECTION, PM, REPAIR, BACKLOG = range(4)
# An action is the sum of those of these flags that are set.
INSPECT_FLAG, PM_FLAG = 1, 2


class Parameters(NamedTuple):
    """What `step` reads. Most are the model's fields of the same names."""

    demand: np.ndarray
    mean_stay: np.ndarray
    """The mean time in each state, before the wear jumps."""
    jump_aliases: np.ndarray
    """Where the wear jumps from each state, as the alias tables that `choose` draws from."""
    beliefs: np.ndarray
    """The probability of the wear, by periods since it was known, known wear and present wear."""
    expected_failures: np.ndarray
    """The paper's approximate count of a period's failures, by the wear at its start."""
    pm_cost: np.ndarray
    pm_time: np.ndarray
    production_rate: np.ndarray
    period_length: float
    inspection_cost: float
    inspection_time: float
    repair_cost: float
    repair_time: float
    backlog_cost: float
    pm_needs_inspection: bool
    sampled: bool
    """Whether failures are drawn and repaired. If not, `expected_failures` are charged."""


@compiled
def shortfall(
    p: Parameters, period: int, wear: int | np.ndarray, stopped: Numbers, failures: Numbers
) -> Numbers:
    """Return the demand that is left unmet in a `period` that opens at this `wear`.

    The machine is `stopped` for a time by inspection and PM, and for a repair after each of its
    `failures`.
    """
    uptime = np.maximum(p.period_length - stopped - p.repair_time * failures, 0.0)
    return np.maximum(p.demand[period] - uptime * p.production_rate[wear], 0.0)


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Drop a PM that is not allowed, and an inspection after the horizon."""
    pm = action[0] >= PM_FLAG and state[PM_ALLOWED] > 0
    inspect_next = int(action[0]) & INSPECT_FLAG
    has_next_period = state[PERIOD] + 1 < len(p.demand)
    action[0] = PM_FLAG * pm + inspect_next * has_next_period


@compiled
def _run(p: Parameters, wear: int, stream: np.ndarray) -> tuple[int, int]:
    """Run the chain of wear for a period. Return the wear at its end, and the repairs made."""
    failed = len(p.mean_stay) - 1
    repairs = 0
    time_left = p.period_length
    while True:
        if wear == failed:
            if not p.sampled:
                return wear, repairs
            wear = failed - 1  # a minimal repair restores the last working state
            repairs += 1
        time_left += p.mean_stay[wear] * math.log(uniform(stream))  # less an exponential stay
        if time_left <= 0:
            return wear, repairs
        wear = choose(p.jump_aliases[wear], stream)


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one period. Return its length, whether it was the last, and its failures."""
    period = int(state[PERIOD])
    wear = int(state[TRUE_WEAR])
    pm = action[0] >= PM_FLAG
    inspect_next = int(action[0]) & INSPECT_FLAG

    # An inspection is chosen in the period before, and is paid for in the one that it opens.
    inspected = state[SINCE] == 0
    costs[INSPECTION] = p.inspection_cost * inspected
    stopped = p.inspection_time * inspected
    if pm:
        costs[PM] = p.pm_cost[wear]
        stopped += p.pm_time[wear]
        wear = 0
        state[KNOWN_WEAR] = 0
        state[SINCE] = 0
        state[PM_ALLOWED] = not p.pm_needs_inspection

    # `wear` stays that at the period's start, after any PM, and sets the period's output.
    end_wear, repairs = _run(p, wear, stream)
    failures = repairs if p.sampled else p.expected_failures[wear]
    costs[REPAIR] = p.repair_cost * failures
    costs[BACKLOG] = p.backlog_cost * shortfall(p, period, wear, stopped, failures)

    state[PERIOD] = period + 1
    state[TRUE_WEAR] = end_wear
    state[SINCE] += 1
    if inspect_next:
        state[KNOWN_WEAR] = end_wear
        state[SINCE] = 0
        state[PM_ALLOWED] = True
    for level in range(len(p.mean_stay)):
        state[BELIEF + level] = p.beliefs[int(state[SINCE]), int(state[KNOWN_WEAR]), level]
    return p.period_length, period + 1 == len(p.demand), failures
