"""Cost against failures: the least that can be had, and where some policies stand."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from maintgym.envs.core.model import Model
from maintgym.exact.limited.frontier import Frontier
from maintgym.explain.presentation import failures_meaning
from maintgym.plots import canvas

MARKERS = "osD^vPX"
WIDE = 20
"""Failures that differ by more than this factor get a logarithmic axis."""


def figure(model: Model, frontier: Frontier, points: Mapping[str, tuple[float, float]]) -> Figure:
    """Draw a frontier and any limit, with each policy's failures and cost as a point.

    The first of the `points` is the optimum, and so lies on the frontier.
    """
    drawn, ax = canvas.panel(size=(8, 4))
    corners = np.array(sorted([*zip(*frontier, strict=True), next(iter(points.values()))]))
    # A mixture's failures and cost are straight between two corners, even where the axis is not.
    steps = np.linspace(0, len(corners) - 1, 20 * len(corners))
    failures, costs = (np.interp(steps, range(len(corners)), column) for column in corners.T)
    ax.plot(failures, costs, color="black", linewidth=1.5, label="least cost")

    limit = model.declared.max_failures
    if limit is not None:
        ax.axvline(limit, color=canvas.GREY, linestyle="--", label="limit")
    for number, (name, point) in enumerate(points.items()):
        marker = MARKERS[number % len(MARKERS)]
        style = {"markersize": 9, "markerfacecolor": "none", "markeredgewidth": 1.8}
        ax.plot(*point, marker, color=canvas.colour(number), label=name, **style)  # type: ignore[arg-type]

    scale_for_failures(ax, np.append(failures, [each for each, _ in points.values()]))
    ax.set(xlabel=failures_meaning(model), ylabel=model.declared.criterion.meaning)
    ax.grid(alpha=0.25)
    drawn.legend(loc="outside right upper", frameon=False)
    return drawn


def scale_for_failures(ax: Axes, failures: np.ndarray) -> None:
    """Make a panel's horizontal axis logarithmic, if its `failures` span a wide range."""
    if 0 < WIDE * np.nanmin(failures) < np.nanmax(failures):
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=10))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
