"""Simulated costs: by kind, and their spread over episodes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from maintgym.envs.scoring.simulation import Simulation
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
