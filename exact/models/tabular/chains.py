"""The costs of a Markov chain, which is what a policy makes of an MDP.

With transitions P, costs c and durations t, a total or discounted cost V solves

    V = c + P V,

where P includes the discount, and has no row for a terminal state. A long-run cost rate g, with
relative values h, solves

    g = P g,    h = c - g t + P h.

The rate is constant on each recurrent class, and none of this needs the chain to be aperiodic.
See Puterman, Markov Decision Processes (1994), on multichain and semi-Markov models.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError
from maintgym.envs.models.tabular.graphs import closed_classes

ROUNDING = 1e-15
"""The relative rounding in one state's sum: a few times a float's precision."""
MOST_FACTORISED = 500
"""A system with more states is first tried by iteration, since its factors may fill in."""
MOST_ITERATIONS = 500
RESIDUAL = 1e-13
"""What iteration aims for, as a share of the solution."""


class RewardProcess(NamedTuple):
    """A policy's transition probabilities, and its expected cost and time in each state."""

    matrix: sparse.csr_array
    costs: np.ndarray
    durations: np.ndarray


class Totals(NamedTuple):
    """Each state's expected total cost."""

    values: np.ndarray
    error: float
    steps: float
    """The most expected steps from any state, discounted as the costs are."""


class Rates(NamedTuple):
    """Each state's long-run cost rate and relative value."""

    gains: np.ndarray
    values: np.ndarray
    error: float


def total_costs(matrix: sparse.csr_array, costs: np.ndarray) -> Totals:
    """Solve V = c + P V, for a chain that surely ends or is discounted."""
    values = solve_transient(matrix, costs)
    most_kept = matrix.sum(axis=1).max()
    # If every row loses some probability, a geometric series bounds the steps without a solve.
    if most_kept < 1 - 1e-9:
        steps = 1 / (1 - most_kept)
    else:
        steps = abs(solve_transient(matrix, np.ones(len(costs)))).max()
    residual = abs(costs + matrix @ values - values).max() + ROUNDING * abs(values).max()
    return Totals(values=values, error=float(residual * steps), steps=float(steps))


def solve_transient(matrix: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    """Solve x = right + matrix @ x, where the powers of `matrix` tend to 0."""
    order = topological_order(matrix.indptr, matrix.indices)
    if len(order) == len(right):
        return _substituted(matrix.indptr, matrix.indices, matrix.data, right, order)
    return _solve(sparse.eye_array(len(right), format="csr") - matrix, right)


@jit
def topological_order(starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """List the states, each before all that it leads to. Those on or after a cycle are left out."""
    arrivals = np.zeros(len(starts) - 1, np.int64)
    for target in targets:
        arrivals[target] += 1
    order = np.empty(len(arrivals), np.int64)
    count = np.count_nonzero(arrivals == 0)
    order[:count] = np.flatnonzero(arrivals == 0)
    done = 0
    while done < count:
        state = order[done]
        done += 1
        for target in targets[starts[state] : starts[state + 1]]:
            arrivals[target] -= 1
            if arrivals[target] == 0:
                order[count] = target
                count += 1
    return order[:count]


@jit
def _substituted(
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    right: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """Solve x = right + matrix @ x by back substitution, given a topological `order`."""
    solution = right.copy()
    for state in order[::-1]:
        for entry in range(starts[state], starts[state + 1]):
            solution[state] += weights[entry] * solution[targets[entry]]
    return solution


def _solve(system: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    """Solve a sparse linear system.

    Iteration is quick where a chain mixes fast. One that mixes slowly moves only among near states,
    and so its factors stay sparse.
    """
    if len(right) > MOST_FACTORISED:
        with np.errstate(all="ignore"):
            solution, _ = linalg.bicgstab(system, right, rtol=RESIDUAL, maxiter=MOST_ITERATIONS)
            residual = abs(system @ solution - right).max()
        if np.isfinite(residual) and residual <= 100 * RESIDUAL * abs(solution).max():
            return solution
    try:
        return linalg.splu(sparse.csc_array(system)).solve(right)
    except RuntimeError:
        raise InputError(
            "A policy's equations are singular in double precision, since it almost never leaves "
            "some states. Give the model a discount, or periods."
        ) from None


def long_run_rates(chain: RewardProcess) -> Rates:
    """Solve for the rates, and for relative values that are 0 in each class's first state."""
    classes = closed_classes(chain.matrix)
    recurrent = np.flatnonzero(classes >= 0)
    transient = np.flatnonzero(classes < 0)
    system, firsts = _class_equations(chain, classes)
    unknowns = _solve(system, chain.costs[recurrent])

    gains, values = np.zeros((2, len(classes)))
    gains[recurrent] = unknowns[firsts][classes[recurrent]]
    unknowns[firsts] = 0
    values[recurrent] = unknowns
    if len(transient):
        leaving = chain.matrix[transient]
        staying = leaving[:, transient]
        is_unichain = len(firsts) == 1
        gains[transient] = (
            gains[recurrent[0]] if is_unichain else solve_transient(staying, leaving @ gains)
        )
        relative_costs = (chain.costs - gains * chain.durations)[transient]
        values[transient] = solve_transient(staying, relative_costs + leaving @ values)

    residuals = chain.costs - gains * chain.durations + chain.matrix @ values - values
    residual = abs(residuals[recurrent]).max() + ROUNDING * abs(values[recurrent]).max()
    error = residual / chain.durations[recurrent].mean() + ROUNDING * abs(gains).max()
    return Rates(gains=gains, values=values, error=float(error))


def visit_rates(chain: RewardProcess, initial: np.ndarray) -> np.ndarray:
    """Return the long-run visits to each state in a unit of time, from an initial distribution."""
    classes = closed_classes(chain.matrix)
    recurrent = classes >= 0
    leaving = sparse.diags_array((~recurrent).astype(float)) @ chain.matrix
    arrivals = solve_transient(leaving.T.tocsr(), initial)
    system, firsts = _class_equations(chain, classes)
    right = np.zeros(system.shape[0])
    right[firsts] = np.bincount(classes[recurrent], arrivals[recurrent])
    visits = np.zeros(len(classes))
    visits[recurrent] = _solve(system.T.tocsr(), right)
    return visits


def _class_equations(
    chain: RewardProcess, classes: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return (I - P) h + g t on the recurrent states, and the place of each class's first state.

    That state's relative value is 0, so its column is free to hold the class's rate.
    """
    recurrent = np.flatnonzero(classes >= 0)
    count = len(recurrent)
    own_classes = classes[recurrent]
    durations = chain.durations[recurrent]
    if not np.bincount(own_classes, durations).all():
        raise InputError(
            "A policy can go on for ever in steps that take no time, so it has no cost rate. Give "
            "those steps durations above 0."
        )
    firsts = np.unique(own_classes, return_index=True)[1]
    has_value = np.ones(count)
    has_value[firsts] = 0
    of_values = sparse.eye_array(count) - chain.matrix[recurrent][:, recurrent]
    of_rates = sparse.csr_array(
        (durations, (np.arange(count), firsts[own_classes])), (count, count)
    )
    return sparse.csr_array(of_values @ sparse.diags_array(has_value) + of_rates), firsts
