"""Policies for a team whose units have several choices each, and states that need not be whole."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from maintgym.agents.deep.networks import Thermometer
from maintgym.agents.ramps import MOST_RAMPS, ramps
from maintgym.envs.core.features import Feature

OWN_TERM = 0.1
"""The weight of a joint action's own term, which few samples train, beside those it shares."""


def _perceptron(inputs: int, widths: Sequence[int]) -> nn.Sequential:
    layers = zip([inputs, *widths], widths, strict=False)
    return nn.Sequential(*(part for shape in layers for part in (nn.Linear(*shape), nn.ReLU())))


class _SharedAcrossUnits(nn.Module):
    """One small network gives every unit's logits, from its own state and a summary of the team."""

    def __init__(
        self,
        space: spaces.Space,
        features: Sequence[Feature],
        widths: Sequence[int],
        levels: Sequence[int],
    ) -> None:
        super().__init__()
        self.coding, self.units = Thermometer(space, features), len(levels)
        self.common = len(ramps(features[:-1], MOST_RAMPS).column)
        inputs, width = self.coding.features_dim, math.ceil(widths[-1] / 2)
        self.latent_dim_pi, self.latent_dim_vf = sum(levels), widths[-1]
        self.critic = _perceptron(inputs, widths)
        self.summary = _perceptron(inputs, widths)
        self.direct = nn.Linear(widths[-1], sum(levels))
        self.context = nn.Linear(widths[-1], width)
        self.own = nn.Linear((inputs - self.common) // self.units, width)
        self.by_unit = nn.Parameter(0.3 * torch.randn(self.units, width))
        self.logits = nn.Linear(width, levels[0])

    def _actor(self, coded: torch.Tensor) -> torch.Tensor:
        summary = self.summary(coded)
        own = self.own(coded[:, self.common :].unflatten(1, (self.units, -1))) + self.by_unit
        shared = self.logits((own + self.context(summary)[:, None]).relu())
        return self.direct(summary) + shared.flatten(1)

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        coded = self.coding(observations)
        return self._actor(coded), self.critic(coded)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self._actor(self.coding(observations))

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.critic(self.coding(observations))


class _Choices:
    """An independent choice for each unit, in one softmax where SB3's own takes one for each."""

    def __init__(self, logits: torch.Tensor) -> None:
        """`logits` is by state, choice and unit: a softmax along a short last axis is slow."""
        self._log_chances = logits.log_softmax(dim=1)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        if deterministic:
            return self._log_chances.argmax(dim=1)
        sums = self._log_chances.exp().cumsum(dim=1)
        return (sums < (1 - torch.rand(sums[:, :1].shape)) * sums[:, -1:]).sum(dim=1)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_chances.gather(1, actions.long()[:, None]).sum(dim=(1, 2))

    def entropy(self) -> torch.Tensor:
        """The units' mean, so that one bonus suits any number of them."""
        return -(self._log_chances.exp() * self._log_chances).sum(dim=1).mean(dim=1)


class TeamPolicy(ActorCriticPolicy):
    """PPO's, for `MultiDiscrete` actions, where the last feature has a row for each unit."""

    def __init__(self, *args: Any, features: Sequence[Feature], **kwargs: Any) -> None:
        self._features = features
        super().__init__(*args, **kwargs)

    def _build_mlp_extractor(self) -> None:
        widths: Any = self.net_arch
        space: Any = self.action_space
        shared: Any = _SharedAcrossUnits(
            self.observation_space, self._features, widths, space.nvec.tolist()
        )
        self.mlp_extractor = shared

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        shared: Any = self.mlp_extractor
        for last in shared.direct, shared.logits:
            self.init_weights(last, gain=0.01)  # so that the first policy is even

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return _Choices(latent_pi.unflatten(1, (self.mlp_extractor.units, -1)).transpose(1, 2))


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
