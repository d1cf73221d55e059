"""The optimum of a finite MDP whose state is seen, under each criterion.

| The problem                      | Method                                              |
|----------------------------------|-----------------------------------------------------|
| A horizon, or no cycle of states | Backward induction                                  |
| A discount                       | Modified policy iteration, with MacQueen's bounds   |
| The total until the end          | Policy iteration among the policies that surely end |
| The long-run average             | Multichain policy iteration                         |

All are in Puterman, Markov Decision Processes (1994).
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.tabular import graphs
from maintgym.envs.progress import Progress
from maintgym.exact.models.tabular import chains
from maintgym.exact.models.tabular.chains import ROUNDING, RewardProcess
from maintgym.exact.models.tabular.problem import SparseMDP

TOLERANCE = 1e-11
"""A change in value below this share of the largest is no improvement."""
MODIFIED_ROUNDS = 40
"""A discounted problem that needs more rounds gets exact policy iteration."""
SHARE = 0.01
"""A round's sweeps stop when their changes have shrunk to this share of the backup's."""
MOST_SWEEPS = 100
"""A round has at most this many sweeps."""
FIRST_SWEEPS = 50
"""This many sweeps of value iteration give policy iteration a sensible start."""
MOST_IMPROVEMENTS = 10_000


class Optimum(NamedTuple):
    """The optimal actions and values, with a row for each period; or just one, if stationary."""

    actions: np.ndarray
    values: np.ndarray
    ahead: np.ndarray
    """The values of the next state, from which `values` is one backup."""
    cost: float
    error: float
    steps: float
    """The expected steps that a cost is the sum of, or about as many."""
    gains: np.ndarray | None = None
    """Under the average criterion, each state's optimal rate. The values are then relative."""


def over_periods(problem: SparseMDP, periods: int) -> Optimum:
    """Solve a finite horizon by backward induction."""
    values = np.zeros((periods + 1, len(problem.initial)))
    actions = np.empty((periods, len(problem.initial)), np.int32)
    progress = Progress("Solving the table")
    for period in reversed(range(periods)):
        values[period], actions[period] = problem.backup(values[period + 1])
        progress(f"{periods - period:,} of {periods:,} periods")
    return Optimum(
        actions=actions,
        values=values[:-1],
        ahead=values[1:],
        cost=float(problem.initial @ values[0]),
        error=ROUNDING * periods * float(max(values.max(), -values.min())),
        steps=periods,
    )


def until_the_end(problem: SparseMDP) -> Optimum:
    """Minimise the total cost with no horizon, discounted or not."""
    order = chains.topological_order(problem.graph.indptr, problem.graph.indices)
    if len(order) == len(problem.initial):
        values, actions = problem.backup_in_order(order[::-1].copy())
        # At a cost of -1 a step, the least total gives the most expected steps.
        counting = replace(problem, costs=np.where(problem.playable, -1.0, np.inf))
        steps = -counting.backup_in_order(order[::-1].copy())[0].min()
        return _stationary(problem, actions, values, ROUNDING * steps * abs(values).max(), steps)
    return _discounted(problem) if problem.discount < 1 else _shortest_path(problem)


def _stationary(
    problem: SparseMDP, actions: np.ndarray, values: np.ndarray, error: float, steps: float
) -> Optimum:
    """Gather a stationary optimum, whose `values` are within `error` of the truth."""
    pairs = np.arange(len(values)) * problem.costs.shape[1] + actions
    backed_up = problem.pair_values(pairs, values[None], np.zeros(len(pairs), int))
    # The chosen action then has no regret, to the last bit.
    backed_up = np.where(problem.is_live, backed_up, 0)
    starts = problem.initial > 0
    return Optimum(
        actions=actions[None],
        values=backed_up[None],
        ahead=values[None],
        cost=float(problem.initial[starts] @ backed_up[starts]),
        error=float(error),
        steps=float(steps),
    )


# A discount.


def _discounted(problem: SparseMDP) -> Optimum:
    """Improve the policy until the bounds on the optimal values meet."""
    discount = problem.discount
    steps = 1 / (1 - discount)
    values = np.zeros(len(problem.initial))
    progress = Progress("Solving the table")
    last_actions = np.zeros(0)
    for number in itertools.count():
        backed_up, actions = problem.backup(values)
        # MacQueen: the optimum is between these shifts of the backup. An end has a change of 0.
        changes = backed_up - values
        low, high = discount * steps * changes.min(), discount * steps * changes.max()
        middle = np.where(problem.is_live, backed_up + (low + high) / 2, 0)
        scale = abs(middle).max()
        error = high - low + ROUNDING * steps * scale
        is_exact = number >= MODIFIED_ROUNDS
        is_settled = is_exact and np.array_equal(actions, last_actions)
        if high - low <= max(TOLERANCE, 10 * ROUNDING * steps) * scale or is_settled:
            break
        if number == MOST_IMPROVEMENTS:  # ties that rounding breaks by turns; the error is right
            break
        progress(f"the optimum to within {error:.2g}")

        if is_exact:
            chain = problem.chain(problem.rule_of(actions))
            values = chains.solve_transient(discount * chain.matrix, chain.costs)
            last_actions = actions
        else:
            start = middle if problem.is_live.all() else backed_up
            values = _partly_evaluated(problem, actions, start, np.ptp(changes))
    return _stationary(problem, actions, middle, error, steps)


def _partly_evaluated(
    problem: SparseMDP, actions: np.ndarray, values: np.ndarray, span: float
) -> np.ndarray:
    """Sweep under `actions` until the changes' span is a small share of the backup's `span`."""
    for number, swept in enumerate(problem.sweeps(actions, values), start=1):
        # Measuring the span costs nearly a sweep, so only every fourth is measured.
        if number == MOST_SWEEPS or (number % 4 == 0 and np.ptp(swept - values) <= SHARE * span):
            break
        values = swept
    return swept


# The total until the end.


def _shortest_path(problem: SparseMDP) -> Optimum:
    """Minimise an undiscounted total, where some policies may never end.

    A policy that goes on for ever at no cost counts as stopping. Any other that never ends has no
    total, so the search keeps to the pairs from which the end is sure.
    """
    reachable = graphs.reachable(problem.graph, problem.initial > 0)
    free = graphs.closed_pairs(problem.matrix, problem.costs == 0)
    can_stop = free.max(axis=1)
    usable, towards_end = _sure_to_end(problem, can_stop | ~problem.is_live)
    doomed = problem.is_live & ~usable.any(axis=1)
    if (doomed & (problem.initial > 0)).any():
        raise _no_total("No policy is sure to end an episode")
    if (problem.costs[doomed & reachable] < 0).any():
        raise _no_total("A policy can go on for ever among states that have rewards")
    search = replace(problem, costs=np.where(usable & reachable[:, None], problem.costs, np.inf))

    actions, stopping = _first_policy(search, can_stop, towards_end)
    for _ in _improvements():
        chain = search.chain(search.rule_of(actions, search.is_live & ~stopping))
        if _endless(chain).any():  # only a cycle that gains can be an improvement
            raise _no_total("A policy can gain without end")
        totals = chains.total_costs(chain.matrix, chain.costs)
        least, best = search.backup(totals.values)
        should_stop = can_stop & (least > 0)
        gains = totals.values - np.where(should_stop, 0, least)
        improves = gains > TOLERANCE * abs(totals.values).max()
        if not improves.any():
            break
        actions[improves] = best[improves]
        stopping[improves] = should_stop[improves]

    actions[stopping] = free.argmax(axis=1)[stopping]
    error = totals.error + gains.max(initial=0) * totals.steps
    return _stationary(
        problem, actions, np.where(doomed, np.inf, totals.values), error, totals.steps
    )


def _no_total(reason: str) -> InputError:
    return InputError(
        f"{reason}, so the total cost has no optimum. Give a discount, a horizon, or average=True."
    )


def _endless(chain: RewardProcess) -> np.ndarray:
    """Flag the states from which a chain can never reach one that has no successor."""
    is_end = np.diff(chain.matrix.indptr) == 0
    return ~graphs.reachable(chain.matrix.T.tocsr(), is_end)


def _sure_to_end(problem: SparseMDP, is_end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the pairs after which some policy surely reaches an end. Also return such a policy."""
    arriving = problem.matrix.tocsc()
    usable = problem.playable
    while True:
        reached, actions = _search_back(arriving.indptr, arriving.indices, usable, is_end)
        risks = (problem.matrix @ (~reached).astype(float)).reshape(usable.shape)
        is_safe = usable & reached[:, None] & (risks == 0)
        if np.array_equal(is_safe, usable):
            return usable, actions
        usable = is_safe


@jit
def _search_back(
    starts: np.ndarray, sources: np.ndarray, usable: np.ndarray, is_end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the states that can reach an end by usable pairs, and give each an action towards it."""
    reached = is_end.copy()
    actions = np.zeros(len(is_end), np.int32)
    queue = np.empty(len(is_end), np.int64)
    count = np.count_nonzero(is_end)
    queue[:count] = np.flatnonzero(is_end)
    done = 0
    while done < count:
        target = queue[done]
        done += 1
        for pair in sources[starts[target] : starts[target + 1]]:
            state, action = divmod(pair, usable.shape[1])
            if usable[state, action] and not reached[state]:
                reached[state] = True
                actions[state] = action
                queue[count] = state
                count += 1
    return reached, actions


def _first_policy(
    problem: SparseMDP, can_stop: np.ndarray, towards_end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the actions of a policy that surely ends, and the states in which it stops.

    It is greedy where that ends, since merely heading for the end may take astronomically long.
    """
    values = np.zeros(len(problem.initial))
    for _ in range(FIRST_SWEEPS):
        values, actions = problem.backup(values)
    stopping = can_stop & problem.is_live
    endless = _endless(problem.chain(problem.rule_of(actions, problem.is_live & ~stopping)))
    return np.where(endless, towards_end, actions), stopping


def _improvements() -> Iterator[int]:
    """Count the rounds of policy iteration, show progress, and give up after too many."""
    progress = Progress("Solving the table")
    for number in range(MOST_IMPROVEMENTS):
        progress(f"{number:,} improvements of the policy")
        yield number
    raise TooLargeError(
        f"Policy iteration has not settled after {MOST_IMPROVEMENTS:,} rounds. Give a discount."
    )


# The long-run average.


def long_run(problem: SparseMDP) -> Optimum:
    """Minimise the long-run cost rate: first each state's rate, and then its relative value."""
    states = np.arange(len(problem.initial))
    # A state with no action is never reached. Looping on itself keeps it out of the way.
    idle = (~problem.is_live).astype(float)
    actions = problem.costs.argmin(axis=1)
    for _ in _improvements():
        chain = problem.chain(problem.rule_of(actions))
        looping = sparse.csr_array(chain.matrix + sparse.diags_array(idle))
        looping.eliminate_zeros()
        process = RewardProcess(matrix=looping, costs=chain.costs, durations=chain.durations + idle)
        rates = chains.long_run_rates(process)

        next_gains = (problem.matrix @ rates.gains).reshape(problem.costs.shape)
        next_gains[~problem.playable] = np.inf
        slack = TOLERANCE * abs(rates.gains).max()
        keeps_rate = next_gains <= next_gains.min(axis=1, keepdims=True) + slack
        relative = problem.action_values(rates.values) - rates.gains[:, None] * problem.durations
        options = np.where(keeps_rate, relative, np.inf)
        best = options.argmin(axis=1)

        improves = ~keeps_rate[states, actions]
        if not improves.any():
            slack = TOLERANCE * (abs(rates.values).max() + abs(chain.costs).max())
            improves = options[states, best] < options[states, actions] - slack
        if not improves.any():
            break
        actions[improves] = best[improves]

    live = problem.is_live
    shortfall = (relative[live, actions[live]] - options[live, best[live]]).max()
    return Optimum(
        actions=actions[None],
        values=np.where(live, relative[states, actions], 0)[None],
        ahead=rates.values[None],
        cost=float(problem.initial @ rates.gains),
        error=rates.error + float(shortfall / chain.durations[live].mean()),
        steps=float(1 / chain.durations[live].mean()),
        gains=rates.gains,
    )
