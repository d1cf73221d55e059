"""Lists every state that an environment can reach, with the outcomes of each action there."""

from __future__ import annotations

import contextlib
from array import array
from collections import deque
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from maintgym.envs.core import layouts
from maintgym.envs.core.layouts import Layout
from maintgym.envs.errors import InputError
from maintgym.envs.progress import Progress
from maintgym.exact.tabulation.branching import BRANCHING, UNREPEATABLE, Refusal
from maintgym.exact.tabulation.continuous import CONTINUOUS, Draw
from maintgym.exact.tabulation.generators import global_stand_ins
from maintgym.exact.tabulation.growth import GrowthCheck
from maintgym.exact.tabulation.states import Changed, Key, Slot, Tracker, Values, Watch
from maintgym.exact.tabulation.stepping import Stepper, StepResult
from maintgym.exact.tabulation.survey import Survey

END = -1
"""Stands for the state after an episode's last step."""
MOST_CUT = 1e-9
"""The probability that may be left out of one step."""
REPEATED = 50
"""Each of the first so many states is listed twice, and later one in so many."""


class Outcome(NamedTuple):
    """One way that a call can go."""

    state: Key | None
    """None if the episode is over."""
    observation: tuple[float, ...]
    cost: float
    duration: float
    failures: float


Outcomes = dict[Outcome, float]
"""All the ways that a call can go, with their probabilities."""


def outcome_of(result: StepResult, tracker: Tracker, values: Values) -> Outcome:
    """Describe a call that gave `result`, and left these values in the slots."""
    state = None if result.ended else tracker.key(values)
    observation = tuple(layouts.flatten(result.observation))
    return Outcome(state, observation, result.cost, result.duration, result.failures)


@contextlib.contextmanager
def branching_on_draws(survey: Survey) -> Iterator[None]:
    """Make the environment, as it was at the survey, branch wherever it would draw."""
    survey.put_back()
    survey.install_stand_ins()
    with global_stand_ins():
        yield


def outcomes_of(
    tracker: Tracker, restore: Callable[[], None], call: Callable[[], StepResult]
) -> Outcomes:
    """List the outcomes of one call, from the state that `restore` sets."""

    def run() -> Outcome:
        restore()
        return outcome_of(call(), tracker, tracker.values())

    found: Outcomes = {}
    for probability, outcome in BRANCHING.outcomes(run):
        found[outcome] = found.get(outcome, 0) + probability
    return found


class Listing:
    """A breadth-first search of the states. The outcomes are held as columns, pair by pair."""

    def __init__(self, stepper: Stepper, tracker: Tracker, watch: Watch, survey: Survey) -> None:
        self.stepper = stepper
        self.tracker = tracker
        self._watch = watch
        self._survey = survey
        self.before_reset = tracker.copied(tracker.values())
        self.states: dict[Key, int] = {}
        self.observations: dict[tuple[float, ...], int] = {}
        self.layouts: dict[Layout, int] = {}
        """How many of the observations came in each layout."""
        self.starts = array("q", [0])
        """The outcomes of `reset` come first. Those of pair k follow, from `starts[k + 1]`."""
        self.targets = array("i")
        self.shown = array("i")
        self.probabilities = array("d")
        self.costs = array("d")
        self.durations = array("d")
        self.failures = array("d")
        self.cut = 0.0
        self.runs = 0
        """How many times `reset` or `step` has been run."""
        self._unexpanded: deque[tuple[Values, int]] = deque()
        """The states whose outcomes are yet to be listed, each with its least number of steps."""

    @property
    def expanded(self) -> int:
        """How many states have their outcomes listed. Any others lie beyond the time limit."""
        return (len(self.starts) - 2) // self.stepper.actions.count

    def search(self, growth: GrowthCheck) -> None:
        """List the outcomes of `reset`, and then of every action in every state that is found."""
        stepper = self.stepper
        progress = Progress("Listing the states")
        self._add_call(self.tracker.restorer(self.before_reset), stepper.reset, steps=0)
        while self._unexpanded and self._unexpanded[0][1] != stepper.periods:
            values, steps = self._unexpanded.popleft()
            restore = self.tracker.restorer(values)
            restore()
            allowed = set(stepper.allowed())
            if not allowed:
                raise InputError("action_masks allows no action in a state that is not the end.")
            is_repeated = self.expanded < REPEATED or not self.expanded % REPEATED
            for number in range(stepper.actions.count):
                if number in allowed:
                    self._add_call(restore, partial(stepper.step, number), steps + 1, is_repeated)
                else:  # an action that is not allowed has no outcomes
                    self.starts.append(len(self.targets))
            if growth.is_due(self.runs, len(self.states)):
                self._check_unseen_changes()
                growth.check(self.states, self.observations, self.runs)
            progress(f"{self.expanded:,} of {len(self.states):,} so far")
        self._check_unseen_changes()

    def _add_call(
        self,
        restore: Callable[[], None],
        call: Callable[[], StepResult],
        steps: int,
        is_repeated: bool = True,
    ) -> None:
        """List one call's outcomes, and queue the states that are new after so many `steps`."""
        tracker = self.tracker
        watch = self._watch

        def run() -> StepResult:
            restore()
            return call()

        found: Outcomes = {}
        for probability, result in BRANCHING.outcomes(run):
            self.runs += 1
            watch.check()
            values = tracker.values()
            outcome = outcome_of(result, tracker, values)
            found[outcome] = found.get(outcome, 0) + probability
            if outcome.state is not None and outcome.state not in self.states:
                self.states[outcome.state] = len(self.states)
                self._unexpanded.append((values, steps))
            if outcome.observation not in self.observations:
                self._add_observation(outcome.observation, result.observation)
        if BRANCHING.cut > MOST_CUT:
            raise Refusal(
                "A step draws in a loop with too many ways to go on, so its outcomes cannot be "
                "listed. Draw the loop's result at once."
            )
        self.cut = max(self.cut, BRANCHING.cut)
        self._store(found)
        if is_repeated and (again := outcomes_of(tracker, restore, call)) != found:
            # A change that was missed, or a real generator, may explain the difference.
            watch.check(thoroughly=True)
            self._check_unseen_changes()
            raise Refusal(
                f"With the same state and draws, the environment gave another "
                f"{difference(tracker, found, again)}. {UNREPEATABLE}"
            )

    def _add_observation(self, numbers: tuple[float, ...], observation: object) -> None:
        """Check a new observation, give it the next index, and count its layout."""
        if any(isinstance(number, Draw) for number in numbers):
            raise Refusal(f"The environment's observation holds a continuous draw. {CONTINUOUS}")
        layout = layouts.layout_of(observation)
        width = len(next(iter(self.observations), numbers))
        if len(numbers) != width or not width or not np.isfinite(numbers).all():
            raise InputError(
                f"Every observation must hold the same count of finite numbers, and at least one; "
                f"not {observation!r:.60}."
            )
        self.layouts[layout] = self.layouts.get(layout, 0) + 1
        self.observations[numbers] = len(self.observations)

    def _store(self, found: Outcomes) -> None:
        """Append one call's outcomes to the columns."""
        total = sum(found.values())  # the tails that were cut are shared out
        for outcome, probability in found.items():
            if probability:
                self.targets.append(END if outcome.state is None else self.states[outcome.state])
                self.shown.append(self.observations[outcome.observation])
                self.probabilities.append(probability / total)
                self.costs.append(outcome.cost)
                self.durations.append(outcome.duration)
                self.failures.append(outcome.failures)
        self.starts.append(len(self.targets))

    def _check_unseen_changes(self) -> None:
        """Compare even the largest constants, and see that no real generator has been used."""
        self._watch.check(thoroughly=True)
        refuse_used_generators(self._survey)

    def entries(self, state: int | None, action: int = 0) -> range:
        """Return the places in the columns of a pair's outcomes; or with no state, of `reset`'s."""
        call = 0 if state is None else 1 + state * self.stepper.actions.count + action
        return range(self.starts[call], self.starts[call + 1])


def refuse_used_generators(survey: Survey) -> None:
    """Refuse an environment that has drawn from a real generator, and so not from a stand-in."""
    for name in survey.used_generators():
        raise Refusal(
            f"The environment draws from {name} in a way that tabulate cannot list. Use a "
            "generator of NumPy or random that is held as an attribute, their global "
            "functions, or the rvs of one of SciPy's univariate distributions."
        )


def difference(tracker: Tracker, some: Collection[Outcome], others: Collection[Outcome]) -> str:
    """Name what differs between two lists of outcomes: attributes, or else what a call returns."""
    for one, rest in (some, others), (others, some):
        for outcome in one:
            if rest and outcome not in rest:
                nearest = min((differing(tracker, outcome, other) for other in rest), key=len)
                return " and ".join(nearest)
    return "probability of an outcome"


def differing(tracker: Tracker, one: Outcome, other: Outcome) -> list[str]:
    """List the attributes in which two outcomes differ, and then the parts of their results."""
    names = []
    if one.state is not None and other.state is not None:
        parts = tracker.parts(one.state)
        others = tracker.parts(other.state)
        names = [path for path in parts | others if parts.get(path) != others.get(path)]
    elif one.state != other.state:
        names = ["end of the episode"]
    results = {
        "observation": "observation",
        "cost": "reward",
        "duration": "duration",
        "failures": "count of failures",
    }
    return names + [said for at, said in results.items() if getattr(one, at) != getattr(other, at)]


def list_states(
    stepper: Stepper, survey: Survey, ignore: Collection[str], max_states: int | None
) -> Listing:
    """List an environment's states. It starts again whenever more is found to change."""
    changing: list[Slot] = []
    while True:
        with branching_on_draws(survey):
            tracker = Tracker(survey, changing, ignore)
            watch = Watch(survey, changing)
            listing = Listing(stepper=stepper, tracker=tracker, watch=watch, survey=survey)
            try:
                listing.search(
                    GrowthCheck(
                        stepper=stepper,
                        tracker=tracker,
                        watch=watch,
                        before_reset=listing.before_reset,
                        max_states=max_states,
                    )
                )
            except Changed as change:
                changing += change.slots
            else:
                return listing
