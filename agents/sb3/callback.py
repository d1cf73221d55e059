"""Logs the exact gap from any Stable-Baselines3 training loop."""

from __future__ import annotations

import copy
import itertools
import math

from maintgym.envs.errors import InputError, require_extra, warn, whole_number
from maintgym.envs.lookup import EnvLike
from maintgym.exact.scoring.routes import Purpose
from maintgym.exact.scoring.scores import score
from maintgym.exact.scoring.wrappers import wrappers_of

require_extra("agents", "GapCallback")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402

from maintgym.agents.sb3.vec_env import generators_kept  # noqa: E402

SCORING_EPISODES = 2_000
"""How many are played for a score that cannot be exact."""


class GapCallback(BaseCallback):
    """Logs `exact/cost` and `exact/gap` from any Stable-Baselines3 run, and at its end.

    Where exact evaluation cannot apply, as for a recurrent policy or unknown wrappers, it uses
    `maintgym.play`, and logs `simulated/cost`, `simulated/gap` and
    `simulated/gap_stderr`. Without an optimum that gap is an upper limit, or NaN.

    The training environment is never stepped: a copy of it is. Unknown wrappers in worker processes
    cannot be copied, and are left out under a warning, unless `env` is a stack of its own.

    Args:
        env: The environment or model to score on; by default the training environment.
        every: The steps between two scores.

    Attributes:
        history: The steps and the gap at each score. Where the policy cannot be scored, the gap is
            NaN, and a warning says why.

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
        self._env = env
        self._every = whole_number("every", every, 1)
        self._next_score_at = 0
        self.history: list[tuple[int, float]] = []

    def _on_training_start(self) -> None:
        self._next_score_at = self.model.num_timesteps + self._every

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._next_score_at:
            self._next_score_at = (self.num_timesteps // self._every + 1) * self._every
            self._record()
        return True

    def _on_training_end(self) -> None:
        """Score the finished model.

        The last update comes after the last step, so this score replaces any from that step.
        """
        if self.history and self.history[-1][0] == self.num_timesteps:
            self.history.pop()
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        """Score the model as it is now, and add the result to the history and to SB3's log."""
        env = self.training_env if self._env is None else self._env
        if env is not self.training_env:
            self._copy_statistics_to(env)

        try:
            with generators_kept():  # a wrapper that is played may draw from them
                # `MONITOR` takes the best score that can be had without stepping the training env.
                result = score(env, self.model, SCORING_EPISODES, purpose=Purpose.MONITOR)
        except InputError as error:  # a gap is not worth ending a run for
            warn(f"GapCallback has no gap to log. {error}")
            self.history.append((self.num_timesteps, math.nan))
            return

        self.history.append((self.num_timesteps, result.gap))
        group = "simulated" if result.is_sampled else "exact"
        self.logger.record(f"{group}/cost", result.cost)
        self.logger.record(f"{group}/gap", result.gap)
        if not math.isnan(result.failures):
            self.logger.record(f"{group}/failures", result.failures)
        if result.gap_stderr:
            self.logger.record(f"{group}/gap_stderr", result.gap_stderr)

    def _copy_statistics_to(self, env: EnvLike) -> None:
        """Give the normalisers of `env` the statistics of training, as SB3's EvalCallback does."""
        targets = wrappers_of(env, None).normalisers
        sources = wrappers_of(self.training_env, None).normalisers
        # Both lists run from the outside in. If `env` has more, the sources are used again.
        for target, source in zip(targets, itertools.cycle(sources)):
            if target is not source:
                target.obs_rms = copy.deepcopy(source.obs_rms)
