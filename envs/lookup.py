"""Finds the environments and the model inside whatever a caller gives as `env`.

A stack is opened layer by layer, by type. Many wrappers forward attributes, so finding a `model` on
the outside would say nothing of what lies between.
"""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias, TypeVar

import gymnasium as gym

from maintgym.envs.adapters.base import ModelEnv
from maintgym.envs.catalog import refuse_plain_env
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.files.scenarios import open_model

T = TypeVar("T")
Layer: TypeAlias = Any
"""An environment or a wrapper, of a library that need not be installed."""

CLOSED = (OSError, EOFError, gym.error.ClosedEnvironmentError)
"""What asking a closed vector's workers raises."""


class SB3Env(Protocol):
    """A vector environment of Stable-Baselines3, which need not be installed."""

    def has_attr(self, attr_name: str) -> bool: ...

    def get_attr(self, attr_name: str, indices: int | Iterable[int] | None = None) -> list[Any]: ...

    def env_method(self, method_name: str) -> list[Any]: ...


EnvLike: TypeAlias = Model | str | os.PathLike[str] | gym.Env | gym.vector.VectorEnv | SB3Env
"""A model, its name, a scenario's path, or an environment of Gymnasium, SB3 or PettingZoo."""


@functools.cache
def _ancestry(kind: type) -> frozenset[str]:
    """Return the names of a class and of all its bases, each as `package.Class`."""
    return frozenset(f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in kind.__mro__)


def is_a(item: object, *classes: str) -> bool:
    """Do as `isinstance` does, for classes named `package.Class` that need not be installed."""
    kind: type = type(item)
    return not _ancestry(kind).isdisjoint(classes)


def is_sb3(item: object) -> bool:
    """Return whether this is a vector environment of Stable-Baselines3, or a wrapper of one."""
    return is_a(item, "stable_baselines3.VecEnv")


def is_multiagent(item: object) -> bool:
    """Return whether this is an environment of PettingZoo, or a wrapper of one."""
    return is_a(item, "pettingzoo.ParallelEnv", "pettingzoo.AECEnv")


def is_env(item: object) -> bool:
    """Return whether this is an environment or a wrapper, of any library that we know."""
    return is_a(item, "gymnasium.Env", "gymnasium.VectorEnv") or is_sb3(item) or is_multiagent(item)


def has_workers(item: object) -> bool:
    """Return whether this is a vector whose environments live in other processes."""
    return is_a(item, "gymnasium.AsyncVectorEnv", "stable_baselines3.SubprocVecEnv")


def _wrapped(env: Layer) -> list[Layer]:
    """Return the one environment that `env` wraps, or those of a vector; or none, if in doubt."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return [env.env]
    if isinstance(env, ModelEnv) or not is_env(env):
        return []

    # Other wrappers hold an environment in an attribute, which is usually `venv` or `env`.
    held = {name: value for name, value in vars(env).items() if is_env(value)}
    under_usual_names = [held[name] for name in ("venv", "env") if name in held]
    candidates = under_usual_names or list(held.values())
    if candidates:
        return candidates if len(candidates) == 1 else []

    if isinstance(env, gym.vector.VectorEnv) or is_sb3(env):
        for value in vars(env).values():
            if isinstance(value, list) and value and is_env(value[0]):
                return value
    return []


def layers(env: object) -> list[Layer]:
    """Return `env` and all that it wraps in this process, from the outside in."""
    return [env, *(layer for inner in _wrapped(env) for layer in layers(inner))]


def bottoms(env: object) -> list[Layer]:
    """Return the layers that wrap nothing in this process, in the order of their rows."""
    wrapped = _wrapped(env)
    if not wrapped:
        return [env]
    return [bottom for inner in wrapped for bottom in bottoms(inner)]


def call_workers(vector: Layer, method: str, *arguments: object) -> list[Any]:
    """Call a method of each environment in a worker. An error there would end the worker."""
    call = vector.env_method if is_sb3(vector) else vector.call
    return list(call(method, *arguments))


def visit(bottom: object, function: Callable[..., T], *arguments: object) -> list[T]:
    """Call `function` on one of our environments, or on each in a vector's workers."""
    if isinstance(bottom, ModelEnv):
        return [function(bottom, *arguments)]
    return call_workers(bottom, "accept_visitor", function, *arguments)


def _model(env: ModelEnv) -> Model:
    """Return an environment's model. Unlike a lambda, this can be sent to a worker."""
    return env.model


def _can_visit(bottom: object) -> bool:
    """Return whether this is one of our environments, or a vector with one in every worker."""
    if isinstance(bottom, ModelEnv):
        return True
    return has_workers(bottom) and all(call_workers(bottom, "has_wrapper_attr", "accept_visitor"))


def _holds_env(given: object) -> bool:
    """Return whether an object has an environment as an attribute, and so may be a wrapper."""
    holders = given, getattr(given, "base_env", None)  # TorchRL's transforms hold theirs in that
    return any(is_env(held) for each in holders for held in getattr(each, "__dict__", {}).values())


def models_in(env: EnvLike) -> list[Model]:
    """Return the distinct models that `env` holds at present."""
    if isinstance(env, Model):
        return [env]
    if isinstance(env, str | os.PathLike):
        return [open_model(env)]
    if not is_env(env):
        if type(env).__module__.startswith("maintgym.") and hasattr(env, "model"):
            return [env.model]  # an agent, or a result
        if hasattr(env, "action_space") and not _holds_env(env):
            refuse_plain_env(env)
        raise InputError(
            "env must be a maintgym environment or model, or an environment of Gymnasium, "
            f"Stable-Baselines3 or PettingZoo around one; not a {type(env).__name__}. To score a "
            "policy of another library, pass the Gymnasium environment with its wrappers, and a "
            "function that applies that library's transforms and policy."
        )

    found: list[Model] = []
    for bottom in bottoms(env):
        if not _can_visit(bottom):
            if isinstance(bottom, gym.Env) and not _holds_env(bottom):
                refuse_plain_env(bottom)
            raise InputError(
                "env must be a maintgym environment or model, such as "
                f'gym.make("maintgym/LotSizing-v0"), and none can be reached inside its '
                f"{type(bottom).__name__}. A wrapper must keep the one that it steps as self.env. "
                "For SuperSuit's worker processes, pass the PettingZoo environment instead."
            )
        found += visit(bottom, _model)
    _refuse_stray_fields(env, found[0])
    return [model for number, model in enumerate(found) if model not in found[:number]]


def model_of(env: EnvLike) -> Model:
    """Return the one model that `env` holds. Refuse a vector of unlike models."""
    model, *others = models_in(env)
    if others:
        raise InputError(
            "env is a vector of unlike models, which have no one cost or optimum. Pass each model, "
            "or an environment of it, in turn."
        )
    return model


def _refuse_stray_fields(env: object, model: Model) -> None:
    """Refuse a stack on which a field of the model was set as an attribute.

    `env.pm_cost = 1` lands on a wrapper of `gym.make`, where nothing can stop or use it.
    """
    for layer in layers(env):
        if type(layer).__module__.startswith("gymnasium.wrappers"):
            for name in {"model", *type(model).model_fields} & vars(layer).keys():
                raise InputError(
                    f"{name} was set on the wrapper {type(layer).__name__}, which changes no step. "
                    f"Make another environment, with gym.make(id, {name}=...)."
                )
