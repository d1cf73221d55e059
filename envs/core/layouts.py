"""Turns an observation or an action of any shape into a flat list of numbers, and back.

A `Layout` says where the numbers go: in a lone number, an array, or any nest of tuples, lists and
dictionaries. It is plain data, so it can be stored with a model. Spaces are stored likewise.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError

_PYTHON_NUMBERS = {"int": int, "float": float, "bool": bool}
_NUMBERS = (int, float, np.number, np.bool_)


class Layout(NamedTuple):
    """The shape and the types of one observation or action."""

    kind: str
    """`int`, `float` or `bool` for Python's; `scalar` or `array` for NumPy's; or a container's
    type: `tuple`, `list` or `dict`."""
    dtype: str = "float64"
    shape: tuple[int, ...] = ()
    parts: tuple["Layout", ...] = ()
    keys: tuple[str, ...] = ()
    """A dictionary's, in its own order. Its numbers are listed in the keys' sorted order."""

    @property
    def width(self) -> int:
        """How many numbers it holds."""
        if self.kind in ("tuple", "list", "dict"):
            return sum(part.width for part in self.parts)
        return math.prod(self.shape)


def layout_of(value: object) -> Layout:
    """Return the layout of one observation or action."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return Layout(kind, dtype=value.dtype.name, shape=value.shape)
    if isinstance(value, bool):
        return Layout("bool", dtype="bool")
    if isinstance(value, int):
        return Layout("int", dtype="int64")
    if isinstance(value, float):
        return Layout("float")
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return Layout(kind, parts=tuple(map(layout_of, value)))
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return Layout("dict", parts=tuple(map(layout_of, value.values())), keys=tuple(value))
    raise InputError(
        "An observation must be a number, an array of numbers, or tuples, lists and dictionaries "
        f"of those; not {value!r:.60}."
    )


def layout_from(plain: Any) -> Layout:
    """Rebuild a layout from the lists that JSON makes of it."""
    kind, dtype, shape, parts, keys = plain
    parts = tuple(map(layout_from, parts))
    return Layout(kind, dtype=dtype, shape=tuple(shape), parts=parts, keys=tuple(keys))


def flatten(value: Any) -> list[float]:
    """List the numbers in one observation or action."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, _NUMBERS):
        return [value]  # type: ignore[list-item]
    if isinstance(value, Mapping):
        return [number for key in sorted(value) for number in flatten(value[key])]
    if isinstance(value, tuple | list):
        return [number for part in value for number in flatten(part)]
    return [value]


def flatten_batch(layout: Layout, batch: Any) -> np.ndarray:
    """Return a row of numbers for each item of a batch, which has an array for each part."""
    if isinstance(batch, Mapping):
        by_key = dict(zip(layout.keys, layout.parts, strict=True))
        return np.hstack([flatten_batch(by_key[key], batch[key]) for key in sorted(by_key)])
    if isinstance(batch, tuple) and layout.kind == "tuple":
        parts = zip(layout.parts, batch, strict=True)
        return np.hstack([flatten_batch(part, values) for part, values in parts])
    return np.asarray(batch).reshape(-1, layout.width)


def unflatten(layout: Layout, numbers: np.ndarray) -> Any:
    """Build one observation or action from its numbers; or a batch, from a row for each item.

    A batch has an array for each part, as Gymnasium's vector environments lay it out.
    """
    if layout.kind == "dict":
        by_key = dict(zip(layout.keys, layout.parts, strict=True))
        keys = sorted(by_key)
        built = dict(zip(keys, _parts([by_key[key] for key in keys], numbers), strict=True))
        return {key: built[key] for key in layout.keys}
    if layout.kind == "tuple":
        return tuple(_parts(list(layout.parts), numbers))
    if layout.kind == "list":
        return list(_parts(list(layout.parts), numbers))
    array = numbers.astype(layout.dtype).reshape((*numbers.shape[:-1], *layout.shape))
    if numbers.ndim > 1 or layout.kind == "array":
        return array
    return array[()] if layout.kind == "scalar" else _PYTHON_NUMBERS[layout.kind](array)


def _parts(layouts: list[Layout], numbers: np.ndarray) -> Iterator[Any]:
    first = 0
    for layout in layouts:
        yield unflatten(layout, numbers[..., first : first + layout.width])
        first += layout.width


def dtypes(layout: Layout) -> list[str]:
    """List the type of each number."""
    if layout.kind == "dict":
        parts = [part for _, part in sorted(zip(layout.keys, layout.parts, strict=True))]
        return [dtype for part in parts for dtype in dtypes(part)]
    if layout.kind in ("tuple", "list"):
        return [dtype for part in layout.parts for dtype in dtypes(part)]
    return [layout.dtype] * layout.width


def column_names(layout: Layout, name: str) -> list[str]:
    """Name each number: by its key in a dictionary, and else by `name` and its position."""
    if layout.kind == "dict":
        by_key = dict(zip(layout.keys, layout.parts, strict=True))
        prefix = f"{name}_" if any(part.kind == "dict" for part in layout.parts) else ""
        return [each for key in sorted(by_key) for each in column_names(by_key[key], prefix + key)]
    return [name] if layout.width == 1 else [f"{name}_{k}" for k in range(layout.width)]


# Spaces.


def space_to_dict(space: Any) -> PlainData:
    """Describe a space as plain data. It is known by its class's name, so old Gym's do too."""
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if "Discrete" in kinds:
        return {"kind": "Discrete", "n": int(space.n), "start": int(getattr(space, "start", 0))}
    if "MultiDiscrete" in kinds:
        start = getattr(space, "start", np.zeros_like(space.nvec))
        counts = {"nvec": space.nvec.tolist(), "start": start.tolist()}
        return {"kind": "MultiDiscrete", **counts, "dtype": np.dtype(space.dtype).name}
    if "MultiBinary" in kinds:
        return {"kind": "MultiBinary", "n": np.asarray(space.n).tolist()}
    if "Box" in kinds:
        # JSON has no infinity, so the ends are text.
        ends = {"low": space.low.astype(str).tolist(), "high": space.high.astype(str).tolist()}
        return {"kind": "Box", **ends, "dtype": space.dtype.name}
    if "Tuple" in kinds:
        return {"kind": "Tuple", "spaces": [space_to_dict(part) for part in space.spaces]}
    if "Dict" in kinds:
        parts = [[key, space_to_dict(part)] for key, part in space.spaces.items()]
        return {"kind": "Dict", "spaces": parts}
    raise InputError(
        f"{space!r:.60} is not a Discrete, MultiDiscrete, MultiBinary, Box, Tuple or Dict space."
    )


def space_from_dict(plain: PlainData) -> spaces.Space:
    """Build a Gymnasium space from what `space_to_dict` gave."""
    kind = plain["kind"]
    if kind == "Discrete":
        return spaces.Discrete(plain["n"], start=plain["start"])
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(plain["nvec"], dtype=plain["dtype"], start=plain["start"])
    if kind == "MultiBinary":
        return spaces.MultiBinary(plain["n"])
    if kind == "Box":
        dtype = np.dtype(plain["dtype"])
        low, high = (np.array(plain[end]).astype(dtype) for end in ("low", "high"))
        return spaces.Box(low, high, dtype=dtype.type)
    if kind == "Tuple":
        return spaces.Tuple([space_from_dict(part) for part in plain["spaces"]])
    return spaces.Dict([(key, space_from_dict(part)) for key, part in plain["spaces"]])


def space_layout(space: spaces.Space) -> Layout:
    """Return the layout of a space's items. A `Discrete` one is Python's int."""
    if isinstance(space, spaces.Tuple):
        return Layout("tuple", parts=tuple(map(space_layout, space.spaces)))
    if isinstance(space, spaces.Dict):
        parts = tuple(map(space_layout, space.spaces.values()))
        return Layout("dict", parts=parts, keys=tuple(space.spaces))
    if isinstance(space, spaces.Discrete):
        return Layout("int", dtype="int64")
    return Layout("array", dtype=np.dtype(space.dtype).name, shape=tuple(space.shape or ()))


def space_ends(space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most of each number of a space's items."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        held: Any = space.spaces
        parts = [held[key] for key in sorted(held)] if isinstance(space, spaces.Dict) else held
        lows, highs = zip(*map(space_ends, parts), strict=True)
        return np.concatenate(lows), np.concatenate(highs)
    if isinstance(space, spaces.Discrete):
        low, high = space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.Box):
        low, high = space.low, space.high
    else:
        low, high = np.zeros(space.shape or ()), np.ones(space.shape or ())
    return np.ravel(low).astype(float), np.ravel(high).astype(float)
