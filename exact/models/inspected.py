"""What the rules of `KOutOfN` and `CrackGrowth` share: inspect-and-repair, and tuning."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.inspected import NO_SIGNAL, InspectedSystem
from maintgym.envs.core.model import components_of
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.simulation.summary import simulate_policy
from maintgym.exact.tuning import TUNING_EPISODES, TUNING_SEED

COMPONENT_STEPS = 200_000
"""The most episodes times periods times components for a candidate, in the rough search."""
FEWEST_EPISODES = 20
FINAL_EFFORT = 6
"""The last search, among neighbours, plays this many times as many episodes."""
LONGEST_TUNING = 200
"""Tuning cuts an episode off after this many periods."""
LAST_DISCOUNT = 0.01
"""Without a horizon, tuning also cuts an episode off once the discount has fallen to this."""
MAX_INTERVAL = 10**6
INSPECTED_COUNTS = 12
"""Tuning tries at most this many numbers of components to inspect, on a geometric scale."""
STARTING_THRESHOLDS = 4
"""The descents start from at most this many thresholds on the signal, evenly spaced."""

Choice = tuple[Any, ...]
"""A value for each parameter of a rule."""
M = TypeVar("M", bound=InspectedSystem)


def _refuse(observations: np.ndarray) -> np.ndarray:
    """Raise the error for a call that gives the rule observations alone."""
    raise InputError(
        "inspect-and-repair has memory, and reads signals. Score it with maintgym.play, or ask it "
        'with predict(observation, state, episode_start, signals=info["signals"]).'
    )


class InspectAndRepair(Policy):
    """Every `interval` periods, inspect the `inspected` components likeliest to have failed.

    Repair one whose signal in the period before was at least `threshold`.
    """

    model: InspectedSystem
    has_memory = True

    def __init__(
        self, model: InspectedSystem, interval: int, inspected: int, threshold: int
    ) -> None:
        super().__init__(model, _refuse)
        self.interval = interval
        self.inspected = inspected
        self.threshold = threshold

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
        signals: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """Return the actions, and the `state` to pass next time, which is each episode's period.

        `signals` has each component's signal from the last step, as in `info["signals"]`. Only an
        episode's first period can do without it. `deterministic` and `action_masks` are ignored,
        and are there for callers that use SB3's signature.
        """
        seen = np.atleast_2d(observation)
        # By component, its columns of the observation. They end with its belief, whose last state
        # is failure.
        columns = components_of(self.model).columns
        self.model.read(seen[:1])  # it refuses another width, and reading all would be slow
        failed = seen[:, columns[:, -1]]  # each component's probability of having failed

        starts = np.broadcast_to(np.asarray(episode_start, bool), len(seen))
        going_on = ~starts & (state is not None)
        if signals is None and going_on.any():
            _refuse(seen)

        # Column 0 is the period, as a share of the horizon. Without a horizon the period is not
        # observed, so an episode starts at 0.
        observed_periods = np.rint(seen[:, 0] * (self.model.declared.horizon or 0)).astype(int)
        last_periods = np.asarray(0 if state is None else state)
        periods = np.where(going_on, last_periods + 1, observed_periods)

        alarming = np.asarray(NO_SIGNAL if signals is None else signals) >= self.threshold
        repair = np.broadcast_to(going_on[:, None] & alarming, failed.shape)

        due = np.flatnonzero((periods > 0) & (periods % self.interval == 0))
        likeliest = np.argsort(-failed[due], axis=1, kind="stable")[:, : self.inspected]
        inspect = np.zeros(failed.shape, bool)
        inspect[due[:, None], likeliest] = True

        actions = self.model.action(repair, inspect)
        return (actions[0] if np.ndim(observation) == 1 else actions), periods


def wait(model: InspectedSystem, observations: np.ndarray) -> np.ndarray:
    """Return, for each observation, the action that leaves every component alone."""
    return model.action(repair=np.zeros((len(observations), model.components), bool))


def tuned(
    model: M,
    policy: Callable[[M, Choice], Policy],
    axes: Sequence[Sequence[float]],
    starts: Sequence[Choice],
    final_effort: int = FINAL_EFFORT,
) -> Choice:
    """Find a rule's cheapest parameters, by coordinate descent on common random numbers.

    `policy` builds the rule for a model and a choice, and `axes` lists each parameter's values. A
    rough descent from each of the `starts` searches whole axes. The best result then descends
    among its neighbours, on `final_effort` times as many episodes.
    """
    if all(len(axis) == 1 for axis in axes):
        return tuple(axis[0] for axis in axes)

    horizon = model.declared.horizon or math.ceil(math.log(LAST_DISCOUNT, model.discount))
    periods = min(horizon, LONGEST_TUNING)
    short = model.replace(periods=periods)
    episodes = COMPONENT_STEPS // (periods * model.components)
    episodes = min(max(episodes, FEWEST_EPISODES), TUNING_EPISODES)

    @cache
    def cost(effort: int, choice: Choice) -> float:
        return simulate_policy(short, policy(short, choice), effort * episodes, TUNING_SEED).cost

    longest_axis = max(map(len, axes))
    rough = [_descend(partial(cost, 1), axes, start, reach=longest_axis) for start in starts]
    final_cost = partial(cost, final_effort)
    return _descend(final_cost, axes, min(rough, key=final_cost), reach=1)


def _descend(
    cost: Callable[[Choice], float], axes: Sequence[Sequence[float]], choice: Choice, reach: int
) -> Choice:
    """Move one parameter at a time, by up to `reach` places on its axis, until no move gains."""
    before = None
    while choice != before:
        before = choice
        for k, axis in enumerate(axes):
            place = axis.index(choice[k])
            nearby = axis[max(place - reach, 0) : place + reach + 1]
            moves = [(*choice[:k], value, *choice[k + 1 :]) for value in nearby]
            choice = min([choice, *moves], key=cost)  # a tie keeps the present choice
    return choice


def tuned_inspections(
    model: InspectedSystem,
    *,
    interval: int | None,
    inspected: int | None,
    threshold: int | None,
    usual_intervals: Sequence[int],
    signals: int,
    final_effort: int = FINAL_EFFORT,
) -> dict[str, int]:
    """Return the parameters of `InspectAndRepair` by name. Those given as None are tuned.

    The search tries the `usual_intervals`. `signals` is how many an inspection can give.
    """
    spread = np.geomspace(1, model.components, INSPECTED_COUNTS)
    usual_counts = np.unique(spread.round()).astype(int).tolist()
    # A threshold of 0 would repair after any signal, so it is tried only if there is no other.
    usual_thresholds = range(min(1, signals - 1), signals)
    intervals = _axis("interval", interval, usual_intervals, most=MAX_INTERVAL)
    counts = _axis("inspected", inspected, usual_counts, most=model.components)
    thresholds = _axis("threshold", threshold, usual_thresholds, most=signals - 1)

    # The three go together, so that one descent can stall: it is begun from several corners.
    stride = math.ceil(len(thresholds) / STARTING_THRESHOLDS)
    starts = [
        (intervals[-1], count, signal)
        for count in sorted({counts[0], counts[-1]})
        for signal in thresholds[::stride]
    ]

    def policy(short: InspectedSystem, choice: Choice) -> Policy:
        return InspectAndRepair(short, *choice)

    best = tuned(model, policy, [intervals, counts, thresholds], starts, final_effort)
    return dict(zip(("interval", "inspected", "threshold"), best, strict=True))


def _axis(name: str, given: int | None, usual: Sequence[int], most: int) -> Sequence[int]:
    """Return the values to try for a parameter: the `usual` ones, or the one `given` if valid."""
    if given is None:
        return usual
    return [whole_number(name, given, min(usual), most)]
