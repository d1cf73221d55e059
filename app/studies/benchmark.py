"""Trains models by algorithms by seeds, and keeps each finished run so that it is never redone."""

import contextlib
import hashlib
import json
import math
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maintgym.agents import storage
from maintgym.agents.algorithms import learner_class, settings_for
from maintgym.agents.learner import Settings
from maintgym.agents.training import train
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.files.atomic import write_atomically
from maintgym.exact.lookup import solver_for
from maintgym.exact.scores import score
from maintgym.explain import text
from maintgym.studies.jobs import run_jobs

CURVE_POINTS = 10
Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    label: str
    model: Model
    algorithm: str
    seed: int
    settings: Settings

    @property
    def name(self) -> str:
        """Holds a hash of every field and setting, so that a changed run is never taken as done."""
        chosen = settings_for(self.algorithm, self.model, self.settings)
        digest = hashlib.sha256(json.dumps([self.model.to_dict(), chosen], sort_keys=True).encode())
        return f"{self.model.slug()}-{self.algorithm}-{self.seed}-{digest.hexdigest()[:10]}"


def plan(
    models: Mapping[str, Model],
    algorithms: Sequence[str],
    seeds: Sequence[int],
    settings: Settings,
) -> tuple[list[Run], list[str]]:
    """The runs, and a note for each pairing that cannot be made."""
    runs, notes = [], []
    for algorithm in dict.fromkeys(algorithms):
        learner_class(algorithm)  # an unknown name is an error, and no reason to skip
        for label, model in models.items():
            try:
                model = _learnable(algorithm, model)
            except InputError as error:
                notes.append(f"Skipped {algorithm} on {label}: {error}")
                continue
            runs += [Run(label, model, algorithm, seed, settings) for seed in dict.fromkeys(seeds)]
    if not runs:
        raise InputError(" ".join(["There is nothing to train.", *notes]))
    return runs, notes


def _learnable(algorithm: str, model: Model) -> Model:
    """The model, with another kind of `actions` if it offers one and the learner needs that."""
    check = learner_class(algorithm).check_model
    try:
        check(algorithm, model)
    except InputError:
        for kind in model._action_kinds:
            with contextlib.suppress(InputError):
                check(algorithm, other := model.replace(actions=kind))
                return other
        raise
    return model


def _train(run: Run) -> tuple[Record, bytes]:
    started = time.perf_counter()
    agent = train(
        run.model, run.algorithm, seed=run.seed, progress=False, curve=CURVE_POINTS, **run.settings
    )
    if agent.interrupted:
        raise KeyboardInterrupt
    seconds, result = time.perf_counter() - started, score(run.model, agent)
    solver = solver_for(run.model)
    rule_gaps = {name: score(run.model, solver.rule(name)).gap for name in solver.usable_rules}
    record = {
        "model": run.model.slug(),
        "fields": run.model.to_dict(),
        **{
            key: getattr(agent, key)
            for key in ("algorithm", "seed", "steps", "settings", "curve", "cost_curve", "versions")
        },
        **result._asdict(),
        "rule_gaps": rule_gaps,
        "seconds": seconds,
    }
    return record, storage.to_bytes(agent)


def stored(run: Run, folder: Path) -> Record | None:
    """A finished run's record. One that is damaged counts as not done."""
    path = folder / f"{run.name}.json"
    try:
        record = json.loads(path.read_text())
        version, _ = record["format_version"], (record["gap"], record["curve"], record["rule_gaps"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version != text.FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}. Upgrade maintgym, or use another folder."
        )
    return record


def execute(
    runs: Sequence[Run], folder: Path, workers: int | None, scheduler: str | None
) -> Iterator[Run]:
    """Train the runs, and yield each once it is stored."""
    for index, (record, agent) in run_jobs(_train, runs, workers, scheduler):
        # The record comes last, since it is what marks the run as done.
        write_atomically(folder / f"{runs[index].name}.agent", agent)
        write_atomically(folder / f"{runs[index].name}.json", text.to_json(record))
        yield runs[index]


def summarise(runs: Sequence[Run], folder: Path) -> list[Record]:
    """For each model and algorithm, the gaps over the seeds."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for run in runs:
        if (record := stored(run, folder)) is not None:
            groups.setdefault((run.label, run.algorithm), []).append(record)
    summary = []
    for (label, algorithm), records in groups.items():
        gaps = {record["seed"]: float(record["gap"]) for record in records}
        summary.append(
            {
                "model": label,
                "algorithm": algorithm,
                "median_gap": statistics.median(gaps.values()),
                "gaps": gaps,
                "median_cost": statistics.median(record["cost"] for record in records),
                "exact": records[0]["exact"],
                "at_most": records[0].get("at_most", not records[0]["exact"]),
                "best_rule_gap": min(map(float, records[0]["rule_gaps"].values()), default=None),
                "steps": records[0]["steps"],
                "longest_seconds": max(record["seconds"] for record in records),
                "curves": [record["curve"] for record in records],
                "cost_curves": [record.get("cost_curve", []) for record in records],
            }
        )
    return summary


def _cells(row: Record) -> dict[str, str]:
    known, rule_gap = not math.isnan(row["median_gap"]), row["best_rule_gap"]
    ends = (text.percent(end(row["gaps"].values())) for end in (min, max))
    return {
        "model": row["model"],
        "learner": row["algorithm"],
        "median cost": f"{row['median_cost']:.7g}",
        "median gap": text.gap(row["median_gap"], row["at_most"]),
        "range": " to ".join(ends) if known else "-",
        "best rule": "-" if rule_gap is None else text.gap(rule_gap, at_most=False),
        "seeds": str(len(row["gaps"])),
        "steps": f"{row['steps']:,}",
        "longest run": f"{row['longest_seconds']:.0f} s",
    }


def table(summary: Sequence[Record], notes: Sequence[str]) -> str:
    """Costs are shown only where some model has no gap."""
    rows = [_cells(row) for row in summary]
    all_gaps = not any(math.isnan(row["median_gap"]) for row in summary)
    headings = [name for name in rows[0] if not (name == "median cost" and all_gaps)]
    cells = [[row[name] for name in headings] for row in rows]
    return text.table("Gap to the optimum", headings, cells, notes, left=2)


def plot(summary: Sequence[Record], path: Path) -> Path:
    from maintgym.plots import canvas, curves

    panels: dict[str, dict[str, list[curves.Curves]]] = {}
    for row in summary:
        seeds = list(map(curves.Curves, row["curves"], row["cost_curves"]))
        panels.setdefault(row["model"], {})[row["algorithm"]] = seeds
    return canvas.save(curves.figure(panels), path)
