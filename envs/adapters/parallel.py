"""The PettingZoo environment of a model whose parts can each be an agent.

Each machine or component is an agent. It sees the shared features, such as the period, and its own.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from maintgym.envs.adapters.base import Info
from maintgym.envs.adapters.single import MaintenanceEnv
from maintgym.envs.catalog import METADATA
from maintgym.envs.core.model import Model, components_of
from maintgym.envs.engine.actions import to_rows
from maintgym.envs.errors import InputError, unknown

ByAgent = dict[str, Any]


class MaintenanceParallelEnv(ParallelEnv):
    """The single environment, seen locally. Every agent gets the whole system's reward."""

    def __init__(self, env: MaintenanceEnv) -> None:
        self._env = env
        self._team = components_of(env.model)
        self._observation: np.ndarray | None = None  # the single environment's last
        self.metadata = {**METADATA, "name": f"maintgym_{env.model.slug().replace('-', '_')}_v0"}
        self.render_mode = env.render_mode
        self.possible_agents = list(self._team.names)
        self.agents: list[str] = []

        self.state_space = env.model.observation_space()
        highs = self._local(self.state_space.high)
        self.observation_spaces = {
            agent: spaces.Box(np.zeros_like(high), high) for agent, high in highs.items()
        }
        self.action_spaces = {agent: spaces.Discrete(self._team.choices) for agent in highs}

    @property
    def model(self) -> Model:
        """The whole system's model, for a user who wants to read its fields or solve it."""
        return self._env.model

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[ByAgent, ByAgent]:
        self._observation, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._local(self._observation), self._infos(info)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise gym.error.ResetNeeded("No episode is running; call reset() before step().")
        joint = self._joint_action(actions)
        self._observation, reward, terminated, truncated, info = self._env.step(joint)

        rewards = dict.fromkeys(self.agents, reward)
        terminations = dict.fromkeys(self.agents, terminated)
        truncations = dict.fromkeys(self.agents, truncated)
        if terminated or truncated:
            self.agents = []
        return self._local(self._observation), rewards, terminations, truncations, self._infos(info)

    def state(self) -> np.ndarray:
        """Return what a central agent would observe. It holds nothing hidden."""
        if self._observation is None:
            raise gym.error.ResetNeeded("Call reset() before state().")
        return self._observation.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _joint_action(self, actions: Mapping[str, Any]) -> np.ndarray:
        """Check that each agent has one valid action, and join them into the model's action."""
        if not isinstance(actions, Mapping):
            raise InputError(
                f"actions must map each agent's name to its action, not {actions!r:.60}."
            )
        for name in actions.keys() - set(self.agents):
            raise unknown("agent", name, self.agents)
        for agent in self.agents:
            if agent not in actions:
                raise InputError(f"actions has nothing for {agent}. Give it 0, to do nothing.")

        choices = [
            to_rows(self.action_spaces[agent], actions[agent], 1).item() for agent in self.agents
        ]
        return self._team.joined(np.array(choices, int))

    def _local(self, observation: np.ndarray) -> ByAgent:
        """Return the part of a whole observation that each agent sees."""
        # `columns` has a row for each agent, with the indices that it sees.
        return dict(zip(self.possible_agents, observation[self._team.columns], strict=True))

    def _infos(self, info: Info) -> ByAgent:
        """Return each agent's `info`: the shared costs, its own action and its own reports."""
        # These keys, such as `signals`, have an entry for each agent.
        reported = self._env.batch.reported()
        own = {key: info[key] for key in reported}
        own["action"] = self._team.split(np.asarray(info["action"]))
        return {
            agent: info | {key: values[number] for key, values in own.items()}
            for number, agent in enumerate(self.possible_agents)
        }
