"""One decision in a machine's life: leave it, attempt PM or force PM, then wait.

`p` is the model's parameters, and `stream` the episode's random stream. `step` changes `state` in
place, and writes its charges into `costs`, which has a zeroed entry for each kind. An attempt is
refused if the machine is busy. A minimal repair leaves the age as it is. Discounting is played as a
cut, which ends the cycle at an exponential time.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, WaitCoding, decode, leave_instead, time_to_cut
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import poisson
from maintgym.envs.engine.kernels import counting_failures
from maintgym.envs.models.rescheduling import CM, try_pm

# The columns of the state. The last two are hidden. `LIFE` is the age at which the machine will
# fail or, under minimal repair, the oldest age that is followed. `AVAILABILITY` is the probability
# that an attempt succeeds. `YOUTH` follows from the age, and is there only to help learners.
STATE_WIDTH = 5
AGE, REFUSALS, YOUTH, LIFE, AVAILABILITY = range(STATE_WIDTH)


class Parameters(NamedTuple):
    """What `step` reads. Most are the model's fields of the same names."""

    coding: WaitCoding
    pm_cost: float
    cm_cost: float
    reschedule_cost: float
    shutdown_cost: float
    discount_rate: float
    hazards: np.ndarray
    """The log of the cumulative hazard, at even steps in log age. Empty if repairs renew."""
    log_youngest: float
    """The log of the age of the first of `hazards`."""
    log_step: float
    """The step in log age from one of `hazards` to the next."""


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """Change a new machine's operation to `leave`, since a cycle must open with a wait."""
    if state[AGE] == 0:
        leave_instead(p.coding, action)


@compiled
def _cumulative_hazard(p: Parameters, age: float) -> float:
    """Return the expected number of failures by `age`, under minimal repair.

    It interpolates the table with straight lines in log-log, which a Weibull follows exactly.
    """
    if age <= 0:
        return 0.0
    place = (math.log(age) - p.log_youngest) / p.log_step
    # Beyond either end of the table, its nearest segment is extended.
    below = min(max(int(place), 0), len(p.hazards) - 2)
    rise = p.hazards[below + 1] - p.hazards[below]
    return math.exp(p.hazards[below] + (place - below) * rise)


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one decision. Return the time taken, whether the cycle has ended, and the failures."""
    operation, wait = decode(p.coding, action)
    if operation != LEAVE:
        if try_pm(p, operation, state[AVAILABILITY], stream, costs):
            return 0.0, True, 0.0
        state[REFUSALS] += 1

    # The machine runs until the wait is over, its life ends, or discounting cuts the cycle.
    life_left = state[LIFE] - state[AGE]
    cut = time_to_cut(p.discount_rate, stream)
    elapsed = min(life_left, wait, cut)

    if len(p.hazards):  # under minimal repair, failures are a Poisson process
        expected = _cumulative_hazard(p, state[AGE] + elapsed) - _cumulative_hazard(p, state[AGE])
        failures = 1.0 * poisson(max(expected, 0.0), stream)
    else:
        failures = 1.0 * (life_left == elapsed)
    costs[CM] = p.cm_cost * failures

    state[AGE] += elapsed
    state[YOUTH] = max(state[YOUTH] - elapsed, 0)
    return elapsed, min(life_left, cut) <= wait, failures
