"""What the solvers of the two age-based models share.

A state is an age a and one more number m, called its memory: the refusals so far, or the age at the
last clean inspection. Both are observed, so the policy itself needs no memory.

p(a, m) is the probability that a cycle gets there if the policy steers for it. While the cycle goes
on the next state is certain, so a policy is a path:

    E[cost] = sum over the path of p(a, m) * E[the step's cost | a, m]

and likewise for E[length]. A random policy has many paths, each weighted by its own draws. Each
solver gives the terms, and the backward induction over ages that Dinkelbach's iteration needs.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.errors import TooLargeError
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.renewal.dinkelbach import Cycle, RateSolution, minimise_rate, quick_rate
from maintgym.exact.renewal.paths import (
    DecisionPath,
    Schedule,
    age_and_memory,
    all_paths,
    decision_path,
    single_path,
)
from maintgym.exact.renewal.solver import TARGET_ERROR, R, RenewalSolver, TickCosts
from maintgym.exact.results import CostEstimate, Losses, Solution, by_state
from maintgym.exact.solver import ObservedPairValues

QUADRATURE_ERROR = 1e-8
"""A relative saving smaller than this is the quadrature's, and no reason to maintain."""

ZOOM_SHARE, ZOOM_POINTS = 100, 33
"""The third grid adds `ZOOM_POINTS` ages around each age at which the second grid's policy acts.

It does so for the first `most_ages / ZOOM_SHARE` of them. The second grid has two thirds of
`most_ages`, so the third stays within that limit."""
DENSE_GAIN = 8
"""How far the densest grid is taken to cut the earlier grids' error. It has at least three times
their ages where decisions fall, and missing a best age costs the square of the miss, which leaves a
ninth. An eighth rounds that on the safe side. Like every error here, it is an estimate."""


class AgeBasedSolver(RenewalSolver[R, Schedule]):
    """A state is an age and one remembered number: the second feature, if there is one."""

    error_floor = QUADRATURE_ERROR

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
    def knots(self) -> np.ndarray:
        """Ages that are dense wherever the machine's laws change quickly."""
        raise NotImplementedError

    @property
    def kinks(self) -> np.ndarray:
        """Ages at which a hazard may jump. A best age that is missed there costs at first order."""
        raise NotImplementedError

    @staticmethod
    def next_memory(age: np.ndarray, memory: np.ndarray, operation: np.ndarray) -> np.ndarray:
        """The memory after an operation that does not end the cycle."""
        raise NotImplementedError

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """The probability that the cycle gets to a state, if the policy steers for it."""
        raise NotImplementedError

    def step_totals(self, steps: DecisionPath) -> tuple[np.ndarray, np.ndarray]:
        """Each step's expected cost and time, multiplied by its state's `state_probability`."""
        raise NotImplementedError

    def induction(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """The dynamic programme over decisions at `ages`, as a function of the trial rate."""
        raise NotImplementedError

    def unfailed(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Its ratio between two ages is the probability of no failure between them."""
        return self.state_probability(age, memory)

    def simplest(self, policy: Policy) -> Policy:
        """A rule that does as well as the grid's policy, if one does: a rule has no last age."""
        return policy

    # Evaluation.

    def observe(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        names = [feature.name for feature in self.model.features]
        return self.model.observe(**dict(zip(names, (age, memory), strict=False)))

    def total(self, steps: DecisionPath) -> Cycle:
        cost, time = self.step_totals(steps)
        return Cycle(float(steps.weight @ cost), float(steps.weight @ time))

    def evaluate(self, policy: Act) -> CostEstimate:
        steps = decision_path(self, policy)
        cycle = cache(lambda solver: solver.total(steps))
        rate, error = self.estimate(lambda solver: cycle(solver).rate)
        if (tail := np.isinf(steps.wait)).any():
            unlisted = self.total(DecisionPath(*(column[tail] for column in steps)))
            error += (unlisted.cost + rate * unlisted.length) / cycle(self).length
        return CostEstimate(rate, error)

    def run_to_failure(self) -> Solution:
        """Never maintain."""
        steps = DecisionPath(*np.array([[0], [0], [LEAVE], [np.inf], [1]]))
        longest = self.model.action()
        policy = Policy(self.model, lambda seen: np.repeat(longest[None], len(seen), axis=0))
        return Solution(*self.estimate(lambda solver: solver.total(steps).rate), policy)

    # The optimum.

    @property
    def _spacing(self) -> float:
        return self.model.shortest_wait if self.model.continuous else self.model.tick

    @cached_property
    def _targets(self) -> tuple[np.ndarray, np.ndarray]:
        """The kinks that matter, and how far short of each to aim, since waits are in float32."""
        kinks = np.unique(self.kinks[(self.kinks > 0) & (self.kinks <= self.horizon)])
        return kinks, np.minimum(2e-7 * (kinks + self.model.max_interval), 1e-5 * kinks)

    def _snap(self, ages: np.ndarray) -> np.ndarray:
        """Up to whole shortest waits. Unrounded ones count back from the next kink, to meet it."""
        spacing, (kinks, short) = self._spacing, self._targets
        targets = np.append((kinks - short) * self.model.continuous, 0)
        origins = targets[np.searchsorted(kinks, ages - spacing / 9)]
        snapped = np.unique(
            np.append(origins + np.ceil((ages - origins) / spacing - 1e-6) * spacing, 0)
        )
        return snapped[np.diff(snapped, prepend=-np.inf) > 0.999 * spacing] + 0.0

    def trial_ages(self, count: int) -> np.ndarray:
        """About `count` ages: even over the usual range, and following the tails beyond it."""
        marks = self.knots[self.knots <= self.horizon]
        usual = min(2 * self.model.features[0].unit, self.horizon)
        return np.concatenate(
            [
                np.linspace(0, usual, count // 2),
                np.geomspace(self._spacing, max(self.horizon, self._spacing), count // 4),
                marks[np.linspace(0, len(marks) - 1, count // 4).astype(int)],
                np.subtract(*self._targets),
            ]
        )

    @property
    def run_up(self) -> np.ndarray:
        """How many shortest waits before a kink an operation may be best begun."""
        return np.arange(2)

    def _thinned(self, count: int) -> np.ndarray:
        before_kinks = np.subtract(*self._targets)[:, None] - self._spacing * self.run_up
        return self._snap(np.append(self.trial_ages(count), before_kinks[before_kinks > 0]))

    def _minimise_rate(
        self, ages: np.ndarray, rate: float, progress: Progress
    ) -> RateSolution[Schedule]:
        def cycle(policy: Act) -> Cycle:
            return self.total(decision_path(self, policy))

        return minimise_rate(self.induction(ages), cycle, rate, progress)

    def table_maker(self) -> Callable[..., Schedule]:
        return partial(Schedule, self.model, self.next_memory)

    def optimise(self, progress: Progress) -> RateSolution[Schedule]:
        rate = self.rule("run-to-failure").cost
        minimise = partial(self._minimise_rate, progress=progress)
        count = math.ceil(self.horizon / self._spacing) + 1
        if count <= self.most_ages:
            return minimise(np.arange(count + 1) * self._spacing, rate)
        # Too many to try all: solve on two thinned grids, then zoom in on the ages in use.
        rough = minimise(self._thinned(self.most_ages // 3), rate)
        ages = self._thinned(2 * self.most_ages // 3)
        fine = minimise(ages, rough.rate)
        used = np.searchsorted(ages, self._events(fine.table) - self._spacing)
        near = np.unique(used)[: self.most_ages // ZOOM_SHARE, None] + np.linspace(
            -2, 2, ZOOM_POINTS
        )
        ages = self._snap(np.append(ages, np.interp(near, np.arange(len(ages)), ages)))
        best = minimise(ages, fine.rate)
        change = abs(rough.rate - fine.rate) + abs(fine.rate - best.rate)
        if change > TARGET_ERROR * best.rate and len(events := self._events(best.table)) > 1:
            # Decisions are closer together than the grid's ages: spend twice the budget on them.
            ranks = np.linspace(0, len(events) - 1, 2 * self.most_ages)
            dense = np.interp(ranks, np.arange(len(events)), events)
            fine, best = best, minimise(self._snap(np.append(ages, dense)), best.rate)
            change = abs(fine.rate - best.rate) + change / DENSE_GAIN
        kinks, short = self._targets
        change += best.rate * self.model.continuous * (short / kinks).max(initial=0)
        return best._replace(residual=best.residual + change)

    def _events(self, policy: Act) -> np.ndarray:
        """The ages at which a policy does something, as far as they matter to its cost."""
        return self.interventions(decision_path(self, policy), least_probability=1e-4).age

    def interventions(
        self, steps: DecisionPath, least_probability: float, most: int | None = None
    ) -> DecisionPath:
        """Of the first `most` steps that do something, those likely enough to be reached."""
        rows = np.flatnonzero(steps.operation != LEAVE)[:most]
        rows = rows[self.state_probability(steps.age[rows], steps.memory[rows]) > least_probability]
        return DecisionPath(*(column[rows] for column in steps))

    @cached_property
    def solution(self) -> Solution:
        never, best = self.rule("run-to-failure"), self.best
        precise = best.residual < TARGET_ERROR * best.rate
        if precise and never.cost <= best.rate * (1 + QUADRATURE_ERROR):
            return self.optimum(
                never.cost, never.error + best.residual, never.policy, maintains=False
            )
        policy = self.simplest(Policy(self.model, best.table))
        if not precise:  # the grid falls short; a rule may do better
            policies = [policy, *(self.rule(name).policy for name in self.fitting_rules)]
            policy = min(policies, key=lambda candidate: self.evaluate(candidate).cost)
        cost, error = self.evaluate(policy)
        return self.optimum(cost, error + best.residual, policy, maintains=True)

    def is_coarse_at(self, ages: np.ndarray) -> np.ndarray:
        """Where the optimum's grid is so thin that its steps, and not the costs, may decide."""
        table = self.best.table
        if self.solution.policy._act is not table or not len(events := self._events(table)):
            return np.zeros(len(ages), bool)
        gaps = np.diff(events, prepend=0)
        usual = np.median(gaps[gaps > 1.5 * self._spacing].tolist() or [0])  # retries aside
        steps = np.diff(table.ages, append=np.inf)[np.searchsorted(table.ages, ages, "right") - 1]
        return steps > max(1.5 * self._spacing, usual / 4)

    def tick_costs(self, unrounded: R) -> TickCosts:
        model, cost, free = self.model, self.solution.cost, type(self)(unrounded)
        improve = free.induction(free._thinned(free.most_ages // 3))
        rate = quick_rate(improve, cost)

        def rate_at(tick: float) -> float:
            """With every tick around the first operation, since retries follow that closely."""
            if tick == model.tick:
                return cost
            finer, table = type(self)(model.replace(tick=tick)), improve(rate)
            first = table.ages[(table.operations[:, 0] != LEAVE).argmax()]
            around = first + tick * np.arange(-self.most_ages // 6, self.most_ages // 2)
            ages = np.append(finer._thinned(self.most_ages // 3), around[around > 0])
            return quick_rate(finer.induction(finer._snap(ages[ages <= self.horizon])), rate)

        return TickCosts(rate, rate_at, finest=model.shortest_wait)

    # Values and regret.

    @cached_property
    def _value_table(self) -> Schedule:
        """A thinned grid is fine only where the optimum goes, and values are wanted anywhere."""
        table = self.best.table
        if len(table.ages) > self.horizon / self._spacing:
            return table
        ages = table.ages[:: len(table.ages) // 100 + 1]
        likely = ages[self.state_probability(ages, np.zeros(len(ages))) > 1e-3]
        even = np.linspace(0, likely[-1], self.most_ages)
        return self.induction(self._snap(np.append(table.ages, even)))(self.solution.cost)

    def _scaled_pair_values(
        self, table: Schedule, steps: DecisionPath
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's Q* and its expected time, multiplied by its state's probability."""
        age, memory, operation, wait, _ = steps
        cost, time = self.step_totals(steps)
        goes_on = (operation < self.model.last_operation) & np.isfinite(wait)
        then, later = np.where(goes_on, age + wait, age), self.next_memory(age, memory, operation)
        ahead = goes_on * self.state_probability(then, later) * table.value(then, later)
        return cost - self.solution.cost * time + ahead, time

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        return self._value_table.value(*age_and_memory(self.model, observations))

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        columns = *age_and_memory(self.model, observations), *self.model.decode(actions)
        (age, memory, operation, wait), same = np.unique(columns, axis=1, return_inverse=True)
        steps = DecisionPath(age, memory, operation, wait, np.ones(len(age)))
        table = self._value_table
        scaled = self._scaled_pair_values(table, steps)[0]
        probability = self.state_probability(age, memory)
        return np.divide(scaled, probability, out=table.value(age, memory), where=probability > 0)[
            same.ravel()
        ]

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        def of(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            age, memory = age_and_memory(self.model, observations)
            steps = DecisionPath(age, memory, *self.model.decode(actions), np.ones(len(age)))
            scaled, goes_on, ahead = self._net_costs(steps, cost)
            if goes_on.any():
                states, same = np.unique(ahead[goes_on], return_inverse=True)
                scaled[goes_on] += self._scaled_policy_values(policy, cost, states)[same]
            probability = self.state_probability(age, memory)
            return np.divide(scaled, probability, out=np.zeros(len(age)), where=probability > 0)

        return of

    def _net_costs(self, steps: DecisionPath, rate: float) -> tuple[np.ndarray, ...]:
        """Each step's scaled cost less rate * time, whether another follows, and in which state.

        A state is one complex number here, age + memory * i, so that states sort and match.
        """
        cost, time = self.step_totals(steps)
        goes_on = (steps.operation < self.model.last_operation) & np.isfinite(steps.wait)
        age = steps.age + np.where(goes_on, steps.wait, 0)
        if not self.model.continuous:
            age = np.rint(age / self.model.tick) * self.model.tick
        memory = self.next_memory(steps.age, steps.memory, steps.operation)
        return cost - rate * time, goes_on, age + 1j * memory

    def _scaled_policy_values(self, policy: Act, rate: float, states: np.ndarray) -> np.ndarray:
        """A policy's values, each multiplied by its state's probability."""
        if self.model.continuous:  # paths from different states never meet
            paths = (single_path(self, policy, np.array([s.real, s.imag])) for s in states)
            cycles = np.array([self.total(path) for path in paths if path])
            return cycles @ [1, -rate]
        steps = all_paths(self, policy, states.real, states.imag)
        reached = steps.weight * self.state_probability(steps.age, steps.memory)
        unlisted = reached[np.isinf(steps.wait) & (steps.age < self.horizon)].sum()
        if unlisted > 1e-6 * self.state_probability(states.real, states.imag).sum():
            raise TooLargeError(
                "The policy's paths from these observations are too many to follow. Ask about "
                "fewer at a time, or raise tick."
            )
        # V = c + P V is triangular, since age only rises.
        nodes, node = np.unique(steps.age + 1j * steps.memory, return_inverse=True)
        share = steps.weight / np.maximum(np.bincount(node, steps.weight), 1e-300)[node]
        net, goes_on, ahead = self._net_costs(steps, rate)
        target = np.searchsorted(nodes, ahead).clip(max=len(nodes) - 1)
        rows, size = np.flatnonzero(goes_on & (nodes[target] == ahead)), len(nodes)
        places = node[rows].astype(np.intc), target[rows].astype(np.intc)  # as SciPy 1.14 needs
        moves = sparse.csr_array((share[rows], places), (size, size))
        system = sparse.eye_array(size, format="csr") - moves
        values = spsolve_triangular(system, np.bincount(node, share * net), lower=False)
        return values[np.searchsorted(nodes, states)]

    def losses(self, policy: Act) -> Losses:
        age, memory, operation, wait, weight = steps = decision_path(self, policy)
        table = self.best.table
        (scaled, time) = self._scaled_pair_values(table, steps)
        probability = self.state_probability(age, memory)
        lost = weight * (scaled - probability * table.value(age, memory)) / (weight @ time)
        rows = Losses(
            self.observe(age, memory),
            self.model.action(operation, wait),
            weight * probability,
            lost,
        )
        return by_state(np.unique(age + 1j * memory, return_inverse=True)[1], rows)
