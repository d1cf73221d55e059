"""The rules P1 to P3 of Zhu et al., by renewal theory in continuous time.

Attempt n falls at age t_n = first_attempt + n * retry_interval, and is the first to find the
machine free with probability w_n = E[p (1 - p)^n]. The cycle then ends with PM with probability
sum w_n S(t_n), and lasts sum w_n E[min(life, t_n)].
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
from maintgym.exact.models.age_rescheduling.solver import AgeSolver
from maintgym.exact.renewal.age_based import QUADRATURE_ERROR
from maintgym.exact.renewal.paths import age_and_memory, reached_age
from maintgym.exact.renewal.refusals import Blocks, block_edges
from maintgym.exact.renewal.search import axis, minimise, polish
from maintgym.exact.renewal.solver import NEVER_PAYS
from maintgym.exact.results import PmCurve, Solution

SCAN, POLISH, FINAL = 8, 64, 1024  # resolutions of the series


def _attempts(solver: AgeSolver, blocks: Blocks, first: Numbers, interval: Numbers) -> np.ndarray:
    """Along a last axis, what each block of attempts adds to the cost and takes off the length."""
    model, life = solver.model, solver.life
    ages = np.asarray(first)[..., None] + np.asarray(interval)[..., None] * blocks.middle
    alive, spared = life.sf(ages), model.cm_cost * blocks.successes * life.failures(ages)
    price = model.pm_cost * blocks.successes + model.reschedule_cost * blocks.refusals
    return np.array([price * alive - spared, blocks.successes * life.remaining(ages)])


def _rate(
    solver: AgeSolver, attempts: np.ndarray, unserved: Numbers, force_age: Numbers
) -> np.ndarray:
    """The cost rate, given the sums over attempts and the probability that all were refused."""
    model, life = solver.model, solver.life
    cost, length = model.cm_cost * life.failures(0) + attempts[0], life.mean - attempts[1]
    if np.any(np.isfinite(force_age)):
        forcing = (model.pm_cost + model.shutdown_cost) * life.sf(force_age)
        cost = cost + unserved * (forcing - model.cm_cost * life.failures(force_age))
        length = length - unserved * life.remaining(force_age)
    return cost / length - solver.refund


def _count(first: float, interval: float, force_age: float) -> float:
    """The attempts before the forced stop. One that would fall on it is not made."""
    if first >= force_age:
        return 0
    return max(1, np.ceil((force_age - first) / interval - 1e-9))


def _cost(
    solver: AgeSolver, first: float, interval: float, force_age: float, resolution: int
) -> float:
    count = min(_count(first, interval, force_age), solver.horizon / interval + 1)
    blocks = solver.refusals.blocks(count, resolution)
    attempts = _attempts(solver, blocks, first, interval).sum(axis=-1)
    return float(_rate(solver, attempts, blocks.reached[-1], force_age))


def _unforced(
    solver: AgeSolver, firsts: np.ndarray, interval: float, resolution: int
) -> np.ndarray:
    """`_cost` with no forced stop, for many first attempts at once."""
    blocks = solver.refusals.blocks(solver.horizon / interval + 1, resolution)
    return _rate(solver, _attempts(solver, blocks, firsts, interval).sum(axis=-1), 0, math.inf)


def _on_ticks(
    solver: AgeSolver, first: float, interval: float, force_age: float
) -> tuple[float, float, float]:
    """Attempts cannot come faster than ticks. Spread out, they start and stop where that pays."""
    tick, count = solver.model.tick, _count(first, interval, force_age)
    if solver.model.continuous or interval >= tick or count in (0, math.inf):
        return first, interval, force_age
    starts = tick * np.maximum(round(first / tick) - block_edges(min(count, 64), 2), 1)
    plans = [(s, tick, s + tick * n) for s in starts for n in block_edges(count, 3)[1:]]
    return min(plans, key=lambda plan: _cost(solver, plan[0], tick, plan[2], SCAN))


def _policy(model: AgeRescheduling, first: float, interval: float, force_age: float) -> Policy:
    count = _count(first, interval, force_age)
    overdue = force_age + model.tick  # an attempt that rounds onto the stop is still made

    def act(observations: np.ndarray) -> np.ndarray:
        age, refusals = age_and_memory(model, observations)
        now = np.where(age > 0, reached_age(model, age), -1)
        due = (first + refusals * interval <= now) & (refusals < count)
        forced = np.where(refusals < count, overdue, force_age) <= now
        made = refusals + due
        wait = np.where(made < count, first + made * interval, force_age) - age
        if model.continuous:  # the exact interval, free of the observed age's rounding
            wait = np.where(due & (made < count), interval, wait)
        return model.action(np.where(forced, FORCE, np.where(due, ATTEMPT, LEAVE)), wait)

    return Policy(model, act)


def _solution(
    solver: AgeSolver, first: float, interval: float, force_age: float | None
) -> Solution:
    stop = math.inf if force_age is None else force_age
    cost, error = solver.estimate(
        lambda each: _cost(each, first, interval, stop, round(FINAL * each.fineness))
    )
    parameters = {"first_attempt": first, "retry_interval": interval}
    if force_age is not None:
        parameters["force_age"] = force_age
    notes = (NEVER_PAYS,) if min(first, stop) == math.inf else ()
    policy = _policy(solver.model, *_on_ticks(solver, first, interval, stop))
    return Solution(cost, error, policy, parameters, notes)


def _axes(
    solver: AgeSolver, first: float | None, interval: float | None, ages: int = 160
) -> list[np.ndarray]:
    model, shortest = solver.model, solver.model.shortest_wait
    if interval is None and model.availability == 1:
        interval = model.tick  # never used
    intervals = np.geomspace(shortest, max(4 * solver.usual_life, 2 * shortest), 30)
    return [
        axis("first_attempt", first, solver.trial_ages(ages), shortest),
        np.minimum(axis("retry_interval", interval, intervals, shortest), 1e100),
    ]


@AgeSolver.add_rule("retry")
def retry(
    solver: AgeSolver, first_attempt: float | None = None, retry_interval: float | None = None
) -> Solution:
    """P1: attempt PM at an age, then at a fixed interval until it succeeds or the machine fails."""

    def grid(firsts: np.ndarray, intervals: np.ndarray, resolution: int = POLISH) -> np.ndarray:
        return np.column_stack([_unforced(solver, firsts, w, resolution) for w in intervals])

    axes = _axes(solver, first_attempt, retry_interval)
    cost, (first, interval) = minimise(grid, axes, scan=partial(grid, resolution=SCAN))
    failing = solver.model.cm_cost * solver.life.failures(0) / solver.life.mean
    if first_attempt is None and cost + solver.refund >= failing * (1 - QUADRATURE_ERROR):
        first = math.inf
    return _solution(solver, first, interval, None)


@AgeSolver.add_rule("retry-then-force")
def retry_then_force(
    solver: AgeSolver,
    first_attempt: float | None = None,
    retry_interval: float | None = None,
    force_age: float | None = None,
) -> Solution:
    """P2: as `retry`, with a forced shutdown at `force_age`."""
    axes = _axes(solver, first_attempt, retry_interval, ages=100)
    stops = axis("force_age", force_age, solver.trial_ages(160), solver.model.shortest_wait)

    def grid(*values: np.ndarray) -> np.ndarray:
        return np.vectorize(partial(_cost, solver, resolution=2 * SCAN))(*np.ix_(*values))

    if force_age is not None:
        return _solution(solver, *minimise(grid, [*axes, stops])[1])

    given = {"first_attempt": first_attempt, "retry_interval": retry_interval}
    unforced = solver.rule("retry", **{k: v for k, v in given.items() if v is not None})
    interval = unforced.parameters["retry_interval"]
    candidates = (
        [_solution(solver, *_best_with_attempts(solver, axes))] if first_attempt != math.inf else []
    )
    if first_attempt is None or first_attempt == math.inf:  # forcing without any attempt
        point = minimise(grid, [np.array([math.inf]), np.array([interval]), stops])[1]
        candidates.append(_solution(solver, *point))
    best = min(candidates, key=lambda solution: solution.cost)
    if best.cost < unforced.cost * (1 - QUADRATURE_ERROR):
        return best
    return replace(unforced, parameters={**unforced.parameters, "force_age": math.inf})


def _best_with_attempts(solver: AgeSolver, axes: list[np.ndarray]) -> tuple[float, float, float]:
    """The cost jumps with the number of attempts, and is smooth while that is fixed.

    So the stop is placed by that number, and by the share of an interval that follows the last.
    """
    shortest = solver.model.shortest_wait

    def stop(first: Numbers, interval: Numbers, share: Numbers, count: Numbers) -> np.ndarray:
        return first + (count - 1) * interval + np.maximum(share * interval, shortest)

    def by_count(first: Numbers, interval: float, share: Numbers) -> tuple[np.ndarray, np.ndarray]:
        blocks = solver.refusals.blocks(solver.horizon / interval + 1, SCAN)
        first, counts = np.asarray(first)[..., None], blocks.edges[1:]
        attempts = _attempts(solver, blocks, first, interval).cumsum(axis=-1)
        ages = stop(first[..., None], interval, np.asarray(share)[..., None], counts)
        return _rate(solver, attempts, blocks.reached[1:], ages), counts

    def any_count(firsts: np.ndarray, intervals: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.stack([by_count(firsts, w, shares)[0].min(axis=-1) for w in intervals], axis=1)

    def at_count(count: int, start: list[float]) -> tuple[float, list[float]]:
        def cost(firsts: np.ndarray, intervals: np.ndarray, shares: np.ndarray) -> np.ndarray:
            blocks = solver.refusals.blocks(count, POLISH)
            first, interval, share = np.ix_(firsts, intervals, shares)
            attempts = _attempts(solver, blocks, first, interval).sum(axis=-1)
            return _rate(solver, attempts, blocks.reached[-1], stop(first, interval, share, count))

        return polish(cost, axes, start)

    axes = [*axes, np.array([0, 0.5, 1])]
    point = minimise(any_count, axes)[1]
    rates, counts = by_count(*point)
    count = int(counts[rates.argmin()])
    cost, point = at_count(count, point)
    for direction in (1, -1):
        for _ in range(20):  # strides of a sixteenth reach counts three times larger or smaller
            neighbour = count + direction * max(1, count // 16)
            trial = at_count(neighbour, point) if neighbour > 0 else (math.inf, point)
            if trial[0] >= cost * (1 - QUADRATURE_ERROR):
                break
            count, (cost, point) = neighbour, trial
    return point[0], point[1], float(stop(point[0], point[1], point[2], count))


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
    """Against the age of the first attempt or forced stop. A later forced stop moves with it."""
    plan = tuned.rule("retry-then-force").parameters
    first, interval, stop = plan["first_attempt"], plan["retry_interval"], plan["force_age"]
    ages = _axes(solver, None, interval)[0]
    never = float(solver.model.cm_cost * solver.life.failures(0) / solver.life.mean - solver.refund)
    if stop == math.inf:
        return PmCurve(
            "retry", "PM age", ages, lambda at: _unforced(solver, at, interval, POLISH), never
        )

    def rates(firsts: np.ndarray) -> np.ndarray:
        delay = max(stop - first, 0)
        return np.array([_cost(solver, age, interval, age + delay, POLISH) for age in firsts])

    return PmCurve("retry-then-force", "PM age", ages, rates, never)
