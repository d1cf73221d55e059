"""Named state fields, and their coding as observations."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError, unknown


@dataclass(frozen=True)
class Feature:
    """A field of the state that the agent sees. It is observed as `gain * value / unit`.

    Args:
        name: What `read` and `observe` call it.
        high: Its largest value.
        usual: The top of its usual range, where that is far below `high`.
        grain: The smallest difference that matters.
        whole: Whether values are always multiples of `grain`.
        size: Its length, if it is a vector.
        states: Whether values are states of a chain, and so mean nothing on a longer chain.
        derived: Whether the other fields determine it.
        gain: What the top of the usual range is observed as.
        rows: How many such vectors there are, if it is a matrix. They are observed in turn.
        low: Its smallest value. Only the context of a suite goes below 0.

    Example:
        >>> from maintgym import envs
        >>> envs.Feature("stock", high=500, usual=20).unit
        20
    """

    name: str
    high: float
    usual: float | None = None
    grain: float = 1
    whole: bool = True
    size: int | None = None
    states: bool = False
    derived: bool = False
    gain: float = 1
    rows: int | None = None
    low: float = 0

    @property
    def unit(self) -> float:
        """The top of the usual range."""
        return self.usual or max(self.high, self.grain)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one value: empty for a number."""
        return tuple(length for length in (self.rows, self.size) if length)

    @property
    def width(self) -> int:
        """How many columns of an observation it takes."""
        return math.prod(self.shape)


def columns(features: Sequence[Feature]) -> list[Feature]:
    """The feature behind each column of an observation."""
    return [feature for feature in features for _ in range(feature.width)]


@functools.lru_cache(maxsize=256)
def _table(features: tuple[Feature, ...]) -> np.ndarray:
    """By column: the largest value, the value observed as 1, and 1 / grain if it is whole."""
    rows = [[max(f.high, f.grain), f.unit / f.gain, f.whole / f.grain] for f in columns(features)]
    return np.array(rows, float).T.copy()


def scaling(features: Sequence[Feature]) -> np.ndarray:
    """Two rows: each column's largest value, and the value that is observed as 1."""
    return _table(tuple(features))[:2].copy()


@jit
def _decode(observations: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Compiled, since NumPy is slow along rows of two or three."""
    values = np.empty(observations.shape)
    for i in range(len(observations)):
        for j in range(observations.shape[1]):
            value, per_grain = observations[i, j] * table[1, j], table[2, j]
            values[i, j] = np.rint(value * per_grain) / per_grain if per_grain else value
    return values


def decode(features: Sequence[Feature], observations: ArrayLike) -> np.ndarray:
    """The visible columns of the state, with whole values rid of float32 rounding."""
    table, observations = _table(tuple(features)), np.array(observations, float, order="C")
    if observations.shape[-1:] != table.shape[1:]:
        raise InputError(
            f"observations have shape {observations.shape}, but this model's have "
            f"{table.shape[1]} columns."
        )
    return _decode(observations.reshape(-1, table.shape[1]), table).reshape(observations.shape)


def state_rows(features: Sequence[Feature], observations: ArrayLike) -> np.ndarray:
    """One observation or a batch, as the rows of state that compiled code takes."""
    return np.ascontiguousarray(np.atleast_2d(decode(features, observations)))


def encode(features: Sequence[Feature], values: np.ndarray) -> np.ndarray:
    high, unit, _ = _table(tuple(features))
    return (np.minimum(values, high) / unit).astype(np.float32)


def split(features: Sequence[Feature], values: np.ndarray) -> dict[str, np.ndarray]:
    """Columns as named fields. Counts come as integers, so that they can index."""
    named, start = {}, 0
    for feature in features:
        part = values[..., start : start + feature.width] if feature.size else values[..., start]
        if feature.rows:
            part = part.reshape(*values.shape[:-1], *feature.shape)
        named[feature.name] = part.astype(int) if feature.whole and feature.grain == 1 else part
        start += feature.width
    return named


def join(features: Sequence[Feature], named: Mapping[str, ArrayLike]) -> np.ndarray:
    """Named fields as columns, broadcast together. A field that is left out is 0."""
    names = [feature.name for feature in features]
    for name in named:
        if name not in names:
            raise unknown("state field", name, names)
    try:
        parts = [_as_columns(f, np.asarray(named.get(f.name, 0), float)) for f in features]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        values, start = np.empty((*shape, sum(f.width for f in features))), 0
        for feature, part in zip(features, parts, strict=True):
            values[..., start : start + feature.width] = part
            start += feature.width
    except ValueError:
        sizes = [
            f"{f.name} needs {' by '.join(map(str, f.shape))} entries" for f in features if f.size
        ]
        needs = ", ".join([*sizes, "all fields must be numbers that broadcast together"])
        raise InputError(f"The state does not fit this model: {needs}.") from None
    return values


def _as_columns(feature: Feature, part: np.ndarray) -> np.ndarray:
    if feature.rows:
        whole = np.broadcast_to(part, (*part.shape[:-2], *feature.shape))
        return whole.reshape(*part.shape[:-2], feature.width)
    return part if feature.size and part.ndim else part[..., None]
