"""The PettingZoo environment of a model whose parts can each be an agent."""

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
        self._env, self._team = env, components_of(env.model)
        self._seen: np.ndarray | None = None
        self.metadata = {**METADATA, "name": f"maintgym_{env.model.slug().replace('-', '_')}_v0"}
        self.render_mode = env.render_mode
        self.possible_agents, self.agents = list(self._team.names), list[str]()
        self.state_space = env.model.observation_space()
        highs = self._by_agent(self.state_space.high[self._team.columns])
        self.observation_spaces = {a: spaces.Box(np.zeros_like(h), h) for a, h in highs.items()}
        self.action_spaces = {agent: spaces.Discrete(self._team.choices) for agent in highs}

    @property
    def model(self) -> Model:
        return self._env.model

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[ByAgent, ByAgent]:
        self._seen, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._by_agent(self._seen[self._team.columns]), self._infos(info)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise gym.error.ResetNeeded("No episode is running; call reset() before step().")
        if not isinstance(actions, Mapping):
            raise InputError(
                f"actions must map each agent's name to its action, not {actions!r:.60}."
            )
        for name in actions.keys() - set(self.agents):
            raise unknown("agent", name, self.agents)
        if missing := [agent for agent in self.agents if agent not in actions]:
            raise InputError(f"actions has nothing for {missing[0]}. Give it 0, to do nothing.")
        choices = [to_rows(self.action_spaces[a], actions[a], 1).item() for a in self.agents]
        joint = self._team.joined(np.array(choices, int))
        self._seen, reward, terminated, truncated, info = self._env.step(joint)
        rewards, ended, cut = (
            dict.fromkeys(self.agents, x) for x in (reward, terminated, truncated)
        )
        if terminated or truncated:
            self.agents = []
        return (
            self._by_agent(self._seen[self._team.columns]),
            rewards,
            ended,
            cut,
            self._infos(info),
        )

    def state(self) -> np.ndarray:
        """What a central agent would observe. It holds nothing hidden."""
        if self._seen is None:
            raise gym.error.ResetNeeded("Call reset() before state().")
        return self._seen.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _by_agent(self, rows: Any) -> ByAgent:
        return dict(zip(self.possible_agents, rows, strict=True))

    def _infos(self, info: Info) -> ByAgent:
        """The shared costs, and each agent's own entry of what is reported by part."""
        own = self._env.batch.reported()
        return self._by_agent(
            info | {key: info[key][number] for key in own} for number in range(self.max_num_agents)
        )
