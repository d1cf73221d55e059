"""The environments of a model that has an `Interface`: they deal in its own spaces."""

import copy
from typing import Any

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
        return self._interface.observations.one(row), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Play one action."""
        row, *rest = super().step(self._interface.actions.from_one(action, rounds=True))
        return self._interface.observations.one(row), *rest  # type: ignore[return-value]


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

    def step(self, actions: Any) -> Any:
        """Play one action in each environment."""
        observations = self._interface.observations
        rows, *outcome, infos = super().step(
            self._interface.actions.from_batch(actions, rounds=True)
        )
        if "final_obs" in infos:
            infos["final_obs"] = observations.by_row(infos["final_obs"], infos["_final_obs"])
        return observations.batch(rows), *outcome, infos
