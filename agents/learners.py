"""The algorithms by name, and their settings."""

import importlib
import json
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, require_extra, unknown

Act = Callable[[np.ndarray], np.ndarray]
Weights = dict[str, np.ndarray]

# Settings have Stable-Baselines3's names. A model's `learning` overrides these.
DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {
        "steps": 3_000_000,
        "n_envs": 1024,
        "n_steps": 20,
        "batch_size": 1024,
        "n_epochs": 3,
        "learning_rate": 3e-3,
        "gae_lambda": 0.8,
        "ent_coef": 0.01,
        "net_arch": [64, 64],
    },
    "dqn": {
        "steps": 2_000_000,
        "n_envs": 256,
        "batch_size": 512,
        "learning_rate": 2e-3,
        "buffer_size": 400_000,
        "learning_starts": 10_000,
        "train_freq": 1,
        "gradient_steps": 1,
        "target_update_interval": 10_000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.05,
        "net_arch": [64, 64],
    },
    "sac": {
        "steps": 300_000,
        "n_envs": 128,
        "batch_size": 512,
        "learning_rate": 3e-3,
        "buffer_size": 150_000,
        "learning_starts": 5_000,
        "gradient_steps": 1,
        "tau": 0.03,
        "ent_coef": 0.02,
        "net_arch": [64, 64],
    },
    "q-learning": {
        "steps": 100_000_000,
        "n_envs": 4096,
        "rounds": 3000,
        "forgetting": 3,
        "optimism": 3,
    },
}


class Learner(Protocol):
    """Sees observations, masks, costs and times, and nothing else of the model."""

    steps: int
    """Taken so far."""

    def __init__(
        self, algorithm: str, model: Model, settings: Mapping[str, Any], seed: int
    ) -> None: ...

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        """Raise if the algorithm cannot learn this model."""

    @staticmethod
    def fit_budget(algorithm: str, settings: dict[str, Any], given: set[str]) -> None:
        """Shrink the settings that were not `given`, so that a short run still learns."""

    def learn(self, on_progress: Callable[[], None]) -> None: ...

    def weights(self) -> Weights: ...

    @staticmethod
    def restore(
        algorithm: str, model: Model, settings: Mapping[str, Any], weights: Weights
    ) -> Act: ...


def require_sb3(purpose: str) -> None:
    require_extra("agents", purpose, "torch", "stable_baselines3", "sb3_contrib")


def learner_class(algorithm: str) -> type[Learner]:
    if algorithm not in DEFAULTS:
        raise unknown("algorithm", algorithm, DEFAULTS)
    if algorithm == "q-learning":
        return importlib.import_module("maintgym.agents.tabular.learner").QLearner
    require_sb3(algorithm)
    return importlib.import_module("maintgym.agents.deep.learner").DeepLearner


def settings_for(algorithm: str, model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults, then the model's own, then those given; as they will read back from a file."""
    settings = {"gamma": model.gamma, **DEFAULTS[algorithm], **model.learning.get(algorithm, {})}
    for name, value in given.items():
        try:
            value = value.tolist() if hasattr(value, "tolist") else value
            settings[name] = json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            raise InputError(
                f"{name} must be a finite number, text or a list, since settings are saved with "
                f"the agent; not {value!r}. For more freedom, train SB3 on agents.SB3VecEnv."
            ) from None
    return settings
