"""The native vector environment, as Stable-Baselines3 wants it, and a guard for its generators."""

from __future__ import annotations

import contextlib
import copy
import random
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from maintgym.envs.adapters.base import Info
from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.errors import InputError, require_extra

require_extra("agents", "SB3VecEnv")

import torch  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices  # noqa: E402


@contextlib.contextmanager
def generators_kept() -> Iterator[None]:
    """Put back the global generators of Python, NumPy and torch, which SB3 draws from.

    Meanwhile torch seeds only its CPU's. To save a GPU's generator would start that device.
    """
    seed_every_device = torch.manual_seed
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        vars(torch)["manual_seed"] = lambda seed: torch.default_generator.manual_seed(int(seed))
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        vars(torch)["manual_seed"] = seed_every_device
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _by_row(values: np.ndarray) -> list[Any]:
    """Return an item for each environment: a Python number or, from a matrix, an array."""
    return values.tolist() if values.ndim == 1 else list(values)


class SB3VecEnv(VecEnv):
    """The native vector environment, for Stable-Baselines3. Put SB3's wrappers around it.

    It offers `action_masks` through `env_method`, as sb3-contrib's `MaskablePPO` expects.

    Args:
        env: What `gym.make_vec` returns for one of our ids, unwrapped. It is copied.

    Raises:
        InputError: `env` is anything else.

    Example:
        >>> import gymnasium as gym
        >>> from maintgym import agents
        >>> agents.SB3VecEnv(gym.make_vec("maintgym/LotSizing-v0", num_envs=64)).reset().shape
        (64, 3)
    """

    def __init__(self, env: MaintenanceVectorEnv) -> None:
        if not isinstance(env, MaintenanceVectorEnv):
            raise InputError(
                'SB3VecEnv takes the unwrapped result of gym.make_vec("maintgym/...", num_envs); '
                f"not {env!r:.80}."
            )
        self.env = copy.deepcopy(env)
        # SB3 expects the step that ends an episode to return the next one's first observation.
        self.env.autoreset_mode = AutoresetMode.SAME_STEP
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        """Reset every environment, with the seed and the options that were set since last time."""
        seed = self._seeds[0]  # one generator serves all the rows
        first_options = self._options[0]
        # Options are compared as text, since they may hold arrays.
        if all(str(options) == str(first_options) for options in self._options):
            observations, _ = self.env.reset(seed=seed, options=first_options)
        else:
            self.env.reset(seed=seed)
            for row, options in enumerate(self._options):
                only_this_row = np.arange(self.num_envs) == row
                observations, _ = self.env.reset(options={**options, "reset_mask": only_this_row})

        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Info]]:
        """Step, and turn Gymnasium's one dict of arrays into SB3's dict for each environment."""
        observations, rewards, terminated, truncated, batched = self.env.step(self._actions)

        # Gymnasium's masks begin with "_", and SB3 has its own key for the final observation.
        keys = [key for key in batched if not key.startswith(("_", "final_"))]
        columns = [_by_row(batched[key]) for key in keys]
        keys.append("TimeLimit.truncated")
        columns.append((truncated & ~terminated).tolist())
        infos = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]

        dones = terminated | truncated
        for row in np.flatnonzero(dones):
            infos[row]["terminal_observation"] = batched["final_obs"][row]
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if indices is not None:
            raise InputError("The environments share their attributes; leave indices out.")
        setattr(self.env, attr_name, value)

    def has_attr(self, attr_name: str) -> bool:
        return hasattr(self.env, attr_name)

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> Any:
        """Call `action_masks` or `render`, and return the result for each chosen environment."""
        if method_name not in ("action_masks", "render"):
            raise InputError(f"Only action_masks and render can be called, not {method_name!r}.")
        results = getattr(self.env, method_name)()
        return results if indices is None else [results[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
