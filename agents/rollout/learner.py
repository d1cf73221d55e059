"""Approximate policy iteration by simulation.

Each round takes the states s that some episodes are in. From each it restarts the simulator many
times, tries a few candidate actions a on the same random numbers, and averages

    Q(s, a) = cost - rate * elapsed + gamma * V(next state).

V is then moved towards a mean of the candidates' Q, which favours those that the policy prefers and
is greedy by the end. The policy is moved towards the differences between the candidates. `rate`,
the reference rate, is the policy's recent cost over its time in a renewal model, and otherwise 0.
One such restart is a trial. The docstring of `train` explains the settings.

The comparison on common random numbers is that of Deep Controlled Learning: Temizöz and others,
arXiv 2011.15122. They play each trial on to a far horizon, where this takes one step and then V.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from gymnasium import spaces
from threadpoolctl import threadpool_limits

from maintgym.agents.learner import (
    RecentRates,
    Settings,
    Weights,
    action_kinds,
    check_numbers,
    layer_widths,
)
from maintgym.agents.rollout.fitting import PolicyFit, ValueFit
from maintgym.agents.rollout.network import ValueNetwork
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.agents.rollout.replay import Replay
from maintgym.agents.rollout.workers import RolloutWorker, RoundResult
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.engine.threads import cores
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.simulation.policies import Act

WORKERS = 2
"""Each has a thread, if there are cores for it. The agent does not depend on whether there are."""
FORGETTING = 6
"""In the reference rate, round n weighs as n to this power."""

DEFAULTS: Settings = {
    "steps": 60_000_000,
    "n_envs": 1024,
    "trials": 4,
    "candidates": 8,
    "learning_rate": 0.01,
    "weight_decay": 0.05,
    "net_arch": [64, 64],
    "ramps": 32,
    "focus": 0.2,
    "evenness": 0.5,
    "softness": 1,
    "action_ramps": 0,
    "replay": 0,
}
_RANGES = {
    "trials": (1, 100_000),
    "candidates": (2, 1000),
    "ramps": (1, 1000),
    "action_ramps": (0, 1000),
    "replay": (0, 1000),
}
"""The least and the most for each setting that is a whole number."""
LEAST_ROUNDS = 300
"""A short run takes fewer environments, so as to make this many rounds."""
LEAST_ENVS = 4
"""Each of two threads needs an episode that explores, and one that does not."""


class RolloutLearner:
    """The `Learner` for approximate policy iteration. Its weights are the policy network's."""

    defaults = {"rollout": DEFAULTS}

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None:
        self.check_model(algorithm, model)
        settings = _settings_for_model(settings, model)
        self._total_steps = settings["steps"]
        self._rates = RecentRates(model)

        rng, *worker_rngs = np.random.default_rng(seed).spawn(1 + WORKERS)
        self._policy = PolicyNetwork(model, settings, rng)
        self._values = ValueNetwork(model, settings, rng)
        episodes_each = math.ceil(settings["n_envs"] / WORKERS)
        self._workers = [
            RolloutWorker(self._policy, self._values, settings, episodes_each, worker_rng)
            for worker_rng in worker_rngs
        ]

        self._replays_per_round = settings["replay"]
        self._replay = Replay(self._policy, self._values, settings["gamma"], rng)
        self._fits = ValueFit(self._values, settings), PolicyFit(self._policy, settings)

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        """Refuse a model whose actions are continuous."""
        space = model.action_space()
        if isinstance(space, spaces.Box):
            fix = 'Set actions="discrete".' if action_kinds(model) else "Use ppo or sac."
            raise InputError(f"rollout needs discrete actions, and this model has {space}. {fix}")

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        """Check the settings. Take fewer environments in a short run, unless they were `given`."""
        check_numbers("rollout", settings, [*DEFAULTS, "gamma"])
        for name, (least, most) in _RANGES.items():
            settings[name] = whole_number(name, settings[name], least, most)
        for name in "focus", "softness":
            if not settings[name] > 0:
                raise InputError(f"{name} must be above 0. Try {DEFAULTS[name]}.")
        if settings["evenness"] > 1:
            raise InputError(f"evenness must be from 0 to 1, not {settings['evenness']!r}.")

        if "n_envs" not in given:
            # A round takes about `trials * candidates` steps for each environment.
            steps_per_round = settings["steps"] // LEAST_ROUNDS
            affordable_envs = steps_per_round // (settings["trials"] * settings["candidates"])
            settings["n_envs"] = min(settings["n_envs"], max(affordable_envs, LEAST_ENVS))
        whole_number("n_envs", settings["n_envs"], LEAST_ENVS)

    @property
    def steps(self) -> int:
        return int(sum(worker.steps for worker in self._workers))

    def learn(self, on_progress: Callable[[], None]) -> None:
        """Make rounds until all the steps are taken, and call `on_progress` after each."""
        horizon = self._policy.model.declared.horizon or 0
        for worker in self._workers:
            worker.spread_out(horizon)

        rounds = 0
        # BLAS's own threads would fight ours for the cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(WORKERS, cores())) as pool:
            while self.steps < self._total_steps:
                share_left = 1 - self.steps / self._total_steps
                rates = self._rates.by_member
                results = list(pool.map(RolloutWorker.collect, self._workers, [rates] * WORKERS))

                if self._replays_per_round:
                    self._learn_by_replay(results, rates, share_left)
                else:
                    batches = [result.batch for result in results]
                    jobs = [pool.submit(fit.learn, batches, share_left) for fit in self._fits]
                    for job in jobs:
                        job.result()

                rounds += 1
                self._update_rates(results, rounds)
                on_progress()

    def _learn_by_replay(
        self, results: Sequence[RoundResult], rates: np.ndarray, share_left: float
    ) -> None:
        """Add a round's trials to the replay buffer, and fit both networks to batches from it."""
        for result in results:
            self._replay.add(result)
        for _ in range(self._replays_per_round):
            batch = self._replay.batch(rates)
            for fit in self._fits:
                fit.learn([batch], share_left)

    def _update_rates(self, results: Sequence[RoundResult], rounds: int) -> None:
        """Fade the earlier rounds out of the reference rates, and add round number `rounds`."""
        self._rates.fade((1 - 1 / rounds) ** FORGETTING)
        for result in results:
            samples = result.rate_samples
            if samples is not None:
                self._rates.add(samples.members, samples.costs, samples.elapsed)

    def weights(self) -> Weights:
        return self._policy.network.weights()

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        """Rebuild the policy network with these weights, and return it."""
        rng = np.random.default_rng(0)  # the weights that it draws are overwritten
        policy = PolicyNetwork(model, _settings_for_model(settings, model), rng)
        policy.network.load(weights)
        return policy


def _settings_for_model(settings: Settings, model: Model) -> Settings:
    """Return the settings, with no more candidates than the model has actions.

    Those that size the network are checked here, since they may come from an agent's file.
    """
    action_ramps = settings.get("action_ramps", 0)  # agents of release 0.2.0 lack this one
    return {
        **settings,
        "net_arch": layer_widths(settings, least=2),  # one unit stands in for the bias
        "ramps": whole_number("ramps", settings["ramps"], *_RANGES["ramps"]),
        "action_ramps": whole_number("action_ramps", action_ramps, *_RANGES["action_ramps"]),
        "candidates": min(settings["candidates"], actions.count(model.action_space())),
    }
