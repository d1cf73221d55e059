"""A model's own observations and actions, where they are not the rows that the engine works on.

Inside the package an observation is a row of float32, and an action is counted from 0. A model
that was made from a user's environment keeps that environment's forms, such as dictionaries. Its
`Interface` translates at the edges: in the environments, and wherever a policy is called.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core import layouts
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.layouts import Layout
from maintgym.envs.engine.compiling import compiled, jit
from maintgym.envs.errors import InputError, TooLargeError

MAX_ACTIONS = 100_000
LATTICES = {34: (1, 21, 15), 233: (1, 144, 105)}
"""By their count, the steps of points that cover a line, a square or a cube evenly."""
BEYOND_GRID = 0.02
"""The share of its span by which a continuous number may lie beyond those that are listed."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Every observation that a model can show."""

    space: spaces.Space
    layout: Layout
    """Of one observation as the environment gives it, which may differ from its space's."""
    numbers: np.ndarray
    """A row for each. They are in lexicographic order, and distinct even in float32."""
    shows_period: bool = False
    """Whether an observation is the period, followed by a row of `numbers`."""
    names: tuple[str, ...] = ()
    """Of each column, if they are known."""
    continuous: tuple[int, ...] = ()
    """The columns of which `numbers` has only a grid. A value between counts as the nearest."""

    @cached_property
    def rows(self) -> np.ndarray:
        """`numbers` as the engine has them: rounded to float32, and held in float64."""
        return self.numbers.astype(np.float32).astype(float)

    @cached_property
    def _batch_layout(self) -> Layout:
        return layouts.space_layout(self.space)

    @cached_property
    def _is_exact_in_float32(self) -> bool:
        return np.array_equal(self.rows, self.numbers)

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's place in `numbers`, and refuse one that is not there."""
        keys = np.asarray(rows, np.float32)[:, int(self.shows_period) :].astype(float, order="C")
        places = _places(self.rows, self._snapped(keys) if self.continuous else keys)
        if self.continuous and (places < 0).any():
            places[places < 0] = self._nearest(keys[places < 0])
        if (places < 0).any():
            numbers = rows[places.argmin()].tolist()
            raise InputError(f"The observation {numbers} never occurs in this model.")
        return places

    @cached_property
    def _grids(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each continuous column, its values, and the edges of the stretch nearest to each."""
        grids = []
        for column in self.continuous:
            values = np.unique(self.rows[:, column])
            slack = BEYOND_GRID * np.ptp(values) + 1e-6 * abs(values).max()
            middles = (values[1:] + values[:-1]) / 2
            grids.append((values, np.array([values[0] - slack, *middles, values[-1] + slack])))
        return grids

    def _snapped(self, keys: np.ndarray) -> np.ndarray:
        """Move each continuous number to the nearest of its grid, and refuse one far outside."""
        snapped = keys.copy()
        for column, (values, edges) in zip(self.continuous, self._grids, strict=True):
            try:
                snapped[:, column] = _nearest_values(values, edges, keys[:, column])
            except ValueError:
                furthest = keys[
                    np.nan_to_num(abs(keys[:, column] - values.mean())).argmax(), column
                ]
                raise InputError(
                    f"An observation has {self.names[column]} = {furthest:g}, and this model's are "
                    f"from {values[0]:g} to {values[-1]:g}. Tabulate it with a wider grid."
                ) from None
        return snapped

    @cached_property
    def scales(self) -> np.ndarray:
        """By column, what makes a difference a distance; or 0 for one that must be equal."""
        scales = np.zeros(self.numbers.shape[1])
        for column, (values, _) in zip(self.continuous, self._grids, strict=True):
            scales[column] = 1 / (np.ptp(values) or 1)
        return scales

    def _nearest(self, keys: np.ndarray) -> np.ndarray:
        """Search all the rows, for keys whose nearest grid point is never reached. -1 is none."""
        return np.array([_nearest_row(self.rows, self.scales, key) for key in keys])

    def on_grid(self, rows: np.ndarray) -> np.ndarray:
        """Return the listed row that each row counts as."""
        return self.rows[self.index(rows)].astype(np.float32) if self.continuous else rows

    def around(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Return `count` rows for each listed one, which stand for all that is split towards it.

        Their density falls linearly to the neighbours on the grid. A value at either end of the
        grid is kept, since a new or a failed machine may be exactly there.
        """
        spread = np.repeat(rows[:, None], count, axis=1)
        for column, (values, _), stride in zip(
            self.continuous, self._grids, itertools.cycle(LATTICES[count]), strict=False
        ):
            here = rows[:, column, None].astype(float)
            places = values.searchsorted(here)
            is_inside = (places > 0) & (places < len(values) - 1)
            below = is_inside * (here - values[places - 1])
            above = is_inside * (values[(places + 1) % len(values)] - here)
            shares = (np.arange(count) * stride % count + 0.5) / count
            width = below + above
            # The quantiles of a triangular distribution.
            spread[..., column] = here + np.where(
                shares * width < below,
                np.sqrt(shares * width * below) - below,
                above - np.sqrt((1 - shares) * width * above),
            )
        return spread.reshape(-1, rows.shape[1])

    def _unrounded(self, rows: np.ndarray) -> np.ndarray:
        """Give some rows the precision of `numbers`. A continuous number stays as it is."""
        if self._is_exact_in_float32 or len(self.continuous) == rows.shape[1]:
            return rows
        return np.where(self.scales > 0, rows, self.numbers[self.index(rows)])

    def one(self, row: np.ndarray) -> Any:
        """Return the observation that a row stands for."""
        return layouts.unflatten(self.layout, self._unrounded(row[None])[0])

    def batch(self, rows: np.ndarray) -> Any:
        """Return the observations that some rows stand for, as a vector environment gives them."""
        return layouts.unflatten(self._batch_layout, self._unrounded(rows))

    def by_row(self, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return an array that can be indexed by row, for the observations in the `wanted` ones."""
        if self._batch_layout.kind not in ("dict", "tuple"):
            return self.batch(rows)
        items = np.full(len(rows), None)
        for row in np.flatnonzero(wanted):
            items[row] = self.one(rows[row])
        return items

    def to_rows(self, given: Any) -> tuple[np.ndarray, bool]:
        """Turn one observation or a batch into rows. Also return whether it was just one."""
        width = self.layout.width
        try:
            has_own_shape = self.layout.kind == "array" and np.shape(given) == self.layout.shape
            if has_own_shape or _is_one(self._batch_layout, given):
                return np.array(layouts.flatten(given), np.float32).reshape(1, width), True
            return layouts.flatten_batch(self._batch_layout, given).astype(np.float32), False
        except (TypeError, ValueError, KeyError):
            raise InputError(
                f"{given!r:.60} is neither an observation of {self.space} nor a batch of them."
            ) from None


def _is_one(layout: Layout, given: Any) -> bool:
    """Return whether `given` has no axis of a batch, to judge by its first part."""
    if isinstance(given, Mapping):
        return _is_one(layout.parts[0], given[layout.keys[0]])
    if layout.kind == "tuple" and isinstance(given, tuple | list):
        return _is_one(layout.parts[0], given[0])
    if layout.kind in ("tuple", "dict"):  # rows, as the engine has them
        return np.ndim(given) < 2
    return np.ndim(given) <= len(layout.shape)


@compiled
def place_of(listed: np.ndarray, values: np.ndarray, first: int) -> int:
    """Bisect rows in lexicographic order for the one in `values` from column `first`; else -1."""
    low, high = 0, len(listed)
    while low < high:
        middle = (low + high) // 2
        order = 0.0
        for column in range(listed.shape[1]):
            order = listed[middle, column] - values[first + column]
            if order != 0:
                break
        if order == 0:
            return middle
        if order < 0:
            low = middle + 1
        else:
            high = middle
    return -1


@jit
def _places(listed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    places = np.empty(len(rows), np.int64)
    for number in range(len(rows)):
        places[number] = place_of(listed, rows[number], 0)
    return places


@jit
def _nearest_values(values: np.ndarray, edges: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the value between whose edges each given number is. Raise if one is beyond all."""
    places = np.searchsorted(edges, given) - 1
    if len(places) and (places.min() < 0 or places.max() >= len(values)):
        raise ValueError
    return values[places]


@compiled
def distance(scales: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    """Return how far apart two rows are: infinitely, if they differ where `scales` is 0."""
    total = 0.0
    for column in range(len(scales)):
        if scales[column]:
            total += ((one[column] - other[column]) * scales[column]) ** 2
        elif one[column] != other[column]:
            return np.inf
    return total


@jit
def _nearest_row(listed: np.ndarray, scales: np.ndarray, row: np.ndarray) -> int:
    distances = np.array([distance(scales, each, row) for each in listed])
    return distances.argmin() if distances.min() < np.inf else -1


@dataclass(frozen=True, eq=False)
class Actions:
    """A finite space of actions, which the engine takes as columns that count from 0."""

    space: spaces.Space
    listed: np.ndarray | None = None
    """A row of numbers for each action, if the model has only some. The engine takes its place."""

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
    if isinstance(space, spaces.Tuple):
        return all(map(_is_finite, space.spaces))
    if isinstance(space, spaces.Dict):
        return all(map(_is_finite, space.spaces.values()))
    return np.dtype(space.dtype).kind in "biu"


@dataclass(frozen=True, eq=False)
class Interface:
    """The observations and the actions that a model's users and their policies deal in."""

    observations: Observations
    actions: Actions
    refuses_masked: bool = False
    """Whether a policy is refused for a masked action, since the real outcome of one is unknown."""
    layers: tuple[str, ...] = ()
    """The class names of the environment and the wrappers that the model stands for."""
    source: Any = None
    """The real environment, as a `Source`, if the model only approximates it. It is not stored."""

    def to_dict(self) -> PlainData:
        """Return the interface as plain data, which `from_dict` reads."""
        seen = self.observations
        return {
            "observation_space": layouts.space_to_dict(seen.space),
            "layout": seen.layout,
            "numbers": seen.numbers.tolist(),
            "names": seen.names,
            "continuous": seen.continuous,
            "listed_actions": None if self.actions.listed is None else self.actions.listed.tolist(),
            "action_space": layouts.space_to_dict(self.actions.space),
            "refuses_masked": self.refuses_masked,
            "layers": self.layers,
        }

    @staticmethod
    def from_dict(plain: PlainData) -> Interface:
        """Build an interface from what `to_dict` gave."""
        observations = Observations(
            space=layouts.space_from_dict(plain["observation_space"]),
            layout=layouts.layout_from(plain["layout"]),
            numbers=np.array(plain["numbers"], float),
            names=tuple(plain["names"]),
            continuous=tuple(plain["continuous"]),
        )
        listed = plain["listed_actions"] and np.array(plain["listed_actions"], float)
        actions = Actions(layouts.space_from_dict(plain["action_space"]), listed)
        return Interface(
            observations,
            actions,
            refuses_masked=plain["refuses_masked"],
            layers=tuple(plain["layers"]),
        )


def sorted_distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that differ in float32, in lexicographic order, and each row's place."""
    rounded = numbers.astype(np.float32) + np.float32(0)  # adding 0 turns -0 into 0
    order = np.lexsort(rounded.T[::-1])
    is_new = np.append(True, (rounded[order[1:]] != rounded[order[:-1]]).any(axis=1))
    places = np.empty(len(numbers), np.int64)
    places[order] = is_new.cumsum() - 1
    return numbers[order[is_new]], places
