"""One Bellman backup on a product of belief grids.

    V'(x) = c(x) + min over a of [cost(a) + discount * sum over y of prod_i P_i[a_i](x_i, y_i) V(y)]

A node x names a grid point for each component, and P_i is component i's chain on its own points.

The sum is taken one component at a time, depth first. With the points of the first few components
fixed, each choice of their operations leaves a table over the other components: a candidate. All
that follows is averaging, so a candidate that is nowhere below another cannot win, and is dropped.
Few of the 3^n actions then reach the last component.

An operation is what is done to one component, and operation 0 is to wait. An action has a digit for
each component's operation, the first one highest. The setup is paid once if any does not wait.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.engine.compiling import compiled, jit
from maintgym.envs.engine.threads import KERNEL_OPTIONS, in_parts
from maintgym.exact.kronecker import along_each_axis
from maintgym.exact.pomdp.problem import OPERATIONS, FactoredPOMDP

NODES_AT_ONCE = 250_000
PARTS = 12
"""The threads share about this many parts, or fewer if a part would be under `NODES_AT_ONCE`."""


class _Chains(NamedTuple):
    """Every P_i as one sparse matrix, with a row for each component, point and operation."""

    first_rows: np.ndarray
    """Each component's first row."""
    starts: np.ndarray
    """Where each row's entries begin in `targets` and `probabilities`."""
    targets: np.ndarray
    """Each entry's next point."""
    probabilities: np.ndarray
    costs: np.ndarray
    """By whether the setup is still to pay, component and operation."""
    setup_cost: np.floating
    round_down: np.floating
    """A factor slightly below 1, so that rounding cannot raise a result."""
    sizes: np.ndarray
    """The number of each component's points."""
    spans: np.ndarray
    """The length of a candidate at each depth."""


class _Candidates(NamedTuple):
    """The candidates at each depth of the walk. At depth 0 there is one, which is V itself."""

    tables: np.ndarray
    """Room for all of the deeper ones."""
    counts: np.ndarray
    """By depth."""
    places: np.ndarray
    """By depth and candidate, where it begins in `tables`. Free places follow those in use."""
    actions: np.ndarray
    """By depth and candidate, the operations so far, as digits. It is 0 if all have waited."""


class GridBackup:
    """The backup on given grids. Call it on the values at all nodes.

    For each component, `points` has its beliefs by point and state, and `chains` has its P_i by
    point, operation and next point.
    """

    def __init__(
        self, problem: FactoredPOMDP, points: list[np.ndarray], chains: list[np.ndarray]
    ) -> None:
        real = problem.precision
        self._state_costs = along_each_axis(points, problem.state_costs.astype(real)).ravel()

        costs = problem.operation_costs
        if len(chains) == 1:  # the kernel wants two axes, so it gets an idle component
            chains = [np.ones((1, OPERATIONS, 1)), *chains]
            costs = np.pad(costs, ((1, 0), (0, 0)))
        with_setup = costs + problem.setup_cost * (np.arange(OPERATIONS) > 0)

        chains = [problem.discount * chains[0], *chains[1:]]
        matrices = [sparse.csr_array(chain.reshape(-1, len(chain))) for chain in chains]
        row_lengths = [np.diff(matrix.indptr) for matrix in matrices]
        sizes = np.array([len(chain) for chain in chains])
        # No term is negative, so each product and each sum adds at most one unit of roundoff.
        longest_sums = [max(int(lengths.max()), problem.states) for lengths in row_lengths]
        roundings = sum(terms + 4 for terms in longest_sums) + 4

        self._chains = _Chains(
            first_rows=OPERATIONS * (sizes.cumsum() - sizes),
            starts=np.concatenate([[0], *row_lengths]).cumsum().astype(np.uint32),
            targets=np.concatenate([matrix.indices for matrix in matrices]).astype(np.uint32),
            probabilities=np.concatenate([matrix.data for matrix in matrices]).astype(real),
            costs=np.array([costs, with_setup], real),
            setup_cost=real(problem.setup_cost),
            round_down=real(1 - roundings * problem.unit_roundoff),
            sizes=sizes,
            spans=sizes[::-1].cumprod()[::-1].copy(),
        )

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the backup of the flat `values`, rounded down, and each node's best action."""
        chains = self._chains
        results = np.empty_like(values)
        actions = np.empty(len(values), np.uint16)

        def job(first_points: slice) -> None:
            candidates = _room_for_candidates(chains, values.dtype)
            point = np.full_like(chains.sizes, first_points.start)
            stop = first_points.stop
            _walk(chains, candidates, point, stop, values, self._state_costs, results, actions)

        # The threads share out the first component's points.
        points_at_once = max(1, NODES_AT_ONCE // chains.spans[1], chains.sizes[0] // PARTS)
        in_parts(job, chains.sizes[0], points_at_once)
        return results, actions


def _room_for_candidates(chains: _Chains, real: np.dtype) -> _Candidates:
    """Allocate one thread's candidates, with room for every choice of operations at each depth."""
    most_candidates = OPERATIONS ** np.arange(len(chains.sizes))
    room = most_candidates * chains.spans
    room[0] = 0  # the only candidate there is V, which is read where it is
    depth_starts = room.cumsum() - room
    places = depth_starts[:, None] + chains.spans[:, None] * np.arange(most_candidates[-1])
    return _Candidates(
        tables=np.empty(room.sum(), real),
        counts=np.ones_like(chains.sizes),
        places=places,
        actions=np.zeros_like(places),
    )


@compiled
def _average(chains: _Chains, row: int, cost: float, source: np.ndarray, table: np.ndarray) -> None:
    """Set `table` to `cost` plus the mean of `source` along its first axis, by a row of P_i."""
    span = len(table)
    for j in range(span):
        table[j] = cost
    for entry in range(chains.starts[row], chains.starts[row + 1]):
        probability = chains.probabilities[entry]
        start = np.int64(chains.targets[entry]) * span
        part = source[start : start + span]
        for j in range(span):
            table[j] += probability * part[j]


@compiled
def _is_dominated(table: np.ndarray, rival: np.ndarray, handicap: np.floating) -> bool:
    """Return whether `table` is nowhere below `rival` plus the `handicap`."""
    # The ends often settle it. The loop has no early exit, so that it is vectorised.
    if table[0] < rival[0] + handicap or table[-1] < rival[-1] + handicap:
        return False
    below = False
    for j in range(len(table)):
        below |= table[j] < rival[j] + handicap
    return not below


@compiled
def _admit(chains: _Chains, candidates: _Candidates, depth: int) -> None:
    """Keep the new candidate, which stands just past the last, unless another dominates it.

    Drop those that it dominates.
    """
    places = candidates.places[depth]
    actions = candidates.actions[depth]
    span = chains.spans[depth]
    new = candidates.counts[depth]
    zero = chains.setup_cost - chains.setup_cost  # in the precision of the tables
    table = candidates.tables[places[new] : places[new] + span]
    for old in range(new - 1, -1, -1):
        rival = candidates.tables[places[old] : places[old] + span]
        # Only the candidate that has waited throughout may still have the setup to pay. It comes
        # first, so the new one is never that.
        handicap = zero if actions[old] else chains.setup_cost
        if _is_dominated(table, rival, handicap):
            candidates.counts[depth] = new
            return
        if _is_dominated(rival, table, zero):
            freed = places[old]
            for k in range(old, new):
                places[k] = places[k + 1]
                actions[k] = actions[k + 1]
            places[new] = freed
            new -= 1
    candidates.counts[depth] = new + 1


@compiled
def _branch(
    chains: _Chains, candidates: _Candidates, depth: int, point: int, tables: np.ndarray
) -> None:
    """Make the next depth's candidates, by trying each operation of this depth's component.

    That component is at `point`, and `tables` holds this depth's candidates.
    """
    candidates.counts[depth + 1] = 0
    for k in range(candidates.counts[depth]):
        source = tables[candidates.places[depth, k] :]
        action_so_far = candidates.actions[depth, k]
        for operation in range(OPERATIONS):
            new = candidates.counts[depth + 1]
            place = candidates.places[depth + 1, new]
            row = chains.first_rows[depth] + OPERATIONS * point + operation
            cost = chains.costs[int(action_so_far == 0), depth, operation]
            table = candidates.tables[place : place + chains.spans[depth + 1]]
            _average(chains, row, cost, source, table)
            candidates.actions[depth + 1, new] = OPERATIONS * action_so_far + operation
            _admit(chains, candidates, depth + 1)


@compiled
def _finish(
    chains: _Chains, candidates: _Candidates, results: np.ndarray, actions: np.ndarray
) -> None:
    """At each point of the last component, find the best candidate and operation.

    Their cost goes in `results`, and the whole action in `actions`.
    """
    depth = len(chains.sizes) - 1
    starts = chains.starts[chains.first_rows[depth] :]
    for k in range(candidates.counts[depth]):
        table = candidates.tables[candidates.places[depth, k] :]
        action_so_far = candidates.actions[depth, k]
        costs = chains.costs[int(action_so_far == 0), depth]
        for point in range(len(results)):
            best = results[point]
            best_action = actions[point]
            for operation in range(OPERATIONS):
                row = np.uint32(OPERATIONS * point + operation)
                total = costs[operation]
                for entry in range(starts[row], starts[row + np.uint32(1)]):
                    total += chains.probabilities[entry] * table[chains.targets[entry]]
                if total < best or k + operation == 0:  # `results` holds nothing before the first
                    best = total
                    best_action = np.uint16(OPERATIONS * action_so_far + operation)
            results[point] = best
            actions[point] = best_action


def _walk_nodes(
    chains: _Chains,
    candidates: _Candidates,
    point: np.ndarray,
    stop: int,
    values: np.ndarray,
    state_costs: np.ndarray,
    results: np.ndarray,
    actions: np.ndarray,
) -> None:
    """Back up the nodes in order, until the first component's point reaches `stop`.

    `point` holds each component's point as the walk goes, and its first entry says where to start.
    The last four arrays are by node.
    """
    depth = 0
    last = len(point) - 1
    node = point[0] * chains.spans[1]
    while point[0] < stop:
        if depth < last and point[depth] < chains.sizes[depth]:
            _branch(chains, candidates, depth, point[depth], candidates.tables if depth else values)
            depth += 1
            point[depth] = 0
            continue

        if depth == last:
            end = node + chains.sizes[last]
            least = results[node:end]
            costs = state_costs[node:end]
            _finish(chains, candidates, least, actions[node:end])
            for j in range(len(least)):
                least[j] = (least[j] + costs[j]) * chains.round_down
            node = end
        depth -= 1
        point[depth] += 1


_walk = jit(_walk_nodes, **KERNEL_OPTIONS)
