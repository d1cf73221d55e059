"""The cost rates of the threshold rules, by renewal theory in continuous time.

Let v(x) be the cost (or time) still to come if attempts at PM begin at wear x, and U the expected
inspections at each wear. Every inspection below the threshold puts the attempts off by one
interval, so a cycle costs

    E[v(wear at the first inspection)] + integral to the threshold of U(dx) (E[v(next) | x] - v(x))

with each interval's own charges included. One cumulative sum gives every threshold.

Costs are counted from that of an ending past the force level, where the cells stop. So that ending
is charged to every cycle, and any other is charged what it costs more.

An attempt is refused if the machine is busy, and is then made again. Long series of attempts or
inspections are summed in blocks, with one term from the middle of each. A cut is how discounting is
modelled: it ends the cycle for free, at an exponential time.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.solver import ConditionSolver
from maintgym.exact.renewal.discounting import discount_factor, discounted_length
from maintgym.exact.renewal.refusals import block_edges


class Accuracy(NamedTuple):
    """How finely a rule's cost is worked out."""

    cells: int
    """The usual number of cells of wear."""
    resolution: int
    """The resolution of the series over visits, as `block_edges` takes it."""


def threshold_rates(
    solver: ConditionSolver,
    force_level: float,
    intervals: np.ndarray,
    retries: np.ndarray,
    accuracy: Accuracy,
) -> np.ndarray:
    """Return the cost rates by inspection interval, retry interval and threshold.

    The thresholds are the edges of even cells from 0 to `force_level`. A visit that finds more wear
    than that forces PM.
    """
    model = solver.model
    edges = np.linspace(0, force_level, wear.cell_count(model, accuracy.cells) + 1)
    if force_level < model.failure_level:
        ending = model.pm_cost + model.shutdown_cost
    else:
        ending = model.cm_cost

    # By wait, the cost of failure and downtime from each cell and, in a last column, from new.
    waits = np.append(intervals, retries)
    discounts = discount_factor(model, waits)[:, None]
    risk = (model.cm_cost - ending) * wear.failure(model, waits, edges) * discounts
    risk += wear.downtime(model, waits, edges)
    inspection_risks, retry_risks = np.split(risk, [len(intervals)])

    # The first axis holds cost and time. The others are retry interval and cell.
    retrying = np.empty((2, len(retries), len(edges) - 1))
    for row, retry in enumerate(retries):
        retrying[:, row] = _retrying(solver, edges, retry, retry_risks[row], ending, accuracy)

    rates = np.empty((len(intervals), len(retries), len(edges)))
    moves = wear.moves(wear.mean_cdf(model, intervals, edges)) * discounts[: len(intervals)]
    for row, interval in enumerate(intervals):
        charges = model.inspection_cost * discounts[row] + inspection_risks[row]
        cost, time = _inspecting(model, edges, interval, charges, moves[row], retrying, accuracy)
        # Cuts come at the discount rate, and each was wrongly charged the `ending`.
        rates[row] = (ending + cost) / time - model.discount_rate * ending
    return rates


def _retrying(
    solver: ConditionSolver,
    edges: np.ndarray,
    interval: float,
    risk: np.ndarray,
    ending: float,
    accuracy: Accuracy,
) -> tuple[np.ndarray, np.ndarray]:
    """Return v: by cell, the cost and the time to come if attempts `interval` apart begin there.

    `risk` is the cost of failure and downtime in one interval, from each cell and then from new.
    Costs are counted from that of the `ending` past the last cell.
    """
    model = solver.model
    blocks = solver.refusals.blocks(wear.longest_life(model) / interval + 1, accuracy.resolution)
    times = blocks.middle * interval
    within = wear.mean_cdf(model, times, edges) * discount_factor(model, times)[:, None]

    # The expected successes and refusals before wear has risen by more than 0, 1, 2... cells.
    # Reversed, they are those from each cell before wear passes the last.
    successes = blocks.successes @ within
    refusals = blocks.refusals @ within
    refusal_cost = model.reschedule_cost + risk[:-1]
    cost = (model.pm_cost - ending) * successes[::-1]
    cost += wear.ahead(wear.moves(refusals), refusal_cost)
    return cost, discounted_length(model, interval) * refusals[::-1]


def _inspecting(
    model: ConditionRescheduling,
    edges: np.ndarray,
    interval: float,
    charges: np.ndarray,
    moves: np.ndarray,
    retrying: np.ndarray,
    accuracy: Accuracy,
) -> np.ndarray:
    """Return a cycle's cost and time along a first axis, then by retry interval and threshold.

    Args:
        model: The model.
        edges: The edges of the cells, which are also the thresholds.
        interval: The time between inspections.
        charges: The cost of one such interval, from each cell and then from new.
        moves: The probability of moving up 0, 1, 2... cells in it.
        retrying: v, with cost and time along a first axis, then by retry interval and cell.
        accuracy: Gives the resolution of the series over inspections.
    """
    # By block of inspections, the probability that its middle one finds the wear in each cell.
    counts = block_edges(wear.longest_life(model) / interval + 1, 4 * accuracy.resolution)
    times = interval * (counts[1:] + counts[:-1] + 1) / 2
    arrivals = np.diff(wear.cdf(model, times, edges)) * discount_factor(model, times)[:, None]
    first_arrival = arrivals[0]  # the first block holds only the first inspection

    lengths = np.full(len(edges), discounted_length(model, interval))
    one_interval = np.array([charges, lengths])[:, None]
    from_cells, from_new = one_interval[..., :-1], one_interval[..., -1]

    # What raising the threshold past each cell adds: more intervals, and attempts that begin later.
    more_intervals = np.diff(counts) @ arrivals * from_cells
    # These differences can be huge. They cancel only under the visits of the very same moves.
    later_attempts = _visits(first_arrival, moves) * (wear.ahead(moves, retrying) - retrying)

    at_threshold_0 = from_new + retrying @ first_arrival
    terms = np.concatenate([at_threshold_0[..., None], more_intervals + later_attempts], axis=-1)
    return terms.cumsum(axis=-1)


def _visits(first: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return the expected inspections in each cell, by the renewal equation.

    `first` is where the first one finds the wear, and `moves` how far it rises between two.
    """
    # This solves visits = first + P visits. Only the lower triangle is read, since wear only rises.
    staying_put = np.eye(1, len(moves))[0]
    return solve_triangular(toeplitz(staying_put - moves), first, lower=True, check_finite=False)


def at_threshold(rates: np.ndarray, share: float) -> np.ndarray:
    """Interpolate `threshold_rates` at a threshold, given as a `share` of the force level."""
    last = rates.shape[-1] - 1
    position = share * last
    below = min(int(position), last - 1)
    return rates[..., below] + (position - below) * (rates[..., below + 1] - rates[..., below])


def at_best_threshold(rates: np.ndarray) -> np.ndarray:
    """Return the least of `threshold_rates` over the thresholds.

    A parabola through the lowest three keeps the result smooth in the other parameters.
    """
    last = rates.shape[-1] - 1
    lowest = rates.argmin(axis=-1)
    around = (lowest[..., None] + np.array([-1, 0, 1])).clip(0, last)
    left, middle, right = np.moveaxis(np.take_along_axis(rates, around, axis=-1), -1, 0)
    curvature = np.maximum((left - middle) + (right - middle), 1e-300)
    vertex_drop = (right - left) ** 2 / (8 * curvature)
    is_inside = (lowest > 0) & (lowest < last)
    return middle - vertex_drop * is_inside
