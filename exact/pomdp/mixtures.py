"""Writes a belief as a mixture of grid points with the same mean.

    maximise  sum of w_g * estimate(g)    subject to  sum of w_g * g = belief,  w >= 0

Any such mixture gives a bound. If the estimates follow the optimal cost, this is the tightest.
"""

import numpy as np
from scipy import sparse

from maintgym.envs.engine.compiling import jit
from maintgym.envs.engine.threads import in_parts

MEAN_ERROR = 1e-10
"""The most by which a mixture's mean is off, summed over the states."""
ENTRIES_AT_ONCE = 1_000_000
"""Beliefs times entries of the tableau, in one thread's share."""
_OVERSHOOT = MEAN_ERROR / 100
"""How far below 0 a step may take a weight, for the sake of a larger pivot."""
_LEAST_GAIN = 1e-11
"""A gain below this share of the largest at the start counts as none."""
_LEAST_WEIGHT = 1e-15
"""A smaller weight is rounding, and would cost time."""
_PIVOTS_A_STATE = 20
"""The method may cycle, and stopping it early is safe."""


def mixtures(points: np.ndarray, estimates: np.ndarray, beliefs: np.ndarray) -> sparse.csr_array:
    """Return the best mixture for each belief, as weights by belief and point.

    `points` and `beliefs` have a column for each state. `points` must open with the corners, which
    are the certain beliefs, in order. `estimates` has one for each point.
    """
    beliefs = np.ascontiguousarray(beliefs)
    chosen = np.empty(beliefs.shape, int)
    weights = np.empty(beliefs.shape)

    def job(rows: slice) -> None:
        _solve(points, estimates, beliefs[rows], chosen[rows], weights[rows])

    in_parts(job, len(beliefs), max(1, ENTRIES_AT_ONCE // points.size))
    used = np.nonzero(weights)
    rows, _ = used
    entries = weights[used], (rows, chosen[used])
    return sparse.csr_array(entries, shape=(len(beliefs), len(points)))


def _simplex(
    points: np.ndarray,
    estimates: np.ndarray,
    beliefs: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Solve each belief's programme by the simplex method, from the mixture of corners.

    A solution has as many points as there are states. It fills a row of `chosen` with their
    numbers, and a row of `weights` with their weights.

    There are thousands of these tiny programmes, and a library's solver takes longer to set one up.
    """
    count, states = points.shape
    first_tableau = points.T.copy()

    # A point's gain is its estimate, less that of the basis's mixture with the same mean.
    first_gains = estimates[:count].copy()
    least_gain = 0.0
    for g in range(count):  # array expressions take seconds longer to compile
        from_corners = 0.0
        for k in range(states):
            from_corners += points[g, k] * estimates[k]
        first_gains[g] -= from_corners
        least_gain = max(least_gain, _LEAST_GAIN * abs(first_gains[g]))

    for row, belief in enumerate(beliefs):
        basis = np.arange(states)
        basis_weights = belief.copy()
        gains = first_gains.copy()
        tableau = first_tableau.copy()
        for _ in range(_PIVOTS_A_STATE * states):
            # Rounding can spoil a pivot, so the answer is the last mixture whose mean was right.
            if _mean_error(points, basis, basis_weights, belief) <= MEAN_ERROR:
                for k in range(states):
                    chosen[row, k] = basis[k]
                    weights[row, k] = basis_weights[k]

            entering = _steepest(gains)
            leaving = _blocking(tableau[:, entering], basis_weights)
            if gains[entering] <= least_gain or leaving < 0:
                break
            _pivot(tableau, gains, basis_weights, leaving, entering)
            basis[leaving] = entering


@jit
def _mean_error(
    points: np.ndarray, basis: np.ndarray, weights: np.ndarray, belief: np.ndarray
) -> float:
    """Return how far the mean of the points in `basis` is from `belief`, summed over the states."""
    total = 0.0
    for state in range(len(belief)):
        mean = 0.0
        for k in range(len(basis)):
            mean += weights[k] * points[basis[k], state]
        total += abs(mean - belief[state])
    return total


@jit
def _steepest(gains: np.ndarray) -> int:
    """Return the point with the largest gain. `argmax` is slower, since it looks out for NaN."""
    best = 0
    most = gains[0]
    for g in range(len(gains)):
        if gains[g] > most:
            best = g
            most = gains[g]
    return best


@jit
def _blocking(column: np.ndarray, weights: np.ndarray) -> int:
    """Return the row that leaves the basis as this `column` of the tableau enters, or else -1.

    By Harris's ratio test, it has the largest pivot among the rows whose weights reach 0 first, or
    nearly first.
    """
    longest_step = np.inf
    for k in range(len(column)):
        if column[k] > 0:
            longest_step = min(longest_step, (weights[k] + _OVERSHOOT) / column[k])

    leaving = -1
    for k in range(len(column)):
        blocks = column[k] > 0 and weights[k] <= longest_step * column[k]
        if blocks and (leaving < 0 or column[k] > column[leaving]):
            leaving = k
    return leaving


@jit
def _pivot(
    tableau: np.ndarray, gains: np.ndarray, weights: np.ndarray, leaving: int, entering: int
) -> None:
    """Bring the point `entering` into the basis at the row `leaving`. Update the arrays in place.

    `tableau` is by row of the basis and point, `gains` by point, and `weights` by row.
    """
    scale = 1 / tableau[leaving, entering]
    gain = gains[entering]
    weights[leaving] *= scale
    for g in range(len(gains)):
        tableau[leaving, g] *= scale
        gains[g] -= gain * tableau[leaving, g]

    for k in range(len(weights)):
        if k != leaving:
            share = tableau[k, entering]
            left = weights[k] - share * weights[leaving]
            weights[k] = left if left > _LEAST_WEIGHT else 0.0
            for g in range(len(gains)):
                tableau[k, g] -= share * tableau[leaving, g]


_solve = jit(_simplex, nogil=True)
