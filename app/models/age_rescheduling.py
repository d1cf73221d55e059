"""How the policies of `age-rescheduling` are shown.

The machine is free for PM with the probability `availability`. An attempt is otherwise refused, and
`refusals` counts those since it was new. A slice is a grid of states on which the policy is drawn.
"""

import numpy as np

from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.envs.models.age_rescheduling.dynamics import AGE
from maintgym.envs.models.rescheduling import REFUSALS
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Act
from maintgym.exact.models.age_rescheduling.rules import pm_curve
from maintgym.explain.next_by_age import next_by_age
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, require_rows
from maintgym.explain.presentation import REFUSAL_TERMS, AgeReplacement, Presentation
from maintgym.explain.sentences import by_age
from maintgym.explain.slices import Cells, Slice, SliceAxis, grid_slice, line_slice, thinned_range

SENTENCES = {
    "attempt": "Attempt PM at {}, stopping when the machine is free.",
    "force": "Force a shutdown for PM at {}.",
}


def _sentences(model: AgeRescheduling, policy: Act) -> list[str]:
    """Say at which ages the policy attempts PM, and at which it forces it."""
    always_free = {"attempt": "Do PM at {}."} if model.availability == 1 else {}
    return by_age(model, policy, SENTENCES | always_free)


def _headline(model: AgeRescheduling, policy: Act) -> str:
    """Join the policy's sentences, without the closing one on repairs."""
    lines = _sentences(model, policy)
    # A policy that never maintains, or acts at random, has one sentence and no closing one.
    return " ".join(lines[:-1] or lines)


def _slices(model: AgeRescheduling) -> list[Slice]:
    """Return one slice: by age, to well past the usual range, and by any refusals."""
    # A feature's `unit` is the top of its usual range. Early failures can make that too low.
    usual_age = max(model.features[AGE].unit, model.lifetime.typical)
    ages = SliceAxis("age", thinned_range(1.8 * usual_age, model.tick, most=120))
    if model.availability == 1:
        return [line_slice(model, ages)]
    return [grid_slice(model, ages, SliceAxis("refusals", np.arange(12)))]


def _cells(model: AgeRescheduling, actions: np.ndarray) -> Cells:
    """Colour actions by operation. If the machine is always free, both kinds of PM look alike."""
    operation, _ = model.decode(actions)
    if model.availability == 1:
        return Cells(colours=operation.clip(max=1), legend=("leave", "PM"))
    return Cells(colours=operation, legend=("leave", "attempt PM", "force PM"))


def _columns(model: AgeRescheduling) -> list[Column]:
    return [Column("age", whole=False), Column("refusals", high=REFUSALS.high, default=0)]


def _next_steps(model: AgeRescheduling, actor: Actor, states: States) -> NextSteps:
    """Say when each machine is next due for PM."""
    if model.availability == 1:
        require_rows(states["refusals"] == 0, "refusals must be 0 while availability is 1")
    # `memory` is the state's second field. No inspection clears a machine, so `since`, the age at
    # which it was last known to need nothing, is 0.
    return next_by_age(
        model,
        actor,
        age=states["age"],
        memory=states["refusals"],
        since=np.zeros_like(states["age"]),
        names={"attempt": "attempt PM", "force": "force PM"},
    )


def _irrelevant(model: AgeRescheduling) -> tuple[str, ...]:
    """Return what cannot matter. If the machine is always free, the rule `retry` is optimal."""
    return (*REFUSAL_TERMS, "retry") if model.availability == 1 else ()


def _age_replacement(model: AgeRescheduling) -> AgeReplacement | None:
    if model.repair == "minimal":
        return None
    return AgeReplacement(lifetime=model.lifetime, pm_cost=model.pm_cost, cm_cost=model.cm_cost)


PRESENTATION = Presentation(
    sentences=_sentences,
    headline=_headline,
    slices=_slices,
    cells=_cells,
    advice=Adviser(columns=_columns, steps=_next_steps),
    pm_curve=pm_curve,
    irrelevant=_irrelevant,
    age_replacement=_age_replacement,
)
