"""Experience replay, with which a short run learns from each trial many times over.

A trial is kept as it was played, with its costs and next states. Its Q is worked out anew at each
use from the present values, as in fitted value iteration.

A trial plays each candidate action for one step from one state. Q is the step's cost, less rate *
time, plus the discounted value of the next state. Each member of a suite of models has its own
rate.
"""

import numpy as np

from maintgym.agents.rollout.network import ValueNetwork
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.agents.rollout.workers import RolloutBatch, RoundResult, TrialOutcomes

BATCH_SIZE = 400
MOST_CELLS = 20_000_000
"""How many numbers the kept next observations may hold. Beyond that, the oldest trials go."""
RECENCY = 1.3
"""A trial's age, as a share of all, is a uniform draw to this power. Old candidates grow stale."""


class Replay:
    """A ring buffer of trials, from which batches are drawn that favour the recent ones."""

    def __init__(
        self, policy: PolicyNetwork, values: ValueNetwork, gamma: float, rng: np.random.Generator
    ) -> None:
        self._policy = policy
        self._values = values
        self._gamma = gamma
        self._rng = rng

        self._arrays: list[np.ndarray] = []
        """The observations, choices, members and each part of the outcomes, with a row a trial."""
        self._capacity = 0
        self._added = 0
        """How many trials there have been, including any that were since overwritten."""

    def add(self, result: RoundResult) -> None:
        """Keep a round's trials, over the oldest ones if the buffer is full."""
        by_state = result.batch.observations, result.batch.choices, result.members
        by_trial = [np.repeat(array, result.trials, axis=0) for array in by_state]
        by_trial.extend(result.outcomes)
        trials = len(result.outcomes.costs)

        if not self._arrays:  # the first round shows their shapes
            cells_per_trial = result.outcomes.next_observations[0].size
            self._capacity = max(MOST_CELLS // cells_per_trial, trials)
            self._arrays = [
                np.zeros((self._capacity, *array.shape[1:]), array.dtype) for array in by_trial
            ]

        rows = (self._added + np.arange(trials)) % self._capacity
        for kept, new in zip(self._arrays, by_trial, strict=True):
            kept[rows] = new
        self._added += trials

    def batch(self, rates: np.ndarray) -> RolloutBatch:
        """Draw some trials, and cost them at the present values and each member's present rate."""
        kept = min(self._added, self._capacity)
        ages = self._rng.random(BATCH_SIZE) ** RECENCY * kept
        rows = (self._added - 1 - ages.astype(int)) % self._capacity
        observations, choices, members, *outcome_parts = (array[rows] for array in self._arrays)

        outcomes = TrialOutcomes._make(outcome_parts)
        return RolloutBatch(
            observations=observations,
            choices=choices,
            costs=outcomes.costs_to_come(self._values, self._gamma, rates[members]),
            shares=np.full(BATCH_SIZE, 1 / BATCH_SIZE),
            advantages=self._policy.advantages(observations, choices),
        )
