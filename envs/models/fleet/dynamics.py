"""One period of a fleet: maintain some machines, run them all, and let them wear.

`p` is the model's parameters, and `stream` the episode's random stream. `step` changes `state` in
place, and writes its charges into `costs`, which has a zeroed entry for each kind.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import choose
from maintgym.envs.engine.kernels import counting_failures

# The state is the period, and then each machine's wear in the columns from `WEAR` on.
PERIOD, WEAR = range(2)
# The kinds of cost.
RUNNING, PM, REPAIR, SETUP = range(4)


class Parameters(NamedTuple):
    """What `step` reads. Arrays are indexed by machine, and then by state."""

    wear_aliases: np.ndarray
    """The transition probabilities, as the alias tables that `choose` draws from."""
    running_cost: np.ndarray
    failed: np.ndarray
    """The number of each machine's failure state."""
    pm_cost: np.ndarray
    repair_cost: np.ndarray
    setup_cost: float
    crews: int
    periods: int


@compiled
def nearest(p: Parameters, state: np.ndarray, action: np.ndarray) -> None:
    """With more requests than crews, serve the machines fewest states from failure first.

    Ties go to the lower machine number. The engine calls this before `step`, to change `action` in
    place to the nearest allowed one.
    """
    if action.sum() <= p.crews:
        return
    free_crews = p.crews
    most_states = p.wear_aliases.shape[1]
    for distance in range(most_states):
        for machine in range(len(action)):
            is_its_turn = p.failed[machine] - state[WEAR + machine] == distance
            if action[machine] * is_its_turn:
                action[machine] = free_crews > 0
                free_crews -= 1


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one period. Return its length, whether it was the last, and its failures.

    `action` has a flag for each machine, which says whether to maintain it.
    """
    failures = 0.0
    for machine in range(len(action)):
        wear = int(state[WEAR + machine])
        if action[machine]:
            if wear == p.failed[machine]:
                costs[REPAIR] += p.repair_cost[machine]
            else:
                costs[PM] += p.pm_cost[machine]
            costs[SETUP] = p.setup_cost
            wear = 0
        costs[RUNNING] += p.running_cost[machine, wear]
        next_wear = choose(p.wear_aliases[machine, wear], stream)
        failures += (next_wear == p.failed[machine]) & (wear != next_wear)
        state[WEAR + machine] = next_wear
    state[PERIOD] += 1
    return 1.0, state[PERIOD] == p.periods, failures
