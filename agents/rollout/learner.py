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
from maintgym.agents.rollout.network import Network, SoapOptimizer, ValueNetwork
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.agents.rollout.replay import Replay
from maintgym.agents.rollout.workers import RolloutBatch, RolloutWorker, Round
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
LEAST_ROUNDS = 300
LEAST_ENVS = 4
"""Each of two threads needs an episode that explores, and one that does not."""

SIZES_REMEMBERED = 50
LARGEST_WEIGHT = 1e9
LAST_RATE = 0.3
"""Rates fall linearly to 0, times a factor that falls geometrically from 1 to this."""
LEAST_LEVEL_RATE = 0.005


def fit_budget(settings: PlainData, given: set[str]) -> None:
    """A short run takes fewer environments, so as to make `LEAST_ROUNDS` rounds."""
    check_numbers("rollout", settings, [*DEFAULTS, "gamma"])
    for name, (least, most) in _RANGES.items():
        settings[name] = whole_number(name, settings[name], least, most)
    for name in "focus", "softness":
        if not settings[name] > 0:
            raise InputError(f"{name} must be above 0. Try {DEFAULTS[name]}.")
    if settings["evenness"] > 1:
        raise InputError(f"evenness must be from 0 to 1, not {settings['evenness']!r}.")
    if "n_envs" not in given:
        affordable = (
            settings["steps"] // LEAST_ROUNDS // settings["trials"] // settings["candidates"]
        )
        settings["n_envs"] = min(settings["n_envs"], max(affordable, LEAST_ENVS))
    whole_number("n_envs", settings["n_envs"], LEAST_ENVS)


def for_model(settings: Settings, model: Model) -> Settings:
    """The settings, with no more candidates than the model has actions."""
    return {
        **settings,
        "net_arch": layer_widths(settings, least=2),  # one unit stands in for the bias
        "ramps": whole_number("ramps", settings["ramps"], *_RANGES["ramps"]),
        # Agents of release 0.2.0 lack this one.
        "action_ramps": whole_number("action_ramps", settings.get("action_ramps", 0), 0, 1000),
        "candidates": min(settings["candidates"], actions.count(model.action_space())),
    }


def _fading(left: float) -> float:
    return left * LAST_RATE ** (1 - left)


class _Fit:
    """A network whose outputs are in units of `scale`, which follows the size of its targets.

    So costs in millions are learned like costs in tens.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self._first_rate = settings["learning_rate"]
        self._network = network
        self._optimizers = [
            SoapOptimizer(layer, settings["weight_decay"]) for layer in network.layers
        ]
        self.scale, self._sizes = 1.0, 0

    def _rescale(self, size: float) -> None:
        """Follow the recent sizes, and leave what the network predicts as it is."""
        if size > 0:
            self._sizes += 1
            share = 1 / min(self._sizes, SIZES_REMEMBERED)
            scale = (1 - share) * self.scale + share * float(size)
            self._network.layers[-1] *= self.scale / scale
            self.scale = scale

    def _descend(self, inputs: list[np.ndarray], by_output: np.ndarray, left: float) -> None:
        if not self._sizes:  # there is no unit yet
            return
        gradients = self._network.gradients(inputs, by_output)
        for optimizer, gradient in zip(self._optimizers, gradients, strict=True):
            optimizer.step(gradient, self._first_rate * _fading(left))

    def step(self, batch: RolloutBatch, left: float) -> None:
        raise NotImplementedError

    def learn(self, batches: Sequence[RolloutBatch], left: float) -> None:
        """Take a step on each batch. `left` is the share of the run that is still to come."""
        with np.errstate(all="ignore"):  # divergence is reported below, with its fix
            for batch in batches:
                self.step(batch, left)
        if not all((abs(layer) < LARGEST_WEIGHT).all() for layer in self._network.layers):
            raise InputError("Training diverged: the weights have run away. Lower learning_rate.")


class ValueFit(_Fit):
    """Least squares, to the cost of a policy that is soft at first and greedy in the end.

    Under a greedy one, a short wait can seem best only because no state nearby tries anything else.
    """

    def __init__(self, values: ValueNetwork, settings: Settings) -> None:
        super().__init__(values.network, settings)
        self._values, self._softness = values, settings["softness"]

    def step(self, batch: RolloutBatch, left: float) -> None:
        values, shares = self._values, batch.shares
        probabilities = np.exp(-batch.advantages.astype(float) / (self._softness * left))
        targets = (probabilities * batch.costs).sum(axis=1) / probabilities.sum(axis=1)
        periods, count = values.periods(batch.observations), len(values.levels)
        seen = np.bincount(periods, shares, count)

        def by_period(numbers: np.ndarray) -> np.ndarray:
            return np.bincount(periods, shares * numbers, count) / np.where(seen, seen, 1)

        inputs = values.network.inputs(values.network.code(batch.observations))
        outputs = values.network.outputs(inputs)[:, 0].astype(float)
        errors = values.levels[periods] + self.scale * outputs - targets
        # The levels take a period's mean error, unless it rests on only a state or two.
        states = np.bincount(periods, minlength=count)
        shift = by_period(errors) * states / (states + 1)
        values.levels -= shift * max(_fading(left), LEAST_LEVEL_RATE)
        errors -= shift[periods]

        # At first the targets may differ by rounding alone. In that unit the errors would be vast,
        # and the optimiser, which remembers their squares, would hardly move again.
        spread = shares @ abs(targets - by_period(targets)[periods])
        self._rescale(max(spread, shares @ abs(errors)))
        values.scale = self.scale
        self._descend(inputs, (shares * errors / self.scale)[:, None], left)


class PolicyFit(_Fit):
    """Least squares, to the differences between the candidates' costs.

    Only the best action matters, so a candidate counts for less the costlier it is predicted to be:
    for half, where its advantage is `scale`. Weights that followed the sampled costs instead would
    play down the rare failure.
    """

    def __init__(self, policy: PolicyNetwork, settings: Settings) -> None:
        super().__init__(policy.network, settings)
        self._head, self._focus = policy.head, settings["focus"]

    def step(self, batch: RolloutBatch, left: float) -> None:
        extra = batch.costs - batch.costs[:, :1]
        self._rescale(self._focus * batch.shares @ abs(extra).mean(axis=1))
        inputs = self._network.inputs(coded := self._network.code(batch.observations))
        predicted = self._head.advantages(self._network.outputs(inputs), coded, batch.choices)
        errors = self.scale * predicted.astype(float) - extra
        weights = 1 / (1 + batch.advantages.astype(float) ** 2)
        errors -= (weights * errors).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        weighted = batch.shares[:, None] * weights * errors / self.scale
        self._descend(inputs, self._head.gradient(weighted, coded, batch.choices), left)


class RolloutLearner:
    defaults = {"rollout": DEFAULTS}

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None:
        self.check_model(algorithm, model)
        self._total, self._rates = settings["steps"], RecentRates(model)
        settings = for_model(settings, model)
        weights, *streams = np.random.default_rng(seed).spawn(1 + WORKERS)
        self._policy = PolicyNetwork(model, settings, weights)
        self._values = ValueNetwork(model, settings, weights)
        episodes = -(-settings["n_envs"] // WORKERS)
        self._workers = [
            RolloutWorker(self._policy, self._values, settings, episodes, rng) for rng in streams
        ]
        self._replays = settings["replay"]
        self._replay = Replay(self._policy, self._values, settings["gamma"], weights)
        self._fits = ValueFit(self._values, settings), PolicyFit(self._policy, settings)

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        if isinstance(space := model.action_space(), spaces.Box):
            fix = 'Set actions="discrete".' if action_kinds(model) else "Use ppo or sac."
            raise InputError(f"rollout needs discrete actions, and this model has {space}. {fix}")

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        fit_budget(settings, given)

    @property
    def steps(self) -> int:
        return int(sum(worker.steps for worker in self._workers))

    def learn(self, on_progress: Callable[[], None]) -> None:
        rounds = 0
        for worker in self._workers:
            worker.spread_out(len(self._values.levels) - 1)
        # BLAS's own threads would fight ours for the cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(WORKERS, cores())) as pool:
            while self.steps < self._total:
                left, rates = 1 - self.steps / self._total, self._rates.by_member
                found = list(pool.map(RolloutWorker.collect, self._workers, [rates] * WORKERS))
                if self._replays:
                    self._learn_by_replay(found, rates, left)
                else:
                    batches = [each.batch for each in found]
                    for job in [pool.submit(fit.learn, batches, left) for fit in self._fits]:
                        job.result()
                rounds += 1
                self._rates.fade((1 - 1 / rounds) ** FORGETTING)
                for steps in filter(None, (each.careful_steps for each in found)):
                    self._rates.add(*steps)
                on_progress()

    def _learn_by_replay(self, found: Sequence[Round], rates: np.ndarray, left: float) -> None:
        for each in found:
            self._replay.add(each)
        for _ in range(self._replays):
            batch = self._replay.batch(rates)
            for fit in self._fits:
                fit.learn([batch], left)

    def weights(self) -> Weights:
        return self._policy.network.weights()

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        policy = PolicyNetwork(model, for_model(settings, model), np.random.default_rng(0))
        policy.network.load(weights)
        return policy
