"""How the policies of `lot-sizing` are shown."""

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.models.lot_sizing import LotSizing
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.explain.next_steps import Adviser, NextSteps, States, observations
from maintgym.explain.presentation import Cells, Presentation, Slice, at_most, grid_slice


def _slices(model: LotSizing) -> list[Slice]:
    periods, wear = at_most(26, model.periods), at_most(12, model.failed)
    step = max(1, model.max_lot // 7)
    stocks = [k * step for k in range(3) if k * step <= model.stock_limits.max()]
    return [
        grid_slice(
            model,
            f"lot at stock {stock}",
            ("period", periods),
            ("wear", wear),
            possible=model.stock_limits[periods] >= stock,
            stock=stock,
        )
        for stock in stocks
    ]


def _cells(model: LotSizing, actions: np.ndarray) -> Cells:
    decision = model.decision(actions)
    return Cells(decision.pm.astype(int), ("no PM", "PM first"), decision.lot)


def _next_steps(model: LotSizing, actor: Actor, states: States) -> NextSteps:
    actions = likeliest_actions(model, actor, observations(model, states))
    decision, wear = model.decision(actions), states["wear"].astype(int)
    failed, known = wear == model.failed, np.eye(model.failed + 1)
    wear = wear * ~failed  # a repair leaves the machine new
    start = np.where(decision.pm[:, None], model.pm_matrix[wear], known[wear, :-1])
    fails_by_lot = [known[-1]]
    for _ in range(decision.lot.max()):
        fails_by_lot.append(np.array(model.transitions) @ fails_by_lot[-1])
    risk = (start * np.array(fails_by_lot)[decision.lot, :-1]).sum(axis=1)
    labels = [
        "repair and " * bool(broken) + action_label(model, action)
        for broken, action in zip(failed, actions, strict=True)
    ]
    note = (
        "These are the present period's actions. `risk` is the probability of failing in that lot."
    )
    return NextSteps(labels, 0 * risk, risk, 4 * failed + 2 * decision.pm + risk, (note,))


PRESENTATION = Presentation(slices=_slices, cells=_cells, advice=Adviser(steps=_next_steps))
