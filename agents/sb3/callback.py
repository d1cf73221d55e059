"""Logs the exact gap from any Stable-Baselines3 training loop."""

from __future__ import annotations

from typing import cast

from maintgym.envs.errors import require_extra, whole_number
from maintgym.envs.lookup import EnvLike
from maintgym.exact.scores import score

require_extra("agents", "GapCallback")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402
from stable_baselines3.common.vec_env import VecEnv, sync_envs_normalization  # noqa: E402


class GapCallback(BaseCallback):
    """Logs `exact/cost` and `exact/gap` from any Stable-Baselines3 run, and at its end.

    Where exact evaluation cannot apply, as for a recurrent policy or most wrappers, it uses
    `maintgym.play` on a copy of the environment, and logs `simulated/cost`, `simulated/gap` and
    `simulated/gap_stderr`. Without an optimum that gap is an upper limit, or NaN.

    Args:
        env: The environment or model to score on; by default the training environment.
        every: The steps between two scores.

    Attributes:
        history: The steps and the gap at each score.

    Raises:
        InputError: `every` is not a whole number of at least 1.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from maintgym import agents
        >>> callback = agents.GapCallback(every=64)
        >>> _ = PPO("MlpPolicy", gym.make("maintgym/LotSizing-v0"), n_steps=64).learn(128, callback)
        >>> [steps for steps, gap in callback.history]
        [64, 128]
    """

    def __init__(self, env: EnvLike | None = None, every: int = 10_000) -> None:
        super().__init__()
        self._env, self._every, self._due = env, whole_number("every", every, 1), 0
        self.history: list[tuple[int, float]] = []

    def _on_training_start(self) -> None:
        self._due = self.model.num_timesteps + self._every

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due = (self.num_timesteps // self._every + 1) * self._every
            self._record()
        return True

    def _on_training_end(self) -> None:
        # The last update comes after the last step, so this score replaces that step's.
        if self.history and self.history[-1][0] == self.num_timesteps:
            self.history.pop()
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        if all(hasattr(env, "obs_rms") for env in (self._env, self.training_env)):
            sync_envs_normalization(
                self.training_env, cast(VecEnv, self._env)
            )  # as EvalCallback does
        result = score(self.training_env if self._env is None else self._env, self.model, 2_000)
        self.history.append((self.num_timesteps, result.gap))
        group = "exact" if result.exact else "simulated"
        self.logger.record(f"{group}/cost", result.cost)
        self.logger.record(f"{group}/gap", result.gap)
        if result.gap_stderr:
            self.logger.record(f"{group}/gap_stderr", result.gap_stderr)
