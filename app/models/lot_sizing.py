"""How the policies of `lot-sizing` are shown.

`model.failed` is the last state of wear, and `model.transitions` is the wear from making one unit.
A slice is a grid of states on which the policy is drawn.
"""

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.models.lot_sizing import LotSizing
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.explain.next_steps import Adviser, NextSteps, States, observations_of
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Cells, Slice, SliceAxis, grid_slice, thinned_range


def _slices(model: LotSizing) -> list[Slice]:
    """Return slices by period and working state, at up to three low levels of stock."""
    x = SliceAxis("period", thinned_range(model.periods, most=26))
    y = SliceAxis("wear", thinned_range(model.failed, most=12))
    step = max(1, model.max_lot // 7)
    slices = []
    for stock in 0, step, 2 * step:
        if stock <= model.stock_limits.max():
            # `stock_limits` is the most stock that each period can open with.
            possible = model.stock_limits[x.values] >= stock
            slices.append(grid_slice(model, x, y, f"lot at stock {stock}", possible, stock=stock))
    return slices


def _cells(model: LotSizing, actions: np.ndarray) -> Cells:
    """Colour actions by whether PM comes first, and write in the lot."""
    decision = model.decision(actions)
    return Cells(
        colours=decision.pm.astype(int), legend=("no PM", "PM first"), amounts=decision.lot
    )


def _risk_in_lot(model: LotSizing, wear: np.ndarray, pm: np.ndarray, lot: np.ndarray) -> np.ndarray:
    """Return each machine's probability of failing in its `lot`, after any repair or `pm`."""
    wear = np.where(wear == model.failed, 0, wear)  # a repair leaves the machine new
    certain = np.eye(model.failed + 1)
    # By machine, the probability of each working state as the lot begins.
    start = np.where(pm[:, None], model.pm_matrix[wear], certain[wear, :-1])

    # By the size of a lot and the state in which it begins, the probability of failing in it.
    transitions = np.array(model.transitions)
    risk_by_lot = [certain[model.failed]]
    for _ in range(lot.max()):
        # Failure absorbs, so to have failed after n units is to have failed within them.
        risk_by_lot.append(transitions @ risk_by_lot[-1])
    return (start * np.array(risk_by_lot)[lot, :-1]).sum(axis=1)


def _next_steps(model: LotSizing, actor: Actor, states: States) -> NextSteps:
    """Say what each machine does in the present period, and its risk of failing in that lot."""
    actions = likeliest_actions(model, actor, observations_of(model, states))
    decision = model.decision(actions)
    wear = states["wear"].astype(int)
    failed = wear == model.failed
    risk = _risk_in_lot(model, wear, decision.pm, decision.lot)

    labels = []
    for has_failed, action in zip(failed, actions, strict=True):
        label = action_label(model, action)
        labels.append(f"repair and {label}" if has_failed else label)
    note = (
        "These are the present period's actions. `risk` is the probability of failing in that lot."
    )
    return NextSteps(
        actions=labels,
        when=np.zeros(len(risk)),
        risk=risk,
        urgency=4 * failed + 2 * decision.pm + risk,  # repairs, then PM, and then by risk
        notes=(note,),
    )


PRESENTATION = Presentation(slices=_slices, cells=_cells, advice=Adviser(steps=_next_steps))
