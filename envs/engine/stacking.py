"""Lets one compiled loop play a different member of a suite in each row.

The members' parameters are stacked field by field, and a field that all share is kept once. A row
of state holds the suite's known columns, and then from `own_at` the member's own state:

    visible | context | unobserved | member's number || visible | unobserved | hidden

The context is the numbers in which the members differ. Unobserved columns are known to the optimum
and not to the agent, and hidden ones to neither.

The loops call the functions here, which Numba turns into nothing for a plain model. Throughout, `p`
is a model's parameters and `k` a member's number.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from maintgym.envs.engine.compiling import COMPILE_OPTIONS
from maintgym.envs.errors import InputError

Part: TypeAlias = Any
"""A model's parameters, or any number, array or tuple in them; or Numba's type of one."""


class Stacked(NamedTuple):
    """The `parameters` of a suite."""

    members: Part
    """All the members' parameters, as `stacked` gives them."""
    own_at: int
    """The column where the member's own state begins."""
    visible: int
    """How many columns a member's features take."""
    unobserved: int
    """How many columns its unobserved features take."""


class _Each(NamedTuple):
    """A number or an array for each member."""

    values: np.ndarray


class _Padded(NamedTuple):
    """An array for each member, where their shapes differ."""

    values: np.ndarray
    """By member, its array, padded with zeros to the largest shape."""
    shapes: np.ndarray
    """By member, its array's own shape."""


class _Shared(NamedTuple):
    """Arrays that several members have in common. Kept once each, they stay in the CPU's cache."""

    distinct: Part
    numbers: np.ndarray
    """By member, which of the distinct arrays it has."""


_UNPAD: dict[int, Callable[..., Part]] = {
    1: lambda part, k: (part.values[k, : part.shapes[k, 0]],),
    2: lambda part, k: (part.values[k, : part.shapes[k, 0], : part.shapes[k, 1]],),
    3: lambda part, k: (
        part.values[k, : part.shapes[k, 0], : part.shapes[k, 1], : part.shapes[k, 2]],
    ),
}
"""By an array's number of axes, what cuts member `k`'s own out of a `_Padded`."""


def stacked(parts: Sequence[Part], name: str = "parameters") -> Part:
    """Stack the members' parameters, or one part of each, into one value of the same form.

    `name` is what an error calls the part.
    """
    first = parts[0]
    if isinstance(first, tuple) and all(len(part) == len(first) for part in parts):
        names = getattr(first, "_fields", [name] * len(first))
        fields = map(stacked, zip(*parts, strict=True), names)
        return getattr(first, "_make", tuple)(fields)

    arrays = [np.asarray(part) for part in parts]
    keys = [(array.shape, array.dtype.str, array.tobytes()) for array in arrays]
    distinct = dict(zip(keys, parts, strict=True))
    if len(distinct) == 1:
        return first
    if len(distinct) < len(parts) and arrays[0].ndim:
        number_of = {key: number for number, key in enumerate(distinct)}
        numbers = np.array([number_of[key] for key in keys], np.uint32)
        return _Shared(distinct=stacked(list(distinct.values()), name), numbers=numbers)
    if len({array.shape for array in arrays}) == 1:
        return _Each(np.array(arrays))
    return _padded(arrays, name)


def _padded(arrays: Sequence[np.ndarray], name: str) -> _Padded:
    """Stack arrays of unlike shapes. Refuse them if their numbers of axes differ too."""
    axes = arrays[0].ndim
    if any(array.ndim != axes for array in arrays) or axes not in _UNPAD:
        raise InputError(f"The members' {name} differ in shape. Give them all the same sizes.")
    shapes = np.array([array.shape for array in arrays])
    dtype = np.result_type(*{array.dtype for array in arrays})
    values = np.zeros((len(arrays), *shapes.max(axis=0)), dtype)
    for padded, array in zip(values, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return _Padded(values=values, shapes=shapes)


def _picked(part: Part, k: int | np.integer) -> tuple[Part]:
    """Return member `k`'s own value of a stacked part.

    It comes in a tuple of one, since compiled code that never allocates can return no bare array.
    """
    if isinstance(part, _Each):
        return (part.values[k],)
    if isinstance(part, _Shared):
        return _picked(part.distinct, part.numbers[k])
    if isinstance(part, _Padded):
        return _UNPAD[part.shapes.shape[1]](part, k)
    if isinstance(part, tuple):
        return (getattr(part, "_make", tuple)(_picked(field, k)[0] for field in part),)
    return (part,)


def member_of(p: Part, state: np.ndarray) -> tuple[Part, np.ndarray]:
    """Return the parameters and the state that a model's own `step` and `nearest` take."""
    return _member_of(p, state) if isinstance(p, Stacked) else (p, state)


def _member_of(p: Part, state: np.ndarray) -> tuple[Part, np.ndarray]:
    """Return the parameters and the own state of the member that a suite's `state` names."""
    # The member's number is the last column before its own state.
    k = np.uint32(state[p.own_at - 1])
    return _picked(p.members, k)[0], state[p.own_at :]


def has_member(p: Part, state: np.ndarray) -> bool:
    """Return whether `member_of` can be used. A suite's state from an observation names none."""
    return not isinstance(p, Stacked) or len(state) > p.own_at


def copy_known(p: Part, state: np.ndarray) -> None:
    """Bring the suite's known columns up to date with the member's own state."""
    if isinstance(p, Stacked):
        _copy_known(p, state)


def _copy_known(p: Part, state: np.ndarray) -> None:
    """Copy the member's visible and unobserved columns to their places in a suite's `state`."""
    own = state[p.own_at :]
    for j in range(p.visible):
        state[j] = own[j]
    unobserved_at = p.own_at - 1 - p.unobserved
    for j in range(p.unobserved):
        state[unobserved_at + j] = own[p.visible + j]


# The same functions for Numba, which chooses by type as it compiles.

_OPTIONS = {"jit_options": {"forceinline": True, **COMPILE_OPTIONS}, "strict": False}


def _class_of(kind: Part) -> Part:
    """Return the named tuple's class behind one of Numba's types, or None if it is not of one."""
    return getattr(kind, "instance_class", None)


@overload(_picked, **_OPTIONS)
def _compiled_picked(part: Part, k: Part) -> Callable[..., Part]:
    """Return the code of `_picked` for a part of this type."""
    named = _class_of(part)
    if named is _Each:
        return lambda part, k: (part.values[k],)
    if named is _Shared:
        return lambda part, k: _picked(part.distinct, part.numbers[k])
    if named is _Padded:
        return _UNPAD[part[0].ndim - 1]  # the type of `values`, whose first axis is the member
    if not isinstance(part, types.BaseTuple) or not len(part):
        return lambda part, k: (part,)
    return lambda part, k: (_each_picked(part, k),)


@intrinsic
def _each_picked(typing: Part, part: Part, k: Part) -> Part:
    """Generate code for `_picked` of each field of a tuple, which Numba cannot build in a loop."""
    picked = typing.resolve_value_type(_picked)
    calls = [picked.get_call_type(typing, (field, k), {}) for field in part]
    result = types.BaseTuple.from_types([call.return_type[0] for call in calls], _class_of(part))

    def generate(context: Part, builder: Part, signature: Part, values: Part) -> Part:
        """Emit a call for each field, and gather the results. `values` are the two arguments."""
        fields = []
        for number, call in enumerate(calls):
            arguments = builder.extract_value(values[0], number), values[1]
            found = context.get_function(picked, call)(builder, arguments)
            fields.append(builder.extract_value(found, 0))
        return context.make_tuple(builder, result, fields)

    return result(part, k), generate


@overload(member_of, **_OPTIONS)
def _compiled_member_of(p: Part, state: Part) -> Callable[..., Part]:
    return _member_of if _class_of(p) is Stacked else lambda p, state: (p, state)


@overload(has_member, **_OPTIONS)
def _compiled_has_member(p: Part, state: Part) -> Callable[..., bool]:
    if _class_of(p) is Stacked:
        return lambda p, state: len(state) > p.own_at
    return lambda p, state: True


@overload(copy_known, **_OPTIONS)
def _compiled_copy_known(p: Part, state: Part) -> Callable[..., None]:
    return _copy_known if _class_of(p) is Stacked else lambda p, state: None
