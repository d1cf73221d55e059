"""Policies as maps of the state space: colour for the operation, a number for its amount.

A slice is a grid of states over one or two fields, whose `observations` are by y, x and column.
"""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from maintgym.envs.core.model import Model
from maintgym.envs.simulation.actor import likeliest_actions
from maintgym.envs.simulation.policies import Act
from maintgym.explain.presentation import presentation_of
from maintgym.explain.slices import Slice, SliceAxis
from maintgym.plots import canvas

TINTS = ("#dde8f2", "#f6cf85", "#ec9466", "#b99bd1", "#8fd0b8", "#c9c9c9")
"""The cells' colours, which are pale enough to write on."""
MOST_RULED = 52
"""A slice with more cells along a side is drawn without lines between them."""


def figure(model: Model, policies: Mapping[str, Act]) -> Figure:
    """Draw a column for each named policy, and a row for each of the model's slices."""
    presentation = presentation_of(model)
    slices = presentation.slices(model)
    drawn, axes = canvas.grid(len(slices), len(policies), size=(6.2, _panel_height(slices)))
    panels = [(states, name) for states in slices for name in policies]
    # Each slice's grid is flattened into one batch of observations, row by row.
    actions = [
        likeliest_actions(model, policies[name], np.vstack(list(states.observations)))
        for states, name in panels
    ]

    # All panels are coloured together, so that one action has one colour throughout.
    cells = presentation.cells(model, np.concatenate(actions))
    shown: set[int] = set()
    start = 0
    for ax, (states, name) in zip(axes.flat, panels, strict=True):
        shape = states.observations.shape[:2]
        own = slice(start, start + math.prod(shape))
        start = own.stop
        possible = np.broadcast_to(states.possible, shape)
        colours = np.ma.masked_array(cells.colours[own].reshape(shape), ~possible)
        _draw_colours(ax, states, colours)
        if cells.amounts is not None:
            _write_amounts(
                ax, states, np.where(possible, cells.amounts[own].reshape(shape), np.nan)
            )
        ax.set_title(f"{name}: {states.title}" if states.title else name, fontsize=10)
        shown.update(colours.compressed().tolist())

    patches = [
        Patch(color=TINTS[colour % len(TINTS)], label=cells.legend[colour])
        for colour in sorted(shown)
    ]
    drawn.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    return drawn


def _panel_height(slices: list[Slice]) -> float:
    """Return a panel's height in inches: least for a single row, and most for a single slice."""
    if len(slices[0].y.values) == 1:
        return 1.9
    return 2.9 if len(slices) > 1 else 3.9


def _draw_colours(ax: Axes, states: Slice, colours: np.ndarray) -> None:
    """Draw a slice's cells and axes. `colours` is by y and x, and masked where a cell is blank."""
    _label_axis(ax.xaxis, states.x)
    _label_axis(ax.yaxis, states.y)
    is_ruled = max(colours.shape) <= MOST_RULED
    ax.pcolormesh(
        _edges(_shown_values(states.x)),
        _edges(_shown_values(states.y)),
        colours % len(TINTS),
        cmap=ListedColormap(TINTS),
        vmin=-0.5,
        vmax=len(TINTS) - 0.5,
        edgecolors="white" if is_ruled else "none",
        linewidth=0.5 if is_ruled else None,
    )


def _write_amounts(ax: Axes, states: Slice, amounts: np.ndarray) -> None:
    """Write a number in each cell of a slice. `amounts` is by y and x, with NaN for none."""
    x, y = _shown_values(states.x), _shown_values(states.y)
    for row, column in np.argwhere(np.isfinite(amounts)):
        label = _short_number(amounts[row, column])
        size = 8 if len(label) < 3 else 6
        ax.text(x[column], y[row], label, ha="center", va="center", fontsize=size)


def _shown_values(side: SliceAxis) -> np.ndarray:
    """Return the values along one side of a slice as they are shown. Periods count from 1."""
    return side.values + 1 if side.name == "period" else side.values


def _label_axis(axis: Axis, side: SliceAxis) -> None:
    """Give an axis the name and the ticks of one side of a slice."""
    axis.set_label_text(side.name.replace("_", " "))
    is_whole = bool(np.all(side.values % 1 == 0))
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=is_whole))
    if len(side.values) == 1:
        axis.set_ticks(_shown_values(side) if side.name else [])


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of the cells that have these rising centres."""
    steps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([centres[0] - steps[0] / 2, *middles, centres[-1] + steps[-1] / 2])


def _short_number(amount: float) -> str:
    """Write a number in few enough characters to fit a cell."""
    if amount >= 10:
        return f"{amount:.0f}"
    if amount >= 0.1:
        return f"{amount:.1f}".removesuffix(".0")
    return f"{amount:.1g}"
