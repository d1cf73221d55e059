"""What this model's states, actions and events are called."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.labels import Reading, readings
from maintgym.envs.core.timelines import (
    FAILURE,
    INSPECTION,
    MAINTENANCE,
    REFUSAL,
    Lane,
    Played,
    Track,
    lanes,
    tracks,
)
from maintgym.envs.models.condition_rescheduling.model import ConditionRescheduling


@readings.register
def _readings(model: ConditionRescheduling, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    if state.new:
        return [Reading("new")]
    return [
        Reading("wear", (state.wear,), digits=4),
        Reading("refusals", (state.refusals,), digits=7),
    ]


@tracks.register
def _tracks(model: ConditionRescheduling, states: SimpleNamespace) -> list[Track]:
    return [Track("wear", states.wear, model.failure_level, steady=True)]


@lanes.register
def _lanes(model: ConditionRescheduling, step: Played) -> Iterator[Lane]:
    yield Lane(INSPECTION, step.elapsed >= step.decision.wait, at_end=True)
    refused = step.after.refusals > step.before.refusals
    yield Lane(REFUSAL, refused)
    yield Lane(MAINTENANCE, step.decision.operation != "leave" and not refused)
    yield Lane(FAILURE, step.after.wear >= model.failure_level * (1 - 1e-6), at_end=True)
