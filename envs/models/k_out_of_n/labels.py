"""What this model's states, actions and events are called."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.labels import Reading, action_label, readings
from maintgym.envs.core.timelines import (
    INSPECTION,
    MAINTENANCE,
    Lane,
    Played,
    Track,
    lanes,
    tracks,
)
from maintgym.envs.models.k_out_of_n.model import KOutOfN


@readings.register
def _readings(model: KOutOfN, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    period = [Reading("period", (state.period + 1,))] if model.periods else []
    beliefs = (" ".join(f"{100 * chance:.0f}" for chance in row) for row in state.belief)
    return [*period, Reading("belief in %", remark=" | ".join(beliefs))]


@action_label.register
def _action_label(model: KOutOfN, action: np.ndarray) -> str:
    parts = [
        f"{verb} {', '.join(str(component + 1) for component in np.flatnonzero(chosen))}"
        for verb, chosen in vars(model.decision(action)).items()
        if chosen.any()
    ]
    return " and ".join(parts) or "wait"


@tracks.register
def _tracks(model: KOutOfN, states: SimpleNamespace) -> list[Track]:
    rows = "component 1", f"component {model.components}"
    return [Track("chance failed", states.belief[..., -1], 1, rows=rows)]


@lanes.register
def _lanes(model: KOutOfN, step: Played) -> Iterator[Lane]:
    yield Lane(INSPECTION, step.decision.inspect)
    yield Lane(MAINTENANCE, step.decision.repair)
    yield Lane("likely down", step.costs["failure"] > model.failure_cost / 2)
