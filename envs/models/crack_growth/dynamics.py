"""One year of a system with fatigue cracks: repair, grow, pay the risk, and read the signals.

A row of state holds the period, each component's age, and each one's belief over the bins. Its
hidden part holds each component's true bin, its last signal, and some room to work in.

A bin is a range of crack sizes. The risk is the share of `failure_cost` that a period is charged:
the rise in the believed probability that the system is down. The published form measures that rise
from before the repairs, and charges the whole probability if it fell.

A failure is the system's going down. It is counted by its believed probability, unless the true
state is charged, so that the count betrays no more than the cost.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.inspected import (
    FAILURE_COST,
    INSPECT,
    INSPECTION_COST,
    NO_SIGNAL,
    PERIOD,
    REPAIR,
    REPAIR_COST,
    SETUP_COST,
    WAIT,
    is_down,
    probability_down,
    published_risk,
)
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import uniform
from maintgym.envs.engine.kernels import counting_failures

AGE_AT = 1
"""The column of the state at which the ages begin, after the period."""
DETECTED = 1
"""The signal of an inspection that finds a crack. That of one that finds none is 0."""


class Parameters(NamedTuple):
    """What `step` reads. The last bin is failure."""

    chains: np.ndarray
    """The transition probabilities, by age, bin and next bin."""
    moves: np.ndarray
    """`chains` in a sparse form, for the filter. The row of an age has each bin's probability of
    staying, then each one's of moving up by one, and then that of each of the `jumps`."""
    jumps: np.ndarray
    """The bin and the next bin of every longer move that can happen. Only large cracks make any."""
    initial: np.ndarray
    """The probability of each bin in a new component."""
    likelihoods: np.ndarray
    """The probability of an inspection's signal, by signal and bin."""
    repair_cost: float
    inspection_cost: float
    setup_cost: float
    failure_cost: float
    required: int
    periods: int
    onset: bool
    """Whether the risk is the probability of failing in the period, and not the published one."""
    charge_true_state: bool
    # Where each part of the state begins.
    belief_at: int
    wear_at: int
    signals_at: int
    scratch_at: int


def sparse(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `moves` and the `jumps` that `Parameters` describes, from the full `chains`."""
    jumps = np.argwhere(np.triu(chains.any(axis=0), k=2))
    stays = np.diagonal(chains, offset=0, axis1=1, axis2=2)
    rises = np.diagonal(chains, offset=1, axis1=1, axis2=2)
    moves = np.hstack([stays, rises, chains[:, *jumps.T]])
    return np.ascontiguousarray(moves), np.ascontiguousarray(jumps, np.uint32)


@compiled
def _drawn(probabilities: np.ndarray, first: int, draw: float) -> int:
    """Return the bin that a uniform `draw` stands for. Bins before `first` have probability 0.

    If rounding leaves some of the draw over, it returns the last bin that is possible.
    """
    found = first
    for level in range(first, len(probabilities)):
        if probabilities[level] > 0:
            found = level
            draw -= probabilities[level]
            if draw < 0:
                break
    return found


@compiled
def _grow_belief(p: Parameters, belief: np.ndarray, age: int, before: np.ndarray) -> None:
    """Move one component's `belief` on by a period's growth, in place.

    `before` is room to work in, which receives a copy of the old belief.
    """
    bins = len(belief)
    moves = p.moves[age]
    for level in range(bins):
        before[level] = belief[level]

    # Each bin but the first is reached by staying in it, or by rising from the one below.
    belief[0] *= moves[0]
    later = belief[1:]
    stays = moves[1:]
    rises = moves[bins:]
    for level in range(bins - 1):
        later[level] = later[level] * stays[level] + before[level] * rises[level]

    jump_probabilities = moves[2 * bins - 1 :]
    for jump in range(len(p.jumps)):
        source = p.jumps[jump, 0]
        target = p.jumps[jump, 1]
        belief[target] += before[source] * jump_probabilities[jump]


@compiled
def _condition(belief: np.ndarray, likelihood: np.ndarray) -> None:
    """Update `belief` in place by Bayes' rule, for a signal with this `likelihood` in each bin."""
    total = 0.0
    for level in range(len(belief)):
        total += belief[level] * likelihood[level]
    scale = 1 / total
    for level in range(len(belief)):
        belief[level] *= likelihood[level] * scale


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one period. Return its length, whether it was the last, and its failures."""
    bins = len(p.initial)
    # These are views, so writing to them changes the state.
    ages = state[AGE_AT : p.belief_at]
    beliefs = state[p.belief_at : p.wear_at]
    failed = beliefs[bins - 1 :: bins]  # each component's probability of having failed
    wear = state[p.wear_at : p.signals_at]
    scratch = state[p.scratch_at :]
    components = len(wear)

    down_at_start = probability_down(failed, p.required, scratch)
    has_repairs = False
    for component in range(components):
        if action[component] == REPAIR:
            failed[component] = p.initial[-1]
            has_repairs = True
    down_repaired = probability_down(failed, p.required, scratch) if has_repairs else down_at_start

    # Repair or grow. Each component makes one draw here and one for its signal, whatever the
    # operation, for common random numbers.
    working = 0  # after the repairs
    for component in range(components):
        belief = beliefs[component * bins : (component + 1) * bins]
        draw = uniform(stream)
        if action[component] == REPAIR:
            for level in range(bins):
                belief[level] = p.initial[level]
            wear[component] = _drawn(p.initial, 0, draw)
            ages[component] = 0
            working += wear[component] < bins - 1
        else:
            age = int(ages[component])
            level = int(wear[component])
            working += level < bins - 1
            _grow_belief(p, belief, age, scratch)
            wear[component] = _drawn(p.chains[age, level], level, draw)
            ages[component] = age + 1

    down_after = probability_down(failed, p.required, scratch)
    if p.charge_true_state:
        failures = 1.0 * (working >= p.required and is_down(wear, bins - 1, p.required))
    else:
        failures = max(down_after - down_repaired, 0.0)
    risk = failures if p.onset else published_risk(down_at_start, down_after)
    costs[FAILURE_COST] = p.failure_cost * risk

    # Inspect, and pay for the work.
    for component in range(components):
        operation = action[component]
        detected = uniform(stream) < p.likelihoods[DETECTED, int(wear[component])]
        state[p.signals_at + component] = detected if operation == INSPECT else NO_SIGNAL
        if operation == INSPECT:
            belief = beliefs[component * bins : (component + 1) * bins]
            _condition(belief, p.likelihoods[int(detected)])
        costs[REPAIR_COST] += p.repair_cost * (operation == REPAIR)
        costs[INSPECTION_COST] += p.inspection_cost * (operation == INSPECT)
        costs[SETUP_COST] = max(costs[SETUP_COST], p.setup_cost * (operation != WAIT))

    state[PERIOD] += 1
    return 1.0, state[PERIOD] == p.periods, failures
