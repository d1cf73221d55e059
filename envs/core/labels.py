"""What a model's states, actions and events are called, in `render` and in `exact.regret`.

A state or an action gets a short label. A picture of an episode has a track for each state field,
and a lane of marks for each kind of event. The defaults follow from a model's features, operations
and kinds of cost, and a model may register better ones. `maintgym.explain` describes whole
policies.
"""

import re
from collections.abc import Iterator, Mapping
from functools import singledispatch
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model

INSPECTION, MAINTENANCE, REFUSAL, FAILURE = "inspection", "maintenance", "refusal", "failure"
"""The names of the lanes that have marks of their own."""
MOST_TRACKS = 3
MOST_LANES = 6
"""By default, no more tracks and lanes are drawn than fit in a picture."""


class Reading(NamedTuple):
    """One part of a state's label, such as "wear 3"."""

    name: str
    values: tuple[float, ...] = ()
    remark: str = ""
    digits: int = 5

    def __str__(self) -> str:
        numbers = (f"{value:.{self.digits}g}" for value in self.values)
        return " ".join(filter(None, (self.name, *numbers, self.remark)))


@singledispatch
def readings(model: Model, observation: np.ndarray) -> list[Reading]:
    """Return the parts of one observation's label. By default, each field that is not derived."""
    state = vars(model.read(observation))
    parts = []
    for feature in model.features:
        if not feature.derived:
            offset = 1 if feature.name == "period" else 0  # periods count from 1 in text
            values = tuple(np.ravel(state[feature.name] + offset))
            parts.append(Reading(name=feature.name.replace("_", " "), values=values))
    return parts


def state_label(model: Model, observation: np.ndarray) -> str:
    """Return one observation in words, such as "period 2, wear 3"."""
    return ", ".join(map(str, readings(model, observation)))


@singledispatch
def action_label(model: Model, action: np.ndarray) -> str:
    """Return one action as a command, such as "do PM and make 15"."""
    if model.operations and np.ndim(action) == 0:
        return model.operations[int(action)]
    return f"take action {action}"


def third_person(command: str) -> str:
    """Turn "do PM and make 15" into "does PM and makes 15"."""

    def conjugated(match: re.Match[str]) -> str:
        return match[0] + ("es" if match["verb"] == "do" else "s")

    return re.sub(r"(^| and )(?P<verb>\w+)", conjugated, command)


class Track(NamedTuple):
    """One quantity, as it is drawn over an episode."""

    name: str
    values: np.ndarray
    """One for each observation, or a row of them, which is drawn as shades."""
    top: float = 0
    """The top of the usual range. The axis grows beyond it as needed."""
    steady: bool = False
    """Whether it moves steadily from one observation to the next, and not in a jump."""
    rows: tuple[str, str] = ("", "")
    """What the first and the last of a row's values stand for."""


class NamedStep(NamedTuple):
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
    """Whether it is marked where the step ends, and not where it starts."""


@singledispatch
def tracks(model: Model, states: SimpleNamespace) -> list[Track]:
    """Return what to draw of an episode, from the named fields of its observations."""
    shown = [
        feature for feature in model.features if feature.name != "period" and not feature.derived
    ]
    drawn = []
    for feature in shown[:MOST_TRACKS]:
        values = getattr(states, feature.name)
        if feature.size:
            values = values.reshape(len(values), -1)
        drawn.append(Track(name=feature.name.replace("_", " "), values=values, top=feature.unit))
    return drawn


@singledispatch
def lanes(model: Model, step: NamedStep) -> Iterator[Lane]:
    """Yield the kinds of event, and whether each happened in a step. By default they are the costs.

    Every step of a model must yield the same lanes in the same order.
    """
    for kind in model.cost_kinds[:MOST_LANES]:
        yield Lane(kind.replace("_", " "), step.costs[kind] != 0)
