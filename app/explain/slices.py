"""The grids of states on which a policy is drawn, and how its actions are coloured there.

A feature is a state field. Its `high` is its largest value, and its `grain` the smallest difference
that matters. Only a vector has a `size`, and a `derived` one follows from the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.model import Model

MOST_DEFAULT_CELLS = 60
"""The most cells along each side of a slice, for a model with no slices of its own."""


class SliceAxis(NamedTuple):
    """One side of a slice: its label, and the rising values along it."""

    name: str
    values: np.ndarray


NO_AXIS = SliceAxis("", np.zeros(1))
"""The y axis of a slice that has a single row."""


@dataclass(frozen=True, kw_only=True)
class Slice:
    """A grid of states, which is drawn as one panel."""

    title: str = ""
    x: SliceAxis
    y: SliceAxis = NO_AXIS
    observations: np.ndarray
    """By y, x and column."""
    possible: np.ndarray | bool = True
    """Which states can occur, in a shape that broadcasts to (y, x). The others are left blank."""


class Cells(NamedTuple):
    """How a batch of actions is drawn."""

    colours: np.ndarray
    """Each action's place in `legend`."""
    legend: tuple[str, ...]
    amounts: np.ndarray | None = None
    """A number to write in each cell, or NaN for none."""


def thinned_range(stop: float, step: float = 1, *, most: int) -> np.ndarray:
    """Return multiples of `step` from 0 to below `stop`, evenly thinned to at most `most`."""
    total = max(1, int(np.ceil(stop / step - 1e-9)))  # rounding must not bring in `stop` itself
    stride = -(-total // most)  # rounded up
    return np.arange(0, total, stride) * step


def line_slice(model: Model, x: SliceAxis, title: str = "") -> Slice:
    """Return the slice along the state field that `x` names, with the others at 0."""
    return Slice(title=title, x=x, observations=model.observe(**{x.name: x.values[None]}))


def grid_slice(
    model: Model,
    x: SliceAxis,
    y: SliceAxis,
    title: str = "",
    possible: np.ndarray | bool = True,
    **fixed: float,
) -> Slice:
    """Return the slice over the state fields that `x` and `y` name. Others are `fixed`, or 0."""
    observations = model.observe(**{x.name: x.values, y.name: y.values[:, None]}, **fixed)
    return Slice(title=title, x=x, y=y, observations=observations, possible=possible)


def default_slices(model: Model) -> list[Slice]:
    """Return the slice over a model's first two fields that are single numbers, if it has any."""
    axes = []
    for feature in model.features:
        if feature.size or feature.derived:
            continue
        # Any other field can be at its `high`, but nothing is decided at the horizon.
        stop = feature.high if feature.name == "period" else feature.high + feature.grain
        values = thinned_range(stop, feature.grain, most=MOST_DEFAULT_CELLS)
        axes.append(SliceAxis(feature.name, values))
    if len(axes) > 1:
        return [grid_slice(model, x=axes[0], y=axes[1])]
    return [line_slice(model, axis) for axis in axes]


def default_cells(model: Model, actions: np.ndarray) -> Cells:
    """Give each distinct action a colour. Continuous actions are rounded to one decimal first."""
    if isinstance(model.action_space(), spaces.Discrete):
        count = max(len(model.operations), int(actions.max()) + 1)
        legend = tuple(action_label(model, np.array(action)) for action in range(count))
        return Cells(colours=actions, legend=legend)
    distinct, colours = np.unique(actions.round(1), axis=0, return_inverse=True)
    return Cells(colours=colours, legend=tuple(action_label(model, action) for action in distinct))
