"""The exact cost of a policy on a table, and how often it takes each action in each state.

The policy is asked only about the observations that it can meet. A user's agent may well have no
answer for the others.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.core.own_observations import LATTICES
from maintgym.envs.errors import InputError
from maintgym.envs.models.tabular import Tabular, graphs
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.choices import choices
from maintgym.exact.models.tabular import chains
from maintgym.exact.models.tabular.chains import ROUNDING, RewardProcess
from maintgym.exact.models.tabular.policies import ByObservation, TrackingPolicy
from maintgym.exact.models.tabular.problem import SparseMDP

FEW_STATES = 600
"""On a grid with no more, a policy is asked about many observations around each point."""


class PairWeights(NamedTuple):
    """Some pairs of state and action, each with a probability or its expected visits."""

    pairs: np.ndarray
    weights: np.ndarray


class PolicyCost(NamedTuple):
    """A policy's cost, with what is needed to allow for the tails that were cut from a table."""

    cost: float
    error: float
    steps: float
    """The expected steps that the cost is the sum of, or about as many."""


class Evaluator:
    """Follows one policy through one table."""

    def __init__(self, model: Tabular, problem: SparseMDP, actor: Actor) -> None:
        self._model = model
        self._problem = problem
        self._actor = actor
        self._actions = problem.costs.shape[1]

    def _played(self, states: np.ndarray, period: int = 0) -> PairWeights:
        """Return the pairs that the policy plays in some live states, with their probabilities."""
        model = self._model
        policy = self._actor.policy
        if isinstance(policy, TrackingPolicy):
            numbers = policy.by_state.numbers(states, np.full(len(states), period))
            return PairWeights(states * self._actions + numbers, np.ones(len(states)))
        if not len(states):
            return PairWeights(states, np.ones(0))
        if model.interface.observations.continuous and not self.plays_optimum:
            return self._played_around(states)
        seen = self._seen(states, period)
        return self._chosen(states, seen, self._actor(seen))

    def _seen(self, states: np.ndarray, period: int = 0) -> np.ndarray:
        return self._model.known_rows(states, period)[:, : len(self._model.features)].copy()

    def _played_around(self, states: np.ndarray) -> PairWeights:
        """Return what the policy plays on average, in the real states that grid points stand for.

        Asking at the points alone would move a policy's threshold by up to half a cell. Each state
        is asked about only once, since a grid's observations never show the period.
        """
        count = max(LATTICES) if len(self._model.initial) <= FEW_STATES else min(LATTICES)
        new = states[~self._shares[states].any(axis=1)]
        if len(new):
            seen = self._seen(new)
            answer = self._actor(self._model.interface.observations.around(seen, count))
            chosen = self._chosen(new.repeat(count), seen.repeat(count, axis=0), answer)
            np.add.at(self._shares.ravel(), chosen.pairs, chosen.weights / count)
        rows, numbers = np.nonzero(self._shares[states])
        pairs = states[rows] * self._actions + numbers
        return PairWeights(pairs, self._shares.ravel()[pairs])

    @cached_property
    def _shares(self) -> np.ndarray:
        """By state and action, what `_played_around` has found so far."""
        return np.zeros(self._problem.costs.shape)

    def _chosen(self, states: np.ndarray, seen: np.ndarray, answer: np.ndarray) -> PairWeights:
        """Return the pairs that a policy's `answer` plays. All three have a row for each state."""
        rows, played, probabilities = choices(self._model, seen, answer)
        numbers = self._model.interface.actions.index(played)
        return PairWeights(states[rows] * self._actions + numbers, probabilities)

    def _rule(self, played: PairWeights) -> sparse.csr_array:
        places = played.pairs // self._actions, played.pairs
        shape = len(self._problem.initial), self._problem.costs.size
        return sparse.csr_array((played.weights, places), shape)

    def cost(self) -> PolicyCost:
        """Return the policy's cost under the model's criterion."""
        problem = self._problem
        if self._model.periods:
            costs = [
                visits.weights @ problem.costs.ravel()[visits.pairs] for visits in self.visits()
            ]
            error = ROUNDING * len(costs) * float(np.abs(costs).sum())
            return PolicyCost(cost=float(np.sum(costs)), error=error, steps=len(costs))
        states, chain, _ = self._reached_chain()
        initial = problem.initial[states]
        if self._model.average:
            rates = chains.long_run_rates(chain)
            steps = 1 / chain.durations.mean()
            return PolicyCost(cost=float(initial @ rates.gains), error=rates.error, steps=steps)
        totals = chains.total_costs(self._until_the_end(states, chain), chain.costs)
        return PolicyCost(
            cost=float(initial @ totals.values), error=totals.error, steps=totals.steps
        )

    def visits(self) -> Iterator[PairWeights]:
        """Yield each pair's expected visits: for each period, or once if there is no horizon.

        They are discounted as the costs are. Under the average criterion they are for a unit of
        time.
        """
        problem = self._problem
        if self._model.periods:
            yield from self._visits_by_period()
            return
        states, chain, played = self._reached_chain()
        by_state = np.zeros(len(problem.initial))
        if self._model.average:
            by_state[states] = chains.visit_rates(chain, problem.initial[states])
        else:
            backwards = self._until_the_end(states, chain).T.tocsr()
            by_state[states] = chains.solve_transient(backwards, problem.initial[states])
        yield played._replace(weights=played.weights * by_state[played.pairs // self._actions])

    def _visits_by_period(self) -> Iterator[PairWeights]:
        """Yield each period's discounted visits, by carrying the initial distribution forwards."""
        problem = self._problem
        mass = problem.initial
        for period in range(self._model.periods):
            played = self._played(np.flatnonzero((mass > 0) & problem.is_live), period)
            weights = played.weights * mass[played.pairs // self._actions]
            yield played._replace(weights=weights)
            mass = problem.discount * (weights @ problem.matrix[played.pairs])

    def values(self) -> np.ndarray:
        """Return the policy's value of the next state: by period, if there is a horizon."""
        problem = self._problem
        live = np.flatnonzero(problem.is_live)
        if periods := self._model.periods:
            values = np.zeros((periods, len(problem.initial)))
            for period in range(periods - 1, 0, -1):
                chain = problem.chain(self._rule(self._played(live, period)))
                values[period - 1] = chain.costs + problem.discount * chain.matrix @ values[period]
            return values
        chain = problem.chain(self._rule(self._played(live)))
        if not self._model.average:
            everywhere = np.arange(len(problem.initial))
            return chains.solve_transient(self._until_the_end(everywhere, chain), chain.costs)[None]
        values = np.zeros(len(problem.initial))
        values[live] = chains.long_run_rates(_restricted(chain, live)).values
        return values[None] - self._model.episode_starts @ values

    def _reached_chain(self) -> tuple[np.ndarray, RewardProcess, PairWeights]:
        """Return the states that the policy can reach, its chain on them, and what it plays."""
        problem = self._problem
        played = self._played_everywhere() if self.plays_optimum else self._played_where_reached()
        chain = problem.chain(self._rule(played))
        states = np.flatnonzero(graphs.reachable(chain.matrix, problem.initial > 0))
        return states, _restricted(chain, states), played

    @property
    def plays_optimum(self) -> bool:
        """Whether the policy is this model's optimum, which has an answer for every state."""
        policy = self._actor.policy
        if not isinstance(policy, Policy) or policy.model != self._model:
            return False
        return isinstance(policy, TrackingPolicy) or isinstance(policy._act, ByObservation)

    def _played_everywhere(self) -> PairWeights:
        return self._played(np.flatnonzero(self._problem.is_live))

    def _played_where_reached(self) -> PairWeights:
        """Ask the policy about the initial states, then about all that those lead to, and so on."""
        problem = self._problem
        frontier = np.flatnonzero(problem.initial)
        is_open = problem.is_live.copy()
        parts = []
        while len(frontier):
            is_open[frontier] = False
            parts.append(self._played(frontier))
            targets = problem.matrix[parts[-1].pairs].indices
            frontier = np.unique(targets[is_open[targets]]).astype(np.int64)
        pairs, weights = map(np.concatenate, zip(*parts, strict=True))
        return PairWeights(pairs=pairs, weights=weights)

    def _until_the_end(self, states: np.ndarray, chain: RewardProcess) -> sparse.csr_array:
        """Return the chain's discounted matrix. Going on for ever at no cost counts as an end."""
        if self._problem.discount < 1:
            return self._problem.discount * chain.matrix
        is_closed = graphs.closed_classes(chain.matrix) >= 0
        if (costly := is_closed & (chain.costs != 0)).any():
            row = self._model.known_rows(states[costly][:1])[0, : len(self._model.features)]
            seen = self._model.interface.observations.one(row)
            raise InputError(
                f"The policy may never end an episode: it keeps coming back to {seen!r}. So it has "
                "no total cost. Give the model a discount or a horizon."
            )
        matrix = sparse.csr_array(sparse.diags_array((~is_closed).astype(float)) @ chain.matrix)
        matrix.eliminate_zeros()
        return matrix


def _restricted(chain: RewardProcess, states: np.ndarray) -> RewardProcess:
    """Return a chain on some of its states, which it never leaves."""
    if len(states) == len(chain.costs):
        return chain
    return RewardProcess(
        matrix=chain.matrix[states][:, states],
        costs=chain.costs[states],
        durations=chain.durations[states],
    )
