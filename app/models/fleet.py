"""How the policies of `fleet` are shown.

An action has a flag for each machine, set to maintain it. A machine's wear runs from 0, which is
new, to its last state, which is failure. A slice is a grid of states on which the policy is drawn.
"""

import numpy as np

from maintgym.envs.models.fleet import Fleet
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.policies import Act
from maintgym.explain.next_by_unit import next_by_unit, shared_period
from maintgym.explain.next_steps import Adviser, Column, NextSteps, States, require_rows
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Cells, Slice, SliceAxis, thinned_range

MOST_SLICES = 3


def _sentences(model: Fleet, policy: Act) -> list[str]:
    """Say how often the policy maintains, by simulation, so that this works at any size."""
    frames = list(trace(Actor(model, policy), episodes=500, seed=0))
    # Both have a row for each period of each episode, and a column for each machine.
    wear = np.concatenate([model.read(frame.observations).wear for frame in frames])
    maintained = np.concatenate([frame.actions for frame in frames])
    busy = maintained.any(axis=1)
    if not busy.any():
        return ["Never maintain."]

    at_a_time = maintained[busy].sum(axis=1).mean()
    lines = [
        f"Maintain in {busy.mean():.0%} of periods, {at_a_time:.1f} machines at a time on average."
    ]
    # The lowest wear that was seen, usually that of a new machine, gets no sentence.
    for level in np.unique(wear)[1:]:
        share = maintained[wear == level].mean()
        lines.append(f"A machine at wear {level} is maintained {share:.0%} of the time.")
    return lines


def _slices(model: Fleet) -> list[Slice]:
    """Return slices by the wear of the first two machines, a quarter of the way to the horizon.

    The other machines are new in the first slice, and one state more worn in each next one.
    """
    period = model.periods // 4
    has_second = model.machines > 1
    x = SliceAxis("wear of machine 1", thinned_range(model.states[0], most=20))
    y = SliceAxis("wear of machine 2", thinned_range(model.states[1] if has_second else 1, most=20))
    working_states = min(model.states) - 1
    count = min(MOST_SLICES, working_states) if model.machines > 2 else 1

    slices = []
    for others in range(count):
        wear = np.full((len(y.values), len(x.values), model.machines), others)
        wear[..., 0] = x.values
        if has_second:
            wear[..., 1] = y.values[:, None]
        title = f"period {period + 1}, others at wear {others}"
        seen = model.observe(period=period, wear=wear)
        slices.append(Slice(title=title, x=x, y=y, observations=seen))
    return slices


def _cells(model: Fleet, actions: np.ndarray) -> Cells:
    """Colour actions by which of the first two machines they maintain."""
    first = actions[:, 0]
    second = actions[:, 1:2].sum(axis=1)  # which is 0 if there is only one machine
    return Cells(colours=first + 2 * second, legend=("neither", "machine 1", "machine 2", "both"))


def _columns(model: Fleet) -> list[Column]:
    return [
        Column("period", high=model.periods - 1, default=0),
        Column("wear", high=max(model.states) - 1),
    ]


def _next_steps(model: Fleet, actor: Actor, states: States) -> NextSteps:
    """Say when each machine is next maintained. It is a repair if it has likely failed by then."""
    period = shared_period(states, model.machines, "machines")
    wear = states["wear"]
    failure = np.array(model.states) - 1
    require_rows(wear <= failure, "wear must be one of this machine's own states")

    steps = next_by_unit(
        actor,
        state={**period, "wear": wear},
        operations=lambda actions: actions.astype(int),
        failed=lambda seen: model.read(seen).wear == failure,
        names=("run to the horizon", "do PM"),
    )
    is_repair = (steps.risk > 0.5) & np.isfinite(steps.when)
    return steps._replace(
        actions=np.where(is_repair, "repair", steps.actions),
        urgency=steps.urgency + 1e-6 * wear / failure,  # the wear only breaks ties
    )


PRESENTATION = Presentation(
    sentences=_sentences,
    slices=_slices,
    cells=_cells,
    advice=Adviser(columns=_columns, steps=_next_steps),
)
