"""Trains learners on tasks over seeds, and gives the table of their gaps."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias, TypeVar

from maintgym.agents.algorithms import learner_class
from maintgym.agents.learner import Settings
from maintgym.agents.training import check_wrappers
from maintgym.envs import catalog
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, warn, whole_number
from maintgym.envs.files.atomic import WriteError, check_writable, write_atomically
from maintgym.envs.files.scenarios import open_model
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.suites.fixed import training_suite
from maintgym.envs.suites.suite import Suite, member_class, title
from maintgym.explain import text
from maintgym.studies.benchmark import paper_table, runs, summary
from maintgym.studies.benchmark.own_training import OwnTraining
from maintgym.studies.benchmark.runs import Task

T = TypeVar("T")
TaskLike: TypeAlias = EnvLike | tuple[EnvLike, EnvLike]
Algorithm: TypeAlias = str | Callable[..., object]
MAX_SEEDS = 10_000


class UnwrittenWarning(UserWarning):
    """A file could not be written, and the work went on without it."""


@dataclass(frozen=True)
class Benchmark:
    """The gaps of learners on tasks, as `benchmark` returns them. Print it for the tables.

    Attributes:
        results: For each task and learner, a dictionary with the `model`, the `algorithm`, the
            `gaps` and `costs` by seed, the `median_gap`, the `iqm_gap` and its `iqm_gap_interval`,
            and whether the gaps are `exact`, or `at_most` what is given.
        aggregates: For each learner that ran on every task, the same figures over all of them.
        notes: Caveats, in sentences.

    Example:
        >>> import maintgym
        >>> result = maintgym.benchmark("fleet", "q-learning", 1, steps=1000, progress=False)
        >>> list(result.results[0]["gaps"]), result.save_table("table.tex").name
        ([0], 'table.tex')
    """

    results: list[PlainData] = field(repr=False)
    aggregates: list[PlainData] = field(repr=False)
    notes: tuple[str, ...]
    _unwritten: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        return summary.tables(self.results, self.notes)

    def to_dict(self) -> PlainData:
        """The attributes as plain data."""
        return {"results": self.results, "aggregates": self.aggregates, "notes": list(self.notes)}

    def save_table(self, path: str | os.PathLike[str]) -> Path:
        """Write the gaps as a table, with sampled ones marked and the aggregate over tasks last.

        Args:
            path: A `.tex` file gets a `tabular` with a column for each learner. A `.csv` file gets
                a row for each task and learner, with every seed's gap.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        return write_atomically(
            path, paper_table.table(self.results, self.notes, paper_table.table_format(path))
        )


def benchmark(
    tasks: EnvLike | Iterable[TaskLike] | Mapping[str, TaskLike],
    algorithms: Algorithm | Iterable[Algorithm] | Mapping[str, Algorithm] = "ppo",
    seeds: int | Iterable[int] = 5,
    *,
    steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    table: str | os.PathLike[str] | None = None,
    checkpoints: int = 10,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = True,
    **settings: object,
) -> Benchmark:
    """Train each learner on each task with each seed, and score the last policy of every run.

    Each learner gets the kind of actions that it needs, if the model offers it. A model with no gap
    gets costs instead. The aggregate over tasks is the interquartile mean of every seed's gap on
    every task, with each task's seeds resampled apart. A learner that skipped a task gets none.

    Args:
        tasks: A list, or a dictionary by name, of environments, models or names such as
            `lot-sizing:hard`. A split of a fixed suite, such as `lot-sizing@test`, is scored after
            training on its `train` split. For suites of your own, give a pair `(train, test)`
            inside the list.
        algorithms: A list, or a dictionary by name, of our learners' names and your own functions.
            Yours is called as `train(env, seed)`, and returns a policy or `(policy, wrappers)`.
            `wrappers` is the wrapped environment that the policy needs, or a function that wraps
            one, which it must be if another split is scored. A normaliser needs its statistics,
            so give that as the environment. `gym.make(env.spec)` and
            `gym.make_vec(env.spec, n)` make more of `env`. If it has a parameter `report`, its
            calls to `report(steps, policy)` give its learning curve.
        seeds: The seeds, or how many to take from 0 up.
        steps: How many steps each run takes; by default as many as were tuned for each learner.
        out: A folder in which to keep each run, `summary.json` and `curves.png`. A run that is
            there already is not made again, unless its fields, settings, code or versions changed.
        table: Where to write the table, as `Benchmark.save_table` does.
        checkpoints: How often our learners are scored on the way, for their curves; never on a
            suite.
        workers: How many local processes to use; None for one on each core. In a script, more than
            one needs the call to be under `if __name__ == "__main__"`.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Whether to tell of each finished run on standard error.
        **settings: Passed to every learner, as in `agents.train`.

    Returns:
        The results, which print as tables.

    Raises:
        InputError: A task, a learner or a setting is not valid, or your function failed.

    Warns:
        UserWarning: A file could not be written. The message says where it was saved instead.

    Example:
        >>> import maintgym
        >>> def lazy(env, seed):
        ...     return lambda observation: 0
        >>> result = maintgym.benchmark(["lot-sizing", "lot-sizing:hard"], lazy, progress=False)
        >>> [row["algorithm"] for row in result.aggregates]
        ['lazy']
    """
    if isinstance(tasks, tuple) and len(tasks) == 2 and any(isinstance(t, Suite) for t in tasks):
        raise InputError("tasks: give [(train, test)] for one task, or [one, other] for two.")
    opened = {name: _task(given) for name, given in _named("tasks", tasks, _label).items()}
    if steps is not None:
        settings["steps"] = whole_number("steps", steps, 1)
    named = _named("algorithms", algorithms, _algorithm_name)
    learners = {name: _own(name, given, settings) for name, given in named.items()}
    checkpoints = whole_number("checkpoints", checkpoints, 0, 10_000)
    planned, notes = runs.plan(opened, learners, _seeds(seeds), settings, checkpoints)
    folder, unwritten = None if out is None else Path(out), list[str]()
    if table is not None:
        paper_table.table_format(table)
    for path in filter(None, (table, folder and folder / "summary.json")):
        check_writable(path)

    def tell(message: str) -> None:
        if progress:
            print(message, file=sys.stderr, flush=True)

    def write(save: Callable[..., Path | None], *arguments: object) -> Path | None:
        try:
            return save(*arguments)
        except WriteError as error:
            unwritten.append(error.rescue())
            warn(unwritten[-1], UnwrittenWarning)
            return None

    records, of_earlier = runs.stored(planned, folder) if folder else ({}, [])
    pending = [run for run in planned if run.name not in records]
    if folder:
        tell(f"{len(planned) - len(pending)} of {len(planned)} runs are already in {out}.")
    for count, (run, record, agent) in enumerate(runs.execute(pending, workers, scheduler), 1):
        records[run.name], t = json.loads(record), run.training
        # The record comes last, since it is what marks the run as done.
        for ending, content in ("agent", agent), ("json", record):
            if folder and content:
                write(write_atomically, folder / f"{run.name}.{ending}", content)
        tell(f"[{count}/{len(pending)}] {run.label}, {t.algorithm}, seed {t.seed}")

    results = summary.summarise(planned, records)
    for row in results:
        row["notes"] += _on_training(opened[row["model"]])
    notes += [*of_earlier, *_row_notes(results)]
    result = Benchmark(results, summary.aggregates(results), tuple(notes))
    written = [
        folder and write(write_atomically, folder / "summary.json", text.to_json(result.to_dict())),
        folder and write(summary.plot, results, folder / "curves.png"),
        table and write(result.save_table, table),
    ]
    for path in filter(None, written):
        tell(f"Wrote {path}")
    return replace(result, _unwritten=tuple(unwritten))


def _named(what: str, given: object, name_of: Callable[[T], str]) -> dict[str, T]:
    """One, a list or a dictionary, as a dictionary. Unlike entries of one name are numbered."""
    if isinstance(given, Mapping):
        found = {str(name): item for name, item in given.items()}
    else:
        found = {}
        several = isinstance(given, Iterable) and not isinstance(given, str | Model)
        for item in given if several else [given]:  # type: ignore[attr-defined]
            name, count = name_of(item), 1
            while found.setdefault(name + f" ({count})" * (count > 1), item) != item:
                count += 1
    if not found:
        raise InputError(f"{what} is empty. Give at least one.")
    return found


def _label(task: TaskLike) -> str:
    scored = task[-1] if isinstance(task, tuple) and task else task
    return str(scored) if isinstance(scored, str | os.PathLike) else title(model_of(scored))


def name_and_preset(label: str) -> tuple[str, str | None]:
    name, _, preset = label.rpartition(":")
    is_preset = name in catalog.slugs() or catalog.is_reference(name)
    return (name, preset) if is_preset else (label, None)


def _model(given: EnvLike) -> Model:
    if isinstance(given, str):
        return open_model(*name_and_preset(given))
    check_wrappers(given, model := model_of(given))
    return model


def _task(given: TaskLike) -> Task:
    if not isinstance(given, tuple):
        return Task(training_suite(model := _model(given)), model)
    if len(given) != 2:
        raise InputError("A task that is a tuple must be a pair: (trained on, scored on).")
    task = Task(*map(_model, given))
    if member_class(task.trained_on) is not member_class(task.scored_on):
        raise InputError(f"A policy for {title(task[0])} cannot be scored on {title(task[1])}.")
    if isinstance(train := task.trained_on, Suite) and isinstance(test := task.scored_on, Suite):
        # Whatever wraps the scored environment, a policy then sees what it was trained on.
        return Task(train, Suite(test.models, context=train.context, like=train, name=test.name))
    return task


def _algorithm_name(given: Algorithm) -> str:
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _own(name: str, given: Algorithm, settings: Settings) -> OwnTraining | None:
    """None for one of our learners."""
    if callable(given):
        return OwnTraining.of(name, given, settings)
    if ":" in str(given):
        return OwnTraining.named(given, settings)
    learner_class(given)  # an unknown name is an error, and no reason to skip
    if name != given:
        raise InputError(f"Our learner {given} keeps its name, and cannot be called {name!r}.")
    return None


def _seeds(given: int | Iterable[int]) -> list[int]:
    if not isinstance(given, Iterable):
        return list(range(whole_number("seeds", given, 1, MAX_SEEDS)))
    seeds = [
        whole_number("seeds", s, 0, 2**32 - 1)
        for s, _ in zip(given, range(MAX_SEEDS + 1), strict=False)
    ]
    whole_number("The number of seeds", len(seeds), 1, MAX_SEEDS)
    return list(dict.fromkeys(seeds))


def _on_training(task: Task) -> list[str]:
    if task.trained_on != task.scored_on:
        return [f"It was trained on {title(task.trained_on)}."]
    return ["It was trained on the members that it is scored on."] * isinstance(
        task.scored_on, Suite
    )


def _row_notes(results: list[PlainData]) -> Iterable[str]:
    """Each said once for all the learners of a task that have it."""
    learners: dict[tuple[str, str], list[str]] = {}
    for row in results:
        for note in row["notes"]:
            learners.setdefault((row["model"], note), []).append(row["algorithm"])
    return (f"{', '.join(names)} on {task}: {note}" for (task, note), names in learners.items())
