"""How the policies of `inspection-planning` are shown.

`known_wear` is what the last inspection or PM showed, and `since` counts the periods since then.
The belief is the probability of each state of wear now, and the last state is failure. A slice is a
grid of states on which the policy is drawn.
"""

import numpy as np
from scipy.linalg import expm

from maintgym.envs.models.inspection_planning import InspectionPlanning
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, observations_of
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Slice, SliceAxis, grid_slice, thinned_range


def _slices(model: InspectionPlanning) -> list[Slice]:
    """Return slices by period and known wear, for up to two periods since that was seen."""
    x = SliceAxis("period", thinned_range(model.periods, most=52))
    y = SliceAxis("known_wear", thinned_range(model.states, most=20))
    titles = ["just inspected", "one period on", "two periods on"][: model.periods]
    return [
        grid_slice(model, x, y, title, possible=x.values >= since, since=since)
        for since, title in enumerate(titles)
    ]


def _columns(model: InspectionPlanning) -> list[Column]:
    return [
        Column("period", high=model.periods - 1, default=0),
        Column("known_wear", high=model.states - 1),
        Column("since", high=model.periods, default=0),
        Column("pm_allowed", high=1, default=1),
    ]


def _first_work(
    model: InspectionPlanning, actor: Actor, states: States
) -> tuple[np.ndarray, np.ndarray]:
    """Return each machine's first inspection or PM in words, and the periods until then.

    Nothing new is seen before that work, so the plan up to then is certain.
    """
    periods_left = model.periods - states["period"]
    actions = np.full(len(periods_left), "run to the horizon")
    when = np.full(len(periods_left), np.inf)
    for ahead in range(model.periods):
        rows = np.flatnonzero(np.isinf(when) & (ahead < periods_left))
        if not len(rows):
            break
        later = {name: values[rows] for name, values in states.items()}
        later["period"] += ahead
        later["since"] += ahead
        chosen = model.decision(likeliest_actions(model, actor, model.observe(**later)))

        # An inspection opens the next period, so a PM that is chosen with it comes first.
        actions[rows[chosen.inspect]] = "inspect"
        when[rows[chosen.inspect]] = ahead + 1
        actions[rows[chosen.pm]] = "do PM"
        when[rows[chosen.pm]] = ahead
    return actions, when


def _next_steps(model: InspectionPlanning, actor: Actor, states: States) -> NextSteps:
    """Say what is next for each machine, and its risk of failing by then or by the horizon."""
    belief = model.read(observations_of(model, states)).belief
    actions, when = _first_work(model, actor, states)

    periods_run = np.minimum(when, model.periods - states["period"])
    spans, span_of_machine = np.unique(periods_run, return_inverse=True)
    # By span, wear now and wear after that span. `generator` has the rates of the wear's chain.
    transitions = expm(model.generator * model.period_length * spans[:, None, None])
    risk_by_wear = transitions[span_of_machine, :, -1]
    risk = (belief * risk_by_wear).sum(axis=1).clip(0, 1)

    mean_wear = belief @ np.arange(model.states)
    note = "`when` is in periods from now, and `risk` is the probability of having failed by then."
    return NextSteps(actions=actions, when=when, risk=risk, urgency=risk + mean_wear, notes=(note,))


PRESENTATION = Presentation(slices=_slices, advice=Adviser(columns=_columns, steps=_next_steps))
