"""Trains learners on tasks over seeds, and gives the table of their gaps.

A task is a model to train on, with one to be scored on. A run is one learner on one task with one
seed, and its record is its figures as they are stored in JSON. A gap is the share by which a cost
exceeds the optimum.
"""

from __future__ import annotations

import itertools
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias, TypeVar, cast

from maintgym.agents.algorithms import learner_class
from maintgym.agents.learner import Settings
from maintgym.agents.training import MAX_TRAINING_SEED
from maintgym.envs.atomic import WriteError, check_writable, write_atomically
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, warn, whole_number
from maintgym.envs.lookup import EnvLike
from maintgym.envs.suites.suite import Suite
from maintgym.explain import text
from maintgym.offline.datasets import Dataset
from maintgym.studies.benchmark import display, paper_table, runs, summary
from maintgym.studies.benchmark.execution import execute
from maintgym.studies.benchmark.own_training import OwnTraining
from maintgym.studies.benchmark.runs import Record, Run
from maintgym.studies.benchmark.tasks import TaskLike, open_task, task_label

T = TypeVar("T")
Algorithm: TypeAlias = str | Callable[..., object]

MAX_SEEDS = 10_000
MAX_CHECKPOINTS = 10_000


class UnwrittenWarning(UserWarning):
    """A file could not be written, and the work went on without it."""


@dataclass(frozen=True)
class Benchmark:
    """The gaps of learners on tasks, as `benchmark` returns them. Print it for the tables.

    Attributes:
        results: For each task and learner, a dictionary with the `model`, the `algorithm`, the
            `gaps` and `costs` by seed, the `median_gap`, the `iqm_gap` and its `iqm_gap_interval`,
            and whether the gaps are `exact`, or `at_most` what is given. A fixed data set's has
            the `logging_gap` of the policy that made it. `given_optimal_rate` says whether the
            learner's rewards held that rate.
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
    """A message for each file that could not be written, which the command line repeats."""

    def __str__(self) -> str:
        return display.tables(self.results, self.notes)

    def to_dict(self) -> PlainData:
        """Return the attributes as plain data."""
        return {"results": self.results, "aggregates": self.aggregates, "notes": list(self.notes)}

    def save_table(self, path: str | os.PathLike[str]) -> Path:
        """Write the gaps as a table, with sampled ones marked and the aggregate over tasks last.

        Args:
            path: A `.tex` file gets a `tabular` with a column for each learner, and another for
                the costs of tasks with no bound. A `.csv` file gets a row for each task and
                learner, with every seed's gap.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        ending = paper_table.table_format(path)
        return write_atomically(path, paper_table.table(self.results, self.notes, ending))


def benchmark(
    tasks: EnvLike | Dataset | Iterable[TaskLike] | Mapping[str, TaskLike],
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
    equal_footing: bool = False,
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
            inside the list. A task may also be a `Dataset`, or the name of a fixed one. Your
            function then gets that in place of `env`.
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
        equal_footing: On a renewal model, your function's rewards by default hold the optimal cost
            rate, and the tables mark that. With this they are minus the costs alone. It must then
            estimate the rate, as our learners do, and add that times `info["elapsed"]`.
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
    given_tasks = _by_name("tasks", tasks, task_label)
    opened = {name: open_task(given) for name, given in given_tasks.items()}
    if steps is not None:
        settings["steps"] = whole_number("steps", steps, 1)
    given_algorithms = _by_name("algorithms", algorithms, _algorithm_name)
    learners = {
        name: _own_training(name, given, settings) for name, given in given_algorithms.items()
    }
    learners = {
        name: own and replace(own, equal_footing=bool(equal_footing))
        for name, own in learners.items()
    }
    checkpoints = whole_number("checkpoints", checkpoints, 0, MAX_CHECKPOINTS)
    planned, notes = runs.plan(opened, learners, _seeds(seeds), settings, checkpoints)

    output = _Output(folder=None if out is None else Path(out), table=table, progress=progress)
    output.check()

    records: dict[str, Record] = {}
    if output.folder:
        records, stored_notes = runs.stored(planned, output.folder)
        notes += stored_notes
        done = sum(run.name in records for run in planned)
        output.tell(f"{done} of {len(planned)} runs are already in {out}.")

    pending = [run for run in planned if run.name not in records]
    for count, finished in enumerate(execute(pending, workers, scheduler), start=1):
        run = finished.run
        records[run.name] = json.loads(finished.record)  # just as a stored one would be read
        output.keep_run(run, finished.record, finished.agent)
        training = run.training
        output.tell(
            f"[{count}/{len(pending)}] {run.label}, {training.algorithm}, seed {training.seed}"
        )

    results = summary.summarise(planned, records)
    for row in results:
        task = opened[row["model"]]
        row["notes"] += task.notes()
        if task.data is not None:
            row["logging_gap"] = task.logging_gap
    notes += _row_notes(results)
    result = Benchmark(results=results, aggregates=summary.aggregates(results), notes=tuple(notes))
    output.keep_result(result)
    return replace(result, _unwritten=tuple(output.unwritten))


def _row_notes(results: Sequence[Record]) -> Iterator[str]:
    """Yield each of the rows' notes once, for all the learners of a task that have it."""
    learners: dict[tuple[str, str], list[str]] = {}
    for row in results:
        for note in row["notes"]:
            learners.setdefault((row["model"], note), []).append(row["algorithm"])
    for (task, note), names in learners.items():
        yield f"{', '.join(names)} on {task}: {note}"


@dataclass(kw_only=True)
class _Output:
    """Writes a benchmark's files and tells of its progress. A failed write does not stop it."""

    folder: Path | None
    table: str | os.PathLike[str] | None
    progress: bool
    unwritten: list[str] = field(default_factory=list)
    """For each file that could not be written, why, and where it was saved instead."""

    def check(self) -> None:
        """Refuse paths that cannot be written, before any work is done."""
        if self.table is not None:
            paper_table.table_format(self.table)
            check_writable(self.table)
        if self.folder:
            check_writable(self.folder / "summary.json")

    def tell(self, message: str) -> None:
        if self.progress:
            print(message, file=sys.stderr, flush=True)

    def keep_run(self, run: Run, record: str, agent: bytes | None) -> None:
        """Store a finished run. Its record comes last, since that is what marks it as done."""
        if not self.folder:
            return
        if agent:
            self._write(write_atomically, self.folder / f"{run.name}.agent", agent)
        self._write(write_atomically, self.folder / f"{run.name}.json", record)

    def keep_result(self, result: Benchmark) -> None:
        """Write the summary, the learning curves and the table, as far as they were asked for."""
        paths = []
        if self.folder:
            data = text.to_json(result.to_dict())
            paths.append(self._write(write_atomically, self.folder / "summary.json", data))
            paths.append(self._write(display.plot, result.results, self.folder / "curves.png"))
        if self.table:
            paths.append(self._write(result.save_table, self.table))
        for path in filter(None, paths):
            self.tell(f"Wrote {path}")

    def _write(self, save: Callable[..., Path | None], *arguments: object) -> Path | None:
        """Return `save(*arguments)`. If that cannot write, save elsewhere, warn and return None."""
        try:
            return save(*arguments)
        except WriteError as error:
            message = error.rescue()
            self.unwritten.append(message)
            warn(message, UnwrittenWarning)
            return None


# Reading the arguments.


def _by_name(argument: str, given: object, name_of: Callable[[T], str]) -> dict[str, T]:
    """Turn one item, a list or a dictionary into a dictionary by name.

    An item that is repeated is kept once. Unlike items of one name are numbered, as `name (2)`.
    """
    named: dict[str, T] = {}
    if isinstance(given, Mapping):
        named = {str(name): item for name, item in given.items()}
    else:
        # A name and a suite are iterable, and yet each is one item.
        is_list = isinstance(given, Iterable) and not isinstance(given, str | Model)
        for item in cast(Iterable[T], given if is_list else [given]):
            plain_name = name = name_of(item)
            count = 1
            while name in named and named[name] != item:
                count += 1
                name = f"{plain_name} ({count})"
            named.setdefault(name, item)
    if not named:
        raise InputError(f"{argument} is empty. Give at least one.")
    return named


def _algorithm_name(given: Algorithm) -> str:
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _own_training(name: str, given: Algorithm, settings: Settings) -> OwnTraining | None:
    """Check an algorithm. Return a user's function, or None for one of our learners."""
    if callable(given):
        return OwnTraining.from_function(name, given, settings)
    if ":" in str(given):
        return OwnTraining.from_reference(given, settings)
    learner_class(given)  # an unknown name is an error, and no reason to skip
    if name != given:
        raise InputError(f"Our learner {given} keeps its name, and cannot be called {name!r}.")
    return None


def _seeds(given: int | Iterable[int]) -> list[int]:
    """Return the distinct seeds that were listed or, for a count, that many from 0 up."""
    if not isinstance(given, Iterable):
        return list(range(whole_number("seeds", given, 1, MAX_SEEDS)))
    first = itertools.islice(given, MAX_SEEDS + 1)  # they may never end
    seeds = [whole_number("seeds", seed, 0, MAX_TRAINING_SEED) for seed in first]
    whole_number("The number of seeds", len(seeds), 1, MAX_SEEDS)
    return list(dict.fromkeys(seeds))
