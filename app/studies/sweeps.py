"""The optimum and the tuned rules, as one or two fields vary."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.atomic import check_writable, write_atomically
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.suites.suite import require_single
from maintgym.exact import cache
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import new_solver
from maintgym.exact.scoring.gaps import baseline
from maintgym.exact.scoring.solutions import solution_score
from maintgym.explain import text
from maintgym.explain.presentation import parameters
from maintgym.scenarios import change
from maintgym.studies.comparison import solutions
from maintgym.studies.jobs import run_jobs
from maintgym.studies.provenance import code_of, imported_code, model_code, own_code

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Sweep:
    """The optimum and the rules along one or two fields, as `sweep` returns them. It prints.

    Attributes:
        model: The model whose fields were varied.
        fields: Their names.
        rows: A dict for each point and policy: the varied fields, `policy`, `cost`, `error`, `gap`,
            `simulated`, `parameters`, `notes`, and whether the gap is `at_most` that.

    Example:
        >>> import maintgym
        >>> row = maintgym.sweep("lot-sizing", {"pm_cost": [500]}).rows[0]
        >>> row["pm_cost"], row["policy"], round(row["cost"])
        (500, 'optimum', 3423)
    """

    model: Model = field(repr=False)
    fields: tuple[str, ...]
    rows: tuple[PlainData, ...]

    def __str__(self) -> str:
        rows = [
            [
                *(text.number(row[name]) for name in self.fields),
                row["policy"],
                parameters(self.model, row["parameters"]),
                f"{row['cost']:.7g}",
                text.gap(row["gap"], row["at_most"]),
            ]
            for row in self.rows
        ]
        title = f"{self.model.slug()}: {self.model.declared.criterion.meaning}"
        notes = list(dict.fromkeys(note for row in self.rows for note in row["notes"]))
        notes = [f"At some points: {note}" for note in notes]
        return text.table(
            title,
            [*self.fields, "policy", "parameters", "cost", "gap"],
            rows,
            notes,
            len(self.fields) + 2,
        )

    def to_dict(self) -> PlainData:
        """The model's name, the fields and the rows, as plain data."""
        return {"model": self.model.slug(), "fields": self.fields, "rows": self.rows}

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """Write the rows as a table, with a column for each parameter.

        Args:
            path: Where to write.

        Returns:
            The path.

        Raises:
            InputError: The path cannot be written.
        """
        flat = [
            {
                **{k: v for k, v in row.items() if k not in ("parameters", "at_most")},
                "notes": " ".join(row["notes"]),
                **row["parameters"],
            }
            for row in self.rows
        ]
        return write_atomically(path, text.to_csv(flat))

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw the cost, the gap and each rule's parameters along the first field.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas, sweeps

        return canvas.save(
            sweeps.figure(self.fields, self.rows, self.model.declared.criterion.meaning), path
        )


def sweep(
    env: EnvLike,
    values: Mapping[str, Iterable[object]],
    *,
    workers: int | None = 1,
    scheduler: str | None = None,
) -> Sweep:
    """Solve a model, and tune every rule, as one or two fields vary.

    If it is interrupted, the same call goes on from the points that were finished.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        values: For each field, the values to try, in every combination. A name may reach into a
            distribution: `lifetime.scale`.
        workers: How many local processes to use; None for one a core.
        scheduler: The address of a Dask scheduler, to run there instead.

    Returns:
        A row for each point and policy. Rules are scored as they play, as in `compare`.

    Raises:
        InputError: A field is unknown, a value is out of range, or the model has no solver.
        TooLargeError: There are more than 10,000 points.

    Example:
        >>> import maintgym
        >>> result = maintgym.sweep("lot-sizing", {"pm_cost": [100, 500]})
        >>> [row["parameters"] for row in result.rows if row["policy"] == "lot-for-lot"]
        [{'pm_threshold': 2}, {'pm_threshold': 4}]
    """
    model = require_single(model_of(env), "A sweep")
    if not isinstance(values, Mapping) or not 1 <= len(values) <= 2:
        raise InputError('Vary one or two fields, such as {"cm_cost": [500, 1000]}.')
    axes = {name: _listed(name, axis) for name, axis in values.items()}
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise TooLargeError(f"A sweep may have {MAX_POINTS:,} points. Use fewer values.")
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    models = [change(model, point) for point in points]  # mistakes show before the work
    journal = _journal(model, points)
    results = _finished(journal)
    left = [index for index in range(len(points)) if index not in results]
    if results:
        print(f"{len(results):,} of {len(points):,} points are already solved.", file=sys.stderr)
    code = functools.partial(imported_code, [model])
    for k, found in run_jobs(_solve_point, [models[i] for i in left], workers, scheduler, code):
        results[left[k]] = found
        with contextlib.suppress(OSError), journal.open("a") as file:
            # A line starts afresh, in case the last was cut short.
            file.write("\n" + json.dumps([left[k], found], default=lambda value: value.tolist()))
    with contextlib.suppress(OSError):
        journal.unlink()
    rows = ({**point, **row} for index, point in enumerate(points) for row in results[index])
    return Sweep(model, tuple(axes), tuple(rows))


def _journal(model: Model, points: list[PlainData]) -> Path:
    """Where the sweep keeps its points until it ends: the cache's folder, or the working one."""
    key = [own_code(), cache.code_digest(), model_code(model), model, points]
    name = f"sweep-{code_of(key).digest[:32]}.jsonl"
    for folder in filter(None, (cache.folder(), Path())):
        with contextlib.suppress(InputError, OSError):
            check_writable(folder / name)
            folder.mkdir(parents=True, exist_ok=True)
            return folder / name
    return Path(name)


def _finished(journal: Path) -> dict[int, list[PlainData]]:
    """Each point's rows, by its number. A damaged line counts as not done."""
    found = {}
    for line in journal.read_bytes().splitlines() if journal.is_file() else ():
        with contextlib.suppress(ValueError, TypeError, KeyError):
            index, rows = json.loads(line)
            found[index] = [{**row, "notes": tuple(row["notes"])} for row in rows]
    return found


def _listed(name: str, axis: object) -> list[object]:
    listed = list(itertools.islice(axis, MAX_POINTS + 1)) if isinstance(axis, Iterable) else []
    if not listed or isinstance(axis, str):
        raise InputError(f"{name} needs a list of values, not {axis!r}.")
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _solve_point(model: Model) -> list[PlainData]:
    solver = new_solver(model)
    least, rows = baseline(solver), list[tuple[object, ...]]()
    if (
        Capabilities.LOWER_BOUND in solver.capabilities
        and Capabilities.OPTIMUM not in solver.capabilities
    ):
        rows.append(("lower bound", least, solver.bound().error, 0.0, False, {}, (), False))
    for entry in solutions(solver):
        name, _, found = entry
        result = solution_score(solver, entry)
        figures = result.cost, result.error, result.gap, not result.exact
        rows.append((name, *figures, found.parameters, found.notes, result.at_most))
    if not rows:
        raise solver.refusal()
    keys = ("policy", "cost", "error", "gap", "simulated", "parameters", "notes", "at_most")
    return [dict(zip(keys, row, strict=True)) for row in rows]
