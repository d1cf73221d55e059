"""A model split among agents, one for each machine or component."""

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError


class Team:
    """Each agent sees the features that all share, then its own part of the last feature."""

    def __init__(self, model: Model) -> None:
        if model._unit is None:
            raise InputError(
                f"{model.slug()} has only one agent. Use fleet or k-out-of-n for several."
            )
        *shared, by_unit = model.features
        count, first = by_unit.shape[0], sum(feature.width for feature in shared)
        own = first + np.arange(by_unit.width).reshape(count, -1)
        self.names = [f"{model._unit}_{number}" for number in range(count)]
        self.columns = np.hstack([np.tile(np.arange(first), (count, 1)), own])
        """By agent, the columns of the whole observation that it sees."""
        self.joint_space = model.action_space()
        self._flat = isinstance(self.joint_space, spaces.Discrete)
        levels = actions.levels(self.joint_space)[0]
        self.choices = round(levels ** (1 / count)) if self._flat else levels
        """How many actions each agent has."""

    def joined(self, choices: np.ndarray) -> np.ndarray:
        """The model's actions, from the agents' along a last axis."""
        if self._flat:
            return choices @ self.choices ** np.arange(len(self.names))[::-1]
        return choices
