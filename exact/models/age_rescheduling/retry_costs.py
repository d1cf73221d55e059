"""The cost rate of a plan of attempts at PM, by renewal theory in continuous time.

Attempt n falls at age t_n = first_attempt + n * retry_interval, and is the first to find the
machine free with probability w_n = E[p (1 - p)^n]. The cycle then ends with PM with probability
sum w_n S(t_n), and lasts sum w_n E[min(life, t_n)].

The sums start from a life with no PM, and count what each attempt changes. They run over blocks of
attempts; see `renewal.refusals`. A higher resolution makes the blocks shorter.

p is the probability that the machine is free, and S its survival function. An attempt on a busy
machine is refused. A forced stop does PM regardless, for `shutdown_cost` more. The solver's `life`
gives the expected `failures` and the `remaining` time beyond an age, in a cycle with no PM. With
discounting it overcharges, by the solver's `refund` for each unit of time.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.engine.compiling import Numbers
from maintgym.exact.models.age_rescheduling.solver import AgeSolver
from maintgym.exact.renewal.refusals import Blocks


class RetryPlan(NamedTuple):
    """When PM is attempted, and when it is forced. An infinite age stands for never."""

    first_attempt: float
    retry_interval: float
    force_age: float = math.inf

    @property
    def attempts(self) -> float:
        """The number of attempts before the forced stop. One that would fall on it is not made."""
        if self.first_attempt >= self.force_age:
            return 0
        span = self.force_age - self.first_attempt
        return max(1, np.ceil(span / self.retry_interval - 1e-9))


def attempt_terms(
    solver: AgeSolver, blocks: Blocks, first: Numbers, interval: Numbers
) -> np.ndarray:
    """Return what each block of attempts adds to a cycle's cost, and takes off its length.

    Those two are along the first axis, and the blocks along the last. Between them are the axes of
    `first` and `interval`, the ages of the first attempt and the times between attempts.
    """
    model = solver.model
    life = solver.life
    ages = np.asarray(first)[..., None] + np.asarray(interval)[..., None] * blocks.middle
    price = model.pm_cost * blocks.successes + model.reschedule_cost * blocks.refusals
    spared = model.cm_cost * blocks.successes * life.failures(ages)
    return np.array([price * life.sf(ages) - spared, blocks.successes * life.remaining(ages)])


def rate_from_terms(
    solver: AgeSolver, sums: np.ndarray, all_refused: Numbers, force_age: Numbers
) -> np.ndarray:
    """Return the cost rate, from the `sums` of `attempt_terms` over the attempts that are made.

    `all_refused` is the probability that none of them succeeds, so that PM is left to `force_age`.
    """
    model = solver.model
    life = solver.life
    added_cost, lost_time = sums
    cost = model.cm_cost * life.failures(0) + added_cost
    length = life.mean - lost_time
    if np.any(np.isfinite(force_age)):
        forcing = (model.pm_cost + model.shutdown_cost) * life.sf(force_age)
        cost = cost + all_refused * (forcing - model.cm_cost * life.failures(force_age))
        length = length - all_refused * life.remaining(force_age)
    return cost / length - solver.refund


def most_attempts(solver: AgeSolver, interval: float) -> float:
    """Return how many attempts, `interval` apart, fit in before the solver's horizon."""
    return solver.horizon / interval + 1


def plan_rate(solver: AgeSolver, plan: RetryPlan, resolution: int) -> float:
    """Return the cost rate of one plan."""
    attempts = min(plan.attempts, most_attempts(solver, plan.retry_interval))
    blocks = solver.refusals.blocks(attempts, resolution)
    sums = attempt_terms(solver, blocks, plan.first_attempt, plan.retry_interval).sum(axis=-1)
    return float(rate_from_terms(solver, sums, blocks.reached[-1], plan.force_age))


def unforced_rates(
    solver: AgeSolver, firsts: np.ndarray, interval: float, resolution: int
) -> np.ndarray:
    """Return the cost rate of never forcing PM, for each age of the first attempt in `firsts`."""
    blocks = solver.refusals.blocks(most_attempts(solver, interval), resolution)
    sums = attempt_terms(solver, blocks, firsts, interval).sum(axis=-1)
    return rate_from_terms(solver, sums, all_refused=0, force_age=math.inf)


def rate_without_pm(solver: AgeSolver) -> float:
    """Return the cost rate with no PM, before the solver's `refund` is taken off."""
    return float(solver.model.cm_cost * solver.life.failures(0) / solver.life.mean)
