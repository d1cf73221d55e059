"""One visit to a wearing machine: leave it, attempt PM or force PM, then wait for the next."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, Coding, decode, leave_instead
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import even_beta, gamma, uniform
from maintgym.envs.models.rescheduling import CM, try_pm

WEAR, REFUSALS, NEW, AVAILABILITY = range(4)
INSPECTION, DOWNTIME = 4, 5


class Parameters(NamedTuple):
    coding: Coding
    pm_cost: float
    cm_cost: float
    reschedule_cost: float
    shutdown_cost: float
    inspection_cost: float
    downtime_cost: float
    shape_rate: float
    scale: float
    failure_level: float


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """A cycle opens with a wait."""
    if state[NEW]:
        leave_instead(p.coding, action)


@compiled
def _time_failed(
    p: Parameters, before: float, after: float, wait: float, stream: np.ndarray
) -> float:
    """How long ago the wear crossed the failure level, by halving a gamma bridge."""
    failed = 0.0
    for _ in range(10):
        wait /= 2
        midway = before + (after - before) * even_beta(p.shape_rate * wait, stream)
        if midway >= p.failure_level:
            after, failed = midway, failed + wait
        else:
            before = midway
    return failed + wait * uniform(stream)


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    operation, wait = decode(p.coding, action)
    if operation == LEAVE:
        costs[INSPECTION] = p.inspection_cost
    elif try_pm(p, operation, state[AVAILABILITY], stream, costs):
        return 0.0, True
    else:
        state[REFUSALS] += 1

    before = state[WEAR]
    after = before + p.scale * gamma(p.shape_rate * wait, stream)
    state[WEAR], state[NEW] = after, 0
    failed = after >= p.failure_level
    costs[CM] = p.cm_cost * failed
    if p.downtime_cost > 0 and failed:
        costs[DOWNTIME] = p.downtime_cost * _time_failed(p, before, after, wait, stream)
    return wait, failed
