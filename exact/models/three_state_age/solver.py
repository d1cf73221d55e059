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
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.three_state_age.shifts import Shifts
from maintgym.exact.renewal import discounting
from maintgym.exact.renewal.age_based import QUADRATURE_ERROR, AgeBasedSolver
from maintgym.exact.renewal.discounting import cut_laws
from maintgym.exact.renewal.paths import DecisionPath, Schedule, age_and_memory, reached_age
from maintgym.exact.renewal.search import axis, minimise
from maintgym.exact.renewal.solver import NEVER_PAYS
from maintgym.exact.renewal.survival import Survival, clean_knots, support
from maintgym.exact.results import PmCurve, Solution

INSPECT = 1
MOST_INSPECTIONS, TRIED_INSPECTIONS = 100_000, 3_000
"""Up to the age by which every machine has shifted: for a given interval, and in tuning one."""
AS_GOOD = 1e-6


class ThreeStateSolver(AgeBasedSolver[ThreeStateAge], model=ThreeStateAge):
    @cached_property
    def in_control(self) -> Survival:
        laws = self.model.shift, self.model.direct_failure, *cut_laws(self.model)
        return Survival(*laws, fineness=self.fineness)

    @cached_property
    def _pm_time(self) -> float:
        return float(discounting.discounted_length(self.model, self.model.pm_time))

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.model, self.fineness)

    @cached_property
    def horizon(self) -> float:
        return self.in_control.horizon + self.shifts.after.horizon

    @property
    def most_ages(self) -> int:
        return 700 if self.model.continuous else 1_100  # the work grows with its square

    @cached_property
    def knots(self) -> np.ndarray:
        first, after = self.in_control, self.shifts.after
        offset = first.mean if self.model.clock == "shift" else 0
        return clean_knots(np.append(first.knots, offset + after.knots))

    @cached_property
    def kinks(self) -> np.ndarray:
        model = self.model
        shift, after = support(model.shift), support(model.failure_after_shift)
        failure = np.add.outer(shift, after).ravel() if model.clock == "shift" else after
        return np.unique(np.concatenate([shift, support(model.direct_failure), failure]))

    @staticmethod
    def next_memory(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        # Without inspections operation 1 is PM, after which nothing is remembered anyway.
        return np.where(operation == INSPECT, age, memory)

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return self.in_control.sf(age) + self.shifts.pairs(memory, age)[0]

    def unpaid_costs(self, observations: np.ndarray) -> np.ndarray:
        """The running costs so far, which the environment charges when the cycle ends."""
        model, (age, clean) = self.model, age_and_memory(self.model, observations)
        out, out_time = self.shifts.pairs(clean, age, survivors=True)
        shifted_time = out_time / np.maximum(self.in_control.sf(age) + out, 1e-300)
        return (
            model.in_control_cost * (age - shifted_time) + model.out_of_control_cost * shifted_time
        )

    def _cumulative(self, age: np.ndarray, shifted: np.ndarray) -> np.ndarray:
        """Running and failure cost, and time, up to a constant: differences between ages count."""
        model, (out, out_time) = self.model, shifted
        alive, in_time = self.in_control.sf(age) + out, -self.in_control.remaining(age)
        running = model.in_control_cost * in_time + model.out_of_control_cost * out_time
        failures = -alive - model.discount_rate * (in_time + out_time)
        repairing = discounting.discounted_length(model, model.cm_time) * failures
        return np.array([running + model.cm_cost * failures, in_time + out_time + repairing])

    def step_totals(self, steps: DecisionPath) -> tuple[np.ndarray, np.ndarray]:
        model, (age, clean, operation, wait, _) = self.model, steps
        pm = operation == model.last_operation
        inspect = (operation != LEAVE) & ~pm
        later = np.where(pm, age, age + wait)
        both = self.shifts.pairs(
            np.append(clean, self.next_memory(age, clean, operation)), np.append(age, later)
        )
        now, then = np.split(both, 2, axis=1)
        alive = self.in_control.sf(age) + now[0]
        maintained = alive * pm + now[0] * inspect
        cost, time = ~pm * (self._cumulative(later, then) - self._cumulative(age, now * ~inspect))
        cost += model.pm_cost * maintained + (model.inspection_cost or 0) * alive * inspect
        return cost, time + self._pm_time * maintained

    def age_limit_rates(self, limits: np.ndarray) -> np.ndarray:
        new = np.zeros(len(limits))
        shifted = self.shifts.pairs(new, limits)
        cost, time = self._cumulative(limits, shifted) - self._cumulative(new, 0 * shifted)
        alive = self.in_control.sf(limits) + shifted[0]
        return (cost + self.model.pm_cost * alive) / (time + self._pm_time * alive)

    def periodic_rates(self, intervals: np.ndarray) -> np.ndarray:
        def rate(interval: float) -> float:
            # After the last of these, every machine has shifted or failed.
            age = interval * np.arange(math.ceil(self.in_control.horizon / interval) + 1)
            clean, operation = (age - interval).clip(0), np.where(age > 0, INSPECT, LEAVE)
            return self.total(
                DecisionPath(age, clean, operation, 0 * age + interval, 0 * age + 1)
            ).rate

        return np.array([rate(interval) for interval in intervals])

    def simplest(self, policy: Policy) -> Policy:
        events = self._event_ages(policy) if self.model.inspects else np.zeros(0)
        if len(events) < 2 or events[0] < self.in_control.horizon / MOST_INSPECTIONS:
            return policy
        even = self.rule("periodic-inspection", interval=float(events[0]))
        is_as_good = even.cost <= self.evaluate(policy).cost * (1 + AS_GOOD)
        return even.policy if is_as_good else policy

    def induction(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """From each clean age, the best age at which to stop and inspect or maintain."""
        model, ends = self.model, np.append(ages, np.inf)
        cleans = ages if model.inspects else ages[:1]
        shifted = np.zeros((2, len(ends), len(cleans)))
        for row, age in enumerate(ends[1:], start=1):
            shifted[:, row, :row] = self.shifts.since(cleans[:row], age)
        cost, time = self._cumulative(ends[:, None], shifted)
        alive = self.in_control.sf(ends)[:, None] + shifted[0]

        def improve(rate: float) -> Schedule:
            cumulative, pm = cost - rate * time, model.pm_cost - rate * self._pm_time
            operations, values = np.zeros(cumulative.shape, np.int8), np.zeros(cumulative.shape)
            best = cumulative[-1].copy()  # for each clean age, the best stop at any later age
            for row in reversed(range(len(ages))):
                stops = [(model.last_operation, alive[row] * pm)]
                if model.inspects:
                    afresh = best[row] - cumulative[row, row]
                    stops.append(
                        (
                            INSPECT,
                            model.inspection_cost * alive[row] + shifted[0, row] * pm + afresh,
                        )
                    )
                for operation, value in stops:
                    better = (cumulative[row] + value < best) & (np.arange(len(cleans)) < row)
                    best[better] = (cumulative[row] + value)[better]
                    operations[row, better] = operation
                values[row] = (best - cumulative[row]) / np.maximum(alive[row], 1e-30)
            return Schedule(model, self.next_memory, ages, cleans, operations[:-1], values[:-1])

        return improve


@ThreeStateSolver.add_rule("age-limit")
def age_limit(solver: ThreeStateSolver, age_limit: float | None = None) -> Solution:
    """PM at a fixed age, or never if that is infinite."""
    model = solver.model
    limits = axis("age_limit", age_limit, solver.trial_ages(300), model.shortest_wait)
    cost, (limit,) = minimise(solver.age_limit_rates, [limits])
    if age_limit is None and cost >= (never := solver.rule("run-to-failure").cost) * (
        1 - QUADRATURE_ERROR
    ):
        cost, limit = never, math.inf

    def act(observations: np.ndarray) -> np.ndarray:
        age, _ = age_and_memory(model, observations)
        return model.action(
            np.where((limit <= reached_age(model, age)) & (age > 0), "pm", "leave"), limit - age
        )

    error = solver.estimate(lambda each: each.age_limit_rates(np.array([limit])).item()).error
    notes = (NEVER_PAYS,) if limit == math.inf else ()
    return Solution(cost, error, Policy(model, act), {"age_limit": limit}, notes)


@ThreeStateSolver.add_rule("periodic-inspection", only_if="inspects")
def periodic_inspection(solver: ThreeStateSolver, interval: float | None = None) -> Solution:
    """Inspect at even intervals, with PM only for a machine that has shifted."""
    model, span = solver.model, solver.in_control.horizon
    shortest = max(model.shortest_wait, span / MOST_INSPECTIONS)
    grid = np.geomspace(max(shortest, span / TRIED_INSPECTIONS), max(solver.horizon, shortest), 30)
    intervals = axis("interval", interval, grid, shortest)
    cost, (best,) = minimise(solver.periodic_rates, [intervals], starts=1)

    def act(observations: np.ndarray) -> np.ndarray:
        age, clean = age_and_memory(model, observations)
        due = (clean + best <= reached_age(model, age)) & (age > clean)
        return model.action(
            np.where(due, "inspect", "leave"), np.where(due, best, clean + best - age)
        )

    error = solver.estimate(lambda each: each.periodic_rates(np.array([best])).item()).error
    notes: tuple[str, ...] = ()
    if interval is None and cost >= solver.rule("run-to-failure").cost * (1 - QUADRATURE_ERROR):
        notes = ("No interval costs less than running to failure.",)
    elif interval is None and best <= intervals[0] * (1 + 1e-6):
        notes = ("This is the shortest interval that was tried, and a shorter may cost less.",)
    return Solution(cost, error, Policy(model, act), {"interval": best}, notes)


ThreeStateSolver.add_rule("run-to-failure")(ThreeStateSolver.run_to_failure)


def pm_curve(solver: ThreeStateSolver, tuned: ThreeStateSolver) -> PmCurve:
    """Against the age limit. There is no other parameter to take from `tuned`."""
    ages = axis("age_limit", None, solver.trial_ages(100), solver.model.shortest_wait)
    never = solver.rule("run-to-failure").cost
    return PmCurve("age-limit", "PM age", ages, solver.age_limit_rates, never)
