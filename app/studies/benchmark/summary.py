"""What a benchmark's runs come to: the figures, their tables and their picture."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from maintgym.explain import text
from maintgym.studies.benchmark.runs import Record, Run

TARGETS = 0.01, 0.001
"""The gaps whose time and steps are reported."""

RESAMPLES = 10_000
FEWEST_SEEDS = 3
"""For an interval."""


class Checkpoint(NamedTuple):
    """Steps or seconds that are not known are NaN."""

    steps: float
    seconds: float
    gap: float


def interquartile_mean(scores: Sequence[float]) -> float:
    """The mean without the lowest and the highest quarter, each rounded down to whole seeds."""
    return float(stats.trim_mean(scores, 0.25))


def bootstrap_interval(*tasks: Sequence[float]) -> tuple[float, float]:
    """A 95% percentile interval of the interquartile mean: Agarwal and others, arXiv 2108.13264.

    The mean is of all the tasks' scores together, and each task's seeds are resampled apart.
    """
    if min(map(len, tasks)) < FEWEST_SEEDS:
        return math.nan, math.nan
    rng, ordered = np.random.default_rng(0), list(map(np.sort, tasks))  # their order has no say
    means = []
    for _ in range(100):  # in parts, for the sake of memory
        drawn = [rng.choice(scores, (RESAMPLES // 100, len(scores))) for scores in ordered]
        means.append(stats.trim_mean(np.hstack(drawn), 0.25, axis=1))
    low, high = np.quantile(means, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)


def arrival(checkpoints: Sequence[Checkpoint], gap: float) -> Checkpoint:
    """The checkpoint from which a run stays within `gap`; infinite if it ends outside.

    A dip that does not last is not counted, since that would reward a learner for being erratic.
    """
    found = Checkpoint(math.inf, math.inf, gap)
    for checkpoint in reversed(checkpoints):
        if not checkpoint.gap <= gap:
            break
        found = checkpoint
    return found


def median(values: Sequence[float]) -> float:
    """NaN if any value is."""
    return math.nan if any(map(math.isnan, values)) else statistics.median(values)


def summarise(runs: Sequence[Run], by_name: Mapping[str, Record]) -> list[Record]:
    """For each model and algorithm, the figures over the seeds."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for run in runs:
        groups.setdefault((run.label, run.training.algorithm), []).append(by_name[run.name])
    return [
        {"model": label, "algorithm": algorithm, **_figures(records)}
        for (label, algorithm), records in groups.items()
    ]


def _figures(records: Sequence[Record]) -> Record:
    first, gaps = records[0], {record["seed"]: float(record["gap"]) for record in records}
    costs = {record["seed"]: float(record["cost"]) for record in records}
    figures = {
        "optimum": float(first.get("optimum", math.nan)),
        "solved": first.get("solved", first["exact"]),
        "gaps": gaps,
        "costs": costs,
    }
    for name, scores in ("gap", list(gaps.values())), ("cost", list(costs.values())):
        figures[f"median_{name}"] = median(scores)
        figures[f"iqm_{name}"] = interquartile_mean(scores)
        figures[f"iqm_{name}_interval"] = bootstrap_interval(scores)
    if "above_best_known" in first:
        above = {record["seed"]: float(record["above_best_known"]) for record in records}
        figures |= {"above_best_known": above, "median_above_best_known": median([*above.values()])}
    return figures | {
        "exact": all(record["exact"] for record in records),
        "at_most": first.get("at_most", not first["exact"]),
        "best_rule_gap": min(map(float, first["rule_gaps"].values()), default=None),
        "notes": list(
            dict.fromkeys(note for record in records for note in record.get("notes", ()))
        ),
        "steps": first["steps"],
        "longest_seconds": max(record["seconds"] for record in records),
        "reached": [_reached(records, target) for target in TARGETS],
        "curves": [record["curve"] for record in records],
        "cost_curves": [record.get("cost_curve", []) for record in records],
    }


def aggregates(summary: Sequence[Record]) -> list[Record]:
    """For each learner, the figures over all the tasks that have gaps.

    One that lacks such a task gets none, since a mean over other tasks could not be compared.
    """
    tasks = {row["model"] for row in summary if not math.isnan(row["median_gap"])}
    found = []
    for algorithm in dict.fromkeys(row["algorithm"] for row in summary):
        rows = [r for r in summary if r["algorithm"] == algorithm and r["model"] in tasks]
        gaps = [list(row["gaps"].values()) for row in rows]
        if len(rows) == len(tasks) > 1:
            pooled = [gap for seeds in gaps for gap in seeds]
            found.append(
                {
                    "algorithm": algorithm,
                    "tasks": len(tasks),
                    "median_gap": median(pooled),
                    "iqm_gap": interquartile_mean(pooled),
                    "iqm_gap_interval": bootstrap_interval(*gaps),
                    "exact": all(row["exact"] for row in rows),
                    "at_most": any(row["at_most"] for row in rows),
                }
            )
    return found


def _checkpoints(record: Record) -> list[Checkpoint]:
    """Those on the way, and then the policy that the run ended with."""
    times = dict(record.get("time_curve", ()))  # the runs of release 0.1.0 have none
    curve = [
        Checkpoint(steps, times.get(steps, math.nan), float(gap)) for steps, gap in record["curve"]
    ]
    # A user's function may have trained on after its last report.
    steps = math.nan if record.get("own_function") else record["steps"]
    return [*curve, Checkpoint(steps, record["seconds"], float(record["gap"]))]


def _reached(records: Sequence[Record], target: float) -> Record:
    """Medians over all the seeds, so they are infinite unless most seeds reach the target."""
    arrivals = [arrival(_checkpoints(record), target) for record in records]
    return {
        "gap": target,
        "seeds": sum(arrival.seconds != math.inf for arrival in arrivals),
        "steps": median([arrival.steps for arrival in arrivals]),
        "seconds": median([arrival.seconds for arrival in arrivals]),
    }


def _cost(cost: float) -> str:
    return "-" if math.isnan(cost) else f"{cost:.7g}"


def _interval(ends: Sequence[float], show: Callable[[float], str] = text.percent) -> str:
    return "-" if math.isnan(ends[0]) else " to ".join(map(show, ends))


def _gap_cells(row: Record) -> dict[str, str]:
    """Where a model has no gaps, the range and the interquartile mean are of costs."""
    name, show = ("cost", _cost) if math.isnan(row["median_gap"]) else ("gap", text.percent)
    scores, interval = row[f"{name}s"].values(), row[f"iqm_{name}_interval"]
    bounded = not (row["solved"] or math.isnan(row["optimum"]))
    rule_gap, above = row["best_rule_gap"], row.get("median_above_best_known")
    return {
        "optimum": "at least " * bounded + _cost(row["optimum"]),
        "median cost": _cost(row["median_cost"]),
        "median gap": text.gap(row["median_gap"], row["at_most"]),
        "range": f"{show(min(scores))} to {show(max(scores))}",
        "IQM": show(row[f"iqm_{name}"]),
        "95% interval": _interval(interval, show),
        "best rule": "-" if rule_gap is None else text.gap(rule_gap, at_most=False),
        **({} if above is None else {"above best known": text.percent(above)}),
    }


def _seconds(seconds: float) -> str:
    return f"{seconds:.{0 if seconds >= 10 else 1}f} s"


def _effort_cells(row: Record) -> dict[str, str]:
    cells = {
        "seeds": str(len(row["gaps"])),
        "steps": "-" if row["steps"] is None else f"{row['steps']:,}",
        "longest run": _seconds(row["longest_seconds"]),
    }
    for reached in row["reached"]:
        target, seconds, steps = f"{100 * reached['gap']:g}%", reached["seconds"], reached["steps"]
        cells[f"within {target}"] = "-" if math.isnan(row["median_gap"]) else str(reached["seeds"])
        cells[f"time to {target}"] = _seconds(seconds) if math.isfinite(seconds) else "-"
        cells[f"steps to {target}"] = f"{steps:,.0f}" if math.isfinite(steps) else "-"
    return cells


def tables(summary: Sequence[Record], notes: Sequence[str]) -> str:
    drawn = []
    for title, cells in ("Gap to the optimum", _gap_cells), ("Time and steps", _effort_cells):
        rows = [
            {"model": row["model"], "learner": row["algorithm"], **cells(row)} for row in summary
        ]
        headings = list(dict.fromkeys(heading for row in rows for heading in row))
        lines = [[row.get(heading, "-") for heading in headings] for row in rows]
        drawn.append(text.table(title, headings, lines, left=2))
    if overall := aggregates(summary):
        overview = [
            [r["algorithm"], text.gap(r["iqm_gap"], r["at_most"]), _interval(r["iqm_gap_interval"])]
            for r in overall
        ]
        title = f"Over the {overall[0]['tasks']} tasks with gaps"
        drawn.append(text.table(title, ["learner", "IQM", "95% interval"], overview))
    return "\n\n".join([*drawn, "\n".join(notes)]).strip()


def plot(summary: Sequence[Record], path: Path) -> Path | None:
    """None if no run has a curve."""
    from maintgym.plots import canvas, curves

    panels: dict[str, dict[str, list[curves.Curves]]] = {}
    for row in summary:
        each = map(curves.Curves, row["curves"], row["cost_curves"])
        if drawable := [seed for seed in each if seed.gaps]:
            panels.setdefault(row["model"], {})[row["algorithm"]] = drawable
    return canvas.save(curves.figure(panels), path) if panels else None
