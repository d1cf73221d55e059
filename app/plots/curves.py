"""Learning curves."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter

from maintgym.plots import canvas

Curve = Sequence[Sequence[float]]
FLOOR = 1e-4


def figure(panels: Mapping[str, Mapping[str, Sequence[Curve]]]) -> Figure:
    """By panel and learner, each seed's steps and gaps. Draws the median, and shades the range."""
    columns = min(len(panels), 4 if len(panels) > 6 else 3)
    size = (4, 2.9) if len(panels) > 1 else (6.4, 3.4)
    drawn, axes = canvas.grid(-(-len(panels) // columns), columns, size)
    names = list(dict.fromkeys(name for learners in panels.values() for name in learners))
    for ax, (title, learners) in zip(axes.flat, panels.items(), strict=False):
        for name, curves in learners.items():
            steps = np.array(curves[0], float)[:, 0]
            gaps = np.maximum(
                [np.interp(steps, *np.array(curve, float).T) for curve in curves], FLOOR
            )
            colour = canvas.colour(names.index(name))
            ax.plot(
                steps, np.median(gaps, axis=0), color=colour, label=name, marker=".", markersize=4
            )
            ax.fill_between(
                steps, gaps.min(axis=0), gaps.max(axis=0), color=colour, alpha=0.2, linewidth=0
            )
        ax.set(
            xscale="log" if len(learners) > 1 else "linear",
            yscale="log",
            xlabel="steps",
            ylabel="gap",
        )
        ax.set_title(title, fontsize=10)
        low, high = ax.get_ylim()
        ax.set_ylim(10 ** np.floor(np.log10(max(low, FLOOR))) * 0.9, 10 ** np.ceil(np.log10(high)))
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_minor_formatter(NullFormatter())
        ax.grid(alpha=0.25)
        ax.legend(frameon=False, fontsize=8)
    for ax in axes.flat[len(panels) :]:
        ax.set_axis_off()
    return drawn
