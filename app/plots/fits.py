"""Fits against their records: lifetimes by survival curve, and a gamma process by paths of wear."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, StrMethodFormatter
from scipy import special

from maintgym.envs.core.distributions import parse
from maintgym.envs.core.fields import PlainData
from maintgym.plots import canvas

# These keep the picture of a large table of records legible, and quick to draw.
MOST_PATHS = 100
MOST_STEPS = 2000
MOST_DOTS = 60

CURVE_POINTS = 300
SHARES_FAILED = 1e-6, 1e-5, 1e-4, 0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.9, 0.99
"""The ticks of a Weibull plot."""
BAND_QUANTILES = [[0.05], [0.5], [0.95]]
"""The bottom, the middle and the top of the band of wear, as a column."""


class StepCurve(NamedTuple):
    """What the records show with no fitted family, such as the Kaplan-Meier curve."""

    name: str
    ages: np.ndarray
    survival: np.ndarray
    between_visits: bool = False
    """The curve is known only at its ages, and fell somewhere before each."""
    counts_failures: bool = False
    """In place of survival it has the mean number of failures so far, as under minimal repair."""


def survival_curves(
    steps: StepCurve, oldest: float, fits: Sequence[tuple[PlainData, float | None, bool]]
) -> Figure:
    """Draw fitted lifetimes over the `steps` of the records, up to the age `oldest`.

    `fits` holds each distribution, any AIC, and whether it was chosen.
    """
    figure, ax = canvas.panel(size=(7, 4.4))
    _draw_steps(ax, steps, oldest)

    ages = np.linspace(0, oldest, CURVE_POINTS)
    for number, (distribution, aic, chosen) in enumerate(fits):
        label = distribution["family"]
        if aic is not None:
            label += f", AIC {aic:.1f} (chosen)" if chosen else f", AIC {aic:.1f}"
        style: dict[str, Any] = {"linewidth": 1.1, "linestyle": "--"}
        if chosen:
            style = {"linewidth": 2.2}
        law = parse(distribution, np.inf)
        # Under minimal repair, the mean number of failures by an age is the cumulative hazard.
        fitted = -law.logsf(ages) if steps.counts_failures else law.sf(ages)
        ax.plot(ages, fitted, color=canvas.colour(number), label=label, **style)

    meaning = "mean failures so far" if steps.counts_failures else "share still working"
    ax.set(xlabel="age", ylabel=meaning, xlim=(0, 1.02 * oldest))
    ax.legend(frameon=False)
    return figure


def _draw_steps(ax: Axes, steps: StepCurve, oldest: float) -> None:
    """Draw the records' curve from age 0 to `oldest`. One that is known at few ages gets dots."""
    shown = np.unique(np.linspace(0, len(steps.ages) - 1, MOST_STEPS).astype(int))
    when_new = 0 if steps.counts_failures else 1
    ages = [0, *steps.ages[shown], oldest]
    heights = [when_new, *steps.survival[shown], steps.survival[-1]]

    style: dict[str, Any] = {"color": "black", "linewidth": 1.2, "zorder": 3}
    if steps.between_visits and len(shown) <= MOST_DOTS:
        style |= {"marker": "o", "markersize": 4, "markevery": slice(1, -1), "linestyle": ":"}
    ax.step(ages, heights, where="post", label=steps.name, **style)


def weibull_plot(
    steps: StepCurve,
    fitted: Callable[[np.ndarray], np.ndarray],
    band: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Figure:
    """Draw the records and a fit on the scales that make a Weibull a straight line.

    Args:
        steps: The records' own curve.
        fitted: Gives the fit's cumulative hazard at some ages.
        band: Gives the two ends of that hazard's 95% interval.

    Returns:
        The figure.
    """
    figure, ax = canvas.panel(size=(7, 4.4))
    with np.errstate(divide="ignore"):
        hazards = steps.survival if steps.counts_failures else -np.log(steps.survival)
    shown = (hazards > 0) & np.isfinite(hazards) & (steps.ages > 0)
    ages = np.geomspace(steps.ages[steps.ages > 0][0] / 1.3, 1.3 * steps.ages[-1], CURVE_POINTS)
    ax.fill_between(ages, *band(ages), color=canvas.BLUE, alpha=0.2, lw=0, label="95% band")
    ax.plot(ages, fitted(ages), color=canvas.BLUE, lw=2.2, label="the fit")
    ax.plot(steps.ages[shown], hazards[shown], "o", color="black", markersize=4, label=steps.name)

    bottom = hazards[shown].min(initial=0.1) / 3
    top = 2 * hazards[shown].max(initial=0.1)
    ax.set(xscale="log", yscale="log", xlim=ages[[0, -1]], ylim=(bottom, top), xlabel="age")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if ages[-1] < 1e3 * ages[0] else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.tick_params(which="minor", left=False, labelleft=False, labelbottom=False)
    if steps.counts_failures:
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.set_ylabel("mean failures so far")
    else:
        places = -np.log1p(-np.array(SHARES_FAILED))
        ticks = [(at, f"{100 * share:g}%") for at, share in zip(places, SHARES_FAILED, strict=True)]
        ax.set_yticks(*zip(*(tick for tick in ticks if bottom <= tick[0] <= top), strict=True))
        ax.set_ylabel("share failed")
    ax.grid(alpha=0.25)
    ax.legend(frameon=False, loc="upper left")
    return figure


class Process(NamedTuple):
    """A fitted gamma process of wear."""

    shape_rate: float
    scale: float
    error: float
    """The variance that the gauge adds to a change in its reading."""
    spread: float
    """The coefficient of variation of the units' own scales."""


def wear_paths(
    paths: Sequence[np.ndarray],
    process: Process,
    direction: int,
    baseline: float | None,
    failure: float | None,
) -> Figure:
    """Draw the units' readings over the mean and the 90% band of the fitted process.

    Args:
        paths: For each unit, rows of the time and the wear since its first reading.
        process: The fit.
        direction: 1 if readings rise with wear, and -1 if they fall.
        baseline: The reading of a new unit, from which all paths are drawn. Without one, the
            picture shows the change in the reading.
        failure: The reading of a failed unit, if that is known.

    Returns:
        The figure.
    """
    figure, ax = canvas.panel(size=(7, 4.4))

    def reading(wear: np.ndarray) -> np.ndarray:
        return (baseline or 0) + direction * wear

    stride = 1 + (len(paths) - 1) // MOST_PATHS
    shown = paths[::stride]
    times = np.linspace(0, max(path[-1, 0] for path in shown), CURVE_POINTS)
    shapes = np.maximum(process.shape_rate * times, 1e-12)  # a gamma's shape cannot be 0
    low, high = map(reading, _band(process, shapes))
    ax.fill_between(times, low, high, color=canvas.BLUE, alpha=0.2, lw=0, label="fitted 90% band")
    mean = reading(shapes * process.scale)
    ax.plot(times, mean, color=canvas.BLUE, lw=2.2, label="fitted mean", zorder=3)

    name = "units" if len(shown) == len(paths) else f"{len(shown)} of {len(paths):,} units"
    for number, path in enumerate(shown):
        ages, wear = np.vstack([(0, 0), path]).T
        label = name if number == 0 else ""  # all paths share one entry in the legend
        ax.plot(ages, reading(wear), color="black", alpha=0.5, lw=0.8, label=label)
    if failure is not None:
        ax.axhline(failure, color=canvas.VERMILION, linestyle="--", label="failure")

    meaning = "change in the reading" if baseline is None else "reading"
    ax.set(xlabel="time since the first reading", ylabel=meaning, xlim=(0, times[-1]))
    ax.legend(frameon=False)
    return figure


def _band(process: Process, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the 90% band of measured wear, at each of these gamma `shapes`."""
    if process.spread:  # wear is then a multiple of a beta prime variate
        # Over units, the inverse scale is gamma distributed with this shape, as in the fit.
        prior_shape = 2 + process.spread**-2
        shares = special.betaincinv(shapes, prior_shape, BAND_QUANTILES)
        low, middle, high = process.scale * (prior_shape - 1) * shares / (1 - shares)
    else:
        low, middle, high = process.scale * special.gammaincinv(shapes, BAND_QUANTILES)

    # The gauge's error is independent of the wear, so the two margins add in squares.
    margin = special.ndtri(0.95) * np.sqrt(process.error)
    return middle - np.hypot(middle - low, margin), middle + np.hypot(high - middle, margin)
