"""Age-based PM with rescheduling as a semi-Markov decision process, by Dinkelbach's iteration.

The model is from Zhu and others (2019), doi:10.1109/TR.2019.2913331. `renewal.dinkelbach` has the
method. A state is an age and the number of refusals so far, k, which `age_based` calls its memory.

With S the survival function and q = free(k) the probability that an attempt succeeds, the least
expected cost less rate * time, from age a_i on, is

    V(i, k) = min( W(i, k),                                                  leave
                   q * pm_cost + (1 - q) * (reschedule_cost + W(i, k + 1)),  attempt
                   pm_cost + shutdown_cost )                                 force
    W(i, k) = wait_value_i + survive_i * V(i + 1, k)

where survive_i = S(a_i+1) / S(a_i), and wait_value_i = cm_cost * (1 - survive_i) - rate * E[time].
Refusals and failure are independent, so a state is reached with probability S(a) * run(k).
With discounting, S is the probability of neither failure nor a cut; see `renewal.discounting`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.exact.renewal.age_based import AgeBasedSolver
from maintgym.exact.renewal.discounting import cut_laws
from maintgym.exact.renewal.paths import DecisionPath, Schedule
from maintgym.exact.renewal.refusals import Refusals, block_edges
from maintgym.exact.renewal.survival import Survival, support

MAX_REFUSALS = 2_000  # columns of the table; the last stands for all higher counts


@jit
def _induce(
    survive: np.ndarray,
    wait_value: np.ndarray,
    free: np.ndarray,
    pm_cost: float,
    force_cost: float,
    reschedule_cost: float,
    tries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Backward induction over ages. The names are those of the equations above.

    The last count of refusals stands for all higher ones. `tries` is how many attempts fit in
    before the next age: where that is above 1, a refusal may be followed by another at once,
    so V(i, k + 1) takes the place of W. At the last count the probability no longer changes, and
    that series of attempts is geometric: `until_free` is its cost if it could go on for ever.
    """
    ages, counts = len(survive), len(free)
    values = np.zeros((ages + 1, counts))
    operations = np.zeros((ages, counts), dtype=np.int8)
    for i in range(ages - 1, -1, -1):
        for k in range(counts - 1, -1, -1):
            best = wait_value[i] + survive[i] * values[i + 1, k]
            if 0 < i < ages - 1:
                refused = wait_value[i] + survive[i] * values[i + 1, min(k + 1, counts - 1)]
                if force_cost < best:
                    best, operations[i, k] = force_cost, FORCE
                if tries[i] > 1 and k + 1 < counts:
                    refused = values[i, k + 1]
                elif tries[i] > 1 and free[k] > 0:
                    until_free = pm_cost + reschedule_cost * (1 - free[k]) / free[k]
                    refused = min(
                        best, until_free + (1 - free[k]) ** (tries[i] - 1) * (refused - until_free)
                    )
                attempt = free[k] * pm_cost + (1 - free[k]) * (reschedule_cost + refused)
                if attempt < best - 1e-13 * abs(best):  # a tie, to rounding, goes to leaving
                    best, operations[i, k] = attempt, ATTEMPT
            values[i, k] = best
    return operations, values[:-1]


class AgeSolver(AgeBasedSolver[AgeRescheduling], model=AgeRescheduling):
    @cached_property
    def life(self) -> Survival:
        return Survival(self.model.lifetime, *cut_laws(self.model), fineness=self.fineness)

    @property
    def refund(self) -> float:
        """For each unit of time, what `life` wrongly charges by taking cuts for failures."""
        return self.model.discount_rate * self.model.cm_cost

    @property
    def usual_life(self) -> float:
        return self.life.mean

    @cached_property
    def refusals(self) -> Refusals:
        return Refusals(self.model.availability, self.fineness)

    @property
    def horizon(self) -> float:
        return self.life.horizon

    @property
    def most_ages(self) -> int:
        return 6_000  # with every count of refusals, a table of some 100 MB

    @property
    def knots(self) -> np.ndarray:
        return self.life.knots

    @property
    def kinks(self) -> np.ndarray:
        return support(self.model.lifetime)

    @property
    def run_up(self) -> np.ndarray:
        return block_edges(MAX_REFUSALS, 16)  # each refused attempt takes one

    @staticmethod
    def next_memory(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        return memory + (operation == ATTEMPT)

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return self.life.sf(age) * self.refusals.run(memory)

    def step_totals(self, steps: DecisionPath) -> tuple[np.ndarray, np.ndarray]:
        model, (age, refusals, operation, wait, _) = self.model, steps
        alive, before = self.life.sf(age), self.refusals.run(refusals)
        after = self.refusals.run(self.next_memory(age, refusals, operation)) * (operation != FORCE)
        cost = alive * (
            model.pm_cost * (before - after)
            + model.reschedule_cost * after * (operation == ATTEMPT)
            + model.shutdown_cost * before * (operation == FORCE)
        )
        cost += model.cm_cost * after * (self.life.failures(age) - self.life.failures(age + wait))
        time = after * (self.life.remaining(age) - self.life.remaining(age + wait))
        return cost - self.refund * time, time

    def failures_between(self, ends: np.ndarray, survive: np.ndarray) -> np.ndarray:
        """From each age to the next, for a cycle that has got there."""
        return 1 - survive

    def induction(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        model, ends = self.model, np.append(ages, np.inf)
        most = MAX_REFUSALS if model.continuous else min(MAX_REFUSALS, len(ages))
        gain = min(model.shutdown_cost, max(model.cm_cost - model.pm_cost, 0))
        counts = np.arange(self.refusals.worth_counting(gain, model.reschedule_cost, most) + 1.0)
        alive = np.maximum(self.life.sf(ends), 1e-300)
        survive = np.where(alive[1:] > 1e-300, alive[1:] / alive[:-1], 0)
        time = -np.diff(self.life.remaining(ends)) / alive[:-1] * (alive[:-1] > 1e-14)
        failures = self.failures_between(ends, survive)

        def improve(rate: float) -> Schedule:
            operations, values = _induce(
                survive,
                model.cm_cost * failures - (rate + self.refund) * time,
                self.refusals.free(counts),
                model.pm_cost,
                model.pm_cost + model.shutdown_cost,
                model.reschedule_cost,
                np.rint(np.diff(ends) / model.shortest_wait)
                if model.continuous
                else np.ones(len(ages)),
            )
            return Schedule(model, self.next_memory, ages, counts, operations, values)

        return improve
