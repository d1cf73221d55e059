"""Learning curves."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter

from maintgym.plots import canvas

Curve = Sequence[Sequence[float]]
FLOOR = 1e-4


class Curves(NamedTuple):
    """One run's steps with its gaps, and with its costs. Costs are drawn where gaps are unknown."""

    gaps: Curve
    costs: Curve


def figure(panels: Mapping[str, Mapping[str, Sequence[Curves]]]) -> Figure:
    """By panel and learner, each seed's curves. Draws the median, and shades the range."""
    columns = min(len(panels), 4 if len(panels) > 6 else 3)
    size = (4, 2.9) if len(panels) > 1 else (6.4, 3.4)
    drawn, axes = canvas.grid(-(-len(panels) // columns), columns, size)
    names = list(dict.fromkeys(name for learners in panels.values() for name in learners))
    for ax, (title, learners) in zip(axes.flat, panels.items(), strict=False):
        has_gaps = all(math.isfinite(float(seeds[0].gaps[0][1])) for seeds in learners.values())
        for name, seeds in learners.items():
            curves = [np.array(seed.gaps if has_gaps else seed.costs, float) for seed in seeds]
            _draw(ax, name, canvas.colour(names.index(name)), curves, FLOOR if has_gaps else 0)
        ax.set(xscale="log" if len(learners) > 1 else "linear", xlabel="steps", ylabel="cost")
        if has_gaps:
            _as_gaps(ax)
        ax.set_title(title, fontsize=10)
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_minor_formatter(NullFormatter())
        ax.grid(alpha=0.25)
        ax.legend(frameon=False, fontsize=8)
    for ax in axes.flat[len(panels) :]:
        ax.set_axis_off()
    return drawn


def _draw(ax: Axes, name: str, colour: str, curves: list[np.ndarray], floor: float) -> None:
    steps = curves[0][:, 0]
    scores = np.maximum([np.interp(steps, *curve.T) for curve in curves], floor)
    ax.plot(steps, np.median(scores, axis=0), color=colour, label=name, marker=".", markersize=4)
    ax.fill_between(
        steps, scores.min(axis=0), scores.max(axis=0), color=colour, alpha=0.2, linewidth=0
    )


def _as_gaps(ax: Axes) -> None:
    ax.set(yscale="log", ylabel="gap")
    low, high = ax.get_ylim()
    ax.set_ylim(10 ** np.floor(np.log10(max(low, FLOOR))) * 0.9, 10 ** np.ceil(np.log10(high)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
