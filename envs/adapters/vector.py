"""The native Gymnasium vector environment of any model."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.adapters.rendering import METADATA, render
from maintgym.envs.adapters.single import check_settings
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions as action_rows
from maintgym.envs.errors import InputError, unknown, whole_number


class MaintenanceVectorEnv(VectorEnv):
    """`num_envs` independent episodes, stepped by one compiled loop."""

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        model: Model,
        num_envs: int = 1,
        reference_rate: float | str | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.model = model
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self._batch = Batch(model, self.num_envs)
        self.reference_rate = check_settings(model, reference_rate, render_mode)
        self.render_mode = render_mode
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}

        self.single_observation_space = model.observation_space()
        self.single_action_space = model.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._limit = model.step_limit
        if max_episode_steps is not None:
            given = whole_number("max_episode_steps", max_episode_steps, 1)
            self._limit = min(given, self._limit or given)
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._counting = bool(self._limit or render_mode)
        self._over = np.ones(self.num_envs, dtype=bool)
        self._played = np.zeros((self.num_envs, 0))
        self._started = False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | np.ndarray | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes: everywhere, or where `options["reset_mask"]` is true."""
        if isinstance(seed, list | tuple | np.ndarray):
            # One generator serves the whole batch, so a seed for each row becomes one seed.
            given = [item for item in seed if item is not None]
            seed = np.random.SeedSequence(given).generate_state(1)[0] if given else None
        if seed is not None:
            self._np_random, self._np_random_seed = seeding.np_random(
                whole_number("seed", seed, 0, 2**128)
            )
        chosen = np.asarray((options or {}).get("reset_mask", self._batch.everyone))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a bool array of shape ({self.num_envs},).")
        if not self._started and not chosen.all():
            raise gym.error.ResetNeeded("Reset every environment once before using reset_mask.")
        self._started = True
        self._restart(chosen.copy())
        return self._batch.observations.copy(), {}

    def _restart(self, chosen: np.ndarray) -> None:
        self._batch.restart(self.np_random, chosen)
        staying = ~chosen
        if self._counting:
            self._steps *= staying
        self._over = self._over & staying

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        rows = action_rows.to_rows(self.single_action_space, actions, self.num_envs)
        waiting = self._over
        if not self._started or (self.autoreset_mode is AutoresetMode.DISABLED and waiting.any()):
            raise gym.error.ResetNeeded("An episode is not running; reset it before step().")

        batch, playing = self._batch, ~waiting
        # Fresh arrays go to the caller, and filling them is cheaper than copying.
        batch.report, batch.ended = np.empty_like(batch.report), np.empty_like(batch.ended)
        batch.advance(rows, playing)
        self._played = rows
        if self._counting:
            self._steps += playing
        report, terminated = batch.report, batch.ended
        truncated = (
            (self._steps >= self._limit) & playing if self._limit else np.zeros_like(playing)
        )
        rewards = self.reference_rate * report[ELAPSED]
        rewards -= report[COST]
        infos = self._infos(report, playing)

        self._over = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._restart(waiting)
        elif self.autoreset_mode is AutoresetMode.SAME_STEP and self._over.any():
            over = self._over
            infos["final_obs"], infos["_final_obs"] = batch.observations.copy(), over.copy()
            infos["final_info"], infos["_final_info"] = (
                self._infos(report * over, over),
                over.copy(),
            )
            self._restart(over)
        return batch.observations.copy(), rewards, terminated, truncated, infos

    def _infos(self, report: np.ndarray, present: np.ndarray) -> dict[str, Any]:
        infos = {}
        for key, values in zip(self._batch.keys, report, strict=True):
            infos[key], infos["_" + key] = values, present.copy()
        return infos

    def action_masks(self) -> np.ndarray:
        """Which actions are allowed now, one row an environment."""
        return self._batch.masks()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(
            render(self.render_mode, self._batch, i, self._played[i] if self._steps[i] else None)
            for i in range(self.num_envs)
        )
