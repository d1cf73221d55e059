"""Expectations over units that move independently, without building their joint matrix."""

import math

import numpy as np
from scipy import sparse


def along_each_axis(matrices: list[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    """Multiply each axis of `tensor` by its matrix, as their Kronecker product would."""
    for matrix in matrices:
        # Each product takes the first axis and leaves it last, so all come round in turn.
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T.astype(tensor.dtype)
    return tensor.reshape([len(matrix) for matrix in matrices])


def product_rows(factors: list[np.ndarray]) -> sparse.csr_array:
    """Return the joint distribution of the units' next states, with a row for each case.

    Each factor is one unit's own distribution, by case and next state. A joint state has a digit
    for each unit, the first one highest.
    """
    cases = len(factors[0])
    rows = np.arange(cases)
    targets = np.zeros_like(rows)
    probabilities = np.ones(cases)
    for factor in factors:  # each unit in turn splits every entry so far
        moves = factor[rows]
        entry, level = np.nonzero(moves)
        rows = rows[entry]
        targets = targets[entry] * factor.shape[1] + level
        probabilities = probabilities[entry] * moves[entry, level]

    joint_states = math.prod(factor.shape[1] for factor in factors)
    return sparse.csr_array((probabilities, (rows, targets)), shape=(cases, joint_states))
