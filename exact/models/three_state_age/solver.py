"""The three-state system as a semi-Markov decision process, by Dinkelbach's iteration.

The model is from Rasay and Amiri, "Development of two mathematical models for age-based maintenance
policies of production systems with different operational states" (2024). `renewal.dinkelbach` has
the method. A state is an age a and the age at the last clean inspection, c, which is its memory.

S1 and S3 are the survival functions of the shift and of direct failure.
A state (a, c) is reached in control with probability U(a) = S1(a) S3(a), or out of control with
probability O(a, c), by a shift since c. So alive(a, c) = U(a) + O(a, c). Let G(a, c) be the
expected running and failure cost, less rate * time, accrued by age a. The best to come from c is
B(c) - G(c, c):

    B(c) = min over a > c of G(a, c) + min( alive * pm,
                                            alive * inspection_cost + O * pm + B(a) - G(a, a) )

with pm = pm_cost - rate * pm_time, or G(inf, c) if the machine is best left to fail.

The shift takes the machine out of control, unseen. An inspection that finds this leads to PM, and
one that does not is clean. A direct failure is one from in control. A cut is how discounting is
modelled: it ends the cycle for free, at an exponential time.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.three_state_age.shifts import Shifts
from maintgym.exact.renewal.age_based import AgeBasedSolver, StepAmounts
from maintgym.exact.renewal.discounting import cut_laws, discounted_length
from maintgym.exact.renewal.paths import DecisionPath, Schedule, age_and_memory
from maintgym.exact.renewal.survival import Survival, clean_knots, support

INSPECT = 1
"""The number of the operation, in a model that has inspections."""
MOST_INSPECTIONS = 100_000
"""The most periodic inspections that are costed, up to the age by which all have shifted."""
AS_GOOD = 1e-6
"""Periodic inspection stands in for the grid's policy if it costs at most this share more."""


class ThreeStateSolver(AgeBasedSolver[ThreeStateAge], model=ThreeStateAge):
    """The solver for a machine that may shift out of control, unseen, before it fails."""

    @cached_property
    def in_control(self) -> Survival:
        """The time in control, which a shift, a direct failure or discounting's cut ends."""
        laws = (self.model.shift, self.model.direct_failure, *cut_laws(self.model))
        return Survival(*laws, fineness=self.fineness)

    @cached_property
    def shifts(self) -> Shifts:
        """The integrals over the machines that are out of control."""
        return Shifts(self.model, self.fineness)

    @cached_property
    def _pm_time(self) -> float:
        return float(discounted_length(self.model, self.model.pm_time))

    @cached_property
    def _cm_time(self) -> float:
        return float(discounted_length(self.model, self.model.cm_time))

    @cached_property
    def horizon(self) -> float:
        return self.in_control.horizon + self.shifts.after.horizon

    @property
    def most_ages(self) -> int:
        return 700 if self.model.continuous else 1_100  # the work grows with its square

    @cached_property
    def knots(self) -> np.ndarray:
        in_control = self.in_control
        usual_shift = in_control.mean if self.model.clock == "shift" else 0
        return clean_knots(np.append(in_control.knots, usual_shift + self.shifts.after.knots))

    @cached_property
    def kinks(self) -> np.ndarray:
        model = self.model
        shift = support(model.shift)
        failure = support(model.failure_after_shift)
        if model.clock == "shift":
            # A life that counts from the shift may have a kink at any sum of the two laws' ends.
            failure = np.add.outer(shift, failure).ravel()
        return np.unique(np.concatenate([shift, support(model.direct_failure), failure]))

    @staticmethod
    def next_memory(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        """Return the clean age after an operation. An inspection that goes on was clean."""
        # Without inspections operation 1 is PM, after which nothing is remembered anyway.
        return np.where(operation == INSPECT, age, memory)

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return alive(a, c) of the equations above, for each age and clean age."""
        # `pairs` gives two rows: O(a, c), and the expected time out of control since c.
        out_of_control, _ = self.shifts.pairs(memory, age)
        return self.in_control.sf(age) + out_of_control

    def unpaid_costs(self, observations: np.ndarray) -> np.ndarray:
        """Return the running costs so far, which the environment charges when the cycle ends."""
        model = self.model
        age, clean = age_and_memory(model, observations)
        out_of_control, time_out = self.shifts.pairs(clean, age, survivors=True)
        alive = np.maximum(self.in_control.sf(age) + out_of_control, 1e-300)
        mean_time_out = time_out / alive
        mean_time_in = age - mean_time_out
        return model.in_control_cost * mean_time_in + model.out_of_control_cost * mean_time_out

    # The costs of decisions.

    def _lived(self, age: np.ndarray, shifted: np.ndarray) -> np.ndarray:
        """Return three rows: the time in control, the time out of it, and the failures, by age.

        `shifted` has the two rows of `Shifts.since`: O(a, c), and the expected time out of control
        since c. The results are off by a constant, since only differences between ages count.
        """
        out_of_control, time_out = shifted
        alive = self.in_control.sf(age) + out_of_control
        time_in = -self.in_control.remaining(age)
        # A cycle that is no longer alive has failed, unless discounting has cut it.
        failures = -alive - self.model.discount_rate * (time_in + time_out)
        return np.array(np.broadcast_arrays(time_in, time_out, failures))

    def _accrued(self, age: np.ndarray, shifted: np.ndarray) -> np.ndarray:
        """Return two rows that follow from `_lived`: the running and failure cost, and the time."""
        model = self.model
        time_in, time_out, failures = self._lived(age, shifted)
        running_cost = model.in_control_cost * time_in + model.out_of_control_cost * time_out
        repair_time = self._cm_time * failures
        return np.array([running_cost + model.cm_cost * failures, time_in + time_out + repair_time])

    def step_amounts(self, steps: DecisionPath) -> StepAmounts:
        model = self.model
        age, clean, operation, wait, _ = steps
        pm = operation == model.last_operation
        inspect = (operation != LEAVE) & ~pm

        # One step's end is the next one's start, so asking for both at once halves the integrals.
        next_age = np.where(pm, age, age + wait)
        next_clean = self.next_memory(age, clean, operation)
        both = self.shifts.pairs(np.append(clean, next_clean), np.append(age, next_age))
        shifted_before, shifted_after = np.split(both, 2, axis=1)

        out_of_control, _ = shifted_before
        alive = self.in_control.sf(age) + out_of_control
        maintained = alive * pm + out_of_control * inspect

        # An inspection sends the shifted machines to PM, so none of them goes into the wait.
        at_end = self._lived(next_age, shifted_after)
        at_start = self._lived(age, shifted_before * ~inspect)
        time_in, time_out, failures = ~pm * (at_end - at_start)
        by_kind = [
            model.in_control_cost * time_in,
            model.out_of_control_cost * time_out,
            model.pm_cost * maintained,
            model.cm_cost * failures,
            (model.inspection_cost or 0) * alive * inspect,
        ]
        time = time_in + time_out + self._cm_time * failures + self._pm_time * maintained
        return StepAmounts(by_kind=np.array(by_kind), failures=failures, time=time)

    def age_limit_rates(self, limits: np.ndarray) -> np.ndarray:
        """Return the cost rate of PM at each of the ages `limits`, with no inspections."""
        new = np.zeros(len(limits))
        shifted = self.shifts.pairs(new, limits)
        cost, time = self._accrued(limits, shifted) - self._accrued(new, np.zeros_like(shifted))
        out_of_control, _ = shifted
        alive = self.in_control.sf(limits) + out_of_control
        return (cost + self.model.pm_cost * alive) / (time + self._pm_time * alive)

    def periodic_rates(self, intervals: np.ndarray) -> np.ndarray:
        """Return the cost rate of inspecting at each of these even `intervals`."""

        def rate(interval: float) -> float:
            # After the last of these, every machine has shifted or failed.
            age = interval * np.arange(math.ceil(self.in_control.horizon / interval) + 1)
            steps = DecisionPath(
                age=age,
                memory=(age - interval).clip(0),
                operation=np.where(age > 0, INSPECT, LEAVE),
                wait=np.full(len(age), interval),
                weight=np.ones(len(age)),
            )
            return self.total(steps).rate

        return np.array([rate(interval) for interval in intervals])

    # The optimum.

    def simplest(self, policy: Policy) -> Policy:
        """Return periodic inspection at the age of the policy's first event, if that is as good."""
        if not self.model.inspects:
            return policy
        events = self._event_ages(policy)
        if len(events) < 2 or events[0] < self.in_control.horizon / MOST_INSPECTIONS:
            return policy
        periodic = self.rule("periodic-inspection", interval=float(events[0]))
        is_as_good = periodic.cost <= self.evaluate(policy).cost * (1 + AS_GOOD)
        return periodic.policy if is_as_good else policy

    def induction(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """Return the dynamic programme for decisions at `ages`, as a function of a trial rate.

        From each clean age, it finds the best age at which to stop and inspect or maintain. Its
        tables have a row for each age, a last row for never, and a column for each clean age.
        """
        model = self.model
        ends = np.append(ages, np.inf)
        cleans = ages if model.inspects else ages[:1]
        columns = np.arange(len(cleans))

        shifted = np.zeros((2, len(ends), len(cleans)))
        for row, age in enumerate(ends[1:], start=1):
            shifted[:, row, :row] = self.shifts.since(cleans[:row], age)
        cost, time = self._accrued(ends[:, None], shifted)
        out_of_control, _ = shifted
        alive = self.in_control.sf(ends)[:, None] + out_of_control

        def improve(rate: float) -> Schedule:
            accrued = cost - rate * time  # G
            pm = model.pm_cost - rate * self._pm_time
            operations = np.zeros(accrued.shape, np.int8)
            values = np.zeros(accrued.shape)
            best = accrued[-1].copy()  # B: for each clean age, the best stop at any later age
            for row in reversed(range(len(ages))):
                stops = {model.last_operation: alive[row] * pm}
                if model.inspects:
                    now = model.inspection_cost * alive[row] + out_of_control[row] * pm
                    if_clean = best[row] - accrued[row, row]
                    stops[INSPECT] = now + if_clean
                for operation, stop_value in stops.items():
                    total = accrued[row] + stop_value
                    # A stop must come after the clean age, whose column is also its row.
                    better = (total < best) & (columns < row)
                    best[better] = total[better]
                    operations[row, better] = operation
                # G and B are weighted by the probability of the state, and a table's values are
                # not.
                values[row] = (best - accrued[row]) / np.maximum(alive[row], 1e-30)
            return Schedule(
                model=model,
                next_memory=self.next_memory,
                ages=ages,
                memories=cleans,
                operations=operations[:-1],
                values=values[:-1],
            )

        return improve
