"""The models that exist, by name. Built-in ones are imported only when asked for."""

import importlib
import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from maintgym.envs.errors import InputError, unknown

if TYPE_CHECKING:
    from maintgym.envs.core.model import Model

BUILT_IN = (
    "LotSizing",
    "AgeRescheduling",
    "ConditionRescheduling",
    "ThreeStateAge",
    "InspectionPlanning",
    "Fleet",
)

_added: dict[str, "type[Model]"] = {}

open_model: Callable[[Any], "Model"] = lambda name: find(name).preset()  # noqa: E731
"""Opens a model by name. `maintgym` replaces it with one that also reads scenario files."""


def slug(name: str) -> str:
    """A class name as the command line spells it: `lot-sizing`."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", name).lower()


def module_name(name: str) -> str:
    return slug(name).replace("-", "_")


def slugs() -> list[str]:
    return [*map(slug, BUILT_IN), *_added]


def add(model_class: "type[Model]") -> None:
    if model_class.__name__ in BUILT_IN:
        raise InputError(f"{model_class.__name__} is a built-in model's name; rename your class.")
    _added[slug(model_class.__name__)] = model_class


def find(name: str) -> "type[Model]":
    """The model class for `lot-sizing`, `LotSizing` or `maintgym/LotSizing-v0`."""
    key = slug(str(name).removeprefix("maintgym/").removesuffix("-v0")).replace("_", "-")
    for built_in in BUILT_IN:
        if key == slug(built_in):
            module = importlib.import_module(f"maintgym.envs.models.{module_name(built_in)}")
            return getattr(module, built_in)
    if key not in _added:
        raise unknown("model", name, slugs())
    return _added[key]


def model_of(env: Any) -> "Model":
    """The model behind an environment of any kind, or the model itself."""
    from maintgym.envs.core.model import Model

    if isinstance(env, Model):
        return env
    if isinstance(env, str | os.PathLike):
        return open_model(env)
    if hasattr(env, "get_attr") and hasattr(env, "env_method"):  # an SB3 vector environment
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
