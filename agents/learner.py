"""What a learner is. It sees observations, masks, costs and times, and nothing else of a model.

One that plans may also restart the simulator from an observation.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Protocol, get_args

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.simulation.policies import Act
from maintgym.envs.suites.suite import Suite, member_class

Weights = dict[str, np.ndarray]
Settings = Mapping[str, Any]
"""Numbers, text and lists, by name, as JSON holds them."""

MOST_LAYERS, MOST_UNITS = 16, 4096


class Learner(Protocol):
    """One class may serve several algorithms, so each method is told which."""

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
        """A copy of all that the policy needs."""

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        """The policy that the weights stand for."""


class RecentRates:
    """What a learner credits a unit of time with: in a renewal model, its own recent cost rate.

    Each member of a suite has its own, since one rate for all would reward another policy.
    """

    def __init__(self, model: Model) -> None:
        self._per_time = model.declared.criterion.per_time
        self._sums = np.zeros((3, len(model) if isinstance(model, Suite) else 1))

    def fade(self, kept: float) -> None:
        self._sums *= kept

    def add(self, members: np.ndarray, costs: np.ndarray, elapsed: np.ndarray) -> None:
        if self._per_time:
            terms = costs, elapsed, None
            self._sums += [np.bincount(members, term, self._sums.shape[1]) for term in terms]

    @property
    def by_member(self) -> np.ndarray:
        """Each starts from one term of the mean size, so that a member not yet met has a rate."""
        cost, elapsed, count = self._sums.sum(axis=1)
        if not elapsed > 0:
            return np.zeros(self._sums.shape[1])
        return (self._sums[0] + cost / count) / (self._sums[1] + elapsed / count)


def action_kinds(model: Model) -> tuple[str, ...]:
    """What the model's field `actions` may be set to, if it has one."""
    field = member_class(model).model_fields.get("actions")
    return get_args(field.annotation) if field else ()


def check_numbers(algorithm: str, settings: Settings, known: Collection[str]) -> None:
    """Every setting must be `known`, and all but `net_arch` a number of at least 0."""
    for name, value in settings.items():
        if name not in known:
            raise unknown(f"{algorithm} setting", name, known)
        if name != "net_arch" and not (isinstance(value, int | float) and value >= 0):
            raise InputError(f"{name} must be a number of at least 0, not {value!r}.")


def layer_widths(settings: Settings, least: int = 1) -> list[int]:
    layers = settings["net_arch"]
    if not isinstance(layers, list) or not 0 < len(layers) <= MOST_LAYERS:
        raise InputError(
            f"net_arch must list the layers' widths, such as [64, 64]; not {layers!r}."
        )
    return [whole_number("net_arch", units, least, MOST_UNITS) for units in layers]
