"""A small perceptron on the ramps of an observation, with its gradients written out.

At this size torch's work for each call outweighs the arithmetic, and holds Python's lock.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from maintgym.agents.learner import Weights
from maintgym.agents.ramps import ramps
from maintgym.envs.core.features import Feature
from maintgym.envs.engine.compiling import jit

ROWS_AT_ONCE = 1024  # so that a layer's outputs stay in the processor's cache
_kernel = functools.partial(jit, nogil=True, fastmath=True, error_model="numpy")


class Network:
    """Each layer is one matrix. The last of its inputs is always 1, and stands in for a bias."""

    def __init__(
        self,
        features: Sequence[Feature],
        most_ramps: int,
        widths: Sequence[int],
        outputs: int,
        rng: np.random.Generator,
    ) -> None:
        column, slope, offset = ramps(features, most_ramps, countdown=True)
        self._ramps = np.array(column, np.uint32), *np.array([slope, offset], np.float32)
        sizes = [len(column) + 1, *widths]
        self.layers = [
            rng.standard_normal(shape, np.float32) * math.sqrt(2 / shape[0])
            for shape in itertools.pairwise(sizes)
        ]
        self.layers.append(np.zeros((sizes[-1], outputs), np.float32))

    def inputs(self, observations: np.ndarray) -> list[np.ndarray]:
        """What each layer is given, for a batch of observations."""
        found = [_coded(np.ascontiguousarray(observations, np.float32), *self._ramps)]
        for layer in self.layers[:-1]:
            found.append(found[-1] @ layer)
            _rectify(found[-1])
        return found

    def outputs(self, inputs: list[np.ndarray]) -> np.ndarray:
        return inputs[-1] @ self.layers[-1]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        parts = np.split(observations, range(ROWS_AT_ONCE, len(observations), ROWS_AT_ONCE))
        return np.concatenate([self.outputs(self.inputs(part)) for part in parts])

    def gradients(self, inputs: list[np.ndarray], by_output: np.ndarray) -> list[np.ndarray]:
        """A loss's gradient in each layer, from its gradient in the outputs."""
        passed, found = by_output.astype(np.float32), []
        for number in reversed(range(len(self.layers))):
            found.append(inputs[number].T @ passed)
            if number:
                passed = np.dot(passed, self.layers[number].T)
                passed *= inputs[number] > 0
                passed[:, -1] = 0
        return found[::-1]

    def weights(self) -> Weights:
        return {f"layer.{number}": layer.copy() for number, layer in enumerate(self.layers)}

    def load(self, weights: Weights) -> None:
        for number, layer in enumerate(self.layers):
            if weights[f"layer.{number}"].shape != layer.shape:
                raise ValueError("the network does not fit the model")
            layer[:] = weights[f"layer.{number}"]


@_kernel
def _coded(
    observations: np.ndarray, column: np.ndarray, slope: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    half = np.float32(0.5)
    coded = np.empty((len(observations), len(column) + 1), np.float32)
    for i in range(len(observations)):
        for j in range(len(column)):
            coded[i, j] = observations[i, column[j]]
        for j in range(len(column)):  # apart from the loop above, so that it is vectorised
            coded[i, j] = min(max(coded[i, j] * slope[j] - offset[j] - half, -half), half)
        coded[i, -1] = 1
    return coded


@_kernel
def _rectify(sums: np.ndarray) -> None:
    for i in range(len(sums)):
        for j in range(sums.shape[1]):
            sums[i, j] = max(sums[i, j], np.float32(0))
        sums[i, -1] = 1
