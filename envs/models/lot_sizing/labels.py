"""What this model's states, actions and events are called."""

from collections.abc import Iterator

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.timelines import (
    FAILURE,
    MAINTENANCE,
    Lane,
    Played,
    lanes,
)
from maintgym.envs.models.lot_sizing.model import LotSizing


@action_label.register
def _action_label(model: LotSizing, action: np.ndarray) -> str:
    decision = model.decision(action)
    return f"{'do PM and ' if decision.pm else ''}make {decision.lot}"


@lanes.register
def _lanes(model: LotSizing, step: Played) -> Iterator[Lane]:
    yield Lane("lot made", step.decision.lot > 0)
    yield Lane(MAINTENANCE, step.decision.pm or step.before.wear == model.failed)
    yield Lane(FAILURE, step.after.wear == model.failed, at_end=True)
    yield Lane("lost sales", step.costs["lost_sales"] > 0, at_end=True)
