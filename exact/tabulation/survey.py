"""Finds every place where an environment can keep a value, and puts the values back afterwards.

The places are the attributes of the environment and of the user's objects that it holds, and the
globals, class attributes and closures that their code names. A library's own objects are not
looked into.
"""

from __future__ import annotations

import copy
import dis
import functools
import pickle
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, MutableMapping
from enum import Enum
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.lookup import is_a
from maintgym.exact.tabulation.generators import GENERATORS, stand_in_for

SCALARS = frozenset(
    {int, float, bool, complex, str, bytes, range, type(None), *np.sctypeDict.values()}
) - {np.void, np.object_}
"""The types whose values cannot change, and hold no others."""
CONTAINERS = (list, dict, set, deque, bytearray, np.ndarray)
_CODE = (type, FunctionType, ModuleType)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_GYMS = ("gymnasium", "gym")


class Attributes(MutableMapping[str, Any]):
    """Some attributes of an object that has no dictionary to write to, such as a class."""

    def __init__(self, owner: object, names: list[str]) -> None:
        self._owner = owner
        self._names = names

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self._owner, name)
        except (AttributeError, ValueError):  # an empty slot, or an empty cell
            raise KeyError(name) from None

    def __setitem__(self, name: str, value: object) -> None:
        setattr(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._owner, name)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def attributes_of(item: object) -> MutableMapping[str, Any]:
    """Return an object's attributes as a mapping that writes through, whether or not in slots."""
    slots = [name for kind in type(item).__mro__ for name in vars(kind).get("__slots__", ())]
    if not slots:
        return getattr(item, "__dict__", {})
    names = [name for name in (*slots, *getattr(item, "__dict__", ())) if name[:2] != "__"]
    return Attributes(item, names)


class Holder(NamedTuple):
    """An object, a class, a module or a closure, whose named values may change."""

    owner: object
    prefix: str
    """What goes before a value's name to give its path, such as `crew.`."""
    values: MutableMapping[str, Any]
    names: list[str] | None = None
    """Those that matter; or None for all, including any that are added later."""

    def current(self) -> dict[str, Any]:
        """Return the values that matter, as they are now."""
        names = self.values if self.names is None else self.names
        return {name: self.values[name] for name in names if name in self.values}


class Survey:
    """All that an environment can reach at one moment, with a copy to put back."""

    def __init__(self, env: object) -> None:
        self.holders: list[Holder] = []
        self.names: set[str] = set()
        """Every name that the user's objects and code use, for checking what `ignore` lists."""
        self.fixed: dict[int, object] = {}
        """By id, the objects that are known by their identity, and are never copied."""
        self.generators: dict[str, Any] = {
            "NumPy's global generator": np.random.mtrand._rand,
            "the global generator of random": random.random.__self__,  # type: ignore[attr-defined]
        }
        if sys.modules.get("torch"):
            self.generators["torch's global generator"] = sys.modules["torch"].default_generator
        self._packages: set[str] = set()
        self._containers: dict[int, tuple[Any, Any]] = {}
        self._pending: deque[tuple[object, str]] = deque([(env, "")])
        self._add_package(env)
        self._hold(Holder(owner=env, prefix="", values=attributes_of(env)), type(env))
        while self._pending:
            self._visit(*self._pending.popleft())
        self._saved = [holder.current() for holder in self.holders]
        self._generator_states = self.generator_states()

    def is_users(self, module: str | None) -> bool:
        """Return whether a module is the user's, or of the package that the environment is from."""
        package, _, rest = str(module).partition(".")
        if package in _GYMS:
            # Gym's own environments and wrappers keep state, just as a user's do.
            return rest.startswith(("envs.", "wrappers")) and rest != "envs.registration"
        if package in self._packages:
            return True
        is_standard = package in sys.stdlib_module_names and package != "__main__"
        file = str(getattr(sys.modules.get(package), "__file__", ""))
        is_installed = file.startswith(_INSTALLED) or "site-packages" in file
        return not (is_standard or is_installed or package == "maintgym")

    def is_open(self, item: object) -> bool:
        """Return whether an object's attributes are looked into."""
        if isinstance(item, (*_CODE, Enum)):
            return False
        is_layer = is_a(item, "gymnasium.Env", "gym.Env")
        return is_layer or type(item) is SimpleNamespace or self.is_users(type(item).__module__)

    def _add_package(self, env: object) -> None:
        self._packages.add(type(env).__module__.partition(".")[0])

    def _visit(self, item: Any, path: str) -> None:
        """Note one object, and queue all that it holds."""
        if type(item) in SCALARS or id(item) in self.fixed or id(item) in self._containers:
            return
        if isinstance(item, (*CONTAINERS, tuple, frozenset)):
            self._visit_container(item, path)
            return
        self.fixed[id(item)] = item
        if isinstance(item, GENERATORS):
            self.generators[path] = item
        elif isinstance(item, MethodType) or stand_in_for(item) is not None:
            self._pending += [(item.__self__, path), (getattr(item, "__func__", None), path)]
        elif isinstance(item, functools.partial):
            self._pending += [(part, path) for part in (item.func, item.args, item.keywords)]
        elif isinstance(item, _CODE):
            self._visit_code(item)
        elif is_a(item, "gymnasium.Space", "gym.Space"):  # its `sample` draws
            names = ["_np_random", "spaces"]
            self._hold(Holder(owner=item, prefix=f"{path}.", values=vars(item), names=names))
        elif self.is_open(item):
            if is_a(item, "gymnasium.Env", "gym.Env"):
                self._add_package(item)
            self._hold(
                Holder(owner=item, prefix=f"{path}.", values=attributes_of(item)), type(item)
            )

    def _visit_container(self, container: Any, path: str) -> None:
        """Save a copy of a container if it can change, and queue what it holds."""
        if isinstance(container, CONTAINERS):
            self._containers[id(container)] = container, copy.copy(container)
        if isinstance(container, dict):
            self.names.update(key for key in container if isinstance(key, str))
        for key, item in items_in(container):
            if type(item) not in SCALARS:
                self._pending.append((item, f"{path}[{key!r}]"))

    def _hold(self, holder: Holder, kind: type | None = None) -> None:
        """Note a holder, and queue its values. Also queue its class `kind`, with the bases."""
        self.fixed[id(holder.owner)] = holder.owner
        self.holders.append(holder)
        values = holder.current()
        self.names.update(values)
        self._pending += [(value, holder.prefix + name) for name, value in values.items()]
        self._pending += [(each, "") for each in kind.__mro__] if kind else []

    def _visit_code(self, item: type | FunctionType | ModuleType) -> None:
        """Note the values that one of the user's classes, functions or modules can change."""
        module = item.__name__ if isinstance(item, ModuleType) else item.__module__
        if not self.is_users(module):
            return
        if isinstance(item, FunctionType):
            self._visit_function(item)
            return
        members = {name: value for name, value in vars(item).items() if name[:1] != "_"}
        members |= {name: v for name, v in vars(item).items() if name in self.names}
        functions = [each for value in vars(item).values() for each in _functions_in(value)]
        if isinstance(item, type):
            self._pending += [(function, "") for function in functions]
        data = [name for name, value in members.items() if not hasattr(value, "__get__")]
        data = [name for name in data if name[:2] != "__"]
        if isinstance(item, ModuleType):  # only what the code that named the module may use
            used = [name for name in members if name in self.names and name[:2] != "__"]
            self._hold(Holder(owner=item, prefix=f"{module}.", values=vars(item), names=used))
        elif data and not issubclass(item, Enum):
            values = Attributes(item, data)
            self._hold(Holder(owner=item, prefix=f"{item.__name__}.", values=values, names=data))

    def _visit_function(self, function: FunctionType) -> None:
        """Note the globals, closure and defaults of a function, and the names that it uses."""
        codes = [function.__code__]
        used = set()
        # The list grows as it is read, to take in nested functions.
        for code in codes:
            codes += [each for each in code.co_consts if isinstance(each, CodeType)]
            self.names.update(code.co_names, (c for c in code.co_consts if isinstance(c, str)))
            steps = dis.get_instructions(code)
            used |= {step.argval for step in steps if step.opname.endswith("_GLOBAL")}
        if used:
            names = sorted(used)
            self._hold(Holder(owner=function, prefix="", values=function.__globals__, names=names))
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            # Python adds the cell `__class__` for `super()`, so it is no variable of the user's.
            if id(cell) not in self.fixed and name != "__class__":
                self.names.add(name)
                self._hold(Holder(owner=cell, prefix="", values=_Cell(cell, name), names=[name]))
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        self._pending += [(default, f"a default of {function.__name__}") for default in defaults]

    # Changing and restoring.

    def generator_states(self) -> dict[str, Any]:
        """Return the state of each real generator, by its name."""
        return {name: _state_of(generator) for name, generator in self.generators.items()}

    def used_generators(self) -> list[str]:
        """Name the real generators that have been drawn from, since they were last put back."""
        now = self.generator_states()
        before = self._generator_states
        return [name for name in now if _as_bytes(now[name]) != _as_bytes(before[name])]

    def seed_generators(self, run: int = 0) -> None:
        """Seed each real generator, so that a `run` of one number is the same every time."""
        first = run * len(self.generators)
        for seed, generator in enumerate(self.generators.values(), start=first):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(seed).state
            elif isinstance(generator, np.random.RandomState):
                kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
                generator.set_state(np.random.RandomState(kind(seed)).get_state(legacy=False))
            else:
                getattr(generator, "manual_seed", generator.seed)(seed)

    def install_stand_ins(self) -> None:
        """Put a stand-in in the place of each generator that the environment holds."""
        places: list[tuple[Any, Any]] = [(each.values, each.current()) for each in self.holders]
        for container, saved in self._containers.values():
            if isinstance(container, dict | list):
                places.append((container, dict(items_in(saved))))
        for place, values in places:
            for name, value in values.items():
                if type(value) not in SCALARS and (stand_in := stand_in_for(value)) is not None:
                    place[name] = stand_in

    def put_back(self) -> None:
        """Make everything as it was at the survey. Each container gets its contents in place."""
        for container, saved in self._containers.values():
            _refill(container, saved)
        for holder, saved in zip(self.holders, self._saved, strict=True):
            for name in holder.current():
                if name not in saved:
                    del holder.values[name]
            for name, value in saved.items():
                # The default `saved` is never one of the values, so a deleted name is set again.
                if holder.values.get(name, saved) is not value:
                    holder.values[name] = value
        for name, state in self._generator_states.items():
            _set_state(self.generators[name], state)

    def copy_foreign_containers(self) -> None:
        """Give the environment copies of libraries' containers, whose changes cannot be undone."""
        for holder in self.holders:
            for name, value in holder.current().items():
                if is_foreign_container(value) and not self.is_open(value):
                    holder.values[name] = copy.deepcopy(value)


class _Cell(Attributes):
    """A variable of a closure, under its name."""

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__("cell_contents")

    def __setitem__(self, name: str, value: object) -> None:
        super().__setitem__("cell_contents", value)

    def __init__(self, cell: object, name: str) -> None:
        super().__init__(cell, [name])


def items_in(container: Any) -> Iterator[tuple[Any, Any]]:
    """Yield a container's keys or positions with their items. An array of numbers yields none."""
    if isinstance(container, dict):
        return iter(container.items())
    if isinstance(container, np.ndarray):
        return enumerate(container.flat if container.dtype == object else ())
    return enumerate(() if isinstance(container, bytearray) else container)


def is_foreign_container(item: object) -> bool:
    """Return whether an object is like a data frame, a tensor or an iterator, and can be copied."""
    if isinstance(item, (*CONTAINERS, *_CODE)) or is_a(item, "gymnasium.Space", "gym.Space"):
        return False
    if not (hasattr(type(item), "__setitem__") or hasattr(type(item), "__next__")):
        return False
    try:
        pickle.dumps(item)
    except Exception:  # an open file, or a running generator
        return False
    return True


def _functions_in(member: object) -> list[FunctionType]:
    """List the functions behind a member of a class: a method or a property of any kind."""
    parts = [getattr(member, name, None) for name in ("__func__", "fget", "fset", "func")]
    return [each for each in (member, *parts) if isinstance(each, FunctionType)]


def _refill(container: Any, saved: Any) -> None:
    """Give a container its saved contents in place, so that all who hold it see them."""
    if isinstance(container, np.ndarray):
        if container.flags.writeable:
            container[...] = saved
    elif isinstance(container, list | bytearray):
        container[:] = saved
    elif isinstance(container, deque):
        container.clear()
        container.extend(saved)
    else:
        container.clear()
        container.update(saved)


def _state_of(generator: Any) -> Any:
    """Return a real generator's state; or None for the system's, which has none."""
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, random.SystemRandom):
        return None
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.get_state()  # torch's


def _set_state(generator: Any, state: Any) -> None:
    """Give a real generator a state that `_state_of` returned."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif not isinstance(generator, random.Random):
        generator.set_state(state)
    elif state is not None:
        generator.setstate(state)


def _as_bytes(state: Any) -> bytes:
    return pickle.dumps(state.tolist() if hasattr(state, "tolist") else state)
