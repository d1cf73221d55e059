"""An action as a choice in each of some columns, whatever the model's own space."""

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model
from maintgym.envs.core.team import Team
from maintgym.envs.engine import actions


class Columns:
    """A `Discrete` action is one column, unless it is a digit for each unit of a team."""

    def __init__(self, model: Model) -> None:
        self.model, space = model, model.action_space()
        self.team = Team(model) if model._unit else None
        self.levels = actions.levels(space)
        """How many choices each column has."""
        self._digits = None
        if self.team and isinstance(space, spaces.Discrete):
            self.levels = (self.team.choices,) * len(self.team.names)
            self._digits = self.team.joined(np.eye(len(self.levels), dtype=int))

    def rows(self, choices: np.ndarray) -> np.ndarray:
        """Choices, along a last axis, as the rows of floats that the simulator takes."""
        joined = choices if self._digits is None else (choices @ self._digits)[..., None]
        return joined.astype(float, order="C")

    def played(self, states: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """What a row of choices in each of the visible `states` is played as."""
        rows = self.rows(choices)
        self.model._kernels.correct(self.model._parameters, states, rows)
        played = rows.astype(choices.dtype)
        return played if self._digits is None else played // self._digits % self.levels
