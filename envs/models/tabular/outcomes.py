"""A finite MDP's outcomes, as one list; and the checks that turn a user's matrices into it.

State s and action a make the pair s * actions + a. A pair that cannot be played has no outcomes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.errors import InputError, TooLargeError

MAX_STATES = 2**24
"""A state's number must be exact in float32."""
MAX_PAIRS = 100_000_000
MAX_OUTCOMES = 100_000_000
"""Each takes about 70 bytes, between the model and its solver."""
SUM_SLACK = 1e-6
"""How far probabilities may sum from 1."""


class OutcomeList(NamedTuple):
    """What can follow each pair. Two outcomes may lead to one state, at different costs."""

    starts: np.ndarray
    """Pair k has the outcomes from `starts[k]` up to `starts[k + 1]`."""
    targets: np.ndarray
    probabilities: np.ndarray
    costs: np.ndarray
    durations: np.ndarray
    failures: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        """The pair that each outcome follows."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return each pair's expectation of a value that is given for each outcome."""
        return np.bincount(self.pairs, self.probabilities * values, len(self.starts) - 1)

    def matrix(self, states: int) -> sparse.csr_array:
        """Return the transition probabilities, with a row for each pair."""
        parts = self.probabilities, self.targets, self.starts
        return sparse.csr_array(parts, shape=(len(self.starts) - 1, states))

    def of_pairs(self, pairs: np.ndarray) -> "OutcomeList":
        """Return a list whose k-th pair has the outcomes of `pairs[k]`."""
        counts = self.starts[pairs + 1] - self.starts[pairs]
        starts = np.append(0, counts.cumsum())
        picks = np.arange(starts[-1]) + np.repeat(self.starts[pairs] - starts[:-1], counts)
        return OutcomeList(
            starts=starts,
            targets=self.targets[picks],
            probabilities=self.probabilities[picks],
            costs=self.costs[picks],
            durations=self.durations[picks],
            failures=self.failures[picks],
        )


def checked_matrices(given: Any) -> tuple[sparse.csr_array, ...]:
    """Turn the field `transitions` into a square sparse matrix for each action."""
    if isinstance(given, np.ndarray) and given.ndim == 3:
        _check_shape(len(given), given.shape[1:])
    if sparse.issparse(given) or not isinstance(given, Sequence | np.ndarray) or not len(given):
        raise InputError("transitions must list a matrix for each action, by state and next state.")
    matrices: list[sparse.csr_array] = []
    for action, matrix in enumerate(given):
        if isinstance(matrix, dict):  # as `to_dict` has it
            parts = matrix["data"], matrix["indices"], matrix["indptr"]
            matrix = sparse.csr_array(parts, shape=(len(matrix["indptr"]) - 1,) * 2)
            matrix.check_format()
        elif not sparse.issparse(matrix):
            matrix = numbers(f"transitions[{action}]", matrix)
        _check_shape(len(given), matrix.shape)
        if matrices and matrix.shape != matrices[0].shape:
            raise InputError(
                f"transitions[{action}] has shape {matrix.shape}, and transitions[0] has "
                f"{matrices[0].shape}. Give every action the same states."
            )
        matrices.append(sparse.csr_array(matrix, dtype=float, copy=True))
        matrices[-1].sum_duplicates()
        matrices[-1].eliminate_zeros()
        if sum(each.nnz for each in matrices) > MAX_OUTCOMES:
            raise TooLargeError(f"transitions has over {MAX_OUTCOMES:,} entries, the limit.")
    return tuple(matrices)


def _check_shape(actions: int, shape: tuple[int, ...]) -> None:
    """Refuse a transition matrix that is not square, is empty, or is past the limits."""
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(
            f"transitions has a matrix of shape {shape}. It must be indexed by action, state and "
            "next state. If the state comes first in yours, give transitions.swapaxes(0, 1)."
        )
    if shape[0] > MAX_STATES or shape[0] * actions > MAX_PAIRS:
        raise TooLargeError(
            f"transitions has {shape[0]:,} states and {actions:,} actions. The limits are "
            f"{MAX_STATES:,} states and {MAX_PAIRS:,} pairs of state and action."
        )


def numbers(name: str, given: object) -> np.ndarray:
    """Copy a field's value into an array of floats."""
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r:.60}.") from None


def by_pair(name: str, given: object, shape: tuple[int, int]) -> np.ndarray:
    """Check that a field has a value for each state and action. One number stands for all."""
    values = numbers(name, given)
    if values.shape not in (shape, ()):
        raise InputError(
            f"{name} has shape {values.shape}. It needs a row for each of the {shape[0]:,} states, "
            f"and a column for each of the {shape[1]:,} actions."
        )
    return np.broadcast_to(values, shape).copy()


def checked_initial(given: object, terminal: np.ndarray) -> np.ndarray:
    """Turn the field `initial`, a state or a distribution, into each state's probability."""
    states = len(terminal)
    values = numbers("initial", given)
    if values.ndim == 0 and values % 1 == 0 and 0 <= values < states:
        values = (np.arange(states) == values).astype(float)
    if values.shape != (states,) or not (values.min() >= 0 and abs(values.sum() - 1) <= SUM_SLACK):
        raise InputError(
            f"initial must be a state from 0 to {states - 1}, or {states:,} probabilities that sum "
            f"to 1; not {given!r:.60}."
        )
    if values[terminal].any():
        state = np.flatnonzero(terminal & (values > 0))[0]
        raise InputError(f"initial includes state {state}, which is terminal. Start in another.")
    return values


def checked_terminal(given: object, states: int) -> np.ndarray:
    """Turn the field `terminal`, a list of states or a flag for each, into a flag for each."""
    values = np.asarray(sorted(given) if isinstance(given, set | frozenset) else given)
    if values.dtype == bool and values.shape == (states,):
        return values.copy()
    is_list = values.ndim <= 1 and (values.dtype.kind in "iu" or not values.size)
    if not is_list or np.any((values < 0) | (values >= states)):
        raise InputError(
            f"terminal must list states from 0 to {states - 1}, or be True or False for each "
            f"state; not {given!r:.60}."
        )
    # With only one or two states, such values could be a true list of states.
    if values.size == states > 2 and values.max() <= 1:
        raise InputError("terminal looks like flags. Give them as True and False, not as 1 and 0.")
    flags = np.zeros(states, bool)
    flags[values.astype(int)] = True
    return flags


def listed(
    matrices: Sequence[sparse.csr_array],
    costs: np.ndarray,
    durations: np.ndarray,
    failures: np.ndarray,
    playable: np.ndarray,
) -> OutcomeList:
    """List the outcomes of the `playable` pairs, each with its pair's cost, time and failures."""
    states, actions = playable.shape
    stacked = sparse.vstack(matrices, format="csr")
    # The last three columns here only hold a place. The real ones are put in at the end.
    by_action = OutcomeList(
        starts=np.append(stacked.indptr, stacked.nnz).astype(np.int64),  # and one empty pair
        targets=stacked.indices.astype(np.int32),
        probabilities=stacked.data,
        costs=stacked.data,
        durations=stacked.data,
        failures=stacked.data,
    )
    rows = np.arange(states)[:, None] + states * np.arange(actions)
    outcomes = by_action.of_pairs(np.where(playable, rows, states * actions).ravel())

    pairs = outcomes.pairs
    sums = np.bincount(pairs, outcomes.probabilities, playable.size)
    is_negative = np.bincount(pairs, outcomes.probabilities < 0, playable.size) > 0
    # The negated comparisons also catch NaN.
    for is_faulty, fault in (
        (is_negative, "transitions has a probability below 0"),
        (~(abs(sums - 1) <= SUM_SLACK), "transitions has probabilities that do not sum to 1"),
        (~np.isfinite(costs), "costs has no finite number"),
        (~(np.isfinite(durations) & (durations >= 0)), "durations has no number of 0 or more"),
        (~(np.isfinite(failures) & (failures >= 0)), "failures has no number of 0 or more"),
    ):
        _refuse_any(is_faulty.reshape(playable.shape) & playable, fault)
    return outcomes._replace(
        probabilities=outcomes.probabilities / sums[pairs],
        costs=costs.ravel()[pairs],
        durations=durations.ravel()[pairs],
        failures=failures.ravel()[pairs],
    )


def _refuse_any(is_faulty: np.ndarray, fault: str) -> None:
    """Raise an error that names the first faulty pair of state and action, if there is one."""
    if is_faulty.any():
        state, action = np.argwhere(is_faulty)[0]
        raise InputError(
            f"{fault} for state {state} and action {action}. Correct it, or rule that pair out "
            "with allowed or terminal."
        )
