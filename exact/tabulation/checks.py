"""Checks a table against the environment that it was made from.

The environment is played with its own generators, by random and by optimal actions. Then:

1. Each real step must be one of the outcomes that were listed for it.
2. At some of the real states, with the real values of all that is ignored, the outcomes are listed
   again, and must be the same.
3. The real costs must agree with the exact ones, within their noise.
"""

import contextlib
import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.exact.agreement import disagreement, expectations
from maintgym.exact.models.tabular import TabularSolver
from maintgym.exact.tabulation.branching import UNREPEATABLE, Refusal
from maintgym.exact.tabulation.building import Built
from maintgym.exact.tabulation.listing import (
    END,
    Listing,
    Outcome,
    Outcomes,
    branching_on_draws,
    difference,
    differing,
    outcome_of,
    outcomes_of,
)
from maintgym.exact.tabulation.states import Values
from maintgym.exact.tabulation.stepping import StepResult
from maintgym.exact.tabulation.survey import Survey

LEAST_STEPS = 3000
MOST_STEPS = 100_000
"""The limits on the real steps. Between them, one is played for every four runs of the listing."""
STEPS_A_RELISTING = 15
"""One real state in so many is kept, to list its outcomes again."""
LEAST_RELISTED = 3
"""So many of the kept states are listed again, however many runs that takes."""
EXPLORATION = (1.0, 0.0, 0.2)
"""The share of random actions, in successive episodes."""


class RealStep(NamedTuple):
    """A step of the real environment, by the model's numbers for pairs and states."""

    period: int
    pair: int
    reached: int
    cost: float


class _Visit(NamedTuple):
    """A real state, with the action that was played there."""

    values: Values
    state: int
    action: int


class _Check:
    """One table beside its environment."""

    def __init__(self, listing: Listing, built: Built, solver: TabularSolver, survey: Survey):
        self._listing = listing
        self._survey = survey
        self._tracker = listing.tracker
        self._stepper = listing.stepper
        self._targets = built.targets
        self._keys = list(listing.states)
        self._observations = list(listing.observations)
        self._rng = np.random.default_rng(0)
        self._best: np.ndarray | None = None
        # A table with no optimum is refused last, since a wrong `ignore` may be the cause.
        with contextlib.suppress(InputError):
            self._best = solver.informed.actions
        self.visits: list[_Visit] = []
        self.played: list[RealStep] = []

    def _listed(self, entry: int) -> Outcome:
        """Return the outcome that the listing has at an entry."""
        listing = self._listing
        target = listing.targets[entry]
        return Outcome(
            state=None if target == END else self._keys[target],
            observation=self._observations[listing.shown[entry]],
            cost=listing.costs[entry],
            duration=listing.durations[entry],
            failures=listing.failures[entry],
        )

    def _table(self, state: int | None, action: int = 0) -> Outcomes:
        """Return what the table says of a pair; or with no state, of `reset`."""
        entries = self._listing.entries(state, action)
        return {self._listed(entry): self._listing.probabilities[entry] for entry in entries}

    def _entry(self, real: Outcome, state: int | None, action: int = 0) -> int | None:
        """Find a real outcome among those that were listed."""
        listing = self._listing
        target = END if real.state is None else listing.states.get(real.state)
        shown = listing.observations.get(real.observation)
        for entry in listing.entries(state, action):
            leads_there = listing.targets[entry] == target and listing.shown[entry] == shown
            if leads_there and (self._stepper.has_noise or _is_close(self._listed(entry), real)):
                return entry
        return None

    def _real(self, result: StepResult) -> Outcome:
        return outcome_of(result, self._tracker, self._tracker.values())

    def play(self, most: int, exploration: float) -> None:
        """Play one episode of at most so many steps, and match each with the table."""
        stepper = self._stepper
        tracker = self._tracker
        real = self._real(stepper.reset())
        entry = self._entry(real, None)
        if entry is None:
            raise self._unlisted_start(real)
        for period in range(min(most, stepper.periods or most)):
            state = self._listing.targets[entry]
            here = self._targets[entry]  # the same state, by its number in the model
            if state == END:
                return
            if self._best is not None and self._rng.random() >= exploration:
                action = int(self._best[min(period, len(self._best) - 1), here])
            else:
                allowed = stepper.allowed()
                action = allowed[self._rng.integers(len(allowed))]
            visit = _Visit(tracker.copied(tracker.values()), state, action)
            real = self._real(stepper.step(action))
            entry = self._entry(real, state, action)
            if entry is None:
                raise self._unlisted_step(real, visit)
            pair = here * stepper.actions.count + action
            self.played.append(RealStep(period, pair, reached=self._targets[entry], cost=real.cost))
            if self._rng.random() < 1 / STEPS_A_RELISTING:
                self.visits.append(visit)

    def relist_some(self, most: int) -> None:
        """List the outcomes again at real states, in random order, for about `most` runs."""
        runs_a_state = self._listing.runs / max(self._listing.expanded, 1)
        count = max(round(most / runs_a_state), LEAST_RELISTED)
        for number in self._rng.permutation(len(self.visits))[:count]:
            self.relist(self.visits[number])

    def relist(self, visit: _Visit, actions: list[int] | None = None) -> None:
        """List the outcomes at a real state again, and refuse the table if they are others."""
        restore = self._tracker.restorer(visit.values)
        restore()
        for action in actions or self._stepper.allowed():
            table = self._table(visit.state, action)
            found = self._outcomes(visit.values, action)
            if not _agree(table, found):
                raise self._wrongly_ignored(visit.values, action, table, found)

    def _outcomes(self, values: Values, action: int) -> Outcomes:
        step = partial(self._stepper.step, action)
        return outcomes_of(self._tracker, self._tracker.restorer(values), step)

    def _wrongly_ignored(
        self, values: Values, action: int, table: Outcomes, found: Outcomes
    ) -> Refusal:
        """Blame the ignored attributes that change the outcomes when given their other values."""
        tracker = self._tracker
        others = [self._listing.before_reset, *(visit.values for visit in self.visits[:20])]
        blamed = []
        for place, slot in enumerate(tracker.ignored, start=len(tracker.slots)):
            trials = ((*values[:place], other[place], *values[place + 1 :]) for other in others)
            if any(not _agree(found, self._outcomes(trial, action)) for trial in trials):
                blamed.append(slot.path)
        names = " and ".join(blamed) or "something in ignore"
        return Refusal(
            f"The environment's steps depend on {names}: in states that differ only in what is "
            f"ignored, a step gives another {difference(tracker, table, found)}. Take it out of "
            "ignore."
        )

    def _unlisted_step(self, real: Outcome, visit: _Visit) -> Refusal:
        """Say why a real step gave an outcome that was not listed."""
        # If the cause is in `ignore`, listing again raises a refusal that names it.
        with branching_on_draws(self._survey):
            self.relist(visit, [visit.action])
        names = self._nearest(real, self._table(visit.state, visit.action))
        return Refusal(
            f"When it was played, the environment gave a {' and '.join(names)} that no listed "
            f"outcome has. {UNREPEATABLE}"
        )

    def _unlisted_start(self, real: Outcome) -> Refusal:
        """Say why a real `reset` gave an outcome that was not listed."""
        names = self._nearest(real, self._table(None))
        attributes = [name for name in names if name != "observation"]
        if not attributes:
            return Refusal(
                "When it was played, the environment's reset gave an observation that was not "
                f"listed. It may depend on something in ignore. If not: {UNREPEATABLE}"
            )
        return Refusal(
            f"After reset, {' and '.join(attributes)} differs from one episode to the next, in a "
            f"way that no draw explains. Have reset set it; or if no step depends on it, give "
            f"ignore={attributes}."
        )

    def _nearest(self, real: Outcome, table: Outcomes) -> list[str]:
        """List what a real outcome differs in from the listed one that is most like it."""
        return min((differing(self._tracker, real, listed) for listed in table), key=len)


def compare_costs(solver: TabularSolver, played: list[RealStep], slack: float = 0) -> None:
    """Refuse a table if the real steps cost more or less than it says, beyond their noise.

    A difference of `slack` times their mean size is let pass.
    """
    model = solver.model
    periods, pairs, reached, costs = map(np.array, zip(*played, strict=True))
    ahead = np.nan_to_num(solver.informed.ahead, posinf=0)
    periods = periods.clip(0, len(ahead) - 1)
    listed = model.outcomes.of_pairs(pairs)
    steps = listed.pairs
    possible = listed.costs + model.discount * ahead[periods[steps], listed.targets]
    real = costs + model.discount * ahead[periods, reached]
    expected = expectations(steps, listed.probabilities, possible)
    [excess] = disagreement(real, expected, groups=np.zeros(len(real), int))
    if abs(excess) > slack * abs(costs).mean():
        raise Refusal(
            f"When it was played for {len(real):,} steps, the environment's cost a step differed "
            f"from its table's by {excess:+.3g}, which is beyond chance. {UNREPEATABLE}"
        )


def _is_close(listed: Outcome, real: Outcome) -> bool:
    """Return whether two outcomes agree in cost, time and failures, to single precision."""
    pairs = (
        (listed.cost, real.cost),
        (listed.duration, real.duration),
        (listed.failures, real.failures),
    )
    return all(math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-12) for one, other in pairs)


def _agree(table: Outcomes, found: Outcomes) -> bool:
    """Return whether two lists have the same outcomes with the same probabilities."""
    return all(
        math.isclose(table.get(outcome, 0), found.get(outcome, 0), rel_tol=1e-8)
        for outcome in table | found
    )


def check(listing: Listing, built: Built, solver: TabularSolver, survey: Survey) -> None:
    """Play the real environment, and refuse its table if the two disagree."""
    comparison = _Check(listing=listing, built=built, solver=solver, survey=survey)
    steps = int(np.clip(listing.runs / 4, LEAST_STEPS, MOST_STEPS))
    survey.put_back()
    survey.seed_generators()
    for exploration in itertools.cycle(EXPLORATION):
        comparison.play(most=steps // len(EXPLORATION), exploration=exploration)
        if len(comparison.played) >= steps:
            break
    with branching_on_draws(survey):
        comparison.relist_some(most=max(listing.runs // 2, LEAST_STEPS))
    compare_costs(solver, comparison.played)
