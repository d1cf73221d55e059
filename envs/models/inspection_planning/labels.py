"""What this model's states and actions are called."""

import numpy as np

from maintgym.envs.core.labels import Reading, readings
from maintgym.envs.models.inspection_planning.model import InspectionPlanning


@readings.register
def _readings(model: InspectionPlanning, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    when = f"as of period {state.period - state.since + 1}" if state.since else "just seen"
    parts = [Reading("period", (state.period + 1,)), Reading("wear", (state.known_wear,), when)]
    return parts if state.pm_allowed else [*parts, Reading("PM used")]
