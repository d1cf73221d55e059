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
    """The joint distribution of the next states, from each unit's own, with a row for each case."""
    rows = np.arange(len(factors[0]))
    targets, probabilities = np.zeros_like(rows), np.ones(len(rows))
    for factor in factors:  # each unit in turn splits every entry so far
        moves = factor[rows]
        entry, level = np.nonzero(moves)
        rows, targets = rows[entry], targets[entry] * factor.shape[1] + level
        probabilities = probabilities[entry] * moves[entry, level]
    shape = len(factors[0]), math.prod(factor.shape[1] for factor in factors)
    return sparse.csr_array((probabilities, (rows, targets)), shape)
