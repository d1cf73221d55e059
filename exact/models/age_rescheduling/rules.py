"""The rules P1 to P3 of Zhu et al.: their tuning, and their policies.

Each is a plan of attempts at PM, perhaps with a forced stop. `retry_costs` gives a plan's cost.

An attempt is refused if the machine is busy. A forced stop does PM regardless, at a higher cost. An
axis is the values that a search tries for one parameter. With discounting, `rate_without_pm` is too
high by the solver's `refund`.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.engine.compiling import Numbers
from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.age_rescheduling.retry_costs import (
    RetryPlan,
    attempt_terms,
    most_attempts,
    plan_rate,
    rate_from_terms,
    rate_without_pm,
    unforced_rates,
)
from maintgym.exact.models.age_rescheduling.solver import AgeSolver
from maintgym.exact.renewal.age_based import QUADRATURE_ERROR
from maintgym.exact.renewal.paths import age_and_memory, reached_age
from maintgym.exact.renewal.refusals import block_edges
from maintgym.exact.renewal.search import axis, minimise, polish
from maintgym.exact.renewal.solver import NEVER_PAYS
from maintgym.exact.results import PmCurve, Solution

# Resolutions of the series over attempts: to scan a grid, to polish a minimum, and to report it.
# At resolution r, attempts are summed in blocks, and the block at attempt n holds about n / r.
SCAN = 8
POLISH = 64
FINAL = 1024

LONGEST_INTERVAL = 1e100
"""Stands for an infinite retry interval, which times 0 would put the first attempt at NaN."""


# From a plan to a policy and its cost.


def _on_ticks(solver: AgeSolver, plan: RetryPlan) -> RetryPlan:
    """Return a plan that can be played in whole ticks.

    Attempts cannot come faster than ticks. Spread out, they start and stop where that pays.
    """
    tick = solver.model.tick
    if solver.model.continuous or plan.retry_interval >= tick or plan.attempts in (0, math.inf):
        return plan
    # `block_edges` gives whole numbers from 0 to its first argument, ever further apart. So this
    # tries a few starts up to 64 ticks earlier, each with a few counts of attempts.
    ticks_earlier = block_edges(min(plan.attempts, 64), 2)
    starts = tick * np.maximum(round(plan.first_attempt / tick) - ticks_earlier, 1)
    counts = block_edges(plan.attempts, 3)[1:]
    candidates = [
        RetryPlan(first_attempt=start, retry_interval=tick, force_age=start + tick * count)
        for start in starts
        for count in counts
    ]
    return min(candidates, key=lambda candidate: plan_rate(solver, candidate, SCAN))


def _policy(model: AgeRescheduling, plan: RetryPlan) -> Policy:
    """Return the policy that follows a plan."""
    first, interval, force_age = plan
    attempts = plan.attempts
    overdue = force_age + model.tick  # an attempt that rounds onto the stop is still made

    def act(observations: np.ndarray) -> np.ndarray:
        age, refusals = age_and_memory(model, observations)
        now = np.where(age > 0, reached_age(model, age), -1)  # nothing is due on a new machine
        has_attempts = refusals < attempts
        due = (first + refusals * interval <= now) & has_attempts
        forced = np.where(has_attempts, overdue, force_age) <= now
        operation = np.where(forced, FORCE, np.where(due, ATTEMPT, LEAVE))

        made = refusals + due
        next_age = np.where(made < attempts, first + made * interval, force_age)
        wait = next_age - age
        if model.continuous:  # the exact interval, free of the observed age's rounding
            wait = np.where(due & (made < attempts), interval, wait)
        return model.action(operation, wait)

    return Policy(model, act)


def _solution(solver: AgeSolver, plan: RetryPlan, lists_force_age: bool = True) -> Solution:
    """Return a plan's cost in continuous time, with a policy that plays it."""
    cost, error = solver.estimate(lambda each: plan_rate(each, plan, round(FINAL * each.fineness)))
    parameters = plan._asdict()
    if not lists_force_age:
        del parameters["force_age"]
    never_maintains = min(plan.first_attempt, plan.force_age) == math.inf
    return Solution(
        cost=cost,
        error=error,
        policy=_policy(solver.model, _on_ticks(solver, plan)),
        parameters=parameters,
        notes=(NEVER_PAYS,) if never_maintains else (),
    )


# The rules.


def _attempt_axes(
    solver: AgeSolver, first: float | None, interval: float | None, ages: int = 160
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first attempts and the retry intervals to try. One that is given is held fixed.

    There are about `ages` of the first.
    """
    model = solver.model
    shortest = model.shortest_wait
    if interval is None and model.availability == 1:
        interval = model.tick  # any value does, since no attempt is ever refused
    grid = np.geomspace(shortest, max(4 * solver.usual_life, 2 * shortest), 30)
    firsts = axis("first_attempt", first, solver.trial_ages(ages), shortest)
    intervals = axis("retry_interval", interval, grid, shortest)
    return firsts, np.minimum(intervals, LONGEST_INTERVAL)


@AgeSolver.add_rule("retry")
def retry(
    solver: AgeSolver, first_attempt: float | None = None, retry_interval: float | None = None
) -> Solution:
    """P1: attempt PM at an age, then at a fixed interval until it succeeds or the machine fails."""

    def rates(firsts: np.ndarray, intervals: np.ndarray, resolution: int = POLISH) -> np.ndarray:
        columns = [unforced_rates(solver, firsts, interval, resolution) for interval in intervals]
        return np.column_stack(columns)

    axes = _attempt_axes(solver, first_attempt, retry_interval)
    cost, (first, interval) = minimise(rates, axes, scan=partial(rates, resolution=SCAN))
    never_pays = cost + solver.refund >= rate_without_pm(solver) * (1 - QUADRATURE_ERROR)
    if first_attempt is None and never_pays:
        first = math.inf
    return _solution(solver, RetryPlan(first, interval), lists_force_age=False)


@AgeSolver.add_rule("retry-then-force")
def retry_then_force(
    solver: AgeSolver,
    first_attempt: float | None = None,
    retry_interval: float | None = None,
    force_age: float | None = None,
) -> Solution:
    """P2: as `retry`, with a forced shutdown at `force_age`."""
    firsts, intervals = _attempt_axes(solver, first_attempt, retry_interval, ages=100)
    force_ages = axis("force_age", force_age, solver.trial_ages(160), solver.model.shortest_wait)
    if force_age is not None:
        return _solution(solver, _best_on_axes(solver, firsts, intervals, force_ages))

    # There are three kinds of plan: never forcing, forcing after attempts, and forcing with none.
    given = {"first_attempt": first_attempt, "retry_interval": retry_interval}
    given = {name: value for name, value in given.items() if value is not None}
    unforced = solver.rule("retry", **given)
    plans = []
    if first_attempt != math.inf:
        plans.append(_best_with_attempts(solver, firsts, intervals))
    if first_attempt is None or first_attempt == math.inf:
        never = np.array([math.inf])
        unused_interval = np.array([unforced.parameters["retry_interval"]])
        plans.append(_best_on_axes(solver, never, unused_interval, force_ages))

    best = min((_solution(solver, plan) for plan in plans), key=lambda solution: solution.cost)
    if best.cost < unforced.cost * (1 - QUADRATURE_ERROR):
        return best
    return replace(unforced, parameters={**unforced.parameters, "force_age": math.inf})


def _best_on_axes(
    solver: AgeSolver, firsts: np.ndarray, intervals: np.ndarray, force_ages: np.ndarray
) -> RetryPlan:
    """Return the best plan within these axes, by costing one plan at a time."""

    def rate(*parameters: float) -> float:
        # This one function both scans and polishes, so its resolution lies between theirs.
        return plan_rate(solver, RetryPlan(*parameters), resolution=2 * SCAN)

    def rates(*axes: np.ndarray) -> np.ndarray:
        return np.vectorize(rate)(*np.ix_(*axes))

    _, point = minimise(rates, [firsts, intervals, force_ages])
    return RetryPlan(*point)


def _best_with_attempts(solver: AgeSolver, firsts: np.ndarray, intervals: np.ndarray) -> RetryPlan:
    """Return the best plan that forces PM after at least one attempt.

    The cost jumps with the number of attempts, and is smooth while that is fixed. So the stop is
    placed by that number, and by the share of an interval that follows the last attempt. A point of
    the search is a first attempt, an interval and that share.
    """

    def at_best_count(firsts: np.ndarray, intervals: np.ndarray, shares: np.ndarray) -> np.ndarray:
        by_count = (_rates_by_count(solver, firsts, each, shares)[0] for each in intervals)
        # The result is by first attempt, interval and share, each at its best count.
        return np.stack([rates.min(axis=-1) for rates in by_count], axis=1)

    def polished(count: int, start: list[float]) -> tuple[float, list[float]]:
        return polish(partial(_rates_at_count, solver, count), axes, start)

    axes = [firsts, intervals, np.array([0, 0.5, 1])]
    _, point = minimise(at_best_count, axes)
    rates, counts = _rates_by_count(solver, *point)
    count = int(counts[rates.argmin()])
    cost, point = polished(count, point)

    # Walk to more attempts, and then to fewer, for as long as that pays.
    for direction in (1, -1):
        for _ in range(20):  # strides of a sixteenth reach counts three times larger or smaller
            neighbour = count + direction * max(1, count // 16)
            if neighbour <= 0:
                break
            trial_cost, trial_point = polished(neighbour, point)
            if trial_cost >= cost * (1 - QUADRATURE_ERROR):
                break
            count = neighbour
            cost = trial_cost
            point = trial_point

    first, interval, share = point
    force_age = float(_force_age(solver, first, interval, share, count))
    return RetryPlan(first_attempt=first, retry_interval=interval, force_age=force_age)


def _force_age(
    solver: AgeSolver, first: Numbers, interval: Numbers, share: Numbers, count: Numbers
) -> np.ndarray:
    """Return the age that is a `share` of an interval after the last of `count` attempts."""
    last_attempt = first + (count - 1) * interval
    return last_attempt + np.maximum(share * interval, solver.model.shortest_wait)


def _rates_by_count(
    solver: AgeSolver, firsts: Numbers, interval: float, shares: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """Return rough cost rates by first attempt, share and count of attempts; and those counts."""
    blocks = solver.refusals.blocks(most_attempts(solver, interval), SCAN)
    counts = blocks.edges[1:]
    firsts = np.asarray(firsts)[..., None]
    # The running sums over blocks of attempts give the plan that stops after each block.
    sums = attempt_terms(solver, blocks, firsts, interval).cumsum(axis=-1)
    ages = _force_age(solver, firsts[..., None], interval, np.asarray(shares)[..., None], counts)
    return rate_from_terms(solver, sums, blocks.reached[1:], ages), counts


def _rates_at_count(
    solver: AgeSolver, count: int, firsts: np.ndarray, intervals: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Return the cost rates of forcing PM after `count` attempts, by first, interval and share."""
    blocks = solver.refusals.blocks(count, POLISH)
    first, interval, share = np.ix_(firsts, intervals, shares)
    sums = attempt_terms(solver, blocks, first, interval).sum(axis=-1)
    ages = _force_age(solver, first, interval, share, count)
    return rate_from_terms(solver, sums, blocks.reached[-1], ages)


@AgeSolver.add_rule("ignore-unavailability")
def ignore_unavailability(
    solver: AgeSolver, first_attempt: float | None = None, retry_interval: float | None = None
) -> Solution:
    """P3's age, which assumes that the machine is always free, played in the real system."""
    if first_attempt is None:
        always_free = type(solver)(solver.model.replace(availability=1, tick=solver.model.tick))
        first_attempt = retry(always_free).parameters["first_attempt"]
    return retry(solver, first_attempt, retry_interval)


AgeSolver.add_rule("run-to-failure")(AgeSolver.run_to_failure)


def pm_curve(solver: AgeSolver, tuned: AgeSolver) -> PmCurve:
    """Return the cost rate against the age of the first attempt, or of a forced stop with none.

    The rest of the plan is as the solver `tuned` has it. A later forced stop moves with that age.
    """
    first, interval, force_age = RetryPlan(**tuned.rule("retry-then-force").parameters)
    ages, _ = _attempt_axes(solver, None, interval)
    forces = force_age != math.inf

    def rates(firsts: np.ndarray) -> np.ndarray:
        if not forces:
            return unforced_rates(solver, firsts, interval, POLISH)
        delay = max(force_age - first, 0)
        plans = (RetryPlan(age, interval, force_age=age + delay) for age in firsts)
        return np.array([plan_rate(solver, plan, POLISH) for plan in plans])

    return PmCurve(
        rule="retry-then-force" if forces else "retry",
        parameter="PM age",
        values=ages,
        rates=rates,
        run_to_failure=rate_without_pm(solver) - solver.refund,
    )
