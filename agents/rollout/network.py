"""A small multilayer perceptron on thermometer-encoded observations, with explicit gradients.

At this size torch's work for each call outweighs the arithmetic, and holds the GIL.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from maintgym.agents.encoding import thermometer_code, unit_code
from maintgym.agents.learner import Settings, Weights
from maintgym.envs.core.features import columns
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import jit

ROWS_AT_ONCE = 1024  # so that a layer's outputs stay in the processor's cache
_kernel = functools.partial(jit, nogil=True, fastmath=True, error_model="numpy")

MOMENTUM, MEMORY = 0.9, 0.99
"""How much is kept at each step of the mean gradient, and of its mean square."""
STEPS_AN_AXIS = 40
"""How long the axes are kept, since finding them costs many steps' time."""
MOST_INPUTS = 600
"""A wider layer keeps its own axes, since the cost of finding them grows as the cube."""
LEAST_SIZE = 1e-7
"""Gradients well below this are taken for rounding, and are not scaled up."""


class InputCoding:
    """Codes observations: the shared fields, then each unit's own, and last a 1.

    A network takes that as it is; or for `binned` components, with the sum over the units.
    """

    def __init__(self, model: Model, most_levels: int) -> None:
        team = model.declared.components
        self.units = unit_code(team) if team and team.binned else None
        features = team.shared if team and self.units else model.features
        column, slope, offset = thermometer_code(features, most_levels, countdown=True)
        self._code = np.array(column, np.uint32), *np.array([slope, offset], np.float32)
        self.shared = len(
            thermometer_code(team.shared if team else features, most_levels, True).column
        )
        own = len(self.units.offsets) if self.units else 0
        self.inputs = len(column) + own + 1
        self.width = len(column) + (own * len(self.units.columns) if self.units else 0) + 1

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        observations = np.ascontiguousarray(observations, np.float32)
        coded = _coded(observations, *self._code)
        return _with_units(observations, coded, *self.units[:3]) if self.units else coded

    def pooled(self, coded: np.ndarray) -> np.ndarray:
        if not self.units:
            return coded
        shape = len(coded), len(self.units.columns), len(self.units.offsets)
        own = coded[:, self.shared : -1].reshape(shape)
        total = np.full(own.shape[1], self.units.pooling, np.float32) @ own
        return np.hstack([coded[:, : self.shared], total, coded[:, -1:]])


class Network:
    """Each layer is one matrix. The last of its inputs is always 1, and stands in for a bias."""

    def __init__(
        self,
        model: Model,
        most_levels: int,
        widths: Sequence[int],
        outputs: int,
        rng: np.random.Generator,
    ) -> None:
        self.code = InputCoding(model, most_levels)
        sizes = [self.code.inputs, *widths]
        self.layers = [
            rng.standard_normal(shape, np.float32) * math.sqrt(2 / shape[0])
            for shape in itertools.pairwise(sizes)
        ]
        self.layers.append(np.zeros((sizes[-1], outputs), np.float32))

    def inputs(self, coded: np.ndarray) -> list[np.ndarray]:
        """What each layer is given, for a batch of coded observations."""
        found = [self.code.pooled(coded)]
        for layer in self.layers[:-1]:
            found.append(found[-1] @ layer)
            _rectify(found[-1])
        return found

    def outputs(self, inputs: list[np.ndarray]) -> np.ndarray:
        return inputs[-1] @ self.layers[-1]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        parts = np.split(observations, range(ROWS_AT_ONCE, len(observations), ROWS_AT_ONCE))
        return np.concatenate([self.outputs(self.inputs(self.code(part))) for part in parts])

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
def _with_units(
    observations: np.ndarray,
    shared: np.ndarray,
    places: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    first, size, half = shared.shape[1] - 1, len(offsets), np.float32(0.5)
    coded = np.ones((len(shared), first + len(places) * size + 1), np.float32)
    used, sums = np.flatnonzero(slopes.sum(axis=1)), np.empty(size, np.float32)
    for i in range(len(shared)):
        for j in range(first):
            coded[i, j] = shared[i, j]
        for unit in range(len(places)):
            sums[:], own = 0, coded[i, first + unit * size :]
            for k in used:
                value = observations[i, places[unit, k]]
                for j in range(size):
                    sums[j] += value * slopes[k, j]
            for j in range(size):
                own[j] = min(max(sums[j] - offsets[j] - half, -half), half)
    return coded


@_kernel
def _rectify(sums: np.ndarray) -> None:
    for i in range(len(sums)):
        for j in range(sums.shape[1]):
            sums[i, j] = max(sums[i, j], np.float32(0))
        sums[i, -1] = 1


class ValueNetwork:
    """A level for each period, plus a network's output in units of `scale`.

    The levels take the bulk of the cost to come, so that the network is left with what tells one
    state from another.
    """

    def __init__(self, model: Model, settings: Settings, rng: np.random.Generator) -> None:
        self.network = Network(model, settings["ramps"], settings["net_arch"], 1, rng)
        self.levels = np.zeros(1 + (model.declared.horizon or 0))
        self.scale = 1.0
        listed = columns(model.features)
        self._to_period = np.array([f.unit / f.gain * (f.name == "period") for f in listed])
        self._column = self._to_period.argmax()

    def periods(self, observations: np.ndarray) -> np.ndarray:
        return np.rint(observations[:, self._column] * self._to_period[self._column]).astype(int)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        outputs = self.network(observations)[:, 0].astype(float)
        return self.levels[self.periods(observations)] + self.scale * outputs


class SoapOptimizer:
    """Adam along the principal axes of one layer's inputs. It moves the layer in place.

    Neighbouring inputs are nearly the same, so plain Adam is slow to learn their differences. This
    is the one-sided form of SOAP: Vyas and others (2024), arXiv 2409.11321.
    """

    def __init__(self, layer: np.ndarray, decay: float) -> None:
        """Without `decay`, weights wander along the axes that the data hardly constrain."""
        self._layer, self._decay, self._steps = layer, decay, 0
        self._mean, self._square = np.zeros((2, *layer.shape), np.float32)
        self._turns = len(layer) <= MOST_INPUTS
        self._axes = np.eye(len(layer) * self._turns, dtype=np.float32)
        self._covariance = np.zeros_like(self._axes)

    def step(self, gradient: np.ndarray, rate: float) -> None:
        if self._turns:
            self._follow(gradient)
            gradient = self._axes.T @ gradient
        self._steps += 1
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._square += (1 - MEMORY) * (gradient * gradient - self._square)
        # Both averages start from 0. That is undone for the square; the mean's is a warm-up.
        rate *= (1 - MEMORY**self._steps) ** 0.5
        move = rate * self._mean / (np.sqrt(self._square) + LEAST_SIZE)
        self._layer *= 1 - rate * self._decay
        self._layer -= self._axes @ move if self._turns else move

    def _follow(self, gradient: np.ndarray) -> None:
        if self._steps % 2 == 0:
            self._covariance += 2 * (1 - MEMORY) * (gradient @ gradient.T - self._covariance)
        early = self._steps in (0, 2, 4, 8, 16)
        if (early or self._steps % STEPS_AN_AXIS == 0) and np.isfinite(self._covariance).all():
            axes = np.linalg.eigh(self._covariance.astype(float))[1].astype(np.float32)
            turn = axes.T @ self._axes
            self._mean, self._square, self._axes = turn @ self._mean, turn**2 @ self._square, axes
