"""Plans a benchmark's runs, names them, and finds those that a folder already holds.

A run trains one learner with one seed, and is scored on one task.

A task is a model to train on, with one to be scored on. A suite is a set of models, its members,
that counts as one. Checkpoints are the times at which a policy is scored as it trains.
"""

import contextlib
import functools
import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from maintgym.agents.algorithms import ALGORITHMS, learner_class, settings_for
from maintgym.agents.learner import Settings, action_kinds
from maintgym.agents.training import package_versions
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import InputError
from maintgym.envs.suites.suite import Suite, member_class
from maintgym.explain import text
from maintgym.offline.datasets import Dataset
from maintgym.studies.benchmark.own_training import OwnTraining
from maintgym.studies.benchmark.tasks import Task
from maintgym.studies.provenance import code_of, model_code, own_code

Record = PlainData
"""The figures of one run, or of a summary's row, under the keys that they have in JSON."""

_NEWER = {
    "discount_rate": 0,
    "observation": "beliefs",
    "scale_spread": 0,
    "repair": "renewal",
    "max_failures": None,
    "softness": 1,
    "action_ramps": 0,
    "replay": 0,
}
"""Fields and settings that an earlier release lacked. At these values, its names omit them."""
_DEEP_PACKAGES = "torch", "stable-baselines3", "sb3-contrib"
"""Only the learners that need an extra use these, so their versions matter to no other."""
_NEEDED_KEYS = (
    "format_version",
    "gap",
    "curve",
    "rule_gaps",
    "seed",
    "cost",
    "exact",
    "steps",
    "seconds",
)
"""A stored record that lacks one of these is damaged."""


@dataclass(frozen=True, kw_only=True)
class Training:
    """One learner's training on one model with one seed. Several runs may share it."""

    model: Model
    algorithm: str
    seed: int
    settings: Settings
    checkpoints: int
    code: str
    """A digest of the code and the versions that train and score it."""
    own: OwnTraining | None = None
    """The user's function, if `algorithm` names one."""
    data: Dataset | None = None
    """What that function gets in place of the environment, if the task is offline."""

    @property
    def is_given_optimal_rate(self) -> bool:
        """Whether its rewards hold the optimal cost rate, which our learners must estimate."""
        has_rewards_of_env = self.own and not self.own.equal_footing and self.data is None
        return bool(has_rewards_of_env and self.model.declared.criterion.per_time)


@dataclass(frozen=True, kw_only=True)
class Run:
    """A training, and the model that its policy is scored on."""

    label: str
    """What the tables call its task."""
    model: Model
    training: Training

    @functools.cached_property
    def name(self) -> str:
        """The stem of its files.

        It holds a hash of all that the result depends on, so a changed run is never taken as done.
        """
        return self._name_from(self._settings(), self.training.code)

    @property
    def early_name(self) -> str:
        """The name that releases 0.1.0 and 0.2.0 gave it, which takes no account of the code."""
        return self._name_from(_without_newer(self._settings()))

    def _settings(self) -> Settings:
        """Return the settings in force, which for our learners include their defaults."""
        training = self.training
        if training.own:
            return training.settings
        return settings_for(training.algorithm, training.model, training.settings)

    def _name_from(self, *parts: object) -> str:
        """Return a name that ends in a hash of the models' fields and these further `parts`."""
        training = self.training
        models = [self.model] if training.model == self.model else [training.model, self.model]
        key = json.dumps(
            [*map(identifying_fields, models), *parts],
            sort_keys=True,
            default=lambda value: code_of([value]).digest,  # a setting may be any object
        )
        digest = hashlib.sha256(key.encode()).hexdigest()[:10]
        algorithm = re.sub(r"[^\w.-]", ".", training.algorithm)  # so that it can name a file
        return f"{self.model.slug()}-{algorithm}-{training.seed}-{digest}"


@functools.lru_cache(maxsize=16)
def identifying_fields(model: Model) -> PlainData:
    """Return the plain data that stands for a model in a run's name.

    A suite's members run to megabytes, so a digest stands for them.
    """
    if not isinstance(model, Suite):
        return _without_newer(model.to_dict())
    # `like` says how the suite codes its observations and actions, which a policy depends on.
    coding = model.to_dict()["like"]
    members = [_without_newer(member.to_dict()) for member in model]
    digest = hashlib.sha256(json.dumps([coding, members]).encode()).hexdigest()
    return {"name": model.name, "members": len(model), "context": model.context, "sha256": digest}


def _without_newer(values: Settings) -> PlainData:
    """Leave out each of the `_NEWER` fields or settings that has the value listed there."""
    return {
        name: value for name, value in values.items() if name not in _NEWER or value != _NEWER[name]
    }


# Planning.


def plan(
    tasks: Mapping[str, Task],
    algorithms: Mapping[str, OwnTraining | None],
    seeds: Sequence[int],
    settings: Settings,
    checkpoints: int,
) -> tuple[list[Run], list[str]]:
    """Return a run for each algorithm, task and seed, and a note on each pairing that is skipped.

    `algorithms` maps each name to the user's function, or to None for one of our learners.
    """
    runs = []
    notes = []
    installed = package_versions()
    for (algorithm, own), (label, task) in itertools.product(algorithms.items(), tasks.items()):
        try:
            learnable = task if own else _learnable(algorithm, task)
        except InputError as error:
            notes.append(f"Skipped {algorithm} on {label}: {error}")
            continue

        unused = () if own or ALGORITHMS[algorithm].extra else _DEEP_PACKAGES
        versions = {name: version for name, version in installed.items() if name not in unused}
        # Our learners are in `own_code`, and only their curves depend on the checkpoints.
        learner = own.code if own else checkpoints
        given = [] if task.data is None else [task.data.checksum]
        if own and own.equal_footing and task.trained_on.declared.criterion.per_time:
            given.append("equal footing")
        code = code_of(own_code(), versions, *map(model_code, task[:2]), learner, *given).digest

        for seed in seeds:
            training = Training(
                model=learnable.trained_on,
                algorithm=algorithm,
                seed=seed,
                settings=settings,
                checkpoints=checkpoints,
                code=code,
                own=own,
                data=task.data,
            )
            runs.append(Run(label=label, model=learnable.scored_on, training=training))
    if not runs:
        raise InputError(" ".join(["There is nothing to train.", *notes]))
    return runs, notes


def _learnable(algorithm: str, task: Task) -> Task:
    """Return the task, with another kind of `actions` if the learner needs one that is offered.

    If no kind suits it, the learner's refusal of the task as it was given is raised.
    """
    if task.data is not None:
        raise InputError("Our learners need the environment. Give a function of your own.")
    check = learner_class(algorithm).check_model
    try:
        check(algorithm, task.trained_on)
    except InputError:
        for kind in action_kinds(task.trained_on):
            with contextlib.suppress(InputError):
                trained_on = task.trained_on.replace(actions=kind)
                check(algorithm, trained_on)
                return Task(trained_on=trained_on, scored_on=task.scored_on.replace(actions=kind))
        raise
    return task


# Finding what is done already.


def stored(runs: Sequence[Run], folder: Path) -> tuple[dict[str, Record], list[str]]:
    """Return the records of the runs that the folder holds, by name, and any note on them.

    Releases 0.1.0 and 0.2.0 named a run by its fields and settings alone. What they finished still
    opens, if it holds no code of a user's; but it is never mixed with the runs of this version.
    """
    found = _read_all(folder, {run.name: run.name for run in runs})
    if found or any(map(_has_users_code, runs)):
        return found, []

    early = _read_all(folder, {run.name: run.early_name for run in runs})
    versions = {record.get("versions", {}).get("maintgym") for record in early.values()}
    if len(versions) != 1 or any(run.name not in early for run in runs):
        return {}, []
    note = (
        f"These are the results of maintgym {versions.pop()}, as it stored them in {folder}. To "
        "train and score with this version, choose another folder."
    )
    return early, [note]


def _has_users_code(run: Run) -> bool:
    return run.training.own is not None or not is_ours(member_class(run.model))


def _read_all(folder: Path, stems: Mapping[str, str]) -> dict[str, Record]:
    """Return the records that can be read, by run's name. `stems` gives each run's file."""
    records = {name: _read(folder / f"{stem}.json") for name, stem in stems.items()}
    return {name: record for name, record in records.items() if record}


def _read(path: Path) -> Record | None:
    """Read a run's record. One that is missing or damaged is None, and counts as not done."""
    try:
        record = json.loads(path.read_text())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or any(key not in record for key in _NEEDED_KEYS):
        return None
    if record.get("has_limit") and not {"failures", "feasible"} <= record.keys():
        return None
    version = record["format_version"]
    if version != text.FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}. Upgrade maintgym, or use another folder."
        )
    return record
