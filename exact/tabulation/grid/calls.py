"""Runs `reset` or `step` from any state, and describes the outcomes as rows of numbers.

A row holds the outcome's probability, cost, duration and failures, the number of its discrete part,
a scrambled copy of that, the continuous attributes, and the observation's continuous numbers. A
discrete part is all else: the rest of the state and of the observation.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from maintgym.envs.core import layouts
from maintgym.envs.core.layouts import Layout
from maintgym.envs.errors import InputError
from maintgym.exact.tabulation.branching import UNREPEATABLE, Refusal
from maintgym.exact.tabulation.continuous import Draw, ValueNeeded
from maintgym.exact.tabulation.grid.attributes import ContinuousState, Ranges
from maintgym.exact.tabulation.grid.jumps import Jump
from maintgym.exact.tabulation.grid.observations import ONE_ATTRIBUTE, curves_of
from maintgym.exact.tabulation.grid.quadrature import Quadrature, RoughOutcomesError
from maintgym.exact.tabulation.listing import branching_on_draws
from maintgym.exact.tabulation.states import Key, Slot, Tracker, Values, Watch
from maintgym.exact.tabulation.stepping import Stepper, StepResult
from maintgym.exact.tabulation.survey import Survey

COST, DURATION, FAILURES, PART, SCRAMBLED, FIRST_ATTRIBUTE = range(1, 7)
GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples are spread evenly modulo 1, so that any change of discrete part shows as a jump."""
FIRST_STEPS = 200
"""Real steps from the real start, to see what changes."""
SAMPLED_STEPS = 3000
"""Real steps from all over the ranges, to see what is observed."""
SAMPLED_LENGTH = 30
"""The most of those steps in one episode."""
ALWAYS_WATCHED = 10_000
"""In the first so many runs, the constants are checked for a change after every run."""
WATCHED = 17
"""Later they are checked in one run of so many. That is enough, since a change lasts."""
RESET = None
"""Stands for `reset`, where an action's number is expected."""


class DiscretePart(NamedTuple):
    """An outcome, but for its cost, duration and failures, and all that is continuous."""

    state: Key | None
    """None if the episode is over."""
    observation: tuple[float, ...]
    """With 0 for each continuous number."""


class Calls:
    """The calls of one environment. It plays the real one when it is made, to measure it."""

    def __init__(
        self,
        stepper: Stepper,
        survey: Survey,
        changing: Sequence[Slot],
        ignore: Sequence[str],
        ranges: Ranges,
    ) -> None:
        self.stepper = stepper
        self.survey = survey
        survey.put_back()
        survey.seed_generators()
        self.tracker = Tracker(survey, changing, ignore)
        self._changing = changing
        self.watch = Watch(survey, changing)
        self.before_reset = self.tracker.copied(self.tracker.values())
        self.numbers: dict[DiscretePart, int] = {}
        self.parts: list[DiscretePart] = []
        self.examples: list[Values] = []
        """For each discrete part, the tracker's values in some state that has it."""
        self.layouts: Counter[Layout] = Counter()
        self.jumps: list[tuple[int, Jump]] = []
        """Where a step's outcome jumps as an attribute varies, each with that attribute's place."""
        self._rows = 0
        self._quadratures = defaultdict[int | None, Quadrature](Quadrature)

        rng = np.random.Generator(np.random.PCG64(0))
        self._play_first_steps(rng)
        self.attributes = ContinuousState(self.tracker, survey, ranges)
        self.curves = curves_of(*self._sample(rng))
        self._columns = [curve.column for curve in self.curves]

    @property
    def runs(self) -> int:
        """How many times `reset` or `step` has been run, to list outcomes."""
        return sum(each.runs for each in self._quadratures.values())

    @property
    def cut(self) -> float:
        """The most probability that was left out of one call."""
        return max(each.cut for each in self._quadratures.values())

    @property
    def dimensions(self) -> int:
        """The most continuous draws whose values one call needs, and at least 1."""
        return max([1, *(each.dimensions for each in self._quadratures.values())])

    # Measuring the real environment.

    def _random_step(self, rng: np.random.Generator) -> StepResult:
        allowed = self.stepper.allowed()
        result = self.stepper.step(allowed[rng.integers(len(allowed))])
        self.watch.check()
        return result

    def _play_first_steps(self, rng: np.random.Generator) -> None:
        """Play at random, so that the watch sees what changes. End in a state that goes on."""
        self.stepper.reset()
        for _ in range(FIRST_STEPS):
            if self._random_step(rng).ended:
                self.stepper.reset()
        self.watch.check(thoroughly=True)

    def _sample(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Step from all over the ranges. Return the attributes and the observation after each."""
        tracker = self.tracker
        attributes = self.attributes
        ranges = np.array([(each.low, each.high) for each in attributes.each])
        values = []
        observations = []
        keys = []
        is_over = True
        for step, start in enumerate(
            rng.uniform(ranges[:, 0], ranges[:, 1], (SAMPLED_STEPS, len(ranges)))
        ):
            if is_over or not step % SAMPLED_LENGTH:
                tracker.restorer(self.before_reset)()
                result = self.stepper.reset()
            else:
                tracker.restorer(attributes.placed(tracker.values(), start.tolist()))()
                result = self._random_step(rng)
            is_over = result.ended
            if not is_over:  # nobody acts on the last observation
                self.layouts[layouts.layout_of(result.observation)] += 1
                values.append(attributes.read(tracker.values()))
                observations.append(layouts.flatten(result.observation))
                keys.append(attributes.discrete_key(tracker.values()))
        counts = tracker.value_counts(keys)
        # An attribute whose value is new in most of a large sample is taken for continuous.
        if names := [path for path, count in counts.items() if count > len(keys) / 2 > 100]:
            raise left_out(names)
        if len(set(map(len, observations))) > 1 or not np.isfinite(observations).all():
            raise InputError("Every observation must hold the same count of finite numbers.")
        return np.array(values), np.array(observations, float)

    # Listing outcomes.

    def discrete_part(self, result: StepResult, values: Values) -> tuple[DiscretePart, list[float]]:
        """Return a call's discrete part, and the continuous numbers that it showed."""
        numbers = layouts.flatten(result.observation)
        shown = [float(numbers[column]) for column in self._columns]
        for column in self._columns:
            numbers[column] = 0
        state = None if result.ended else self.attributes.discrete_key(values)
        return DiscretePart(state, tuple(numbers)), shown

    @contextlib.contextmanager
    def branching(self) -> Iterator[None]:
        """Make the environment branch wherever it would draw, as `outcomes` needs."""
        with branching_on_draws(self.survey):
            self.watch = Watch(self.survey, self._changing)  # the generators are now stand-ins
            yield

    def _row(self, restore: Callable[[], None], call: Callable[[], StepResult]) -> np.ndarray:
        """Run a call once, and return its outcome as a matrix of one row."""
        restore()
        result = call()
        self._rows += 1
        if self._rows < ALWAYS_WATCHED or not self._rows % WATCHED:
            self.watch.check()
        values = self.tracker.values()
        continuous = self.attributes.read(values)
        part, shown = self.discrete_part(result, values)
        number = self.numbers.get(part)
        if number is None:
            number = self._add(part, values)
        # The next step jumps as an attribute crosses one of its jumps, so this outcome must too.
        crossed = sum(continuous[attribute] >= jump.right for attribute, jump in self.jumps)
        scrambled = (number * GOLDEN_RATIO + crossed * math.pi) % 1
        amounts = result.cost, result.duration, result.failures
        return np.array([(1, *amounts, number, scrambled, *continuous, *shown)])

    def _add(self, part: DiscretePart, values: Values) -> int:
        """Number a discrete part that is new."""
        for number in part.observation:
            if isinstance(number, Draw):
                raise ValueNeeded("The observation holds a continuous draw.", number)
        self.numbers[part] = len(self.parts)
        self.parts.append(part)
        self.examples.append(self.tracker.copied(values))
        return len(self.parts) - 1

    def values_at(self, part: int, point: Sequence[float]) -> Values:
        """Return the tracker's values in the state with this discrete part and these attributes."""
        return self.attributes.placed(self.examples[part], point)

    def allowed(self, values: Values) -> list[int]:
        """Return the numbers of the actions that are allowed in a state."""
        self.tracker.restorer(values)()
        allowed = self.stepper.allowed()
        if not allowed:
            raise InputError("action_masks allows no action in a state that is not the end.")
        return allowed

    def outcomes(
        self, values: Values, action: int | None, cells: int, point: Sequence[float] = ()
    ) -> np.ndarray:
        """Return a row for each outcome of an action, or of `RESET`, in the state with `values`.

        `cells` and `point` are as `Quadrature.outcomes` takes them.
        """
        call = self.stepper.reset if action is RESET else partial(self.stepper.step, action)
        run = partial(self._row, self.tracker.restorer(values), call)
        try:
            rows = self._quadratures[action].outcomes(run, cells, point)
        except RoughOutcomesError as error:
            raise self._too_rough(error.left, error.right) from None
        is_finite = np.isfinite(rows[:, FIRST_ATTRIBUTE:]).all()
        if not is_finite:
            raise Refusal(
                "A step gave an attribute of grid, or an observation, that is not finite."
            )
        return rows

    # Naming what is wrong.

    def differing(self, one: DiscretePart, other: DiscretePart) -> list[str]:
        """List the attributes in which two discrete parts differ."""
        if one.state is None or other.state is None:
            return []
        ones = self.tracker.parts(one.state)
        others = self.tracker.parts(other.state)
        return [path for path in ones | others if ones.get(path) != others.get(path)]

    def _too_rough(self, left: np.ndarray, right: np.ndarray) -> Refusal:
        """Name what differs between the outcomes of two draws that are nearly the same."""
        one, other = (self.parts[int(rows[0, PART])] for rows in (left, right))
        if names := self.differing(one, other):
            return left_out(names)
        if one.observation != other.observation:
            column = np.argmax(np.not_equal(one.observation, other.observation))
            return Refusal(
                f"Number {column} of the observation has too many values. {ONE_ATTRIBUTE}"
            )
        return Refusal(f"A step's outcome jumps between any two values of a draw. {UNREPEATABLE}")


def left_out(names: list[str]) -> Refusal:
    """Refuse some attributes that are continuous, and that `grid` does not name."""
    return Refusal(
        f"The environment keeps very many values in {' and '.join(names)}, which grid leaves "
        f"out. Give a range in grid; or if no step depends on them, add {names} to ignore."
    )
