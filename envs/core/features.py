"""Named state fields, and their coding as observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.errors import InputError, unknown


@dataclass(frozen=True)
class Feature:
    """A field of the state that the agent sees. It is observed as `gain * value / unit`.

    Args:
        name: What `read` and `observe` call it.
        high: Its largest value. The smallest is 0.
        usual: The top of its usual range, where that is far below `high`.
        grain: The smallest difference that matters.
        whole: Whether values are always multiples of `grain`.
        size: Its length, if it is a vector.
        states: Whether values are states of a chain, and so mean nothing on a longer chain.
        derived: Whether the other fields determine it.
        gain: What the top of the usual range is observed as.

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

    @property
    def unit(self) -> float:
        """The top of the usual range."""
        return self.usual or max(self.high, self.grain)

    @property
    def width(self) -> int:
        """How many columns of an observation it takes."""
        return self.size or 1


def columns(features: Sequence[Feature]) -> list[Feature]:
    """The feature behind each column of an observation."""
    return [feature for feature in features for _ in range(feature.width)]


def scaling(features: Sequence[Feature]) -> np.ndarray:
    """Two rows: each column's largest value, and the value that is observed as 1."""
    return np.array(
        [[max(f.high, f.grain), f.unit / f.gain] for f in columns(features)], float
    ).T.copy()


def decode(features: Sequence[Feature], observations: ArrayLike) -> np.ndarray:
    """The visible columns of the state, with whole values rid of float32 rounding."""
    listed = columns(features)
    observations = np.asarray(observations)
    if observations.shape[-1:] != (len(listed),):
        raise InputError(
            f"observations have shape {observations.shape}, but this model's have "
            f"{len(listed)} columns."
        )
    values = observations * np.array([f.unit / f.gain for f in listed])
    per_grain = np.array([1 / f.grain for f in listed])
    return np.where([f.whole for f in listed], np.rint(values * per_grain) / per_grain, values)


def encode(features: Sequence[Feature], values: np.ndarray) -> np.ndarray:
    high, unit = scaling(features)
    return (np.minimum(values, high) / unit).astype(np.float32)


def split(features: Sequence[Feature], values: np.ndarray) -> dict[str, np.ndarray]:
    """Columns as named fields. Counts come as integers, so that they can index."""
    named, start = {}, 0
    for feature in features:
        part = values[..., start : start + feature.width] if feature.size else values[..., start]
        named[feature.name] = part.astype(int) if feature.whole and feature.grain == 1 else part
        start += feature.width
    return named


def join(features: Sequence[Feature], named: Mapping[str, ArrayLike]) -> np.ndarray:
    """Named fields as columns, broadcast together. A field that is left out is 0."""
    names = [feature.name for feature in features]
    for name in named:
        if name not in names:
            raise unknown("state field", name, names)
    parts = [np.asarray(named.get(f.name, 0), float) for f in features]
    parts = [p if f.size and p.ndim else p[..., None] for f, p in zip(features, parts, strict=True)]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    try:
        wide = [np.broadcast_to(p, (*shape, f.width)) for f, p in zip(features, parts, strict=True)]
    except ValueError:
        sizes = ", ".join(f"{f.name} needs {f.size} entries" for f in features if f.size)
        raise InputError(f"The state does not fit this model: {sizes}.") from None
    return np.concatenate(wide, axis=-1)
