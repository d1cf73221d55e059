"""Shows a benchmark's summary: as printed tables, and as a picture of the learning curves.

The summary has a row for each task and learner, in which `model` is the task's label. A gap is the
share by which a cost exceeds the optimum, and is only an upper limit where the row is `at_most`.
IQM is the interquartile mean over seeds.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from maintgym.explain import text
from maintgym.studies.benchmark.runs import Record
from maintgym.studies.benchmark.summary import aggregates


def tables(summary: Sequence[Record], notes: Sequence[str]) -> str:
    """Write the tables of gaps, of effort and of any aggregates over tasks, and then the notes."""
    parts = [
        _table("Gap to the optimum", summary, _gap_cells),
        _table("Time and steps", summary, _effort_cells),
    ]
    overall = aggregates(summary)
    if overall:
        parts.append(_aggregate_table(overall))
    parts.append("\n".join(notes))
    return "\n\n".join(parts).strip()


def _table(
    title: str, summary: Sequence[Record], cells_of: Callable[[Record], dict[str, str]]
) -> str:
    """Write a line for each task and learner. `cells_of` gives a row's other cells, by heading."""
    rows = [{"model": row["model"], "learner": _learner(row), **cells_of(row)} for row in summary]
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [[row.get(heading, "-") for heading in headings] for row in rows]
    # The first two columns hold names, so they align left.
    return text.table(title, headings, lines, left=2)


def _learner(row: Record) -> str:
    """Name a row's learner, with a mark if it was given what ours are not."""
    return (
        f"{row['algorithm']} (given the rate)"
        if row.get("given_optimal_rate")
        else row["algorithm"]
    )


def _aggregate_table(overall: Sequence[Record]) -> str:
    """Write a line for each learner, with its gap over all the tasks."""
    lines = []
    for row in overall:
        gap = text.gap(row["iqm_gap"], row["at_most"])
        lines.append([_learner(row), gap, _interval(row["iqm_gap_interval"], text.percent)])
    title = f"Over the {overall[0]['tasks']} tasks with gaps"
    return text.table(title, ["learner", "IQM", "95% interval"], lines)


def _gap_cells(row: Record) -> dict[str, str]:
    """Write how well a learner did. Where a model has no gaps, the range and IQM are of costs."""
    has_gaps = not math.isnan(row["median_gap"])
    figure = "gap" if has_gaps else "cost"
    written: Callable[[float], str] = text.percent if has_gaps else _cost
    scores = row[f"{figure}s"].values()

    optimum = _cost(row["optimum"])
    if not (row["solved"] or math.isnan(row["optimum"])):
        optimum = f"at least {optimum}"
    rule_gap = row["best_rule_gap"]
    cells = {
        "optimum": optimum,
        "median cost": _cost(row["median_cost"]),
        "median gap": text.gap(row["median_gap"], row["at_most"]),
        "range": f"{written(min(scores))} to {written(max(scores))}",
        "IQM": written(row[f"iqm_{figure}"]),
        "95% interval": _interval(row[f"iqm_{figure}_interval"], written),
        "best rule": "-" if rule_gap is None else text.gap(rule_gap, at_most=False),
    }
    if "logging_gap" in row:
        cells["logging policy"] = text.gap(row["logging_gap"], row["at_most"])
    if "median_failures" in row:
        # An infinite gap here is that of a policy with too many failures.
        cells = {heading: cell.replace("inf%", text.OVER_LIMIT) for heading, cell in cells.items()}
        cells["median failures"] = f"{row['median_failures']:.5g}"
        cells["seeds over"] = str(list(row["feasible"].values()).count(False))
    if "median_above_best_known" in row:
        cells["above best known"] = text.percent(row["median_above_best_known"])
    return cells


def _effort_cells(row: Record) -> dict[str, str]:
    """Write how long a learner trained, and how many seeds reached each target gap how soon."""
    cells = {
        "seeds": str(len(row["gaps"])),
        "steps": "-" if row["steps"] is None else f"{row['steps']:,}",
        "longest run": _seconds(row["longest_seconds"]),
    }
    for reached in row["reached"]:
        target = f"{100 * reached['gap']:g}%"
        seconds = reached["seconds"]
        steps = reached["steps"]
        cells[f"within {target}"] = "-" if math.isnan(row["median_gap"]) else str(reached["seeds"])
        cells[f"time to {target}"] = _seconds(seconds) if math.isfinite(seconds) else "-"
        cells[f"steps to {target}"] = f"{steps:,.0f}" if math.isfinite(steps) else "-"
    return cells


def _cost(cost: float) -> str:
    return "-" if math.isnan(cost) else f"{cost:.7g}"


def _interval(ends: Sequence[float], written: Callable[[float], str]) -> str:
    low, high = ends
    return "-" if math.isnan(low) else f"{written(low)} to {written(high)}"


def _seconds(seconds: float) -> str:
    decimals = 0 if seconds >= 10 else 1
    return f"{seconds:.{decimals}f} s"


def plot(summary: Sequence[Record], path: Path) -> Path | None:
    """Draw the learning curves, with a panel for each task. Return None if no run has a curve."""
    from maintgym.plots import canvas, curves

    panels: dict[str, dict[str, list[curves.Curves]]] = {}
    for row in summary:
        by_seed = map(curves.Curves, row["curves"], row["cost_curves"])
        drawable = [run for run in by_seed if run.gaps]
        if drawable:
            panels.setdefault(row["model"], {})[row["algorithm"]] = drawable
    return canvas.save(curves.figure(panels), path) if panels else None
