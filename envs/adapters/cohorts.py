"""Episodes that open together, and leave their batch as they end."""

import numpy as np

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.core.features import encode
from maintgym.envs.core.model import Model


class Cohort(Batch):
    """It draws no openings of its own, so several may play side by side in threads."""

    def __init__(self, model: Model, openings: np.ndarray, seeds: np.ndarray) -> None:
        super().__init__(model, len(seeds))
        self._states = np.array(openings, float, order="C")
        self._streams = seeds[:, None].copy()
        self.observations[:] = encode(model.features, openings[:, : self.observations.shape[1]])

    def keep(self, rows: np.ndarray) -> None:
        self._states, self._streams = self._states.take(rows, 0), self._streams.take(rows, 0)
        self.observations = self.observations.take(rows, 0)
        self.report = np.empty((len(self.keys), len(rows)))
        self.ended, self.everyone = self.ended[: len(rows)], self.everyone[: len(rows)]
