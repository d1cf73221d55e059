"""What a learner is. It sees observations, masks, costs and times, and nothing else of a model.

One that plans may also restart the simulator from an observation.

A suite is a set of models, its members, that one policy plays. Any other model is its own only
member. A renewal model is one whose cost is a long-run rate.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Protocol, get_args

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.simulation.policies import Act
from maintgym.envs.suites.suite import member_class, members_of

Weights = dict[str, np.ndarray]
"""All the arrays that a trained policy needs, by name."""
Settings = Mapping[str, Any]
"""Numbers, text and lists, by name, as JSON holds them."""

MOST_LAYERS = 16
MOST_LAYER_WIDTH = 4096


class Learner(Protocol):
    """What `train` and `Agent` need of a learner.

    One class may serve several algorithms, so it is told which one is meant.
    """

    defaults: ClassVar[Mapping[str, Settings]]
    """For each of its algorithms, the settings. They include `steps` and `n_envs`."""

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None: ...

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        """Raise if the algorithm cannot learn this model."""

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        """Shrink the settings that were not `given`, so that a short run still learns."""

    @property
    def steps(self) -> int:
        """How many steps it has taken so far."""

    def learn(self, on_progress: Callable[[], None]) -> None:
        """Take all the steps, and call `on_progress` often."""

    def weights(self) -> Weights:
        """Return a copy of all that the policy needs."""

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        """Return the policy that the weights stand for."""


class RecentRates:
    """Tracks a learner's own recent cost rate, with which it credits each unit of time.

    Each member of a suite has its own, since one rate for all would reward another policy. Only a
    renewal model has a rate. In any other it stays 0.
    """

    def __init__(self, model: Model) -> None:
        self._per_time = model.declared.criterion.per_time
        self._member_count = len(members_of(model))
        self._sums = np.zeros((3, self._member_count))
        """A column for each member, and a row each for its cost, time and number of samples."""

    def fade(self, kept: float) -> None:
        """Multiply the weight of all the samples so far by `kept`."""
        self._sums *= kept

    def add(self, members: np.ndarray, costs: np.ndarray, elapsed: np.ndarray) -> None:
        """Add samples of cost and time. `members` says which member each one is from."""
        if self._per_time:
            self._sums += [
                np.bincount(members, costs, self._member_count),
                np.bincount(members, elapsed, self._member_count),
                np.bincount(members, minlength=self._member_count),
            ]

    @property
    def by_member(self) -> np.ndarray:
        """Each member's cost per unit of time.

        Each is given one more sample of the mean size, so that a member not yet met has a rate.
        """
        total_cost, total_time, samples = self._sums.sum(axis=1)
        if not total_time > 0:
            return np.zeros(self._member_count)
        costs, times, _ = self._sums
        return (costs + total_cost / samples) / (times + total_time / samples)


def action_kinds(model: Model) -> tuple[str, ...]:
    """Return what the model's field `actions` may be set to, or nothing if it has no such field."""
    field = member_class(model).model_fields.get("actions")
    return get_args(field.annotation) if field else ()


def check_numbers(algorithm: str, settings: Settings, known: Collection[str]) -> None:
    """Refuse a setting that is not `known`, or that is not a number of at least 0.

    `net_arch` is a list, which `layer_widths` checks.
    """
    for name, value in settings.items():
        if name not in known:
            raise unknown(f"{algorithm} setting", name, known)
        if name != "net_arch":
            check_not_negative(name, value)


def check_not_negative(name: str, value: object) -> None:
    """Refuse a setting that is not a number of at least 0."""
    if not (isinstance(value, int | float) and value >= 0):
        raise InputError(f"{name} must be a number of at least 0, not {value!r}.")


def layer_widths(settings: Settings, least: int = 1) -> list[int]:
    """Return the hidden layers' widths from `net_arch`, checking that none is below `least`."""
    widths = settings["net_arch"]
    if not isinstance(widths, list) or not 0 < len(widths) <= MOST_LAYERS:
        raise InputError(
            f"net_arch must list the layers' widths, such as [64, 64]; not {widths!r}."
        )
    return [whole_number("net_arch", width, least, MOST_LAYER_WIDTH) for width in widths]


def in_chunks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Split an array into consecutive views of at most `size` rows."""
    return np.split(rows, range(size, len(rows), size))
