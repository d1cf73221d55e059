"""One period of a machine whose wear is seen only at inspections."""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import Numbers, compiled
from maintgym.envs.engine.draws import choose, uniform

# The belief fills the columns from BELIEF on. The true wear is the last column.
PERIOD, KNOWN_WEAR, SINCE, PM_ALLOWED, BELIEF = range(5)
INSPECTION, PM, REPAIR, BACKLOG = range(4)


class Parameters(NamedTuple):
    demand: np.ndarray
    mean_stay: np.ndarray
    jump_aliases: np.ndarray
    beliefs: np.ndarray
    """Indexed by periods since, then by the last known wear."""
    expected_failures: np.ndarray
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


@compiled
def shortfall(
    p: Parameters, period: int, wear: int | np.ndarray, stopped: Numbers, failures: Numbers
) -> Numbers:
    """The demand left unmet by a machine that produces from `wear` and is `stopped` for a time."""
    uptime = np.maximum(p.period_length - stopped - p.repair_time * failures, 0.0)
    return np.maximum(p.demand[period] - uptime * p.production_rate[wear], 0.0)


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Drop a PM that is not allowed, and an inspection after the horizon."""
    pm, inspect = action[0] >= 2, int(action[0]) & 1
    action[0] = 2 * (pm and state[PM_ALLOWED] > 0) + inspect * (state[PERIOD] + 1 < len(p.demand))


@compiled
def _run(p: Parameters, wear: int, stream: np.ndarray) -> tuple[int, int]:
    """Run the chain for a period. Returns the wear at its end, and the repairs made."""
    failed, repairs, left = len(p.mean_stay) - 1, 0, p.period_length
    while True:
        if wear == failed:
            if not p.sampled:
                return wear, repairs
            wear, repairs = failed - 1, repairs + 1
        left += p.mean_stay[wear] * math.log(uniform(stream))
        if left <= 0:
            return wear, repairs
        wear = choose(p.jump_aliases[wear], stream)


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    period, wear = int(state[PERIOD]), int(state[-1])
    pm, inspect_next = action[0] >= 2, int(action[0]) & 1

    inspected = state[SINCE] == 0
    costs[INSPECTION] = p.inspection_cost * inspected
    stopped = p.inspection_time * inspected
    if pm:
        costs[PM] = p.pm_cost[wear]
        stopped += p.pm_time[wear]
        wear = 0
        state[KNOWN_WEAR], state[SINCE], state[PM_ALLOWED] = 0, 0, not p.pm_needs_inspection

    end_wear, repairs = _run(p, wear, stream)
    failures = repairs if p.sampled else p.expected_failures[wear]
    costs[REPAIR] = p.repair_cost * failures
    costs[BACKLOG] = p.backlog_cost * shortfall(p, period, wear, stopped, failures)

    state[PERIOD], state[-1] = period + 1, end_wear
    state[SINCE] += 1
    if inspect_next:
        state[KNOWN_WEAR], state[SINCE], state[PM_ALLOWED] = end_wear, 0, True
    for level in range(len(p.mean_stay)):
        state[BELIEF + level] = p.beliefs[int(state[SINCE]), int(state[KNOWN_WEAR]), level]
    return p.period_length, period + 1 == len(p.demand)
