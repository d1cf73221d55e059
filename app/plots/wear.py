"""Measured paths of wear, over the band of a fitted gamma process."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from maintgym.plots import canvas

MOST_PATHS = 100


class Process(NamedTuple):
    shape_rate: float
    scale: float
    error: float
    """The variance that the gauge adds to a change in its reading."""


def figure(
    paths: Sequence[tuple[np.ndarray, np.ndarray]],
    process: Process,
    direction: int,
    baseline: float | None,
    failure: float | None,
) -> Figure:
    """Each path is its gaps and its increments of wear. All are drawn from the `baseline`."""
    drawn, ((ax,),) = canvas.grid(size=(7, 4.4))

    def reading(wear: np.ndarray) -> np.ndarray:
        return (baseline or 0) + direction * wear

    shown = paths[:: 1 + (len(paths) - 1) // MOST_PATHS]
    times = np.linspace(0, max(gaps.sum() for gaps, _ in shown), 300)
    shapes = np.maximum(process.shape_rate * times, 1e-12)
    low, middle, high = process.scale * special.gammaincinv(shapes, [[0.05], [0.5], [0.95]])
    margin = special.ndtri(0.95) * np.sqrt(process.error)
    band = middle - np.hypot(middle - low, margin), middle + np.hypot(high - middle, margin)
    blue = canvas.colour(0)
    ax.fill_between(
        times, *map(reading, band), color=blue, alpha=0.2, lw=0, label="fitted 90% band"
    )
    ax.plot(
        times, reading(shapes * process.scale), color=blue, lw=2.2, label="fitted mean", zorder=3
    )
    name = "units" if len(shown) == len(paths) else f"{len(shown)} of {len(paths):,} units"
    for number, (gaps, rises) in enumerate(shown):
        ages, wear = (np.append(0, column.cumsum()) for column in (gaps, rises))
        ax.plot(ages, reading(wear), color="black", alpha=0.5, lw=0.8, label=name * (number == 0))
    if failure is not None:
        ax.axhline(failure, color=canvas.colour(3), linestyle="--", label="failure")
    label = "change in the reading" if baseline is None else "reading"
    ax.set(xlabel="time since the first reading", ylabel=label, xlim=(0, times[-1]))
    ax.legend(frameon=False)
    return drawn
