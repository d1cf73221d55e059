"""Stops a listing soon if it will not end, and says which attribute is to blame.

No finite search can prove that. So the early stops go by evidence, which `max_states` overrules:
an attribute that keeps taking new values, or a sample in which states almost never repeat.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from maintgym.envs.core import layouts
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.exact.tabulation.branching import BRANCHING
from maintgym.exact.tabulation.states import Key, Tracker, Values, Watch
from maintgym.exact.tabulation.stepping import Stepper

MAX_STATES = 2_000_000
RUNS_A_STATE = 50
"""The limit on outcomes is this many times that on states."""
FIRST_CHECK = 10_000
"""Runs of `step`. The next check is at twice as many, and so on."""
LEAST_RUNS_TO_STOP = 40_000
LEAST_RUNS_TO_ESTIMATE = 80_000
MANY_VALUES = 100
"""An attribute with more is suspect, if the observations do not account for the states."""
MANY_SHOWN_VALUES = 1000
"""The same if they do, but their space sets no finite bound."""
STATES_AN_OBSERVATION = 20
"""The observations account for the states if there are at most this many states to each."""
SAMPLED_STEPS = 3000
"""The size of the sample that shows which attributes stop taking new values."""
SAMPLED_EPISODES = 2000
SAMPLED_LENGTH = 40
"""The number of states is estimated from episodes of at most this many steps."""
SPARE_MEETINGS = 5
"""Added to those that were seen, so that chance alone does not raise the estimate."""


class GrowthCheck:
    """Looks at a listing each time that its work has doubled."""

    def __init__(
        self,
        stepper: Stepper,
        tracker: Tracker,
        watch: Watch,
        before_reset: Values,
        max_states: int | None,
    ) -> None:
        self._stepper = stepper
        self._tracker = tracker
        self._watch = watch
        self._restore = tracker.restorer(before_reset)
        self._stops_early = max_states is None
        self._limit = max_states or MAX_STATES
        self._due = FIRST_CHECK
        self._counts: dict[str, int] = {}
        self._has_estimated = False

    def is_due(self, runs: int, states: int) -> bool:
        """Return whether it is time for `check`."""
        return runs >= self._due or states > self._limit

    def check(
        self, states: Collection[Key], observations: Collection[tuple[float, ...]], runs: int
    ) -> None:
        """Refuse a listing that is past its limits, or that shows no sign of ending."""
        self._due = min(2 * runs, RUNS_A_STATE * max(self._limit, MAX_STATES) + 1)
        earlier = self._counts
        self._counts = self._tracker.value_counts(states)
        if len(states) > self._limit:
            raise self._too_large(f"has more than {self._limit:,} states")
        if runs > RUNS_A_STATE * max(self._limit, MAX_STATES):
            raise self._too_large(f"has more than {runs - 1:,} outcomes")
        if not self._stops_early or runs < LEAST_RUNS_TO_STOP:
            return

        is_shown = len(states) <= STATES_AN_OBSERVATION * len(observations)
        if not (is_shown and self._are_bounded(observations)):
            many = MANY_SHOWN_VALUES if is_shown else MANY_VALUES
            counts = self._counts.items()
            rising = [name for name, count in counts if count > max(many, earlier.get(name, count))]
            if growing := sorted(name for name in rising if name not in self._settled):
                raise self._endless(growing)
        if runs >= LEAST_RUNS_TO_ESTIMATE and not self._has_estimated:
            self._has_estimated = True
            if (estimate := self._estimated_states()) > self._limit:
                raise self._too_large(f"has over {estimate:,.0f} states, to judge by a sample")

    def _are_bounded(self, observations: Collection[tuple[float, ...]]) -> bool:
        """Return whether the observations are whole numbers, within a finite declared space."""
        try:
            plain = layouts.space_to_dict(getattr(self._stepper.env, "observation_space", None))
        except InputError:
            return False
        low, high = layouts.space_ends(layouts.space_from_dict(plain))
        seen = np.array(list(observations), float)
        if seen.shape[1] != len(low) or not np.isfinite(high - low).all():
            return False
        return bool(np.all((seen >= low) & (seen <= high) & (seen % 1 == 0)))

    @cached_property
    def _settled(self) -> set[str]:
        """The attributes that take no new value in the second half of a sample, as a clock does."""
        first_seen: dict[tuple[str, int], int] = {}
        steps = 0
        while steps < SAMPLED_STEPS:
            for key in self._episode(SAMPLED_STEPS - steps, seed=steps):
                for path, part in self._tracker.parts(key).items():
                    first_seen.setdefault((path, hash(part)), steps)
                steps += 1
        late = {path for (path, _), step in first_seen.items() if step > SAMPLED_STEPS / 2}
        return {path for path, _ in first_seen} - late

    def _estimated_states(self) -> float:
        """Estimate the states from below, by how seldom independent episodes meet in one.

        Among n states, an episode's last is in another's set of w with probability about w / n, or
        more. Only second halves are compared, since all episodes begin alike.
        """
        seen: set[int] = set()
        meetings = 0
        for seed in range(SAMPLED_EPISODES):
            states = list(map(hash, self._episode(SAMPLED_LENGTH, seed)))
            later = states[len(states) // 2 :]
            meetings += not seen.isdisjoint(later)
            seen.update(later)
        return SAMPLED_EPISODES * len(seen) / 2 / (meetings + SPARE_MEETINGS)

    def _episode(self, most: int, seed: int) -> Iterable[Key]:
        """Play random actions with random draws, and list up to `most` states."""
        stepper = self._stepper
        tracker = self._tracker
        rng = BRANCHING.sampler = np.random.Generator(np.random.PCG64(seed))
        try:
            self._restore()
            result = stepper.reset()
            for _ in range(min(most, stepper.periods or most)):
                if result.ended:
                    break
                self._watch.check()
                yield tracker.key(tracker.values())
                allowed = stepper.allowed()
                result = stepper.step(allowed[rng.integers(len(allowed))])
        finally:
            BRANCHING.sampler = None

    def _endless(self, names: list[str]) -> TooLargeError:
        """Build the error that names the attributes which keep taking new values."""
        counts = " and ".join(f"{name} has taken {self._counts[name]:,} values" for name in names)
        return TooLargeError(
            f"The environment's state keeps growing: {counts} so far. If that is only a log or a "
            f"running total, give ignore={names}. If the steps depend on it, cap it, or end the "
            "episode with a TimeLimit. If it is finite after all, give max_states."
        )

    def _too_large(self, fault: str) -> TooLargeError:
        """Build the error for a passed limit, naming the attributes with the most values."""
        largest = Counter(self._counts).most_common(3)
        counts = ", ".join(f"{name} has {count:,}" for name, count in largest)
        return TooLargeError(
            f"The environment {fault}, and max_states is {self._limit:,}. Of the values so far, "
            f"{counts}. Give any that no step depends on to ignore, make the environment "
            "smaller, or raise max_states."
        )
