"""What the solvers of the two age-based models share.

A state is an age a and one more number m, called its memory: the refusals so far, or the age at the
last clean inspection. Both are observed, so the policy itself needs no memory.

p(a, m) is the probability that a cycle gets there if the policy steers for it. While the cycle goes
on the next state is certain, so a policy is a path:

    E[cost] = sum over the path of p(a, m) * E[the step's cost | a, m]

and likewise for E[length]. A random policy has many paths, each weighted by its own draws. Each
solver gives the terms, and the backward induction over ages that Dinkelbach's iteration needs.
`paths` lists the paths, `age_grids` chooses the ages, and `age_values` has the values and regret.

A cycle runs from a new machine to its renewal. An action is an operation, such as leaving the
machine or PM, and then a wait. An event is a decision to do anything but leave it. Discrete waits
are whole ticks. A grid of ages is thinned if it cannot afford an age for every possible decision.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.renewal import age_values
from maintgym.exact.renewal.age_grids import AgeGrids
from maintgym.exact.renewal.dinkelbach import Cycle, RateSolution, minimise_rate, quick_rate
from maintgym.exact.renewal.paths import DecisionPath, Schedule, age_and_memory, decision_path
from maintgym.exact.renewal.solver import TARGET_ERROR, CycleAmounts, R, RenewalSolver, TickCosts
from maintgym.exact.results import Assessment, CostEstimate, Losses, Solution
from maintgym.exact.solver import ObservedPairValues

QUADRATURE_ERROR = 1e-8
"""A relative saving smaller than this is the quadrature's, and no reason to maintain."""

ZOOM_POINTS = 33
"""The third grid adds so many ages around each age at which the second grid's policy acts."""
ZOOM_SHARE = 100
"""The third grid zooms in on only the first `most_ages / ZOOM_SHARE` of those ages.

The second grid has two thirds of `most_ages`, so the third stays within that limit."""
DENSE_GAIN = 8
"""How far the densest grid is taken to cut the earlier grids' error. It has at least three times
their ages where decisions fall, and missing a best age costs the square of the miss, which leaves a
ninth. An eighth rounds that on the safe side. Like every error here, it is an estimate."""


class StepAmounts(NamedTuple):
    """What some steps add to a cycle. The last axis of each array is by step."""

    by_kind: np.ndarray
    """The costs, with a row for each of the model's `cost_kinds`."""
    failures: np.ndarray
    time: np.ndarray


class AgeBasedSolver(RenewalSolver[R, Schedule]):
    """A solver whose state is an age and a memory: the model's second feature, if it has one."""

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
        """Return the memory after an operation that does not end the cycle."""
        raise NotImplementedError

    def state_probability(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return the probability that the cycle gets to a state, if the policy steers for it."""
        raise NotImplementedError

    def step_amounts(self, steps: DecisionPath) -> StepAmounts:
        """Return what each step is expected to add, multiplied by its `state_probability`."""
        raise NotImplementedError

    def induction(self, ages: np.ndarray) -> Callable[[float], Schedule]:
        """Return the dynamic programme for decisions at `ages`, as a function of a trial rate."""
        raise NotImplementedError

    # What a subclass may change.

    @property
    def run_up(self) -> np.ndarray:
        """How many shortest waits before a kink an operation may be best begun."""
        return np.arange(2)

    def unfailed(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return numbers whose ratio between two ages is the probability of no failure between.

        Advice takes its risks of failure from this.
        """
        return self.state_probability(age, memory)

    def simplest(self, policy: Policy) -> Policy:
        """Return a rule that does as well as the grid's `policy`, or that policy if none does.

        A rule is preferred since it has no last age.
        """
        return policy

    # Evaluation.

    def observe(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return the observations of these states."""
        names = [feature.name for feature in self.model.features]
        return self.model.observe(**dict(zip(names, (age, memory), strict=False)))

    def step_totals(self, steps: DecisionPath) -> tuple[np.ndarray, np.ndarray]:
        """Return each step's expected cost and time, multiplied by its `state_probability`."""
        amounts = self.step_amounts(steps)
        return amounts.by_kind.sum(axis=0), amounts.time

    def _cycle_amounts(self, steps: DecisionPath) -> CycleAmounts:
        """Return what all the steps add up together."""
        by_kind, failures, time = (amount @ steps.weight for amount in self.step_amounts(steps))
        return CycleAmounts(by_kind=by_kind, failures=float(failures), length=float(time))

    def total(self, steps: DecisionPath) -> Cycle:
        """Return the expected cost and time of all the steps together."""
        cost, time = self.step_totals(steps)
        return Cycle(cost=float(steps.weight @ cost), length=float(steps.weight @ time))

    def evaluate(self, policy: Act) -> CostEstimate:
        found = self._assess(policy)
        return CostEstimate(found.cost, found.error)

    def _assess(self, policy: Act) -> Assessment:
        steps = decision_path(self, policy)
        cycle_by = cache(lambda solver: solver._cycle_amounts(steps))
        rate, error = self.estimate(lambda solver: cycle_by(solver).rate)

        # Where the listing was cut off, the policy may do anything. All of that counts as error.
        is_cut_off = np.isinf(steps.wait)
        if is_cut_off.any():
            unlisted = self.total(steps.select(is_cut_off))
            error += (unlisted.cost + rate * unlisted.length) / cycle_by(self).length
        return self.assessment(CostEstimate(rate, error), cycle_by(self), cycle_by(self.coarse))

    def run_to_failure(self) -> Solution:
        """Never maintain."""
        for_ever = DecisionPath(
            age=np.zeros(1),
            memory=np.zeros(1),
            operation=np.full(1, LEAVE),
            wait=np.full(1, np.inf),
            weight=np.ones(1),
        )
        cost, error = self.estimate(lambda solver: solver.total(for_ever).rate)
        # The default action leaves the machine, for the longest wait.
        longest_wait = self.model.action()
        policy = Policy(self.model, lambda seen: np.repeat(longest_wait[None], len(seen), axis=0))
        return Solution(cost=cost, error=error, policy=policy)

    def interventions(
        self, steps: DecisionPath, least_probability: float, most: int | None = None
    ) -> DecisionPath:
        """Take the first `most` steps that do something, and return those likely to be reached."""
        active = steps.select(np.flatnonzero(steps.operation != LEAVE)[:most])
        return active.select(self.state_probability(active.age, active.memory) > least_probability)

    def _event_ages(self, policy: Act) -> np.ndarray:
        """Return the ages at which a policy does something, as far as they matter to its cost."""
        return self.interventions(decision_path(self, policy), least_probability=1e-4).age

    # The optimum.

    @cached_property
    def _grids(self) -> AgeGrids:
        return AgeGrids(self.model, self.horizon, self.knots, self.kinks, self.run_up)

    def trial_ages(self, count: int) -> np.ndarray:
        """Return about `count` unsorted ages: even over the usual range, and along the tails."""
        return self._grids.trial_ages(count)

    def table_maker(self) -> Callable[..., Schedule]:
        return partial(Schedule, self.model, self.next_memory)

    def _minimise_rate(
        self, ages: np.ndarray, rate: float, progress: Progress
    ) -> RateSolution[Schedule]:
        """Run Dinkelbach's iteration over decisions at `ages`, from the trial `rate`."""

        def cycle(policy: Act) -> Cycle:
            return self.total(decision_path(self, policy))

        return minimise_rate(self.induction(ages), cycle, rate, progress)

    def optimise(self, progress: Progress) -> RateSolution[Schedule]:
        rate = self.rule("run-to-failure").cost
        spacing = self._grids.spacing
        count = math.ceil(self.horizon / spacing) + 1
        if count <= self.most_ages:
            return self._minimise_rate(np.arange(count + 1) * spacing, rate, progress)
        return self._optimise_on_thinned_grids(rate, progress)

    def _optimise_on_thinned_grids(self, rate: float, progress: Progress) -> RateSolution[Schedule]:
        """Solve on two thinned grids, then zoom in on the ages in use. `rate` is the first trial.

        How much the optimum changes from one grid to the next is added to the residual.
        """
        grids = self._grids
        rough = self._minimise_rate(grids.thinned(self.most_ages // 3), rate, progress)
        ages = grids.thinned(2 * self.most_ages // 3)
        fine = self._minimise_rate(ages, rough.rate, progress)
        ages = self._zoomed(ages, fine.table)
        best = self._minimise_rate(ages, fine.rate, progress)
        change = abs(rough.rate - fine.rate) + abs(fine.rate - best.rate)

        is_unsettled = change > TARGET_ERROR * best.rate
        events = self._event_ages(best.table) if is_unsettled else np.zeros(0)
        if len(events) > 1:
            # Decisions are closer together than the grid's ages: spend twice the budget on them.
            ranks = np.linspace(0, len(events) - 1, 2 * self.most_ages)
            dense_ages = np.interp(ranks, np.arange(len(events)), events)
            ages = grids.snap(np.append(ages, dense_ages))
            dense = self._minimise_rate(ages, best.rate, progress)
            change = abs(best.rate - dense.rate) + change / DENSE_GAIN
            best = dense

        change += best.rate * grids.margin_error
        return best._replace(residual=best.residual + change)

    def _zoomed(self, ages: np.ndarray, table: Schedule) -> np.ndarray:
        """Return the grid `ages`, refined for two steps around each age where `table` acts."""
        used = np.searchsorted(ages, self._event_ages(table) - self._grids.spacing)
        used = np.unique(used)[: self.most_ages // ZOOM_SHARE]
        positions = used[:, None] + np.linspace(-2, 2, ZOOM_POINTS)
        nearby = np.interp(positions, np.arange(len(ages)), ages)
        return self._grids.snap(np.append(ages, nearby))

    @cached_property
    def solution(self) -> Solution:
        """The grid's best policy, or a rule that is at least as good."""
        never = self.rule("run-to-failure")
        best = self.best
        is_precise = best.residual < TARGET_ERROR * best.rate
        if is_precise and never.cost <= best.rate * (1 + QUADRATURE_ERROR):
            error = never.error + best.residual
            return self.optimum(never.cost, error, never.policy, maintains=False)

        policy = self.simplest(Policy(self.model, best.table))
        if not is_precise:  # the grid falls short; a rule may do better
            policies = [policy, *(self.rule(name).policy for name in self.fitting_rules)]
            policy = min(policies, key=lambda candidate: self.evaluate(candidate).cost)
        cost, error = self.evaluate(policy)
        return self.optimum(cost, error + best.residual, policy, maintains=True)

    def is_coarse_at(self, ages: np.ndarray) -> np.ndarray:
        """Return where the optimum's grid is so thin that its steps, not the costs, may decide."""
        table = self.best.table
        # A rule has no grid, so it is coarse nowhere.
        is_a_rule = self.solution.policy._act is not table
        events = np.zeros(0) if is_a_rule else self._event_ages(table)
        if not len(events):
            return np.zeros(len(ages), bool)

        # Events one spacing apart are immediate retries, and the half allows for rounding. A step
        # is coarse if it is longer than that, and than a quarter of the usual gap between events.
        at_once = 1.5 * self._grids.spacing
        gaps = np.diff(events, prepend=0)
        usual_gap = np.median(gaps[gaps > at_once].tolist() or [0])  # retries aside
        rows = np.searchsorted(table.ages, ages, "right") - 1
        grid_steps = np.diff(table.ages, append=np.inf)[rows]
        return grid_steps > max(at_once, usual_gap / 4)

    def tick_costs(self, unrounded: R) -> TickCosts:
        model = self.model
        own_rate = self.solution.cost
        free = type(self)(unrounded)
        improve = free.induction(free._grids.thinned(free.most_ages // 3))
        free_rate = quick_rate(improve, own_rate)

        def rate_at(tick: float) -> float:
            """Return the optimum with this tick, from a thinned grid."""
            if tick == model.tick:
                return own_rate
            finer = type(self)(model.replace(tick=tick))
            table = improve(free_rate)
            # Every tick around the first operation is added, since retries follow that closely.
            # Column 0 is the memory of a new machine.
            first_event = table.ages[(table.operations[:, 0] != LEAVE).argmax()]
            around = first_event + tick * np.arange(-self.most_ages // 6, self.most_ages // 2)
            ages = np.append(finer._grids.thinned(self.most_ages // 3), around[around > 0])
            ages = finer._grids.snap(ages[ages <= self.horizon])
            return quick_rate(finer.induction(ages), free_rate)

        return TickCosts(unrounded=free_rate, at_tick=rate_at, finest=model.shortest_wait)

    # Values and regret.

    @cached_property
    def _value_table(self) -> Schedule:
        """The optimal table, with more ages if its grid was thinned.

        A thinned grid is fine only where the optimum goes, and values are wanted anywhere.
        """
        table = self.best.table
        if len(table.ages) > self.horizon / self._grids.spacing:  # it was not thinned
            return table
        # Add even ages for as far as one cycle in a thousand gets, judged at about 100 ages.
        sample = table.ages[:: len(table.ages) // 100 + 1]
        likely = sample[self.state_probability(sample, np.zeros(len(sample))) > 1e-3]
        even = np.linspace(0, likely[-1], self.most_ages)
        improve = self.induction(self._grids.snap(np.append(table.ages, even)))
        return improve(self.solution.cost)

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        return self._value_table.value(*age_and_memory(self.model, observations))

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        table = self._value_table
        rate = self.solution.cost
        return age_values.optimal_pair_values(self, table, rate, observations, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        return partial(age_values.policy_pair_values, self, policy, cost)

    def losses(self, policy: Act) -> Losses:
        steps = decision_path(self, policy)
        return age_values.path_losses(self, self.best.table, self.solution.cost, steps)
