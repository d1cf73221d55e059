"""What this model's states, actions and events are called."""

from collections.abc import Iterator
from types import SimpleNamespace

from maintgym.envs.core.timelines import (
    FAILURE,
    MAINTENANCE,
    REFUSAL,
    Lane,
    Played,
    Track,
    lanes,
    tracks,
)
from maintgym.envs.models.age_rescheduling.model import AgeRescheduling


@tracks.register
def _tracks(model: AgeRescheduling, states: SimpleNamespace) -> list[Track]:
    return [Track("age", states.age, steady=True)]


@lanes.register
def _lanes(model: AgeRescheduling, step: Played) -> Iterator[Lane]:
    refused = step.after.refusals > step.before.refusals
    yield Lane(REFUSAL, refused)
    yield Lane(MAINTENANCE, step.decision.operation != "leave" and not refused)
    yield Lane(FAILURE, step.costs["cm"] > 0, at_end=True)
