"""Saves, compares and restores an environment's state: all that changes, less what is ignored.

Nothing is taken to be state until it is seen to change. All the rest is watched, and a change
there starts the listing again with that place added.
"""

from __future__ import annotations

import builtins
import copy
import operator
import pickle
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from enum import Enum
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.lookup import is_a
from maintgym.exact.tabulation.continuous import Draw, ValueNeeded
from maintgym.exact.tabulation.generators import stand_in_for
from maintgym.exact.tabulation.survey import (
    CONTAINERS,
    SCALARS,
    Holder,
    Survey,
    attributes_of,
    is_foreign_container,
    items_in,
)

WATCHED_AT_ONCE = 200
"""Entries. A larger container is compared less often, so that watching stays cheap."""
BOOKKEEPERS = tuple(
    f"{package}.{name}"
    for package in ("gymnasium", "gym", "stable_baselines3")
    for name in ("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor")
)
"""The libraries' wrappers that only check or count. What they keep is never state."""


class _Absent(Enum):
    ABSENT = "not set"


ABSENT = _Absent.ABSENT
Key = tuple[Hashable, ...]
"""A state as something to compare, with an entry for each slot that is not ignored."""
Values = tuple[Any, ...]
"""What the slots hold: first those of the state, and then the ignored ones."""


class Slot(NamedTuple):
    """One named place in one holder."""

    holder: Holder
    name: str

    @property
    def path(self) -> str:
        """How the user would name it, such as `crew.days`."""
        return self.holder.prefix + self.name


class Changed(BaseException):
    """Says that a place which was taken as constant has changed."""

    def __init__(self, slots: list[Slot]) -> None:
        self.slots = slots


class Named(tuple[tuple[Hashable, Hashable], ...]):
    """A dictionary or an object within a key, as its names with their values."""


def named_parts(path: str, part: Hashable) -> Iterator[tuple[str, Hashable]]:
    """Split an entry of a key into the values that a user could name, each with its path."""
    if isinstance(part, Named) and part and all(isinstance(name, str) for name, _ in part):
        for name, value in part:
            yield from named_parts(f"{path}.{name}", value)
    else:
        yield path, part


class Tracker:
    """Follows the `changing` slots of a surveyed environment."""

    def __init__(self, survey: Survey, changing: Sequence[Slot], ignore: Collection[str]) -> None:
        self._survey = survey
        self._ignore = frozenset(ignore)
        self._ignored_ends = {".".join(name.split(".")[-2:]) for name in ignore}
        self.ignored = [slot for slot in changing if self._is_ignored(slot)]
        self.slots = [slot for slot in changing if not self._is_ignored(slot)]
        self._places = [(slot.holder.values, slot.name) for slot in (*self.slots, *self.ignored)]
        self._names = [slot.name for slot in self.slots]

    def _is_ignored(self, slot: Slot) -> bool:
        owner = slot.holder.owner
        if f"{type(owner).__module__.partition('.')[0]}.{type(owner).__name__}" in BOOKKEEPERS:
            return True
        return any(f".{slot.path}".endswith(f".{name}") for name in self._ignore)

    def values(self) -> Values:
        """Return what the slots hold now. Nothing is copied."""
        return tuple([values.get(name, ABSENT) for values, name in self._places])

    def key(self, values: Values) -> Key:
        """Return the state in some `values`, in a form that is equal only for an equal state."""
        # The ignored values come last and have no entry in `_names`, so `zip` drops them.
        objects: dict[int, int] = {}
        return tuple(
            [
                value if type(value) in SCALARS else self._frozen(value, name, objects)
                for name, value in zip(self._names, values, strict=False)
            ]
        )

    def parts(self, key: Key) -> dict[str, Hashable]:
        """Return the values in a key by their paths."""
        entries = zip(self.slots, key, strict=True)
        return dict(pair for slot, part in entries for pair in named_parts(slot.path, part))

    def value_counts(self, states: Collection[Key]) -> dict[str, int]:
        """Count the values that each attribute takes in some `states`."""
        values = defaultdict[str, set[object]](set)
        for slot, column in zip(self.slots, zip(*states, strict=True), strict=False):
            for entry in set(column):
                for path, part in named_parts(slot.path, entry):
                    values[path].add(part)
        return {path: len(each) for path, each in values.items()}

    def _frozen(self, value: Any, name: str, objects: dict[int, int]) -> Hashable:
        """Return a hashable stand-in for a value. `objects` numbers those already met."""
        if type(value) in SCALARS or value is ABSENT:
            return value
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.shape, *value.ravel().tolist()
        if isinstance(value, dict):
            return self._named(value, name, objects)
        if isinstance(value, set | frozenset):
            return frozenset(self._frozen(item, name, objects) for item in value)
        if isinstance(value, (*CONTAINERS, tuple)):
            items = value.flat if isinstance(value, np.ndarray) else value
            return tuple([self._frozen(item, name, objects) for item in items])
        if isinstance(value, Draw):
            raise ValueNeeded(f"The environment keeps a continuous draw in {name}.", value)
        if stand_in_for(value) is not None:
            return "a generator"
        if is_foreign_container(value) and not self._survey.is_open(value):
            return _contents(value)
        if self._is_shared(value):
            return id(value)
        if isinstance(value, MethodType):
            return id(value.__func__), self._frozen(value.__self__, name, objects)
        if not self._survey.is_open(value):
            return _contents(value)
        if id(value) in objects:
            return "object", objects[id(value)]
        objects[id(value)] = len(objects)
        return self._named({"type": type(value).__name__, **attributes_of(value)}, name, objects)

    def _named(self, values: dict[Any, Any], name: str, objects: dict[int, int]) -> Named:
        """Freeze the entries of a dictionary or an object, leaving out those that are ignored."""
        ignored = self._ignored_ends
        return Named(
            (key, self._frozen(value, str(key), objects))
            for key, value in values.items()
            if not (ignored and (key in ignored or f"{name}.{key}" in ignored))
        )

    def _is_shared(self, value: object) -> bool:
        """Return whether all states hold this very object, and no copy of it."""
        is_code = isinstance(value, type | ModuleType | Enum)
        return is_code or id(value) in self._survey.fixed

    def copied(self, values: Values) -> Values:
        """Copy some values, so that no step can change them. What they share stays shared."""
        copies: dict[int, Any] = {}
        count = len(self.slots)
        state = [self._copy(value, copies) for value in values[:count]]
        logs = [copies.get(id(value)) or self._copy_log(value, copies) for value in values[count:]]
        return (*state, *logs)

    def _copy_log(self, value: Any, copies: dict[int, Any]) -> Any:
        """Copy an ignored value. The entries of a list are not copied, since it may be long."""
        if isinstance(value, Draw):  # a running total of rewards, which would gather terms
            return value.mean()
        return copy.copy(value) if isinstance(value, list | deque) else self._copy(value, copies)

    def _copy(self, value: Any, copies: dict[int, Any]) -> Any:
        """Copy a value as deeply as a step could change it. `copies` has those made, by id."""
        if type(value) in SCALARS or isinstance(value, Draw | FunctionType):
            return value
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, tuple):
            items = [self._copy(item, copies) for item in value]
            return getattr(value, "_make", tuple)(items)
        if isinstance(value, CONTAINERS):
            made = copies[id(value)] = copy.copy(value)
            if not isinstance(value, set):
                entries: Any = made.flat if isinstance(made, np.ndarray) else made
                for key, item in items_in(value):
                    if type(item) not in SCALARS:
                        entries[key] = self._copy(item, copies)
            return made
        if (stand_in := stand_in_for(value)) is not None:
            return stand_in
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self._copy(value.__self__, copies))
        if not self._survey.is_open(value):
            return copy.deepcopy(value) if is_foreign_container(value) else value
        if self._is_shared(value):
            return value
        made = copies[id(value)] = copy.copy(value)
        attributes = attributes_of(made)
        for name, item in list(attributes.items()):
            attributes[name] = self._copy(item, copies)
        return made

    def restorer(self, values: Values) -> Callable[[], None]:
        """Return a function that puts a fresh copy of some `values` in the slots."""
        places = self._places
        mutable = [k for k, value in enumerate(values) if type(value) not in SCALARS]
        is_simple = len({id(values[k]) for k in mutable}) == len(mutable) and all(
            _is_flat(values[k], is_log=k >= len(self.slots)) for k in mutable
        )

        def restore_simple() -> None:
            for (holder, name), value in zip(places, values, strict=True):
                holder[name] = value if type(value) in SCALARS else value.copy()

        def restore() -> None:
            """Put a copy of each value in its slot, and remove any name that was not set."""
            for (holder, name), value in zip(places, self.copied(values), strict=True):
                if value is ABSENT:
                    holder.pop(name, None)
                else:
                    holder[name] = value

        return restore_simple if is_simple else restore


def _is_flat(value: Any, is_log: bool) -> bool:
    """Return whether a value's own method `copy` makes it safe from any step."""
    if isinstance(value, list | deque) and is_log:
        return True
    return isinstance(value, CONTAINERS) and all(type(v) in SCALARS for _, v in items_in(value))


def _contents(value: object) -> Hashable:
    """Return what a library's object holds, or its identity if that cannot be read."""
    if is_a(value, "torch.Tensor"):  # its pickle holds its address
        return repr(value.tolist())  # type: ignore[attr-defined]
    if isinstance(value, FunctionType):
        return value.__code__, *(repr(cell.cell_contents) for cell in value.__closure__ or ())
    try:
        return pickle.dumps(value)
    except Exception:  # a lock or an open file
        return id(value)


class Watch:
    """Notices a change in any place that is taken as constant."""

    def __init__(self, survey: Survey, changing: Sequence[Slot]) -> None:
        known = {(id(slot.holder.values), slot.name) for slot in changing}
        self._bindings: list[_Bindings] = []
        self._contents: list[_Contents] = []
        self._checks = 0
        for holder in survey.holders:
            own = {name for place, name in known if place == id(holder.values)}
            names = [name for name in holder.names or holder.values if name not in own]
            if holder.names is not None:  # code is seldom rebound, and a space only gets seeded
                names = [name for name in names if _may_be_state(holder, name)]
            known |= {(id(holder.values), name) for name in names}
            constants = [holder.values.get(name, ABSENT) for name in names]
            if names or holder.names is None:
                bindings = _Bindings(
                    holder=holder, names=names, constants=constants, all_names=own | set(names)
                )
                self._bindings.append(bindings)
            for name, value in zip(names, constants, strict=True):
                contents = _Contents(Slot(holder, name), value, survey)
                if contents.size:
                    self._contents.append(contents)

    def check(self, thoroughly: bool = False) -> None:
        """Raise `Changed` if anything has. Large containers take turns, unless `thoroughly`."""
        self._checks += 1
        changed = []
        for holder, names, constants, all_names in self._bindings:
            values = holder.values
            for name, constant in zip(names, constants, strict=True):
                if values.get(name, ABSENT) is not constant:
                    changed.append(Slot(holder, name))
            if holder.names is None and not all_names.issuperset(values):
                changed += [Slot(holder, name) for name in values if name not in all_names]
        for contents in self._contents:
            is_due = thoroughly or not self._checks % contents.period
            if is_due and contents.differ() and contents.slot not in changed:
                changed.append(contents.slot)
        if changed:
            raise Changed(changed)


def _may_be_state(holder: Holder, name: str) -> bool:
    """Return whether a name needs watching. Code, built-ins and a space's attributes do not."""
    if is_a(holder.owner, "gymnasium.Space", "gym.Space"):
        return False
    if name not in holder.values:
        return not hasattr(builtins, name)
    return not isinstance(holder.values[name], type | FunctionType | ModuleType)


class _Bindings(NamedTuple):
    """The objects that some of a holder's names must stay bound to."""

    holder: Holder
    names: list[str]
    constants: list[Any]
    all_names: set[str]


class _Contents:
    """The containers within one slot's value, each with a copy to compare it with."""

    def __init__(self, slot: Slot, value: object, survey: Survey) -> None:
        self.slot = slot
        self._containers: list[Any] = []
        self._arrays: list[np.ndarray] = []
        is_foreign = is_foreign_container(value) and not survey.is_open(value)
        self._foreign = [value] if is_foreign else []
        pending = [value]
        seen = set()
        while pending:
            item = pending.pop()
            if isinstance(item, (*CONTAINERS, tuple)) and id(item) not in seen:
                seen.add(id(item))
                pending += [each for _, each in items_in(item)]
                if isinstance(item, np.ndarray):
                    self._arrays.append(item)
                elif not isinstance(item, tuple):
                    self._containers.append(item)

        self._copies = [copy.copy(container) for container in self._containers]
        self._bytes = [array.tobytes() for array in self._arrays]
        self._pickles = [_contents(each) for each in self._foreign]
        self.size = sum(1 + len(container) for container in self._containers)
        self.size += sum(1 + len(each) // 100 for each in self._bytes)  # bytes compare quickly
        self.size += sum(len(str(each)) for each in self._pickles)
        self.period = 1 + self.size // WATCHED_AT_ONCE

    def differ(self) -> bool:
        """Return whether any container has changed."""
        try:
            return (
                self._containers != self._copies
                or any(map(operator.ne, map(np.ndarray.tobytes, self._arrays), self._bytes))
                or list(map(_contents, self._foreign)) != self._pickles
            )
        except ValueError:  # an array has taken the place of another
            return True
