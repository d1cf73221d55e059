"""One period of a fleet: maintain some machines, run them all, and let them wear."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import choose

PERIOD, WEAR = range(2)
RUNNING, PM, REPAIR, SETUP = range(4)


class Parameters(NamedTuple):
    """Arrays are indexed by machine, then by state."""

    wear_aliases: np.ndarray
    running_cost: np.ndarray
    failed: np.ndarray
    pm_cost: np.ndarray
    repair_cost: np.ndarray
    setup_cost: float
    crews: int
    periods: int


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """With more requests than crews, serve the machines fewest states from failure first.

    Ties go to the lower machine number.
    """
    if action.sum() <= p.crews:
        return
    free = p.crews
    for distance in range(p.wear_aliases.shape[1]):
        for machine in range(len(action)):
            if action[machine] * (p.failed[machine] - state[WEAR + machine] == distance):
                action[machine] = free > 0
                free -= 1


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    for machine in range(len(action)):
        wear = int(state[WEAR + machine])
        if action[machine]:
            if wear == p.failed[machine]:
                costs[REPAIR] += p.repair_cost[machine]
            else:
                costs[PM] += p.pm_cost[machine]
            costs[SETUP], wear = p.setup_cost, 0
        costs[RUNNING] += p.running_cost[machine, wear]
        state[WEAR + machine] = choose(p.wear_aliases[machine, wear], stream)
    state[PERIOD] += 1
    return 1.0, state[PERIOD] == p.periods
