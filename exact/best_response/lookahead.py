"""For the smallest systems, one exact period ahead of the central step.

Independent plans cannot value an inspection for what it tells about the other components' work. So
every joint operation is tried with every joint signal, and the central step values what follows.
"""

import itertools
import math

import numpy as np

from maintgym.envs.core.inspected import InspectedSystem, published_risk
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.exact.best_response.policy import Replanning
from maintgym.exact.best_response.problem import System, probability_down
from maintgym.exact.best_response.search import Plan

MOST_BRANCHES = 64
MOST_REMEMBERED, AT_ONCE = 200_000, 256


def joint_branches(system: System) -> int:
    return math.prod(len(system.kinds[kind].operations) for kind in system.kind_of)


class LookingAhead(Replanning):
    def __init__(self, model: InspectedSystem, system: System, plan: Plan) -> None:
        super().__init__(model, system, plan)
        self._decided: dict[bytes, np.ndarray] = {}

    def operations(self, period: int, own: np.ndarray) -> np.ndarray:
        """It remembers its decisions, since a small system keeps meeting the same states."""
        rows, cases = distinct_rows(own.reshape(len(own), -1))
        keys = [row.tobytes() for row in rows]
        found = {key: self._decided[key] for key in keys if key in self._decided}
        if new := [number for number, key in enumerate(keys) if key not in found]:
            parts = np.array_split(rows[new].reshape(-1, *own.shape[1:]), -(-len(new) // AT_ONCE))
            best = np.vstack([self._best(period, part) for part in parts])
            found.update(zip((keys[number] for number in new), best, strict=True))
            if len(self._decided) < MOST_REMEMBERED:
                self._decided.update(found)
        return np.array([found[key] for key in keys])[cases]

    def _best(self, period: int, own: np.ndarray) -> np.ndarray:
        system, (rows, count, width) = self.system, own.shape
        kinds = [system.kinds[kind] for kind in system.kind_of]
        branches = np.array(list(itertools.product(*(range(len(k.operations)) for k in kinds))))
        played = np.column_stack([k.operations[b] for k, b in zip(kinds, branches.T, strict=True)])
        actions, action_of = np.unique(played, axis=0, return_inverse=True)

        later, chances = np.zeros((rows, len(branches), count, width), np.float32), 1.0
        events, costs = np.empty((rows, len(actions), len(system.weights), count)), 0.0
        for i, kind in enumerate(kinds):
            state = self.states(period, own[:, i])
            ages, beliefs = state[:, 0].astype(int).clip(0, len(kind.steps) - 1), state[:, 1:]
            reached = (beliefs[:, None, None] @ kind.steps[ages])[:, :, 0]
            each = reached.sum(axis=2, keepdims=True)
            posteriors = np.divide(reached, each, out=0 * reached + kind.initial, where=each > 0)
            size = len(kind.initial)
            later[:, :, i, -size:] = posteriors[:, branches[:, i]]
            later[:, :, i, 1:-size] = kind.next_ages[ages][:, played[:, i], None] / system.periods
            chances = chances * each[:, branches[:, i], 0]
            events[..., i] = np.einsum("rojs,rs->roj", kind.events[ages], beliefs)[:, actions[:, i]]
            costs = costs + kind.costs[actions[:, i]]

        shared = [
            probability_down(events[:, :, j], count + 1 - m)
            for j, m in enumerate(system.thresholds)
        ]
        if system.published_risk:
            down = probability_down(own[..., -1].astype(float), count + 1 - system.thresholds[0])
            shared[:2] = np.vectorize(published_risk)(down[:, None], shared[0]), 0 * shared[1]
        totals = costs + np.tensordot(system.weights, shared, 1)
        if period + 1 < system.periods:
            ahead = self.replanned(period + 1, later.reshape(-1, count, width))[1].reshape(rows, -1)
            totals += system.discount * (chances * ahead) @ np.eye(len(actions))[action_of]
        return actions[totals.argmin(axis=1)]
