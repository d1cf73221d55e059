"""What this model's states and actions are called."""

import numpy as np

from maintgym.envs.core.labels import Reading, action_label, readings
from maintgym.envs.models.k_out_of_n.model import KOutOfN


@readings.register
def _readings(model: KOutOfN, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    period = [Reading("period", (state.period + 1,))] if model.periods else []
    beliefs = (" ".join(f"{100 * chance:.0f}" for chance in row) for row in state.belief)
    return [*period, Reading("belief in %", remark=" | ".join(beliefs))]


@action_label.register
def _action_label(model: KOutOfN, action: np.ndarray) -> str:
    parts = [
        f"{verb} {', '.join(str(component + 1) for component in np.flatnonzero(chosen))}"
        for verb, chosen in vars(model.decision(action)).items()
        if chosen.any()
    ]
    return " and ".join(parts) or "wait"
