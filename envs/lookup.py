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
    found: list[Any]
    if isinstance(env, SB3Env):
        found = env.get_attr("model") if env.has_attr("model") else [None]
    else:
        inner: Any = getattr(env, "unwrapped", env)
        if inner is not env and hasattr(inner, "possible_agents"):
            raise InputError(
                f"env is inside PettingZoo's {type(env).__name__}, which scoring does not run. "
                "Pass env.unwrapped, with policies that use its own observations and actions."
            )
        of_singles = isinstance(inner, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
        found = list(inner.get_attr("model")) if of_singles else [getattr(inner, "model", None)]
    if not all(isinstance(model, Model) for model in found):
        raise InputError(
            f"env must be a maintgym environment or model, such as "
            f'gym.make("maintgym/LotSizing-v0"); not {env!r:.80}.'
        )
    if any(model != found[0] for model in found):
        raise InputError(
            "env is a vector of unlike models, which have no one cost or optimum. Pass each model, "
            "or an environment of it, in turn."
        )
    _refuse_stray_fields(env, found[0])
    return found[0]


def layers(env: object) -> list[Any]:
    """The wrappers of Gymnasium or SB3 from the outermost in, and then what they wrap."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return [env, *layers(env.env)]
    return [env, *layers(vars(env)["venv"])] if "venv" in getattr(env, "__dict__", ()) else [env]


def _refuse_stray_fields(env: object, model: Model) -> None:
    """`env.pm_cost = 1` lands on a wrapper of `gym.make`, where nothing can stop or use it."""
    for layer in layers(env)[:-1]:
        if type(layer).__module__.startswith("gymnasium."):
            for name in {"model", *type(model).model_fields} & vars(layer).keys():
                raise InputError(
                    f"{name} was set on the wrapper {type(layer).__name__}, which changes no step. "
                    f"Make another environment, with gym.make(id, {name}=...)."
                )
