"""Experience replay, with which a short run learns from each trial many times over.

A trial is kept as it was played, with its costs and next states. Its Q is worked out anew at each
use from the present values, as in fitted value iteration.
"""

import numpy as np

from maintgym.agents.rollout.network import ValueNetwork
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.agents.rollout.workers import RolloutBatch, Rollouts, Round

BATCH = 400
MOST_CELLS = 20_000_000
"""Numbers in the next observations that are kept. Beyond that, the oldest trials go."""
RECENCY = 1.3
"""A trial's age, as a share of all, is a uniform draw to this power. Old candidates grow stale."""


class Replay:
    def __init__(
        self, policy: PolicyNetwork, values: ValueNetwork, gamma: float, rng: np.random.Generator
    ) -> None:
        self._policy, self._values, self._gamma, self._rng = policy, values, gamma, rng
        self._columns: list[np.ndarray] = []
        self._count = 0

    def add(self, found: Round) -> None:
        by_state = found.batch.observations, found.batch.choices, found.members
        new = [*(np.repeat(column, found.trials, axis=0) for column in by_state), *found.outcomes]
        if not self._columns:
            size = max(MOST_CELLS // found.outcomes.reached[0].size, len(new[0]))
            self._columns = [np.zeros((size, *part.shape[1:]), part.dtype) for part in new]
        rows = (self._count + np.arange(len(new[0]))) % len(self._columns[0])
        for column, part in zip(self._columns, new, strict=True):
            column[rows] = part
        self._count += len(rows)

    def batch(self, rates: np.ndarray) -> RolloutBatch:
        size = len(self._columns[0])
        ages = self._rng.random(BATCH) ** RECENCY * min(self._count, size)
        rows = (self._count - 1 - ages.astype(int)) % size
        observations, choices, members, *outcomes = (column[rows] for column in self._columns)
        costs = Rollouts(*outcomes).costs_to_come(self._values, self._gamma, rates[members])
        advantages = self._policy.advantages(observations, choices)
        return RolloutBatch(observations, choices, costs, np.full(BATCH, 1 / BATCH), advantages)
