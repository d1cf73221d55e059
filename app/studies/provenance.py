"""The code that a result depends on, so that stored work is never taken for that of other code.

A user's class or function is followed to all that it names: other functions, modules and the values
of constants. So an edit to any of those counts, and one to a comment or to other code does not.
What code opens or imports by a name that it works out as it runs cannot be followed.
"""

import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pydantic

from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.lookup import is_a
from maintgym.envs.suites.suite import member_class
from maintgym.exact import cache
from maintgym.exact.lookup import solver_class
from maintgym.version import __version__

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_SCRIPT = "__main__", "__mp_main__"
"""The name of a script's module, in its own process and in a worker."""
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
"""Types whose `repr` is their whole value."""
_PLAIN_WRAPPERS = "functools._lru_cache_wrapper", "numba.Dispatcher"
"""Decorators that do not change what the function beneath them computes."""
_BOOKKEEPING = (
    *("__pydantic", "_abc_", "__doc__", "__signature__", "__firstlineno__", "__slotnames"),
    # From Python 3.14, annotations are worked out late, by a function that holds the whole class.
    *("__annotate", "__annotations_cache__", "__classdict"),
)
"""The starts of Python's and pydantic's own records of a class, which vary between processes."""
_PICKLE_PROTOCOL = 4


class Code(NamedTuple):
    """What identifies some code, with all that it names."""

    digest: str
    libraries: dict[str, str]
    """The versions of the installed packages that it uses."""


@functools.cache
def own_code() -> str:
    """Return our version and a digest of our source, which changes between versions in a clone."""
    return f"{__version__} {cache.packages_digest('envs', 'exact', 'agents')}"


def model_code(model: Model) -> Code:
    """Identify the code of a user's model and its solver. Built-in ones count by name alone."""
    model_class = member_class(model)
    # The parameters hold whatever the model reads from elsewhere, such as a file of its own.
    parameters = None if is_ours(model_class) else model.parameters
    return code_of(model_class, solver_class(model_class), parameters)


def imported_code(models: Iterable[Model], functions: Iterable[object] = ()) -> list[str]:
    """Return the digests that another process must match, to run these models and functions.

    A script's own code is left out, since it travels with the job.
    """
    codes = [model_code(model) for model in models if _home(member_class(model)) not in _SCRIPT]
    codes += [code_of(function) for function in functions if _home(function) not in _SCRIPT]
    return [own_code(), *(code.digest for code in codes)]


def code_of(*roots: object) -> Code:
    """Digest the `roots`, and everything that can be reached from them.

    A library's module, class or function counts by its name, and is not looked into. The packages
    of the `roots` themselves, other than maintgym, are looked into wherever they are installed.
    """
    root_packages = set(map(_home, roots)) - {"maintgym"}
    digest = hashlib.sha256()
    libraries = {}
    pending: list[Any] = list(roots)
    numbers: dict[int, int] = {}  # by id, the order in which objects were first met
    held = []  # those objects, so that no other is given one of their ids

    while pending:
        item = pending.pop()
        if type(item) in _PLAIN:
            words = repr(item)
        elif id(item) in numbers:
            words = f"as {numbers[id(item)]}"
        elif library := _library_of(item, root_packages):
            words = f"{library} {getattr(item, '__qualname__', None) or item.__name__}"
            version = vars(sys.modules[library]).get("__version__")
            if version:
                libraries[library] = str(version)
        else:
            parts = list(_parts(item))
            if not isinstance(item, tuple | CodeType):  # which of those are shared is up to Python
                numbers[id(item)] = len(numbers)
                held.append(item)
            words = f"{type(item).__name__} of {len(parts)}"
            pending += parts
        digest.update(f"{words}\n".encode(errors="replace"))
    return Code(digest=digest.hexdigest(), libraries=libraries)


# Whose code an object is.


def _package(item: Any) -> str | None:
    """Return the top package of a module, a class or a function, or None for data."""
    if isinstance(item, ModuleType):
        return item.__name__.partition(".")[0]
    if isinstance(item, type) or inspect.isfunction(item) or inspect.isbuiltin(item):
        return str(item.__module__).partition(".")[0]
    return None


def _home(item: Any) -> str | None:
    """Return the package of a class, or of the code that calling `item` runs."""
    if isinstance(item, functools.partial):
        return _home(item.func)
    item = getattr(item, "__func__", item)  # a bound method's function
    package = _package(item)
    if package:
        return package
    return _package(type(item)) if callable(item) else None


def _library_of(item: object, root_packages: set[str | None]) -> str | None:
    """Return the library that `item` belongs to: maintgym, Python's own or an installed package.

    It is None for data, and for a user's code, which includes all of the `root_packages`.
    """
    package = _package(item)
    if not package or package in root_packages or package in _SCRIPT or package not in sys.modules:
        return None
    if package == "maintgym" or package in sys.stdlib_module_names:
        return package
    file = str(getattr(sys.modules[package], "__file__", ""))
    return package if _is_installed(file) else None


def _is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "site-packages" in path


# What an object is made of.


def _parts(item: Any) -> Iterable[object]:
    """Return the objects that decide how `item` behaves, in the same order in every process."""
    if isinstance(item, FunctionType):
        closure = inspect.getclosurevars(item).nonlocals
        defaults = item.__defaults__, item.__kwdefaults__
        return item.__code__, defaults, closure, vars(item), dict(_named_by(item))
    if isinstance(item, CodeType):  # without its lines' numbers, which a comment would move
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, type):
        return _parts_of_class(item)
    if isinstance(item, ModuleType):
        return [(name, value) for name, value in vars(item).items() if not name.startswith("__")]

    if isinstance(item, np.ndarray) and item.dtype != object:
        return str(item.dtype), item.shape, hashlib.sha256(item.tobytes()).hexdigest()
    if is_a(item, "torch.Tensor"):  # its pickle holds its address
        return [item.detach().cpu().tolist()]
    if isinstance(item, Mapping):
        return type(item), getattr(item, "default_factory", None), *item.items()
    if isinstance(item, set | frozenset):
        return sorted(item, key=repr)
    if isinstance(item, tuple | list):
        return type(item), *item

    # A model or a distribution counts by its fields. Its other attributes appear as it is used.
    if isinstance(item, Model):
        return type(item), [getattr(item, name) for name in type(item).model_fields]
    if dataclasses.is_dataclass(item) and is_ours(type(item)):
        names = [field.name for field in dataclasses.fields(item) if field.compare]
        return type(item), [getattr(item, name) for name in names]
    return _parts_of_object(item)


def _parts_of_class(item: type) -> Iterable[object]:
    """Return a class's name, bases and attributes, and any pydantic fields' defaults and limits."""
    attributes = {
        name: value for name, value in vars(item).items() if not name.startswith(_BOOKKEEPING)
    }
    fields = item.model_fields if issubclass(item, pydantic.BaseModel) else {}
    declared = [
        (name, field.default, field.default_factory, field.metadata)
        for name, field in fields.items()
    ]
    return item.__name__, item.__bases__, attributes, declared


def _parts_of_object(item: Any) -> Iterable[object]:
    """Return the function beneath a decorator, or else what pickling the object would store."""
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, functools.cached_property):
        return [item.func]
    if isinstance(item, staticmethod | classmethod) or is_a(item, *_PLAIN_WRAPPERS):
        return [item.__wrapped__]
    if item is np.random.mtrand._rand:  # NumPy's global generator, which SciPy's laws hold
        return []
    try:
        reduced = item.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:  # a lock or an open file has no value to compare
        return [type(item)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _named_by(function: FunctionType) -> Iterator[tuple[str, object]]:
    """Yield, by name, the globals that a function uses and the user's source that it imports."""
    codes = [function.__code__]
    for code in codes:  # the list grows, so that nested functions are read too
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for name in code.co_names:
            if name in function.__globals__ and not name.startswith("__"):
                yield name, function.__globals__[name]

        # An import takes three instructions: its level, the names that it takes, and the module.
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        # So each instruction is paired with that two before it, whose level is 0 unless relative.
        for level, step in zip(steps, steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                is_relative = bool(level.argval)
                module = function.__module__ if is_relative else step.argval
                yield f"import {step.argval}", _sources(module.partition(".")[0])


def _sources(top: str) -> list[bytes]:
    """Read the source of a user's top-level module or whole package, without importing it.

    A library gives none.
    """
    spec = None if top in _SCRIPT else importlib.util.find_spec(top)
    if spec is None or top == "maintgym":
        return []
    folders = spec.submodule_search_locations or []
    place = next(iter(folders), spec.origin or "")
    if _is_installed(place) or not Path(place).exists():
        return []
    files = sorted(Path(place).rglob("*.py")) if folders else [Path(place)]
    return [file.read_bytes() for file in files]
