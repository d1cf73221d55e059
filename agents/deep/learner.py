"""PPO, recurrent PPO, DQN and SAC from Stable-Baselines3, under whose names the settings go."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from maintgym.agents.deep.designs import choose_design
from maintgym.agents.deep.recurrent import QuickRecurrentPPO, TrainedRecurrentPolicy
from maintgym.agents.deep.training_env import TrainingEnv
from maintgym.agents.learner import Settings, Weights, check_not_negative, in_chunks
from maintgym.agents.sb3.vec_env import generators_kept
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model, row_space
from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.simulation.policies import Act

_OUR_SETTINGS = ("steps", "n_envs", "net_arch")
"""The settings that are not arguments of SB3's algorithms."""
_RESERVED_ARGUMENTS = (
    "policy",
    "env",
    "seed",
    "device",
    "policy_kwargs",
    "tensorboard_log",
    "verbose",
    "use_sde",
)
"""The arguments of SB3's algorithms that may not be given as settings."""

# A short run shrinks its settings to keep within these.
LEAST_ROLLOUTS = 24
"""For PPO, which updates once after each."""
BATCHES_PER_ROLLOUT = 4
LEAST_STEPS_PER_ENV = 1000
"""For DQN and SAC, which update once after each step of all the environments."""
LEAST_STEPS_PER_WARM_UP_STEP = 10
LEAST_TARGET_UPDATES = 50

ROWS_AT_ONCE = 16_384
"""How many observations a trained network is given in one call."""
_LOCK = threading.RLock()

DEFAULTS: dict[str, Settings] = {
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
    "recurrent-ppo": {
        "steps": 3_000_000,
        "n_envs": 256,
        "n_steps": 16,
        "batch_size": 1024,
        "n_epochs": 3,
        "learning_rate": 3e-3,
        "gae_lambda": 0.5,
        "ent_coef": 0.02,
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
}


class DeepLearner:
    """The `Learner` for SB3's algorithms. The learning rate and PPO's entropy bonus fall to 0."""

    defaults = DEFAULTS

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None:
        design = choose_design(algorithm, model, settings)
        arguments = _sb3_arguments(algorithm, design.algorithm_class, settings)
        first_rate = arguments.pop("learning_rate")
        self._total_steps = settings["steps"]
        self._seed = seed
        self._first_ent_coef = settings["ent_coef"] if algorithm.endswith("ppo") else None

        self.env = TrainingEnv(model, settings["n_envs"], seed)
        with _isolated():
            try:
                self._sb3 = design.algorithm_class(
                    design.policy_class,
                    self.env,
                    learning_rate=lambda share_left: first_rate * max(share_left, 0),
                    policy_kwargs=design.policy_kwargs,
                    seed=seed,
                    device="cpu",
                    **arguments,
                )
            except (AssertionError, TypeError, ValueError, ArithmeticError, MemoryError) as error:
                raise InputError(f"{algorithm} cannot use these settings: {error}") from None
        self._sb3.set_logger(Logger(folder=None, output_formats=[]))

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        """Refuse a model whose actions do not suit the algorithm."""
        choose_design(algorithm, model, DEFAULTS[algorithm])

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        """Shrink the settings that were not `given`, so that a short run makes enough updates."""

        def cap(name: str, most: int) -> None:
            if name not in given:
                settings[name] = min(settings[name], most)

        steps = settings["steps"]
        if algorithm.endswith("ppo"):
            rollout_length = whole_number("n_steps", settings["n_steps"], 1)
            settings["n_steps"] = rollout_length
            affordable_envs = max(2, steps // (LEAST_ROLLOUTS * rollout_length))
            cap("n_envs", 2 ** (affordable_envs.bit_length() - 1))  # rounded down to a power of 2
            batches = BATCHES_PER_ROLLOUT if rollout_length % BATCHES_PER_ROLLOUT == 0 else 1
            cap("batch_size", settings["n_envs"] * rollout_length // batches)
        else:
            cap("n_envs", max(1, steps // LEAST_STEPS_PER_ENV))
            cap("learning_starts", steps // LEAST_STEPS_PER_WARM_UP_STEP)
            if algorithm == "dqn":
                cap("target_update_interval", max(1, steps // LEAST_TARGET_UPDATES))

    @property
    def steps(self) -> int:
        return self._sb3.num_timesteps

    def learn(self, on_progress: Callable[[], None]) -> None:
        """Run SB3's own loop, and call `on_progress` after each step of the environments."""
        with _isolated():
            self._sb3.set_random_seed(self._seed)
            callback = _TrainingCallback(on_progress, self._first_ent_coef)
            self._sb3.learn(self._total_steps, callback, log_interval=None)

    def weights(self) -> Weights:
        """Return a copy of the policy's `state_dict`, unless training has diverged."""
        policy = self._sb3.policy
        _check_finite(policy)
        return {name: tensor.numpy().copy() for name, tensor in policy.state_dict().items()}

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        """Rebuild the network with these weights, and return its deterministic policy."""
        design = choose_design(algorithm, model, settings)
        with _isolated():  # building a network draws its first weights
            network = design.policy_class(
                row_space(model),
                model.action_space(),
                lambda _: 0.0,  # the learning rate's schedule
                **design.policy_kwargs,
            )
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})

        if design.algorithm_class is QuickRecurrentPPO:
            return TrainedRecurrentPolicy(network, model)
        takes_masks = design.algorithm_class is MaskablePPO

        def act(observations: np.ndarray) -> np.ndarray:
            chosen = []
            for chunk in in_chunks(observations, ROWS_AT_ONCE):
                masks = {"action_masks": model.masks(chunk)} if takes_masks else {}
                actions, _ = network.predict(chunk, deterministic=True, **masks)
                chosen.append(actions)
            return model.allowed(observations, np.concatenate(chosen))

        return act


def _sb3_arguments(algorithm: str, algorithm_class: type, settings: Settings) -> PlainData:
    """Return the settings that are arguments of SB3's class. Refuse any that it cannot take."""
    parameters = inspect.signature(algorithm_class).parameters
    known = [
        name for name in parameters if name not in _RESERVED_ARGUMENTS and not name.startswith("_")
    ]

    arguments = {}
    for name, value in settings.items():
        if name in _OUR_SETTINGS:
            continue
        if name not in known:
            raise unknown(f"{algorithm} setting", name, [*_OUR_SETTINGS, *known])
        may_be_text = algorithm == "sac" and name in ("ent_coef", "target_entropy")
        if not may_be_text:
            check_not_negative(name, value)
        # An argument whose default is whole is a count. Only `learning_starts` may be 0.
        is_count = type(parameters[name].default) is int and name != "learning_starts"
        arguments[name] = whole_number(name, value, 1) if is_count else value
    return arguments


class _TrainingCallback(BaseCallback):
    """Reports progress, stops a run that has diverged, and lowers PPO's entropy bonus linearly."""

    def __init__(self, on_progress: Callable[[], None], first_ent_coef: float | None) -> None:
        """`first_ent_coef` is None if the algorithm's bonus is to be left alone."""
        super().__init__()
        self._on_progress = on_progress
        self._first_ent_coef = first_ent_coef

    def _on_step(self) -> bool:
        self._on_progress()
        return True

    def _on_rollout_start(self) -> None:
        _check_finite(self.model.policy)

    def _on_rollout_end(self) -> None:
        if self._first_ent_coef is not None:
            ppo: Any = self.model
            ppo.ent_coef = self._first_ent_coef * max(ppo._current_progress_remaining, 0)


def _check_finite(policy: torch.nn.Module) -> None:
    """Refuse to go on if any weight is NaN or infinite."""
    if not all(weights.isfinite().all() for weights in policy.parameters()):
        raise InputError(
            "Training diverged: the weights are no longer finite. Lower learning_rate."
        )


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """Set torch up for training, and put the caller's global state back afterwards.

    SB3 draws from global generators, so runs in other threads must wait their turn.
    """
    distribution = torch.distributions.Distribution
    with _LOCK:
        threads = torch.get_num_threads()
        validates = distribution._validate_args
        torch.set_num_threads(1)  # so that a seed gives one agent
        torch.set_flush_denormal(True)  # dead units would otherwise slow every product down
        distribution.set_default_validate_args(False)  # for speed
        try:
            with generators_kept():
                yield
        finally:
            torch.set_num_threads(threads)
            torch.set_flush_denormal(False)
            distribution.set_default_validate_args(validates)
