"""Writes a POMDP in the format of Cassandra's pomdp-solve: pomdp.org/code/pomdp-file-spec.html.

The format has no horizon. So a finite one becomes part of the state: the joint states are listed
once for each period, and one free, absorbing state follows them.

`problem.moves` is by component, operation, state and next state, and `problem.likelihoods` by
component, operation, signal and next state. Its costs are in multiples of `problem.unit`.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from maintgym.envs.errors import TooLargeError
from maintgym.exact.pomdp.problem import FactoredPOMDP

MAX_LINES = 10_000_000  # in some 40 bytes each


def pomdp_text(problem: FactoredPOMDP, format_version: int) -> Iterator[str]:
    """Yield the file's text in pieces. `format_version` is ours, and goes in a comment."""
    _require_few_lines(problem)
    period_states = problem.state_costs.size
    end_state = (problem.periods or 1) * period_states
    states = end_state + 1 if problem.periods else end_state
    actions = len(problem.action_costs)
    start = np.pad(functools.reduce(np.kron, problem.initial), (0, states - period_states))

    yield (
        f"# Written by maintgym, format {format_version}. A reward is minus a cost.\n"
        "# A state, action or observation has a digit for each component, the first one highest.\n"
        f"discount: {_decimal(problem.discount)}\n"
        "values: reward\n"
        f"states: {states}\n"
        f"actions: {actions}\n"
        f"observations: {problem.likelihoods.shape[2] ** problem.components}\n"
        f"start: {' '.join(map(_decimal, start))}\n"
    )
    if problem.periods:
        yield f"T: * : {end_state} : {end_state} 1.0\nO: * : {end_state} : 0 1.0\n"
    for action, operations in enumerate(problem.operations(np.arange(actions))):
        yield from _action_text(problem, action, operations, end_state)


def _require_few_lines(problem: FactoredPOMDP) -> None:
    """Refuse a problem whose file would be too long, before any joint table is built."""
    rewards = len(problem.action_costs) * problem.state_costs.size
    # Over all actions, the entries of a Kronecker product are a product of sums.
    moves = math.prod(map(np.count_nonzero, problem.moves))
    signals = math.prod(map(np.count_nonzero, problem.likelihoods))
    lines = (problem.periods or 1) * (rewards + (moves + signals))
    if lines > MAX_LINES:
        fewer = "components or periods, or set periods=none" if problem.periods else "components"
        raise TooLargeError(
            f"This system is too large to export: the file would have {lines:,} lines, and the "
            f"limit is {MAX_LINES:,}. Use fewer {fewer}."
        )


def _action_text(
    problem: FactoredPOMDP, action: int, operations: np.ndarray, end_state: int
) -> Iterator[str]:
    """Yield one action's transitions (T), observations (O) and rewards (R), period by period.

    `operations` is what the action does to each component.
    """
    chosen = np.arange(problem.components), operations
    moves = _joint_entries(problem.moves[chosen])
    signals = _joint_entries(problem.likelihoods[chosen].transpose(0, 2, 1))
    costs = problem.unit * (problem.state_costs.ravel() + problem.action_costs[action])
    rewards = [_decimal(reward) for reward in 0 - costs]  # negating would write -0.0

    size = problem.state_costs.size
    for first in range(0, end_state, size):
        next_first = first + size if problem.periods else 0
        if next_first == end_state:
            yield "".join(f"T: {action} : {first + s} : {end_state} 1.0\n" for s in range(size))
        else:
            yield "".join(
                f"T: {action} : {first + state} : {next_first + target} {probability}\n"
                for state, target, probability in moves
            )
        yield "".join(
            f"O: {action} : {first + state} : {signal} {probability}\n"
            for state, signal, probability in signals
        )
        yield "".join(
            f"R: {action} : {first + state} : * : * {reward}\n"
            for state, reward in enumerate(rewards)
        )


def _joint_entries(matrices: np.ndarray) -> list[tuple[int, int, str]]:
    """List the row, column and value of each entry of their Kronecker product that is not 0."""
    one = sparse.csr_array([[1.0]])
    product = functools.reduce(functools.partial(sparse.kron, format="csr"), matrices, one)
    rows, columns, values = sparse.find(product)
    return list(zip(rows.tolist(), columns.tolist(), map(_decimal, values), strict=True))


def _decimal(number: float) -> str:
    """Write a number as the format wants it: a digit on each side of the point, and no exponent."""
    return np.format_float_positional(number, trim="0")
