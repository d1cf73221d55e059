"""Public names that load on first use, so that importing a package stays quick."""

import importlib
import sys
from collections.abc import Callable, Mapping

from maintgym.envs.errors import missing_modules


def lazy_names(
    package: str, modules: Mapping[str, str], extras: Mapping[str, str] | None = None
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return a `__getattr__` and a `__dir__` that load a package's names on first use.

    `modules` maps each name to the submodule that holds it, and `extras` to any extra it needs.
    """

    def load(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{modules[name]}")
        is_submodule = modules[name] == name
        value = module if is_submodule else getattr(module, name)
        setattr(sys.modules[package], name, value)  # so that the next use finds it at once
        return value

    def listed() -> list[str]:
        # `help` loads all that is listed, so a name whose extra is missing must not be.
        absent = {name for name, extra in (extras or {}).items() if missing_modules(extra)}
        return sorted({*vars(sys.modules[package]), *modules} - absent)

    return load, listed
