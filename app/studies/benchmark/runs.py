"""A benchmark's runs: each trains one learner with one seed, and is kept so as not to be redone."""

import contextlib
import functools
import hashlib
import itertools
import json
import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from maintgym.agents.agent import to_bytes
from maintgym.agents.algorithms import ALGORITHMS, learner_class, settings_for
from maintgym.agents.learner import Settings, action_kinds
from maintgym.agents.training import package_versions, train
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.suites.suite import Suite, member_class
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import forget_solvers, solver_for
from maintgym.exact.scoring.gaps import baseline
from maintgym.exact.scoring.scores import score
from maintgym.explain import text
from maintgym.studies.benchmark.own_training import OwnTraining
from maintgym.studies.jobs import run_jobs
from maintgym.studies.provenance import code_of, imported_code, model_code, own_code

Record = PlainData
_NEWER = {
    "discount_rate": 0,
    "observation": "beliefs",
    "scale_spread": 0,
    "repair": "renewal",
    "softness": 1,
    "action_ramps": 0,
    "replay": 0,
}
"""Fields and settings that an earlier release lacked. At these values, its names omit them."""
_DEEP_PACKAGES = "torch", "stable-baselines3", "sb3-contrib"


class Task(NamedTuple):
    trained_on: Model
    scored_on: Model
    """The same, unless it is another split of a suite."""


@dataclass(frozen=True)
class Training:
    model: Model
    algorithm: str
    seed: int
    settings: Settings
    checkpoints: int
    code: str
    """A digest of the code and the versions that train and score it."""
    own: OwnTraining | None = None
    """The user's function, if `algorithm` names one."""


@dataclass(frozen=True)
class Run:
    label: str
    model: Model
    """What it is scored on."""
    training: Training

    @functools.cached_property
    def name(self) -> str:
        """Holds a hash of all that the result depends on: a changed run is never taken as done."""
        return self._name([self.training.code])

    def _name(self, code: list[object]) -> str:
        """Without `code`, it is the name that releases 0.1.0 and 0.2.0 gave."""
        t = self.training
        chosen = t.settings if t.own else settings_for(t.algorithm, t.model, t.settings)
        models = [self.model] if t.model == self.model else [t.model, self.model]
        parts = [*map(_fields, models), chosen if code else _without_newer(chosen), *code]
        key = json.dumps(parts, sort_keys=True, default=lambda value: code_of([value]).digest)
        algorithm = re.sub(r"[^\w.-]", ".", t.algorithm)
        digest = hashlib.sha256(key.encode()).hexdigest()[:10]
        return f"{self.model.slug()}-{algorithm}-{t.seed}-{digest}"


def _without_newer(values: Settings) -> PlainData:
    return {name: v for name, v in values.items() if name not in _NEWER or v != _NEWER[name]}


@functools.lru_cache(maxsize=16)
def _fields(model: Model) -> PlainData:
    """A suite's members run to megabytes, so a digest stands for them."""
    if not isinstance(model, Suite):
        return _without_newer(model.to_dict())
    members = json.dumps([model.to_dict()["like"], [_fields.__wrapped__(m) for m in model]])
    digest = hashlib.sha256(members.encode()).hexdigest()
    return {"name": model.name, "members": len(model), "context": model.context, "sha256": digest}


def plan(
    tasks: Mapping[str, Task],
    algorithms: Mapping[str, OwnTraining | None],
    seeds: Sequence[int],
    settings: Settings,
    checkpoints: int,
) -> tuple[list[Run], list[str]]:
    """The runs, and a note for each pairing that cannot be made."""
    runs, notes, installed = [], [], package_versions()
    for (algorithm, own), (label, task) in itertools.product(algorithms.items(), tasks.items()):
        try:
            trained_on, scored_on = task if own else _learnable(algorithm, task)
        except InputError as error:
            notes.append(f"Skipped {algorithm} on {label}: {error}")
            continue
        unused = () if own or ALGORITHMS[algorithm].extra else _DEEP_PACKAGES
        versions = {name: v for name, v in installed.items() if name not in unused}
        learner = own.code if own else checkpoints
        code = code_of(own_code(), versions, *map(model_code, task), learner).digest
        each = (Training(trained_on, algorithm, s, settings, checkpoints, code, own) for s in seeds)
        runs += [Run(label, scored_on, training) for training in each]
    if not runs:
        raise InputError(" ".join(["There is nothing to train.", *notes]))
    return runs, notes


def _learnable(algorithm: str, task: Task) -> Task:
    """The task, with another kind of `actions` if its model offers one and the learner needs it."""
    check = learner_class(algorithm).check_model
    try:
        check(algorithm, task.trained_on)
    except InputError:
        for kind in action_kinds(task.trained_on):
            with contextlib.suppress(InputError):
                check(algorithm, other := task.trained_on.replace(actions=kind))
                return Task(other, task.scored_on.replace(actions=kind))
        raise
    return task


def _train(runs: Sequence[Run], on_cluster: bool) -> tuple[list[Record], bytes | None]:
    """For runs that share one training: their records and, for a learner of ours, its file."""
    t = runs[0].training
    if any(solver_for(run.model).was_interrupted for run in runs):  # in an earlier `exact.solve`
        forget_solvers()
    if t.own:
        result, recorder = t.own.train(t.model, t.seed, t.settings, on_cluster)
        training = {
            "own_function": True,
            "steps": max(recorder.points, default=recorder.steps),
            "settings": t.settings,
            "versions": package_versions(),
            **recorder.curves(),
            "seconds": recorder.seconds,
        }
        return [_record(run, *result.on(run.model, t.model)) | training for run in runs], None
    # A curve on a suite would be of the training members, and could be taken for the result.
    checkpoints = 0 if isinstance(t.model, Suite) else t.checkpoints
    started = time.perf_counter()
    agent = train(
        t.model, t.algorithm, seed=t.seed, progress=False, curve=checkpoints, **t.settings
    )
    if agent.interrupted:
        raise KeyboardInterrupt
    seconds = agent.time_curve[-1][1] if checkpoints else time.perf_counter() - started
    kept = ("steps", "settings", "versions", "curve", "cost_curve", "time_curve")
    training = {key: getattr(agent, key) for key in kept} | {"seconds": seconds}
    return [_record(run, run.model, agent) | training for run in runs], to_bytes(agent)


def _record(run: Run, env: EnvLike, policy: PolicyLike) -> Record:
    solver, result = solver_for(run.model), score(env, policy)
    return {
        "model": run.model.slug(),
        "fields": _fields(run.model) if isinstance(run.model, Suite) else run.model.to_dict(),
        "algorithm": run.training.algorithm,
        "seed": run.training.seed,
        **result.figures(),
        # A mean over some of the members is not the suite's.
        **({"gap": math.nan} if any(map(math.isnan, result.gaps)) else {}),
        "notes": [note for note in result.notes if note not in result.on_optimum],
        "optimum": baseline(solver),
        "solved": Capabilities.OPTIMUM in solver.capabilities,
        "rule_gaps": _rule_gaps(run.model),
    }


@functools.lru_cache(maxsize=16)
def _rule_gaps(model: Model) -> dict[str, float]:
    solver = solver_for(model)
    if solver.has_best_known:
        return {}
    return {name: score(model, solver.rule(name)).gap for name in solver.usable_rules}


def stored(runs: Sequence[Run], folder: Path) -> tuple[dict[str, Record], list[str]]:
    """The records of those that are done, by name, and any note on them.

    Releases 0.1.0 and 0.2.0 named a run by its fields and settings alone. What they finished still
    opens, if it holds no code of a user's; but it is never mixed with the runs of this version.
    """
    found = {run.name: record for run in runs if (record := _read(folder, run.name))}
    if found or any(run.training.own or not is_ours(member_class(run.model)) for run in runs):
        return found, []
    found = {run.name: record for run in runs if (record := _read(folder, run._name([])))}
    versions = {record.get("versions", {}).get("maintgym") for record in found.values()}
    if len(versions) != 1 or any(run.name not in found for run in runs):
        return {}, []
    note = (
        f"These are the results of maintgym {versions.pop()}, as it stored them in {folder}. To "
        "train and score with this version, choose another folder."
    )
    return found, [note]


def _read(folder: Path, name: str) -> Record | None:
    """A record that is damaged counts as not done."""
    path = folder / f"{name}.json"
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


def _imported_code(models: list[Model], owns: list[OwnTraining]) -> list[str]:
    return imported_code(models, (own.function(on_cluster=False) for own in owns))


def execute(
    runs: Sequence[Run], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Run, str, bytes | None]]:
    """Yield each run as it ends, with its record as JSON and any agent's file.

    Splits of a suite share their training.
    """
    groups: dict[object, list[Run]] = {}
    for run in runs:
        t = run.training
        groups.setdefault((t.model, t.algorithm, t.seed), []).append(run)
    jobs, models = list(groups.values()), {member_class(run.model): run.model for run in runs}
    # A cluster is sent a named function's source, and does not import it.
    owns = {} if scheduler else {own.reference: own for run in runs if (own := run.training.own)}
    code = functools.partial(_imported_code, list(models.values()), list(owns.values()))
    job = functools.partial(_train, on_cluster=scheduler is not None)
    for index, (records, agent) in run_jobs(job, jobs, workers, scheduler, code):
        for run, record in zip(jobs[index], records, strict=True):
            yield run, text.to_json(record), agent
