"""Slices of a state space, for drawing policies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.model import Model

Axis = tuple[str, np.ndarray]


@dataclass(frozen=True)
class Slice:
    """A grid of states. `observations` and `possible` have shape (y, x, ...)."""

    title: str
    x: Axis
    y: Axis
    observations: np.ndarray
    possible: np.ndarray | bool = True


def grid_slice(
    model: Model,
    title: str,
    x: Axis,
    y: Axis,
    possible: np.ndarray | bool = True,
    **fixed: float,
) -> Slice:
    """The slice over two state fields, with the others fixed."""
    observations = model.observe(**{x[0]: x[1], y[0]: y[1][:, None]}, **fixed)
    return Slice(title, x, y, observations, possible)


def at_most(count: int, stop: float, step: float = 1) -> np.ndarray:
    """Multiples of `step` below `stop`, evenly thinned to at most `count` of them."""
    total = max(1, int(np.ceil(stop / step - 1e-9)))
    return np.arange(0, total, -(-total // count)) * step


class Cells(NamedTuple):
    """How a batch of actions is drawn."""

    colours: np.ndarray
    """Each action's place in `legend`."""
    legend: tuple[str, ...]
    amounts: np.ndarray | None = None
    """A number to write in each cell, or NaN for none."""


def first_two_fields(model: Model) -> list[Slice]:
    """For a model with no slices of its own: its first two single fields, with the rest at 0."""
    axes = [
        (f.name, at_most(60, f.high + f.grain * (f.name != "period"), f.grain))
        for f in model.features
        if not (f.size or f.derived)
    ]
    if len(axes) > 1:
        return [grid_slice(model, "", axes[0], axes[1])]
    return [line_slice(model, axis) for axis in axes]


def line_slice(model: Model, x: Axis) -> Slice:
    return Slice("", x, ("", np.zeros(1)), model.observe(**{x[0]: x[1][None]}))


def by_action(model: Model, actions: np.ndarray) -> Cells:
    """For a model with no colours of its own: one for each action."""
    if isinstance(model.action_space(), spaces.Discrete):
        count = max(len(model.operations), int(actions.max()) + 1)
        return Cells(actions, tuple(action_label(model, np.array(a)) for a in range(count)))
    listed, colours = np.unique(actions.round(1), axis=0, return_inverse=True)
    return Cells(colours, tuple(action_label(model, action) for action in listed))
