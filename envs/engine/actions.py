"""Action spaces, and actions as the rows of floats that compiled code takes."""

import itertools
import math

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from maintgym.envs.errors import InputError

Countable = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
BOX_SLACK = 1e-6  # a float32 that was clipped to the bounds can lie just outside them


def check_space(space: spaces.Space) -> None:
    """Refuse a space whose actions are not one number, or one flat row of numbers."""
    flat = isinstance(space, Countable | spaces.Box) and len(space.shape or ()) <= 1
    if not flat or np.any(getattr(space, "start", 0)):
        raise InputError(
            f"action_space is {space}. Use Discrete, or a one-dimensional MultiDiscrete, "
            "MultiBinary or Box, with whole-number choices counted from 0."
        )


def width(space: spaces.Space) -> int:
    """Return how many numbers one action has."""
    return space.shape[0] if space.shape else 1


def levels(space: spaces.Space) -> tuple[int, ...]:
    """Return how many choices each column of an action has. The space must be countable."""
    if isinstance(space, spaces.MultiDiscrete):
        return tuple(space.nvec.tolist())
    if isinstance(space, spaces.MultiBinary):
        return (2,) * width(space)
    if isinstance(space, spaces.Discrete):
        return (int(space.n),)
    raise InputError(f"The actions of {space} cannot be listed; this needs discrete ones.")


def count(space: spaces.Space) -> int:
    """Return how many actions a countable space has."""
    return math.prod(levels(space))


def every_action(space: spaces.Space) -> np.ndarray:
    """List all actions in order, with the last column changing fastest."""
    rows = np.array(list(itertools.product(*map(range, levels(space)))))
    return from_rows(space, rows)


def numbered(space: spaces.Space, numbers: np.ndarray) -> np.ndarray:
    """Return the actions at these places of `every_action`."""
    return from_rows(space, np.column_stack(np.unravel_index(numbers, levels(space))))


def numbers_of(space: spaces.Space, actions: np.ndarray) -> np.ndarray:
    """Return the places of a batch of actions in `every_action`: the inverse of `numbered`."""
    columns = np.reshape(actions, (len(actions), width(space))).astype(int)
    return np.ravel_multi_index(list(columns.T), levels(space))


def to_rows(space: spaces.Space, actions: ArrayLike, count: int) -> np.ndarray:
    """Return `count` actions as a fresh array of floats, a row each. Refuse any off the space."""
    try:
        given = np.asarray(actions)
        # Booleans, signed and unsigned integers, and floats.
        if given.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"action {actions!r} is not in the action space {space}.") from None

    expected = (count, *(space.shape or ()))
    unbatched = expected[1:] if count == 1 else None
    if given.shape not in (expected, (count, width(space)), unbatched):
        raise InputError(f"actions have shape {given.shape}; {space} needs shape {expected}.")
    if count and not _plainly_within(space, given):
        inside = _within(space, given)
        if not inside.all():
            raise InputError(f"action {given[~inside][0]} is outside the action space {space}.")
    return np.array(given, dtype=float, order="C").reshape(count, width(space))


def from_rows(space: spaces.Space, rows: np.ndarray) -> np.ndarray:
    """Return rows of floats as actions of the space: the inverse of `to_rows`."""
    return (rows if space.shape else rows[:, 0]).astype(space.dtype)


def _plainly_within(space: spaces.Space, given: np.ndarray) -> bool:
    """Test quickly for the usual case, of integers that would fit in any column."""
    if isinstance(space, spaces.Box) or given.dtype.kind == "f":
        return False
    return bool(given.min() >= 0 and given.max() < min(levels(space)))


def _within(space: spaces.Space, given: np.ndarray) -> np.ndarray:
    """Return whether each number in `given` is one that its column allows."""
    if isinstance(space, spaces.Box):
        return (given >= space.low - BOX_SLACK) & (given <= space.high + BOX_SLACK)
    tops = np.reshape(levels(space), space.shape or ())
    return (given >= 0) & (given < tops) & (given == np.rint(given))
