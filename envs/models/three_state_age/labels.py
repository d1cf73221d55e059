"""What this model's states and actions are called."""

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.models.three_state_age.model import ThreeStateAge

COMMANDS = {"leave": "wait {}", "inspect": "inspect and wait {} if in control", "pm": "do PM"}


@action_label.register
def _action_label(model: ThreeStateAge, action: np.ndarray) -> str:
    decision = model.decision(action)
    return COMMANDS[str(decision.operation)].format(f"{decision.wait:.4g}")
