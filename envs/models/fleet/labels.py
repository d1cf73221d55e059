"""What this model's states and actions are called."""

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.models.fleet.model import Fleet


@action_label.register
def _action_label(model: Fleet, action: np.ndarray) -> str:
    chosen = [str(machine + 1) for machine in np.flatnonzero(action)]
    if not chosen:
        return "maintain nothing"
    return f"maintain machine{'s' * (len(chosen) > 1)} {', '.join(chosen)}"
