"""Cost against the age or the wear at which PM falls due."""

import math

import numpy as np
from matplotlib.figure import Figure

from maintgym.exact.renewal.curves import PmCurve
from maintgym.plots import canvas


def figure(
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

    ax.plot(values, rates, color=canvas.colour(0), linewidth=2, label=f"rule {curve.rule}")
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
