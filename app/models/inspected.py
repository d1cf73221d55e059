"""What the presentations of `k-out-of-n` and `crack-growth` share."""

import itertools
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.declaration import USUAL_BATCH
from maintgym.envs.core.inspected import InspectedSystem
from maintgym.envs.core.model import Model
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.policies import Act
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain.next_by_unit import next_by_unit
from maintgym.explain.next_steps import NextSteps
from maintgym.explain.slices import Cells

MOST_COMPONENTS = 8
"""Up to this many components are described one by one, and more by their average."""
MOST_PERIODS = 100
"""Each simulated episode is followed for at most this many periods."""


def habits_in_words(model: InspectedSystem, policy: Act) -> list[str]:
    """Say how often the policy inspects and repairs, by simulation, so this works at any size."""
    has_large_states = model.declared.batch_size != USUAL_BATCH
    episodes = 60 if has_large_states else 300
    frames = list(itertools.islice(trace(actor_for(model, policy), episodes, seed=0), MOST_PERIODS))
    # Their fields have a row for each period of each episode, and a column for each component.
    state = model.read(np.concatenate([frame.observations for frame in frames]))
    chosen = model.decision(np.concatenate([frame.actions for frame in frames]))
    busy = (chosen.repair | chosen.inspect).any(axis=1)
    if not busy.any():
        return ["Never repair or inspect."]

    lines = [f"In simulated episodes, something is done in {busy.mean():.0%} of periods."]
    if model.components > MOST_COMPONENTS:
        return [*lines, f"On average, a component {_habits(state, chosen, slice(None))}"]
    for component in range(model.components):
        habits = _habits(state, chosen, slice(component, component + 1))
        lines.append(f"Component {component + 1} {habits}")
    return lines


def _habits(state: SimpleNamespace, chosen: SimpleNamespace, components: slice) -> str:
    """Finish a sentence on how often some `components` were `chosen` for inspection and repair."""
    inspected = chosen.inspect[:, components]
    repaired = chosen.repair[:, components]
    inspections = "never inspected"
    if inspected.any():
        inspections = f"inspected in {inspected.mean():.0%} of periods"
    if not repaired.any():
        return f"is {inspections}, and never repaired."

    risk = ""
    if hasattr(state, "belief"):
        # A belief's last axis is the wear, whose last state is failure.
        mean_risk = state.belief[:, components, -1][repaired].mean()
        risk = f", with a mean {mean_risk:.0%} probability of having failed"
    return f"is {inspections}. It is repaired in {repaired.mean():.0%} of periods{risk}."


def _work(model: Model, actions: np.ndarray) -> np.ndarray:
    """Return, by action and component, 0 for no work, 1 for an inspection and 2 for a repair."""
    chosen = model.decision(actions)
    return chosen.inspect + 2 * chosen.repair


def first_component_cells(model: InspectedSystem, actions: np.ndarray) -> Cells:
    """Colour actions by what they do to the first component."""
    return Cells(colours=_work(model, actions)[:, 0], legend=("wait", "inspect", "repair"))


def next_work(
    actor: Actor, state: dict[str, object], failed: Callable[[np.ndarray], np.ndarray]
) -> NextSteps:
    """Say when each component is next inspected or repaired, from the whole system's `state`.

    `failed` turns a batch of observations into each component's probability of having failed.
    """
    operations = partial(_work, actor.model)
    return next_by_unit(actor, state, operations, failed, names=("leave", "inspect", "repair"))
