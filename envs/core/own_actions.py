"""The actions of a user's environment, and the numbers that stand for them in the engine."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core import layouts
from maintgym.envs.core.layouts import Layout
from maintgym.envs.errors import InputError, TooLargeError

MAX_ACTIONS = 100_000


@dataclass(frozen=True, eq=False)
class Actions:
    """A finite space of actions, which the engine takes as columns that count from 0."""

    space: spaces.Space
    listed: np.ndarray | None = None
    """A row of numbers for each action, if the model has only some. The engine takes its index."""

    def __post_init__(self) -> None:
        if self.listed is None and not _is_finite(self.space):
            raise InputError(
                f"The actions of {self.space} cannot be listed. Give those that are worth trying, "
                "as actions=[...]."
            )
        if np.prod(self.levels, dtype=float) > MAX_ACTIONS:
            raise TooLargeError(
                f"{self.space} has over {MAX_ACTIONS:,} actions, which is the limit. Offer fewer."
            )

    @cached_property
    def _layout(self) -> Layout:
        return layouts.space_layout(self.space)

    @cached_property
    def _least(self) -> np.ndarray:
        return layouts.space_ends(self.space)[0].astype(int)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """How many values each column takes."""
        if self.listed is not None:
            return (len(self.listed),)
        low, high = layouts.space_ends(self.space)
        return tuple(int(count) for count in high - low + 1)

    @cached_property
    def count(self) -> int:
        """How many actions there are."""
        return int(np.prod(self.levels))

    @cached_property
    def is_plain(self) -> bool:
        """Whether the engine takes the actions just as they are."""
        if self.listed is not None:
            return False
        is_flat = len(self.space.shape or ()) <= 1 and not self._least.any()
        kinds = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
        return isinstance(self.space, kinds) and is_flat

    def engine_space(self) -> spaces.Space:
        """Return a new space of the actions as the engine takes them."""
        if self.is_plain:
            return layouts.space_from_dict(layouts.space_to_dict(self.space))
        if len(self.levels) == 1:
            return spaces.Discrete(self.levels[0])
        return spaces.MultiDiscrete(list(self.levels))

    def index(self, actions: np.ndarray) -> np.ndarray:
        """Number a batch of the engine's actions, with the last column changing fastest."""
        columns = np.reshape(actions, (len(actions), len(self.levels))).astype(int)
        return np.ravel_multi_index(list(columns.T), self.levels)

    def numbered(self, numbers: np.ndarray) -> np.ndarray:
        """Return the engine's actions that have these numbers: the inverse of `index`."""
        columns = np.stack(np.unravel_index(numbers, self.levels), axis=-1)
        return columns if self._has_columns else columns[..., 0]

    @cached_property
    def _has_columns(self) -> bool:
        return bool(self.engine_space().shape)

    def one(self, action: np.ndarray) -> Any:
        """Turn one of the engine's actions into the environment's."""
        return layouts.unflatten(self._layout, self._own_numbers(np.ravel(action)))

    def batch(self, actions: np.ndarray) -> Any:
        """Turn a batch of the engine's actions into a vector environment's."""
        columns = np.reshape(actions, (len(actions), -1))
        return layouts.unflatten(self._layout, self._own_numbers(columns))

    def _own_numbers(self, columns: np.ndarray) -> np.ndarray:
        """Return the numbers in the environment's actions, from the engine's columns."""
        if self.listed is None:
            return columns + self._least
        return self.listed[columns[..., 0].astype(int)]

    def shown(self, actions: np.ndarray, is_one: bool) -> Any:
        """Turn a batch of the engine's actions into the environment's: as a batch, or its one."""
        return self.one(actions[0]) if is_one else self.batch(actions)

    def from_one(self, action: Any, rounds: bool = False) -> Any:
        """Turn one of the environment's actions into the engine's.

        One that is not `listed` is refused; or if `rounds`, taken as the nearest that is.
        """
        if self.is_plain:
            return action
        return self._from_columns(action, lambda: np.array([layouts.flatten(action)]), rounds)[0]

    def from_batch(self, actions: Any, rounds: bool = False) -> Any:
        """Turn a vector environment's actions into the engine's, as `from_one` does."""
        if self.is_plain:
            return actions
        return self._from_columns(
            actions, lambda: layouts.flatten_batch(self._layout, actions), rounds
        )

    def _places_in_list(self, given: object, columns_of: Any, rounds: bool) -> np.ndarray:
        """Return the place in `listed` of each action that was `given`."""
        assert self.listed is not None
        try:
            rows = columns_of().reshape(-1, 1, self.listed.shape[1]).astype(float)
        except (TypeError, ValueError, KeyError):
            rows = np.full((1, 1, 1), np.nan)
        if not np.isfinite(rows).all():
            raise InputError(f"action {given!r:.60} is not in the action space {self.space}.")
        distances = abs(rows - self.listed).sum(axis=2)
        is_off = distances.min(axis=1) > 1e-6 * abs(self.listed).max()  # single precision
        if is_off.any() and not rounds:
            raise InputError(
                f"The policy takes {rows[is_off.argmax(), 0].tolist()}, which is not among the "
                "actions that were listed. Give maintgym.play the model that tabulate returned, "
                "to score it in your own environment."
            )
        return distances.argmin(axis=1)

    def _from_columns(self, given: object, columns_of: Any, rounds: bool) -> np.ndarray:
        """Return the engine's actions for those `given`, whose numbers `columns_of` lists."""
        if self.listed is not None:
            return self._places_in_list(given, columns_of, rounds)
        try:
            columns = columns_of().reshape(-1, len(self.levels)) - self._least
            is_inside = bool(np.all((columns >= 0) & (columns < self.levels)))
        except (TypeError, ValueError, KeyError):
            is_inside = False
        if not is_inside:
            raise InputError(f"action {given!r:.60} is not in the action space {self.space}.")
        return columns if self._has_columns else columns[:, 0]


def _is_finite(space: spaces.Space) -> bool:
    """Return whether a space holds only integers or flags, so that its actions can be listed."""
    if isinstance(space, spaces.Tuple):
        return all(map(_is_finite, space.spaces))
    if isinstance(space, spaces.Dict):
        return all(map(_is_finite, space.spaces.values()))
    return np.dtype(space.dtype).kind in "biu"
