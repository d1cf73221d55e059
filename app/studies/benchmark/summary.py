"""What a benchmark's runs come to: their figures over the seeds, and over all the tasks.

A run is one learner on one task with one seed, and its record holds its figures. A gap is the share
by which a cost exceeds the optimum. It is `exact` unless it was sampled, and `at_most` if it is
only an upper limit, and infinite for a run that is over a limit on failures.

A record's `curve`, `cost_curve` and `time_curve` pair the steps trained with
the gap, the cost and the seconds.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from maintgym.studies.benchmark.runs import Record, Run

TARGETS = 0.01, 0.001
"""The gaps whose time and steps are reported."""

GIVEN_OPTIMAL_RATE = (
    "Its rewards held the optimal cost rate, which our learners must estimate. With equal_footing "
    "(--equal-footing) they are minus the costs alone."
)

RESAMPLES = 10_000
RESAMPLING_PARTS = 100
"""The resamples are drawn in this many parts, for the sake of memory."""
FEWEST_SEEDS = 3
"""With fewer seeds there is no interval."""


class Checkpoint(NamedTuple):
    """A run's gap at one moment of its training. Steps or seconds that are not known are NaN."""

    steps: float
    seconds: float
    gap: float


def summarise(runs: Sequence[Run], by_name: Mapping[str, Record]) -> list[Record]:
    """Return a row for each task and learner, with its figures over the seeds.

    `by_name` holds each run's record, under the run's name.
    """
    groups: dict[tuple[str, str], list[Record]] = {}
    favoured = set()
    for run in runs:
        key = run.label, run.training.algorithm
        groups.setdefault(key, []).append(by_name[run.name])
        if run.training.is_given_optimal_rate:
            favoured.add(key)

    rows = []
    for (label, algorithm), records in groups.items():
        row: Record = {"model": label, "algorithm": algorithm, **_figures(records)}
        row["given_optimal_rate"] = (label, algorithm) in favoured
        if row["given_optimal_rate"]:
            row["notes"].append(GIVEN_OPTIMAL_RATE)
        rows.append(row)
    return rows


def aggregates(summary: Sequence[Record]) -> list[Record]:
    """Return each learner's figures over all the tasks that have gaps, if there are several.

    One that lacks such a task gets none, since a mean over other tasks could not be compared.
    """
    tasks = {row["model"] for row in summary if not math.isnan(row["median_gap"])}
    if len(tasks) < 2:
        return []
    found = []
    for algorithm in dict.fromkeys(row["algorithm"] for row in summary):
        rows = [row for row in summary if row["algorithm"] == algorithm and row["model"] in tasks]
        if len(rows) != len(tasks):
            continue
        gaps_by_task = [list(row["gaps"].values()) for row in rows]
        pooled = [gap for gaps in gaps_by_task for gap in gaps]
        found.append(
            {
                "algorithm": algorithm,
                "tasks": len(tasks),
                "median_gap": median(pooled),
                "iqm_gap": interquartile_mean(pooled),
                "iqm_gap_interval": bootstrap_interval(*gaps_by_task),
                "exact": all(row["exact"] for row in rows),
                "at_most": any(row["at_most"] for row in rows),
                "given_optimal_rate": any(row.get("given_optimal_rate") for row in rows),
            }
        )
    return found


def _figures(records: Sequence[Record]) -> Record:
    """Sum up the records of one learner on one task, which differ in their seeds.

    The records of earlier releases lack some keys, and so those have defaults.
    """

    def by_seed(key: str) -> dict[int, float]:
        # JSON has NaN as text.
        return {record["seed"]: float(record.get(key, math.nan)) for record in records}

    first = records[0]
    gaps = by_seed("gap")
    costs = by_seed("cost")
    figures = {
        "optimum": float(first.get("optimum", math.nan)),
        "solved": first.get("solved", first["exact"]),
        "gaps": gaps,
        "costs": costs,
        **_averages("gap", list(gaps.values())),
        **_averages("cost", list(costs.values())),
    }
    if "above_best_known" in first:
        above = by_seed("above_best_known")
        figures["above_best_known"] = above
        figures["median_above_best_known"] = median(list(above.values()))

    if first.get("has_limit"):
        figures["failures"] = by_seed("failures")
        figures["median_failures"] = median(list(figures["failures"].values()))
        figures["feasible"] = {record["seed"]: record["feasible"] for record in records}

    notes = dict.fromkeys(note for record in records for note in record.get("notes", ()))
    return figures | {
        "exact": all(record["exact"] for record in records),
        "at_most": first.get("at_most", not first["exact"]),
        "best_rule_gap": min(map(float, first["rule_gaps"].values()), default=None),
        "notes": list(notes),
        "steps": first["steps"],
        "longest_seconds": max(record["seconds"] for record in records),
        "reached": [_reached(records, target) for target in TARGETS],
        "curves": [record["curve"] for record in records],
        "cost_curves": [record.get("cost_curve", []) for record in records],
    }


def _averages(name: str, scores: Sequence[float]) -> Record:
    """Return the median, and the interquartile mean with its interval, under keys with `name`."""
    return {
        f"median_{name}": median(scores),
        f"iqm_{name}": interquartile_mean(scores),
        f"iqm_{name}_interval": bootstrap_interval(scores),
    }


# Statistics over seeds.


def median(values: Sequence[float]) -> float:
    """Return the median, or NaN if any value is NaN."""
    return math.nan if any(map(math.isnan, values)) else statistics.median(values)


def interquartile_mean(scores: Sequence[float]) -> float:
    """Average the scores without their lowest and highest quarter, rounded down to whole seeds."""
    return float(stats.trim_mean(scores, 0.25))


def bootstrap_interval(*tasks: Sequence[float]) -> tuple[float, float]:
    """Return a 95% percentile interval of the interquartile mean, from each task's scores by seed.

    The mean is of all the tasks' scores together, and each task's seeds are resampled apart. See
    Agarwal and others, arXiv 2108.13264.
    """
    if min(map(len, tasks)) < FEWEST_SEEDS:
        return math.nan, math.nan
    # The seed is fixed, so that the same scores always give the same interval.
    rng = np.random.default_rng(0)
    ordered = [np.sort(scores) for scores in tasks]  # so that the seeds' order has no say
    per_part = RESAMPLES // RESAMPLING_PARTS
    means = []
    for _ in range(RESAMPLING_PARTS):
        drawn = [rng.choice(scores, (per_part, len(scores))) for scores in ordered]
        means.append(stats.trim_mean(np.hstack(drawn), 0.25, axis=1))
    low, high = np.quantile(means, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)


# How soon a gap is reached.


def _reached(records: Sequence[Record], target: float) -> Record:
    """Count the seeds that reach a `target` gap, and give the steps and the seconds that it takes.

    Those are medians over all the seeds, so they are infinite unless most seeds reach it.
    """
    arrivals = [arrival(_checkpoints(record), target) for record in records]
    return {
        "gap": target,
        "seeds": sum(each.seconds != math.inf for each in arrivals),
        "steps": median([each.steps for each in arrivals]),
        "seconds": median([each.seconds for each in arrivals]),
    }


def _checkpoints(record: Record) -> list[Checkpoint]:
    """Return a run's checkpoints on the way, and then one for the policy that it ended with."""
    seconds_at = dict(record.get("time_curve", ()))  # the runs of release 0.1.0 have none
    on_the_way = [
        Checkpoint(steps=steps, seconds=seconds_at.get(steps, math.nan), gap=float(gap))
        for steps, gap in record["curve"]
    ]
    # A user's function may have trained on after its last report.
    last_steps = math.nan if record.get("own_function") else record["steps"]
    last = Checkpoint(steps=last_steps, seconds=record["seconds"], gap=float(record["gap"]))
    return [*on_the_way, last]


def arrival(checkpoints: Sequence[Checkpoint], gap: float) -> Checkpoint:
    """Return the checkpoint from which a run stays within `gap`; infinite if it ends outside.

    A dip that does not last is not counted, since that would reward a learner for being erratic.
    """
    found = Checkpoint(steps=math.inf, seconds=math.inf, gap=gap)
    for checkpoint in reversed(checkpoints):
        if not checkpoint.gap <= gap:  # a gap of NaN is outside too
            break
        found = checkpoint
    return found
