"""Cost, gap and the rules' parameters along a sweep."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from maintgym.envs.core.fields import PlainData
from maintgym.plots import canvas

MOST_COLUMNS = 6

# Good rules lie on the optimum, so that is drawn wide and they are dashed.
OPTIMUM_STYLE: dict[str, Any] = {"linewidth": 5, "alpha": 0.5}
RULE_STYLE: dict[str, Any] = {"linestyle": "--", "marker": "."}


def figure(fields: Sequence[str], rows: Sequence[PlainData], label: str) -> Figure:
    """Draw a row of panels for the cost, one for the gap, and one for each tuned parameter.

    Args:
        fields: The swept fields. The first runs along each panel. The second, if there is one, has
            a column of panels for each of its values.
        rows: One for each point and policy, with those fields, `policy`, `cost`, `gap` and
            `parameters`. The first policy is drawn wide, as the optimum or the lower bound.
        label: What the cost is, for the label of its axis.

    Returns:
        The figure.
    """
    along = fields[0]
    columns = _columns(rows, across=fields[1] if len(fields) > 1 else None)
    tuned = (name for row in rows for name, value in row["parameters"].items() if _is_finite(value))
    quantities = ["cost", "gap", *dict.fromkeys(tuned)]
    size = (7 if len(columns) == 1 else 4, 2.4)
    drawn, axes = canvas.grid(len(quantities), len(columns), size, sharey="row", sharex=True)

    policies = dict.fromkeys(row["policy"] for row in rows)
    is_numeric = all(_is_finite(row[along]) for row in rows)
    for panels, (title, column_rows) in zip(axes.T, columns.items(), strict=True):
        for number, policy in enumerate(policies):
            line = [_point(row, along) for row in column_rows if row["policy"] == policy]
            if is_numeric:
                line.sort(key=lambda point: point["x"])
            x = [point["x"] if is_numeric else str(point["x"]) for point in line]
            style = OPTIMUM_STYLE if number == 0 else RULE_STYLE
            for ax, quantity in zip(panels, quantities, strict=True):
                y = [_value_of(point, quantity) for point in line]
                ax.plot(x, y, color=canvas.colour(number), label=policy, **style)
        cost_panel, gap_panel, *_ = panels
        cost_panel.set_title(title, fontsize=10)
        gap_panel.yaxis.set_major_formatter(PercentFormatter(1))
        panels[-1].set_xlabel(along)

    for ax, name in zip(axes[:, 0], [label, *quantities[1:]], strict=True):
        ax.set_ylabel(name)
    handles, names = axes[0, 0].get_legend_handles_labels()
    drawn.legend(handles, names, loc="outside upper center", ncols=3, frameon=False)
    return drawn


def _columns(rows: Sequence[PlainData], across: str | None) -> dict[str, list[PlainData]]:
    """Group the rows by any field `across`, under each column's title. Many are evenly thinned."""
    groups: dict[str, list[PlainData]] = {}
    for row in rows:
        title = f"{across} = {row[across]}" if across else ""
        groups.setdefault(title, []).append(row)
    stride = math.ceil(len(groups) / MOST_COLUMNS)
    return dict(list(groups.items())[::stride])


def _point(row: PlainData, along: str) -> PlainData:
    """Return a row's entries beside its parameters, with its value of the field `along` as `x`."""
    return {**row, **row["parameters"], "x": row[along]}


def _value_of(point: PlainData, quantity: str) -> float:
    """Return a point's value of a quantity, or NaN if it has no finite one."""
    return point[quantity] if _is_finite(point.get(quantity)) else math.nan


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
