"""The optimum and the tuned rules, as one or two fields vary."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from maintgym import scenarios
from maintgym.envs.catalog import model_of
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.atomic import write_atomically
from maintgym.exact.results import gap_at_most
from maintgym.exact.solver import new_solver
from maintgym.explain import text
from maintgym.studies.comparison import OPTIMUM, cost_meaning
from maintgym.studies.jobs import run_jobs

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Sweep:
    """`rows` has a dict for each point and policy: the fields, `policy`, `cost`, `error`, `gap`,
    `simulated`, `parameters` and `notes`."""

    model: Model = field(repr=False)
    fields: tuple[str, ...]
    rows: tuple[dict[str, Any], ...]

    def __str__(self) -> str:
        rows = [
            [
                *(text.number(row[name]) for name in self.fields),
                row["policy"],
                text.parameters(row["parameters"]),
                f"{row['cost']:.7g}",
                ("at most " if row["simulated"] else "") + text.percent(row["gap"]),
            ]
            for row in self.rows
        ]
        title = f"{self.model.slug()}: {cost_meaning(self.model)}"
        notes = list(dict.fromkeys(note for row in self.rows for note in row["notes"]))
        notes = [f"At some points: {note}" for note in notes]
        return text.table(
            title,
            [*self.fields, "policy", "parameters", "cost", "gap"],
            rows,
            notes,
            len(self.fields) + 2,
        )

    def to_dict(self) -> dict[str, Any]:
        return {"model": self.model.slug(), "fields": self.fields, "rows": self.rows}

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """Write the rows, with a column for each parameter."""
        flat = [
            {
                **{k: v for k, v in row.items() if k != "parameters"},
                "notes": " ".join(row["notes"]),
                **row["parameters"],
            }
            for row in self.rows
        ]
        return write_atomically(path, text.to_csv(flat))

    def plot(self, path: str | os.PathLike[str]) -> Path:
        from maintgym.plots import canvas, sweeps

        return canvas.save(sweeps.figure(self.fields, self.rows, cost_meaning(self.model)), path)


def sweep(
    env: Any,
    values: Mapping[str, Iterable[Any]],
    *,
    workers: int | None = 1,
    scheduler: str | None = None,
) -> Sweep:
    """Solve and tune at every combination of `values`, whose names may be like `lifetime.scale`.

    Rules are scored as they play, as in `compare`.
    """
    model = model_of(env)
    if not isinstance(values, Mapping) or not 1 <= len(values) <= 2:
        raise InputError('Vary one or two fields, such as {"cm_cost": [500, 1000]}.')
    axes = {name: _listed(name, axis) for name, axis in values.items()}
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise TooLargeError(f"A sweep may have {MAX_POINTS:,} points. Use fewer values.")
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    models = [
        scenarios.change(model, point) for point in points
    ]  # any mistake shows before the work
    results = dict(run_jobs(_solve_point, models, workers, scheduler))
    rows = ({**point, **row} for index, point in enumerate(points) for row in results[index])
    return Sweep(model, tuple(axes), tuple(rows))


def _listed(name: str, axis: Any) -> list[Any]:
    listed = list(itertools.islice(axis, MAX_POINTS + 1)) if isinstance(axis, Iterable) else []
    if not listed or isinstance(axis, str):
        raise InputError(f"{name} needs a list of values, not {axis!r}.")
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _solve_point(model: Model) -> list[dict[str, Any]]:
    solver = new_solver(model)
    first = solver.bound() if solver.too_large else solver.optimum
    name, notes = ("lower bound", ()) if solver.too_large else (OPTIMUM, solver.optimum.notes)
    rows: list[tuple[Any, ...]] = [(name, first.cost, first.error, 0.0, False, {}, notes)]
    for name in solver.rules:
        rule = solver.rule(name)
        cost, error = (rule.cost, rule.error) if rule.simulated else solver.evaluate(rule.policy)
        gap = gap_at_most(cost, error * rule.simulated, first.cost)
        rows.append((name, cost, error, gap, rule.simulated, rule.parameters, rule.notes))
    keys = ("policy", "cost", "error", "gap", "simulated", "parameters", "notes")
    return [dict(zip(keys, row, strict=True)) for row in rows]
