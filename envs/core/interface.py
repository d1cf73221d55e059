"""A model's own observations and actions, where they are not the rows that the engine works on.

Inside the package an observation is a row of float32, and an action is counted from 0. A model
that was made from a user's environment keeps that environment's forms, such as dictionaries. Its
`Interface` translates at the edges: in the environments, and wherever a policy is called.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from maintgym.envs.core import layouts
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.own_actions import Actions
from maintgym.envs.core.own_observations import Observations


@dataclass(frozen=True, eq=False)
class Interface:
    """The observations and the actions that a model's users and their policies deal in."""

    observations: Observations
    actions: Actions
    refuses_masked: bool = False
    """Whether a policy is refused for a masked action, since the real outcome of one is unknown."""
    layers: tuple[str, ...] = ()
    """The class names of the environment and the wrappers that the model stands for."""
    source: Any = None
    """A `RealEnvironment`, if the model only approximates that. It is not stored."""

    def to_dict(self) -> PlainData:
        """Return the interface as plain data, which `from_dict` reads."""
        seen = self.observations
        return {
            "observation_space": layouts.space_to_dict(seen.space),
            "layout": seen.layout,
            "numbers": seen.numbers.tolist(),
            "names": seen.names,
            "continuous": seen.continuous,
            "listed_actions": None if self.actions.listed is None else self.actions.listed.tolist(),
            "action_space": layouts.space_to_dict(self.actions.space),
            "refuses_masked": self.refuses_masked,
            "layers": self.layers,
        }

    @staticmethod
    def from_dict(plain: PlainData) -> Interface:
        """Build an interface from what `to_dict` gave."""
        observations = Observations(
            space=layouts.space_from_dict(plain["observation_space"]),
            layout=layouts.layout_from(plain["layout"]),
            numbers=np.array(plain["numbers"], float),
            names=tuple(plain["names"]),
            continuous=tuple(plain["continuous"]),
        )
        listed = plain["listed_actions"] and np.array(plain["listed_actions"], float)
        actions = Actions(layouts.space_from_dict(plain["action_space"]), listed)
        return Interface(
            observations,
            actions,
            refuses_masked=plain["refuses_masked"],
            layers=tuple(plain["layers"]),
        )
