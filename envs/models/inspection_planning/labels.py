"""What this model's states, actions and events are called."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.labels import Reading, readings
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
from maintgym.envs.models.inspection_planning.model import InspectionPlanning


@readings.register
def _readings(model: InspectionPlanning, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    when = f"as of period {state.period - state.since + 1}" if state.since else "just seen"
    parts = [Reading("period", (state.period + 1,)), Reading("wear", (state.known_wear,), when)]
    return parts if state.pm_allowed else [*parts, Reading("PM used")]


@tracks.register
def _tracks(model: InspectionPlanning, states: SimpleNamespace) -> list[Track]:
    return [Track("belief of wear", states.belief[:, ::-1], 1, rows=("failed", "new"))]


@lanes.register
def _lanes(model: InspectionPlanning, step: Played) -> Iterator[Lane]:
    yield Lane(INSPECTION, step.before.since == 0)
    yield Lane(MAINTENANCE, step.decision.pm)
    yield Lane(FAILURE, step.costs["repair"] > 0)
