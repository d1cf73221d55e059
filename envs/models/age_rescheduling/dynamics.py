"""One decision in a machine's life: leave it, attempt PM or force PM, then wait."""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, WaitCoding, decode, leave_instead, time_to_cut
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import poisson
from maintgym.envs.models.rescheduling import CM, try_pm

AGE, REFUSALS, YOUTH, LIFE, AVAILABILITY = range(5)


class Parameters(NamedTuple):
    coding: WaitCoding
    pm_cost: float
    cm_cost: float
    reschedule_cost: float
    shutdown_cost: float
    discount_rate: float
    hazards: np.ndarray
    """Under minimal repair, the log of the cumulative hazard, at even steps in log age."""
    log_youngest: float
    log_step: float


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """A cycle opens with a wait."""
    if state[AGE] == 0:
        leave_instead(p.coding, action)


@compiled
def _hazard(p: Parameters, age: float) -> float:
    """Straight lines between the table's entries, which a Weibull follows exactly."""
    if age <= 0:
        return 0.0
    place = (math.log(age) - p.log_youngest) / p.log_step
    below = min(max(int(place), 0), len(p.hazards) - 2)
    return math.exp(p.hazards[below] + (place - below) * (p.hazards[below + 1] - p.hazards[below]))


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    operation, wait = decode(p.coding, action)
    if operation != LEAVE:
        if try_pm(p, operation, state[AVAILABILITY], stream, costs):
            return 0.0, True
        state[REFUSALS] += 1

    left, cut = state[LIFE] - state[AGE], time_to_cut(p.discount_rate, stream)
    elapsed = min(left, wait, cut)
    if len(p.hazards):  # `LIFE` is then only the oldest age that is followed
        expected = _hazard(p, state[AGE] + elapsed) - _hazard(p, state[AGE])
        costs[CM] = p.cm_cost * poisson(max(expected, 0.0), stream)
    else:
        costs[CM] = p.cm_cost * (left == elapsed)
    state[AGE] += elapsed
    state[YOUTH] = max(state[YOUTH] - elapsed, 0)
    return elapsed, min(left, cut) <= wait
