"""The cost still to come from a state, under the policy so far."""

import numpy as np

from maintgym.agents.learner import Settings
from maintgym.agents.rollout.network import Network
from maintgym.envs.core.model import Model


class Values:
    """A level for each period, plus a network's output in units of `scale`.

    The levels take the bulk of the cost to come, so that the network is left with what tells one
    state from another.
    """

    def __init__(self, model: Model, settings: Settings, rng: np.random.Generator) -> None:
        self.network = Network(model.features, settings["ramps"], settings["net_arch"], 1, rng)
        first = model.features[0]
        has_periods = first.name == "period"
        self._per_unit = first.unit / first.gain * has_periods
        self.levels = np.zeros(1 + int(first.high) * has_periods)
        self.scale = 1.0

    def periods(self, observations: np.ndarray) -> np.ndarray:
        return np.rint(observations[:, 0] * self._per_unit).astype(int)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        outputs = self.network(observations)[:, 0].astype(float)
        return self.levels[self.periods(observations)] + self.scale * outputs
