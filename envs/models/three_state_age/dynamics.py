"""One decision for a machine that may have shifted out of control unseen."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, WaitCoding, decode, leave_instead, time_to_cut
from maintgym.envs.engine.compiling import compiled

AGE, CLEAN_AGE, SHIFT_AGE, FAILURE_AGE = range(4)
IN_CONTROL, OUT_OF_CONTROL, PM, CM, INSPECTION = range(5)


class Parameters(NamedTuple):
    coding: WaitCoding
    in_control_cost: float
    out_of_control_cost: float
    pm_cost: float
    cm_cost: float
    pm_time: float
    cm_time: float
    inspection_cost: float
    discount_rate: float


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """A cycle opens with a wait."""
    if state[AGE] == 0:
        leave_instead(p.coding, action)


@compiled
def _pay_for_running(p: Parameters, state: np.ndarray, costs: np.ndarray) -> None:
    """Paid only when the cycle ends, since paying on the way would betray the shift."""
    in_control = min(state[AGE], state[SHIFT_AGE])
    costs[IN_CONTROL] = p.in_control_cost * in_control
    costs[OUT_OF_CONTROL] = p.out_of_control_cost * (state[AGE] - in_control)


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    operation, wait = decode(p.coding, action)
    maintain = operation == p.coding.operations - 1
    if operation != LEAVE and not maintain:
        costs[INSPECTION] = p.inspection_cost
        maintain = state[SHIFT_AGE] <= state[AGE]
        if not maintain:
            state[CLEAN_AGE] = state[AGE]
    cut = time_to_cut(p.discount_rate, stream)
    if maintain:
        costs[PM] = p.pm_cost
        _pay_for_running(p, state, costs)
        return min(p.pm_time, cut), True

    left = state[FAILURE_AGE] - state[AGE]
    state[AGE] += min(left, wait, cut)
    if min(left, cut) > wait:
        return wait, False
    costs[CM] = p.cm_cost * (left <= cut)
    _pay_for_running(p, state, costs)
    return min(left + p.cm_time, cut), True
