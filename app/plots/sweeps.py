"""Cost, gap and the rules' parameters along a sweep."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.explain.presentation import failures_meaning
from maintgym.plots import canvas
from maintgym.plots.failures import scale_for_failures

MOST_COLUMNS = 6

# Good rules lie on the optimum, so that is drawn wide and they are dashed.
OPTIMUM_STYLE: dict[str, Any] = {"linewidth": 5, "alpha": 0.5}
RULE_STYLE: dict[str, Any] = {"linestyle": "--", "marker": "."}
POINT_STYLE: dict[str, Any] = {"linestyle": "none", "marker": "o", "markerfacecolor": "none"}
AGAINST = "failures", "cost"


def figure(model: Model, fields: Sequence[str], rows: Sequence[PlainData]) -> Figure:
    """Draw a row of panels for the cost, one for the gap, and one for each tuned parameter.

    If failures are counted, a last row has the cost against those. Only that row shows a policy
    that is over a limit on them.

    Args:
        model: The model whose fields were varied.
        fields: The swept fields. The first runs along each panel. The second, if there is one, has
            a column of panels for each of its values.
        rows: One for each point and policy, with those fields, `policy`, `cost`, `gap`, `failures`
            and `parameters`. The first policy is drawn wide, as the optimum or the lower bound.

    Returns:
        The figure.
    """
    along = fields[0]
    label = model.declared.criterion.meaning
    columns = _columns(rows, across=fields[1] if len(fields) > 1 else None)
    tuned = (name for row in rows for name, value in row["parameters"].items() if _is_finite(value))
    quantities = ["cost", "gap", *dict.fromkeys(tuned)]
    has_failures = any(_is_finite(row.get("failures")) for row in rows)
    size = (7 if len(columns) == 1 else 4, 2.4)
    drawn, axes = canvas.grid(len(quantities) + has_failures, len(columns), size, sharey="row")

    policies = dict.fromkeys(row["policy"] for row in rows)
    is_numeric = all(_is_finite(row[along]) for row in rows)
    for panels, (title, column_rows) in zip(axes.T, columns.items(), strict=True):
        if is_numeric:
            column_rows = sorted(column_rows, key=lambda row: row[along])
        for number, policy in enumerate(policies):
            line = [row for row in column_rows if row["policy"] == policy]
            x = [row[along] if is_numeric else str(row[along]) for row in line]
            style = OPTIMUM_STYLE if number == 0 else RULE_STYLE
            style = style | {"color": canvas.colour(number), "label": policy}
            # A policy that is over a limit would seem to beat the optimum.
            is_shown = np.array([row.get("feasible") is not False for row in line])
            for ax, quantity in zip(panels, quantities, strict=False):
                y = [_value_of(row, quantity) for row in line]
                ax.plot(x, np.where(is_shown, y, math.nan), **style)
            if has_failures:
                failures, costs = ([_value_of(row, key) for row in line] for key in AGAINST)
                panels[-1].plot(failures, costs, **style | ({} if number == 0 else POINT_STYLE))

        cost_panel, gap_panel, *_ = panels
        cost_panel.set_title(title, fontsize=10)
        gap_panel.yaxis.set_major_formatter(PercentFormatter(1))
        for ax in panels[: len(quantities) - 1]:
            ax.sharex(panels[len(quantities) - 1])
            ax.tick_params(labelbottom=False)
        panels[len(quantities) - 1].set_xlabel(along)
        if has_failures:
            panels[-1].set_xlabel(failures_meaning(model))
            scale_for_failures(panels[-1], np.array([_value_of(row, "failures") for row in rows]))

    for ax, name in zip(axes[:, 0], [label, *quantities[1:], label], strict=False):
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


def _value_of(row: PlainData, quantity: str) -> float:
    """Return a row's parameter or figure of this name, or NaN if it has no finite one."""
    value = row["parameters"].get(quantity, row.get(quantity))
    return value if _is_finite(value) else math.nan


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
