"""Fits the value network and the policy network to the costs that the workers measured.

Throughout, `share_left` is the share of the run that is still to come.

A batch has a row for each state, and compares a few candidate actions there, with the policy's own
first. Its `costs` are their measured costs to come. Its `advantages` are their predicted costs
above the best, in units of the policy fit's `scale`. Its `shares` weigh the states, and add up to
1. V is a baseline for the state's period, plus the value network's output times `scale`.
"""

from collections.abc import Sequence

import numpy as np

from maintgym.agents.learner import Settings
from maintgym.agents.rollout.network import Network, ValueNetwork
from maintgym.agents.rollout.optimizer import SoapOptimizer
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.agents.rollout.workers import RolloutBatch
from maintgym.envs.errors import InputError

SIZES_REMEMBERED = 50
"""A network's scale is the mean size of its targets in about this many recent batches."""
LARGEST_WEIGHT = 1e9
"""A weight this large means that training has diverged."""
LAST_RATE_FACTOR = 0.3
"""Learning rates fall linearly to 0, times a factor that falls geometrically from 1 to this."""
LEAST_BASELINE_RATE = 0.005
"""The baselines' learning rate falls no further than this."""


def _rate_schedule(share_left: float) -> float:
    """Return the present learning rate, as a share of the first."""
    return share_left * LAST_RATE_FACTOR ** (1 - share_left)


class _NetworkFit:
    """Trains a network whose outputs are in units of `scale`, which follows its targets' size.

    So costs in millions are learned like costs in tens.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self._first_rate = settings["learning_rate"]
        self._network = network
        self._optimizers = [
            SoapOptimizer(layer, settings["weight_decay"]) for layer in network.layers
        ]
        self.scale = 1.0
        self._sizes_seen = 0

    def learn(self, batches: Sequence[RolloutBatch], share_left: float) -> None:
        """Take a step on each batch, and refuse to go on if the weights have run away."""
        with np.errstate(all="ignore"):  # divergence is reported below, with its fix
            for batch in batches:
                self.step(batch, share_left)
        if not all((abs(layer) < LARGEST_WEIGHT).all() for layer in self._network.layers):
            raise InputError("Training diverged: the weights have run away. Lower learning_rate.")

    def step(self, batch: RolloutBatch, share_left: float) -> None:
        """Take one step of gradient descent on a batch."""
        raise NotImplementedError

    def _rescale(self, size: float) -> None:
        """Move `scale` towards a batch's size of target, and leave the predictions as they are."""
        if size > 0:
            self._sizes_seen += 1
            weight = 1 / min(self._sizes_seen, SIZES_REMEMBERED)
            scale = (1 - weight) * self.scale + weight * float(size)
            self._network.layers[-1] *= self.scale / scale
            self.scale = scale

    def _descend(
        self, layer_inputs: list[np.ndarray], output_gradient: np.ndarray, share_left: float
    ) -> None:
        """Move every layer, given the loss's gradient in the network's outputs."""
        if not self._sizes_seen:  # there is no scale yet
            return
        gradients = self._network.gradients(layer_inputs, output_gradient)
        rate = self._first_rate * _rate_schedule(share_left)
        for optimizer, gradient in zip(self._optimizers, gradients, strict=True):
            optimizer.step(gradient, rate)


class ValueFit(_NetworkFit):
    """Fits V by least squares, to the cost of a policy that is soft at first and greedy in the end.

    Under a greedy one, a short wait can seem best only because no state nearby tries anything else.
    """

    def __init__(self, values: ValueNetwork, settings: Settings) -> None:
        super().__init__(values.network, settings)
        self._values = values
        self._softness = settings["softness"]

    def step(self, batch: RolloutBatch, share_left: float) -> None:
        """Move the periods' baselines towards the targets, and the network towards what is left."""
        values = self._values
        targets = self._soft_costs(batch, share_left)
        periods = values.periods(batch.observations)
        period_count = len(values.baselines)
        period_shares = np.bincount(periods, batch.shares, period_count)

        def mean_by_period(numbers: np.ndarray) -> np.ndarray:
            sums = np.bincount(periods, batch.shares * numbers, period_count)
            return sums / np.where(period_shares, period_shares, 1)

        layer_inputs = self._network.layer_inputs(self._network.code(batch.observations))
        outputs = self._network.outputs(layer_inputs)[:, 0].astype(float)
        errors = values.baselines[periods] + self.scale * outputs - targets

        # The baselines take a period's mean error, but less of it if it rests on few states.
        state_counts = np.bincount(periods, minlength=period_count)
        shifts = mean_by_period(errors) * state_counts / (state_counts + 1)
        values.baselines -= shifts * max(_rate_schedule(share_left), LEAST_BASELINE_RATE)
        errors -= shifts[periods]

        # At first the targets may differ by rounding alone. In that unit the errors would be vast,
        # and the optimiser, which remembers their squares, would hardly move again.
        spread = batch.shares @ abs(targets - mean_by_period(targets)[periods])
        mean_error = batch.shares @ abs(errors)
        self._rescale(max(spread, mean_error))
        values.scale = self.scale

        output_gradient = (batch.shares * errors / self.scale)[:, None]
        self._descend(layer_inputs, output_gradient, share_left)

    def _soft_costs(self, batch: RolloutBatch, share_left: float) -> np.ndarray:
        """Return each state's mean cost, if candidates are taken by a softmax of the advantages."""
        temperature = self._softness * share_left
        weights = np.exp(-batch.advantages.astype(float) / temperature)
        return (weights * batch.costs).sum(axis=1) / weights.sum(axis=1)


class PolicyFit(_NetworkFit):
    """Fits the advantages by least squares, to the differences between the candidates' costs.

    Only the best action matters, so a candidate counts for less the costlier it is predicted to be:
    for half, where its advantage is `scale`. Weights that followed the sampled costs instead would
    play down the rare failure.
    """

    def __init__(self, policy: PolicyNetwork, settings: Settings) -> None:
        super().__init__(policy.network, settings)
        self._head = policy.head
        self._focus = settings["focus"]

    def step(self, batch: RolloutBatch, share_left: float) -> None:
        """Move the predicted advantages towards each candidate's cost above the policy's own."""
        targets = batch.costs - batch.costs[:, :1]
        # So the smaller `focus` is, the less a candidate far from the best counts.
        self._rescale(self._focus * batch.shares @ abs(targets).mean(axis=1))

        coded = self._network.code(batch.observations)
        layer_inputs = self._network.layer_inputs(coded)
        predicted = self._head.advantages(self._network.outputs(layer_inputs), coded, batch.choices)
        errors = self.scale * predicted.astype(float) - targets

        # Advantages are fitted only up to a constant, so each state's mean error is taken out.
        weights = 1 / (1 + batch.advantages.astype(float) ** 2)
        errors -= (weights * errors).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)

        advantage_gradient = batch.shares[:, None] * weights * errors / self.scale
        output_gradient = self._head.gradient(advantage_gradient, coded, batch.choices)
        self._descend(layer_inputs, output_gradient, share_left)
