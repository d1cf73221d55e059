"""One visit to a wearing machine: leave it, attempt PM or force PM, then wait for the next.

`p` is the model's parameters, and `stream` the episode's random stream. `step` changes `state` in
place, and writes its charges into `costs`, which has a zeroed entry for each kind. An attempt
succeeds with the probability `AVAILABILITY`, and is otherwise refused. Discounting is played as a
cut, which ends the cycle at an exponential time.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, WaitCoding, decode, leave_instead, time_to_cut
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import even_beta, gamma, uniform
from maintgym.envs.engine.kernels import counting_failures
from maintgym.envs.models.rescheduling import CM, try_pm

# The visible columns of the state, and then the hidden ones, which are counted from the end.
# The state has `AGE` and `SCALE` only if units are unlike, which is if each has a scale of its own.
WEAR, REFUSALS, NEW, AGE = range(4)
SCALE, AVAILABILITY = -2, -1
WIDTH_IF_ALIKE = 4
WIDTH_IF_UNLIKE = 6

# The kinds of cost that follow those of `rescheduling`.
INSPECTION, DOWNTIME = 4, 5

HALVINGS = 10
"""The time of a failure is found to about a thousandth of the wait, and drawn evenly within it."""


class Parameters(NamedTuple):
    """What `step` reads. All but `coding` are the model's fields of the same names."""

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
    """Change a new machine's operation to `leave`, since a cycle must open with a wait."""
    if state[NEW]:
        leave_instead(p.coding, action)


@compiled
def _time_failed(
    p: Parameters, before: float, after: float, wait: float, stream: np.ndarray
) -> float:
    """Draw how long ago the wear crossed the failure level, by halving a gamma bridge.

    The wear rose from `before` to `after` during the `wait` that has just ended.
    """
    time_failed = 0.0
    span = wait  # of the interval that holds the crossing
    for _ in range(HALVINGS):
        span /= 2
        # Given both ends, the first half's share of a gamma process's rise is a symmetric beta.
        midway = before + (after - before) * even_beta(p.shape_rate * span, stream)
        if midway >= p.failure_level:
            after = midway
            time_failed += span
        else:
            before = midway
    return time_failed + span * uniform(stream)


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

    # The next visit takes place unless discounting cuts the cycle first.
    cut = time_to_cut(p.discount_rate, stream)
    visited = wait < cut
    elapsed = min(wait, cut)

    scale = p.scale
    if p.scale_spread > 0:
        scale = state[SCALE]
        state[AGE] += elapsed
    before = state[WEAR]
    after = before + scale * gamma(p.shape_rate * elapsed, stream)
    state[WEAR] = after
    state[NEW] = 0
    failed = after >= p.failure_level

    # The inspection and the repair both fall at the visit that ends the wait.
    # After a refused attempt the visit is free, since the cost of rescheduling has paid for it.
    costs[INSPECTION] = p.inspection_cost * (visited & (operation == LEAVE))
    costs[CM] = p.cm_cost * (visited & failed)
    if p.downtime_cost > 0 and failed:
        costs[DOWNTIME] = p.downtime_cost * _time_failed(p, before, after, elapsed, stream)
    return elapsed, failed or not visited, 1.0 * failed
