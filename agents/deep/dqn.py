"""DQN that keeps to the action masks, with a last layer and a target that suit joint actions.

A team is a model's machines or components, and a unit is one of them. A joint action holds a choice
for each unit, and is flat when those are packed into one number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

from maintgym.agents.encoding import ActionColumns, choice_flags
from maintgym.envs.core.features import state_rows
from maintgym.envs.core.model import Model

OWN_TERM = 0.1
"""The weight of a joint action's own term, which few samples train, beside those it shares."""
MASKED_PENALTY = 1e-4
"""How much less a masked action is worth than the action that it is played as."""


class JointOutputs(nn.Module):
    """A last layer for a team's flat actions, in which an action learns from those like it.

    An action's output is a term of its own, one for each unit's choice, and one that all share.
    """

    uses_part: torch.Tensor
    """By shared term and action, 1 if the action's output includes the term."""

    def __init__(self, inputs: int, levels: Sequence[int]) -> None:
        """`levels` says how many choices each unit has."""
        super().__init__()
        flags = choice_flags(levels)
        action_count = flags.shape[1]
        uses_part = np.vstack([flags, np.ones(action_count)]).astype(np.float32)
        self.register_buffer("uses_part", torch.from_numpy(uses_part), persistent=False)

        self.joint = nn.Linear(inputs, action_count)
        self.parts = nn.Linear(inputs, len(uses_part))
        for weights in self.parameters():
            nn.init.zeros_(weights)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        """Return `OWN_TERM * joint + parts @ uses_part`, by state and action."""
        return torch.addmm(self.joint(hidden), self.parts(hidden), self.uses_part, beta=OWN_TERM)


class _MaskedQNetwork(QNetwork):
    """A Q network that knows which actions its model masks."""

    problem: Model

    def forward(self, obs: Any) -> torch.Tensor:
        """Return Q by state and action. A masked action gets a little less than its stand-in.

        The stand-in is the action that it is played as. Exploring a masked action then trains the
        right output, and it is never the greedy choice.
        """
        states = state_rows(self.problem.features, obs.numpy())
        # By state and action, the number of the action that the model would play for it.
        played = torch.from_numpy(self.problem.kernels.played_as(states)).long()
        masked = played != torch.arange(played.shape[1])
        return super().forward(obs).gather(1, played) - MASKED_PENALTY * masked


class MaskedDQNPolicy(DQNPolicy):
    """DQN's policy, with networks that keep to the masks of `problem`, the maintenance model."""

    def __init__(self, *args: Any, problem: Model, **kwargs: Any) -> None:
        self._problem = problem
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        """Build a masked Q network. For a team, its last layer is `JointOutputs`."""
        network = _MaskedQNetwork(**self._update_features_extractor(self.net_args))
        network.problem = self._problem
        levels = ActionColumns(self._problem).levels
        if len(levels) > 1:
            network.q_net[-1] = JointOutputs(self.net_arch[-1], levels)
        return network


class DoubleDQN(DQN):
    """One network picks the next action and the other values it: van Hasselt and others, 2016.

    The best of many noisy values is otherwise much too high. The loss is the squared error, since
    SB3's Huber loss plays down the rare failure.
    """

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Take `gradient_steps` steps, each on a fresh sample of the replay buffer."""
        assert self.replay_buffer is not None
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)

        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            # Newer releases of SB3 give each sample its own discount, for `n_steps`.
            discounts = getattr(batch, "discounts", None)
            with torch.no_grad():
                next_actions = self.q_net(batch.next_observations).argmax(dim=1, keepdim=True)
                next_values = self.q_net_target(batch.next_observations).gather(1, next_actions)
                next_values *= (1 - batch.dones) * (self.gamma if discounts is None else discounts)
                targets = batch.rewards + next_values

            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            loss = (targets - values).square().mean()
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimizer.step()
