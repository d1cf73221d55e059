"""What a picture of an episode shows: tracks of the visible state, and marks for events.

The defaults follow from a model's features and kinds of cost. A model with better ones registers
them in its own `labels.py`.
"""

from collections.abc import Iterator, Mapping
from functools import singledispatch
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model

INSPECTION, MAINTENANCE, REFUSAL, FAILURE = "inspection", "maintenance", "refusal", "failure"
MOST_TRACKS, MOST_LANES = 3, 6


class Track(NamedTuple):
    name: str
    values: np.ndarray
    """One for each observation, or a row of them, which is drawn as shades."""
    top: float = 0
    """Of the usual range. The axis grows beyond it as needed."""
    steady: bool = False
    """Whether it moves steadily from one observation to the next, and not in a jump."""
    rows: tuple[str, str] = ("", "")
    """What the first and the last of a row's values stand for."""


class Played(NamedTuple):
    """One step, in named fields."""

    before: SimpleNamespace
    decision: SimpleNamespace
    after: SimpleNamespace
    costs: Mapping[str, float]
    elapsed: float
    ended: bool


class Lane(NamedTuple):
    """One kind of event, in one step."""

    name: str
    happened: bool | np.ndarray
    """A flag, or one for each row of the first track."""
    at_end: bool = False


@singledispatch
def tracks(model: Model, states: SimpleNamespace) -> list[Track]:
    """From the named fields of an episode's observations."""
    shown = [f for f in model.features if f.name != "period" and not f.derived][:MOST_TRACKS]
    values = (getattr(states, f.name) for f in shown)
    return [
        Track(f.name.replace("_", " "), v.reshape(len(v), -1) if f.size else v, f.unit)
        for f, v in zip(shown, values, strict=True)
    ]


@singledispatch
def lanes(model: Model, step: Played) -> Iterator[Lane]:
    """The same lanes for every step."""
    for kind in model.cost_kinds[:MOST_LANES]:
        yield Lane(kind.replace("_", " "), step.costs[kind] != 0)
