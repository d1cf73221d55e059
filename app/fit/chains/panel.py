"""Maximum likelihood for a chain that only moves up, seen at separate times.

States are numbered from 0, which is new, to `size - 1`, which is failed. The parameters are the
matrix's entries above its diagonal, row by row. A slope is a partial derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import Bounds, minimize

from maintgym.fit.likelihood import Z95, NotConvergedError, jacobian

MOST_GAPS = 512
"""Each different gap costs a matrix exponential, so more than this are put on a grid."""


class Moves(NamedTuple):
    """Pairs of inspections: the state at each, and the time between them."""

    start: np.ndarray
    end: np.ndarray
    gaps: np.ndarray


class Chain(NamedTuple):
    """A fitted generator or transition matrix, with what its intervals need."""

    matrix: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    """Of the entries above the diagonal, row by row."""
    exposure: np.ndarray
    """The time, or the steps, that began in each state."""

    def limits(self) -> dict[tuple[int, int], tuple[float, float]]:
        """Return the 95% interval of each entry above the diagonal, by its row and column.

        They are symmetric in the square root, where counts have a steady variance, or reach 0.
        """
        rows, columns = np.triu_indices(len(self.matrix), 1)
        entries = self.matrix[rows, columns].clip(0)
        stderrs = np.sqrt(abs(self.covariance.diagonal()))
        roots = np.sqrt(entries)
        margins = Z95 * stderrs / (2 * roots + 1e-300)

        # A move that is never seen is bounded by the rule of three.
        # That is, no event in an exposure of T puts the rate below 3 / T, with 95% confidence.
        unseen = 3 / self.exposure[rows]
        margins = np.where(roots > 0, np.minimum(margins, Z95 * np.sqrt(roots**2 + unseen)), 0)
        # The square root alone would rule out 0 for an entry just one standard error above it.
        low = np.where(entries > Z95 * stderrs, (roots - margins) ** 2, 0)
        high = np.maximum((roots + margins) ** 2, 0)
        high = np.where(low > 0, high, np.maximum(high, unseen))

        places = zip(rows.tolist(), columns.tolist(), strict=True)
        intervals = zip(low.tolist(), high.tolist(), strict=True)
        return dict(zip(places, intervals, strict=True))

    def over(self, step: float) -> "Chain":
        """Turn a chain of rates into that of the probabilities over one step."""
        size = len(self.matrix)
        upper = np.triu_indices(size, 1)
        slopes = jacobian(lambda x: expm(_generator(x, size))[upper], self.matrix[upper] * step)
        matrix = np.triu(expm(self.matrix * step)).clip(0)
        matrix /= matrix.sum(axis=1, keepdims=True)
        return Chain(
            matrix=matrix,
            log_likelihood=self.log_likelihood,
            covariance=step**2 * slopes @ self.covariance @ slopes.T,
            exposure=self.exposure / step,
        )


def _generator(entries: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix that has these entries above its diagonal, and rows that sum to 0."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size, 1)] = entries
    return matrix - np.diag(matrix.sum(axis=1))


def _by_entry(slopes: np.ndarray) -> np.ndarray:
    """Turn slopes in every entry into slopes in those above the diagonal, which it must balance."""
    return (slopes - slopes.diagonal()[:, None])[np.triu_indices(len(slopes), 1)]


def _covariance(slopes: Callable[[np.ndarray], np.ndarray], best: np.ndarray) -> np.ndarray:
    """Return the covariance of the `best` entries, from the `slopes` of the log-likelihood.

    Entries at 0 are held there.
    """
    free = np.flatnonzero(best > 1e-5 * best.max())
    here = slopes(best)
    steps = np.diag(1e-5 * best)[free]
    information = np.array([(slopes(best - step) - here)[free] / step.sum() for step in steps])
    covariance = np.zeros((len(best), len(best)))
    covariance[np.ix_(free, free)] = np.linalg.pinv((information + information.T) / 2)
    return covariance


def _not_converged() -> NotConvergedError:
    return NotConvergedError(
        "The fit did not converge: the inspections are too far apart to show how long some state "
        "lasts. Add closer ones, or merge that state with a neighbour."
    )


def _tally(
    start: np.ndarray, end: np.ndarray, gaps: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the different gaps, and the count of each move as (gap, start, end).

    If there are too many gaps, each move is shared between its two neighbours on a fine grid.
    """
    grid = np.unique(gaps)
    if len(grid) > MOST_GAPS:
        ranked = grid[np.linspace(0, len(grid) - 1, MOST_GAPS // 2).astype(int)]
        grid = np.union1d(ranked, np.geomspace(grid[0], grid[-1], MOST_GAPS // 2))
    position = np.interp(gaps, grid, np.arange(len(grid)))
    below = position.astype(int)
    share_above = position - below
    counts = np.zeros((len(grid) + 1, size, size))
    np.add.at(counts, (below, start, end), 1 - share_above)
    np.add.at(counts, (below + 1, start, end), share_above)
    return grid, counts[:-1]


def fit_rates(moves: Moves, size: int, exact_failures: bool) -> Chain:
    """Fit the generator of a chain in continuous time with `size` states.

    With `exact_failures`, a move into the last state happened just at the gap's end. Its term is
    then a density: the probability of each working state, times that state's failure rate.
    """
    start, end, gaps = moves
    stayed = start[(start == end) | (exact_failures & (start == size - 2))]
    if not np.isin(np.arange(size - 1), stayed).all():
        raise _not_converged()  # a state in which no unit was ever seen to stay

    # The search measures time in median gaps.
    time_unit = float(np.median(gaps))
    times, counts = _tally(start, end, gaps / time_unit, size)
    times = times[:, None, None]

    def cost(rates: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative log-likelihood of the mean move, and its slope in each rate."""
        generator = _generator(rates, size)
        # `moved @ ending` is each move's term, as (gap, start, end): a probability, or a density.
        ending = np.eye(size)
        if exact_failures:
            ending[:, -1] = generator[:, -1]
        exponents = generator * times
        moved = expm(exponents)
        probabilities = np.maximum(moved @ ending, 1e-100)

        # The corner of this block matrix's exponential is the derivative of the inner one's.
        weights = counts / probabilities @ ending.T
        # The corner is linear in the weights, so they are scaled down here and back up below.
        scales = np.maximum(weights.max(axis=(1, 2), keepdims=True), 1)
        transposed = exponents.transpose(0, 2, 1)
        block = np.block([[transposed, weights / scales], [0 * transposed, transposed]])
        corner = expm(block)[:, :size, size:]
        slopes = (times * scales * corner).sum(axis=0)
        if exact_failures:
            # The failure rates also enter through `ending`. Here t is the gap, i the state at its
            # start, and k the state from which the unit fails.
            slopes[:, -1] += np.einsum("tik,ti->k", moved, (counts / probabilities)[:, :, -1])
        return -(counts * np.log(probabilities)).sum() / len(gaps), -_by_entry(slopes) / len(gaps)

    rows, columns = np.triu_indices(size, 1)
    time_by_state = np.bincount(start, gaps, size)
    exposure = time_by_state[rows] / time_unit
    # The 0.1 keeps the guess above 0 for a move that was never seen, and so its `scale` too.
    guess = (counts.sum(axis=0)[rows, columns] + 0.1) / exposure
    # In units of their rough standard errors, rates of any size are equally easy to find.
    scale = np.sqrt(guess / exposure * len(gaps))
    rates, least_cost = _minimise(cost, guess, scale)

    densities = np.count_nonzero(end == size - 1) if exact_failures else 0  # each per `time_unit`
    return Chain(
        matrix=_generator(rates / time_unit, size),
        log_likelihood=float(-least_cost * len(gaps) - densities * np.log(time_unit)),
        covariance=_covariance(lambda x: -cost(x)[1] * len(gaps), rates) / time_unit**2,
        exposure=time_by_state,
    )


def _minimise(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]], guess: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the rates of least cost, none negative, and that cost.

    `cost` also gives its slopes. The search measures each rate in units of its `scale`.
    """

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = cost(x * scale)
        return value, slopes * scale

    floor = 1e-9 * guess / scale
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000}
    found = minimize(
        scaled, guess / scale, method="L-BFGS-B", jac=True, bounds=Bounds(floor), options=options
    )
    at_floor = found.x <= 2 * floor
    room_to_improve = np.where(at_floor, -found.jac, abs(found.jac))
    if not np.all(room_to_improve < 1e-4):
        raise _not_converged()
    return found.x * scale * ~at_floor, found.fun


def fit_probabilities(moves: Moves, size: int) -> Chain:
    """Fit the transition matrix of a chain with `size` states, from gaps that are whole steps.

    The method is expectation-maximisation over the steps that no inspection saw.
    """
    start, end, steps = moves
    counts = np.zeros((steps.max() + 1, size, size))
    np.add.at(counts, (steps, start, end), 1)
    if steps.min() > 1 and not np.isin(np.arange(size - 1), start[start == end]).all():
        raise _not_converged()

    def scored(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, and its slope in each entry."""
        powers = [np.eye(size)]
        for _ in range(len(counts) - 1):
            powers.append(powers[-1] @ matrix)
        probabilities = np.maximum(powers, 1e-300)

        # Differentiate the powers backwards. `pending` is the slope in the power at this step.
        slopes = np.zeros((size, size))
        pending = np.zeros((size, size))
        for step in range(len(counts) - 1, 0, -1):
            pending = counts[step] / probabilities[step] + pending @ matrix.T
            slopes += powers[step - 1].T @ pending
        return float((counts * np.log(probabilities)).sum()), slopes

    def by_entry(entries: np.ndarray) -> np.ndarray:
        _, slopes = scored(np.eye(size) + _generator(entries, size))
        return _by_entry(slopes)

    # The first guess mostly stays put. It allows every move up, since an entry of 0 stays 0.
    matrix = np.triu(np.ones((size, size))) + size * steps.mean() * np.eye(size)
    previous = -np.inf
    for _ in range(20_000):
        matrix /= matrix.sum(axis=1, keepdims=True)
        log_likelihood, slopes = scored(matrix)
        if log_likelihood - previous < 1e-10 * (1 + abs(log_likelihood)):
            covariance = _covariance(by_entry, matrix[np.triu_indices(size, 1)])
            return Chain(
                matrix=matrix,
                log_likelihood=log_likelihood,
                covariance=covariance,
                exposure=np.bincount(start, steps, size),
            )
        previous = log_likelihood
        matrix[:-1] *= slopes[:-1]  # the expected number of each move
    raise _not_converged()
