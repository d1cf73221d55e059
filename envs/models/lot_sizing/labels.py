"""What this model's states and actions are called."""

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.models.lot_sizing.model import LotSizing


@action_label.register
def _action_label(model: LotSizing, action: np.ndarray) -> str:
    decision = model.decision(action)
    return f"{'do PM and ' if decision.pm else ''}make {decision.lot}"
