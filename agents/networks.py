"""The networks of the deep learners."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from maintgym.envs.features import Feature, columns

MOST_RAMPS = 24


class Ramps(BaseFeaturesExtractor):
    """Codes each column as a row of ramps that fill up one after another, like a thermometer.

    A network can then tell neighbouring values apart, and still generalises along their order.
    """

    column: torch.Tensor
    slope: torch.Tensor
    offset: torch.Tensor

    def __init__(self, observation_space: spaces.Space, features: Sequence[Feature]) -> None:
        column, slope = [], []
        offset: list[int] = []
        for number, feature in enumerate(columns(features)):
            top = min(feature.high, 1.5 * feature.unit) or feature.grain
            count = int(np.clip(round(top / feature.grain), 1, MOST_RAMPS))
            column += [number] * count
            slope += [count * feature.unit / top] * count
            offset += range(count)
        super().__init__(observation_space, len(column))
        self.register_buffer("column", torch.tensor(column))
        self.register_buffer("slope", torch.tensor(slope, dtype=torch.float32))
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float32))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations[:, self.column] * self.slope - self.offset).clamp(0, 1) - 0.5


class _MaskedLogits:
    """What MaskablePPO needs of a distribution, from one softmax where its own takes three."""

    def __init__(self, logits: torch.Tensor) -> None:
        self._logits = logits

    def apply_masking(self, masks: Any) -> None:
        self._logits = self._logits + (torch.as_tensor(masks, dtype=torch.float32) - 1) * 1e8

    @cached_property
    def _log_chances(self) -> torch.Tensor:
        return self._logits.log_softmax(dim=1)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        if deterministic:
            return self._logits.argmax(dim=1)
        sums = self._logits.softmax(dim=1).cumsum(dim=1)
        return (sums < (1 - torch.rand(len(sums), 1)) * sums[:, -1:]).sum(dim=1)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_chances.gather(1, actions[:, None])[:, 0]

    def entropy(self) -> torch.Tensor:
        return -(self._logits.softmax(dim=1) * self._log_chances).sum(dim=1)


class MaskedPolicy(MaskableActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return _MaskedLogits(self.action_net(latent_pi))


class _SharedAcrossMachines(nn.Module):
    """Each machine's logit is its own embedding times a summary of the whole fleet.

    Embeddings depend only on the machine and its state, so they are worked out once a batch.
    """

    def __init__(self, space: spaces.Space, features: Sequence[Feature], width: int) -> None:
        super().__init__()
        *common, each = features
        self.machines, self.levels = each.width, round(each.unit) + 1
        self.latent_dim_pi, self.latent_dim_vf = self.machines, width
        self.common = Ramps(space, common)
        self.by_state = nn.Parameter(torch.randn(self.levels, width))
        self.by_machine = nn.Parameter(0.3 * torch.randn(self.machines, 1, width))
        inputs = width + self.common.features_dim
        self.actor = nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width))
        self.critic = nn.Sequential(
            nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        )
        self.embed = nn.Sequential(nn.Tanh(), nn.Linear(width, 3 * width), nn.Tanh())

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        states = (observations[:, -self.machines :] * (self.levels - 1)).round().long()
        slots = states + self.levels * torch.arange(self.machines)
        own, for_actor, for_critic = (
            self.embed(self.by_state + self.by_machine).flatten(0, 1).chunk(3, 1)
        )
        present = torch.zeros(len(slots), len(own)).scatter_(1, slots, self.machines**-0.5)
        present = present - self.machines**-0.5 / self.levels
        common = self.common(observations)
        summary = self.actor(torch.cat([present @ for_actor, common], dim=1))
        logits = (summary @ own.T).gather(1, slots) / own.shape[1] ** 0.5
        return logits, self.critic(torch.cat([present @ for_critic, common], dim=1))

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self(observations)[1]


class SharedPolicy(ActorCriticPolicy):
    """For one flag a machine, where the last feature holds each machine's state."""

    def __init__(self, *args: Any, features: Sequence[Feature], **kwargs: Any) -> None:
        self._features = features
        super().__init__(*args, **kwargs)
        self.action_net = nn.Identity()

    def _build_mlp_extractor(self) -> None:
        width: Any = self.net_arch
        shared: Any = _SharedAcrossMachines(self.observation_space, self._features, width[0])
        self.mlp_extractor = shared
