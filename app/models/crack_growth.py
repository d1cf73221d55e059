"""How the policies of `crack-growth` are shown."""

import numpy as np

from maintgym.envs.core.inspected import NO_SIGNAL
from maintgym.envs.models.crack_growth import CrackGrowth
from maintgym.envs.simulation.actor import Actor
from maintgym.exact.models.inspected import InspectAndRepair
from maintgym.explain.next_steps import (
    Adviser,
    Column,
    NextSteps,
    States,
    require_rows,
    shared_period,
)
from maintgym.explain.presentation import Presentation, Slice, at_most
from maintgym.models.inspected import first_component_cells, habits_in_words, next_work


def _beliefs(model: CrackGrowth, ages: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """`signals` has a row for each of `ages`, with what was seen at age 1, 2 and so on."""
    beliefs = np.tile(model.initial, (len(ages), 1))
    for age in range(ages.max()):
        older = ages > age
        beliefs[older] = model.filtered(beliefs[older], 0 * ages[older] + age, signals[older, age])
    return beliefs


def _slices(model: CrackGrowth) -> list[Slice]:
    """The first component by its last inspection. The others have that age, and no crack found."""
    periods = at_most(30, model.periods)
    seen_at, ages = (grid.ravel() for grid in np.meshgrid(periods, periods, indexing="ij"))
    inspected = np.arange(1, model.periods + 1) == seen_at[:, None]
    clear, found = (_beliefs(model, ages, np.where(inspected, s, NO_SIGNAL)) for s in (0, 1))
    x, y, slices = ("period and age", periods), ("last inspected (0: never)", periods), []
    for title, own in ("no crack found", clear), ("a crack found", found):
        belief = np.repeat(clear[:, None], model.components, axis=1)
        belief[:, 0] = own
        seen = model.observe(period=ages, age=ages[:, None], belief=belief)
        possible = (seen_at <= ages) & ((seen_at > 0) | (own is clear))
        shape = len(periods), len(periods)
        slices.append(
            Slice(f"component 1, {title}", x, y, seen.reshape(*shape, -1), possible.reshape(shape))
        )
    return slices


def _columns(model: CrackGrowth) -> list[Column]:
    last = model.periods - 1
    found = (Column(f"found_at_{age}", 1, default=np.nan) for age in range(1, model.periods))
    return [Column("period", last, default=np.nan), Column("age", last), *found]


def _next_steps(model: CrackGrowth, actor: Actor, states: States) -> NextSteps:
    ages, notes = states["age"].astype(int), []
    if np.isnan(states["period"]).all():
        states = {**states, "period": np.full(len(ages), ages.max())}
        notes.append(f"For want of a column, period is {ages.max()}: the oldest component's age.")
    period = shared_period(model, states, model.components, "components")
    require_rows(ages <= period["period"], "age cannot be above period")
    found = np.array([states[f"found_at_{age}"] for age in range(1, model.periods)])
    found = found.reshape(-1, len(ages)).T
    late = np.arange(1, model.periods) > ages[:, None]
    require_rows(
        np.isnan(found).all(axis=1, where=late),
        "an inspection cannot be at a later age than the present one",
    )
    if np.isnan(found).all():
        notes.append(
            "No component is taken to have been inspected. A column such as found_at_5 gives the "
            "result at that age: 1 for a crack, 0 for none, and blank for no inspection."
        )
    belief = _beliefs(model, ages, np.nan_to_num(found, nan=NO_SIGNAL).astype(int))
    state: dict[str, object] = {**period, "age": ages, "belief": belief}
    steps = next_work(actor, state, lambda seen: model.read(seen).belief[..., -1])
    if isinstance(actor.policy, InspectAndRepair):  # it acts on the last signal, and no belief
        now = (found == 1).any(axis=1, where=np.arange(1, model.periods) == ages[:, None])
        steps = steps._replace(
            actions=np.where(now, "repair", steps.actions),
            when=np.where(now, 0, steps.when),
            risk=np.where(now, belief[:, -1].round(3), steps.risk),
        )
    return steps._replace(notes=(*steps.notes, *notes))


PRESENTATION = Presentation(
    habits_in_words, _slices, first_component_cells, Adviser(_columns, _next_steps)
)
