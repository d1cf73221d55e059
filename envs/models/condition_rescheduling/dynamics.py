"""One visit to a wearing machine: leave it, attempt PM or force PM, then wait for the next."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, WaitCoding, decode, leave_instead, time_to_cut
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import even_beta, gamma, uniform
from maintgym.envs.models.rescheduling import CM, try_pm

WEAR, REFUSALS, NEW, AGE = range(4)
"""Only unlike units have an age. The hidden availability comes last, after their hidden scale."""
SCALE, AVAILABILITY = -2, -1
INSPECTION, DOWNTIME = 4, 5


class Parameters(NamedTuple):
    coding: WaitCoding
    pm_cost: float
    cm_cost: float
    reschedule_cost: float
    shutdown_cost: float
    inspection_cost: float
    downtime_cost: float
    shape_rate: float
    scale: float
    failure_level: float
    discount_rate: float
    scale_spread: float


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
    if operation != LEAVE:
        if try_pm(p, operation, state[AVAILABILITY], stream, costs):
            return 0.0, True
        state[REFUSALS] += 1

    cut = time_to_cut(p.discount_rate, stream)
    visited, elapsed = wait < cut, min(wait, cut)
    before = state[WEAR]
    scale = p.scale
    if p.scale_spread > 0:
        scale = state[SCALE]
        state[AGE] += elapsed
    after = before + scale * gamma(p.shape_rate * elapsed, stream)
    state[WEAR], state[NEW] = after, 0
    failed = after >= p.failure_level
    # The inspection and the repair both fall at the visit that ends the wait.
    costs[INSPECTION] = p.inspection_cost * (visited & (operation == LEAVE))
    costs[CM] = p.cm_cost * (visited & failed)
    if p.downtime_cost > 0 and failed:
        costs[DOWNTIME] = p.downtime_cost * _time_failed(p, before, after, elapsed, stream)
    return elapsed, failed or not visited
