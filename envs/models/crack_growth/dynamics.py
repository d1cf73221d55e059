"""One year of a system with fatigue cracks: repair, grow, pay the risk, and read the signals.

A row of state holds the period, each component's age, and each one's belief over the bins. Its
hidden part holds each component's true bin, its last signal, and some room to work in.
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
    probability_down,
    published_risk,
)
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import uniform

AGE_AT = 1


class Parameters(NamedTuple):
    """The last bin is failure."""

    chains: np.ndarray
    """By age, bin and next bin."""
    moves: np.ndarray
    """The same for the filter, by age: each bin's probability of staying, then each one's of moving
    up by one, and then that of each of the `jumps`."""
    jumps: np.ndarray
    """The bin and the next bin of every longer move that can happen. Only large cracks make any."""
    initial: np.ndarray
    likelihoods: np.ndarray
    """By signal and bin."""
    repair_cost: float
    inspection_cost: float
    setup_cost: float
    failure_cost: float
    required: int
    periods: int
    onset: bool
    # Where each part of the state begins.
    belief_at: int
    wear_at: int
    signals_at: int
    scratch_at: int


def sparse(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`moves` and `jumps`."""
    jumps = np.argwhere(np.triu(chains.any(axis=0), 2))
    parts = np.diagonal(chains, 0, 1, 2), np.diagonal(chains, 1, 1, 2), chains[:, *jumps.T]
    return np.ascontiguousarray(np.hstack(parts)), np.ascontiguousarray(jumps, np.uint32)


@compiled
def _drawn(probabilities: np.ndarray, first: int, draw: float) -> int:
    """The bin that a uniform `draw` stands for. Those before `first` have probability 0."""
    found = first
    for level in range(first, len(probabilities)):
        if probabilities[level] > 0:
            found, draw = level, draw - probabilities[level]
            if draw < 0:
                break
    return found


@compiled
def _grow_belief(p: Parameters, belief: np.ndarray, age: int, before: np.ndarray) -> None:
    bins, moves = len(belief), p.moves[age]
    for level in range(bins):
        before[level] = belief[level]
    belief[0] *= moves[0]
    later, stays, rises, jumps = belief[1:], moves[1:], moves[bins:], moves[2 * bins - 1 :]
    for level in range(bins - 1):
        later[level] = later[level] * stays[level] + before[level] * rises[level]
    for k in range(len(p.jumps)):
        belief[p.jumps[k, 1]] += before[p.jumps[k, 0]] * jumps[k]


@compiled
def _condition(belief: np.ndarray, likelihood: np.ndarray) -> None:
    total = 0.0
    for level in range(len(belief)):
        total += belief[level] * likelihood[level]
    scale = 1 / total
    for level in range(len(belief)):
        belief[level] *= likelihood[level] * scale


@compiled
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool]:
    bins, scratch = len(p.initial), state[p.scratch_at :]
    beliefs, wear = state[p.belief_at : p.wear_at], state[p.wear_at : p.signals_at]
    failed, ages = beliefs[bins - 1 :: bins], state[AGE_AT : p.belief_at]

    if p.onset:
        for i in range(len(wear)):
            if action[i] == REPAIR:
                failed[i] = p.initial[-1]
    before = probability_down(failed, p.required, scratch)

    # Each component makes two draws whatever the operation, for common random numbers.
    for i in range(len(wear)):
        belief, draw = beliefs[i * bins : (i + 1) * bins], uniform(stream)
        if action[i] == REPAIR:
            for level in range(bins):
                belief[level] = p.initial[level]
            ages[i], wear[i] = 0, _drawn(p.initial, 0, draw)
        else:
            age, level = int(ages[i]), int(wear[i])
            _grow_belief(p, belief, age, scratch)
            ages[i], wear[i] = age + 1, _drawn(p.chains[age, level], level, draw)

    after = probability_down(failed, p.required, scratch)
    risk = max(after - before, 0.0) if p.onset else published_risk(before, after)
    costs[FAILURE_COST] = p.failure_cost * risk

    for i in range(len(wear)):
        detected = uniform(stream) < p.likelihoods[1, int(wear[i])]
        state[p.signals_at + i] = detected if action[i] == INSPECT else NO_SIGNAL
        if action[i] == INSPECT:
            _condition(beliefs[i * bins : (i + 1) * bins], p.likelihoods[int(detected)])
        costs[REPAIR_COST] += p.repair_cost * (action[i] == REPAIR)
        costs[INSPECTION_COST] += p.inspection_cost * (action[i] == INSPECT)
        costs[SETUP_COST] = max(costs[SETUP_COST], p.setup_cost * (action[i] != WAIT))
    state[PERIOD] += 1
    return 1.0, state[PERIOD] == p.periods
