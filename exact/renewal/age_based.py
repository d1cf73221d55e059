"""What the solvers of the two age-based models share."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from maintgym.envs.core.renewal import LEAVE, RenewalModel
from maintgym.envs.scoring.policies import Policy
from maintgym.exact import wording
from maintgym.exact.renewal.dinkelbach import NEVER, ROUGH, Cycle, Descent, descend, rough_note
from maintgym.exact.renewal.paths import Steps, walk
from maintgym.exact.renewal.schedules import Schedule
from maintgym.exact.results import Estimate, Losses, Solution, by_state
from maintgym.exact.solver import Act, Solver

R = TypeVar("R", bound=RenewalModel)

NOISE = 1e-8
"""A relative saving smaller than this is the quadrature's, and no reason to maintain."""


class PathSolver(Solver[R]):
    """A state is an age and one remembered number: the second feature, if there is one."""

    wordings: ClassVar[dict[str, str]]
    """A sentence for each operation but `leave`; `{}` stands for its ages."""

    def __init__(self, model: R, fineness: float = 1) -> None:
        super().__init__(model)
        self.fineness = fineness

    @cached_property
    def coarse(self) -> Any:
        """The same solver on half the knots. The difference estimates the error."""
        return type(self)(self.model, self.fineness / 2)

    # What a subclass supplies.

    @property
    def horizon(self) -> float:
        """The age beyond which nothing matters."""
        raise NotImplementedError

    @property
    def most_ages(self) -> int:
        """How many decision ages the dynamic programme can afford."""
        raise NotImplementedError

    @property
    def landmarks(self) -> np.ndarray:
        """Ages that are dense wherever the machine's laws change quickly."""
        raise NotImplementedError

    @staticmethod
    def remember(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        """The memory after an operation that does not end the cycle."""
        raise NotImplementedError

    def reach(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """The chance that the cycle gets to a state, if the policy steers for it."""
        raise NotImplementedError

    def expect(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Each step's expected cost and time, multiplied by its state's `reach`."""
        raise NotImplementedError

    def improver(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """The dynamic programme over decisions at `ages`, as a function of the trial rate."""
        raise NotImplementedError

    # Evaluation.

    def observe(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        names = [feature.name for feature in self.model.features]
        return self.model.observe(**dict(zip(names, (age, memory), strict=False)))

    def total(self, steps: Steps) -> Cycle:
        cost, time = self.expect(steps)
        return Cycle(float(steps.weight @ cost), float(steps.weight @ time))

    def evaluate(self, policy: Act) -> Estimate:
        steps = walk(self, policy)
        cycle, tail = self.total(steps), np.isinf(steps.wait)
        error = abs(cycle.rate - self.coarse.total(steps).rate) + NOISE * cycle.rate
        if tail.any():
            unlisted = self.total(Steps(*(column[tail] for column in steps)))
            error += (unlisted.cost + cycle.rate * unlisted.length) / cycle.length
        return Estimate(cycle.rate, error)

    def run_to_failure(self) -> Solution:
        """Never maintain."""
        steps = Steps(*np.array([[0], [0], [LEAVE], [np.inf], [1]]))
        rate, longest = self.total(steps).rate, self.model.action("leave")
        policy = Policy(self.model, lambda seen: np.repeat(longest[None], len(seen), axis=0))
        return Solution(rate, abs(rate - self.coarse.total(steps).rate) + NOISE * rate, policy)

    # The optimum.

    @property
    def _spacing(self) -> float:
        return self.model.shortest_wait if self.model.continuous else self.model.tick

    def _snap(self, ages: np.ndarray) -> np.ndarray:
        return np.unique(np.ceil(np.append(ages, 0) / self._spacing - 1e-6)) * self._spacing + 0.0

    def trial_ages(self, count: int) -> np.ndarray:
        """About `count` ages: even over the usual range, and following the tails beyond it."""
        marks = self.landmarks[self.landmarks <= self.horizon]
        usual = min(2 * self.model.features[0].unit, self.horizon)
        return np.concatenate(
            [
                np.linspace(0, usual, count // 2),
                np.geomspace(self._spacing, max(self.horizon, self._spacing), count // 4),
                marks[np.linspace(0, len(marks) - 1, count // 4).astype(int)],
            ]
        )

    def _descend(self, ages: np.ndarray, rate: float) -> Descent[Schedule]:
        return descend(self.improver(ages), lambda policy: self.total(walk(self, policy)), rate)

    @cached_property
    def _best(self) -> Descent[Schedule]:
        rate = self.rule("run-to-failure").cost
        ticks = math.ceil(self.horizon / self._spacing) + 1
        if ticks <= self.most_ages:
            return self._descend(np.arange(ticks + 1) * self._spacing, rate)
        # Too many to try all: solve on two thinned grids, then zoom in on the ages in use.
        rough = self._descend(self._snap(self.trial_ages(self.most_ages // 3)), rate)
        ages = self._snap(self.trial_ages(2 * self.most_ages // 3))
        fine = self._descend(ages, rough.rate)
        used = np.searchsorted(ages, self._events(fine.table) - self._spacing)
        near = np.unique(used)[: self.most_ages // 100, None] + np.linspace(-2, 2, 33)
        ages = self._snap(np.append(ages, np.interp(near, np.arange(len(ages)), ages)))
        best = self._descend(ages, fine.rate)
        change = abs(rough.rate - fine.rate) + abs(fine.rate - best.rate)
        if change > ROUGH * best.rate and len(events := self._events(best.table)) > 1:
            # Decisions come too thick for that, so spend twice the budget where they fall.
            ranks = np.linspace(0, len(events) - 1, 2 * self.most_ages)
            dense = np.interp(ranks, np.arange(len(events)), events)
            fine, best = best, self._descend(self._snap(np.append(ages, dense)), best.rate)
            change = abs(fine.rate - best.rate) + change / 8
        return best._replace(slack=best.slack + change)

    def _events(self, policy: Act) -> np.ndarray:
        """The ages at which a policy does something, as far as they are likely to be reached."""
        steps = walk(self, policy)
        events = np.flatnonzero(steps.operation != LEAVE)
        return steps.age[events[self.reach(steps.age[events], steps.memory[events]) > 1e-4]]

    @cached_property
    def optimum(self) -> Solution:
        never, best = self.rule("run-to-failure"), self._best
        if never.cost <= best.rate * (1 + NOISE) and best.slack < ROUGH * best.rate:
            return Solution(never.cost, never.error + best.slack, never.policy, notes=(NEVER,))
        policy = Policy(self.model, best.table)
        if best.slack >= ROUGH * best.rate:  # the grid falls short, and a rule may do better
            policies = [policy, *(self.rule(name).policy for name in self.rules)]
            policy = min(policies, key=lambda candidate: self.evaluate(candidate).cost)
        cost, error = self.evaluate(policy)
        return Solution(
            cost, error + best.slack, policy, notes=rough_note(cost, error + best.slack)
        )

    # Explanations.

    def losses(self, policy: Act) -> Losses:
        steps, table, rate = walk(self, policy), self._best.table, self.optimum.cost
        age, memory, operation, wait, weight = steps
        cost, time = self.expect(steps)
        reach, later = self.reach(age, memory), self.remember(age, memory, operation)
        goes_on = (operation < len(self.model.commands) - 1) & np.isfinite(wait)
        then = np.where(goes_on, age + wait, age)
        ahead = goes_on * self.reach(then, later) * table.value(then, later)
        before = reach * table.value(age, memory) * (age > 0)  # a cycle opens at value 0
        lost = weight * (cost - rate * time + ahead - before) / (weight @ time)
        rows = Losses(
            self.observe(age, memory), self.model.action(operation, wait), weight * reach, lost
        )
        return by_state(np.unique(age + 1j * memory, return_inverse=True)[1], rows)

    def explain(self, policy: Act) -> list[str]:
        steps = walk(self, policy)
        if steps.weight.min() < 1:
            return ["The policy draws its actions at random."]
        events = np.flatnonzero(steps.operation != LEAVE)[:5_000]
        events = events[self.reach(steps.age[events], steps.memory[events]) > 1e-6]
        if not len(events):
            return ["Never maintain: run the machine to failure."]
        lines = []
        for number, name in enumerate(self.model.commands):
            ages = steps.age[events[steps.operation[events] == number]].tolist()
            if ages:
                at = f"age{'s' * (len(ages) > 1)} {wording.listed(ages)}"
                lines.append(self.wordings[name].format(at))
        return [*lines, "Repair the machine if it fails first."]
