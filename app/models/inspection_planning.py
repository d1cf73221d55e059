"""How the policies of `inspection-planning` are shown."""

import numpy as np
from scipy.linalg import expm

from maintgym.envs.models.inspection_planning import InspectionPlanning
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, observations
from maintgym.explain.presentation import Presentation, Slice, at_most, grid_slice


def _slices(model: InspectionPlanning) -> list[Slice]:
    periods, wear = at_most(52, model.periods), at_most(20, model.states)
    titles = ["just inspected", "one period on", "two periods on"][: model.periods]
    x, y = ("period", periods), ("known_wear", wear)
    return [
        grid_slice(model, title, x, y, periods >= since, since=since)
        for since, title in enumerate(titles)
    ]


def _columns(model: InspectionPlanning) -> list[Column]:
    return [
        Column("period", model.periods - 1, default=0),
        Column("known_wear", model.states - 1),
        Column("since", model.periods, default=0),
        Column("pm_allowed", 1, default=1),
    ]


def _next_steps(model: InspectionPlanning, actor: Actor, states: States) -> NextSteps:
    """Until an inspection or a PM nothing new is seen, so the plan up to then is certain."""
    belief = model.read(observations(model, states)).belief
    left, when = model.periods - states["period"], np.full(len(belief), np.inf)
    actions = np.full(len(belief), "run to the horizon")
    for ahead in range(model.periods):
        if not len(rows := np.flatnonzero(np.isinf(when) & (ahead < left))):
            break
        later = {k: v[rows] + ahead * (k in ("period", "since")) for k, v in states.items()}
        chosen = model.decision(likeliest_actions(model, actor, model.observe(**later)))
        when[rows[chosen.inspect]], actions[rows[chosen.inspect]] = ahead + 1, "inspect"
        when[rows[chosen.pm]], actions[rows[chosen.pm]] = ahead, "do PM"
    spans, same = np.unique(np.minimum(when, left), return_inverse=True)
    fails = expm(model.generator * model.period_length * spans[:, None, None])[same, :, -1]
    risk = (belief * fails).sum(axis=1).clip(0, 1)
    note = "`when` is in periods from now, and `risk` is the probability of having failed by then."
    return NextSteps(actions, when, risk, risk + belief @ np.arange(model.states), (note,))


PRESENTATION = Presentation(slices=_slices, advice=Adviser(_columns, _next_steps))
