"""Tries several actions from the same visible states, with the same luck."""

import numpy as np

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.adapters.checks import checked_openings
from maintgym.envs.core.chosen import with_hidden
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError


class Branches(Batch):
    """A batch that goes back to where it was opened before each step.

    It is opened from observations alone. Whatever they hide is drawn anew from its law given them,
    so a planner learns nothing of the episodes that the observations came from.
    """

    def __init__(self, model: Model, size: int) -> None:
        super().__init__(model, size)
        rng = np.random.default_rng(0)  # only the widths of what it draws are used
        openings = checked_openings(model, rng, 2)
        redrawn = with_hidden(model, openings[:, : self.observations.shape[1]], rng)
        if redrawn.shape != openings.shape:
            raise InputError(f"The simulator cannot be restarted: {self._lacks_draw_hidden}")
        self._opened = self._states, self._streams

    def open(self, rng: np.random.Generator, observations: np.ndarray, repeats: np.ndarray) -> None:
        """Fill the batch with `repeats` independent copies of each observation, in turn."""
        visible = np.repeat(self.model._visible(observations), repeats, axis=0)
        states = with_hidden(self.model, visible, rng)
        self._opened = states, rng.integers(2**64, size=(len(states), 1), dtype=np.uint64)
        self._states = np.empty_like(states)

    def attempt(self, actions: np.ndarray) -> None:
        """Play one step from the opened states, as `advance` does."""
        self._states[:], self._streams[:] = self._opened
        if self._checks:
            self._checks.restart(self.everyone)
        self.advance(actions, self.everyone)
