"""Expectations over units that move independently, without building their joint matrix."""

import numpy as np


def along_each_axis(matrices: list[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    """Multiply each axis of `tensor` by its matrix, as their Kronecker product would."""
    for matrix in matrices:
        # Each product takes the first axis and leaves it last, so all come round in turn.
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T.astype(tensor.dtype)
    return tensor.reshape([len(matrix) for matrix in matrices])
