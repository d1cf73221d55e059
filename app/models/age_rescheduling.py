"""How the policies of `age-rescheduling` are shown."""

import numpy as np

from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Act
from maintgym.exact.models.age_rescheduling.rules import pm_curve
from maintgym.explain.next_steps import (
    Adviser,
    Column,
    NextSteps,
    States,
    next_by_age,
    require_rows,
)
from maintgym.explain.presentation import (
    OF_REFUSALS,
    Cells,
    Presentation,
    Slice,
    at_most,
    grid_slice,
    line_slice,
)
from maintgym.explain.sentences import by_age

SENTENCES = {
    "attempt": "Attempt PM at {}, stopping when the machine is free.",
    "force": "Force a shutdown for PM at {}.",
}


def _sentences(model: AgeRescheduling, policy: Act) -> list[str]:
    always_free = {"attempt": "Do PM at {}."} if model.availability == 1 else {}
    return by_age(model, policy, SENTENCES | always_free)


def _slices(model: AgeRescheduling) -> list[Slice]:
    ages = at_most(120, 1.8 * model.features[0].unit, model.tick)
    if model.availability == 1:
        return [line_slice(model, ("age", ages))]
    return [grid_slice(model, "", ("age", ages), ("refusals", np.arange(12)))]


def _cells(model: AgeRescheduling, actions: np.ndarray) -> Cells:
    operation = model.decode(actions)[0]
    if model.availability == 1:
        return Cells(operation.clip(max=1), ("leave", "PM"))
    return Cells(operation, ("leave", "attempt PM", "force PM"))


def _columns(model: AgeRescheduling) -> list[Column]:
    return [Column("age", whole=False), Column("refusals", model.features[1].high, default=0)]


def _next_steps(model: AgeRescheduling, actor: Actor, states: States) -> NextSteps:
    if model.availability == 1:
        require_rows(states["refusals"] == 0, "refusals must be 0 while availability is 1")
    names = {"attempt": "attempt PM", "force": "force PM"}
    return next_by_age(model, actor, states["age"], states["refusals"], 0 * states["age"], names)


def _irrelevant(model: AgeRescheduling) -> tuple[str, ...]:
    """Of a machine that is always free, the rule `retry` is the optimum itself."""
    return (*OF_REFUSALS, "retry") if model.availability == 1 else ()


def _headline(model: AgeRescheduling, policy: Act) -> str:
    lines = _sentences(model, policy)
    return " ".join(lines[:-1] or lines)


PRESENTATION = Presentation(
    _sentences, _slices, _cells, Adviser(_columns, _next_steps), pm_curve, _irrelevant, _headline
)
