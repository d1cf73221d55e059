"""Fitted lifetimes against the curve that assumes no family."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from maintgym.envs.core.distributions import parse
from maintgym.plots import canvas


class Steps(NamedTuple):
    name: str
    ages: np.ndarray
    survival: np.ndarray
    between_visits: bool = False
    """The curve is known only at its ages, and fell somewhere before each."""


def figure(
    steps: Steps, oldest: float, fits: Sequence[tuple[dict[str, Any], float, bool]]
) -> Figure:
    """`fits` holds each distribution, its AIC, and whether it was chosen."""
    drawn, ((ax,),) = canvas.grid(size=(7, 4.4))
    shown = np.unique(np.linspace(0, len(steps.ages) - 1, 2000).astype(int))
    points = [0, *steps.ages[shown], oldest], [1, *steps.survival[shown], steps.survival[-1]]
    dots = {"marker": "o", "markersize": 4, "markevery": slice(1, -1), "linestyle": ":"}
    look: dict[str, Any] = dots if steps.between_visits and len(shown) <= 60 else {}
    ax.step(*points, where="post", color="black", linewidth=1.2, label=steps.name, zorder=3, **look)
    ages = np.linspace(0, oldest, 300)
    for number, (distribution, aic, chosen) in enumerate(fits):
        label = f"{distribution['family']}, AIC {aic:.1f}" + (" (chosen)" if chosen else "")
        style = {"linewidth": 2.2} if chosen else {"linewidth": 1.1, "linestyle": "--"}
        ax.plot(
            ages,
            parse(distribution, np.inf).sf(ages),
            color=canvas.colour(number),
            label=label,
            **style,
        )
    ax.set(xlabel="age", ylabel="share still working", xlim=(0, 1.02 * oldest))
    ax.legend(frameon=False)
    return drawn
