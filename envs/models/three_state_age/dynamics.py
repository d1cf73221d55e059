"""One decision for a machine that may have shifted out of control unseen.

`p` is the model's parameters, and `stream` the episode's random stream. `step` changes `state` in
place, and writes its charges into `costs`, which has a zeroed entry for each kind. Discounting is
played as a cut, which ends the cycle at an exponential time. The time that PM or a repair takes
counts towards the cycle.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, WaitCoding, decode, leave_instead, time_to_cut
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.kernels import counting_failures

# The columns of the state. `CLEAN_AGE` is the age at which the machine was last seen in control.
# The ages at which it will shift and fail are drawn when it is new, and are hidden.
STATE_WIDTH = 4
AGE, CLEAN_AGE, SHIFT_AGE, FAILURE_AGE = range(STATE_WIDTH)
# The kinds of cost.
IN_CONTROL, OUT_OF_CONTROL, PM, CM, INSPECTION = range(5)


class Parameters(NamedTuple):
    """What `step` reads. All but `coding` are the model's fields of the same names."""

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
    """Change a new machine's operation to `leave`, since a cycle must open with a wait."""
    if state[AGE] == 0:
        leave_instead(p.coding, action)


@compiled
def _pay_for_running(p: Parameters, state: np.ndarray, costs: np.ndarray) -> None:
    """Charge the whole cycle's time in control and out of control.

    It is paid only when the cycle ends, since paying on the way would betray the shift.
    """
    in_control = min(state[AGE], state[SHIFT_AGE])
    costs[IN_CONTROL] = p.in_control_cost * in_control
    costs[OUT_OF_CONTROL] = p.out_of_control_cost * (state[AGE] - in_control)


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one decision. Return the time taken, whether the cycle has ended, and the failures."""
    operation, wait = decode(p.coding, action)
    maintain = operation == p.coding.operations - 1  # PM is the last operation
    if operation != LEAVE and not maintain:  # an inspection, with PM if it finds a shift
        costs[INSPECTION] = p.inspection_cost
        maintain = state[SHIFT_AGE] <= state[AGE]
        if not maintain:
            state[CLEAN_AGE] = state[AGE]

    cut = time_to_cut(p.discount_rate, stream)
    if maintain:
        costs[PM] = p.pm_cost
        _pay_for_running(p, state, costs)
        return min(p.pm_time, cut), True, 0.0

    # The machine runs until the wait is over, it fails, or discounting cuts the cycle.
    life_left = state[FAILURE_AGE] - state[AGE]
    state[AGE] += min(life_left, wait, cut)
    if min(life_left, cut) > wait:
        return wait, False, 0.0
    failed = life_left <= cut
    costs[CM] = p.cm_cost * failed
    _pay_for_running(p, state, costs)
    return min(life_left + p.cm_time, cut), True, 1.0 * failed
