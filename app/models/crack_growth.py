"""How the policies of `crack-growth` are shown.

A belief is a component's probability of each bin of crack size, and the last bin is failure. A
signal is `DETECTED`, 0 for an inspection that found nothing, or `NO_SIGNAL` for no inspection. A
slice is a grid of states on which the policy is drawn.
"""

import numpy as np

from maintgym.envs.core.inspected import NO_SIGNAL
from maintgym.envs.models.crack_growth import CrackGrowth
from maintgym.envs.models.crack_growth.dynamics import DETECTED
from maintgym.envs.simulation.actor import Actor
from maintgym.exact.models.inspected import InspectAndRepair
from maintgym.explain.next_by_unit import shared_period
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, require_rows
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Slice, SliceAxis, thinned_range
from maintgym.models.inspected import first_component_cells, habits_in_words, next_work


def _beliefs(model: CrackGrowth, ages: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return a belief over the bins for each of `ages`, from the inspections since it was new.

    `signals` has a row for each of `ages`, with what was seen at age 1, 2 and so on.
    """
    beliefs = np.tile(model.initial, (len(ages), 1))
    for age in range(ages.max()):
        older = ages > age
        at_this_age = np.full(older.sum(), age)
        beliefs[older] = model.filtered(beliefs[older], at_this_age, signals[older, age])
    return beliefs


def _slices(model: CrackGrowth) -> list[Slice]:
    """Return slices of the first component, by its age and that of its last inspection.

    There is one for each result of that inspection. The other components have the same ages, and
    no crack found.
    """
    periods = thinned_range(model.periods, most=30)
    shape = len(periods), len(periods)
    # These have an entry for each cell of the grid, row by row.
    inspected_at, ages = (grid.ravel() for grid in np.meshgrid(periods, periods, indexing="ij"))
    # By cell and by age from 1, whether that is the age of the cell's one inspection.
    inspected = np.arange(1, model.periods + 1) == inspected_at[:, None]
    if_clear = _beliefs(model, ages, np.where(inspected, 0, NO_SIGNAL))
    if_found = _beliefs(model, ages, np.where(inspected, DETECTED, NO_SIGNAL))

    def slice_for(result: str, first_belief: np.ndarray, possible: np.ndarray) -> Slice:
        # By cell, component and bin.
        belief = np.repeat(if_clear[:, None], model.components, axis=1)
        belief[:, 0] = first_belief
        seen = model.observe(period=ages, age=ages[:, None], belief=belief)
        return Slice(
            title=f"component 1, {result}",
            x=SliceAxis("period and age", periods),
            y=SliceAxis("last inspected (0: never)", periods),
            observations=seen.reshape(*shape, -1),
            possible=possible.reshape(shape),
        )

    is_past = inspected_at <= ages
    return [
        slice_for("no crack found", if_clear, possible=is_past),
        slice_for("a crack found", if_found, possible=is_past & (inspected_at > 0)),
    ]


def _columns(model: CrackGrowth) -> list[Column]:
    """Return the table's columns, with one for the result of an inspection at each age."""
    last = model.periods - 1
    results = (Column(f"found_at_{age}", high=1, default=np.nan) for age in range(1, model.periods))
    return [Column("period", high=last, default=np.nan), Column("age", high=last), *results]


def _signals(model: CrackGrowth, states: States, ages: np.ndarray) -> np.ndarray:
    """Return the table's inspections as signals, by component and by age from 1."""
    inspection_ages = np.arange(1, model.periods)
    by_age = np.array([states[f"found_at_{age}"] for age in inspection_ages])
    results = by_age.reshape(-1, len(ages)).T  # with a single period, there are no such columns
    require_rows(
        np.isnan(results).all(axis=1, where=inspection_ages > ages[:, None]),
        "an inspection cannot be at a later age than the present one",
    )
    return np.nan_to_num(results, nan=NO_SIGNAL).astype(int)


def _next_steps(model: CrackGrowth, actor: Actor, states: States) -> NextSteps:
    """Say what is next for each component, from its age and what its inspections have found."""
    ages = states["age"].astype(int)
    notes = []
    if np.isnan(states["period"]).all():
        states = {**states, "period": np.full(len(ages), ages.max())}
        notes.append(f"For want of a column, period is {ages.max()}: the oldest component's age.")
    period = shared_period(states, model.components, "components")
    require_rows(ages <= period["period"], "age cannot be above period")

    signals = _signals(model, states, ages)
    if (signals == NO_SIGNAL).all():
        notes.append(
            "No component is taken to have been inspected. A column such as found_at_5 gives the "
            "result at that age: 1 for a crack, 0 for none, and blank for no inspection."
        )
    belief = _beliefs(model, ages, signals)
    state: dict[str, object] = {**period, "age": ages, "belief": belief}
    steps = next_work(actor, state, failed=lambda seen: model.read(seen).belief[..., -1])

    # This rule acts on the last signal and not on a belief, and the simulation starts with none.
    if isinstance(actor.policy, InspectAndRepair):
        is_latest = np.arange(1, model.periods) == ages[:, None]
        just_found = (signals == DETECTED).any(axis=1, where=is_latest)
        steps = steps._replace(
            actions=np.where(just_found, "repair", steps.actions),
            when=np.where(just_found, 0, steps.when),
            risk=np.where(just_found, belief[:, -1].round(3), steps.risk),
        )
    return steps._replace(notes=(*steps.notes, *notes))


PRESENTATION = Presentation(
    sentences=habits_in_words,
    slices=_slices,
    cells=first_component_cells,
    advice=Adviser(columns=_columns, steps=_next_steps),
)
