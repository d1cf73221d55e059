"""The models that exist, by name. Built-in ones are imported only when asked for."""

import importlib
import importlib.util
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from maintgym.envs.core.names import module_name, slug
from maintgym.envs.errors import InputError, unknown

if TYPE_CHECKING:  # importing it loads Numba and pydantic
    from maintgym.envs.core.model import Model

BUILT_IN = (
    "LotSizing",
    "AgeRescheduling",
    "ConditionRescheduling",
    "ThreeStateAge",
    "InspectionPlanning",
    "Fleet",
)
"""A line here registers a model. Each of the four folders then finds its part in `models/`."""

_added: dict[str, "type[Model]"] = {}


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


def parts(model_class: "type[Model]", package: str) -> Iterator[ModuleType]:
    """The modules of `package` that are named after this model, or one that it extends."""
    for ancestor in model_class.__mro__:
        name = f"{package}.{module_name(ancestor.__name__)}"
        if ancestor.__name__ in BUILT_IN and importlib.util.find_spec(name):
            yield importlib.import_module(name)
