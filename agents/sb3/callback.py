"""Logs the exact gap from any Stable-Baselines3 training loop."""

from typing import Any

from maintgym.agents.learners import require_sb3
from maintgym.agents.scoring import score
from maintgym.envs.errors import whole_number

require_sb3("GapCallback")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


class GapCallback(BaseCallback):
    """Logs `exact/cost` and `exact/gap` every `every` steps, and at the end.

    It scores on `env`, or by default on the training environment. A model too large to solve is
    simulated, and logged as `simulated/cost` and `simulated/gap` to any lower bound.
    """

    def __init__(self, env: Any = None, every: int = 10_000) -> None:
        super().__init__()
        self._env, self._every, self._due = env, whole_number("every", every, 1), 0
        self.history: list[tuple[int, float]] = []
        """Steps and gap."""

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
        result = score(self.training_env if self._env is None else self._env, self.model, 2_000)
        self.history.append((self.num_timesteps, result.gap))
        group = "exact" if result.exact else "simulated"
        self.logger.record(f"{group}/cost", result.cost)
        self.logger.record(f"{group}/gap", result.gap)
