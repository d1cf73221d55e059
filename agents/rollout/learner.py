"""Approximate policy iteration by simulation.

Each round takes the states s that some episodes are in. From each it restarts the simulator many
times, tries a few candidate actions a on the same random numbers, and averages

    Q(s, a) = cost - rate * elapsed + gamma * V(next state).

V is then moved towards the Q of the policy's own action, and the policy towards the differences
between the candidates. `rate` is the policy's recent cost over its time in a renewal model, and
otherwise 0.

The comparison on common random numbers is that of Deep Controlled Learning: Temizöz and others,
arXiv 2011.15122. They play each trial on to a far horizon, where this takes one step and then V.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from gymnasium import spaces
from threadpoolctl import threadpool_limits

from maintgym.agents.learner import Settings, Weights
from maintgym.agents.rollout.fitting import PolicyFit, ValueFit
from maintgym.agents.rollout.policy import Policy
from maintgym.agents.rollout.scouts import Scout
from maintgym.agents.rollout.settings import DEFAULTS, fit_budget, for_model
from maintgym.agents.rollout.values import Values
from maintgym.envs.core.model import Model
from maintgym.envs.engine.threads import cores
from maintgym.envs.errors import InputError
from maintgym.envs.scoring.policies import Act

SCOUTS = 2
"""Each has a thread, if there are cores for it. The agent does not depend on whether there are."""
FORGETTING = 6
"""In the reference rate, round n weighs as n to this power."""


class RolloutLearner:
    defaults = {"rollout": DEFAULTS}

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None:
        self.check_model(algorithm, model)
        self._total, self._renewal = settings["steps"], model.renewal
        settings = for_model(settings, model)
        weights, *streams = np.random.default_rng(seed).spawn(1 + SCOUTS)
        self._policy = Policy(model, settings, weights)
        self._values = Values(model, settings, weights)
        episodes = -(-settings["n_envs"] // SCOUTS)
        self._scouts = [
            Scout(self._policy, self._values, settings, episodes, rng) for rng in streams
        ]
        self._fits = ValueFit(self._values, settings), PolicyFit(self._policy, settings)

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        if isinstance(space := model.action_space(), spaces.Box):
            mend = 'Set actions="discrete".' if model._action_kinds else "Use ppo or sac."
            raise InputError(f"rollout needs discrete actions, and this model has {space}. {mend}")

    @staticmethod
    def fit_budget(algorithm: str, settings: dict[str, Any], given: set[str]) -> None:
        fit_budget(settings, given)

    @property
    def steps(self) -> int:
        return int(sum(scout.steps for scout in self._scouts))

    def learn(self, on_progress: Callable[[], None]) -> None:
        rounds, cost, elapsed = 0, 0.0, 0.0
        for scout in self._scouts:
            scout.spread_out(len(self._values.levels) - 1)
        # BLAS's own threads would fight ours for the cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(SCOUTS, cores())) as pool:
            while self.steps < self._total:
                left = 1 - self.steps / self._total
                rate = cost / elapsed if self._renewal and elapsed else 0.0
                surveys = list(pool.map(Scout.survey, self._scouts, [rate] * SCOUTS))
                for job in [pool.submit(fit.learn, surveys, left) for fit in self._fits]:
                    job.result()
                rounds += 1
                kept = (1 - 1 / rounds) ** FORGETTING
                cost = kept * cost + sum(survey.cost for survey in surveys)
                elapsed = kept * elapsed + sum(survey.elapsed for survey in surveys)
                on_progress()

    def weights(self) -> Weights:
        return self._policy.network.weights()

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        policy = Policy(model, for_model(settings, model), np.random.default_rng(0))
        policy.network.load(weights)
        return policy
