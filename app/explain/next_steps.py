"""What a policy does next with machines in given states.

A model's `Adviser` names the columns of a table of machines, and turns that table into `NextSteps`.
The default here suits any model. `next_by_age.py` serves the two age-based models, and
`next_by_unit.py` those whose rows are the parts of one system.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from maintgym.envs.core.chosen import known_states
from maintgym.envs.core.features import Feature, encode
from maintgym.envs.core.labels import action_label
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.actor import Actor, likeliest_actions

M = TypeVar("M", bound=Model)
States = Mapping[str, np.ndarray]
"""A table of machines: by column, a number for each machine."""

NEGLIGIBLE = 1e-8
"""A policy is not worked out for ages that are reached with a smaller probability."""
WHEN_AND_RISK = "`when` is the time from now, and `risk` is the probability of failing before then."


class Column(NamedTuple):
    """A column of the table of machines. Its numbers run from `low` to `high`."""

    name: str
    high: float = math.inf
    whole: bool = True
    default: float | None = None
    """For a blank cell or a missing column. Without one, the column is required."""
    low: float = 0


class NextSteps(NamedTuple):
    """What to do next. Each array has an entry for each machine."""

    actions: Sequence[str] | np.ndarray
    """The action, in words."""
    when: np.ndarray
    """The time from now until the action, which is infinite if the machine is left to run."""
    risk: np.ndarray
    """The probability of failing before then, or NaN if that is unknown."""
    urgency: np.ndarray
    """Among machines with the same `when`, the highest comes first."""
    notes: tuple[str, ...]
    outlook: np.ndarray | None = None
    """Columns of the rate of wear, the median remaining life, and the two ends of its interval."""
    risk_within: Callable[[float], np.ndarray] | None = None
    """The probability of failing within a time, if nothing is done."""
    overdue: np.ndarray | None = None
    """For how long the action has been due."""


class ImpossibleRowError(InputError):
    """A machine's state cannot occur in the model. `row` counts the machines from 0."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def require_rows(holds: np.ndarray, rule: str) -> None:
    """Refuse the first row for which a `rule` does not hold. `holds` has a flag for each row."""
    if not holds.all():
        raise ImpossibleRowError(int(holds.argmin()), f"{rule}.")


def count_rows(states: States) -> int:
    return len(next(iter(states.values())))


def _column_names(feature: Feature) -> list[str]:
    """Return a state field's columns. A vector's entries are numbered: `stock_0`, `stock_1`."""
    if not feature.size:
        return [feature.name]
    return [f"{feature.name}_{entry}" for entry in range(feature.width)]


def state_columns(model: Model) -> Iterator[Column]:
    """Yield a column for each number of the model's state that does not follow from the rest."""
    for feature in model.features:
        if feature.name == "period":
            # The period's `high` is the horizon, at which nothing is decided.
            yield Column("period", high=feature.high - 1, default=0)
        elif not feature.derived:
            # A `whole` field holds multiples of its `grain`, which need not be whole numbers.
            whole = feature.whole and feature.grain == 1
            for name in _column_names(feature):
                yield Column(name, high=feature.high, whole=whole)


def observations_of(model: Model, states: States) -> np.ndarray:
    """Return an observation for each row of a table whose rows are whole states of the model.

    Raises:
        ImpossibleRowError: A row's state cannot occur.
    """
    count = count_rows(states)
    fields = {}
    for feature in model.features:
        if not feature.derived:
            columns = [states[name] for name in _column_names(feature)]
            fields[feature.name] = np.column_stack(columns).reshape(count, *feature.shape)

    blank = np.zeros((count, sum(feature.width for feature in model.features)))
    try:
        return encode(model.features, known_states(model, fields, blank))
    except InputError:
        # The batch's error names no row, so they are tried one by one.
        for row in range(count):
            one_state = {name: values[row] for name, values in fields.items()}
            try:
                known_states(model, one_state, blank[:1])
            except InputError as error:
                raise ImpossibleRowError(row, f"this {error}") from None
        raise


def present_actions(model: Model, actor: Actor, states: States) -> NextSteps:
    """Return each machine's action in the present period, with no risk.

    This suits any model. Nothing says which of its actions are maintenance, or what a failure is.
    """
    actions = likeliest_actions(model, actor, observations_of(model, states))
    count = len(actions)
    note = "These are the present period's actions. The model does not say what a failure is."
    return NextSteps(
        actions=[action_label(model, action) for action in actions],
        when=np.zeros(count),
        risk=np.full(count, math.nan),
        urgency=np.zeros(count),
        notes=(note,),
    )


@dataclass(frozen=True)
class Adviser(Generic[M]):
    """How advice is given for one model."""

    columns: Callable[[M], Iterator[Column] | Sequence[Column]] = state_columns
    """The columns that its table of machines has."""
    steps: Callable[[M, Actor, States], NextSteps] = present_actions
    """What a policy does next with the machines of such a table."""
