"""What this model's states, actions and events are called."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.timelines import (
    FAILURE,
    MAINTENANCE,
    Lane,
    Played,
    Track,
    lanes,
    tracks,
)
from maintgym.envs.models.fleet.model import Fleet


@action_label.register
def _action_label(model: Fleet, action: np.ndarray) -> str:
    chosen = [str(machine + 1) for machine in np.flatnonzero(action)]
    if not chosen:
        return "maintain nothing"
    return f"maintain machine{'s' * (len(chosen) > 1)} {', '.join(chosen)}"


@tracks.register
def _tracks(model: Fleet, states: SimpleNamespace) -> list[Track]:
    shares = states.wear / (np.array(model.states) - 1)
    return [Track("wear", shares, 1, rows=("machine 1", f"machine {model.machines}"))]


@lanes.register
def _lanes(model: Fleet, step: Played) -> Iterator[Lane]:
    failed = np.array(model.states) - 1
    yield Lane(
        FAILURE,
        (step.after.wear == failed) & (step.decision.maintain | (step.before.wear < failed)),
    )
    yield Lane(MAINTENANCE, step.decision.maintain)
