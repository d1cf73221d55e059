"""Action masks follow from a model's `nearest`: an action is allowed if it plays as itself."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from maintgym.envs.engine import actions
from maintgym.envs.engine.kernels import Kernels, Parameters


class Masking(NamedTuple):
    """One model's `nearest`, over rows of state whose visible columns are filled in."""

    kernels: Kernels
    parameters: Parameters
    space: spaces.Space

    def nearest(self, states: np.ndarray, asked: ArrayLike) -> np.ndarray:
        """The actions as they are played."""
        rows = actions.to_rows(self.space, asked, len(states))
        self.kernels.correct(self.parameters, states, rows)
        return actions.from_rows(self.space, rows)

    def played_as(self, states: np.ndarray) -> np.ndarray:
        """By state and `Discrete` action, the action that is played."""
        played = np.empty((len(states), actions.count(self.space)), dtype=np.int32)
        self.kernels.tabulate(self.parameters, states, np.empty(1), played)
        return played

    def joint_masks(self, states: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """By state, which of the `listed` actions are allowed, in any countable space."""
        if isinstance(self.space, spaces.Discrete):
            return self.masks(states)[:, listed]
        played = (self.nearest(states, np.tile(action, (len(states), 1))) for action in listed)
        return np.column_stack([(p == a).all(axis=1) for p, a in zip(played, listed, strict=True)])

    def masks(self, states: np.ndarray) -> np.ndarray:
        """A row of flags for each state, laid out as sb3-contrib wants them."""
        if isinstance(self.space, spaces.Discrete):
            return self.played_as(states) == np.arange(self.space.n, dtype=np.int32)
        # A limit on several columns together has no mask by column, so nothing is masked.
        if isinstance(self.space, spaces.Box):
            return np.ones((len(states), 2 * actions.width(self.space)), dtype=bool)
        return np.ones((len(states), sum(actions.levels(self.space))), dtype=bool)
