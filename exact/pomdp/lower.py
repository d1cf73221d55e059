"""The lower bound: an MDP on a grid of beliefs, after Lovejoy (Operations Research 39, 1991).

Each posterior is replaced by a mixture of grid points with the same mean. That is the same as a
free extra signal, which cannot raise the optimal cost. Without a horizon, value iteration may stop
at any V, since by MacQueen's bound

    V* >= TV + discount / (1 - discount) * min(TV - V)

Each component has a grid of its own. A node of the joint grid names a point for each component.

T is the Bellman backup, and a sweep applies it to every node. `problem.horizon` is the number of
periods, or without an end, 1 / (1 - discount). The checkpoints are the periods with 1, 2, 3, 5, 8
and so on to go.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.exact.kronecker import along_each_axis
from maintgym.exact.pomdp.grid_backup import GridBackup
from maintgym.exact.pomdp.mixtures import mixtures
from maintgym.exact.pomdp.problem import OPERATIONS, FactoredPOMDP, checkpoints

ROUNDING = 1e-14
"""The most rounding error in a posterior, summed over its states."""
SLOW_SWEEPS = 100
"""After this many sweeps of value iteration, every other one is damped."""
MOST_SWEEPS = 2_000  # stopping early only lowers the bound

# The simulation that finds which points the grid's own policy uses.
WALKS_A_POINT = 100
MOST_WALKS = 30_000
LONGEST_WALK = 100
LAST_DISCOUNT = 1e-3
"""Without a horizon, a walk ends once the discount has fallen to this."""


class BeliefGrid(NamedTuple):
    """One component's grid of beliefs."""

    points: np.ndarray
    """By point and state. The certain beliefs come first."""
    estimates: np.ndarray
    """An estimate of V at each point, by which the mixtures are chosen."""

    def mix(self, belief: np.ndarray) -> sparse.csr_array:
        """Write each row of `belief` as a mixture. Return the weights, by row and point."""
        return mixtures(self.points, self.estimates, belief)

    def chain(self, problem: FactoredPOMDP, component: int) -> tuple[np.ndarray, float]:
        """Return the component's moves on this grid, and the most by which their mean is off.

        The moves are probabilities by point, operation and next point.
        """
        # Both are by point, operation and signal, and the posteriors then by state.
        probabilities, posteriors = problem.posteriors(component, self.points)
        possible = np.nonzero(probabilities)
        point, operation, _ = possible
        posteriors = posteriors[possible]

        # A point and an operation lead to posteriors, and each posterior leads back to points.
        rows = OPERATIONS * point + operation
        columns = np.arange(len(posteriors))
        to_posteriors = sparse.csr_array((probabilities[possible], (rows, columns)))
        to_points = self.mix(posteriors)
        chain = (to_posteriors @ to_points).toarray().reshape(len(self.points), OPERATIONS, -1)

        errors = to_posteriors @ abs(to_points @ self.points - posteriors).sum(axis=1)
        return chain, float(errors.max())


class Lower(NamedTuple):
    """A lower bound on the optimum, with what the next, finer grids are built from."""

    bound: float
    grids: list[BeliefGrid]
    values: np.ndarray
    """V at the nodes in the first period, with an axis for each component."""
    usage: list[np.ndarray]
    """By component, point and operation: the discounted visits of the grid's own policy."""
    sweeps: int
    """How many backups it took."""


class _GridSolution(NamedTuple):
    """The result of value iteration on the joint grid."""

    values: np.ndarray
    """By node, in the first period."""
    shift: float
    """MacQueen's term, which makes the values a bound. It is 0 if there is a horizon."""
    policy: dict[int, np.ndarray]
    """Each node's action, for some of the periods. Without a horizon, the only period is 0."""
    sweeps: int


def corners(problem: FactoredPOMDP) -> list[BeliefGrid]:
    """Return the coarsest grids, on which every state is revealed."""
    grid = BeliefGrid(points=np.eye(problem.states), estimates=np.zeros(problem.states))
    return [grid] * problem.components


def lower_bound(
    problem: FactoredPOMDP, grids: list[BeliefGrid], before: Lower | None, slack: float
) -> Lower:
    """Solve the MDP on these grids, one for each component, and return the bound that it proves.

    Without a horizon, value iteration starts from the coarser solution `before`, if there is one.
    It stops within the share `slack` of its limit.
    """
    chains = []
    chain_errors = []
    initial_weights = []
    for component, grid in enumerate(grids):
        chain, error = grid.chain(problem, component)
        chains.append(chain)
        chain_errors.append(error)
        initial_weights.append(grid.mix(problem.initial[component][None]).toarray()[0])

    backup = GridBackup(problem, [grid.points for grid in grids], chains)
    shape = [len(grid.points) for grid in grids]
    if before and not problem.periods:
        start = _interpolated(before, grids)
    else:
        start = np.zeros(math.prod(shape), problem.precision)
    if problem.periods:
        solved = _backward_induction(backup, start, problem.periods)
    else:
        solved = _value_iteration(problem, backup, start, initial_weights, slack)

    allowance = _mixing_allowance(problem, grids, chain_errors, initial_weights)
    bound = _mean(initial_weights, solved.values) + solved.shift - allowance
    return Lower(
        bound=max(bound, 0.0),
        grids=grids,
        values=solved.values.reshape(shape),
        usage=_usage(problem, chains, initial_weights, solved.policy),
        sweeps=solved.sweeps,
    )


def _interpolated(coarser: Lower, grids: list[BeliefGrid]) -> np.ndarray:
    """Return the values of a coarser solution at the nodes of these grids, flat."""
    weights = [old.mix(new.points).toarray() for old, new in zip(coarser.grids, grids, strict=True)]
    return along_each_axis(weights, coarser.values).ravel()


def _backward_induction(backup: GridBackup, values: np.ndarray, periods: int) -> _GridSolution:
    """Back up the final `values` to the first period. Keep the policy only at the checkpoints."""
    kept = checkpoints(periods)
    policy = {}
    for period in reversed(range(periods)):
        values, actions = backup(values)
        if period in kept:
            policy[period] = actions
    return _GridSolution(values=values, shift=0.0, policy=policy, sweeps=periods)


def _value_iteration(
    problem: FactoredPOMDP,
    backup: GridBackup,
    values: np.ndarray,
    initial_weights: list[np.ndarray],
    slack: float,
) -> _GridSolution:
    """Back up `values` until MacQueen's bound is within the share `slack` of its limit.

    The array that is given is overwritten.
    """
    later_periods = problem.discount * problem.horizon  # discount / (1 - discount)
    for sweeps in range(1, MOST_SWEEPS + 1):
        change = values  # the old values' memory is reused, since a grid can be very large
        values, actions = backup(values)
        np.subtract(values, change, out=change)
        least, most = float(change.min()), float(change.max())

        noise = 16 * problem.unit_roundoff * float(values.max())
        highest_limit = _mean(initial_weights, values) + later_periods * most
        if most - least <= max(slack * highest_limit / later_periods, noise):
            break
        # A policy that goes round a cycle would never settle without damping. The last sweep is
        # left as it is, since the bound needs a true backup.
        if SLOW_SWEEPS < sweeps < MOST_SWEEPS and sweeps % 2:
            values -= change / 2

    shift = later_periods * (least - abs(least) * problem.unit_roundoff)
    return _GridSolution(values=values, shift=shift, policy={0: actions}, sweeps=sweeps)


def _mixing_allowance(
    problem: FactoredPOMDP,
    grids: list[BeliefGrid],
    chain_errors: list[float],
    initial_weights: list[np.ndarray],
) -> float:
    """Return the most that the grid's optimum can gain because mixtures' means are slightly off.

    They are off by each component's `chain_errors` in each period, and once at the initial belief.
    """
    drift = problem.horizon * sum(error + ROUNDING for error in chain_errors)
    for grid, weights, belief in zip(grids, initial_weights, problem.initial, strict=True):
        drift += abs(weights @ grid.points - belief).sum()

    # No best plan has an action that is costlier than all that doing nothing can cost.
    idle_cost = problem.horizon * problem.state_costs.max()
    costliest_plan = idle_cost + problem.horizon * min(problem.action_costs.max(), idle_cost)
    return 2 * drift * costliest_plan


def _mean(weights: list[np.ndarray], values: np.ndarray) -> float:
    """Return the mean of the nodes' flat `values`, given each component's weights on its points."""
    by_component = values.reshape([len(row) for row in weights])
    used = [np.flatnonzero(row) for row in weights]
    rows = [row[None, points] for row, points in zip(weights, used, strict=True)]
    return along_each_axis(rows, by_component[np.ix_(*used)].astype(float)).item()


def _usage(
    problem: FactoredPOMDP,
    chains: list[np.ndarray],
    initial_weights: list[np.ndarray],
    policy: dict[int, np.ndarray],
) -> list[np.ndarray]:
    """Simulate the grid's policy. Return its discounted visits by component, point and operation.

    They only guide the choice of the next grids, so no bound rests on them.
    """
    rng = np.random.default_rng(0)
    shape = [len(chain) for chain in chains]
    walks = min(WALKS_A_POINT * sum(shape), MOST_WALKS)
    length = problem.periods or math.ceil(math.log(LAST_DISCOUNT, problem.discount))
    # Each row sums to 1, so row r's running sums go from r to r + 1, and one search serves all.
    running_sums = [np.cumsum(chain.ravel()) for chain in chains]

    points = [rng.choice(len(row), walks, p=row / row.sum()) for row in initial_weights]
    usage = [np.zeros(OPERATIONS * size) for size in shape]
    for period in range(min(length, LONGEST_WALK)):
        # A period whose policy was not kept plays that of the next checkpoint.
        checkpoint = min(kept for kept in policy if kept >= period) if problem.periods else 0
        nodes = np.ravel_multi_index(points, shape)
        operations = problem.operations(policy[checkpoint][nodes].astype(int))
        for i, size in enumerate(shape):
            rows = OPERATIONS * points[i] + operations[:, i]
            usage[i] += np.bincount(rows, minlength=len(usage[i])) * problem.discount**period
            entries = np.searchsorted(running_sums[i], rows + rng.random(walks))
            points[i] = np.clip(entries - rows * size, 0, size - 1)
    return [visits.reshape(-1, OPERATIONS) / walks for visits in usage]
