"""Chooses SB3's algorithm, policy and network for an algorithm's name and a model's actions.

A team is a model's machines or components, and a unit is one of them. Units are `binned` if all are
alike, and each has a belief over many bins of wear.
"""

from typing import Any, NamedTuple

import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.sac.policies import SACPolicy

from maintgym.agents.deep.dqn import DoubleDQN, MaskedDQNPolicy
from maintgym.agents.deep.networks import (
    MaskedPolicy,
    SharedChoicePolicy,
    SharedFlagPolicy,
    Thermometer,
)
from maintgym.agents.deep.recurrent import QuickRecurrentPPO, RecurrentPolicy
from maintgym.agents.learner import Settings, action_kinds, layer_widths
from maintgym.envs.core.declaration import Components
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import width
from maintgym.envs.errors import InputError

FIRST_LOG_STD = -0.7
"""PPO's continuous actions start with a standard deviation of about 0.5."""


class DeepDesign(NamedTuple):
    """The SB3 classes that learn a model, and the keywords that build the policy."""

    algorithm_class: Any
    policy_class: Any
    policy_kwargs: PlainData


def choose_design(algorithm: str, model: Model, settings: Settings) -> DeepDesign:
    """Return the design for an algorithm on a model. Refuse a model whose actions do not suit."""
    space = model.action_space()
    network = {
        "net_arch": layer_widths(settings),
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True, "eps": 1e-6},
        "features_extractor_class": Thermometer,
        "features_extractor_kwargs": {"features": model.features},
    }
    if algorithm == "recurrent-ppo":
        return _recurrent_design(model, network)
    if algorithm == "ppo":
        return _ppo_design(model, network)
    if algorithm == "dqn" and isinstance(space, spaces.Discrete):
        return DeepDesign(DoubleDQN, MaskedDQNPolicy, network | {"problem": model})
    if algorithm == "sac" and isinstance(space, spaces.Box):
        return DeepDesign(SAC, SACPolicy, network)

    needs = "continuous" if algorithm == "sac" else "discrete"
    fix = f'Set actions="{needs}".' if needs in action_kinds(model) else "Use ppo or rollout."
    raise InputError(f"{algorithm} needs {needs} actions, and this model has {space}. {fix}")


def _ppo_design(model: Model, network: PlainData) -> DeepDesign:
    """Return the PPO that suits a model's actions. `network` has the usual policy keywords."""
    space = model.action_space()
    if isinstance(space, spaces.Discrete):
        return DeepDesign(MaskablePPO, MaskedPolicy, network)
    if isinstance(space, spaces.Box):
        return DeepDesign(PPO, ActorCriticPolicy, network | {"log_std_init": FIRST_LOG_STD})

    team = _components(model)
    if team is None:
        return DeepDesign(PPO, ActorCriticPolicy, network)

    # The policies that share weights code the observations themselves.
    shared = {"net_arch": network["net_arch"], "components": team}
    # With two choices, a unit's action is a flag.
    if team.choices == 2:
        return DeepDesign(PPO, SharedFlagPolicy, shared)
    shared["optimizer_kwargs"] = network["optimizer_kwargs"]
    return DeepDesign(PPO, SharedChoicePolicy, shared)


def _recurrent_design(model: Model, network: PlainData) -> DeepDesign:
    """Return recurrent PPO, where the first of the widths is the LSTM's, for each component."""
    team = _components(model)
    if team and team.binned:  # a belief leaves nothing to filter
        team = None
    units = len(team.names) if team else 1
    lstm_width, *later_widths = network["net_arch"]
    memory = {"lstm_hidden_size": lstm_width * units, "net_arch": later_widths, "components": team}
    return DeepDesign(QuickRecurrentPPO, RecurrentPolicy, network | memory)


def _components(model: Model) -> Components | None:
    """Return the components among which a network may share its weights, if there are any.

    A user's model with a flag for each entry of its last feature is taken to have components. It
    cannot declare any, and its stored agents have the network that shares weights.
    """
    if model.declared.components:
        return model.declared.components

    *shared, last = model.features
    space = model.action_space()
    # A feature with a `low` below 0 is a suite's context, and not the machines' states.
    if isinstance(space, spaces.MultiBinary) and last.width == width(space) and not last.low:
        return Components(noun="machine", shared=tuple(shared), own=(last,), joint_space=space)
    return None
