"""Maximum likelihood for a chain that only moves up, seen at separate times."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import Bounds, minimize

from maintgym.fit.likelihood import NotConvergedError

MOST_GAPS = 512


def _not_converged() -> NotConvergedError:
    return NotConvergedError(
        "The fit did not converge: the inspections are too far apart to show how long some state "
        "lasts. Add closer ones, or merge that state with a neighbour."
    )


def _tally(
    start: np.ndarray, end: np.ndarray, gaps: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gaps, and the count of each move over each. Too many gaps are shared out over a fine grid."""
    grid = np.unique(gaps)
    if len(grid) > MOST_GAPS:
        ranked = grid[np.linspace(0, len(grid) - 1, MOST_GAPS // 2).astype(int)]
        grid = np.union1d(ranked, np.geomspace(grid[0], grid[-1], MOST_GAPS // 2))
    position = np.interp(gaps, grid, np.arange(len(grid)))
    below, counts = position.astype(int), np.zeros((len(grid) + 1, size, size))
    np.add.at(counts, (below, start, end), 1 - (position - below))
    np.add.at(counts, (below + 1, start, end), position - below)
    return grid, counts[:-1]


def fit_rates(
    start: np.ndarray, end: np.ndarray, gaps: np.ndarray, size: int
) -> tuple[np.ndarray, float]:
    if not np.isin(np.arange(size - 1), start[start == end]).all():
        raise _not_converged()  # a state in which no unit was ever seen to stay
    unit = float(np.median(gaps))
    times, counts = _tally(start, end, gaps / unit, size)
    upper, times = np.triu_indices(size, 1), times[:, None, None]

    def generator(rates: np.ndarray) -> np.ndarray:
        matrix = np.zeros((size, size))
        matrix[upper] = rates
        return matrix - np.diag(matrix.sum(axis=1))

    def cost(rates: np.ndarray) -> tuple[float, np.ndarray]:
        exponents = generator(rates) * times
        chances = np.maximum(expm(exponents), 1e-100)
        weights = counts / chances
        scales = np.maximum(weights.max(axis=(1, 2), keepdims=True), 1)
        # The corner of this block matrix's exponential is the derivative of the inner one's.
        turned = exponents.transpose(0, 2, 1)
        corner = expm(np.block([[turned, weights / scales], [0 * turned, turned]]))[:, :size, size:]
        slopes = (times * scales * corner).sum(axis=0)
        slopes = (slopes - slopes.diagonal()[:, None])[upper]
        return -(counts * np.log(chances)).sum() / len(gaps), -slopes / len(gaps)

    exposure = np.bincount(start, gaps / unit, size)[upper[0]]
    guess = (counts.sum(axis=0)[upper] + 0.1) / exposure
    # In units of their rough standard errors, rates of any size are equally easy to find.
    scale = np.sqrt(guess / exposure * len(gaps))

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = cost(x * scale)
        return value, slopes * scale

    floor, options = 1e-9 * guess / scale, {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000}
    found = minimize(
        scaled, guess / scale, method="L-BFGS-B", jac=True, bounds=Bounds(floor), options=options
    )
    at_floor = found.x <= 2 * floor
    if not np.all(np.where(at_floor, -found.jac, abs(found.jac)) < 1e-4):
        raise _not_converged()
    return generator(found.x * scale * ~at_floor / unit), float(-found.fun * len(gaps))


def fit_probabilities(
    start: np.ndarray, end: np.ndarray, steps: np.ndarray, size: int
) -> tuple[np.ndarray, float]:
    """Expectation-maximisation over the steps that no inspection saw."""
    counts = np.zeros((steps.max() + 1, size, size))
    np.add.at(counts, (steps, start, end), 1)
    if steps.min() > 1 and not np.isin(np.arange(size - 1), start[start == end]).all():
        raise _not_converged()
    matrix = np.triu(np.ones((size, size))) + size * steps.mean() * np.eye(size)
    previous = -np.inf
    for _ in range(20_000):
        matrix /= matrix.sum(axis=1, keepdims=True)
        powers = [np.eye(size)]
        for _ in range(len(counts) - 1):
            powers.append(powers[-1] @ matrix)
        chances = np.maximum(powers, 1e-300)
        log_likelihood = float((counts * np.log(chances)).sum())
        if log_likelihood - previous < 1e-10 * (1 + abs(log_likelihood)):
            return matrix, log_likelihood
        previous, slopes, pending = log_likelihood, np.zeros((size, size)), np.zeros((size, size))
        for step in range(len(counts) - 1, 0, -1):
            pending = counts[step] / chances[step] + pending @ matrix.T
            slopes += powers[step - 1].T @ pending
        matrix[:-1] *= slopes[:-1]
    raise _not_converged()
