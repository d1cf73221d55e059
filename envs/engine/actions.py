"""Checking actions against a space, and turning them into the rows that compiled code takes."""

from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.errors import InputError


def width(space: spaces.Space) -> int:
    return space.shape[0] if space.shape else 1


def to_rows(space: spaces.Space, actions: Any, count: int) -> np.ndarray:
    """A fresh float array with one row for each of `count` actions."""
    try:
        given = np.asarray(actions)
        if given.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"action {actions!r} is not in the action space {space}.") from None
    expected = (count, *(space.shape or ()))
    if given.shape not in (expected, (count, width(space)), expected[1:] if count == 1 else None):
        raise InputError(f"actions have shape {given.shape}; {space} needs shape {expected}.")

    if isinstance(space, spaces.Box):
        low, high, whole = -1 - 1e-6, 1 + 1e-6, True
    else:
        low, high = 0, (int(space.n) - 1 if isinstance(space, spaces.Discrete) else 1)
        whole = given.dtype.kind != "f" or bool(np.all(given == np.rint(given)))
    if count and not (whole and given.min() >= low and given.max() <= high):
        bad = ~((given >= low) & (given <= high))
        value = given[bad if bad.any() else given != np.rint(given)].flat[0]
        raise InputError(f"action {value} is outside the action space {space}.")
    return np.array(given, dtype=float, order="C").reshape(count, width(space))


def from_rows(space: spaces.Space, rows: np.ndarray) -> np.ndarray:
    return (rows if space.shape else rows[:, 0]).astype(space.dtype)
