"""The observations of a user's environment, and the rows that stand for them in the engine."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core import layouts
from maintgym.envs.core.layouts import Layout
from maintgym.envs.engine.compiling import compiled, jit
from maintgym.envs.errors import InputError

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
                distances = abs(keys[:, column] - values.mean())  # `argmax` picks any NaN
                furthest = keys[distances.argmax(), column]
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
    return int(distances.argmin()) if distances.min() < np.inf else -1


def sorted_distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that differ in float32, in lexicographic order, and each row's place."""
    rounded = numbers.astype(np.float32) + np.float32(0)  # adding 0 turns -0 into 0
    order = np.lexsort(rounded.T[::-1])
    is_new = np.append(True, (rounded[order[1:]] != rounded[order[:-1]]).any(axis=1))
    places = np.empty(len(numbers), np.int64)
    places[order] = is_new.cumsum() - 1
    return numbers[order[is_new]], places
