"""The deep learners' encoding of a state, and PPO's policies.

There is one for masked actions, and two whose weights are shared by all machines or components.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn
from torch.nn.functional import logsigmoid, softplus

from maintgym.agents.encoding import MOST_LEVELS, thermometer_code, unit_code
from maintgym.envs.core.declaration import Components
from maintgym.envs.core.features import Feature

IDLE_LOGIT = 3.0


class Thermometer(BaseFeaturesExtractor):
    """The thermometer encoding of `agents.encoding`, centred on 0."""

    column: torch.Tensor
    slope: torch.Tensor
    offset: torch.Tensor

    def __init__(self, observation_space: spaces.Space, features: Sequence[Feature]) -> None:
        column, slope, offset = thermometer_code(features, MOST_LEVELS)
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

    def apply_masking(self, masks: np.ndarray | torch.Tensor) -> None:
        self._logits = self._logits + (torch.as_tensor(masks, dtype=torch.float32) - 1) * 1e8

    @cached_property
    def _log_probabilities(self) -> torch.Tensor:
        return self._logits.log_softmax(dim=1)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        if deterministic:
            return self._logits.argmax(dim=1)
        sums = self._logits.softmax(dim=1).cumsum(dim=1)
        return (sums < (1 - torch.rand(len(sums), 1)) * sums[:, -1:]).sum(dim=1)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities.gather(1, actions[:, None])[:, 0]

    def entropy(self) -> torch.Tensor:
        return -(self._logits.softmax(dim=1) * self._log_probabilities).sum(dim=1)


class MaskedPolicy(MaskableActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return _MaskedLogits(self.action_net(latent_pi))


class _SharedPolicy(ActorCriticPolicy):
    def __init__(self, *args: Any, components: Components, **kwargs: Any) -> None:
        self._components = components
        super().__init__(*args, **kwargs)


class _SharedAcrossMachines(nn.Module):
    """Each machine's logit is its own embedding times a summary of the whole fleet.

    Embeddings depend only on the machine and its state, so they are worked out once a batch.
    """

    def __init__(self, space: spaces.Space, components: Components, width: int) -> None:
        super().__init__()
        common, (each,) = components.shared, components.own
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


class SharedFlagPolicy(_SharedPolicy):
    """For one flag a machine, where each machine's state is a whole number."""

    def _build_mlp_extractor(self) -> None:
        width = cast(list[int], self.net_arch)
        shared: Any = _SharedAcrossMachines(self.observation_space, self._components, width[0])
        self.mlp_extractor = shared

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return _GatedFlags(latent_pi)


def _perceptron(inputs: int, widths: Sequence[int]) -> nn.Sequential:
    layers = zip([inputs, *widths], widths, strict=False)
    return nn.Sequential(*(part for shape in layers for part in (nn.Linear(*shape), nn.ReLU())))


class _SharedAcrossUnits(nn.Module):
    """One small network gives every unit's logits, from its own state and a summary of the team.

    The summary is made from all the inputs; or for `binned` units, from the sum of theirs.
    """

    def __init__(self, space: spaces.Space, components: Components, widths: Sequence[int]) -> None:
        super().__init__()
        levels = [components.choices] * len(components.names)
        self.binned = unit_code(components) if components.binned else None
        self.coding = Thermometer(space, components.shared + components.own * (not self.binned))
        self.units = len(levels)
        self.common = len(thermometer_code(components.shared, MOST_LEVELS).column)
        inputs, width = self.coding.features_dim, math.ceil(widths[-1] / 2)
        each = len(self.binned.offsets) if self.binned else (inputs - self.common) // self.units
        inputs += each * bool(self.binned)
        self.latent_dim_pi, self.latent_dim_vf = sum(levels), widths[-1]
        self.critic = _perceptron(inputs, widths)
        self.summary = _perceptron(inputs, widths)
        self.direct = nn.Linear(widths[-1], levels[0] if self.binned else sum(levels))
        self.context = nn.Linear(widths[-1], width)
        self.own = nn.Linear(each, width)
        self.by_unit = nn.Parameter(0.3 * torch.randn(self.units, width))
        self.logits = nn.Linear(width, levels[0])

    def _coded(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The team's inputs, and each unit's."""
        coded = self.coding(observations)
        if not self.binned:
            return coded, coded[:, self.common :].unflatten(1, (self.units, -1))
        columns, slopes, offsets = map(torch.from_numpy, self.binned[:3])
        own = (observations[:, columns] @ slopes).sub_(offsets + 0.5).clamp_(-0.5, 0.5)
        return torch.cat([coded, own.sum(dim=1) * self.binned.pooling], dim=1), own

    def _actor(self, team: torch.Tensor, each: torch.Tensor) -> torch.Tensor:
        summary = self.summary(team)
        own = self.own(each) + self.by_unit
        shared = self.logits((own + self.context(summary)[:, None]).relu())
        return (self.direct(summary).unflatten(1, (-1, shared.shape[2])) + shared).flatten(1)

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        team, each = self._coded(observations)
        return self._actor(team, each), self.critic(team)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self._actor(*self._coded(observations))

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.critic(self._coded(observations)[0])


class UnitChoices:
    """An independent choice for each unit, in one softmax where SB3's own takes one for each."""

    def __init__(self, logits: torch.Tensor) -> None:
        """`logits` is by state, choice and unit: a softmax along a short last axis is slow."""
        self._log_probabilities = logits.log_softmax(dim=1)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        if deterministic:
            return self._log_probabilities.argmax(dim=1)
        sums = self._log_probabilities.exp().cumsum(dim=1)
        return (sums < (1 - torch.rand(sums[:, :1].shape)) * sums[:, -1:]).sum(dim=1)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities.gather(1, actions.long()[:, None]).sum(dim=(1, 2))

    def entropy(self) -> torch.Tensor:
        """The units' mean, so that one bonus suits any number of them."""
        return -(self._log_probabilities.exp() * self._log_probabilities).sum(dim=1).mean(dim=1)


class SharedChoicePolicy(_SharedPolicy):
    """PPO's, for `MultiDiscrete` actions, where each component's state is a row of numbers."""

    def _build_mlp_extractor(self) -> None:
        widths = cast(list[int], self.net_arch)
        shared: Any = _SharedAcrossUnits(self.observation_space, self._components, widths)
        self.mlp_extractor = shared

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        shared = cast(_SharedAcrossUnits, self.mlp_extractor)
        for last in shared.direct, shared.logits:
            self.init_weights(last, gain=0.01)  # so that the first policy is even
        if shared.binned:  # or rather idle, since work at random would drown every risk in its cost
            shared.direct.bias.data[0] = IDLE_LOGIT

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return UnitChoices(latent_pi.unflatten(1, (self.mlp_extractor.units, -1)).transpose(1, 2))
