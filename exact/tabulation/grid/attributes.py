"""Finds the numbers that `grid` names within an environment's state, and reads and sets them."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.exact.tabulation.branching import Refusal
from maintgym.exact.tabulation.states import Key, Tracker, Values
from maintgym.exact.tabulation.survey import Survey, attributes_of

MOST_ATTRIBUTES = 3
"""A grid's points grow as a power of this."""
DEEPEST = 6
"""How deeply containers and objects may be nested. The limit also ends a walk round a cycle."""
_INDEXED = (dict, list, tuple, deque, np.ndarray)

Ranges = dict[str, tuple[float, float]]


class Attribute(NamedTuple):
    """One continuous number of the state."""

    path: str
    """How the user would name it, such as `wear` or `pumps[1].wear`."""
    slot: int
    """Its place in a tracker's values."""
    steps: tuple[Any, ...]
    """The keys, indices and attribute names that lead to it from the slot's value."""
    low: float
    high: float


def checked_ranges(grid: object) -> Ranges:
    """Check the argument `grid`, and return it with floats."""
    example = 'such as grid={"wear": (0, 10)}'
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise InputError(f"grid must give a range for each continuous attribute, {example}.")
    ranges = {}
    for name, ends in grid.items():
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"grid: {name} needs a finite range from low to high, {example}; not {ends!r:.60}."
            )
        ranges[name] = low, high
    return ranges


class ContinuousState:
    """The continuous numbers of a tracked environment. All the rest of its state is discrete."""

    def __init__(self, tracker: Tracker, survey: Survey, ranges: Ranges) -> None:
        self._tracker = tracker
        numbers = [
            (path, place, steps)
            for place, (slot, value) in enumerate(
                zip(tracker.slots, tracker.values(), strict=False)
            )
            for path, steps in _numbers_in(value, slot.path, (), survey)
        ]
        found = {}
        for name, (low, high) in ranges.items():
            named = [number for number in numbers if _is_named(number[0], name)]
            if not named:
                paths = [path for path, _, _ in numbers]
                raise InputError(
                    f"grid: {name} is no number that the environment's steps change, or it is in "
                    f"ignore. The numbers that change are {paths[:20]}."
                )
            for path, slot, steps in named:
                found[path] = Attribute(path=path, slot=slot, steps=steps, low=low, high=high)
        self.each = list(found.values())
        if len(found) > MOST_ATTRIBUTES:
            raise TooLargeError(
                f"grid names {len(found)} numbers, and more than {MOST_ATTRIBUTES} are out of "
                f"reach. Name only the continuous ones among {list(found)[:20]}."
            )
        self._are_nested = any(attribute.steps for attribute in self.each)
        self._zeros = [0.0] * len(found)
        self._slots = {attribute.slot for attribute in self.each}
        held = [id(value) for value in tracker.values() if not isinstance(value, Real)]
        self._fill_their_slots = len(set(held)) == len(held) and all(
            _is_all_continuous(tracker.values()[slot], sum(a.slot == slot for a in self.each))
            for slot in self._slots
        )
        """Whether the slots hold nothing discrete, and no two of them hold the same object."""

    def read(self, values: Values) -> list[float]:
        """Return the continuous numbers in a tracker's values."""
        numbers = []
        for attribute in self.each:
            value = values[attribute.slot]
            try:
                for step in attribute.steps:
                    value = _entries(value)[step]
                numbers.append(float(value))
            except (TypeError, LookupError):
                raise Refusal(
                    f"grid: {attribute.path} must hold a number after every reset and step."
                ) from None
        return numbers

    def placed(self, values: Values, numbers: Sequence[float]) -> Values:
        """Return some values with other continuous `numbers`. The given ones are not changed."""
        changed = list(self._tracker.copied(values) if self._are_nested else values)
        for attribute, number in zip(self.each, numbers, strict=True):
            changed[attribute.slot] = _with(changed[attribute.slot], attribute.steps, number)
        return tuple(changed)

    def discrete_key(self, values: Values) -> Key:
        """Return the state in some values, but for its continuous numbers."""
        if not self._fill_their_slots:
            return self._tracker.key(self.placed(values, self._zeros))
        blanked = list(values)  # which spares a copy of the whole state
        for slot in self._slots:
            blanked[slot] = 0.0
        return self._tracker.key(tuple(blanked))


def _is_all_continuous(value: Any, count: int) -> bool:
    """Return whether a value is just so many numbers: one, or a flat array or list of them."""
    if isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) == 1:
        return len(value) == count and all(isinstance(entry, Real) for entry in value)
    return isinstance(value, Real)


def _numbers_in(
    value: object, path: str, steps: tuple[Any, ...], survey: Survey
) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """Yield the path of each number within a value, with the steps that lead to it."""
    if isinstance(value, Real):
        yield path, steps
        return
    entries: list[tuple[Any, Any]] = []
    if isinstance(value, dict):
        entries = list(value.items())
    elif isinstance(value, np.ndarray) and not value.ndim:
        yield path, steps
    elif isinstance(value, _INDEXED):
        entries = list(enumerate(value))
    elif survey.is_open(value) and id(value) not in survey.fixed:
        entries = list(attributes_of(value).items())
    if len(steps) < DEEPEST:
        names = getattr(value, "_fields", None)  # of a named tuple
        for key, entry in entries:
            name = names[key] if names else key
            suffix = f".{name}" if isinstance(name, str) else f"[{name}]"
            yield from _numbers_in(entry, path + suffix, (*steps, key), survey)


def _is_named(path: str, name: str) -> bool:
    """Return whether a name matches the end of a path. One without an index matches every index."""
    return any(f".{form}".endswith(f".{name}") for form in (path, re.sub(r"\[.*?\]", "", path)))


def _entries(value: Any) -> Any:
    return value if isinstance(value, _INDEXED) else attributes_of(value)


def _with(value: Any, steps: tuple[Any, ...], number: float) -> Any:
    """Put a number where the steps lead, in place if that can be done, and return the whole."""
    if not steps:
        if isinstance(value, np.ndarray):
            return np.array(number)
        return type(value)(number) if isinstance(value, np.floating) else number
    if isinstance(value, tuple):
        items = _with(list(value), steps, number)
        return getattr(value, "_make", tuple)(items)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biu":  # as `reset` may leave it
        value = value.astype(float)
    entries = _entries(value)
    entries[steps[0]] = _with(entries[steps[0]], steps[1:], number)
    return value
