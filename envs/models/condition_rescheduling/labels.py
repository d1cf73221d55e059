"""What this model's states and actions are called."""

import numpy as np

from maintgym.envs.core.labels import Reading, readings
from maintgym.envs.models.condition_rescheduling.model import ConditionRescheduling


@readings.register
def _readings(model: ConditionRescheduling, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    if state.new:
        return [Reading("new")]
    return [
        Reading("wear", (state.wear,), digits=4),
        Reading("refusals", (state.refusals,), digits=7),
    ]
