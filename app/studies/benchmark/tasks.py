"""A benchmark's tasks: each has a model to train on, and one to be scored on.

A suite is a set of models, its members, that counts as one. A fixed suite is a built-in one, named
with its split, as in `lot-sizing@test`.
"""

import math
import os
from typing import NamedTuple, TypeAlias

from maintgym.agents.training import check_wrappers
from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.files.scenarios import open_model
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.suites.fixed import training_suite
from maintgym.envs.suites.suite import Suite, member_class, title
from maintgym.offline.datasets import Dataset
from maintgym.offline.track import DESIGNS, dataset, logging_score

TaskLike: TypeAlias = EnvLike | tuple[EnvLike, EnvLike] | Dataset


class Task(NamedTuple):
    """What a policy is trained on, and what it is then scored on."""

    trained_on: Model
    scored_on: Model
    """The same, unless it is another split of a suite or the user gave a pair."""
    data: Dataset | None = None
    """What a learner gets in place of the environment, if the task is offline."""
    logging_gap: float = math.nan
    """The gap of the policy that logged a fixed data set."""

    def notes(self) -> list[str]:
        """Say what the policy was trained on, where a reader of its score needs to know."""
        if self.trained_on != self.scored_on:
            return [f"It was trained on {title(self.trained_on)}."]
        if isinstance(self.scored_on, Suite):
            return ["It was trained on the members that it is scored on."]
        return []


def open_task(given: TaskLike) -> Task:
    """Open one environment or a pair. A split of a fixed suite trains on its `train` split."""
    if isinstance(given, Dataset):
        return Task(trained_on=given.model, scored_on=given.model, data=given)
    if is_fixed_dataset(given):
        return open_task(dataset(str(given)))._replace(logging_gap=logging_score(str(given)).gap)
    if not isinstance(given, tuple):
        model = _open(given)
        return Task(trained_on=training_suite(model), scored_on=model)

    if len(given) != 2:
        raise InputError("A task that is a tuple must be a pair: (trained on, scored on).")
    trained_on, scored_on = map(_open, given)
    if member_class(trained_on) is not member_class(scored_on):
        raise InputError(
            f"A policy for {title(trained_on)} cannot be scored on {title(scored_on)}."
        )
    if isinstance(trained_on, Suite) and isinstance(scored_on, Suite):
        # Whatever wraps the scored environment, a policy then sees what it was trained on.
        scored_on = Suite(
            scored_on.models, context=trained_on.context, like=trained_on, name=scored_on.name
        )
    return Task(trained_on=trained_on, scored_on=scored_on)


def is_fixed_dataset(given: object) -> bool:
    """Return whether a task is the name of one of the offline track's data sets."""
    return isinstance(given, str) and given in DESIGNS


def _open(given: EnvLike) -> Model:
    """Return the model of a name or an environment. Refuse wrappers that training would ignore."""
    if isinstance(given, str):
        return open_model(*name_and_preset(given))
    model = model_of(given)
    check_wrappers(given, model)
    return model


def name_and_preset(label: str) -> tuple[str, str | None]:
    """Split a label such as `lot-sizing:hard`. A path or a bare `MODULE:CLASS` has no preset."""
    name, _, preset = label.rpartition(":")
    has_preset = name in catalog.slugs() or catalog.is_reference(name)
    return (name, preset) if has_preset else (label, None)


def task_label(task: TaskLike) -> str:
    """Return what the tables call a task that was given no name: what it is scored on."""
    scored_on = task[-1] if isinstance(task, tuple) and task else task
    if isinstance(scored_on, str | os.PathLike):
        return str(scored_on)
    if isinstance(scored_on, Dataset):
        return f"{title(scored_on.model)} data"
    return title(model_of(scored_on))
