"""The deep learners' encoding of a state, and PPO's policies.

There is one for masked actions, and two whose weights are shared by all machines or components.
The names of the modules' layers and buffers are the keys of a stored agent's weights.

A team is a model's machines or components, and a unit is one of them. An observation has the
features that all units share, and then their own. Units are `binned` if all are alike, and each has
a belief over many bins of wear. Thermometer encoding turns a number into a row of inputs that fill
up one after another. A fleet's gate is one draw that decides whether any machine is acted on.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from maintgym.agents.deep.distributions import GatedFlags, MaskedCategorical, UnitChoices
from maintgym.agents.encoding import MOST_LEVELS, thermometer_code, unit_code
from maintgym.envs.core.declaration import Components
from maintgym.envs.core.features import Feature

IDLE_LOGIT = 3.0
"""The first bias towards doing nothing, for `binned` units."""
IDENTITY_SPREAD = 0.3
"""The first standard deviation of the embeddings that tell one machine or unit from another."""


class Thermometer(BaseFeaturesExtractor):
    """The thermometer encoding of `agents.encoding`, centred on 0."""

    column: torch.Tensor
    slope: torch.Tensor
    offset: torch.Tensor

    def __init__(self, observation_space: spaces.Space, features: Sequence[Feature]) -> None:
        code = thermometer_code(features, MOST_LEVELS)
        super().__init__(observation_space, code.size)
        self.register_buffer("column", torch.tensor(code.column))
        self.register_buffer("slope", torch.tensor(code.slope, dtype=torch.float32))
        self.register_buffer("offset", torch.tensor(code.offset, dtype=torch.float32))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations[:, self.column] * self.slope - self.offset).clamp(0, 1) - 0.5


class MaskedPolicy(MaskableActorCriticPolicy):
    """MaskablePPO's policy for `Discrete` actions, with a quicker distribution."""

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return MaskedCategorical(self.action_net(latent_pi))


class _SharedPolicy(ActorCriticPolicy):
    """A policy that is told the model's components, before SB3 builds its networks."""

    def __init__(self, *args: Any, components: Components, **kwargs: Any) -> None:
        self._components = components
        super().__init__(*args, **kwargs)


class _SharedAcrossMachines(nn.Module):
    """An actor and a critic for a fleet, whose weights are shared by all its machines.

    Each machine's logit is its own embedding times a summary of the whole fleet. Embeddings depend
    only on the machine and its state, so they are worked out once a batch.
    """

    def __init__(self, space: spaces.Space, components: Components, width: int) -> None:
        super().__init__()
        (machine_state,) = components.own
        self.machines = machine_state.width
        self.levels = round(machine_state.unit) + 1
        self.latent_dim_pi = self.machines + 1  # the gate's logit comes first
        self.latent_dim_vf = width

        self.common = Thermometer(space, components.shared)
        self.by_state = nn.Parameter(torch.randn(self.levels, width))
        self.by_machine = nn.Parameter(IDENTITY_SPREAD * torch.randn(self.machines, 1, width))
        inputs = width + self.common.features_dim
        self.actor = nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width + 1))
        self.critic = nn.Sequential(
            nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        )
        self.embed = nn.Sequential(nn.Tanh(), nn.Linear(width, 3 * width), nn.Tanh())

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the logits of the gate and of each machine, and the critic's last hidden layer."""
        # Each pair of a machine and a state has three embeddings: one for the machine's own logit,
        # and one for each of the actor's and the critic's summaries.
        embeddings = self.embed(self.by_state + self.by_machine).flatten(0, 1)
        own, for_actor, for_critic = embeddings.chunk(3, 1)
        # The last columns are the machines' states, scaled to run from 0 to 1. `pairs` then has,
        # for each machine, the row of the embeddings for it in its present state.
        states = (observations[:, -self.machines :] * (self.levels - 1)).round().long()
        pairs = states + self.levels * torch.arange(self.machines)

        # A summary adds up the embeddings of the pairs that are present, with centred weights.
        weight = self.machines**-0.5
        present = torch.zeros(len(pairs), len(own)).scatter_(1, pairs, weight)
        present = present - weight / self.levels
        common = self.common(observations)

        # Column 0 is the gate's logit. The rest multiply each machine's own embedding.
        summary = self.actor(torch.cat([present @ for_actor, common], dim=1))
        machine_logits = (summary[:, 1:] @ own.T).gather(1, pairs) / own.shape[1] ** 0.5
        gate_logit = summary[:, :1]
        logits = torch.cat([gate_logit, machine_logits], dim=1)
        return logits, self.critic(torch.cat([present @ for_critic, common], dim=1))

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        logits, _ = self(observations)
        return logits

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        _, hidden = self(observations)
        return hidden


class SharedFlagPolicy(_SharedPolicy):
    """PPO's policy for one flag a machine, where each machine's state is a whole number."""

    def _build_mlp_extractor(self) -> None:
        widths = cast(list[int], self.net_arch)
        shared: Any = _SharedAcrossMachines(self.observation_space, self._components, widths[0])
        self.mlp_extractor = shared

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return GatedFlags(latent_pi)


def _perceptron(inputs: int, widths: Sequence[int]) -> nn.Sequential:
    """Return linear layers of these widths, each followed by a ReLU."""
    layers: list[nn.Module] = []
    for fan_in, fan_out in itertools.pairwise([inputs, *widths]):
        layers += [nn.Linear(fan_in, fan_out), nn.ReLU()]
    return nn.Sequential(*layers)


class _SharedAcrossUnits(nn.Module):
    """One small network gives every unit's logits, from its own state and a summary of the team.

    The summary is made from all the inputs; or for `binned` units, from the sum of theirs. It also
    adds to the logits directly: a term for each unit, or for `binned` units one that all share.
    """

    def __init__(self, space: spaces.Space, components: Components, widths: Sequence[int]) -> None:
        super().__init__()
        self.units = len(components.names)
        self.latent_dim_pi = self.units * components.choices
        self.latent_dim_vf = widths[-1]

        self.shared_inputs = thermometer_code(components.shared, MOST_LEVELS).size
        self.binned_code = unit_code(components) if components.binned else None
        if self.binned_code:
            self.coding = Thermometer(space, components.shared)
            unit_inputs = len(self.binned_code.offsets)
            team_inputs = self.shared_inputs + unit_inputs
            direct_outputs = components.choices
        else:
            self.coding = Thermometer(space, components.shared + components.own)
            team_inputs = self.coding.features_dim
            unit_inputs = (team_inputs - self.shared_inputs) // self.units
            direct_outputs = self.latent_dim_pi

        unit_width = math.ceil(widths[-1] / 2)
        self.critic = _perceptron(team_inputs, widths)
        self.summary = _perceptron(team_inputs, widths)
        self.direct = nn.Linear(widths[-1], direct_outputs)
        self.context = nn.Linear(widths[-1], unit_width)
        self.own = nn.Linear(unit_inputs, unit_width)
        self.by_unit = nn.Parameter(IDENTITY_SPREAD * torch.randn(self.units, unit_width))
        self.logits = nn.Linear(unit_width, components.choices)

    def _encode(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the team's inputs by state, and the units' inputs by state and unit."""
        coded = self.coding(observations)
        code = self.binned_code
        if not code:
            return coded, coded[:, self.shared_inputs :].unflatten(1, (self.units, -1))

        # The axes are state, unit and column. The inputs are centred on 0, as in `Thermometer`.
        own_columns = observations[:, torch.from_numpy(code.columns)]
        sums = own_columns @ torch.from_numpy(code.slopes)
        unit_inputs = sums.sub_(torch.from_numpy(code.offsets) + 0.5).clamp_(-0.5, 0.5)
        pooled = unit_inputs.sum(dim=1) * code.pooling
        return torch.cat([coded, pooled], dim=1), unit_inputs

    def _actor(self, team_inputs: torch.Tensor, unit_inputs: torch.Tensor) -> torch.Tensor:
        """Return a row of logits for each state, with each unit's choices in turn."""
        summary = self.summary(team_inputs)
        own = self.own(unit_inputs) + self.by_unit
        hidden = (own + self.context(summary)[:, None]).relu()
        unit_logits = self.logits(hidden)
        direct_logits = self.direct(summary).unflatten(1, (-1, unit_logits.shape[2]))
        return (direct_logits + unit_logits).flatten(1)

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return all the units' logits, and the critic's last hidden layer."""
        team_inputs, unit_inputs = self._encode(observations)
        return self._actor(team_inputs, unit_inputs), self.critic(team_inputs)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self._actor(*self._encode(observations))

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        team_inputs, _ = self._encode(observations)
        return self.critic(team_inputs)


class SharedChoicePolicy(_SharedPolicy):
    """PPO's policy for `MultiDiscrete` actions, where a component's state is a row of numbers."""

    def _build_mlp_extractor(self) -> None:
        widths = cast(list[int], self.net_arch)
        shared: Any = _SharedAcrossUnits(self.observation_space, self._components, widths)
        self.mlp_extractor = shared

    def _build(self, lr_schedule: Schedule) -> None:
        """Build as SB3 does, but drop its last layer: the shared network gives the logits."""
        super()._build(lr_schedule)
        self.action_net = nn.Identity()

        shared = cast(_SharedAcrossUnits, self.mlp_extractor)
        for last_layer in shared.direct, shared.logits:
            self.init_weights(last_layer, gain=0.01)  # so that the first policy is even
        # Binned units start idle instead, since work at random would drown every risk in its cost.
        if shared.binned_code:
            shared.direct.bias.data[0] = IDLE_LOGIT  # choice 0 does nothing

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return UnitChoices(latent_pi, len(self._components.names))
