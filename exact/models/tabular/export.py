"""Lists a table's pairs for other solvers, in the form that `exact.mdp` gives for every model."""

import numpy as np
from scipy import sparse

from maintgym.envs.errors import TooLargeError
from maintgym.envs.models.tabular import Tabular
from maintgym.exact.export import MAX_ENTRIES, TabularMDP
from maintgym.exact.models.tabular.problem import SparseMDP


def exported(model: Tabular, problem: SparseMDP) -> TabularMDP:
    """List the playable pairs. Terminal states are left out, and any period joins the state."""
    live = np.flatnonzero(problem.is_live)
    pairs = np.flatnonzero(problem.playable)
    matrix = problem.matrix[pairs][:, live]
    matrix.sum_duplicates()
    periods = model.periods or 1
    if matrix.nnz * periods > MAX_ENTRIES:
        raise TooLargeError(
            f"periods: the export would have {matrix.nnz * periods:,} transition probabilities, "
            f"and the limit is {MAX_ENTRIES:,}. Export the model without its horizon."
        )
    if model.periods:
        # Each period leads to the next, and the last leads nowhere.
        matrix = sparse.kron(sparse.eye_array(periods, k=1), matrix, format="csr")

    states, numbers = np.divmod(pairs, problem.costs.shape[1])
    first_states = len(live) * np.arange(periods)
    known = [model.known_rows(live, period) for period in range(periods)]
    unobserved = " and ".join(feature.name for feature in model.declared.unobserved)
    note = f"The observations end with the {unobserved}, which an agent must work out for itself."
    return TabularMDP(
        transitions=sparse.csr_array(matrix),
        costs=np.tile(problem.costs.ravel()[pairs], periods),
        states=np.add.outer(first_states, live.searchsorted(states)).ravel(),
        actions=model.interface.actions.numbered(np.tile(numbers, periods)),
        initial=np.pad(problem.initial[live], (0, first_states[-1])),
        discount=problem.discount,
        observations=np.concatenate(known),
        notes=(note,) if unobserved else (),
        durations=problem.durations.ravel()[pairs] if model.average else None,
    )
