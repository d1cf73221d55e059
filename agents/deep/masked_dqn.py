"""DQN that keeps to the action masks, when it acts and in its targets."""

from typing import Any

import torch
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from maintgym.agents.columns import Columns
from maintgym.agents.deep.team_policy import JointOutputs
from maintgym.envs.core.model import Model


class _MaskedQNetwork(QNetwork):
    problem: Model

    def forward(self, obs: Any) -> torch.Tensor:
        """A masked action's value is that of the action it is played as, less a little.

        Exploring it then trains the right output, and it is never the greedy choice.
        """
        states = self.problem._visible(obs.numpy())
        played = torch.from_numpy(self.problem._masking.played_as(states)).long()
        masked = played != torch.arange(played.shape[1])
        return super().forward(obs).gather(1, played) - 1e-4 * masked


class MaskedDQNPolicy(DQNPolicy):
    def __init__(self, *args: Any, problem: Model, **kwargs: Any) -> None:
        self._problem = problem
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        network = _MaskedQNetwork(**self._update_features_extractor(self.net_args))
        network.problem = self._problem
        if len(levels := Columns(self._problem).levels) > 1:
            network.q_net[-1] = JointOutputs(self.net_arch[-1], levels)
        return network
