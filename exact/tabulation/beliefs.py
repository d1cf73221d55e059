"""Where observations do not tell the state: the MDP whose states are the beliefs about it.

A belief is the distribution of the state, given an episode's observations and actions. It is all
that an agent can know, and it follows from what the agent sees. So the optimum over beliefs is the
true one, and any policy costs the same there as in the environment.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from maintgym.envs.models.tabular.model import Tabular
from maintgym.envs.models.tabular.outcomes import OutcomeList
from maintgym.exact.tabulation.building import model_from

LEAST_WORK = 1_000_000
"""Outcomes to follow before giving up, which take a few seconds; or more, for a larger table."""
WORK_AN_OUTCOME = 5
DIGITS = 12
"""Beliefs that agree to this many decimals are one, so that a converging series of them ends."""

Belief = dict[int, float]
"""Each state that is possible, with its probability. All show one observation."""


class _Beliefs:
    """Numbers the beliefs as they are found."""

    def __init__(self, model: Tabular) -> None:
        # A terminal state looks unlike any other, since the agent sees that the episode is over.
        self.sight_of = (2 * model.observation_of + model.terminal).tolist()
        self.found: list[Belief] = []
        self.depths: list[int] = []
        self.rounding = 0.0
        """The most probability by which a belief differed from the one that it was taken for."""
        self._numbers: dict[tuple[tuple[int, float], ...], int] = {}

    def update(self, arrivals: Iterable[tuple[int, float]], depth: int) -> dict[int, int]:
        """Split some states and their probabilities by sight. Return each sight's belief."""
        by_sight = defaultdict[int, Belief](lambda: defaultdict(float))
        for state, probability in arrivals:
            by_sight[self.sight_of[state]][state] += probability
        return {sight: self._number(weights, depth) for sight, weights in by_sight.items()}

    def _number(self, weights: Belief, depth: int) -> int:
        total = sum(weights.values())
        belief = {state: weights[state] / total for state in sorted(weights)}
        key = tuple((state, round(probability, DIGITS)) for state, probability in belief.items())
        if key not in self._numbers:
            self._numbers[key] = len(self.found)
            self.found.append(belief)
            self.depths.append(depth)
        number = self._numbers[key]
        distance = sum(abs(self.found[number][state] - belief[state]) for state in belief)
        self.rounding = max(self.rounding, distance)
        return number


def over_beliefs(model: Tabular, criterion: dict[str, Any]) -> Tabular | None:
    """Return the model whose states are the beliefs that can be reached; or None if too many."""
    assert model.origin
    starts, targets, probabilities, costs, durations, failures = (
        part.tolist() for part in model.outcomes
    )
    actions = model.costs.shape[1]
    work_left = max(LEAST_WORK, WORK_AN_OUTCOME * len(targets))
    beliefs = _Beliefs(model)
    first = [(state, model.initial[state]) for state in np.flatnonzero(model.initial).tolist()]
    first_beliefs = beliefs.update(first, depth=0)

    rows: list[tuple[float, ...]] = []
    new_starts = [0]
    for belief, depth in zip(beliefs.found, beliefs.depths, strict=True):  # they grow meanwhile
        for action in range(actions):
            weighted = [
                (entry, weight * probabilities[entry])
                for state, weight in belief.items()
                for entry in range(
                    starts[state * actions + action], starts[state * actions + action + 1]
                )
                if depth != model.periods and weight * probabilities[entry]
            ]
            after = beliefs.update(((targets[k], weight) for k, weight in weighted), depth + 1)
            merged = defaultdict[tuple[float, ...], float](float)
            for k, weight in weighted:
                target = after[beliefs.sight_of[targets[k]]]
                merged[target, costs[k], durations[k], failures[k]] += weight
            rows += [(*outcome, weight) for outcome, weight in merged.items()]
            new_starts.append(len(rows))
            work_left -= len(weighted)
        if work_left < 0:
            return None

    initial = np.zeros(len(beliefs.found))
    for state, probability in first:
        initial[first_beliefs[beliefs.sight_of[state]]] += probability
    columns = np.array(rows).T.copy()
    outcomes = OutcomeList(
        starts=np.array(new_starts),
        targets=columns[0].astype(np.int32),
        costs=columns[1],
        durations=columns[2],
        failures=columns[3],
        probabilities=columns[4],
    )
    stops_at_limit = model.periods in beliefs.depths
    origin = replace(
        model.origin,
        observation_of=model.observation_of[[next(iter(each)) for each in beliefs.found]],
        outcomes=outcomes,
        neighbours=None,
        cut=model.origin.cut + beliefs.rounding,
        most_periods=model.periods if stops_at_limit else model.origin.most_periods,
    )
    return model_from(origin, initial, criterion, model.failures is not None)
