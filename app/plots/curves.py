"""Learning curves.

A gap is the share by which a policy's cost exceeds the optimum. It is NaN for a model with no bound
on that.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter

from maintgym.plots import canvas

Curve = Sequence[Sequence[float]]
"""Pairs of the steps trained so far, and the score then."""
LEAST_GAP = 1e-4
"""A smaller gap is drawn as this one, since the axis is logarithmic."""


class Curves(NamedTuple):
    """One run's steps with its gaps, and with its costs. Costs are drawn where gaps are unknown."""

    gaps: Curve
    costs: Curve


def figure(panels: Mapping[str, Mapping[str, Sequence[Curves]]]) -> Figure:
    """Draw learning curves. `panels` has each seed's curves, by panel's title and by learner."""
    columns = min(len(panels), 4 if len(panels) > 6 else 3)
    rows = math.ceil(len(panels) / columns)
    size = (4, 2.9) if len(panels) > 1 else (6.4, 3.4)
    drawn, axes = canvas.grid(rows, columns, size)

    # A learner keeps its colour in every panel.
    names = dict.fromkeys(name for learners in panels.values() for name in learners)
    colours = {name: canvas.colour(number) for number, name in enumerate(names)}
    for ax, (title, learners) in zip(axes.flat, panels.items(), strict=False):
        _draw_panel(ax, title, learners, colours)
    for ax in axes.flat[len(panels) :]:
        ax.set_axis_off()
    return drawn


def _draw_panel(
    ax: Axes, title: str, learners: Mapping[str, Sequence[Curves]], colours: Mapping[str, str]
) -> None:
    """Draw each learner's gaps or, unless all of them have gaps, each one's costs."""
    has_gaps = all(_has_gaps(seed) for seeds in learners.values() for seed in seeds)
    for name, seeds in learners.items():
        curves = [np.array(seed.gaps if has_gaps else seed.costs, float) for seed in seeds]
        _draw_learner(ax, name, colours[name], curves, floor=LEAST_GAP if has_gaps else 0)

    ax.set(xscale="log" if len(learners) > 1 else "linear", xlabel="steps", ylabel="cost")
    if has_gaps:
        _scale_for_gaps(ax)
    ax.set_title(title, fontsize=10)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)
    ax.legend(frameon=False, fontsize=8)


def _has_gaps(run: Curves) -> bool:
    return all(math.isfinite(float(gap)) for _, gap in run.gaps)


def _draw_learner(ax: Axes, name: str, colour: str, curves: list[np.ndarray], floor: float) -> None:
    """Draw the median of the seeds' `curves`, and shade their range.

    All are read at the steps of the first, and no score is drawn below `floor`.
    """
    # Each curve has a row for each point: the steps trained, and the score.
    steps = curves[0][:, 0]
    scores = np.maximum([np.interp(steps, *curve.T) for curve in curves], floor)
    ax.plot(steps, np.median(scores, axis=0), color=colour, label=name, marker=".", markersize=4)
    ax.fill_between(
        steps, scores.min(axis=0), scores.max(axis=0), color=colour, alpha=0.2, linewidth=0
    )


def _scale_for_gaps(ax: Axes) -> None:
    """Make the y axis a logarithmic one of percentages, which spans whole powers of ten."""
    ax.set(yscale="log", ylabel="gap")
    low, high = ax.get_ylim()
    bottom = 10 ** np.floor(np.log10(max(low, LEAST_GAP)))
    top = 10 ** np.ceil(np.log10(high))
    ax.set_ylim(bottom * 0.9, top)  # a curve on the floor stays clear of the axis
    ax.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
