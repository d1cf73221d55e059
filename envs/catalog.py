"""The models that exist, by name. Built-in ones are imported only when asked for."""

import importlib
import importlib.util
import re
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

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
    "KOutOfN",
    "CrackGrowth",
)
"""A line here registers a model. Each of the four folders then finds its part in `models/`."""

TABULAR = "Tabular"
"""The model of any finite MDP. It has its parts as those do. With no presets, it is in no list."""

ENTRY_POINTS = "maintgym.models"
"""The group of entry points under which an installed package may offer models."""
_REFERENCE = re.compile(r"[^\W\d][\w.]*:[^\W\d]\w*")  # module:Class

_added: dict[str, "type[Model]"] = {}
"""The models that users have registered, by slug."""

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 2}
"""Gymnasium's `metadata`, which is the same for every model."""


def slugs() -> list[str]:
    """Return every model's slug once: the built-in, the registered, then the installed."""
    return list(dict.fromkeys([*map(slug, BUILT_IN), *_added, *_installed()]))


def _installed() -> dict[str, str]:
    """Return the models that installed packages offer, as `module:Class` by slug."""
    from importlib import metadata

    return {slug(point.name): point.value for point in metadata.entry_points(group=ENTRY_POINTS)}


def add(model_class: "type[Model]") -> None:
    """Register a user's model, so that `find` knows its name."""
    refuse_plain_env(model_class)
    if model_class.__name__ in BUILT_IN:
        raise InputError(f"{model_class.__name__} is a built-in model's name; rename your class.")
    _added[slug(model_class.__name__)] = model_class


def key_of(name: str) -> str:
    """Return the slug that a model's name, its class's name or its Gymnasium id stands for."""
    bare = str(name).removeprefix("maintgym/").removesuffix("-v0")
    return slug(bare).replace("_", "-")


def is_added(key: str) -> bool:
    """Return whether a user has registered a model with this slug."""
    return key in _added


def find(name: str) -> "type[Model]":
    """Return the model class for `lot-sizing`, `LotSizing` or `maintgym/LotSizing-v0`.

    Names in files come here, so it imports nothing that was not installed for the purpose.
    """
    key = key_of(name)
    for built_in in BUILT_IN:
        if key == slug(built_in):
            module = importlib.import_module(f"maintgym.envs.models.{module_name(built_in)}")
            return getattr(module, built_in)
    if key in _added:
        return _added[key]
    installed = _installed()
    if key in installed:
        return imported(installed[key])
    if key == slug(TABULAR):  # last, since a user's model may have had this name first
        return tabular_class()
    advice = (
        "A model of your own must be imported first: give the command --import module:Class, or "
        "call maintgym.register."
    )
    raise InputError(f"{unknown('model', name, slugs())} {advice}")


def tabular_class() -> "type[Model]":
    """Import and return `Tabular`."""
    return importlib.import_module(f"maintgym.envs.models.{module_name(TABULAR)}").Tabular


def is_reference(name: str) -> bool:
    """Return whether a name has the form `module:Class`, and is not `model:preset`."""
    return bool(_REFERENCE.fullmatch(name)) and name.partition(":")[0] not in slugs()


def users_module(name: str) -> ModuleType:
    """Import a module by name. Call this only on what the user typed or installed."""
    if "" not in sys.path:  # a console script, unlike `python`, does not look in its own folder
        sys.path.append("")
    try:
        return importlib.import_module(name)
    except Exception as error:  # the module is the user's, and may raise anything
        raise InputError(f"Cannot import {name}: {type(error).__name__}: {error}") from error


def refuse_plain_env(given: object) -> None:
    """Point to `tabulate`, if a user's own environment or its class was given as a model."""
    is_model = any(kind.__module__.startswith("maintgym.") for kind in _class_of(given).__mro__)
    if not is_model and all(callable(getattr(given, name, None)) for name in ("reset", "step")):
        name = _class_of(given).__name__
        raise InputError(
            f"{name} is an environment of your own, and not a maintgym model. Make one of it with "
            f"model = maintgym.tabulate({name}()), and give that."
        )


def _class_of(given: object) -> type:
    return given if isinstance(given, type) else type(given)


def imported(reference: str) -> "type[Model]":
    """Import `module:Class`, and add it. Call this only on what the user typed or installed."""
    from maintgym.envs.core.model import Model

    if not _REFERENCE.fullmatch(reference):
        raise InputError(f"{reference!r} must have the form module:Class, such as pumps:SparePump.")
    module, _, name = reference.partition(":")
    found = getattr(users_module(module), name, None)
    refuse_plain_env(found)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(f"{module} has no model called {name}. Name a subclass of PeriodModel.")

    is_built_in = found.__name__ in BUILT_IN and found.__module__.startswith("maintgym.")
    if not is_built_in:
        add(found)
    return found


def built_in_ancestors(model_class: "type[Model]") -> list[str]:
    """Return the names of the built-in models that a class is, or extends."""
    return [
        kind.__name__
        for kind in model_class.__mro__
        # A user's own model may be called Tabular.
        if kind.__name__ in BUILT_IN or (kind.__name__ == TABULAR and kind is tabular_class())
    ]


def parts(model_class: "type[Model]", package: str) -> list[ModuleType]:
    """Import and return the modules of `package` named after this model or its ancestors."""
    names = (f"{package}.{module_name(name)}" for name in built_in_ancestors(model_class))
    return [importlib.import_module(name) for name in names if importlib.util.find_spec(name)]
