"""The environments of a model that has an `Interface`: they deal in its own spaces."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space

from maintgym.envs.adapters.base import Info
from maintgym.envs.adapters.single import MaintenanceEnv
from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.interface import Interface
from maintgym.envs.core.model import Model


def _interface_of(model: Model) -> Interface:
    assert model.declared.interface
    return model.declared.interface


class MaintenanceEnvInOwnSpaces(MaintenanceEnv):
    """The single environment, in the spaces of the user's own."""

    def __init__(self, model: Model, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self._interface = _interface_of(model)
        self.observation_space = model.observation_space()
        self.action_space = copy.deepcopy(self._interface.actions.space)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Start an episode, as the base class does."""
        row, info = super().reset(seed=seed, options=options)
        return self._interface.observations.one(row), self._shown(info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Play one action."""
        engine_action = self._interface.actions.from_one(action, rounds=True)
        row, reward, terminated, truncated, info = super().step(engine_action)
        observation = self._interface.observations.one(row)
        return observation, reward, terminated, truncated, self._shown(info)

    def _shown(self, info: Info) -> Info:
        """Return an `info` with its action in the user's own form."""
        return info | {"action": self._interface.actions.one(info["action"])}


class MaintenanceVectorEnvInOwnSpaces(MaintenanceVectorEnv):
    """The vector environment, in the spaces of the user's own."""

    def __init__(self, model: Model, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self._interface = _interface_of(model)
        self.single_observation_space = model.observation_space()
        self.single_action_space = copy.deepcopy(self._interface.actions.space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        """Start new episodes, as the base class does."""
        rows, infos = super().reset(seed=seed, options=options)
        return self._interface.observations.batch(rows), infos

    def _shown(self, played: np.ndarray) -> Any:
        actions = self._interface.actions
        if actions.is_plain:
            return super()._shown(played)
        shown = actions.batch(played.astype(int))
        # An `info` has an entry for each row, which a batch of dictionaries or tuples has not.
        if isinstance(shown, np.ndarray):
            return shown
        return np.fromiter(map(actions.one, played.astype(int)), object)

    def step(self, actions: Any) -> Any:
        """Play one action in each environment."""
        observations = self._interface.observations
        rows, *outcome, infos = super().step(
            self._interface.actions.from_batch(actions, rounds=True)
        )
        if "final_obs" in infos:
            infos["final_obs"] = observations.by_row(infos["final_obs"], infos["_final_obs"])
        return observations.batch(rows), *outcome, infos
