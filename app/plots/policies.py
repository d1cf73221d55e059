"""Policies as maps of the state space: colour for the operation, a number for its amount."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from maintgym.envs.core.model import Model
from maintgym.envs.core.views import Axis, View
from maintgym.exact.choices import likeliest
from maintgym.plots import canvas

TINTS = ("#dde8f2", "#f6cf85", "#ec9466", "#b99bd1", "#8fd0b8", "#c9c9c9")


def _label(ax: Any, side: str, axis: Axis) -> np.ndarray:
    """Name an axis, and return its values as shown. Periods count from 1."""
    name, values = axis
    getattr(ax, f"set_{side}label")(name.replace("_", " "))
    ticks = getattr(ax, f"{side}axis")
    ticks.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=bool(np.all(values % 1 == 0)))
    )
    if len(values) == 1:
        ticks.set_ticks([values[0] + (name == "period")] if name else [])
    return values + (name == "period")


def _edges(values: np.ndarray) -> np.ndarray:
    step = values[1] - values[0] if len(values) > 1 else 1
    return np.append(values, values[-1] + step) - step / 2


def _draw(
    ax: Any, model: Model, view: View, policy: Callable[[np.ndarray], np.ndarray]
) -> set[int]:
    shape = view.observations.shape[:2]
    seen = view.observations.reshape(-1, view.observations.shape[-1])
    kinds, amounts = model.shade(likeliest(model, seen, policy(seen)))
    possible = np.broadcast_to(view.possible, shape)
    x, y = _label(ax, "x", view.x), _label(ax, "y", view.y)
    shown = np.ma.masked_array(kinds.reshape(shape) % len(TINTS), ~possible)
    lines = {"edgecolors": "white", "linewidth": 0.5} if max(shape) <= 52 else {}
    ax.pcolormesh(
        _edges(x),
        _edges(y),
        shown,
        cmap=ListedColormap(TINTS),
        vmin=-0.5,
        vmax=len(TINTS) - 0.5,
        **lines,
    )
    if amounts is not None:
        for row, column in np.argwhere(possible & np.isfinite(amounts.reshape(shape))):
            amount = amounts.reshape(shape)[row, column]
            label = (
                f"{amount:.0f}"
                if amount >= 10
                else f"{amount:.1f}".removesuffix(".0")
                if amount >= 0.1
                else f"{amount:.1g}"
            )
            ax.text(
                x[column],
                y[row],
                label,
                ha="center",
                va="center",
                fontsize=8 if len(label) < 3 else 6,
            )
    return set(kinds.reshape(shape)[possible].tolist())


def figure(model: Model, policies: Mapping[str, Callable[[np.ndarray], np.ndarray]]) -> Figure:
    """A column for each policy, and a row for each of the model's views."""
    views = model.views()
    height = 1.9 if len(views[0].y[1]) == 1 else 2.9 if len(views) > 1 else 3.9
    drawn, axes = canvas.grid(len(views), len(policies), (6.2, height))
    kinds: set[int] = set()
    for row, view in enumerate(views):
        for column, (name, policy) in enumerate(policies.items()):
            kinds |= _draw(axes[row, column], model, view, policy)
            axes[row, column].set_title(
                f"{name}: {view.title}" if view.title else name, fontsize=10
            )
    names = dict(enumerate(model.operations))
    patches = [
        Patch(color=TINTS[k % len(TINTS)], label=names.get(k, f"action {k}")) for k in sorted(kinds)
    ]
    drawn.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    return drawn
