"""What a policy does next with the units of one system, such as the machines of a fleet.

The next work on a unit depends on how the others wear, so it is found by simulation.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.engine.actions import from_rows, to_rows
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.probabilities import sample
from maintgym.explain.next_steps import NextSteps, States, count_rows, require_rows

EPISODES = 4_000
"""This many keep the standard error of any probability under 0.8 points, as the note says."""


def shared_period(states: States, units: int, field: str) -> dict[str, float]:
    """Check that the rows are the `units` parts of one system, which the model's `field` counts.

    Return their period as an entry of a state, or no entry if the table has no such column.
    """
    rows = count_rows(states)
    if rows != units:
        raise InputError(
            f"The table has {rows:,} rows, and the scenario has {units} {field}. Give a row for "
            f"each, in the scenario's order, or change {field}."
        )
    if "period" not in states:
        return {}
    period = states["period"][0]
    require_rows(states["period"] == period, "period must be the same in every row")
    return {"period": period}


def next_by_unit(
    actor: Actor,
    state: dict[str, object],
    operations: Callable[[np.ndarray], np.ndarray],
    failed: Callable[[np.ndarray], np.ndarray],
    names: Sequence[str],
) -> NextSteps:
    """Play many episodes on from `state`, until each unit has been worked on.

    Args:
        actor: The policy, on its model.
        state: The whole system's state, by field.
        operations: Turns a batch of actions into an index into `names`, by episode and unit.
        failed: Turns a batch of observations into the probability of having failed, likewise.
        names: The words for each operation. The first stands for no work.

    Returns:
        Each unit's likeliest first work, its median time, and the risk of failing before it.
    """
    # The seed is fixed, so that the same table always gets the same advice.
    event_rng, action_rng = np.random.default_rng(0).spawn(2)
    batch = Batch(actor.model, EPISODES)
    actor.begin(batch.last_step, action_rng)
    batch.restart_in(event_rng, batch.everyone, state)

    # These are by episode and unit. Each keeps the value that it has at the unit's first work.
    risk = failed(batch.observations).astype(float)
    first_work = np.zeros(risk.shape, int)
    when = np.full(risk.shape, np.inf)
    for period in range(actor.model.step_limit or sys.maxsize):
        starts = batch.everyone & (period == 0)
        answer = actor(batch.observations, starts)
        rows = to_rows(actor.space, sample(actor.space, answer, action_rng), EPISODES)
        batch.advance(rows, batch.everyone)

        work = operations(from_rows(actor.space, rows))
        first_work = np.where(first_work, first_work, work)
        when[(first_work > 0) & np.isinf(when)] = period
        risk = np.where(first_work, risk, failed(batch.observations))
        if first_work.all() or batch.ended.any():
            break

    median = np.quantile(when, 0.5, axis=0, method="lower")
    # By operation and unit. Operation 0, which is no work, is left out, hence the 1 added below.
    counts = np.array([(first_work == number).sum(axis=0) for number in range(1, len(names))])
    likeliest = np.where(np.isinf(median), 0, 1 + counts.argmax(axis=0))
    mean_risk = risk.mean(axis=0)
    note = (
        "What is due now is certain. Later work depends on how the others wear, so it is the "
        f"likeliest in {EPISODES:,} simulated runs, and `when` is the median, in periods. `risk` "
        "is the probability of failing before that work, whenever it comes, or else by the "
        "horizon. Its standard error is under 0.8 points."
    )
    return NextSteps(
        actions=np.array(names)[likeliest],
        when=median,
        risk=mean_risk.round(3),
        urgency=mean_risk,
        notes=(note,),
    )
