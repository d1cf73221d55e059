"""PPO's policy for one flag a machine, with weights shared across the machines."""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn
from torch.nn.functional import logsigmoid, softplus

from maintgym.agents.deep.networks import Thermometer
from maintgym.envs.core.features import Feature


class _SharedAcrossMachines(nn.Module):
    """Each machine's logit is its own embedding times a summary of the whole fleet.

    Embeddings depend only on the machine and its state, so they are worked out once a batch.
    """

    def __init__(self, space: spaces.Space, features: Sequence[Feature], width: int) -> None:
        super().__init__()
        *common, each = features
        self.machines, self.levels = each.width, round(each.unit) + 1
        self.latent_dim_pi, self.latent_dim_vf = self.machines + 1, width
        self.common = Thermometer(space, common)
        self.by_state = nn.Parameter(torch.randn(self.levels, width))
        self.by_machine = nn.Parameter(0.3 * torch.randn(self.machines, 1, width))
        inputs = width + self.common.features_dim
        self.actor = nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width + 1))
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
        logits = (summary[:, 1:] @ own.T).gather(1, slots) / own.shape[1] ** 0.5
        logits = torch.cat([summary[:, :1], logits], dim=1)
        return logits, self.critic(torch.cat([present @ for_critic, common], dim=1))

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self(observations)[1]


class _GatedFlags:
    """One draw decides whether to act at all, and then one for each machine.

    Independent flags alone would almost never all be off, so a shared cost could not be learned.
    """

    def __init__(self, logits: torch.Tensor) -> None:
        self._logits = logits

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        draws = 0.5 if deterministic else torch.rand(self._logits.shape)
        on = (self._logits.sigmoid() > draws).float()
        return on[:, :1] * on[:, 1:]

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        gate, flags = self._logits[:, 0], self._logits[:, 1:]
        through = logsigmoid(gate) + logsigmoid(flags * (2 * actions - 1)).sum(dim=1)
        return torch.where(actions.any(dim=1), through, through.logaddexp(logsigmoid(-gate)))

    def entropy(self) -> torch.Tensor:
        """The gate's, plus the mean of the flags', so that one bonus suits any number of them."""
        each = softplus(self._logits) - self._logits * self._logits.sigmoid()
        return each[:, 0] + each[:, 1:].mean(dim=1)


class SharedPolicy(ActorCriticPolicy):
    """For one flag a machine, where the last feature holds each machine's state."""

    def __init__(self, *args: Any, features: Sequence[Feature], **kwargs: Any) -> None:
        self._features = features
        super().__init__(*args, **kwargs)

    def _build_mlp_extractor(self) -> None:
        width: Any = self.net_arch
        shared: Any = _SharedAcrossMachines(self.observation_space, self._features, width[0])
        self.mlp_extractor = shared

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return _GatedFlags(latent_pi)
