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
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_PLAIN_WRAPPERS = "functools._lru_cache_wrapper", "numba.Dispatcher"
# Python's and pydantic's own records of a class, which vary between processes.
_BOOKKEEPING = ("__pydantic", "_abc_", "__doc__", "__signature__", "__firstlineno__", "__slotnames")


class Code(NamedTuple):
    digest: str
    libraries: dict[str, str]
    """The versions of the installed packages that it uses."""


@functools.cache
def own_code() -> str:
    """Our version, and our source too, which changes between versions in a clone."""
    return f"{__version__} {cache.packages_digest('envs', 'exact', 'agents')}"


def model_code(model: Model) -> Code:
    """Of a user's model and its solver. For a built-in one it is just of their names."""
    kind = member_class(model)
    # The parameters hold whatever the model reads from elsewhere, such as a file of its own.
    return code_of(kind, solver_class(kind), None if is_ours(kind) else model.parameters)


def imported_code(models: Iterable[Model], functions: Iterable[object] = ()) -> list[str]:
    """Digests that another process must match. A script's own code travels with the job."""
    codes = [model_code(model) for model in models if _home(member_class(model)) not in _SCRIPT]
    codes += [code_of(function) for function in functions if _home(function) not in _SCRIPT]
    return [own_code(), *(code.digest for code in codes)]


def code_of(*roots: object) -> Code:
    """The packages of the `roots` are read through, wherever they are installed."""
    read = set(map(_home, roots)) - {"maintgym"}
    digest, libraries = hashlib.sha256(), {}
    pending, seen = list[Any](roots), dict[int, tuple[int, object]]()
    while pending:
        item = pending.pop()
        if type(item) in _PLAIN:
            words = repr(item)
        elif id(item) in seen:
            words = f"as {seen[id(item)][0]}"
        elif (package := _package(item)) and package not in read and _is_library(package):
            words = f"{package} {getattr(item, '__qualname__', None) or item.__name__}"
            if version := vars(sys.modules[package]).get("__version__"):
                libraries[package] = str(version)
        else:
            parts = list(_parts(item))
            if not isinstance(item, tuple | CodeType):  # which of those are shared is up to Python
                seen[id(item)] = len(seen), item  # it is held, so that its id stays its own
            words = f"{type(item).__name__} of {len(parts)}"
            pending += parts
        digest.update(f"{words}\n".encode(errors="replace"))
    return Code(digest.hexdigest(), libraries)


def _package(item: Any) -> str | None:
    """That of a module, a class or a function; None for data."""
    if isinstance(item, ModuleType):
        return item.__name__.partition(".")[0]
    if isinstance(item, type) or inspect.isfunction(item) or inspect.isbuiltin(item):
        return str(item.__module__).partition(".")[0]
    return None


def _home(item: Any) -> str | None:
    """The package of a class, or of the code that calling `item` runs."""
    if isinstance(item, functools.partial):
        return _home(item.func)
    item = getattr(item, "__func__", item)
    return _package(item) or (_package(type(item)) if callable(item) else None)


def _is_library(package: str) -> bool:
    if package not in sys.modules or package in _SCRIPT:
        return False
    file = str(getattr(sys.modules[package], "__file__", ""))
    ours = package == "maintgym" or package in sys.stdlib_module_names
    return ours or _is_installed(file)


def _is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "site-packages" in path


def _parts(item: Any) -> Iterable[object]:
    if isinstance(item, FunctionType):
        cells = inspect.getclosurevars(item).nonlocals
        defaults = item.__defaults__, item.__kwdefaults__
        return item.__code__, defaults, cells, vars(item), dict(_named_by(item))
    if isinstance(item, CodeType):
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, type):
        own = {name: v for name, v in vars(item).items() if not name.startswith(_BOOKKEEPING)}
        fields = item.model_fields.items() if issubclass(item, pydantic.BaseModel) else ()
        given = [(name, f.default, f.default_factory, f.metadata) for name, f in fields]
        return item.__name__, item.__bases__, own, given
    if isinstance(item, ModuleType):
        return [part for part in vars(item).items() if not part[0].startswith("__")]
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
    if isinstance(item, Model):  # its other attributes appear as it is used
        return type(item), [getattr(item, name) for name in type(item).model_fields]
    if dataclasses.is_dataclass(item) and is_ours(type(item)):  # as do a distribution's
        return type(item), [getattr(item, f.name) for f in dataclasses.fields(item) if f.compare]
    return _parts_of_object(item)


def _parts_of_object(item: Any) -> Iterable[object]:
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, functools.cached_property):
        return [item.func]
    if isinstance(item, staticmethod | classmethod) or is_a(item, *_PLAIN_WRAPPERS):
        return [item.__wrapped__]
    if item is np.random.mtrand._rand:  # NumPy's global generator, which SciPy's laws hold
        return []
    try:
        reduced = item.__reduce_ex__(4)
    except Exception:  # a lock or an open file has no value to compare
        return [type(item)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _named_by(function: FunctionType) -> Iterator[tuple[str, object]]:
    """The globals that it names, and the user's source that it imports as it runs."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for name in code.co_names:
            if name in function.__globals__ and not name.startswith("__"):
                yield name, function.__globals__[name]
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, step in zip(steps, steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                name = function.__module__ if level.argval else step.argval  # if it is relative
                yield f"import {step.argval}", _sources(name.partition(".")[0])


def _sources(top: str) -> list[bytes]:
    """Of a module or a whole package, without importing it."""
    spec = None if top in _SCRIPT else importlib.util.find_spec(top)
    if spec is None or top == "maintgym":
        return []
    folders = spec.submodule_search_locations or []
    place = next(iter(folders), spec.origin or "")
    if _is_installed(place) or not Path(place).exists():
        return []
    files = sorted(Path(place).rglob("*.py")) if folders else [Path(place)]
    return [file.read_bytes() for file in files]
