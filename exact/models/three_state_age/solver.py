"""The three-state system. The memory is the age at the last clean inspection.

A state (age, clean) is reached in control with chance U(age) = S1(age) S3(age), or out of control
by a shift since `clean`.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.envs.scoring.policies import Policy
from maintgym.exact.models.three_state_age.shifts import Shifts
from maintgym.exact.renewal.age_based import NOISE, PathSolver
from maintgym.exact.renewal.dinkelbach import NEVER
from maintgym.exact.renewal.paths import Steps
from maintgym.exact.renewal.schedules import Schedule, age_and_memory, arrived
from maintgym.exact.renewal.search import axis, minimise
from maintgym.exact.renewal.survival import Survival, tidy
from maintgym.exact.results import Solution

INSPECT = 1


def age_limit(solver: "ThreeStateSolver", age_limit: float | None = None) -> Solution:
    """PM at a fixed age, or never if that is infinite."""
    model = solver.model
    limits = axis("age_limit", age_limit, solver.trial_ages(300), model.shortest_wait)
    cost, (limit,) = minimise(solver.age_limit_rates, [limits])
    if age_limit is None and cost >= (never := solver.rule("run-to-failure").cost) * (1 - NOISE):
        cost, limit = never, math.inf

    def act(observations: np.ndarray) -> np.ndarray:
        age, _ = age_and_memory(model, observations)
        return model.action(
            np.where((limit <= arrived(model, age)) & (age > 0), "pm", "leave"), limit - age
        )

    error = abs(cost - solver.coarse.age_limit_rates(np.array([limit])).item()) + NOISE * cost
    notes = (NEVER,) if limit == math.inf else ()
    return Solution(cost, error, Policy(model, act), {"age_limit": limit}, notes)


class ThreeStateSolver(PathSolver[ThreeStateAge], model=ThreeStateAge):
    rules = {"age-limit": age_limit, "run-to-failure": PathSolver.run_to_failure}
    wordings = {
        "inspect": "Inspect at {}, and do PM if the machine has shifted.",
        "pm": "Do PM at {}.",
    }

    @cached_property
    def in_control(self) -> Survival:
        return Survival(self.model.shift, self.model.direct_failure, fineness=self.fineness)

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.model, self.fineness)

    @cached_property
    def horizon(self) -> float:
        return self.in_control.horizon + self.shifts.after.horizon

    @property
    def most_ages(self) -> int:
        return 700 if self.model.continuous else 1_100

    @cached_property
    def landmarks(self) -> np.ndarray:
        first, after = self.in_control, self.shifts.after
        offset = first.mean if self.model.clock == "shift" else 0
        return tidy(np.append(first.knots, offset + after.knots))

    @staticmethod
    def remember(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        # Without inspections operation 1 is PM, after which nothing is remembered anyway.
        return np.where(operation == INSPECT, age, memory)

    def reach(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return self.in_control.sf(age) + self.shifts.pairs(memory, age)[0]

    def _ledger(self, age: np.ndarray, shifted: np.ndarray) -> np.ndarray:
        """Running and failure cost, and time, up to a constant: differences between ages count."""
        model, (out, out_time) = self.model, shifted
        alive, in_time = self.in_control.sf(age) + out, -self.in_control.remaining(age)
        running = model.in_control_cost * in_time + model.out_of_control_cost * out_time
        return np.array(
            [running - model.cm_cost * alive, in_time + out_time - model.cm_time * alive]
        )

    def expect(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        model, (age, clean, operation, wait, _) = self.model, steps
        pm = operation == len(model.commands) - 1
        inspect = (operation != LEAVE) & ~pm
        later = np.where(pm, age, age + wait)
        both = self.shifts.pairs(
            np.append(clean, self.remember(age, clean, operation)), np.append(age, later)
        )
        now, then = np.split(both, 2, axis=1)
        alive = self.in_control.sf(age) + now[0]
        maintained = alive * pm + now[0] * inspect
        cost, time = ~pm * (self._ledger(later, then) - self._ledger(age, now * ~inspect))
        cost += model.pm_cost * maintained + (model.inspection_cost or 0) * alive * inspect
        return cost, time + model.pm_time * maintained

    def age_limit_rates(self, limits: np.ndarray) -> np.ndarray:
        new = np.zeros(len(limits))
        shifted = self.shifts.pairs(new, limits)
        cost, time = self._ledger(limits, shifted) - self._ledger(new, 0 * shifted)
        alive = self.in_control.sf(limits) + shifted[0]
        return (cost + self.model.pm_cost * alive) / (time + self.model.pm_time * alive)

    def improver(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """From each clean age, the best age at which to stop and inspect or maintain."""
        model, ends = self.model, np.append(ages, np.inf)
        cleans = ages if model.inspects else ages[:1]
        shifted = np.zeros((2, len(ends), len(cleans)))
        for row, age in enumerate(ends[1:], start=1):
            shifted[:, row, :row] = self.shifts.since(cleans[:row], age)
        cost, time = self._ledger(ends[:, None], shifted)
        alive = self.in_control.sf(ends)[:, None] + shifted[0]

        def improve(rate: float) -> Schedule:
            ledger, pm = cost - rate * time, model.pm_cost - rate * model.pm_time
            operations, values = np.zeros(ledger.shape, np.int8), np.zeros(ledger.shape)
            best = ledger[-1].copy()  # for each clean age, the best stop at any later age
            for row in reversed(range(len(ages))):
                stops = [(len(model.commands) - 1, alive[row] * pm)]
                if model.inspects:
                    afresh = best[row] - ledger[row, row]
                    stops.append(
                        (
                            INSPECT,
                            model.inspection_cost * alive[row] + shifted[0, row] * pm + afresh,
                        )
                    )
                for operation, value in stops:
                    better = (ledger[row] + value < best) & (np.arange(len(cleans)) < row)
                    best[better], operations[row, better] = (ledger[row] + value)[better], operation
                values[row] = (best - ledger[row]) / np.maximum(alive[row], 1e-30)
            return Schedule(model, self.remember, ages, cleans, operations[:-1], values[:-1])

        return improve
