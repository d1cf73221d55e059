"""Backward induction and policy iteration: Puterman, Markov Decision Processes (1994).

    V_t(s) = min over a of Q_t(s, a)
    Q_t(s, a) = sum over outcomes of probability * (cost + discount * V_t+1(next state))

A finite horizon T has V_T = 0, and is solved by backward induction. A policy's cost is found
forwards from the initial distribution, so that it is asked only about the states that it visits.

An infinite horizon, whose K periods repeat, has V_K = V_0, and is solved by policy iteration. A
policy's values satisfy V_0 = c + P V_0, where c is one cycle's expected cost and P its discounted
transition matrix. If a backward pass changes V_0 by at most r, the values are within
r / (1 - discount^K) of the optimum, which is reported with the rounding.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from maintgym.envs.core.model import Model
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import Choices
from maintgym.exact.results import CostEstimate
from maintgym.exact.tabular.problem import ROUNDING, PeriodMDP

TIE = 100 * ROUNDING
"""Actions whose values are this close, relatively, count as equal. Each period may lose as much."""
MOST_ITERATIONS = 200  # some ten are usual; stopping early only widens the error

MDP = PeriodMDP[Model]
Restriction = Callable[[int], np.ndarray]
"""Maps a period to which (action, state) pairs may be chosen."""


class Tables(NamedTuple):
    """For each period, every state's action (by index) and value."""

    actions: list[np.ndarray]
    values: list[np.ndarray]
    error: float


class PeriodVisits(NamedTuple):
    """What a policy does in one period: a row for each state and action, with discounted mass."""

    period: int
    states: np.ndarray
    actions: np.ndarray
    mass: np.ndarray
    cost: float


def optimise(mdp: MDP, restriction: Restriction | None = None) -> Tables:
    """The best policy among the actions that `restriction` leaves."""
    if mdp.repeats:
        return _policy_iteration(mdp, restriction)
    return _backward_induction(mdp, np.zeros(mdp.grid.count(mdp.grid.periods)), restriction)


def occupancy(mdp: MDP, policy: Act) -> tuple[Iterable[PeriodVisits], float]:
    """A policy's discounted visits, and the error that solving for them leaves in their cost."""
    return _stationary_occupancy(mdp, policy) if mdp.repeats else (_forward_pass(mdp, policy), 0.0)


def evaluate(mdp: MDP, policy: Act) -> CostEstimate:
    visits, error = occupancy(mdp, policy)
    cost = math.fsum(period.cost for period in visits)
    error = error if mdp.repeats else ROUNDING * mdp.grid.periods * cost
    if mdp.initial.draws:
        error += mdp.initial.mean(policy_values(mdp, policy)[0]).error
    return CostEstimate(cost, error)


def _backward_induction(mdp: MDP, last: np.ndarray, restriction: Restriction | None) -> Tables:
    actions, values, periods = [], [last], mdp.grid.periods
    progress = Progress(f"Solving {mdp.model.slug()}")
    for done, period in enumerate(reversed(range(periods))):
        progress(f"{done:,} of {periods:,} periods")
        options = mdp.action_values(period, mdp.model.gamma * values[-1])
        if restriction is not None:
            options = np.where(restriction(period), options, np.inf)
        values.append(options.min(axis=0))
        # Ties go to the first action, so that rounding does not pick the policy.
        near = options <= values[-1] + TIE * abs(values[-1])
        actions.append(near.argmax(axis=0).astype(np.int32))
    error = TIE * periods * abs(mdp.initial.mean(values[-1]).cost)
    return Tables(actions[::-1], values[::-1], float(error))


def _forward_pass(mdp: MDP, policy: Act) -> Iterator[PeriodVisits]:
    mass = mdp.initial_mass()
    for period in range(mdp.grid.periods):
        states, actions, probabilities = mdp.grid.choices(policy, period, np.flatnonzero(mass))
        weights = mass[states] * probabilities
        cost, mass = mdp.advance(period, states, actions, weights)
        yield PeriodVisits(period, states, actions, weights, cost)
        mass *= mdp.model.gamma


def policy_values(mdp: MDP, policy: Act) -> list[np.ndarray]:
    """A policy's cost to come from each state: in each period, and after the last."""
    periods, picks = mdp.grid.periods, partial(mdp.grid.choices, policy)
    values: list[np.ndarray] = [np.zeros(mdp.grid.count(periods))]
    if mdp.repeats:
        values = [_cycle_values(mdp, list(map(picks, range(periods))))]
    for period in reversed(range(periods)):
        states, actions, probabilities = picks(period)
        by_pair = mdp.pair_values(period, values[-1])(states, actions)
        values.append(np.bincount(states, probabilities * by_pair))
    return values[::-1]


def _cycle_values(mdp: MDP, picks: list[Choices]) -> np.ndarray:
    """V_0 of an infinite horizon, for a policy's choices in each period."""
    chains = [_chain(mdp, period, pick) for period, pick in enumerate(picks)]
    one_cycle = np.zeros(mdp.grid.count(0))
    for costs, matrix in reversed(chains):
        one_cycle = costs + matrix @ one_cycle
    return _fixed_point(mdp, [matrix for _, matrix in reversed(chains)], one_cycle)


def _policy_iteration(mdp: MDP, restriction: Restriction | None) -> Tables:
    """One improvement is a backward pass over the whole cycle."""
    states = np.arange(mdp.grid.count(0))
    values, previous, certain = np.zeros(len(states)), None, np.ones(len(states))
    progress = Progress(f"Solving {mdp.model.slug()}")
    for done in range(MOST_ITERATIONS):
        progress(f"{done} improvements of the policy")
        tables = _backward_induction(mdp, values, restriction)
        if previous is not None and all(map(np.array_equal, tables.actions, previous)):
            break
        previous = tables.actions
        values = _cycle_values(mdp, [Choices(states, actions, certain) for actions in previous])
    residual = abs(tables.values[0] - tables.values[-1]).max()
    return tables._replace(error=float((tables.error + residual) / _cycle_decay(mdp)))


def _stationary_occupancy(mdp: MDP, policy: Act) -> tuple[list[PeriodVisits], float]:
    picks = [mdp.grid.choices(policy, period) for period in range(mdp.grid.periods)]
    chains = [_chain(mdp, period, pick) for period, pick in enumerate(picks)]
    initial, visits = mdp.initial_mass(), []
    mass = first = _fixed_point(mdp, [matrix.T for _, matrix in chains], initial)
    for period, ((costs, matrix), pick) in enumerate(zip(chains, picks, strict=True)):
        states, actions, probabilities = pick
        weights = mass[states] * probabilities
        kept = weights > 0
        visits.append(
            PeriodVisits(period, states[kept], actions[kept], weights[kept], float(mass @ costs))
        )
        mass = matrix.T @ mass
    residual = abs(initial + mass - first).sum() + ROUNDING / _cycle_decay(mdp)
    return visits, float(residual * sum(costs.max() for costs, _ in chains) / _cycle_decay(mdp))


def _cycle_decay(mdp: MDP) -> float:
    """1 - discount^K: how much of a value one whole cycle discounts away."""
    return -math.expm1(mdp.grid.periods * math.log(mdp.model.gamma))


def _chain(mdp: MDP, period: int, played: Choices) -> tuple[np.ndarray, sparse.csr_array]:
    """Under a policy: each state's expected cost, and the discounted transition matrix."""
    size, (states, actions, probabilities) = mdp.grid.count(period), played
    costs, matrix = np.zeros(size), sparse.csr_array((size, size))
    for rows in mdp.blocks(len(states)):
        pair_costs, moves = mdp.matrix(period, states[rows], actions[rows])
        places = states[rows], np.arange(len(pair_costs))
        mixing = sparse.csr_array((probabilities[rows], places), (size, len(pair_costs)))
        costs += mixing @ pair_costs
        matrix += mixing @ moves
    return costs, mdp.model.gamma * matrix


def _fixed_point(mdp: MDP, matrices: list[sparse.csr_array], constant: np.ndarray) -> np.ndarray:
    """The x that equals `constant` plus the matrices applied to x in turn."""

    def remainder(x: np.ndarray) -> np.ndarray:
        moved = x
        for matrix in matrices:
            moved = matrix @ moved
        return x - moved

    size = len(constant)
    operator = LinearOperator((size, size), remainder, dtype=float)
    reachable = 10 * ROUNDING / _cycle_decay(mdp)  # rounding grows with the condition number
    # The callers measure the residual themselves, so a solve cut short only widens the error.
    return gmres(operator, constant, rtol=reachable, restart=min(size, 300), maxiter=10)[0]
