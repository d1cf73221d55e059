"""Where a policy loses: its worst states, and its whole gap along each state field.

The gap is the share by which the policy's cost exceeds the optimum, and `regret.losses` splits that
excess among the states in `regret.observations`. A field's `grain` is the smallest difference that
matters, and its `unit` is the top of its usual range.
"""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from maintgym.envs.core.features import Feature
from maintgym.exact import Regret
from maintgym.exact.regret_by_state import Mistake
from maintgym.plots import canvas

MOST_STATES = 8
LEAST_ROWS = 4
"""There is room for at least this many bars, so that a few are not drawn thick."""
MOST_BINS = 40
NEGLIGIBLE_SHARE = 1e-3
"""A state that loses less than this share of the worst one's loss does not widen a histogram."""


def plot_regret(regret: Regret, path: str | os.PathLike[str]) -> Path:
    """Draw the states in which a policy loses most, and its gap along each state field.

    Args:
        regret: What `exact.regret` returned.
        path: Where to write the picture: `.png`, `.svg` or `.pdf`.

    Returns:
        The path.

    Raises:
        InputError: The path has another ending, or cannot be written.

    Example:
        >>> import maintgym
        >>> from maintgym import exact
        >>> regret = exact.regret("lot-sizing", exact.tune("lot-sizing", "separate"))
        >>> maintgym.plot_regret(regret, "regret.svg").name
        'regret.svg'
    """
    return canvas.save(figure(regret), path)


def figure(regret: Regret) -> Figure:
    """Draw the states that lose most, above a histogram of the gap along each state field."""
    # Vectors and flags make no histogram, and a derived field would repeat another.
    fields = [f for f in regret.model.features if not (f.size or f.derived) and f.high > 1]
    drawn = Figure(figsize=(10, 6.4 if fields else 4.5), layout="constrained")
    heights = [2.3, 1] if fields else [1]
    top, *bottom = drawn.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]

    worst = regret.worst(MOST_STATES)
    ax = top.subplots()
    top.suptitle(f"States that lose most, of a gap of {max(regret.gap, 0):.2%}")
    if not worst:
        ax.text(0.5, 0.5, "The policy is optimal wherever it goes.", ha="center")
        ax.set_axis_off()
        return drawn
    _draw_worst(ax, worst)
    if fields:
        _draw_by_field(bottom[0], regret, fields)
    return drawn


def _draw_worst(ax: Axes, worst: Sequence[Mistake]) -> None:
    """Draw a bar for each mistake's share of the gap, with the worst at the top."""
    rows = range(len(worst))
    shares = [mistake.share for mistake in worst]
    labels = [
        f"{textwrap.shorten(mistake.state, 70)}\n{mistake.does}, should {mistake.should}"
        for mistake in worst
    ]
    bars = ax.barh(rows, shares, color=canvas.BLUE)
    ax.bar_label(bars, [f"{share:.1%}" for share in shares], padding=3, fontsize=9)
    ax.set_yticks(rows, labels, fontsize=8.5)
    ax.set_ylim(max(len(worst), LEAST_ROWS) - 0.5, -0.5)
    ax.xaxis.set_visible(False)
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def _draw_by_field(area: SubFigure, regret: Regret, fields: Sequence[Feature]) -> None:
    """Draw a row of histograms, which show how the gap is shared along each of `fields`."""
    state = vars(regret.model.read(regret.observations))
    shares = regret.losses / regret.losses.sum()
    panels = area.subplots(1, len(fields), squeeze=False, sharey=True)[0]
    for ax, field in zip(panels, fields, strict=True):
        values = state[field.name]
        if field.name == "period":  # periods are shown from 1
            values = values + 1
        _draw_histogram(ax, field, values, shares)
    panels[0].set_ylabel("share of the gap")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _draw_histogram(ax: Axes, field: Feature, values: np.ndarray, shares: np.ndarray) -> None:
    """Draw the gap along one field, from each state's value of it and its share of the gap."""
    matters = abs(shares) > NEGLIGIBLE_SHARE * shares.max()
    low, high = values[matters].min(), values[matters].max()
    least_grains = 1 if field.whole else 2
    grains_in_bin = max(least_grains, np.ceil((high - low) / field.grain / MOST_BINS))
    width = field.grain * grains_in_bin
    edges = np.arange(low - field.grain / 2, high + width, width).tolist()
    ax.hist(values.clip(low, high), edges, weights=shares, color=canvas.BLUE, rwidth=0.85)

    # The view shows the field's usual range, unless the losses would fill under half of that.
    right = max(high, min(field.unit, 2 * high))
    ax.set_xlim(min(0, low) - width, right + width)
    ax.set_xlabel(field.name.replace("_", " "))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=field.grain >= 1, min_n_ticks=1))
    ax.spines[["top", "right"]].set_visible(False)
