"""Costs: by kind, over episodes, and against the age or the wear at which PM falls due."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from maintgym.envs.simulation.summary import Simulation
from maintgym.exact.results import PmCurve
from maintgym.plots import canvas


def by_kind(runs: Mapping[str, Simulation], label: str) -> Figure:
    drawn, ((ax,),) = canvas.grid(size=(8, 1.3 + 0.42 * len(runs)))
    left = np.zeros(len(runs))
    for number, kind in enumerate(next(iter(runs.values())).by_kind):
        parts = np.array([run.by_kind[kind] for run in runs.values()])
        if parts.any():
            ax.barh(
                list(runs),
                parts,
                left=left,
                color=canvas.colour(number),
                label=kind.replace("_", " "),
            )
            left += parts
    ax.invert_yaxis()
    ax.set_xlabel(label)
    if left.any():
        drawn.legend(loc="outside upper center", ncols=6, frameon=False)
    return drawn


def spread(runs: Mapping[str, Simulation], episode: str) -> Figure:
    drawn, ((ax,),) = canvas.grid(size=(8, 3.3))
    shares = np.linspace(0.001, 0.999, 500)
    for number, (name, run) in enumerate(runs.items()):
        ax.plot(
            np.quantile(run.episode_costs, shares),
            1 - shares,
            color=canvas.colour(number),
            label=name,
        )
    ax.set(xlabel=f"cost of one {episode}", ylabel=f"{episode}s that cost more")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.25)
    drawn.legend(loc="outside right upper", frameon=False)
    return drawn


def against_pm(
    curve: PmCurve,
    points: tuple[np.ndarray, np.ndarray],
    near_best: tuple[float, float],
    interval: tuple[float, float] | None,
    meaning: str,
) -> Figure:
    """`interval` is that of the best value, where a fit leaves it open."""
    drawn, ((ax,),) = canvas.grid(size=(6.4, 4))
    (values, rates), never = points, curve.run_to_failure
    best, least = values[rates.argmin()], rates.min()
    marks = [end for end in (*near_best, *(interval or ())) if end < math.inf]
    right = min(2 * max(marks) or values[-1], values[-1])
    top = max(1.25 * least, min(1.15 * never, 3 * least)) or 1

    ax.plot(values, rates, color=canvas.colour(0), linewidth=2, label=f"by {curve.parameter}")
    if never < top:
        ax.axhline(never, color=canvas.colour(6), linestyle="--", label="run to failure")
    shade = {"color": canvas.colour(2), "alpha": 0.18, "linewidth": 0}
    ax.axvspan(near_best[0], min(near_best[1], right), label="within 1% of the best", **shade)
    if least < never:
        ax.plot(best, least, "o", color=canvas.colour(0))
    bottom = least - 0.2 * (top - least)
    if interval and interval[0] < math.inf:
        ends, level = [interval[0], min(interval[1], right)], [(least + bottom) / 2] * 2
        ax.plot(ends, level, "|-", color=canvas.colour(3), label="95% interval of the best")
    ax.set(xlabel=curve.parameter, ylabel=meaning, xlim=(0, right), ylim=(bottom, top))
    drawn.legend(loc="outside upper center", ncols=2, frameon=False)
    return drawn
