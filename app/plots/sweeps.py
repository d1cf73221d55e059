"""Cost and gap along a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from maintgym.plots import canvas


def figure(fields: Sequence[str], rows: Sequence[Mapping[str, Any]], label: str) -> Figure:
    """The first field runs along each panel. The second, if any, has a column for each value."""
    along, across = fields[0], fields[1] if len(fields) > 1 else None
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(f"{across} = {row[across]}" if across else "", []).append(row)
    shown = list(groups.items())[:: -(-len(groups) // 6)]
    drawn, axes = canvas.grid(
        2, len(shown), (7 if len(shown) == 1 else 4, 3.1), sharey="row", sharex=True
    )
    numeric = all(isinstance(row[along], int | float) for row in rows)
    for (top, bottom), (title, group) in zip(axes.T, shown, strict=True):
        for number, name in enumerate(dict.fromkeys(row["policy"] for row in rows)):
            line = [row for row in group if row["policy"] == name]
            line = sorted(line, key=lambda row: row[along]) if numeric else line
            x = [row[along] if numeric else str(row[along]) for row in line]
            style = {"color": canvas.colour(number), "marker": "o", "markersize": 3.5}
            top.plot(x, [row["cost"] for row in line], label=name, **style)
            bottom.plot(x, [row["gap"] for row in line], **style)
        top.set_title(title, fontsize=10)
        bottom.set_xlabel(along)
        bottom.yaxis.set_major_formatter(PercentFormatter(1))
    axes[0, 0].set_ylabel(label)
    axes[1, 0].set_ylabel("gap")
    drawn.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return drawn
