"""Which states a finite MDP's policies can reach, and where they can stay for ever.

These depend only on which transitions are possible, and each takes time in proportion to their
number.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.tabular.outcomes import OutcomeList

MOST_RENEWAL_TRIALS = 20


def state_graph(outcomes: OutcomeList, states: int) -> sparse.csr_array:
    """Return a matrix with an entry wherever some action can lead from a state to another."""
    actions = (len(outcomes.starts) - 1) // states
    parts = outcomes.probabilities, outcomes.targets, outcomes.starts[::actions]
    return sparse.csr_array(parts, shape=(states, states))


def reachable(graph: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """Flag the states that can be reached from the flagged `sources`, themselves included."""
    return _reachable(graph.indptr, graph.indices, sources)


@jit
def _reachable(starts: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Flag the states that a breadth-first search from the `sources` reaches."""
    reached = sources.copy()
    queue = np.empty(len(sources), np.int64)
    count = np.count_nonzero(sources)
    queue[:count] = np.flatnonzero(sources)
    done = 0
    while done < count:
        state = queue[done]
        done += 1
        for target in targets[starts[state] : starts[state + 1]]:
            if not reached[target]:
                reached[target] = True
                queue[count] = target
                count += 1
    return reached


def closed_pairs(matrix: sparse.csr_array, usable: np.ndarray) -> np.ndarray:
    """Flag the pairs by which a policy can keep to the `usable` ones for ever, with certainty.

    `matrix` has a row for each pair. `usable` and the result are by state and action.
    """
    arriving = matrix.tocsc()
    return _closed_pairs(arriving.indptr, arriving.indices, usable)


@jit
def _closed_pairs(starts: np.ndarray, sources: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Drop each state with no usable pair, and then each pair that can lead to a dropped state."""
    states, actions = usable.shape
    kept = usable.copy()
    pairs_left = kept.sum(axis=1)
    queue = np.empty(states, np.int64)
    count = np.count_nonzero(pairs_left == 0)
    queue[:count] = np.flatnonzero(pairs_left == 0)
    done = 0
    while done < count:
        dropped = queue[done]
        done += 1
        for pair in sources[starts[dropped] : starts[dropped + 1]]:
            state, action = divmod(pair, actions)
            if kept[state, action]:
                kept[state, action] = False
                pairs_left[state] -= 1
                if pairs_left[state] == 0:
                    queue[count] = state
                    count += 1
    return kept


def closed_classes(graph: sparse.csr_array) -> np.ndarray:
    """Number the classes of states that a chain never leaves, and give all other states -1."""
    count, labels = csgraph.connected_components(graph, connection="strong")
    sources = np.repeat(labels, np.diff(graph.indptr))
    is_closed = np.ones(count, bool)
    is_closed[sources[sources != labels[graph.indices]]] = False
    return np.where(is_closed[labels], (is_closed.cumsum() - 1)[labels], -1)


def renewal_state(
    matrix: sparse.csr_array, playable: np.ndarray, initial: np.ndarray
) -> int | None:
    """Find a state that every policy returns to again and again; or None.

    The likeliest initial state is tried first. If some policy can avoid a state for ever, the
    answer can only be among the states that this policy keeps to.
    """
    candidates = playable.any(axis=1)
    for _ in range(MOST_RENEWAL_TRIALS):
        if not candidates.any():
            break
        state = int(np.where(candidates, initial, -1).argmax())
        usable = playable.copy()
        usable[state] = False
        avoiding = closed_pairs(matrix, usable)
        if not avoiding.any():
            return state
        kept_to = avoiding.any(axis=1)
        chosen = np.arange(len(playable)) * playable.shape[1] + avoiding.argmax(axis=1)
        candidates &= kept_to & (closed_classes(matrix[chosen]) >= 0)
    return None
