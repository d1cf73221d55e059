"""What a model declares for shared code: its criterion, its horizon and its components.

Simulation, scoring and learning read these, and never ask which model they have.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.features import Feature, total_width
from maintgym.envs.core.interface import Interface
from maintgym.envs.engine import actions

USUAL_BATCH = 4096
"""How many episodes a simulation plays side by side, unless a model declares fewer."""

Named = Mapping[str, np.ndarray]
"""Fields by name, each with a row for each episode."""
Filter = Callable[[Named | None, Named, Named], Named]
"""Updates the state that a policy believes in, where that differs from the observed one.

It takes the policy's last state, the observed state now, and a batch's `last_step`. It returns the
policy's state now. The last state is None where an episode starts.
"""


@dataclass(frozen=True)
class TotalCost:
    """The criterion of an MDP or a POMDP: the expected sum of an episode's discounted costs.

    Each criterion is a ratio, E[cost] / E[length]. Here every episode has length 1.
    """

    discount: float
    episode: ClassVar[str] = "episode"
    """What results call an episode."""
    per_time: ClassVar[bool] = False
    """Whether costs are divided by the time that they took."""

    @property
    def meaning(self) -> str:
        """What a cost under this criterion is, in words."""
        return "expected total cost" if self.discount == 1 else "expected discounted cost"

    def lengths(self, elapsed: np.ndarray) -> np.ndarray:
        """Return the ratio's denominator, for episodes that took these times."""
        return np.ones(len(elapsed))


@dataclass(frozen=True)
class CostRate:
    """The criterion of a semi-Markov process that renews: a cycle's mean cost over its mean time.

    The members mean what those of `TotalCost` do.
    """

    discount_rate: float
    episode: ClassVar[str] = "cycle"
    per_time: ClassVar[bool] = True

    @property
    def meaning(self) -> str:
        """What a cost under this criterion is, in words."""
        return "equivalent cost per unit of time" if self.discount_rate else "cost per unit of time"

    def lengths(self, elapsed: np.ndarray) -> np.ndarray:
        """Return the ratio's denominator, which is the time that each cycle took."""
        return elapsed


@dataclass(frozen=True, eq=False)
class Components:
    """The machines or components of a model, each of which can be an agent of its own."""

    noun: str
    """What one is called, such as "machine"."""
    shared: tuple[Feature, ...]
    """The features that every agent sees. An observation begins with them."""
    own: tuple[Feature, ...]
    """The rest of an observation, each with an entry or a row for each component."""
    joint_space: spaces.Space
    """A choice for each component, as a column or as a digit of one number."""
    binned: bool = False
    """Whether all are alike, and their last feature is a belief over many bins of rising wear."""
    most_served: int | None = None
    """Where each chooses 0 or 1 and nothing else is masked: the most that may choose 1. Of more
    requests, those that come last in some order of the components are dropped."""

    @cached_property
    def names(self) -> list[str]:
        """The agents' names, such as `machine_0`."""
        count = self.own[0].shape[0]
        return [f"{self.noun}_{number}" for number in range(count)]

    @cached_property
    def columns(self) -> np.ndarray:
        """By agent, the columns of the whole observation that it sees."""
        count = len(self.names)
        first = total_width(self.shared)
        parts = [np.tile(np.arange(first), (count, 1))]
        for feature in self.own:
            parts.append(first + np.arange(feature.width).reshape(count, -1))
            first += feature.width
        return np.hstack(parts)

    @cached_property
    def choices(self) -> int:
        """How many actions each agent has."""
        levels = actions.levels(self.joint_space)[0]
        if self.joint_space.shape:
            return levels
        return round(levels ** (1 / len(self.names)))  # one number lists every combination

    @property
    def _digit_values(self) -> np.ndarray:
        """What each agent's digit is worth, where an action is one number."""
        return self.choices ** np.arange(len(self.names))[::-1]

    def split(self, action: np.ndarray) -> np.ndarray:
        """Return the agents' choices in one of the model's actions."""
        if self.joint_space.shape:
            return action
        return action // self._digit_values % self.choices

    def joined(self, choices: np.ndarray) -> np.ndarray:
        """Return the model's actions, from the agents' choices along a last axis."""
        if self.joint_space.shape:
            return choices
        return choices @ self._digit_values


@dataclass(frozen=True)
class Smoothing:
    """Why the spread of a model's costs is not that of the real ones."""

    note: str
    """What is charged by its mean, and how to have the real spread."""
    hides_tail: bool = False
    """Whether so little of the real spread is left that no quantile is given."""


@dataclass(frozen=True)
class Declaration:
    """What shared code needs to know of a model, which holds it as `declared`.

    These are not attributes of the model itself, since users' own fields may be called `horizon`.
    """

    criterion: TotalCost | CostRate
    horizon: int | None = None
    """How many periods the feature `period` counts; None if the state has no period."""
    components: Components | None = None
    failure_costs: Mapping[str, float] | None = None
    """By kind of cost, about what one failure adds, for a simulation that may not draw any."""
    unobserved: tuple[Feature, ...] = ()
    """The columns of the state that follow the features. The agent is not shown them, but the
    optimum knows them: the regret depends on them, and a restart keeps them."""
    reported: Mapping[str, slice | int] = field(default_factory=dict)
    """Columns of the state that are not observed but are no secret, by their key in `info`."""
    secret: Mapping[str, slice] = field(default_factory=dict)
    """Columns that not even the optimum knows, by their key in `info` under `reveal=True`."""
    filter_of: Callable[[Any], Filter | None] | None = None
    """How a policy that was made for another model of the class works out its beliefs or its age
    here, unless it can take the observations as they are."""
    draws_from: Hashable = None
    """All that `start` and `draw_hidden` read of the fields, if that is known. A suite then draws
    for many members at once."""
    batch_size: int = USUAL_BATCH
    """How many episodes a simulation plays side by side: fewer, if states are large."""
    interface: Interface | None = None
    """The observations and actions that users deal in, where those are not the engine's rows."""
    patience: int | None = None
    """Where some policy may never end an episode: the least steps before scoring gives up."""
    counts_failures: bool = True
    """False if it has no count of failures, although its `step` is one that can give it."""
    max_failures: float | None = None
    """The limit on a policy's expected failures, which are weighted as its costs are."""
    smoothing: Smoothing | None = None
    """It is given if some costs are charged by their mean, and so vary less than real ones."""
