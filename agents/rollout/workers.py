"""Plays the policy to find the states that matter, and compares actions in each of them.

A trial restarts the simulator from a state, and plays each candidate action for one step on the
same random numbers.

A suite is a set of models, its members, and any other model is its own only member. A rate is the
policy's recent cost per unit of time in a renewal model, whose episode is one cycle. Elsewhere it
is 0.
"""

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
    """By state, candidate and column of an action. The policy's own action comes first."""
    costs: np.ndarray
    """Each candidate's mean cost to come: Q in the learner's equation."""
    shares: np.ndarray
    """The state's share of the trials."""
    advantages: np.ndarray
    """Each candidate's predicted cost above the best's, in the policy network's units."""


class TrialOutcomes(NamedTuple):
    """What came of some trials, with a row for each trial and a column for each candidate."""

    costs: np.ndarray
    elapsed: np.ndarray
    continues: np.ndarray
    """Whether the episode goes on."""
    next_observations: np.ndarray
    """Their columns are along a third axis."""

    def costs_to_come(self, values: ValueNetwork, gamma: float, rates: np.ndarray) -> np.ndarray:
        """Return `cost - rate * elapsed + gamma * V(next state)`. `rates` is by trial."""
        # Many steps reach the same state, so the network is asked about each only once.
        distinct, state_of_step = distinct_rows(self.next_observations.reshape(self.costs.size, -1))
        needed = np.zeros(len(distinct), bool)
        needed[state_of_step[self.continues.ravel()]] = True
        discounted = np.zeros(len(distinct))
        discounted[needed] = gamma * values(distinct[needed])

        later_costs = discounted[state_of_step].reshape(self.costs.shape) * self.continues
        return self.costs - rates[:, None] * self.elapsed + later_costs


class RateSamples(NamedTuple):
    """Steps from which to estimate the policy's cost rate, with an entry for each."""

    members: np.ndarray
    costs: np.ndarray
    elapsed: np.ndarray


class RoundResult(NamedTuple):
    """What one worker found in one round."""

    batch: RolloutBatch
    members: np.ndarray
    """By state of the batch, which member of a suite it is of."""
    trials: np.ndarray
    """By state of the batch, how many consecutive rows of `outcomes` are its own."""
    outcomes: TrialOutcomes
    rate_samples: RateSamples | None
    """In a renewal model, a step for each episode that never explores. Otherwise None."""


class RolloutWorker:
    """Owns some episodes. The even ones follow the policy, and the odd ones sometimes explore."""

    def __init__(
        self,
        policy: PolicyNetwork,
        values: ValueNetwork,
        settings: Settings,
        episodes: int,
        rng: np.random.Generator,
    ) -> None:
        self._policy = policy
        self._values = values
        self._rng = rng
        self._gamma = settings["gamma"]
        self._candidates = settings["candidates"]
        self._evenness = settings["evenness"]
        self.steps = 0

        model = policy.model
        self._episodes = Batch(model, episodes)
        self._episodes.restart(rng, self._episodes.everyone)
        self._visible_columns = self._episodes.observations.shape[1]
        if isinstance(model, Suite):  # one initial state for each member
            starts = model.start_of(rng, np.arange(len(model)))
            self._initial_observations = encode(model.features, starts[:, : self._visible_columns])
        else:
            self._initial_observations = self._episodes.observations[:INITIAL_STATES].copy()

        self._total_trials = episodes * settings["trials"]
        self._branches = Branches(model, self._total_trials)
        self._exploration = np.zeros(episodes)
        self._exploration[1::2] = np.geomspace(*EXPLORATION, episodes // 2)
        # Episodes end at random, so that states are met as often as the discount weighs them.
        self._end_probability = max(1 - model.gamma, 1 / (model.step_limit or np.inf))

    def spread_out(self, periods: int) -> None:
        """Idle each episode for a different time, so that they spread evenly over the periods.

        They would otherwise all be in the same period in every round.
        """
        episodes = self._episodes
        count = len(episodes.ended)
        idle_periods = self._rng.permutation(count) * periods // count
        idle = np.zeros((count, len(self._policy.columns.levels)), int)  # choice 0 in every column
        for period in range(idle_periods.max()):
            playing = idle_periods > period
            episodes.advance(self._policy.columns.rows(idle), playing)
            episodes.restart(self._rng, episodes.ended)
            self.steps += int(playing.sum())

    def collect(self, rates: np.ndarray) -> RoundResult:
        """Compare actions in the episodes' present states, and then step the episodes once.

        `rates` has the reference cost rate of each member of a suite, or the model's one.
        """
        # A known state is the observation, followed by whatever else the optimum may know. The
        # simulator restarts from all of it, and the networks see only the observation.
        states, state_of_episode = distinct_rows(self._episodes.known())
        observations = np.ascontiguousarray(states[:, : self._visible_columns])
        members = np.zeros(len(states), int)
        members[state_of_episode] = self._episodes.members()
        choices, advantages = self._policy.candidates(observations, self._candidates, self._rng)
        action_rows = self._policy.columns.rows(choices)

        # Rare states get more than their due, or a mistake there would never be found.
        visits = np.bincount(state_of_episode)
        trials = _apportion(self._total_trials, visits ** (1 - self._evenness))
        outcomes = self._run_trials(states, action_rows, trials)
        trial_rates = np.repeat(rates[members], trials)
        trial_costs = outcomes.costs_to_come(self._values, self._gamma, trial_rates)

        result = RoundResult(
            batch=RolloutBatch(
                observations=observations,
                choices=choices,
                costs=_mean_by_state(trial_costs, trials),
                shares=trials / self._total_trials,
                advantages=advantages,
            ),
            members=members,
            trials=trials,
            outcomes=outcomes,
            rate_samples=None,
        )
        if self._policy.model.declared.criterion.per_time:
            # The even episodes never explore, so their states are the policy's own.
            samples = self._rate_samples(result, rates, on_policy_states=state_of_episode[::2])
            result = result._replace(rate_samples=samples)

        self._step_episodes(action_rows, state_of_episode)
        self.steps += self._total_trials * self._candidates + len(state_of_episode)
        return result

    def _run_trials(
        self, states: np.ndarray, action_rows: np.ndarray, trials: np.ndarray
    ) -> TrialOutcomes:
        """Try every candidate in each state, as many times as `trials` says for that state.

        `action_rows` is by state, candidate and column of the simulator's action.
        """
        branches = self._branches
        branches.open(self._rng, states, trials)
        candidates = action_rows.shape[1]
        shape = (self._total_trials, candidates)
        outcomes = TrialOutcomes(
            costs=np.empty(shape),
            elapsed=np.empty(shape),
            continues=np.empty(shape, bool),
            next_observations=np.empty((*shape, self._visible_columns), np.float32),
        )

        for candidate in range(candidates):
            branches.attempt(np.repeat(action_rows[:, candidate], trials, axis=0))
            outcomes.costs[:, candidate] = branches.report[COST]
            outcomes.elapsed[:, candidate] = branches.report[ELAPSED]
            outcomes.continues[:, candidate] = ~branches.ended
            outcomes.next_observations[:, candidate] = branches.observations
        return outcomes

    def _rate_samples(
        self, result: RoundResult, rates: np.ndarray, on_policy_states: np.ndarray
    ) -> RateSamples:
        """Return the mean cost and time of the policy's own step, in the batch's chosen states.

        The cost includes the change in value, into the next cycle if this one ends. The changes
        cancel in the long run, and meanwhile spread a failure over the steps before it.
        """
        members = result.members
        # Candidate 0 is the policy's own action.
        own_costs = result.batch.costs[:, 0]
        elapsed = _mean_by_state(result.outcomes.elapsed[:, 0], result.trials)
        end_probabilities = _mean_by_state(~result.outcomes.continues[:, 0], result.trials)

        initial_values = self._values(self._initial_observations)
        # There is a row for each member: one initial state each in a suite, or else many in one.
        new_cycle_values = initial_values.reshape(len(rates), -1).mean(axis=1)
        present_values = self._values(result.batch.observations)
        net_costs = own_costs + end_probabilities * new_cycle_values[members] - present_values
        costs = net_costs + rates[members] * elapsed  # Q had the credit for time taken off

        return RateSamples(
            members=members[on_policy_states],
            costs=costs[on_policy_states],
            elapsed=elapsed[on_policy_states],
        )

    def _step_episodes(self, action_rows: np.ndarray, state_of_episode: np.ndarray) -> None:
        """Play the policy's own action in each episode, or a random candidate if it explores."""
        episodes = self._episodes
        count = len(state_of_episode)
        explores = self._rng.random(count) < self._exploration
        drawn = self._rng.integers(action_rows.shape[1], size=count)
        candidate = np.where(explores, drawn, 0)
        episodes.advance(action_rows[state_of_episode, candidate], episodes.everyone)

        cut_off = self._rng.random(count) < self._end_probability
        episodes.restart(self._rng, episodes.ended | cut_off)


def _apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Return whole numbers that add up to `total`: 1 each, and the rest shared by the weights."""
    spare = total - len(weights)
    cumulative = np.cumsum(weights)
    boundaries = np.rint(cumulative / cumulative[-1] * spare).astype(int)
    return 1 + np.diff(boundaries, prepend=0)


def _mean_by_state(samples: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Average rows of `samples` in consecutive groups, whose sizes are `trials`."""
    first_rows = np.cumsum(trials) - trials
    sums = np.add.reduceat(samples, first_rows, dtype=float)
    return (sums.T / trials).T
