"""How the policies of `three-state-age` are shown."""

from functools import partial

import numpy as np

from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.envs.simulation.actor import Actor
from maintgym.exact.models.three_state_age.solver import pm_curve
from maintgym.explain.next_steps import (
    Adviser,
    Column,
    NextSteps,
    States,
    next_by_age,
    require_rows,
)
from maintgym.explain.presentation import (
    Cells,
    Presentation,
    Slice,
    at_most,
    grid_slice,
    line_slice,
)
from maintgym.explain.sentences import by_age

SENTENCES = {
    "inspect": "Inspect at {}, and do PM if the machine has shifted.",
    "pm": "Do PM at {}.",
}


def _slices(model: ThreeStateAge) -> list[Slice]:
    ages = at_most(90, 1.4 * model.features[0].unit, model.tick)
    if not model.inspects:
        return [line_slice(model, ("age", ages))]
    return [grid_slice(model, "", ("age", ages), ("clean_age", ages), ages[:, None] <= ages)]


def _cells(model: ThreeStateAge, actions: np.ndarray) -> Cells:
    # PM keeps its colour, with inspections or without.
    return Cells(
        model.decode(actions)[0] * (1 if model.inspects else 2), ("leave", "inspect", "PM")
    )


def _columns(model: ThreeStateAge) -> list[Column]:
    clean_age = [Column("clean_age", whole=False, default=0)] * model.inspects
    return [Column("age", whole=False), *clean_age]


def _next_steps(model: ThreeStateAge, actor: Actor, states: States) -> NextSteps:
    age = states["age"]
    clean_age = states.get("clean_age", 0 * age)
    require_rows(clean_age <= age, "clean_age must be at most age")
    return next_by_age(
        model, actor, age, clean_age, clean_age, {"inspect": "inspect", "pm": "do PM"}
    )


PRESENTATION = Presentation(
    partial(by_age, templates=SENTENCES), _slices, _cells, Adviser(_columns, _next_steps), pm_curve
)
