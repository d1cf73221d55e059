"""The optimum and the tuned rules, as one or two fields vary.

A point is one combination of the fields' values. Until a sweep ends, a file called its journal
keeps the rows of each finished point.
"""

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

from maintgym.envs.atomic import check_writable, write_atomically
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.suites.suite import require_single
from maintgym.exact import cache
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import new_solver
from maintgym.exact.results import Solution
from maintgym.exact.scoring.gaps import Score, baseline
from maintgym.exact.scoring.scores import score
from maintgym.exact.scoring.solutions import solution_score
from maintgym.explain import text
from maintgym.explain.presentation import parameters
from maintgym.scenarios import change
from maintgym.studies.comparison import solutions
from maintgym.studies.jobs import run_jobs
from maintgym.studies.provenance import code_of, imported_code, model_code, own_code
from maintgym.studies.standings import CURRENT

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Sweep:
    """The optimum and the rules along one or two fields, as `sweep` returns them. It prints.

    Attributes:
        model: The model whose fields were varied.
        fields: Their names.
        rows: A dict for each point and policy: the varied fields, `policy`, `cost`, `error`, `gap`,
            `simulated`, `parameters`, `notes`, whether the gap is `at_most` that, `failures`, and
            whether those are `feasible`. The last two are as in an `Evaluation`.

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
        title = f"{self.model.slug()}: {self.model.declared.criterion.meaning}"
        word_headings = [*self.fields, "policy", "parameters"]
        cells = [
            [
                *(text.number(row[name]) for name in self.fields),
                row["policy"],
                parameters(self.model, row["parameters"]),
                f"{row['cost']:.7g}",
                text.within_limit(text.gap(row["gap"], row["at_most"]), row.get("feasible")),
                _failures_cell(row.get("failures", math.nan)),  # a sweep of 0.3.0 has none
            ]
            for row in self.rows
        ]
        distinct_notes = dict.fromkeys(note for row in self.rows for note in row["notes"])
        notes = [f"At some points: {note}" for note in distinct_notes]
        headings = [*word_headings, "cost", "gap", "failures"]
        return text.table(title, headings, cells, notes, left=len(word_headings))

    def to_dict(self) -> PlainData:
        """Return the model's name, the fields and the rows, as plain data."""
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
        flat_rows = []
        for row in self.rows:
            cells = {key: cell for key, cell in row.items() if key not in ("parameters", "at_most")}
            cells["notes"] = " ".join(row["notes"])
            cells.update(row["parameters"])
            flat_rows.append(cells)
        return write_atomically(path, text.to_csv(flat_rows))

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw the cost, the gap and the parameters along the first field, and cost by failures.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas, sweeps

        figure = sweeps.figure(self.model, self.fields, self.rows)
        return canvas.save(figure, path)


def _failures_cell(failures: float) -> str:
    return "-" if math.isnan(failures) else f"{failures:.5g}"


def sweep(
    env: EnvLike,
    values: Mapping[str, Iterable[object]],
    *,
    current: PolicyLike | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
) -> Sweep:
    """Solve a model, and tune every rule, as one or two fields vary.

    If it is interrupted, the same call goes on from the points that were finished.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        values: For each field, the values to try, in every combination. A name may reach into a
            distribution: `lifetime.scale`.
        current: The policy in use today, which is scored at each point in a row named `current`.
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
    points = _grid(values)
    models = [change(model, point) for point in points]  # mistakes show before the work

    # It comes first, so that a misfit is refused before the work.
    today = [] if current is None else [score(each, current) for each in models]

    journal = _journal_path(model, points)
    results = _read_journal(journal)
    if results:
        print(f"{len(results):,} of {len(points):,} points are already solved.", file=sys.stderr)

    pending = [index for index in range(len(points)) if index not in results]
    jobs = [models[index] for index in pending]
    # This gives digests of our code and the model's. A worker calls it too, and must get the same.
    code = functools.partial(imported_code, [model])
    for job, point_rows in run_jobs(_solve_point, jobs, workers, scheduler, code):
        index = pending[job]
        results[index] = point_rows
        _add_to_journal(journal, index, point_rows)
    with contextlib.suppress(OSError):
        journal.unlink()

    settings = dict(current.parameters) if isinstance(current, Solution) else {}
    for index, result in enumerate(today):
        results[index].append(_row(CURRENT, result, settings, notes=()))
    rows = ({**point, **row} for index, point in enumerate(points) for row in results[index])
    return Sweep(model=model, fields=tuple(values), rows=tuple(rows))


def _grid(values: Mapping[str, Iterable[object]]) -> list[PlainData]:
    """Return every combination of the fields' values. The last field varies fastest."""
    if not isinstance(values, Mapping) or not 1 <= len(values) <= 2:
        raise InputError('Vary one or two fields, such as {"cm_cost": [500, 1000]}.')
    axes = {name: _listed(name, axis) for name, axis in values.items()}
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise TooLargeError(f"A sweep may have {MAX_POINTS:,} points. Use fewer values.")
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def _listed(name: str, axis: object) -> list[object]:
    """List one field's values, with NumPy's made plain. An endless `axis` is cut short."""
    listed = list(itertools.islice(axis, MAX_POINTS + 1)) if isinstance(axis, Iterable) else []
    if not listed or isinstance(axis, str):
        raise InputError(f"{name} needs a list of values, not {axis!r}.")
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _solve_point(model: Model) -> list[PlainData]:
    """Return one point's rows: the optimum or else any lower bound, and then each tuned rule."""
    solver = new_solver(model)
    least_cost = baseline(solver)
    rows: list[PlainData] = []
    is_bounded = Capabilities.LOWER_BOUND in solver.capabilities
    if is_bounded and Capabilities.OPTIMUM not in solver.capabilities:
        rows.append(
            {
                "policy": "lower bound",
                "cost": least_cost,
                "error": solver.bound().error,
                "gap": 0.0,
                "simulated": False,
                "parameters": {},
                "notes": (),
                "at_most": False,
                "failures": math.nan,
                "feasible": True,
            }
        )
    for entry in solutions(solver):
        result = solution_score(solver, entry)
        notes = entry.solution.deterministic.notes  # without that on a coin, which a row shows
        rows.append(_row(entry.name, result, entry.solution.parameters, notes))
    if not rows:
        raise solver.refusal()
    return rows


def _row(name: str, result: Score, settings: PlainData, notes: tuple[str, ...]) -> PlainData:
    """Return one policy's row at one point, without the varied fields."""
    return {
        "policy": name,
        "cost": result.cost,
        "error": result.error,
        "gap": result.gap,
        "simulated": not result.exact,
        "parameters": settings,
        "notes": notes,
        "at_most": result.at_most,
        "failures": result.failures,
        "feasible": result.feasible,
    }


# The journal has a line of JSON for each finished point, so that a sweep can be resumed.


def _journal_path(model: Model, points: list[PlainData]) -> Path:
    """Return where the sweep keeps its points until it ends: the cache's folder, or this one.

    The name is a digest of all that the results depend on.
    """
    key = [own_code(), cache.code_digest(), model_code(model), model, points]
    name = f"sweep-{code_of(key).digest[:32]}.jsonl"
    for folder in filter(None, (cache.folder(), Path())):
        with contextlib.suppress(InputError, OSError):
            check_writable(folder / name)
            folder.mkdir(parents=True, exist_ok=True)
            return folder / name
    return Path(name)


def _read_journal(journal: Path) -> dict[int, list[PlainData]]:
    """Return each finished point's rows, by its index. A damaged line counts as not done."""
    if not journal.is_file():
        return {}
    finished = {}
    for line in journal.read_bytes().splitlines():
        with contextlib.suppress(ValueError, TypeError, KeyError):
            index, rows = json.loads(line)
            finished[index] = [{**row, "notes": tuple(row["notes"])} for row in rows]
    return finished


def _add_to_journal(journal: Path, index: int, rows: list[PlainData]) -> None:
    """Record a finished point. If that fails, the sweep goes on without it."""
    line = json.dumps([index, rows], default=lambda value: value.tolist())
    with contextlib.suppress(OSError), journal.open("a") as file:
        file.write("\n" + line)  # a line starts afresh, in case the last was cut short
