"""The Gymnasium environment of any model."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.adapters.base import Extras, Info, ModelEnv, Rates, render
from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.catalog import METADATA
from maintgym.envs.core.model import Model, row_space
from maintgym.envs.engine import actions

_INTEGERS = (int, np.integer)
MOST_SAFE_VALUES = 100
"""The quick check of an action with several columns knows only so many values."""


@dataclass(slots=True)
class _Episode:
    """How far the present episode is.

    It is kept apart from the environment, whose own attributes are guarded and so slow to set.
    """

    steps: int = 0
    running: bool = False


class MaintenanceEnv(ModelEnv, gym.Env[np.ndarray, ArrayLike]):
    """One machine or fleet. The reward is `reference_rate * elapsed - cost`."""

    metadata = METADATA

    def __init__(
        self,
        model: Model,
        reference_rate: Rates = 0.0,
        render_mode: str | None = None,
        extras: Extras = Extras(),  # noqa: B008
    ) -> None:
        super().__init__(model, 1, reference_rate, render_mode, METADATA["render_modes"], extras)
        self.observation_space = row_space(model)
        space = model.action_space()
        self.action_space = space

        # `step` accepts the usual actions without NumPy's checks: an integer below `_choices`, or
        # an array of `_row_shape` whose values would fit in any column.
        self._choices = int(space.n) if isinstance(space, gym.spaces.Discrete) else 0
        self._row_shape = None
        self._safe_values: set[int] = set()
        if isinstance(space, gym.spaces.MultiBinary | gym.spaces.MultiDiscrete):
            self._row_shape = space.shape
            self._safe_values = set(range(min(*actions.levels(space), MOST_SAFE_VALUES)))

        self._limit = model.step_limit
        self._action = np.zeros((1, actions.width(space)))
        self._episode = _Episode()
        self._no_costs = dict.fromkeys(self._batch.keys, 0.0)
        self._needs_finish = bool(any(extras) or self._window or model.declared.reported)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """Start an episode. `options` may name fields of its `state`, or a suite's `member`."""
        if seed is not None:
            super().reset(seed=seed)
        batch = self._batch
        if options:
            self._open(self.np_random, batch.everyone, options)
        else:
            batch.restart(self.np_random, batch.everyone)
        episode = self._episode
        episode.steps = 0
        episode.running = True
        info: Info = self._no_costs.copy()
        self._action[:] = 0
        info["action"] = 0 if self._choices else self._action[0].astype(self._space.dtype)
        if self._needs_finish:
            self._finish(info, regret=0.0)
        return batch.observations[0].copy(), info

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, Info]:
        # This is the hot path. It is one function, since each call would add to its time.
        batch = self._batch
        episode = self._episode
        row = self._action
        if isinstance(action, _INTEGERS) and 0 <= action < self._choices:
            row[0, 0] = action
        elif (
            type(action) is np.ndarray
            and action.shape == self._row_shape
            and {*action.tolist()} <= self._safe_values
        ):
            row[0] = action  # checked faster than NumPy could
        else:
            row[:] = actions.to_rows(self._space, action, 1)
        if not episode.running:
            raise gym.error.ResetNeeded("No episode is running; call reset() before step().")
        if self._np_random is not batch.rng:  # a new generator must give a new future
            batch.redraw(self.np_random, batch.everyone)

        known = batch.known() if self._extras.regrets else batch.observations
        batch.advance(row, batch.everyone)
        report = batch.report.ravel().tolist()
        ended = batch.ended.item()
        episode.steps += 1
        episode.running = not ended
        rate = self.reference_rate
        if callable(rate):
            rate = rate(batch.members()).item()
        reward = rate * report[ELAPSED] - report[COST]
        truncated = self._limit is not None and episode.steps >= self._limit
        info: Info = dict(zip(batch.keys, report))  # noqa: B905 (the keyword takes 5% of a step)
        info["action"] = int(row.item()) if self._choices else row[0].astype(self._space.dtype)
        if self._needs_finish:
            self._finish(info, regret=self._regrets(known, row, batch.everyone).item())
        return batch.observations[0].copy(), reward, ended, truncated, info

    def _finish(self, info: Info, regret: float) -> None:
        """Add what the model reports, and what was asked for, to `info`, and show the frame."""
        for key, values in self._batch.reported().items():
            info[key] = values[0] if values.ndim > 1 else values.item()
        if self._extras.regrets:
            info["regret"] = regret
        if self._extras.action_mask:
            info["action_mask"] = self._sampling_masks()[0]
        if self._window:
            self.render()

    @property
    def has_stepped(self) -> bool:
        return self._episode.steps > 0

    def action_masks(self) -> np.ndarray:
        """Return which actions are allowed now."""
        return self._batch.masks()[0]

    def render(self) -> Any:
        played = self._action[0] if self._episode.steps else None
        if self._window:
            return self._window.show(self._batch, played)
        return self.render_mode and render(self.render_mode, self._batch, 0, played)

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        self._refuse_change(name)  # a wrapper would otherwise take the value, to no effect
        return super().set_wrapper_attr(name, value, force=force)
