"""How the policies of `fleet` are shown."""

import numpy as np

from maintgym.envs.models.fleet import Fleet
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.policies import Act
from maintgym.explain.next_steps import (
    Adviser,
    Column,
    NextSteps,
    States,
    next_by_unit,
    require_rows,
    shared_period,
)
from maintgym.explain.presentation import Cells, Presentation, Slice, at_most


def _sentences(model: Fleet, policy: Act) -> list[str]:
    """From simulated episodes, so that it works at any size."""
    frames = list(trace(Actor(model, policy), episodes=500, seed=0))
    wear = np.concatenate([model.read(frame.observations).wear for frame in frames])
    chosen = np.concatenate([frame.actions for frame in frames])
    busy = chosen.any(axis=1)
    if not busy.any():
        return ["Never maintain."]
    return [
        f"Maintain in {busy.mean():.0%} of periods, "
        f"{chosen[busy].sum(axis=1).mean():.1f} machines at a time on average.",
        *(
            f"A machine at wear {level} is maintained "
            f"{chosen[wear == level].mean():.0%} of the time."
            for level in np.unique(wear)[1:]
        ),
    ]


def _slices(model: Fleet) -> list[Slice]:
    """The first two machines a quarter of the way in, with the others new and then worn."""
    second, period = min(1, model.machines - 1), model.periods // 4
    x, y = at_most(20, model.states[0]), at_most(20, model.states[second] if second else 1)
    slices = []
    for others in range(min(3, min(model.states) - 1) if model.machines > 2 else 1):
        wear = np.full((len(y), len(x), model.machines), others)
        wear[..., second], wear[..., 0] = y[:, None], x
        title = f"period {period + 1}, others at wear {others}"
        seen = model.observe(period=period, wear=wear)
        slices.append(Slice(title, ("wear of machine 1", x), ("wear of machine 2", y), seen))
    return slices


def _cells(model: Fleet, actions: np.ndarray) -> Cells:
    first_two = actions[:, 0] + 2 * actions[:, 1:2].sum(axis=1)
    return Cells(first_two, ("neither", "machine 1", "machine 2", "both"))


def _columns(model: Fleet) -> list[Column]:
    return [Column("period", model.periods - 1, default=0), Column("wear", max(model.states) - 1)]


def _next_steps(model: Fleet, actor: Actor, states: States) -> NextSteps:
    period = shared_period(model, states, model.machines, "machines")
    wear, failure = states["wear"], np.array(model.states) - 1
    require_rows(wear <= failure, "wear must be one of this machine's own states")
    steps = next_by_unit(
        actor,
        {**period, "wear": wear},
        lambda actions: actions.astype(int),
        lambda seen: model.read(seen).wear == failure,
        ("run to the horizon", "do PM"),
    )
    repairs = (steps.risk > 0.5) & np.isfinite(steps.when)
    actions = np.where(repairs, "repair", steps.actions)
    return steps._replace(actions=actions, urgency=steps.urgency + 1e-6 * wear / failure)


PRESENTATION = Presentation(_sentences, _slices, _cells, Adviser(_columns, _next_steps))
