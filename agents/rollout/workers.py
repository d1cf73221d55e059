"""Plays the policy to find the states that matter, and compares actions in each of them."""

from typing import NamedTuple

import numpy as np

from maintgym.agents.learner import Settings
from maintgym.agents.rollout.network import ValueNetwork
from maintgym.agents.rollout.policy import PolicyNetwork
from maintgym.envs.adapters.batch import COST, ELAPSED, Batch, Branches
from maintgym.envs.core.features import encode
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.envs.suites.suite import Suite

EXPLORATION = 0.1, 0.9
"""The share of steps that explore, in the most careful explorer and in the boldest."""
INITIAL_STATES = 64
"""How many initial states stand for a new cycle."""


class RolloutBatch(NamedTuple):
    """What the networks learn from, with a row for each state."""

    observations: np.ndarray
    choices: np.ndarray
    """The candidates, with the policy's own first."""
    costs: np.ndarray
    """Each candidate's mean cost to come: Q in the learner's equation."""
    shares: np.ndarray
    """The state's share of the trials."""
    advantages: np.ndarray
    """Each candidate's predicted cost above the best's, in the policy network's units."""


class Rollouts(NamedTuple):
    """Of the restarts of the simulator, with a row for each and a column for each candidate."""

    costs: np.ndarray
    elapsed: np.ndarray
    going: np.ndarray
    """Whether the episode goes on."""
    reached: np.ndarray
    """The next observation."""

    def costs_to_come(self, values: ValueNetwork, gamma: float, rates: np.ndarray) -> np.ndarray:
        """`rates` has one for each row."""
        distinct, cases = distinct_rows(self.reached.reshape(self.costs.size, -1))
        needed = np.zeros(len(distinct), bool)
        needed[cases[self.going.ravel()]] = True
        ahead = np.zeros(len(distinct))
        ahead[needed] = gamma * values(distinct[needed])
        ahead = ahead[cases].reshape(self.costs.shape) * self.going
        return self.costs - rates[:, None] * self.elapsed + ahead


class Round(NamedTuple):
    """One worker's findings."""

    batch: RolloutBatch
    members: np.ndarray
    trials: np.ndarray
    """By state of the batch: which member of a suite it is of, and how many `outcomes` it has."""
    outcomes: Rollouts
    careful_steps: tuple[np.ndarray, np.ndarray, np.ndarray] | None
    """In a renewal model, the member, cost and time of each step that explores nothing."""


class RolloutWorker:
    """Owns some episodes. Half follow the policy, and the others explore now and then."""

    def __init__(
        self,
        policy: PolicyNetwork,
        values: ValueNetwork,
        settings: Settings,
        episodes: int,
        rng: np.random.Generator,
    ) -> None:
        self._policy, self._values, self._rng = policy, values, rng
        self._gamma, self._candidates = settings["gamma"], settings["candidates"]
        self._evenness, model = settings["evenness"], policy.model
        self._episodes = Batch(model, episodes)
        self._episodes.restart(rng, self._episodes.everyone)
        self._initial_states = self._episodes.observations[:INITIAL_STATES].copy()
        if isinstance(model, Suite):  # one for each member
            starts = model.start_of(rng, np.arange(len(model)))
            self._initial_states = encode(
                model.features, starts[:, : self._initial_states.shape[1]]
            )
        self._branches = Branches(model, episodes * settings["trials"])
        self._exploration = np.zeros(episodes)
        self._exploration[1::2] = np.geomspace(*EXPLORATION, episodes // 2)
        # Episodes end at random, so that states are met as often as the discount weighs them.
        self._ending = max(1 - model.gamma, 1 / (model.step_limit or np.inf))
        self.steps = 0

    def spread_out(self, periods: int) -> None:
        """Leave the episodes evenly spread over the periods, where they would all be in one."""
        episodes = self._episodes
        turns = self._rng.permutation(len(episodes.ended)) * periods // len(episodes.ended)
        idle = np.zeros((len(turns), len(self._policy.columns.levels)), int)
        for period in range(turns.max()):
            playing = turns > period
            episodes.advance(self._policy.columns.rows(idle), playing)
            episodes.restart(self._rng, episodes.ended)
            self.steps += int(playing.sum())

    def collect(self, rates: np.ndarray) -> Round:
        """Compare actions in the episodes' present states, and then step the episodes once."""
        known, cases = distinct_rows(self._episodes.known())
        observations = np.ascontiguousarray(known[:, : self._episodes.observations.shape[1]])
        members = np.zeros(len(known), int)
        members[cases] = self._episodes.members()
        choices, advantages = self._policy.candidates(observations, self._candidates, self._rng)
        rows = self._policy.columns.rows(choices)

        total = len(self._branches.ended)
        # Rare states get more than their due, or a mistake there would never be found.
        trials = _shared_out(total, np.bincount(cases) ** (1 - self._evenness))

        def means(samples: np.ndarray) -> np.ndarray:
            return (np.add.reduceat(samples, np.cumsum(trials) - trials, dtype=float).T / trials).T

        outcomes, rate = self._tried(known, rows, trials), rates[members]
        costs = means(outcomes.costs_to_come(self._values, self._gamma, np.repeat(rate, trials)))
        careful = None
        if self._policy.model.declared.criterion.per_time:
            # Each step's cost plus the change in value, into the next cycle if this one ends. The
            # changes cancel in the long run, and meanwhile spread a failure over the steps before.
            elapsed, ended = means(outcomes.elapsed[:, 0]), means(~outcomes.going[:, 0])
            new = self._values(self._initial_states).reshape(len(rates), -1).mean(axis=1)
            steady = costs[:, 0] + ended * new[members] - self._values(observations)
            careful = (
                members[cases[::2]],
                (steady + rate * elapsed)[cases[::2]],
                elapsed[cases[::2]],
            )
        self._advance(rows, cases)
        self.steps += total * self._candidates + len(cases)
        batch = RolloutBatch(observations, choices, costs, trials / total, advantages)
        return Round(batch, members, trials, outcomes, careful)

    def _tried(self, known: np.ndarray, rows: np.ndarray, trials: np.ndarray) -> Rollouts:
        branches, shape = self._branches, (len(self._branches.ended), rows.shape[1])
        branches.open(self._rng, known, trials)
        reached = np.empty((*shape, branches.observations.shape[1]), np.float32)
        found = Rollouts(np.empty(shape), np.empty(shape), np.empty(shape, bool), reached)
        for k in range(rows.shape[1]):
            branches.attempt(np.repeat(rows[:, k], trials, axis=0))
            found.costs[:, k], found.elapsed[:, k] = branches.report[COST], branches.report[ELAPSED]
            found.going[:, k], found.reached[:, k] = ~branches.ended, branches.observations
        return found

    def _advance(self, rows: np.ndarray, cases: np.ndarray) -> None:
        episodes, rng = self._episodes, self._rng
        explores = rng.random(len(cases)) < self._exploration
        candidate = explores * rng.integers(rows.shape[1], size=len(cases))
        episodes.advance(rows[cases, candidate], episodes.everyone)
        episodes.restart(rng, episodes.ended | (rng.random(len(cases)) < self._ending))


def _shared_out(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers that add up to `total`: 1 each, and the rest in proportion to the weights."""
    sums = np.cumsum(weights)
    return 1 + np.diff(np.rint(sums / sums[-1] * (total - len(sums))).astype(int), prepend=0)
