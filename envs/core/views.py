"""Slices of a state space, for drawing policies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Axis = tuple[str, np.ndarray]


@dataclass(frozen=True)
class View:
    """A grid of states. `observations` and `possible` have shape (y, x, ...)."""

    title: str
    x: Axis
    y: Axis
    observations: np.ndarray
    possible: np.ndarray | bool = True


def grid_view(
    observe: Callable[..., np.ndarray],
    title: str,
    x: Axis,
    y: Axis,
    possible: np.ndarray | bool = True,
    **fixed: Any,
) -> View:
    """The view over two state fields, with the others fixed."""
    observations = observe(**{x[0]: x[1], y[0]: y[1][:, None]}, **fixed)
    return View(title, x, y, observations, possible)


def at_most(count: int, stop: float, step: float = 1) -> np.ndarray:
    """Multiples of `step` below `stop`, evenly thinned to `count` of them."""
    total = max(1, int(np.ceil(stop / step - 1e-9)))
    return np.arange(0, total, -(-total // count)) * step
