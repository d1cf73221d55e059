"""A model's problem in the forms that other solvers read, so that they can check our optima."""

from __future__ import annotations

import io
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.exact.cassandra import pomdp_text
from maintgym.exact.lookup import solver_for
from maintgym.exact.period_mdp.problem import PeriodMDP
from maintgym.exact.pomdp.problem import FactoredPOMDP

FORMAT_VERSION = 1
VERSION_WITH_DURATIONS = 2
"""A reader of version 1 would take such a problem for one of total cost."""
MAX_ENTRIES = 100_000_000  # of the transition matrix, in 12 bytes each
SAMPLED_PERIODS = 8
SAMPLED_PAIRS = 64
"""The matrix's size is first estimated from this many pairs in each of that many periods."""
_SPARSE_KEYS = ("format", "shape", "data", "indices", "indptr")
"""What `scipy.sparse.load_npz` reads."""

UNDISCOUNTED = (
    "The discount is 1, on which SARSOP aborts. Use a solver for finite horizons, or export with a "
    "discount just below 1."
)
SAMPLED_INITIAL = (
    "The initial distribution is estimated from draws. Give the solver `openings` to make it exact."
)


@dataclass(frozen=True, eq=False)
class TabularMDP:
    """A Markov decision process with every allowed state-action pair listed, as `mdp` returns it.

    The period is part of the state. The optimal values are the least solution of
    `V[s] = min over the pairs of s of (costs + discount * transitions @ V)`, and the optimum is
    `initial @ V`. The pairs are in order of their states, and every state has at least one.

    Attributes:
        transitions: A SciPy CSR array, with a row for each pair and a column for each next state.
            A row sums to less than 1 where the episode can end. It is not discounted.
        costs: Each pair's expected cost.
        states: Each pair's state, as an index.
        actions: Each pair's action, as the environment takes it: a number, or a row of them.
        initial: The probability of starting in each state.
        discount: The factor on each period's cost.
        observations: What the environment shows in each state.
        notes: Caveats, in sentences.
        durations: Each pair's expected time, if the criterion is the long-run cost per unit of time
            and not that total; else None.

    Example:
        >>> from maintgym import exact
        >>> problem = exact.mdp("inspection-planning")
        >>> problem.transitions.shape, problem.observations.shape
        ((540, 210), (210, 9))
    """

    transitions: sparse.csr_array
    costs: np.ndarray = field(repr=False)
    states: np.ndarray = field(repr=False)
    actions: np.ndarray = field(repr=False)
    initial: np.ndarray = field(repr=False)
    discount: float
    observations: np.ndarray = field(repr=False)
    notes: tuple[str, ...] = ()
    durations: np.ndarray | None = field(default=None, repr=False)


def mdp(env: EnvLike) -> TabularMDP:
    """Write out a period model or a table as a tabular MDP, for another solver to work on.

    Args:
        env: An environment, a model, a model's name or a scenario's path. A model of your own needs
            a `PeriodSolver`.

    Returns:
        The states, the allowed pairs, and their costs and transition probabilities.

    Raises:
        TooLargeError: There would be more than 100 million transition probabilities.
        InputError: The model is a renewal model or a POMDP, or has no solver.

    Example:
        >>> import numpy as np
        >>> from maintgym import exact
        >>> problem = exact.mdp("lot-sizing")
        >>> values = np.zeros(len(problem.initial))
        >>> first_pairs = np.searchsorted(problem.states, range(len(values)))
        >>> for period in range(10):
        ...     options = problem.costs + problem.discount * problem.transitions @ values
        ...     values = np.minimum.reduceat(options, first_pairs)
        >>> print(f"{problem.initial @ values:.2f}")
        3422.88
    """
    model = model_of(env)
    problem = solver_for(model).as_data()
    if isinstance(problem, TabularMDP):
        return problem
    if not isinstance(problem, PeriodMDP):
        raise InputError(
            f"{model.slug()} is a POMDP, since its wear is hidden. Write it to a file that ends in "
            ".pomdp, with the command maintgym export."
        )
    return _tabulated(problem)


def export(model: Model, path: str | os.PathLike[str]) -> tuple[Path, tuple[str, ...]]:
    """Write an MDP as `.npz`, or a POMDP as `.pomdp`. Return the path, and any caveats."""
    problem = solver_for(model).as_data()
    content = io.BytesIO()
    if isinstance(problem, FactoredPOMDP):
        _require_suffix(path, ".pomdp", reason=f"{model.slug()} is a POMDP")
        content.writelines(text.encode() for text in pomdp_text(problem, FORMAT_VERSION))
        notes = (UNDISCOUNTED,) if model.gamma == 1 else ()
        return write_atomically(path, content.getvalue()), notes

    _require_suffix(path, ".npz", reason=f"{model.slug()} is an MDP")
    table = mdp(model)
    arrays = {name: value for name, value in vars(table).items() if value is not None}
    del arrays["transitions"]
    arrays |= {name: getattr(table.transitions, name) for name in _SPARSE_KEYS}
    version = FORMAT_VERSION if table.durations is None else VERSION_WITH_DURATIONS
    arrays |= {"format_version": version, "model": model.slug()}
    np.savez_compressed(content, **arrays)
    return write_atomically(path, content.getvalue()), table.notes


def _require_suffix(path: str | os.PathLike[str], suffix: str, reason: str) -> None:
    if Path(path).suffix.lower() != suffix:
        raise InputError(f"{reason}, so the file's name must end in {suffix}.")


def _tabulated(problem: PeriodMDP[Model]) -> TabularMDP:
    """List every allowed pair, with the states numbered one period after another."""
    grid = problem.grid
    _check_entries(problem, _estimated_entries(problem))
    first_states = np.cumsum([0, *map(grid.count, range(grid.periods))])

    pair_states = []
    pair_actions = []
    costs = []
    transitions = []
    entries = 0
    for period in range(grid.periods):
        states, actions = np.nonzero(grid.allowed(period))
        pair_states.append(first_states[period] + states)
        pair_actions.append(grid.actions[actions])
        for rows in problem.matrix_blocks(len(states)):
            block_costs, moves = problem.matrix(period, states[rows], actions[rows])
            moves = _over_all_states(problem, period, moves, first_states)
            costs.append(block_costs)
            transitions.append(moves)
            entries += moves.nnz
            _check_entries(problem, entries)

    later_states = first_states[-1] - first_states[1]
    return TabularMDP(
        transitions=sparse.vstack(transitions, format="csr"),
        costs=np.concatenate(costs),
        states=np.concatenate(pair_states),
        actions=np.concatenate(pair_actions),
        initial=np.pad(problem.initial_mass(), (0, later_states)),
        discount=problem.model.gamma,
        observations=np.concatenate([grid.observations(t) for t in range(grid.periods)]),
        notes=(SAMPLED_INITIAL,) if problem.initial.draws else (),
    )


def _over_all_states(
    problem: PeriodMDP[Model], period: int, moves: sparse.csr_array, first_states: np.ndarray
) -> sparse.csr_array:
    """Widen a period's `moves` from the next period's states to those of all periods.

    `first_states` has the number of each period's first state, and then the count of all states.
    The last period leads back to the first, or nowhere.
    """
    shape = moves.shape[0], first_states[-1]
    is_last = period + 1 == problem.grid.periods
    if is_last and not problem.repeats:
        moves = sparse.csr_array(shape)
    offset = 0 if is_last else first_states[period + 1]
    columns = (moves.indices + offset).astype(np.int32)
    return sparse.csr_array((moves.data, columns, moves.indptr.astype(np.int32)), shape)


def _estimated_entries(problem: PeriodMDP[Model]) -> float:
    """Estimate the matrix's entries from a sample, so that too many can be refused at once."""
    grid = problem.grid
    rng = np.random.default_rng(0)
    sampled = np.unique(np.linspace(0, grid.periods - 1, SAMPLED_PERIODS).astype(int))
    by_period = []
    for period in sampled.tolist():
        states = rng.integers(grid.count(period), size=SAMPLED_PAIRS)
        allowed = grid.allowed(period, states)
        actions = (allowed * rng.random(allowed.shape)).argmax(axis=1)  # any allowed one

        row_lengths = []
        for rows in problem.matrix_blocks(len(states)):
            _, moves = problem.matrix(period, states[rows], actions[rows])
            row_lengths.append(np.diff(moves.indptr))
        ends_episode = period + 1 == grid.periods and not problem.repeats
        per_pair = 1 if ends_episode else np.concatenate(row_lengths)
        by_period.append(grid.count(period) * np.mean(allowed.sum(axis=1) * per_pair))
    return float(np.interp(range(grid.periods), sampled, by_period).sum())


def _check_entries(problem: PeriodMDP[Model], entries: float) -> None:
    """Refuse a transition matrix that has too many `entries`."""
    if entries > MAX_ENTRIES:
        rounded = float(f"{entries:.2g}")
        raise TooLargeError(
            f"This {problem.model.slug()} model is too large to export: it has about "
            f"{rounded:,.0f} transition probabilities or more, and the limit is "
            f"{MAX_ENTRIES:,}. Use fewer periods, states or machines."
        )
