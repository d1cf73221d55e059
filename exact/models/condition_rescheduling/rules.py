"""The rules P4 to P6 of Zhu et al.: their tuning, and their policies.

Each inspects at even intervals, attempts PM from a threshold of wear on, and may force it at a
higher level. `threshold_costs` gives their cost rates.

An attempt is refused if the machine is busy, and is made again after the retry interval. Forcing PM
always works, at a higher cost. A level here is an amount of wear. Rates by threshold have a last
axis of even thresholds, from 0 to the force level.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.errors import InputError
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.base import ERROR_FLOOR, at_max_interval
from maintgym.exact.models.condition_rescheduling.solver import ConditionSolver
from maintgym.exact.models.condition_rescheduling.threshold_costs import (
    Accuracy,
    at_best_threshold,
    at_threshold,
    threshold_rates,
)
from maintgym.exact.renewal.search import axis, minimise
from maintgym.exact.results import PmCurve, Solution

# To scan a grid, to polish a minimum, to estimate the error of the result, and to report it.
SCAN = Accuracy(cells=48, resolution=4)
POLISH = Accuracy(cells=96, resolution=8)
CHECK = Accuracy(cells=400, resolution=32)
FINAL = Accuracy(cells=800, resolution=64)


class ThresholdPlan(NamedTuple):
    """A rule's parameters. A `force_level` at the failure level stands for never forcing PM."""

    threshold: float
    inspection_interval: float
    retry_interval: float
    force_level: float


class ThresholdAxes(NamedTuple):
    """The values to try for each parameter but the threshold, of which all come at once."""

    force_levels: np.ndarray
    intervals: np.ndarray
    retries: np.ndarray


def _policy(model: ConditionRescheduling, plan: ThresholdPlan) -> Policy:
    """Return the policy that follows a plan."""
    threshold, interval, retry_interval, force_level = plan
    ever_forces = force_level < model.failure_level

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        operation = np.where(state.wear >= threshold, ATTEMPT, LEAVE)
        operation = np.where((state.wear >= force_level) & ever_forces, FORCE, operation)
        operation = np.where(state.new, LEAVE, operation)
        return model.action(operation, np.where(operation == LEAVE, interval, retry_interval))

    return Policy(model, act)


def _axes(
    model: ConditionRescheduling,
    interval: float | None,
    retry_interval: float | None,
    force_level: float | None,
) -> ThresholdAxes:
    """Return the values to try for each parameter. One that is given is held fixed."""
    top = model.failure_level
    shortest, longest = model.shortest_wait, model.max_interval
    useful = min(longest, wear.longest_life(model))

    # The scan needs about five intervals to each standard deviation of the life, to part the local
    # minima. Force levels crowd towards failure, where the best ones lie.
    count = int(np.clip(5 * useful / wear.life_spread(model), 24, 100))
    short_intervals = np.geomspace(shortest, useful / count, 6)
    intervals = np.concatenate([short_intervals, np.linspace(0, useful, count + 1)[2:], [longest]])
    short_retries = np.geomspace(shortest, useful / 8, 9)
    retries = np.concatenate([short_retries, np.linspace(0, useful, 5)[1:], [longest]])
    force_levels = top * (1 - np.linspace(0.97, 0, 12) ** 1.5)
    return ThresholdAxes(
        force_levels=np.minimum(axis("force_level", force_level, force_levels, top * 1e-6), top),
        intervals=axis("inspection_interval", interval, intervals, shortest, longest),
        retries=axis("retry_interval", retry_interval, retries, shortest, longest),
    )


def _at(rates: np.ndarray, threshold: float | None, force_level: float) -> np.ndarray:
    """Return `threshold_rates` at this threshold, or at the best one if it is None."""
    if threshold is None:
        return at_best_threshold(rates)
    return at_threshold(rates, share=min(threshold / force_level, 1))


def _by_threshold(
    solver: ConditionSolver,
    force_level: float,
    interval: float,
    retry_interval: float,
    accuracy: Accuracy,
) -> np.ndarray:
    """Return the cost rates at even thresholds up to `force_level`, for one pair of intervals."""
    intervals = np.array([interval])
    retries = np.array([retry_interval])
    return threshold_rates(solver, force_level, intervals, retries, accuracy)[0, 0]


def _tune(
    solver: ConditionSolver,
    threshold: float | None,
    interval: float | None,
    retry_interval: float | None,
    force_level: float | None,
) -> Solution:
    """Return the rule with the parameters that are given, and the best of those that are None."""
    model = solver.model
    if threshold is not None:
        threshold = axis("threshold", threshold, np.zeros(1), 0).item()  # which checks it
        if model.failure_level < threshold < math.inf:
            raise InputError(
                f"threshold is {threshold:g}, and the machine fails at a wear of "
                f"{model.failure_level:g}. Give it as wear since new, and not as a gauge's "
                "reading. For no PM, use the rule run-to-failure."
            )
    never_attempts = threshold is not None and threshold >= model.failure_level
    if retry_interval is None and (model.availability == 1 or never_attempts):
        retry_interval = model.tick  # any value does, since no attempt is ever refused
    axes = _axes(model, interval, retry_interval, force_level)

    def rates(
        levels: np.ndarray, intervals: np.ndarray, retries: np.ndarray, accuracy: Accuracy = POLISH
    ) -> np.ndarray:
        by_level = []
        for level in levels:
            by_threshold = threshold_rates(solver, level, intervals, retries, accuracy)
            by_level.append(_at(by_threshold, threshold, level))
        return np.array(by_level)

    _, point = minimise(rates, axes, starts=3, scan=partial(rates, accuracy=SCAN))
    force_level, interval, retry_interval = point
    solution = _solution(solver, threshold, interval, retry_interval, force_level)

    # An axis of one value was fixed, so it is not the bound that holds it there.
    near_bound = 0.999 * model.max_interval
    interval_is_held_back = len(axes.intervals) > 1 and interval > near_bound
    retry_is_held_back = len(axes.retries) > 1 and retry_interval > near_bound
    if interval_is_held_back or retry_is_held_back:
        return at_max_interval(model, solution)
    return solution


def _solution(
    solver: ConditionSolver,
    threshold: float | None,
    interval: float,
    retry_interval: float,
    force_level: float,
) -> Solution:
    """Return the rule's cost, error and policy. If `threshold` is None, the best one is taken."""
    fine = _by_threshold(solver, force_level, interval, retry_interval, FINAL)
    rough = _by_threshold(solver, force_level, interval, retry_interval, CHECK)
    if threshold is None:
        threshold = float(force_level * fine.argmin() / (len(fine) - 1))
    cost = float(_at(fine, threshold, force_level))
    error = abs(cost - float(_at(rough, threshold, force_level))) + ERROR_FLOOR * cost

    plan = ThresholdPlan(
        threshold=threshold,
        inspection_interval=interval,
        retry_interval=retry_interval,
        force_level=force_level,
    )
    policy = _policy(solver.model, plan)
    return Solution(cost=cost, error=error, policy=policy, parameters=plan._asdict())


def _only(solution: Solution, *names: str) -> Solution:
    """Return the solution with only these of its parameters."""
    return replace(solution, parameters={name: solution.parameters[name] for name in names})


@ConditionSolver.add_rule("retry")
def retry(
    solver: ConditionSolver,
    threshold: float | None = None,
    inspection_interval: float | None = None,
    retry_interval: float | None = None,
) -> Solution:
    """P4: inspect periodically; from a threshold of wear, attempt PM until it succeeds."""
    solution = _tune(solver, threshold, inspection_interval, retry_interval, force_level=math.inf)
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
    given = {name: value for name, value in given.items() if value is not None}
    unforced = solver.rule("retry", **given)
    if solution.cost < unforced.cost:
        return solution
    never = solver.model.failure_level
    return replace(unforced, parameters={**unforced.parameters, "force_level": never})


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
    solution = retry(solver, threshold=math.inf, inspection_interval=inspection_interval)
    return _only(solution, "inspection_interval")


def pm_curve(solver: ConditionSolver, tuned: ConditionSolver) -> PmCurve:
    """Return the cost rate against the threshold, up to the level at which PM is forced.

    The other parameters are as the solver `tuned` has them.
    """
    top = solver.model.failure_level
    plan = ThresholdPlan(**tuned.rule("retry-then-force").parameters)
    _, interval, retry_interval, force_level = plan
    rates = _by_threshold(solver, force_level, interval, retry_interval, CHECK)
    thresholds = np.linspace(0, force_level, len(rates))

    # Running to failure is a threshold at the failure level, with its own inspection interval.
    idle_interval = tuned.rule("run-to-failure").parameters["inspection_interval"]
    unforced = _by_threshold(solver, top, idle_interval, retry_interval, CHECK)
    return PmCurve(
        rule="retry-then-force" if force_level < top else "retry",
        parameter="wear threshold",
        values=thresholds,
        rates=lambda at: np.interp(at, thresholds, rates),
        run_to_failure=float(unforced[-1]),
    )
