"""The lower bound: an MDP on a grid of beliefs, after Lovejoy (Operations Research 39, 1991).

Each posterior is replaced by a mixture of grid points with the same mean. That is the same as a
free extra signal, which cannot raise the optimal cost. Without a horizon, value iteration may stop
at any V, since by MacQueen's bound

    V* >= TV + discount / (1 - discount) * min(TV - V)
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
"""In a posterior, summed over its states."""
SLOW_SWEEPS, MOST_SWEEPS = 100, 2_000  # stopping early only lowers the bound
WALKS_A_POINT, MOST_WALKS, LONGEST_WALK = 100, 30_000, 100


class BeliefGrid(NamedTuple):
    """One component's points, the certain beliefs first, with an estimate of V at each."""

    points: np.ndarray
    estimates: np.ndarray

    def mix(self, belief: np.ndarray) -> sparse.csr_array:
        """Weights on the points, for each row of `belief`."""
        return mixtures(self.points, self.estimates, belief)

    def chain(self, problem: FactoredPOMDP, component: int) -> tuple[np.ndarray, float]:
        """By point, operation and next point; and the most by which a row's mean is off."""
        probabilities, posteriors = problem.posteriors(component, self.points)
        point, operation, _ = possible = np.nonzero(probabilities)
        entries = probabilities[possible], (OPERATIONS * point + operation, np.arange(len(point)))
        signals, weights = sparse.csr_array(entries), self.mix(posteriors[possible])
        errors = signals @ abs(weights @ self.points - posteriors[possible]).sum(axis=1)
        chain = (signals @ weights).toarray().reshape(len(self.points), OPERATIONS, -1)
        return chain, float(errors.max())


class Lower(NamedTuple):
    bound: float
    grids: list[BeliefGrid]
    values: np.ndarray
    """In the first period, with an axis for each component."""
    usage: list[np.ndarray]
    """By component, point and operation: the discounted visits of the grid's own policy."""
    sweeps: int
    """How many backups it took."""


def corners(problem: FactoredPOMDP) -> list[BeliefGrid]:
    """The coarsest grids, on which every state is revealed."""
    return [BeliefGrid(np.eye(problem.states), np.zeros(problem.states))] * problem.components


def lower_bound(
    problem: FactoredPOMDP, grids: list[BeliefGrid], before: Lower | None, slack: float
) -> Lower:
    """Value iteration starts from `before`, and stops within the share `slack` of its limit."""
    built = [grid.chain(problem, component) for component, grid in enumerate(grids)]
    chains = [chain for chain, _ in built]
    backup = GridBackup(problem, [grid.points for grid in grids], chains)
    initial = [
        grid.mix(belief[None]).toarray()[0]
        for grid, belief in zip(grids, problem.initial, strict=True)
    ]
    shape = [len(grid.points) for grid in grids]
    values, policy, shift = np.zeros(math.prod(shape), problem.precision), {}, 0.0

    if sweeps := problem.periods or 0:
        kept = checkpoints(problem.periods)
        for period in reversed(range(problem.periods)):
            values, actions = backup(values)
            if period in kept:
                policy[period] = actions
    else:
        if before:
            moved = [
                old.mix(new.points).toarray() for old, new in zip(before.grids, grids, strict=True)
            ]
            values = along_each_axis(moved, before.values).ravel()
        tail = problem.discount * problem.horizon
        while sweeps < MOST_SWEEPS:
            sweeps += 1
            change, (values, policy[0]) = values, backup(values)
            np.subtract(values, change, out=change)
            least, most = float(change.min()), float(change.max())
            shift = tail * (least - abs(least) * problem.unit_roundoff)
            noise = 16 * problem.unit_roundoff * float(values.max())
            level = _mean(initial, values.reshape(shape)) + tail * most
            if most - least <= max(slack * level / tail, noise):
                break
            if sweeps > SLOW_SWEEPS and sweeps % 2 and sweeps < MOST_SWEEPS:
                values -= change / 2  # else a policy that goes round a cycle would never settle

    # A mixture's mean is slightly off in each period, which can gain at most this.
    # No best plan has an action that is costlier than all that doing nothing can cost.
    idle = problem.horizon * problem.state_costs.max()
    costliest = idle + problem.horizon * min(problem.action_costs.max(), idle)
    drift = problem.horizon * sum(error + ROUNDING for _, error in built)
    for grid, weights, belief in zip(grids, initial, problem.initial, strict=True):
        drift += abs(weights @ grid.points - belief).sum()
    allowance = 2 * drift * costliest
    bound = max(_mean(initial, values.reshape(shape)) + shift - allowance, 0.0)
    usage = _usage(problem, chains, initial, policy)
    return Lower(bound, grids, values.reshape(shape), usage, sweeps)


def _mean(weights: list[np.ndarray], values: np.ndarray) -> float:
    used = [np.flatnonzero(row) for row in weights]
    rows = [row[None, at] for row, at in zip(weights, used, strict=True)]
    return along_each_axis(rows, values[np.ix_(*used)].astype(float)).item()


def _usage(
    problem: FactoredPOMDP,
    chains: list[np.ndarray],
    initial: list[np.ndarray],
    policy: dict[int, np.ndarray],
) -> list[np.ndarray]:
    """Simulated. It only guides the choice of the next grids."""
    rng, shape = np.random.default_rng(0), [len(chain) for chain in chains]
    walks = min(WALKS_A_POINT * sum(shape), MOST_WALKS)
    points = [rng.choice(len(row), walks, p=row / row.sum()) for row in initial]
    usage = [np.zeros(OPERATIONS * size) for size in shape]
    # Each row's sums are raised by its number, so that one search serves all rows.
    sums = [np.cumsum(chain.ravel()) for chain in chains]
    length = problem.periods or math.ceil(math.log(1e-3, problem.discount))
    for period in range(min(length, LONGEST_WALK)):
        actions = policy[min(kept for kept in policy if kept >= period or not problem.periods)]
        operations = problem.operations(actions[np.ravel_multi_index(points, shape)].astype(int))
        for i, size in enumerate(shape):
            rows = OPERATIONS * points[i] + operations[:, i]
            usage[i] += np.bincount(rows, minlength=len(usage[i])) * problem.discount**period
            drawn = np.searchsorted(sums[i], rows + rng.random(walks))
            points[i] = np.clip(drawn - rows * size, 0, size - 1)
    return [visits.reshape(-1, OPERATIONS) / walks for visits in usage]
