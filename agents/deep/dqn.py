"""DQN that keeps to the action masks, with a last layer and a target that suit joint actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

from maintgym.agents.encoding import ActionColumns
from maintgym.envs.core.features import state_rows
from maintgym.envs.core.model import Model

OWN_TERM = 0.1
"""The weight of a joint action's own term, which few samples train, beside those it shares."""


class JointOutputs(nn.Module):
    """A last layer for a team's flat actions, in which an action learns from those like it.

    An action's output is a term of its own, one for each unit's choice, and one that all share.
    """

    made: torch.Tensor

    def __init__(self, inputs: int, levels: Sequence[int]) -> None:
        super().__init__()
        every = np.indices(levels).reshape(len(levels), -1)
        made = [every[unit] == choice for unit, n in enumerate(levels) for choice in range(n)]
        flags = np.vstack([*made, np.ones(every.shape[1])]).astype(np.float32)
        self.register_buffer("made", torch.from_numpy(flags), persistent=False)
        self.joint, self.parts = nn.Linear(inputs, every.shape[1]), nn.Linear(inputs, len(flags))
        for weights in self.parameters():
            nn.init.zeros_(weights)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        return torch.addmm(self.joint(hidden), self.parts(hidden), self.made, beta=OWN_TERM)


class _MaskedQNetwork(QNetwork):
    problem: Model

    def forward(self, obs: Any) -> torch.Tensor:
        """A masked action's value is that of the action it is played as, less a little.

        Exploring it then trains the right output, and it is never the greedy choice.
        """
        states = state_rows(self.problem.features, obs.numpy())
        played = torch.from_numpy(self.problem.kernels.played_as(states)).long()
        masked = played != torch.arange(played.shape[1])
        return super().forward(obs).gather(1, played) - 1e-4 * masked


class MaskedDQNPolicy(DQNPolicy):
    def __init__(self, *args: Any, problem: Model, **kwargs: Any) -> None:
        self._problem = problem
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        network = _MaskedQNetwork(**self._update_features_extractor(self.net_args))
        network.problem = self._problem
        if len(levels := ActionColumns(self._problem).levels) > 1:
            network.q_net[-1] = JointOutputs(self.net_arch[-1], levels)
        return network


class DoubleDQN(DQN):
    """One network picks the next action and the other values it: van Hasselt and others, 2016.

    The best of many noisy values is otherwise much too high. The loss is the squared error, since
    SB3's Huber loss plays down the rare failure.
    """

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            with torch.no_grad():
                best = self.q_net(batch.next_observations).argmax(dim=1, keepdim=True)
                ahead = self.q_net_target(batch.next_observations).gather(1, best)
                # Newer releases of SB3 give each sample its own discount, for `n_steps`.
                discounts = getattr(batch, "discounts", None)
                ahead *= (1 - batch.dones) * (self.gamma if discounts is None else discounts)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            optimizer.zero_grad()
            (batch.rewards + ahead - values).square().mean().backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimizer.step()
