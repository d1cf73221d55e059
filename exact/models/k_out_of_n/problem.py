"""A k-out-of-n system's fields as matrices, built apart from the simulator's filter."""

import functools

import numpy as np

from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.dynamics import INSPECT, REPAIR, WAIT
from maintgym.exact.beliefs.problem import OPERATIONS, Problem


def moves(model: KOutOfN) -> np.ndarray:
    """By component, operation, state and next state."""
    success = model.parameters.repair_success[:, None, None]
    repaired = success * model.chains[:, :1] + (1 - success) * model.chains
    return np.stack([model.chains, repaired, model.chains], axis=1)


def likelihoods(model: KOutOfN) -> np.ndarray:
    """By component, operation, signal and state."""
    # A signal that no component ever gives would only multiply the joint ones.
    chances = model.signal_chances[..., model.signal_chances.any(axis=(0, 1))]
    components, states, signals = chances.shape
    table = np.zeros((components, OPERATIONS, max(signals, 1 + model.failures_seen), states))
    table[:, INSPECT, :signals] = chances.transpose(0, 2, 1)
    table[:, [WAIT, REPAIR], 0, :-1] = 1
    table[:, [WAIT, REPAIR], int(model.failures_seen), -1] = 1
    return table


def problem_of(model: KOutOfN) -> tuple[Problem, float]:
    """The problem, and the unit of its costs: a power of 2 that keeps single precision in range."""
    p, works = model.parameters, np.arange(max(model.states)) < max(model.states) - 1
    costs = np.column_stack([np.zeros(model.components), p.repair_cost, p.inspection_cost])
    unit = 2.0 ** np.frexp(max(costs.max(), p.failure_cost, p.setup_cost))[1]
    working = functools.reduce(np.add.outer, [works.astype(int)] * model.components)
    problem = Problem(
        moves=moves(model),
        likelihoods=likelihoods(model),
        operation_costs=costs / unit,
        opening=model.opening,
        state_costs=p.failure_cost / unit * (working < model.required),
        setup_cost=p.setup_cost / unit,
        discount=model.discount,
        periods=model.periods,
    )
    return problem, float(unit)
