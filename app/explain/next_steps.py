"""What a policy does next with machines in given states.

The default suits any model. `next_by_age` is for the two age-based models. `next_by_unit` is for
the parts of one system, whose next work depends on each other, and so is simulated.
"""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.core.chosen import known_states
from maintgym.envs.core.features import Feature, encode
from maintgym.envs.core.labels import action_label
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import LEAVE, RenewalModel
from maintgym.envs.engine.actions import from_rows, to_rows
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.envs.simulation.probabilities import sample
from maintgym.exact.lookup import solver_for
from maintgym.exact.renewal.age_based import AgeBasedSolver

M = TypeVar("M", bound=Model)
States = Mapping[str, np.ndarray]
"""By column, a number for each machine."""

NEGLIGIBLE = 1e-8
"""A policy is not worked out for ages that are reached with a smaller probability."""
MOST_WAITS = 2_000
MEANING = "`when` is the time from now, and `risk` is the probability of failing before then."

EPISODES = 4_000


class Column(NamedTuple):
    """Of the table of machines. Its numbers run from `low` to `high`."""

    name: str
    high: float = math.inf
    whole: bool = True
    default: float | None = None
    """For a blank cell or a missing column. Without one, the column is required."""
    low: float = 0


class NextSteps(NamedTuple):
    """An entry for each machine."""

    actions: Sequence[str] | np.ndarray
    when: np.ndarray
    risk: np.ndarray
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
        return encode(model.features, known_states(model, fields, blank))
    except InputError:
        for row in range(count):
            try:
                known_states(model, {k: v[row] for k, v in fields.items()}, blank[:1])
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


def _solver(model: RenewalModel) -> AgeBasedSolver[RenewalModel]:
    solver = solver_for(model)
    assert isinstance(solver, AgeBasedSolver)
    return solver


def _last_decision(model: RenewalModel, ages: np.ndarray) -> np.ndarray:
    """Discrete decisions fall on whole ticks, and a real machine's age seldom does."""
    return ages if model.continuous else np.floor(ages / model.tick + 1e-9) * model.tick


def next_by_age(
    model: RenewalModel,
    actor: Actor,
    age: np.ndarray,
    memory: np.ndarray,
    since: np.ndarray,
    names: Mapping[str, str],
) -> NextSteps:
    """`memory` is the second state field, and `names` has the words for each operation.

    At the age `since`, which was then its memory too, a machine was last known to need nothing.
    """
    solver = _solver(model)
    ages = solver.trial_ages(300)
    oldest = ages[solver.state_probability(ages, 0 * ages) > NEGLIGIBLE].max()
    asked = _last_decision(model, np.minimum(age, oldest))
    operation, due = _followed(solver, actor, asked, memory, oldest)

    real, due = _solver(model.replace(discount_rate=0)), np.maximum(due, age)
    alive = real.unfailed(age, memory)

    def risk_by(later: np.ndarray) -> np.ndarray:
        lasts = np.divide(real.unfailed(later, memory), alive, out=0 * age, where=alive > 0)
        return np.where(later > age, 1 - lasts, 0).clip(0, 1)

    notes = [MEANING]
    if beyond := np.count_nonzero(age > oldest):
        notes.append(
            f"An age past {oldest:.4g} is next to impossible in this model, and gets that age's "
            f"action. The table has {beyond:,}: check that all use the scenario's unit of time."
        )
    actions = np.array(["run to failure", *(names[name] for name in model.operation_names[1:])])
    urgency = np.where(alive > 0, risk_by(age + model.tick), 1)
    start = _last_decision(model, np.minimum(since, oldest))
    overdue = (age - _followed(solver, actor, start, since, oldest)[1]).clip(0) * (due == age)
    return NextSteps(
        actions[operation],
        due - age,
        risk_by(due),
        urgency,
        tuple(notes),
        risk_within=lambda time: risk_by(age + time),
        overdue=overdue,
    )


def _followed(
    solver: AgeBasedSolver[RenewalModel],
    actor: Actor,
    age: np.ndarray,
    memory: np.ndarray,
    oldest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each machine's first operation and its age then; or `LEAVE`, and infinity."""
    model, age = solver.model, age.copy()
    operation, rows = np.full(len(age), LEAVE), np.arange(len(age))
    for _ in range(MOST_WAITS):
        seen = solver.observe(age[rows], memory[rows])
        operation[rows], wait = model.decode(likeliest_actions(model, actor, seen))
        age[rows] += wait * (operation[rows] == LEAVE)
        if not len(rows := rows[(operation[rows] == LEAVE) & (age[rows] <= oldest)]):
            break
    return operation, np.where(operation == LEAVE, np.inf, age)


def shared_period(model: Model, states: States, units: int, field: str) -> dict[str, float]:
    """Check that the rows are the `units` parts of one system, which its `field` counts."""
    rows = len(next(iter(states.values())))
    if rows != units:
        raise InputError(
            f"The table has {rows:,} rows, and the scenario has {units} {field}. Give a row for "
            f"each, in the scenario's order, or change {field}."
        )
    if "period" not in states:
        return {}
    require_rows(states["period"] == states["period"][0], "period must be the same in every row")
    return {"period": states["period"][0]}


def next_by_unit(
    actor: Actor,
    state: dict[str, object],
    operations: Callable[[np.ndarray], np.ndarray],
    failed: Callable[[np.ndarray], np.ndarray],
    names: Sequence[str],
) -> NextSteps:
    """Play on from `state` until each part has been worked on.

    For each part, `operations` gives from actions an index into `names`, where 0 is no work, and
    `failed` gives from observations the probability that it has failed.
    """
    model, (events, choices) = actor.model, np.random.default_rng(0).spawn(2)
    batch = Batch(model, EPISODES)
    actor.begin(batch.last_step)
    batch.restart_in(events, batch.everyone, state)
    risk = failed(batch.observations).astype(float)
    first, when = np.zeros(risk.shape, int), np.full(risk.shape, np.inf)
    for period in range(model.step_limit or sys.maxsize):
        answer = actor(batch.observations, batch.everyone & (period == 0))
        rows = to_rows(actor.space, sample(actor.space, answer, choices), EPISODES)
        batch.advance(rows, batch.everyone)
        first = np.where(first, first, operations(from_rows(actor.space, rows)))
        when[(first > 0) & np.isinf(when)] = period
        risk = np.where(first, risk, failed(batch.observations))
        if first.all() or batch.ended.any():
            break

    median = np.quantile(when, 0.5, axis=0, method="lower")
    counts = np.array([(first == number).sum(axis=0) for number in range(1, len(names))])
    likeliest = np.where(np.isinf(median), 0, 1 + counts.argmax(axis=0))
    note = (
        "What is due now is certain. Later work depends on how the others wear, so it is the "
        f"likeliest in {EPISODES:,} simulated runs, and `when` is the median, in periods. `risk` "
        "is the probability of failing before that work, whenever it comes, or else by the "
        "horizon. Its standard error is under 0.8 points."
    )
    mean_risk = risk.mean(axis=0)
    return NextSteps(np.array(names)[likeliest], median, mean_risk.round(3), mean_risk, (note,))
