"""Fitted lifetimes against the Kaplan-Meier curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from maintgym.envs.core.distributions import parse
from maintgym.plots import canvas


def figure(
    times: np.ndarray,
    survival: np.ndarray,
    oldest: float,
    fits: Sequence[tuple[dict[str, Any], float, bool]],
) -> Figure:
    """`fits` holds each distribution, its AIC, and whether it was chosen."""
    drawn, ((ax,),) = canvas.grid(size=(7, 4.4))
    shown = np.unique(np.linspace(0, len(times) - 1, 2000).astype(int))
    steps = [0, *times[shown], oldest], [1, *survival[shown], survival[-1]]
    ax.step(*steps, where="post", color="black", linewidth=1.2, label="Kaplan-Meier")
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
    ax.set(xlabel="age", ylabel="share still working", xlim=(0, oldest), ylim=(None, 1.01))
    ax.legend(frameon=False)
    return drawn
