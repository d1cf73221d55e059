"""Numba, as this package uses it: without allocation, and cached on disk.

Both rest on parts of Numba that are not public. Where one is missing, the code is only slower.
"""

import contextlib
import hashlib
import os
import pkgutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from maintgym.envs.atomic import write_trial

F = TypeVar("F", bound=Callable[..., object])
Numbers: TypeAlias = float | np.ndarray
"""A cost formula gets one number from the simulator, and an array from the solver."""


def _private(name: str) -> Any:
    """Return a part of Numba by its `module:name`, or None if this version lacks it."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _offered(**options: object) -> dict[str, object]:
    """Return those of some private options that this version of Numba takes."""
    known = _private("numba.core.cpu:CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


_NO_C_CALLERS = _offered(no_cfunc_wrapper=True)  # which saves a tenth of the time to compile
# `_nrt` turns off Numba's runtime, and with it the making of arrays: counting references to them
# would cost more than a step does. The "numpy" error model divides by zero without raising.
COMPILE_OPTIONS: dict[str, object] = {
    "error_model": "numpy",
    **_offered(_nrt=False),
    **_NO_C_CALLERS,
}
_FunctionCache: Any = _private("numba.core.caching:FunctionCache") or object


def compiled(function: F) -> F:
    """Mark a plain function, so that a model's compiled loop may call it.

    Use it on the `step` and `nearest` of a model of your own, and on all that they call. Numba
    compiles them when the model is first played, and reports then what it cannot compile. Each
    index is checked; the environment variable `NUMBA_BOUNDSCHECK=0` turns that off.

    Args:
        function: Works on numbers, named tuples and existing arrays. It must not create arrays.

    Returns:
        The same function, which Python can still call.

    Example:
        >>> from maintgym import envs
        >>> @envs.compiled
        ... def shortfall(demand, stock):
        ...     return max(demand - stock, 0)
        >>> shortfall(5, 3)
        2
    """
    # Only users' code pays for the checking of indices.
    checked = not is_ours(function)
    return register_jitable(forceinline=True, boundscheck=checked, **COMPILE_OPTIONS)(function)


def is_ours(function: Callable[..., object]) -> bool:
    """Return whether a function or a class is this package's, and not a user's."""
    return str(getattr(function, "__module__", "")).startswith("maintgym.")


class _DiskCache(_FunctionCache):
    """Numba's cache of compiled code, in which a fault costs only the time to compile.

    Damage can show as nearly any error, so all are caught.
    """

    def load_overload(self, *arguments: object) -> object:
        with contextlib.suppress(Exception):
            return super().load_overload(*arguments)
        with contextlib.suppress(OSError):
            self.flush()  # empty the damaged index, so that the next save succeeds
        return None

    def save_overload(self, *arguments: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)

    def _index_key(self, *arguments: object) -> object:
        """Add a hash of all that the function uses to its key.

        Numba watches the function's own file alone, though it compiles in all that is used.
        """
        return super()._index_key(*arguments), functions_digest(self._py_func)


def jit(function: F, **options: object) -> F:
    """Compile with a disk cache, or without one where no folder can be written."""
    kernel = numba.njit(**_NO_C_CALLERS | options)(function)
    # Without our part of the key, a cache could give code that is out of date.
    if hasattr(_FunctionCache, "_index_key") and hasattr(kernel, "_cache"):
        with contextlib.suppress(RuntimeError, OSError, TypeError, AttributeError):
            if sys.platform == "win32" and not os.environ.get("NUMBA_CACHE_DIR"):
                # Numba's own trial would hang there, in a folder that denies access.
                write_trial(Path(function.__code__.co_filename).parent)
            kernel._cache = _DiskCache(function)
    return kernel


def bind(kernel: Callable[..., None], arguments: tuple[object, ...]) -> Callable[..., None]:
    """Return `kernel` for the types of `arguments`, to skip a dispatch slower than a step."""
    if not hasattr(kernel, "compile"):  # users' guarded loops, or NUMBA_DISABLE_JIT
        return kernel
    return kernel.compile(tuple(numba.typeof(argument) for argument in arguments))


def functions_digest(*functions: Callable[..., object]) -> str:
    """Hash the files behind `functions` and all that they call, and the constants in use."""
    parts: set[bytes] = set()
    seen = set()
    pending = list(functions)
    while pending:
        function = pending.pop()
        if function in seen:
            continue
        seen.add(function)

        source = Path(function.__code__.co_filename)
        if source.is_file():
            parts.add(source.read_bytes())
        for name, item in _globals_used(function):
            item = getattr(item, "py_func", item)  # the function inside a compiled one
            if isinstance(item, FunctionType):
                if is_ours(item) or item.__module__ == function.__module__:
                    pending.append(item)
            elif isinstance(item, int | float | tuple | np.number | np.ndarray):
                value = item.tolist() if isinstance(item, np.ndarray) else item
                parts.add(f"{function.__module__}.{name} = {value!r}".encode())
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()[:12]


def _globals_used(function: Callable[..., object]) -> Iterator[tuple[str, object]]:
    """Yield the name and value of each global that a function uses, or takes from a module."""
    names = function.__code__.co_names
    scope = function.__globals__
    modules = [scope[name] for name in names if isinstance(scope.get(name), ModuleType)]
    for namespace in scope, *map(vars, modules):
        for name in names:
            if name in namespace:
                yield name, namespace[name]
