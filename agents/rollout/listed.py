"""Advantages where the actions are few enough to list."""

import numpy as np
from gymnasium import spaces

from maintgym.agents.columns import Columns

STEEPNESS = 1.7
"""An action's chance to be a candidate falls as its rank to this power."""
DRAWS = 64
"""How many sets of ranks a round draws, for its states to share."""


class Listed:
    """The network has an output for each action.

    With several columns it also has one for each choice in each, which is added to the advantage
    of all the actions that make that choice. So an action learns from those like it.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._every = np.indices(columns.levels).reshape(len(columns.levels), -1).T
        made = [np.arange(count) == self._every[:, [at]] for at, count in enumerate(columns.levels)]
        self._shared = np.hstack(made if len(made) > 1 else [self._every[:, :0]]).astype(np.float32)
        self._masked = isinstance(columns.model.action_space(), spaces.Discrete)
        self.outputs = sum(self._shared.shape)
        self.actions = len(self._every)

    def _table(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[:, : self.actions] + outputs[:, self.actions :] @ self._shared.T

    def _open(self, outputs: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """The advantages, which are infinite for masked actions."""
        table = self._table(outputs)
        if self._masked:
            table[~self._columns.model.masks(observations)] = np.inf
        return table

    def best(self, outputs: np.ndarray, coded: np.ndarray, observations: np.ndarray) -> np.ndarray:
        return self._every[self._open(outputs, observations).argmin(axis=1)]

    def candidates(
        self,
        outputs: np.ndarray,
        coded: np.ndarray,
        observations: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        table = self._open(outputs, observations)
        # Sorting waits with these means draws the ranks without replacement, and rank 0 first.
        waits = (
            rng.standard_exponential((DRAWS, self.actions)) * np.arange(self.actions) ** STEEPNESS
        )
        ranks = np.sort(waits.argsort(axis=1)[:, :count])[rng.integers(DRAWS, size=len(table))]
        ranks %= np.isfinite(table).sum(axis=1, keepdims=True).clip(1)
        return self._every[np.take_along_axis(table.argsort(axis=1), ranks, axis=1)]

    def _numbers(self, choices: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(choices, -1, 0)), self._columns.levels)

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self._table(outputs), self._numbers(choices), axis=1)

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        cells = self._numbers(choices) + self.actions * np.arange(len(errors))[:, None]
        table = np.bincount(cells.ravel(), errors.ravel(), len(errors) * self.actions)
        table = table.reshape(len(errors), self.actions).astype(np.float32)
        return np.hstack([table, table @ self._shared])
