"""How the policies of `three-state-age` are shown.

A machine may shift out of control unseen, which an inspection reveals. `clean_age` is the age at
which it was last seen in control. A slice is a grid of states on which the policy is drawn.
"""

from functools import partial

import numpy as np

from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.envs.models.three_state_age.dynamics import AGE
from maintgym.envs.simulation.actor import Actor
from maintgym.exact.models.three_state_age.rules import pm_curve
from maintgym.explain.next_by_age import next_by_age
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, require_rows
from maintgym.explain.presentation import Presentation
from maintgym.explain.sentences import by_age
from maintgym.explain.slices import Cells, Slice, SliceAxis, grid_slice, line_slice, thinned_range

SENTENCES = {
    "inspect": "Inspect at {}, and do PM if the machine has shifted.",
    "pm": "Do PM at {}.",
}


def _slices(model: ThreeStateAge) -> list[Slice]:
    """Return one slice: by age, to past the usual range, and by any age last seen in control."""
    # A feature's `unit` is the top of its usual range.
    ages = thinned_range(1.4 * model.features[AGE].unit, model.tick, most=90)
    x = SliceAxis("age", ages)
    if not model.inspects:
        return [line_slice(model, x)]
    return [grid_slice(model, x, SliceAxis("clean_age", ages), possible=ages[:, None] <= ages)]


def _cells(model: ThreeStateAge, actions: np.ndarray) -> Cells:
    """Colour actions by operation. PM keeps its colour, with inspections or without."""
    operation, _ = model.decode(actions)
    # Without inspections PM is operation 1, and with them it is 2.
    colours = operation if model.inspects else 2 * operation
    return Cells(colours=colours, legend=("leave", "inspect", "PM"))


def _columns(model: ThreeStateAge) -> list[Column]:
    columns = [Column("age", whole=False)]
    if model.inspects:
        columns.append(Column("clean_age", whole=False, default=0))
    return columns


def _next_steps(model: ThreeStateAge, actor: Actor, states: States) -> NextSteps:
    """Say when each machine is next due for an inspection or for PM."""
    age = states["age"]
    clean_age = states.get("clean_age", np.zeros_like(age))
    require_rows(clean_age <= age, "clean_age must be at most age")
    names = {"inspect": "inspect", "pm": "do PM"}
    # `clean_age` is both the state's second field and the age last known to need nothing.
    return next_by_age(model, actor, age, memory=clean_age, since=clean_age, names=names)


PRESENTATION = Presentation(
    sentences=partial(by_age, templates=SENTENCES),
    slices=_slices,
    cells=_cells,
    advice=Adviser(columns=_columns, steps=_next_steps),
    pm_curve=pm_curve,
)
