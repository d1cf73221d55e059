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
    """Draw a bar for each named run, stacked by kind of cost. `label` says what the cost is."""
    figure, ax = canvas.panel(size=(8, 1.3 + 0.42 * len(runs)))
    kinds = next(iter(runs.values())).by_kind
    stacked = np.zeros(len(runs))
    for number, kind in enumerate(kinds):
        costs = np.array([run.by_kind[kind] for run in runs.values()])
        if costs.any():
            name = kind.replace("_", " ")
            ax.barh(list(runs), costs, left=stacked, color=canvas.colour(number), label=name)
            stacked += costs
    ax.invert_yaxis()
    ax.set_xlabel(label)
    if stacked.any():
        figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


def spread(runs: Mapping[str, Simulation], episode: str) -> Figure:
    """Draw, for each named run, the share of its episodes that cost more than each amount.

    `episode` is the model's word for one, such as "cycle".
    """
    figure, ax = canvas.panel(size=(8, 3.3))
    shares = np.linspace(0.001, 0.999, 500)
    for number, (name, run) in enumerate(runs.items()):
        costs = np.quantile(run.episode_costs, shares)
        ax.plot(costs, 1 - shares, color=canvas.colour(number), label=name)
    ax.set(xlabel=f"cost of one {episode}", ylabel=f"{episode}s that cost more")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def against_pm(
    curve: PmCurve,
    points: tuple[np.ndarray, np.ndarray],
    near_best: tuple[float, float],
    interval: tuple[float, float] | None,
    meaning: str,
) -> Figure:
    """Draw a rule's cost against the age or the wear at which its PM falls due.

    Args:
        curve: It gives the name of that parameter, and the cost of running to failure.
        points: The parameter's values in rising order, and the cost at each.
        near_best: The range of values that cost within 1% of the best.
        interval: The 95% interval of the best value, where a fit leaves that open.
        meaning: What the cost is, for the label of its axis.

    Returns:
        The figure.
    """
    figure, ax = canvas.panel(size=(6.4, 4))
    values, costs = points
    least = costs.min()
    without_pm = curve.run_to_failure

    # The view reaches twice as far as the last mark. It is tall enough to show the cost of running
    # to failure, unless that would flatten the curve.
    marks = [end for end in (*near_best, *(interval or ())) if end < math.inf]
    right = min(2 * max(marks) or values[-1], values[-1])
    top = max(1.25 * least, min(1.15 * without_pm, 3 * least)) or 1
    bottom = least - 0.2 * (top - least)

    ax.plot(values, costs, color=canvas.BLUE, linewidth=2, label=f"by {curve.parameter}")
    if without_pm < top:
        ax.axhline(without_pm, color=canvas.GREY, linestyle="--", label="run to failure")
    low, high = near_best
    label = "within 1% of the best"
    ax.axvspan(low, min(high, right), label=label, color=canvas.GREEN, alpha=0.18, linewidth=0)
    if least < without_pm:
        ax.plot(values[costs.argmin()], least, "o", color=canvas.BLUE)
    if interval and interval[0] < math.inf:
        low, high = interval
        height = (least + bottom) / 2
        label = "95% interval of the best"
        ax.plot(
            [low, min(high, right)], [height, height], "|-", color=canvas.VERMILION, label=label
        )

    ax.set(xlabel=curve.parameter, ylabel=meaning, xlim=(0, right), ylim=(bottom, top))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
