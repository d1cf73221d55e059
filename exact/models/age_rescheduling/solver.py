"""Age-based PM with rescheduling as a semi-Markov decision process, by Dinkelbach's iteration.

The model is from Zhu and others (2019), doi:10.1109/TR.2019.2913331. `renewal.dinkelbach` has the
method. A state is an age and the number of refusals so far, k, which `age_based` calls its memory.
A refusal is an attempt at PM that finds the machine busy. run(k) is the probability of k in a row.

With S the survival function and q = free(k) the probability that an attempt succeeds, the least
expected cost less rate * time, from age a_i on, is

    V(i, k) = min( W(i, k),                                                  leave
                   q * pm_cost + (1 - q) * (reschedule_cost + W(i, k + 1)),  attempt
                   pm_cost + shutdown_cost )                                 force
    W(i, k) = wait_value_i + survive_i * V(i + 1, k)

where survive_i = S(a_i+1) / S(a_i), and wait_value_i = cm_cost * (1 - survive_i) - rate * E[time].
Refusals and failure are independent, so a state is reached with probability S(a) * run(k).
With discounting, S is the probability of neither failure nor a cut; see `renewal.discounting`.
A cut ends the cycle for free, at an exponential time.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.exact.renewal.age_based import AgeBasedSolver, StepAmounts
from maintgym.exact.renewal.discounting import cut_laws
from maintgym.exact.renewal.paths import DecisionPath, Schedule
from maintgym.exact.renewal.refusals import Refusals, block_edges
from maintgym.exact.renewal.survival import Survival, support

MAX_REFUSALS = 2_000
"""The highest count that has a column in the table. The last stands for all higher counts."""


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
    """Return the best operations and V, by age and count of refusals, by backward induction.

    The names are those of the equations above. `free` is by count, and the other arrays by age.

    The last count of refusals stands for all higher ones. `tries` is how many attempts fit in
    before the next age: where that is above 1, a refusal may be followed by another at once,
    so V(i, k + 1) takes the place of W. At the last count the probability no longer changes, and
    that series of attempts is geometric: `until_free` is its cost if it could go on for ever.
    """
    ages = len(survive)
    counts = len(free)
    values = np.zeros((ages + 1, counts))
    operations = np.zeros((ages, counts), dtype=np.int8)  # 0 is to leave
    for i in range(ages - 1, -1, -1):
        for k in range(counts - 1, -1, -1):
            best = wait_value[i] + survive[i] * values[i + 1, k]
            if 0 < i < ages - 1:  # a cycle opens with a wait, and the last age is the horizon
                if force_cost < best:
                    best = force_cost
                    operations[i, k] = FORCE

                refused = wait_value[i] + survive[i] * values[i + 1, min(k + 1, counts - 1)]
                if tries[i] > 1 and k + 1 < counts:
                    refused = values[i, k + 1]
                elif tries[i] > 1 and free[k] > 0:
                    until_free = pm_cost + reschedule_cost * (1 - free[k]) / free[k]
                    all_refused = (1 - free[k]) ** (tries[i] - 1)
                    refused = min(best, until_free + all_refused * (refused - until_free))

                attempt = free[k] * pm_cost + (1 - free[k]) * (reschedule_cost + refused)
                if attempt < best - 1e-13 * abs(best):  # a tie, to rounding, goes to leaving
                    best = attempt
                    operations[i, k] = ATTEMPT
            values[i, k] = best
    return operations, values[:-1]


class AgeSolver(AgeBasedSolver[AgeRescheduling], model=AgeRescheduling):
    """The solver for a machine that each failure renews."""

    @cached_property
    def life(self) -> Survival:
        """The length of a cycle with no PM, which failure or discounting's cut ends."""
        return Survival(self.model.lifetime, *cut_laws(self.model), fineness=self.fineness)

    @property
    def cut_rate(self) -> float:
        """The cuts in a unit of time, which `life` takes for failures."""
        return self.model.discount_rate

    @property
    def refund(self) -> float:
        """For each unit of time, what is wrongly charged for those."""
        return self.cut_rate * self.model.cm_cost

    @property
    def usual_life(self) -> float:
        """The scale of time for the search over retry intervals."""
        return self.life.mean

    @cached_property
    def refusals(self) -> Refusals:
        """The law of the number of refusals."""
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
        return block_edges(MAX_REFUSALS, 16)  # each refused attempt takes one shortest wait

    @staticmethod
    def next_memory(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        """Return the count of refusals after an operation. An attempt that goes on was refused."""
        return memory + (operation == ATTEMPT)

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return the probability of surviving to `age`, and of `memory` refusals in a row."""
        return self.life.sf(age) * self.refusals.run(memory)

    def step_amounts(self, steps: DecisionPath) -> StepAmounts:
        model = self.model
        life = self.life
        age, refusals, operation, wait, _ = steps

        # The probabilities that no PM has been done, before the operation and after it.
        before = self.refusals.run(refusals)
        after = self.refusals.run(self.next_memory(age, refusals, operation)) * (operation != FORCE)

        alive = life.sf(age)
        time = after * (life.remaining(age) - life.remaining(age + wait))
        failures = after * (life.failures(age) - life.failures(age + wait)) - self.cut_rate * time
        by_kind = [
            model.pm_cost * alive * (before - after),
            model.cm_cost * failures,
            model.reschedule_cost * alive * after * (operation == ATTEMPT),
            model.shutdown_cost * alive * before * (operation == FORCE),
        ]
        return StepAmounts(by_kind=np.array(by_kind), failures=failures, time=time)

    def failures_between(self, ends: np.ndarray, survive: np.ndarray) -> np.ndarray:
        """Return the expected failures between the ages `ends`, in a cycle that reaches each.

        `survive` is the probability that the cycle goes on from each of those ages to the next.
        """
        return 1 - survive

    def _counts_of_refusals(self, ages: np.ndarray) -> np.ndarray:
        """Return the counts that a table for decisions at `ages` needs columns for."""
        model = self.model
        # With discrete actions, the table makes at most one attempt at each of its ages.
        most = MAX_REFUSALS if model.continuous else min(MAX_REFUSALS, len(ages))
        # A success saves the shutdown, or else the excess of a failure over PM if that is less.
        gain = min(model.shutdown_cost, max(model.cm_cost - model.pm_cost, 0))
        return np.arange(self.refusals.worth_counting(gain, model.reschedule_cost, most) + 1.0)

    def induction(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """Return the dynamic programme for decisions at `ages`, as a function of a trial rate."""
        model = self.model
        counts = self._counts_of_refusals(ages)
        free = self.refusals.free(counts)

        # What happens from each age to the next, in a cycle that has got there.
        ends = np.append(ages, np.inf)
        alive = np.maximum(self.life.sf(ends), 1e-300)
        survive = np.where(alive[1:] > 1e-300, alive[1:] / alive[:-1], 0)
        has_digits = alive[:-1] > 1e-14  # below that, the remaining life is mostly rounding
        time = -np.diff(self.life.remaining(ends)) / alive[:-1] * has_digits
        failures = self.failures_between(ends, survive)
        if model.continuous:
            tries = np.rint(np.diff(ends) / model.shortest_wait)
        else:
            tries = np.ones(len(ages))

        def improve(rate: float) -> Schedule:
            operations, values = _induce(
                survive=survive,
                wait_value=model.cm_cost * failures - (rate + self.refund) * time,
                free=free,
                pm_cost=model.pm_cost,
                force_cost=model.pm_cost + model.shutdown_cost,
                reschedule_cost=model.reschedule_cost,
                tries=tries,
            )
            return Schedule(
                model=model,
                next_memory=self.next_memory,
                ages=ages,
                memories=counts,
                operations=operations,
                values=values,
            )

        return improve
