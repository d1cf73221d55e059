"""The rules P4 to P6 of Zhu et al., by renewal theory in continuous time.

Let v(x) be the cost (or time) still to come if attempts at PM begin at wear x, and U the expected
inspections at each wear. Every inspection below the threshold puts the attempts off by one
interval, so a cycle costs

    E[v(wear at the first inspection)] + integral to the threshold of U(dx) (E[v(next) | x] - v(x))

with each interval's own charges included. One cumulative sum gives every threshold.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.base import ERROR_FLOOR, at_max_interval
from maintgym.exact.models.condition_rescheduling.solver import ConditionSolver
from maintgym.exact.renewal.discounting import discount_factor, discounted_length
from maintgym.exact.renewal.refusals import block_edges
from maintgym.exact.renewal.search import axis, minimise
from maintgym.exact.results import PmCurve, Solution

# Cells of wear, and the resolution of the series over visits.
SCAN, POLISH, CHECK, FINAL = (48, 4), (96, 8), (400, 32), (800, 64)


def _visits(first: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The expected inspections in each cell, by the renewal equation."""
    return solve_triangular(
        toeplitz(np.eye(1, len(moves))[0] - moves), first, lower=True, check_finite=False
    )


def _rates(
    solver: ConditionSolver,
    force_level: float,
    intervals: np.ndarray,
    retries: np.ndarray,
    quality: tuple[int, int],
) -> np.ndarray:
    """By inspection and retry interval, the rate at each threshold from 0 to the force level."""
    model, (cells, resolution) = solver.model, quality
    edges = np.linspace(0, force_level, wear.cell_count(model, cells) + 1)
    longest = wear.longest_life(model)
    # Costs are counted from that of an ending past the force level.
    ending = (
        model.pm_cost + model.shutdown_cost if force_level < model.failure_level else model.cm_cost
    )
    waits = np.append(intervals, retries)
    kept = discount_factor(model, waits)[:, None]
    risk = (model.cm_cost - ending) * wear.failure(model, waits, edges) * kept
    risk += wear.downtime(model, waits, edges)

    retrying = np.empty((2, len(retries), len(edges) - 1))
    for row, interval in enumerate(retries):
        blocks = solver.refusals.blocks(longest / interval + 1, resolution)
        times = blocks.middle * interval
        within = wear.mean_cdf(model, times, edges) * discount_factor(model, times)[:, None]
        served, refused = blocks.successes @ within, blocks.refusals @ within
        each = model.reschedule_cost + risk[len(intervals) + row, :-1]
        retrying[0, row] = (model.pm_cost - ending) * served[::-1] + wear.ahead(
            wear.moves(refused), each
        )
        retrying[1, row] = discounted_length(model, interval) * refused[::-1]

    rates = np.empty((len(intervals), len(retries), len(edges)))
    moves = wear.moves(wear.mean_cdf(model, intervals, edges)) * kept[: len(intervals)]
    for row, interval in enumerate(intervals):
        counts = block_edges(longest / interval + 1, 4 * resolution)
        times = interval * (counts[1:] + counts[:-1] + 1) / 2
        arrivals = np.diff(wear.cdf(model, times, edges)) * discount_factor(model, times)[:, None]
        charges = model.inspection_cost * kept[row] + risk[row]
        own = np.array([charges, np.full(len(edges), discounted_length(model, interval))])[:, None]
        delay = np.diff(counts) @ arrivals * own[..., :-1]
        # These differences can be huge. They cancel only under the visits of the very same moves.
        visits = _visits(arrivals[0], moves[row])
        delay = delay + visits * (wear.ahead(moves[row], retrying) - retrying)
        initial = own[..., -1] + retrying @ arrivals[0]
        cost, time = np.concatenate([initial[..., None], delay], axis=-1).cumsum(axis=-1)
        rates[row] = (ending + cost) / time - model.discount_rate * ending  # a cut is free
    return rates


def _at(rates: np.ndarray, share: float | None) -> np.ndarray:
    """The rates at a threshold given as a share of the force level, or at the best threshold."""
    last = rates.shape[-1] - 1
    if share is not None:
        below = min(int(share * last), last - 1)
        return rates[..., below] + (share * last - below) * (
            rates[..., below + 1] - rates[..., below]
        )
    # A parabola through the lowest three keeps the result smooth in the other parameters.
    lowest = rates.argmin(axis=-1)[..., None]
    around = np.take_along_axis(rates, (lowest + np.array([-1, 0, 1])).clip(0, last), axis=-1)
    left, middle, right = np.moveaxis(around, -1, 0)
    vertex_drop = (right - left) ** 2 / (8 * np.maximum((left - middle) + (right - middle), 1e-300))
    return middle - vertex_drop * (lowest[..., 0] % last > 0)


def _tune(
    solver: ConditionSolver,
    threshold: float | None,
    interval: float | None,
    retry: float | None,
    force_level: float | None,
) -> Solution:
    model = solver.model
    top, shortest, longest = model.failure_level, model.shortest_wait, model.max_interval
    if threshold is not None:
        threshold = axis("threshold", threshold, np.zeros(1), 0).item()
    if retry is None and (model.availability == 1 or (threshold or 0) >= top):
        retry = model.tick  # never used
    useful = min(longest, wear.longest_life(model))
    # The scan needs about five intervals to each standard deviation of the life, to part the local
    # minima. Force levels crowd towards failure, where the best ones lie.
    count = int(np.clip(5 * useful / wear.life_spread(model), 24, 100))
    intervals = np.concatenate(
        [np.geomspace(shortest, useful / count, 6), np.linspace(0, useful, count + 1)[2:]]
    )
    retries = np.append(np.geomspace(shortest, useful / 8, 9), np.linspace(0, useful, 5)[1:])
    levels = top * (1 - np.linspace(0.97, 0, 12) ** 1.5)
    axes = [
        np.minimum(axis("force_level", force_level, levels, top * 1e-6), top),
        axis("inspection_interval", interval, np.append(intervals, longest), shortest, longest),
        axis("retry_interval", retry, np.append(retries, longest), shortest, longest),
    ]

    def share(level: float) -> float | None:
        return None if threshold is None else min(threshold / level, 1)

    def grid(
        levels: np.ndarray,
        intervals: np.ndarray,
        retries: np.ndarray,
        quality: tuple[int, int] = POLISH,
    ) -> np.ndarray:
        return np.array(
            [_at(_rates(solver, z, intervals, retries, quality), share(z)) for z in levels]
        )

    level, interval, retry = minimise(grid, axes, 3, partial(grid, quality=SCAN))[1]
    fine, rough = (
        _rates(solver, level, np.array([interval]), np.array([retry]), q)[0, 0]
        for q in (FINAL, CHECK)
    )
    if threshold is None:
        threshold = float(level * fine.argmin() / (len(fine) - 1))
    cost = float(_at(fine, share(level)))
    error = abs(cost - float(_at(rough, share(level)))) + ERROR_FLOOR * cost

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        due = np.where(state.wear >= threshold, ATTEMPT, LEAVE)
        forced = (state.wear >= level) & (level < top)
        operation = np.where(state.new, LEAVE, np.where(forced, FORCE, due))
        return model.action(operation, np.where(operation == LEAVE, interval, retry))

    parameters = {"threshold": threshold, "inspection_interval": interval, "retry_interval": retry}
    solution = Solution(cost, error, Policy(model, act), {**parameters, "force_level": level})
    tuned = [
        value for value, values in zip((interval, retry), axes[1:], strict=True) if len(values) > 1
    ]
    return at_max_interval(model, solution) if max(tuned, default=0) > 0.999 * longest else solution


def _only(solution: Solution, *names: str) -> Solution:
    return replace(solution, parameters={name: solution.parameters[name] for name in names})


@ConditionSolver.add_rule("retry")
def retry(
    solver: ConditionSolver,
    threshold: float | None = None,
    inspection_interval: float | None = None,
    retry_interval: float | None = None,
) -> Solution:
    """P4: inspect periodically; from a threshold of wear, attempt PM until it succeeds."""
    solution = _tune(solver, threshold, inspection_interval, retry_interval, math.inf)
    return _only(solution, "threshold", "inspection_interval", "retry_interval")


@ConditionSolver.add_rule("retry-then-force")
def retry_then_force(
    solver: ConditionSolver,
    threshold: float | None = None,
    inspection_interval: float | None = None,
    retry_interval: float | None = None,
    force_level: float | None = None,
) -> Solution:
    """P5: as `retry`, with a forced shutdown at any visit that finds wear above `force_level`."""
    solution = _tune(solver, threshold, inspection_interval, retry_interval, force_level)
    if force_level is not None:
        return solution
    given = {
        "threshold": threshold,
        "inspection_interval": inspection_interval,
        "retry_interval": retry_interval,
    }
    unforced = solver.rule("retry", **{k: v for k, v in given.items() if v is not None})
    if solution.cost < unforced.cost:
        return solution
    return replace(
        unforced, parameters={**unforced.parameters, "force_level": solver.model.failure_level}
    )


@ConditionSolver.add_rule("ignore-unavailability")
def ignore_unavailability(
    solver: ConditionSolver,
    threshold: float | None = None,
    inspection_interval: float | None = None,
    retry_interval: float | None = None,
) -> Solution:
    """P6's threshold and interval, which assume an always free machine, in the real system."""
    always_free = type(solver)(solver.model.replace(availability=1))
    ignoring = retry(always_free, threshold, inspection_interval).parameters
    return retry(solver, ignoring["threshold"], ignoring["inspection_interval"], retry_interval)


@ConditionSolver.add_rule("run-to-failure")
def run_to_failure(solver: ConditionSolver, inspection_interval: float | None = None) -> Solution:
    """Never do PM. A failure is still found only by inspecting."""
    return _only(retry(solver, math.inf, inspection_interval), "inspection_interval")


def pm_curve(solver: ConditionSolver, tuned: ConditionSolver) -> PmCurve:
    """Against the threshold, up to the level at which PM is forced."""
    top, plan = solver.model.failure_level, tuned.rule("retry-then-force").parameters
    level, retries = plan["force_level"], np.array([plan["retry_interval"]])

    def by_threshold(level: float, parameters: Mapping[str, float]) -> np.ndarray:
        intervals = np.array([parameters["inspection_interval"]])
        return _rates(solver, level, intervals, retries, CHECK)[0, 0]

    rates = by_threshold(level, plan)
    never = float(by_threshold(top, tuned.rule("run-to-failure").parameters)[-1])
    thresholds = np.linspace(0, level, len(rates))
    rule = "retry-then-force" if level < top else "retry"
    return PmCurve(
        rule, "wear threshold", thresholds, lambda at: np.interp(at, thresholds, rates), never
    )
