"""What the rules of `KOutOfN` and `CrackGrowth` share: inspect-and-repair, and tuning."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.inspected import InspectedSystem
from maintgym.envs.core.model import components_of
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.models.k_out_of_n.dynamics import NO_SIGNAL
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.simulation.summary import simulate_policy
from maintgym.exact.tuning import TUNING_EPISODES, TUNING_SEED

COMPONENT_STEPS = 200_000
"""The most for a candidate at first. A search among neighbours then has `CLOSER` times it."""
CLOSER = 6
LONGEST_TUNING = 200
"""Periods. Without a horizon, tuning also stops once the discount has fallen to a hundredth."""

Choice = tuple[Any, ...]
M = TypeVar("M", bound=InspectedSystem)


def _refuse(observations: np.ndarray) -> np.ndarray:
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
        self.interval, self.inspected, self.threshold = interval, inspected, threshold

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
        signals: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """The actions, and the `state` to pass next time: each episode's period."""
        seen, columns = np.atleast_2d(observation), components_of(self.model).columns
        self.model.read(seen[:1])  # it refuses another width, and reading all would be slow
        first = np.rint(seen[:, 0] * (self.model.declared.horizon or 0)).astype(int)
        failed = seen[:, columns[:, -1]]
        starts = np.broadcast_to(np.asarray(episode_start, bool), len(failed))
        going_on = ~starts & (state is not None)
        if signals is None and going_on.any():
            _refuse(failed)
        periods = np.where(going_on, np.asarray(0 if state is None else state) + 1, first)
        alarming = np.asarray(NO_SIGNAL if signals is None else signals) >= self.threshold
        repair = going_on[:, None] & alarming
        inspect = np.zeros(failed.shape, bool)
        due = np.flatnonzero((periods > 0) & (periods % self.interval == 0))
        likeliest = np.argsort(-failed[due], axis=1, kind="stable")[:, : self.inspected]
        inspect[due[:, None], likeliest] = True
        actions = self.model.action(np.broadcast_to(repair, failed.shape), inspect)
        return actions[0] if np.ndim(observation) == 1 else actions, periods


def wait(model: InspectedSystem, observations: np.ndarray) -> np.ndarray:
    return model.action(repair=np.zeros((len(observations), model.components), bool))


def tuned(
    model: M,
    policy: Callable[[M, Choice], Policy],
    axes: Sequence[Sequence[float]],
    starts: Sequence[Choice],
    closer: int = CLOSER,
) -> Choice:
    """Coordinate descent on common random numbers: along whole axes, then more closely."""
    if all(len(axis) == 1 for axis in axes):
        return tuple(axis[0] for axis in axes)
    periods = model.declared.horizon or math.ceil(math.log(0.01, model.discount))
    short = model.replace(periods=min(periods, LONGEST_TUNING))
    episodes = COMPONENT_STEPS // (min(periods, LONGEST_TUNING) * model.components)
    episodes = min(max(episodes, 20), TUNING_EPISODES)

    @cache
    def cost(effort: int, choice: Choice) -> float:
        return simulate_policy(short, policy(short, choice), effort * episodes, TUNING_SEED).cost

    def descend(choice: Choice, effort: int, reach: int) -> Choice:
        before = None
        while choice != before:
            before = choice
            for k, axis in enumerate(axes):
                at = axis.index(choice[k])
                near = axis[max(at - reach, 0) : at + reach + 1]
                tried = [choice, *((*choice[:k], value, *choice[k + 1 :]) for value in near)]
                choice = min(tried, key=partial(cost, effort))
        return choice

    rough = [descend(start, 1, reach=max(map(len, axes))) for start in starts]
    return descend(min(rough, key=partial(cost, closer)), closer, reach=1)


def tuned_inspections(
    model: InspectedSystem,
    given: Sequence[int | None],
    intervals: Sequence[int],
    signals: int,
    closer: int = CLOSER,
) -> dict[str, int]:
    """The parameters of `InspectAndRepair`. Those that are `given` as None are tuned."""
    interval, inspected, threshold = given

    def options(name: str, given: int | None, usual: Sequence[int], most: int) -> Sequence[int]:
        return usual if given is None else [whole_number(name, given, min(usual), most)]

    def spread(most: int) -> list[int]:
        return np.unique(np.geomspace(1, most, 12).round()).astype(int).tolist()

    axes = [
        options("interval", interval, intervals, 10**6),
        options("inspected", inspected, spread(model.components), model.components),
        options("threshold", threshold, range(min(1, signals - 1), signals), signals - 1),
    ]
    # The three go together, so that one descent can stall: it is begun from several corners.
    counts, some_signals = {axes[1][0], axes[1][-1]}, axes[2][:: -(-len(axes[2]) // 4)]
    starts = [(axes[0][-1], count, signal) for count in sorted(counts) for signal in some_signals]
    best = tuned(
        model, lambda short, choice: InspectAndRepair(short, *choice), axes, starts, closer
    )
    return dict(zip(("interval", "inspected", "threshold"), best, strict=True))
