"""PPO, recurrent PPO, DQN and SAC from Stable-Baselines3, under whose names the settings go."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.sac.policies import SACPolicy

from maintgym.agents.deep.dqn import DoubleDQN, MaskedDQNPolicy
from maintgym.agents.deep.networks import (
    MaskedPolicy,
    SharedChoicePolicy,
    SharedFlagPolicy,
    Thermometer,
)
from maintgym.agents.deep.recurrent import QuickRecurrentPPO, RecurrentPolicy, Remembering
from maintgym.agents.learner import RecentRates, Settings, Weights, action_kinds, layer_widths
from maintgym.agents.sb3.vec_env import SB3VecEnv, generators_kept
from maintgym.envs.adapters.base import Info
from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.declaration import Components
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import width
from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.simulation.policies import Act
from maintgym.envs.suites.suite import Suite

_OURS = ("steps", "n_envs", "net_arch")
_RESERVED = (
    "policy",
    "env",
    "seed",
    "device",
    "policy_kwargs",
    "tensorboard_log",
    "verbose",
    "use_sde",
)
_LEAST_ROLLOUTS = 24  # a short run takes fewer environments, so as to make this many updates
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

RECENT_CYCLES, CYCLES_A_MEMBER = 5_000, 100
"""How many the reference rate remembers: in all, and for each member of a suite."""


def _components(model: Model) -> Components | None:
    """A user's model with a flag for each entry of its last feature is taken to have components.

    It cannot declare any, and its stored agents have the network that shares weights.
    """
    (*shared, own), space = model.features, model.action_space()
    if isinstance(space, spaces.MultiBinary) and own.width == width(space) and not own.low:
        return model.declared.components or Components("machine", tuple(shared), (own,), space)
    return model.declared.components


def _design(algorithm: str, model: Model, settings: Settings) -> tuple[Any, Any, PlainData]:
    """SB3's algorithm and policy classes for a model, and the policy's keywords."""
    space, layers = model.action_space(), layer_widths(settings)
    network = {
        "net_arch": layers,
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True, "eps": 1e-6},
        "features_extractor_class": Thermometer,
        "features_extractor_kwargs": {"features": model.features},
    }
    discrete, continuous = isinstance(space, spaces.Discrete), isinstance(space, spaces.Box)
    team = _components(model)
    if algorithm == "recurrent-ppo":  # the first of the widths is the LSTM's, for each component
        team = None if team and team.binned else team  # a belief leaves nothing to filter
        size = layers[0] * (len(team.names) if team else 1)
        memory = {"lstm_hidden_size": size, "net_arch": layers[1:], "components": team}
        return QuickRecurrentPPO, RecurrentPolicy, network | memory
    if algorithm == "ppo" and discrete:
        return MaskablePPO, MaskedPolicy, network
    if algorithm == "ppo" and continuous:
        return PPO, ActorCriticPolicy, {**network, "log_std_init": -0.7}  # a spread of 0.5
    if algorithm == "ppo" and team and team.choices == 2:
        return PPO, SharedFlagPolicy, {"net_arch": layers, "components": team}
    if algorithm == "ppo" and team:
        own = {name: network[name] for name in ("net_arch", "optimizer_kwargs")}
        return PPO, SharedChoicePolicy, {**own, "components": team}
    if algorithm == "ppo":
        return PPO, ActorCriticPolicy, network
    if algorithm == "dqn" and discrete:
        return DoubleDQN, MaskedDQNPolicy, {**network, "problem": model}
    if algorithm == "sac" and continuous:
        return SAC, SACPolicy, network
    needs = "continuous" if algorithm == "sac" else "discrete"
    fix = f'Set actions="{needs}".' if needs in action_kinds(model) else "Use ppo or rollout."
    raise InputError(f"{algorithm} needs {needs} actions, and this model has {space}. {fix}")


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """SB3 draws from global generators, so runs in other threads must wait their turn."""
    with _LOCK:
        yield from _own_globals()


def _own_globals() -> Iterator[None]:
    """One thread, so that a seed gives one agent; and the caller's global state put back after."""
    threads, checks = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # dead units would otherwise slow every product down
    torch.distributions.Distribution.set_default_validate_args(False)  # for speed
    try:
        with generators_kept():
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(False)
        torch.distributions.Distribution.set_default_validate_args(checks)


def _check_finite(policy: torch.nn.Module) -> None:
    if not all(weights.isfinite().all() for weights in policy.parameters()):
        raise InputError(
            "Training diverged: the weights are no longer finite. Lower learning_rate."
        )


class TrainingEnv(SB3VecEnv):
    """What the deep learners train on. Rewards are `(rate * elapsed - cost) / unit`.

    `unit` is a step's mean cost under random actions. In a renewal model `rate` is the agent's own
    recent cost over its recent time; otherwise it is 0.
    """

    def __init__(self, model: Model, num_envs: int, seed: int) -> None:
        super().__init__(MaintenanceVectorEnv(model, num_envs))
        probe = MaintenanceVectorEnv(model, 256)
        probe.reset(seed=seed)
        probe.action_space.seed(seed)
        infos = [probe.step(probe.action_space.sample())[-1] for _ in range(40)]
        cost, elapsed, steps = (
            sum(i[key].sum() for i in infos) for key in ("cost", "elapsed", "_cost")
        )
        self.unit = cost / steps or 1.0
        self.rates = RecentRates(model)
        members = probe.batch.members()  # a first guess, soon outweighed
        self.rates.add(members, *(np.full(256, total / 256 / 100) for total in (cost, elapsed)))
        self._remembered = max(RECENT_CYCLES, CYCLES_A_MEMBER * len(self.rates.by_member))
        self._open = np.zeros((2, num_envs))
        self._no_infos: list[Info] = [{}] * num_envs

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> Any:
        """The masks are those that the agent can work out later, from observations alone."""
        if method_name == "action_masks" and isinstance(self.env.model, Suite):
            return self.env.model.masks(self.env.batch.observations)
        return super().env_method(method_name, *args, **kwargs)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Info]]:
        members = self.env.batch.members()
        observations, _, terminated, truncated, batched = self.env.step(self._actions)
        cost, elapsed = batched["cost"], batched["elapsed"]
        # Whole cycles only, since a cycle's cost may all fall at its end.
        self._open += cost, elapsed
        self.rates.fade((1 - 1 / self._remembered) ** np.count_nonzero(terminated))
        self.rates.add(members[terminated], *self._open[:, terminated])
        self._open *= ~terminated
        rewards = ((self.rates.by_member[members] * elapsed - cost) / self.unit).astype(np.float32)

        # The learners read infos only to bootstrap, and a dict a row would cost more than the step.
        infos = self._no_infos.copy()
        for row in np.flatnonzero(truncated):
            infos[row] = {
                "TimeLimit.truncated": True,
                "terminal_observation": batched["final_obs"][row],
            }
        return observations, rewards, terminated | truncated, infos


class _Reporter(BaseCallback):
    def __init__(self, report: Callable[[], None], entropy: float | None) -> None:
        super().__init__()
        self._report, self._entropy = report, entropy

    def _on_step(self) -> bool:
        self._report()
        return True

    def _on_rollout_start(self) -> None:
        _check_finite(self.model.policy)

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        if self._entropy is not None:
            model.ent_coef = self._entropy * max(model._current_progress_remaining, 0)


class DeepLearner:
    """The learning rate, and PPO's entropy bonus, fall linearly to 0."""

    defaults = DEFAULTS

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None:
        method, policy, network = _design(algorithm, model, settings)
        parameters = inspect.signature(method).parameters
        known = [n for n in parameters if n not in _RESERVED and n[0] != "_"]
        keywords = {name: value for name, value in settings.items() if name not in _OURS}
        for name, value in keywords.items():
            if name not in known:
                raise unknown(f"{algorithm} setting", name, [*_OURS, *known])
            may_be_text = algorithm == "sac" and name in ("ent_coef", "target_entropy")
            if not (may_be_text or (isinstance(value, int | float) and value >= 0)):
                raise InputError(f"{name} must be a number of at least 0, not {value!r}.")
            if type(parameters[name].default) is int and name != "learning_starts":
                keywords[name] = whole_number(name, value, 1)
        first_rate = keywords.pop("learning_rate")
        self._total, self._seed = settings["steps"], seed
        self._entropy = settings["ent_coef"] if algorithm.endswith("ppo") else None
        self.env = TrainingEnv(model, settings["n_envs"], seed)
        with _isolated():
            try:
                self._sb3 = method(
                    policy,
                    self.env,
                    learning_rate=lambda left: first_rate * max(left, 0),
                    policy_kwargs=network,
                    seed=seed,
                    device="cpu",
                    **keywords,
                )
            except (AssertionError, TypeError, ValueError, ArithmeticError, MemoryError) as error:
                raise InputError(f"{algorithm} cannot use these settings: {error}") from None
        self._sb3.set_logger(Logger(None, []))

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        _design(algorithm, model, DEFAULTS[algorithm])

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        def cap(name: str, most: int) -> None:
            if name not in given:
                settings[name] = min(settings[name], most)

        steps = settings["steps"]
        if algorithm.endswith("ppo"):
            length = settings["n_steps"] = whole_number("n_steps", settings["n_steps"], 1)
            cap("n_envs", 1 << (max(2, steps // (_LEAST_ROLLOUTS * length)).bit_length() - 1))
            cap("batch_size", settings["n_envs"] * length // (4 if length % 4 == 0 else 1))
        else:
            cap("n_envs", max(1, steps // 1000))
            cap("learning_starts", steps // 10)
            if algorithm == "dqn":
                cap("target_update_interval", max(1, steps // 50))

    @property
    def steps(self) -> int:
        return self._sb3.num_timesteps

    def learn(self, on_progress: Callable[[], None]) -> None:
        with _isolated():
            self._sb3.set_random_seed(self._seed)
            self._sb3.learn(self._total, _Reporter(on_progress, self._entropy), log_interval=None)

    def weights(self) -> Weights:
        _check_finite(self._sb3.policy)
        return {
            name: tensor.numpy().copy() for name, tensor in self._sb3.policy.state_dict().items()
        }

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        method, policy, network = _design(algorithm, model, settings)
        with _isolated():
            net = policy(model.observation_space(), model.action_space(), lambda _: 0.0, **network)
        net.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})

        if method is QuickRecurrentPPO:
            return Remembering(net, model)

        def act(observations: np.ndarray) -> np.ndarray:
            parts = []
            for part in np.split(observations, range(16_384, len(observations), 16_384)):
                masks = {"action_masks": model.masks(part)} if method is MaskablePPO else {}
                parts.append(net.predict(part, deterministic=True, **masks)[0])
            return model.allowed(observations, np.concatenate(parts))

        return act
