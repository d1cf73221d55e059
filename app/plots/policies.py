"""Policies as maps of the state space: colour for the operation, a number for its amount."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from maintgym.envs.core.model import Model
from maintgym.envs.simulation.actor import likeliest_actions
from maintgym.envs.simulation.policies import Act
from maintgym.explain.presentation import Axis, Slice, presentation_of
from maintgym.plots import canvas

TINTS = ("#dde8f2", "#f6cf85", "#ec9466", "#b99bd1", "#8fd0b8", "#c9c9c9")


def _label(ax: Axes, side: str, axis: Axis) -> np.ndarray:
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


def _amount(amount: float) -> str:
    if amount >= 10:
        return f"{amount:.0f}"
    return f"{amount:.1f}".removesuffix(".0") if amount >= 0.1 else f"{amount:.1g}"


def _draw(ax: Axes, states: Slice, colours: np.ndarray, amounts: np.ndarray | None) -> None:
    shape = states.observations.shape[:2]
    possible = np.broadcast_to(states.possible, shape)
    x, y = _label(ax, "x", states.x), _label(ax, "y", states.y)
    ruled = max(shape) <= 52
    ax.pcolormesh(
        _edges(x),
        _edges(y),
        np.ma.masked_array(colours.reshape(shape) % len(TINTS), ~possible),
        cmap=ListedColormap(TINTS),
        vmin=-0.5,
        vmax=len(TINTS) - 0.5,
        edgecolors="white" if ruled else "none",
        linewidth=0.5 if ruled else None,
    )
    if amounts is not None:
        for row, column in np.argwhere(possible & np.isfinite(amounts.reshape(shape))):
            label = _amount(amounts.reshape(shape)[row, column])
            size = 8 if len(label) < 3 else 6
            ax.text(x[column], y[row], label, ha="center", va="center", fontsize=size)


def figure(model: Model, policies: Mapping[str, Act]) -> Figure:
    """A column for each policy, and a row for each of the model's slices."""
    presentation = presentation_of(model)
    slices = presentation.slices(model)
    height = 1.9 if len(slices[0].y[1]) == 1 else 2.9 if len(slices) > 1 else 3.9
    drawn, axes = canvas.grid(len(slices), len(policies), (6.2, height))
    panels = [(states, name) for states in slices for name in policies]
    actions = [
        likeliest_actions(model, policies[name], np.vstack(list(states.observations)))
        for states, name in panels
    ]
    # All panels are coloured together, so that one action has one colour throughout.
    cells, start, shown = presentation.cells(model, np.concatenate(actions)), 0, set()
    for ax, (states, name), played in zip(axes.flat, panels, actions, strict=True):
        rows, start = slice(start, start + len(played)), start + len(played)
        _draw(
            ax, states, cells.colours[rows], None if cells.amounts is None else cells.amounts[rows]
        )
        ax.set_title(f"{name}: {states.title}" if states.title else name, fontsize=10)
        possible = np.broadcast_to(states.possible, states.observations.shape[:2]).ravel()
        shown |= set(cells.colours[rows][possible].tolist())
    patches = [Patch(color=TINTS[k % len(TINTS)], label=cells.legend[k]) for k in sorted(shown)]
    drawn.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    return drawn
