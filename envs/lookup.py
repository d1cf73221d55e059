"""From whatever a caller gives as `env` to the model behind it."""

import os
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias, runtime_checkable

import gymnasium as gym

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.files.scenarios import open_model


@runtime_checkable
class SB3Env(Protocol):
    """A vector environment of Stable-Baselines3, which need not be installed."""

    def has_attr(self, attr_name: str) -> bool: ...

    def get_attr(self, attr_name: str, indices: int | Iterable[int] | None = None) -> list[Any]: ...

    def env_method(self, method_name: str) -> list[Any]: ...


EnvLike: TypeAlias = Model | str | os.PathLike[str] | gym.Env | gym.vector.VectorEnv | SB3Env
"""A model, its name, a scenario's path, or an environment of Gymnasium or SB3 made from one."""


def model_of(env: EnvLike) -> Model:
    if isinstance(env, Model):
        return env
    if isinstance(env, str | os.PathLike):
        return open_model(env)
    if isinstance(env, SB3Env):
        found = env.get_attr("model", [0])[0] if env.has_attr("model") else None
    else:
        inner = getattr(env, "unwrapped", env)
        found = (
            inner.get_attr("model")[0]
            if hasattr(inner, "get_attr")
            else getattr(inner, "model", None)
        )
    if not isinstance(found, Model):
        raise InputError(
            f"env must be a maintgym environment or model, such as "
            f'gym.make("maintgym/LotSizing-v0"); not {env!r:.80}.'
        )
    return found
