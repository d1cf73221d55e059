"""The published rule, which needs the period's number and the last signals."""

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.dynamics import NO_SIGNAL
from maintgym.envs.scoring.policies import Policy


def _refuse(observations: np.ndarray) -> np.ndarray:
    raise InputError(
        "inspect-and-repair has memory, and reads signals. Score it with maintgym.play, or ask it "
        'with predict(observation, state, episode_start, signals=info["signals"]).'
    )


class InspectAndRepair(Policy):
    """Every `interval` periods, inspect the `inspected` components likeliest to have failed.

    Repair one whose signal in the period before was at least `threshold`.
    """

    model: KOutOfN
    has_memory = True

    def __init__(self, model: KOutOfN, interval: int, inspected: int, threshold: int) -> None:
        super().__init__(model, _refuse)
        self.interval, self.inspected, self.threshold = interval, inspected, threshold

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
        signals: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """The actions, and the `state` to pass next time: each episode's period."""
        failed = self.model.read(np.atleast_2d(observation)).belief[..., -1]
        starts = np.broadcast_to(np.asarray(episode_start, bool), len(failed))
        going_on = ~starts & (state is not None)
        if signals is None and going_on.any():
            _refuse(failed)
        periods = going_on * (np.asarray(0 if state is None else state) + 1)
        alarming = np.asarray(NO_SIGNAL if signals is None else signals) >= self.threshold
        repair = going_on[:, None] & alarming
        inspect = np.zeros(failed.shape, bool)
        due = np.flatnonzero(going_on & (periods % self.interval == 0))
        likeliest = np.argsort(-failed[due], axis=1, kind="stable")[:, : self.inspected]
        inspect[due[:, None], likeliest] = True
        actions = self.model.action(np.broadcast_to(repair, failed.shape), inspect)
        return actions[0] if np.ndim(observation) == 1 else actions, periods
