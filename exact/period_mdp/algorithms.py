"""Backward induction and policy iteration: Puterman, Markov Decision Processes (1994).

    V_t(s) = min over a of Q_t(s, a)
    Q_t(s, a) = sum over outcomes of probability * (cost + discount * V_t+1(next state))

A finite horizon T has V_T = 0, and is solved by backward induction. A policy's cost is found
forwards from the initial distribution, so that it is asked only about the states that it visits.

An infinite horizon, whose K periods repeat, has V_K = V_0, and is solved by policy iteration. A
policy's values satisfy V_0 = c + P V_0, where c is one cycle's expected cost and P its discounted
transition matrix. If a backward pass changes V_0 by at most r, the values are within
r / (1 - discount^K) of the optimum, which is reported with the rounding.

A pair is a state with an action, and its mass is the discounted probability of being there. Q is by
action and state. `ROUNDING` is the relative rounding in one period's sums.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from maintgym.envs.core.model import Model
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import Choices
from maintgym.exact.period_mdp.problem import ROUNDING, PeriodMDP
from maintgym.exact.results import Assessment, CostEstimate

TIE = 100 * ROUNDING
"""Actions whose values are this close, relatively, count as equal. Each period may lose as much."""
MOST_ITERATIONS = 200  # some ten are usual; stopping early only widens the error
GMRES_RESTART = 300
GMRES_CYCLES = 10
"""A linear solve restarts after that many steps, and takes at most this many such cycles."""

MDP = PeriodMDP[Model]
Restriction = Callable[[int], np.ndarray]
"""Maps a period to which (action, state) pairs may be chosen."""


class Tables(NamedTuple):
    """For each period, every state's action (by index) and value."""

    actions: list[np.ndarray]
    values: list[np.ndarray]
    """These have one more entry, for the states after the last period."""
    error: float


class PeriodVisits(NamedTuple):
    """What a policy does in one period: a row for each state and action, with discounted mass."""

    period: int
    states: np.ndarray
    actions: np.ndarray
    mass: np.ndarray
    cost: float
    """The whole period's expected cost, discounted to the start."""


class _PeriodChain(NamedTuple):
    """One period of the Markov chain that a policy makes of the MDP."""

    costs: np.ndarray
    """Each state's expected cost."""
    matrix: sparse.csr_array
    """The transition probabilities, times the discount."""


def optimise(mdp: MDP, restriction: Restriction | None = None) -> Tables:
    """Find the best policy among the actions that `restriction` leaves."""
    if mdp.repeats:
        return _policy_iteration(mdp, restriction)
    final_values = np.zeros(mdp.grid.count(mdp.grid.periods))
    return _backward_induction(mdp, final_values, restriction)


def occupancy(mdp: MDP, policy: Act) -> tuple[Iterable[PeriodVisits], float]:
    """Return a policy's discounted visits, and the error that solving leaves in their cost."""
    if mdp.repeats:
        return _stationary_occupancy(mdp, policy)
    return _forward_pass(mdp, policy), 0.0


def evaluate(mdp: MDP, policy: Act) -> CostEstimate:
    """Return a policy's expected cost from the initial distribution, and its error."""
    visits, solving_error = occupancy(mdp, policy)
    return _estimate(mdp, policy, [period.cost for period in visits], solving_error)


def assess(mdp: MDP, policy: Act) -> Assessment:
    """Return what `evaluate` does, with the policy's failures and its cost by kind."""
    visits, solving_error = occupancy(mdp, policy)
    costs = []
    by_kind = np.zeros(len(mdp.model.cost_kinds))
    failures = 0.0
    for period, states, actions, mass, cost in visits:
        costs.append(cost)
        for rows in mdp.blocks(len(states)):
            by_kind += mdp.costs_by_kind(period, states[rows], actions[rows]) @ mass[rows]
            failures += float(mdp.failures(period, states[rows], actions[rows]) @ mass[rows])
    cost, error = _estimate(mdp, policy, costs, solving_error)
    return Assessment(
        cost=cost,
        error=error,
        by_kind=dict(zip(mdp.model.cost_kinds, by_kind.tolist(), strict=True)),
        failures=failures,
        failures_error=failures * (error / cost if cost else ROUNDING),  # they share the visits
    )


def _estimate(mdp: MDP, policy: Act, costs: list[float], solving_error: float) -> CostEstimate:
    """Add up a policy's `costs` in each period, and estimate the error of that total."""
    cost = math.fsum(costs)
    error = solving_error if mdp.repeats else ROUNDING * mdp.grid.periods * cost
    # An initial distribution that was estimated from draws adds its sampling error.
    if mdp.initial.draws:
        error += mdp.initial.mean(policy_values(mdp, policy)[0]).error
    return CostEstimate(cost=cost, error=error)


def _backward_induction(
    mdp: MDP, final_values: np.ndarray, restriction: Restriction | None
) -> Tables:
    """Optimise each period in turn, back from the values of the states after the last."""
    periods = mdp.grid.periods
    actions = []
    values = [final_values]
    progress = Progress(f"Solving {mdp.model.slug()}")
    for done, period in enumerate(reversed(range(periods))):
        progress(f"{done:,} of {periods:,} periods")
        q_values = mdp.action_values(period, mdp.model.gamma * values[-1])
        if restriction is not None:
            q_values = np.where(restriction(period), q_values, np.inf)
        least = q_values.min(axis=0)
        values.append(least)
        # Ties go to the first action, so that rounding does not pick the policy.
        is_best = q_values <= least + TIE * abs(least)
        actions.append(is_best.argmax(axis=0).astype(np.int32))

    actions.reverse()
    values.reverse()
    error = TIE * periods * abs(mdp.initial.mean(values[0]).cost)
    return Tables(actions=actions, values=values, error=float(error))


def _forward_pass(mdp: MDP, policy: Act) -> Iterator[PeriodVisits]:
    """Carry the initial distribution through a finite horizon, and yield each period's visits."""
    mass = mdp.initial_mass()
    for period in range(mdp.grid.periods):
        states, actions, probabilities = mdp.grid.choices(policy, period, np.flatnonzero(mass))
        pair_mass = mass[states] * probabilities
        cost, mass = mdp.advance(period, states, actions, pair_mass)
        yield PeriodVisits(period=period, states=states, actions=actions, mass=pair_mass, cost=cost)
        mass *= mdp.model.gamma


def policy_values(mdp: MDP, policy: Act) -> list[np.ndarray]:
    """Return a policy's cost to come from each state: in each period, and after the last."""
    grid = mdp.grid
    if mdp.repeats:
        choices = [grid.choices(policy, period) for period in range(grid.periods)]
        values = [_cycle_values(mdp, choices)]
    else:
        values = [np.zeros(grid.count(grid.periods))]

    for period in reversed(range(grid.periods)):
        states, actions, probabilities = grid.choices(policy, period)
        q_values = mdp.pair_values(period, values[-1])(states, actions)
        values.append(np.bincount(states, probabilities * q_values))
    return values[::-1]


def _cycle_values(mdp: MDP, choices: list[Choices]) -> np.ndarray:
    """Solve for V_0 of an infinite horizon, given a policy's choices in each period."""
    chains = [_chain(mdp, period, played) for period, played in enumerate(choices)]
    cycle_cost = np.zeros(mdp.grid.count(0))
    for chain in reversed(chains):
        cycle_cost = chain.costs + chain.matrix @ cycle_cost
    return _fixed_point(mdp, [chain.matrix for chain in reversed(chains)], cycle_cost)


def _policy_iteration(mdp: MDP, restriction: Restriction | None) -> Tables:
    """Optimise an infinite horizon. One improvement is a backward pass over the whole cycle."""
    states = np.arange(mdp.grid.count(0))
    certain = np.ones(len(states))
    values = np.zeros(len(states))
    previous = None
    progress = Progress(f"Solving {mdp.model.slug()}")
    for done in range(MOST_ITERATIONS):
        progress(f"{done} improvements of the policy")
        tables = _backward_induction(mdp, values, restriction)
        if previous is not None and all(map(np.array_equal, tables.actions, previous)):
            break
        previous = tables.actions
        choices = [Choices(rows=states, actions=each, probabilities=certain) for each in previous]
        values = _cycle_values(mdp, choices)

    residual = abs(tables.values[0] - tables.values[-1]).max()
    return tables._replace(error=float((tables.error + residual) / _cycle_decay(mdp)))


def _stationary_occupancy(mdp: MDP, policy: Act) -> tuple[list[PeriodVisits], float]:
    """Return each period's visits, summed over all cycles, and the error in their cost.

    The mass in the first period is the initial one, plus all that comes round again.
    """
    choices = [mdp.grid.choices(policy, period) for period in range(mdp.grid.periods)]
    chains = [_chain(mdp, period, played) for period, played in enumerate(choices)]
    initial = mdp.initial_mass()
    first_mass = _fixed_point(mdp, [chain.matrix.T for chain in chains], initial)

    visits = []
    mass = first_mass
    for period, (chain, played) in enumerate(zip(chains, choices, strict=True)):
        pair_mass = mass[played.rows] * played.probabilities
        is_visited = pair_mass > 0
        visits.append(
            PeriodVisits(
                period=period,
                states=played.rows[is_visited],
                actions=played.actions[is_visited],
                mass=pair_mass[is_visited],
                cost=float(mass @ chain.costs),
            )
        )
        mass = chain.matrix.T @ mass

    residual = abs(initial + mass - first_mass).sum() + ROUNDING / _cycle_decay(mdp)
    worst_cycle_cost = sum(chain.costs.max() for chain in chains)
    return visits, float(residual * worst_cycle_cost / _cycle_decay(mdp))


def _cycle_decay(mdp: MDP) -> float:
    """Return 1 - discount^K, which is how much of a value one whole cycle discounts away."""
    return -math.expm1(mdp.grid.periods * math.log(mdp.model.gamma))


def _chain(mdp: MDP, period: int, played: Choices) -> _PeriodChain:
    """Average a period's costs and transitions over the actions that a policy plays."""
    size = mdp.grid.count(period)
    states, actions, probabilities = played
    costs = np.zeros(size)
    matrix = sparse.csr_array((size, size))
    for rows in mdp.matrix_blocks(len(states)):
        pair_costs, moves = mdp.matrix(period, states[rows], actions[rows])
        pairs = len(pair_costs)
        # By state and pair, the probability that the policy picks that pair there.
        places = states[rows], np.arange(pairs)
        mixing = sparse.csr_array((probabilities[rows], places), shape=(size, pairs))
        costs += mixing @ pair_costs
        matrix += mixing @ moves
    return _PeriodChain(costs=costs, matrix=mdp.model.gamma * matrix)


def _fixed_point(mdp: MDP, matrices: list[sparse.csr_array], constant: np.ndarray) -> np.ndarray:
    """Solve for the x that equals `constant` plus the matrices applied to x in turn."""

    def remainder(x: np.ndarray) -> np.ndarray:
        moved = x
        for matrix in matrices:
            moved = matrix @ moved
        return x - moved

    size = len(constant)
    operator = LinearOperator((size, size), remainder, dtype=float)
    reachable = 10 * ROUNDING / _cycle_decay(mdp)  # rounding grows with the condition number
    # The callers measure the residual themselves, so a solve cut short only widens the error.
    restart = min(size, GMRES_RESTART)
    solution, _ = gmres(operator, constant, rtol=reachable, restart=restart, maxiter=GMRES_CYCLES)
    return solution
