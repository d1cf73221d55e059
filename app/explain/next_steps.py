"""What a policy does next with machines in given states, and the default for any model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from maintgym.envs.core.chosen import visible_states
from maintgym.envs.core.features import Feature, encode
from maintgym.envs.core.labels import action_label
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.scoring.actor import Actor, likeliest_actions

M = TypeVar("M", bound=Model)
States = Mapping[str, np.ndarray]
"""By column, a number for each machine."""


class Column(NamedTuple):
    """Of the table of machines. Its numbers run from 0 to `high`."""

    name: str
    high: float = math.inf
    whole: bool = True
    default: float | None = None
    """For a blank cell or a missing column. Without one, the column is required."""


class NextSteps(NamedTuple):
    """An entry for each machine."""

    actions: Sequence[str] | np.ndarray
    when: np.ndarray
    risk: np.ndarray
    urgency: np.ndarray
    """Among machines with the same `when`, the highest comes first."""
    notes: tuple[str, ...]


class ImpossibleRowError(InputError):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def require_rows(holds: np.ndarray, rule: str) -> None:
    if not holds.all():
        raise ImpossibleRowError(int(holds.argmin()), f"{rule}.")


def _names(feature: Feature) -> list[str]:
    return [f"{feature.name}_{k}" for k in range(feature.width)] if feature.size else [feature.name]


def state_columns(model: Model) -> Iterator[Column]:
    """One for each state field. A vector's entries are numbered: `stock_0`, `stock_1`."""
    for feature in model.features:
        if feature.name == "period":
            yield Column("period", feature.high - 1, default=0)
        elif not feature.derived:
            whole = feature.whole and feature.grain == 1
            yield from (Column(name, feature.high, whole) for name in _names(feature))


def observations(model: Model, states: States) -> np.ndarray:
    """Of machines that each have a whole state, if those can occur."""
    count = len(next(iter(states.values())))
    fields = {
        f.name: np.column_stack([states[name] for name in _names(f)]).reshape(count, *f.shape)
        for f in model.features
        if not f.derived
    }
    blank = np.zeros((count, sum(feature.width for feature in model.features)))
    try:
        return encode(model.features, visible_states(model, fields, blank))
    except InputError:
        for row in range(count):
            try:
                visible_states(model, {k: v[row] for k, v in fields.items()}, blank[:1])
            except InputError as error:
                raise ImpossibleRowError(row, f"this {error}") from None
        raise


def present_actions(model: Model, actor: Actor, states: States) -> NextSteps:
    """For any model. Nothing says which of its actions are maintenance, or what a failure is."""
    actions = likeliest_actions(model, actor, observations(model, states))
    zeros = np.zeros(len(actions))
    note = "These are the present period's actions. The model does not say what a failure is."
    labels = [action_label(model, action) for action in actions]
    return NextSteps(labels, zeros, zeros + math.nan, zeros, (note,))


@dataclass(frozen=True)
class Adviser(Generic[M]):
    columns: Callable[[M], Iterator[Column] | Sequence[Column]] = state_columns
    steps: Callable[[M, Actor, States], NextSteps] = present_actions
