"""Named state fields, and their coding as observations.

An observation has the features' columns side by side, in their order, with a matrix laid out row by
row. Learners space their levels by a feature's `grain`, even where it is not `whole`.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError, unknown

_HIGH, _DIVISOR, _PER_GRAIN = range(3)
"""The rows of `_coding_table`."""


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
        """The shape of one value, which is empty for a number."""
        return tuple(length for length in (self.rows, self.size) if length)

    @property
    def width(self) -> int:
        """How many columns of an observation it takes."""
        return math.prod(self.shape)


def total_width(features: Sequence[Feature]) -> int:
    """Return how many columns these features take together."""
    return sum(feature.width for feature in features)


def columns(features: Sequence[Feature]) -> list[Feature]:
    """Return the feature behind each column of an observation."""
    return [feature for feature in features for _ in range(feature.width)]


@functools.lru_cache(maxsize=256)
def _coding_table(features: tuple[Feature, ...]) -> np.ndarray:
    """Return how each column of an observation is coded, in three rows.

    They are its largest value, the value that is observed as 1, and 1 / grain if it is whole or 0
    if it is not.
    """
    by_column = [
        [
            max(feature.high, feature.grain),
            feature.unit / feature.gain,
            feature.whole / feature.grain,
        ]
        for feature in columns(features)
    ]
    # The copy makes the transpose contiguous, for the compiled `_decode`.
    return np.array(by_column, float).T.copy()


def scaling(features: Sequence[Feature]) -> np.ndarray:
    """Return two rows: each column's largest value, and the value that is observed as 1."""
    # The table is cached, so callers get a copy.
    return _coding_table(tuple(features))[_HIGH : _DIVISOR + 1].copy()


@jit
def _decode(observations: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Decode rows of observations. It is compiled, since NumPy is slow along short rows."""
    values = np.empty(observations.shape)
    for i in range(len(observations)):
        for j in range(observations.shape[1]):
            value = observations[i, j] * table[_DIVISOR, j]
            per_grain = table[_PER_GRAIN, j]
            values[i, j] = np.rint(value * per_grain) / per_grain if per_grain else value
    return values


def decode(features: Sequence[Feature], observations: ArrayLike) -> np.ndarray:
    """Return the visible columns of the state, with whole values rid of float32 rounding."""
    table = _coding_table(tuple(features))
    width = table.shape[1]
    observations = np.array(observations, float, order="C")
    if observations.shape[-1:] != (width,):
        raise InputError(
            f"observations have shape {observations.shape}, but this model's have {width} columns."
        )
    return _decode(observations.reshape(-1, width), table).reshape(observations.shape)


def state_rows(features: Sequence[Feature], observations: ArrayLike) -> np.ndarray:
    """Return one observation, or a batch, as the rows of state that compiled code takes."""
    return np.ascontiguousarray(np.atleast_2d(decode(features, observations)))


def encode(features: Sequence[Feature], values: np.ndarray) -> np.ndarray:
    """Return the observations of visible columns of the state, each capped at its largest value."""
    high, divisor, _ = _coding_table(tuple(features))
    return (np.minimum(values, high) / divisor).astype(np.float32)


def split(features: Sequence[Feature], values: np.ndarray) -> dict[str, np.ndarray]:
    """Split columns into named fields. Counts come as integers, so that they can index."""
    named = {}
    start = 0
    for feature in features:
        part = values[..., start : start + feature.width] if feature.size else values[..., start]
        if feature.rows:
            part = part.reshape(*values.shape[:-1], *feature.shape)
        is_count = feature.whole and feature.grain == 1
        named[feature.name] = part.astype(int) if is_count else part
        start += feature.width
    return named


def join(features: Sequence[Feature], named: Mapping[str, ArrayLike]) -> np.ndarray:
    """Join named fields into columns, broadcast together. A field that is left out is 0."""
    names = [feature.name for feature in features]
    for name in named:
        if name not in names:
            raise unknown("state field", name, names)

    try:
        parts = [_as_columns(feature, named.get(feature.name, 0)) for feature in features]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        values = np.empty((*shape, total_width(features)))
        start = 0
        for feature, part in zip(features, parts, strict=True):
            values[..., start : start + feature.width] = part
            start += feature.width
    except ValueError:
        sizes = [
            f"{feature.name} needs {' by '.join(map(str, feature.shape))} entries"
            for feature in features
            if feature.size
        ]
        needs = ", ".join([*sizes, "all fields must be numbers that broadcast together"])
        raise InputError(f"The state does not fit this model: {needs}.") from None
    return values


def _as_columns(feature: Feature, given: ArrayLike) -> np.ndarray:
    """Return a field's values with a last axis that broadcasts to the feature's columns."""
    part = np.asarray(given, float)
    if feature.rows:
        whole = np.broadcast_to(part, (*part.shape[:-2], *feature.shape))
        return whole.reshape(*part.shape[:-2], feature.width)
    return part if feature.size and part.ndim else part[..., None]
