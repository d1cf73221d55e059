"""What the presentations of `k-out-of-n` and `crack-growth` share."""

import itertools
from collections.abc import Callable

import numpy as np

from maintgym.envs.core.declaration import USUAL_BATCH
from maintgym.envs.core.inspected import InspectedSystem
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.policies import Act
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain.next_steps import (
    NextSteps,
    next_by_unit,
)
from maintgym.explain.presentation import Cells

MOST_COMPONENTS, MOST_PERIODS = 8, 100


def habits_in_words(model: InspectedSystem, policy: Act) -> list[str]:
    """From simulated episodes, so that it works at any size."""
    episodes = 300 if model.declared.batch_size == USUAL_BATCH else 60
    frames = list(itertools.islice(trace(actor_for(model, policy), episodes, seed=0), MOST_PERIODS))
    state = model.read(np.concatenate([frame.observations for frame in frames]))
    chosen = model.decision(np.concatenate([frame.actions for frame in frames]))
    if not (busy := (chosen.repair | chosen.inspect).any(axis=1)).any():
        return ["Never repair or inspect."]

    def habits(part: slice) -> str:
        inspected, repaired = chosen.inspect[:, part], chosen.repair[:, part]
        inspect = f"inspected in {inspected.mean():.0%} of periods"
        inspect = inspect if inspected.any() else "never inspected"
        if not repaired.any():
            return f"is {inspect}, and never repaired."
        risk = ""
        if hasattr(state, "belief"):
            mean = state.belief[:, part, -1][repaired].mean()
            risk = f", with a mean {mean:.0%} probability of having failed"
        return f"is {inspect}. It is repaired in {repaired.mean():.0%} of periods{risk}."

    lead = f"In simulated episodes, something is done in {busy.mean():.0%} of periods."
    if model.components > MOST_COMPONENTS:
        return [lead, f"On average, a component {habits(slice(None))}"]
    each = (f"Component {k + 1} {habits(slice(k, k + 1))}" for k in range(model.components))
    return [lead, *each]


def first_component_cells(model: InspectedSystem, actions: np.ndarray) -> Cells:
    chosen = model.decision(actions)
    return Cells(chosen.inspect[:, 0] + 2 * chosen.repair[:, 0], ("wait", "inspect", "repair"))


def next_work(
    actor: Actor, state: dict[str, object], failed: Callable[[np.ndarray], np.ndarray]
) -> NextSteps:
    def operations(actions: np.ndarray) -> np.ndarray:
        chosen = actor.model.decision(actions)
        return chosen.inspect + 2 * chosen.repair

    return next_by_unit(actor, state, operations, failed, ("leave", "inspect", "repair"))
