"""The Gymnasium environment of any model."""

import math
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.adapters.rendering import METADATA, render
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, unknown


def check_settings(model: Model, reference_rate: object, render_mode: str | None) -> float:
    """Check the arguments that both adapters take, and return the reward for a unit of time."""
    if render_mode is not None and render_mode not in METADATA["render_modes"]:
        raise unknown("render_mode", render_mode, METADATA["render_modes"])
    if not model.renewal:
        if reference_rate is not None:
            raise InputError(f"reference_rate is for the renewal models; {model.slug()} has none.")
        return 0.0
    if not isinstance(reference_rate, Real) or not math.isfinite(reference_rate):
        raise InputError(
            f'reference_rate must be a finite number or, in gym.make, "optimal"; '
            f"not {reference_rate!r}."
        )
    return float(reference_rate)


class MaintenanceEnv(gym.Env[np.ndarray, ArrayLike]):
    """One machine or fleet. The reward is `reference_rate * elapsed - cost`."""

    metadata = METADATA

    def __init__(
        self,
        model: Model,
        reference_rate: float | str | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.model = model
        self.reference_rate = check_settings(model, reference_rate, render_mode)
        self.render_mode = render_mode
        self.observation_space = model.observation_space()
        self.action_space = space = model.action_space()
        self._choices = int(space.n) if isinstance(space, gym.spaces.Discrete) else 0
        self._flags = space.shape if isinstance(space, gym.spaces.MultiBinary) else None
        self._limit = model.step_limit
        self._batch = Batch(model, 1)
        self._action = np.zeros((1, actions.width(space)))
        self._steps = 0
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._batch.restart(self.np_random, self._batch.everyone)
        self._steps, self._running = 0, True
        return self._batch.observations[0].copy(), {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if isinstance(action, _INTEGERS) and 0 <= action < self._choices:
            self._action[0, 0] = action
        elif (
            type(action) is np.ndarray
            and action.shape == self._flags
            and {*action.tolist()} <= _BITS
        ):
            self._action[0] = action  # flags, checked faster than NumPy could
        else:
            self._action = actions.to_rows(self.action_space, action, 1)
        if not self._running:
            raise gym.error.ResetNeeded("No episode is running; call reset() before step().")
        batch = self._batch
        batch.advance(self._action, batch.everyone)
        self._steps += 1
        report, ended = batch.report.ravel().tolist(), batch.ended.item()
        self._running = not ended
        reward = self.reference_rate * report[ELAPSED] - report[COST]
        truncated = self._limit is not None and self._steps >= self._limit
        info = dict(zip(batch.keys, report, strict=True))
        return batch.observations[0].copy(), reward, ended, truncated, info

    def action_masks(self) -> np.ndarray:
        """Which actions are allowed now."""
        return self._batch.masks()[0]

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render(self.render_mode, self._batch, 0, self._action[0] if self._steps else None)


_INTEGERS = (int, np.integer)
_BITS = {0, 1}
