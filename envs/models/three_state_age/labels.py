"""What this model's states, actions and events are called."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.timelines import (
    FAILURE,
    INSPECTION,
    MAINTENANCE,
    Lane,
    Played,
    Track,
    lanes,
    tracks,
)
from maintgym.envs.models.three_state_age.model import ThreeStateAge

COMMANDS = {"leave": "wait {}", "inspect": "inspect and wait {} if in control", "pm": "do PM"}


@action_label.register
def _action_label(model: ThreeStateAge, action: np.ndarray) -> str:
    decision = model.decision(action)
    return COMMANDS[str(decision.operation)].format(f"{decision.wait:.4g}")


@tracks.register
def _tracks(model: ThreeStateAge, states: SimpleNamespace) -> list[Track]:
    age = Track("age", states.age, steady=True)
    return [age, Track("last seen clean", states.clean_age)] if model.inspects else [age]


@lanes.register
def _lanes(model: ThreeStateAge, step: Played) -> Iterator[Lane]:
    yield Lane(INSPECTION, step.decision.operation == "inspect")
    still = step.ended and step.after.age == step.before.age
    yield Lane(MAINTENANCE, still and step.decision.operation != "leave")
    yield Lane(FAILURE, step.costs["cm"] > 0, at_end=True)
