"""One period of a k-out-of-n system: pay, repair, wear, read the signals, update the beliefs.

A row of state holds the period if there is a horizon, and each component's belief. Its hidden part
holds each component's true wear, its last signal, and some room to work in. Where only signals are
observed, they stand ahead of the beliefs. Where the true wear is observed, there are no beliefs.

A belief is a component's probability of each state, and a signal is the result of an inspection.
The system is down if fewer than `required` components work, and it fails when it goes down.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.inspected import (
    FAILURE_COST,
    INSPECT,
    INSPECTION_COST,
    NO_SIGNAL,
    OPERATIONS,
    PERIOD,
    REPAIR,
    REPAIR_COST,
    SETUP_COST,
    WAIT,
    is_down,
    probability_down,
)
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import choose, uniform
from maintgym.envs.engine.kernels import counting_failures


class Parameters(NamedTuple):
    """What `step` reads. Arrays are indexed by component, then by state. Failure is last."""

    chains: np.ndarray
    """The probability of each next state."""
    wear_aliases: np.ndarray
    """`chains`, as the alias tables that `choose` draws from."""
    inspection: np.ndarray
    """The probability of each signal."""
    signal_aliases: np.ndarray
    """`inspection`, as alias tables."""
    repair_success: np.ndarray
    repair_cost: np.ndarray
    inspection_cost: np.ndarray
    setup_cost: float
    failure_cost: float
    required: int
    periods: int
    """0 for an infinite horizon."""
    failures_seen: bool
    charge_true_state: bool
    flat: bool
    """Whether the action is one number, with a digit in base 3 for each component."""
    # Where each part of the state begins. A part that it lacks has no length.
    seen_at: int
    belief_at: int
    wear_at: int
    signals_at: int
    scratch_at: int


@compiled
def _probability_down(p: Parameters, state: np.ndarray) -> float:
    """Return the probability that the system is down, by the components' beliefs."""
    states = p.chains.shape[1]
    # The last entry of each component's belief, which is its probability of having failed.
    failed = state[p.belief_at + states - 1 : p.wear_at : states]
    return probability_down(failed, p.required, state[p.scratch_at :])


@compiled
def _is_down(p: Parameters, state: np.ndarray) -> bool:
    """Return whether the system is down, by the components' true wear."""
    return is_down(state[p.wear_at : p.signals_at], p.chains.shape[1] - 1, p.required)


@compiled
def _probability_of_failing(p: Parameters, state: np.ndarray, action: np.ndarray) -> float:
    """Return the believed probability that the system works after the repairs, and then fails.

    A failed component stays so, which makes that the rise in the probability of being down. The
    last signals' columns serve as room to work in, since the step goes on to write new ones.
    """
    components, states, _ = p.chains.shape
    last = states - 1
    beliefs = state[p.belief_at : p.wear_at]
    failed = state[p.signals_at : p.scratch_at]
    for component in range(components):
        kept = 1 - _probability_renewed(p, action, component)
        failed[component] = kept * beliefs[component * states + last]
    before = probability_down(failed, p.required, state[p.scratch_at :])

    for component in range(components):
        if_kept = 0.0
        for level in range(states):
            if_kept += beliefs[component * states + level] * p.chains[component, level, last]
        renewed = _probability_renewed(p, action, component)
        failed[component] = (1 - renewed) * if_kept + renewed * p.chains[component, 0, last]
    return max(probability_down(failed, p.required, state[p.scratch_at :]) - before, 0.0)


@compiled
def _operation(p: Parameters, action: np.ndarray, component: int) -> int:
    """Return what an action does to a component. The last has a flat action's lowest digit."""
    if p.flat:
        return int(action[0]) // OPERATIONS ** (len(p.chains) - 1 - component) % OPERATIONS
    return int(action[component])


@compiled
def _probability_renewed(p: Parameters, action: np.ndarray, component: int) -> float:
    """Return the probability that an action makes a component new."""
    return p.repair_success[component] * (_operation(p, action, component) == REPAIR)


@compiled
def _update_belief(p: Parameters, state: np.ndarray, component: int, operation: int) -> None:
    """Update a component's belief by Bayes' rule, from what was done to it and then seen of it."""
    states = p.chains.shape[1]
    first = p.belief_at + component * states
    belief = state[first : first + states]
    joint = state[p.scratch_at : p.scratch_at + states]  # of each next state and what was seen

    if operation == REPAIR:
        for level in range(states):
            belief[level] *= 1 - p.repair_success[component]
        belief[0] += p.repair_success[component]

    signal = int(state[p.signals_at + component])
    has_failed = state[p.wear_at + component] == states - 1
    total = 0.0
    for level in range(states):
        probability = 0.0
        for before in range(states):
            probability += belief[before] * p.chains[component, before, level]
        if operation == INSPECT:
            probability *= p.inspection[component, level, signal]
        elif p.failures_seen:
            probability *= (level == states - 1) == has_failed
        joint[level] = probability
        total += probability
    for level in range(states):
        belief[level] = joint[level] / total


@compiled
def _write_seen(p: Parameters, state: np.ndarray, component: int, operation: int) -> None:
    """Write a component's flags of the feature `seen`, for a model that observes only signals.

    There is a flag for each operation, then one for each signal, and then, if failures are seen,
    one for a failure.
    """
    width = (p.belief_at - p.seen_at) // len(p.chains)
    seen = state[p.seen_at + component * width : p.seen_at + (component + 1) * width]
    seen[:] = 0
    seen[operation] = 1
    if operation == INSPECT:
        seen[OPERATIONS + int(state[p.signals_at + component])] = 1
    elif p.failures_seen:
        seen[-1] = state[p.wear_at + component] == p.chains.shape[1] - 1


@counting_failures
def step(
    p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
) -> tuple[float, bool, float]:
    """Play one period. Return its length, whether it was the last, and its failures."""
    down = 1.0 * _is_down(p, state) if p.charge_true_state else _probability_down(p, state)
    costs[FAILURE_COST] = p.failure_cost * down

    # Failures are counted as they are charged, so that the count betrays no more than the cost.
    failures = 0.0 if p.charge_true_state else _probability_of_failing(p, state, action)

    working = 0  # after the repairs
    for component in range(len(p.chains) - 1, -1, -1):  # seeded paths depend on this order
        operation = _operation(p, action, component)
        if operation != WAIT:
            costs[SETUP_COST] = p.setup_cost
        costs[REPAIR_COST] += p.repair_cost[component] * (operation == REPAIR)
        costs[INSPECTION_COST] += p.inspection_cost[component] * (operation == INSPECT)

        # All three draws are made whatever the operation, for common random numbers.
        renewed = (uniform(stream) < p.repair_success[component]) & (operation == REPAIR)
        wear = 0 if renewed else int(state[p.wear_at + component])
        working += wear < p.chains.shape[1] - 1
        wear = choose(p.wear_aliases[component, wear], stream)
        signal = choose(p.signal_aliases[component, wear], stream)
        state[p.wear_at + component] = wear
        state[p.signals_at + component] = signal if operation == INSPECT else NO_SIGNAL

        if p.belief_at < p.wear_at:  # the state has beliefs
            _update_belief(p, state, component, operation)
        if p.seen_at < p.belief_at:  # the state has the feature `seen`
            _write_seen(p, state, component, operation)

    if p.charge_true_state:
        failures = 1.0 * (working >= p.required and _is_down(p, state))
    if not p.periods:
        return 1.0, False, failures
    state[PERIOD] += 1
    return 1.0, state[PERIOD] == p.periods, failures
