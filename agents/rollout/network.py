"""A small multilayer perceptron on thermometer-encoded observations, with explicit gradients.

At this size torch's work for each call outweighs the arithmetic, and holds the GIL.

Thermometer encoding turns a number into a row of inputs that fill up one after another. A team is a
model's machines or components, and a unit is one of them. Units are `binned` if all are alike, and
each has a belief over many bins of wear.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from maintgym.agents.encoding import thermometer_code, unit_code
from maintgym.agents.learner import Settings, Weights, in_chunks
from maintgym.envs.core.features import columns
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import jit

ROWS_AT_ONCE = 1024
"""Observations pass in chunks of this many, so that a layer's outputs stay in the CPU's cache."""
_kernel = functools.partial(jit, nogil=True, fastmath=True, error_model="numpy")


class InputCoding:
    """Codes an observation as a row: the shared fields' inputs, each unit's own, and last a 1.

    A network takes that row as it is; or for `binned` components, with the sum over the units.
    """

    def __init__(self, model: Model, most_levels: int) -> None:
        team = model.declared.components
        shared_features = team.shared if team else model.features
        self.shared_width = thermometer_code(shared_features, most_levels, countdown=True).size
        """How many inputs come before the units' own."""
        self.binned_code = unit_code(team) if team and team.binned else None
        """The code for the units' own fields, if they are `binned`."""

        features = shared_features if self.binned_code else model.features
        code = thermometer_code(features, most_levels, countdown=True)
        self._column = np.array(code.column, np.uint32)
        self._slope = np.array(code.slope, np.float32)
        self._offset = np.array(code.offset, np.float32)

        self.width = code.size + 1
        """The length of a coded row."""
        self.pooled_width = code.size + 1
        """The length of a row that `pooled` returns."""
        if self.binned_code:
            unit_inputs = len(self.binned_code.offsets)
            self.width += unit_inputs * len(self.binned_code.columns)
            self.pooled_width += unit_inputs

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return a coded row for each observation."""
        observations = np.ascontiguousarray(observations, np.float32)
        coded = _encode_columns(observations, self._column, self._slope, self._offset)
        code = self.binned_code
        if not code:
            return coded
        return _add_binned_units(observations, coded, code.columns, code.slopes, code.offsets)

    def pooled(self, coded: np.ndarray) -> np.ndarray:
        """Return coded rows as a network takes them: with any `binned` units' inputs summed."""
        code = self.binned_code
        if not code:
            return coded
        units = len(code.columns)
        own = coded[:, self.shared_width : -1].reshape(len(coded), units, len(code.offsets))
        total = np.full(units, code.pooling, np.float32) @ own
        return np.hstack([coded[:, : self.shared_width], total, coded[:, -1:]])


@_kernel
def _encode_columns(
    observations: np.ndarray, column: np.ndarray, slope: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """Return the inputs of a `ThermometerCode`, centred on 0 and followed by a 1."""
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
def _add_binned_units(
    observations: np.ndarray,
    shared: np.ndarray,
    unit_columns: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Return the coded `shared` rows, with each unit's inputs put in before the final 1.

    The last three arguments are those of a `UnitCode`. The inputs are centred on 0.
    """
    shared_width = shared.shape[1] - 1
    unit_width = len(offsets)
    half = np.float32(0.5)
    coded = np.ones((len(shared), shared_width + len(unit_columns) * unit_width + 1), np.float32)
    used = np.flatnonzero(slopes.sum(axis=1))  # most bins are in no tail
    sums = np.empty(unit_width, np.float32)

    for i in range(len(shared)):
        for j in range(shared_width):
            coded[i, j] = shared[i, j]
        for unit in range(len(unit_columns)):
            own = coded[i, shared_width + unit * unit_width :]
            sums[:] = 0
            for k in used:
                value = observations[i, unit_columns[unit, k]]
                for j in range(unit_width):
                    sums[j] += value * slopes[k, j]
            for j in range(unit_width):
                own[j] = min(max(sums[j] - offsets[j] - half, -half), half)
    return coded


class Network:
    """A perceptron with ReLUs between its layers, and linear outputs that start at 0.

    Each layer is one matrix. The last of its inputs is always 1, and stands in for a bias.
    """

    def __init__(
        self,
        model: Model,
        most_levels: int,
        widths: Sequence[int],
        outputs: int,
        rng: np.random.Generator,
    ) -> None:
        """`most_levels` limits the inputs for a column, and `widths` are the hidden layers'."""
        self.code = InputCoding(model, most_levels)
        sizes = [self.code.pooled_width, *widths]
        self.layers = [
            rng.standard_normal((fan_in, fan_out), np.float32) * math.sqrt(2 / fan_in)
            for fan_in, fan_out in itertools.pairwise(sizes)
        ]
        self.layers.append(np.zeros((sizes[-1], outputs), np.float32))

    def layer_inputs(self, coded: np.ndarray) -> list[np.ndarray]:
        """Run the hidden layers on coded observations, and return what each layer is given."""
        inputs = [self.code.pooled(coded)]
        for layer in self.layers[:-1]:
            hidden = inputs[-1] @ layer
            _rectify(hidden)
            inputs.append(hidden)
        return inputs

    def outputs(self, layer_inputs: list[np.ndarray]) -> np.ndarray:
        """Apply the last layer to the result of `layer_inputs`."""
        return layer_inputs[-1] @ self.layers[-1]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return a row of outputs for each observation."""
        chunks = in_chunks(observations, ROWS_AT_ONCE)
        outputs = [self.outputs(self.layer_inputs(self.code(chunk))) for chunk in chunks]
        return np.concatenate(outputs)

    def gradients(
        self, layer_inputs: list[np.ndarray], output_gradient: np.ndarray
    ) -> list[np.ndarray]:
        """Return a loss's gradient in each layer, from its gradient in the outputs."""
        upstream = output_gradient.astype(np.float32)
        gradients = []
        for number in reversed(range(len(self.layers))):
            gradients.append(layer_inputs[number].T @ upstream)
            if number > 0:
                upstream = np.dot(upstream, self.layers[number].T)
                upstream *= layer_inputs[number] > 0
                upstream[:, -1] = 0  # the last input is a constant
        return gradients[::-1]

    def weights(self) -> Weights:
        """Return a copy of each layer, under the name that an agent stores it by."""
        return {f"layer.{number}": layer.copy() for number, layer in enumerate(self.layers)}

    def load(self, weights: Weights) -> None:
        """Overwrite the layers with stored ones, which must have the same shapes."""
        for number, layer in enumerate(self.layers):
            stored = weights[f"layer.{number}"]
            if stored.shape != layer.shape:
                raise ValueError("the network does not fit the model")
            layer[:] = stored


@_kernel
def _rectify(sums: np.ndarray) -> None:
    """Apply a ReLU in place, and set the last column to the 1 that stands in for a bias."""
    for i in range(len(sums)):
        for j in range(sums.shape[1]):
            sums[i, j] = max(sums[i, j], np.float32(0))
        sums[i, -1] = 1


class ValueNetwork:
    """A state's cost to come: a baseline for its period, plus a network's output times `scale`.

    The baselines take the bulk of the cost to come, so that the network is left with what tells one
    state from another.
    """

    def __init__(self, model: Model, settings: Settings, rng: np.random.Generator) -> None:
        self.network = Network(model, settings["ramps"], settings["net_arch"], outputs=1, rng=rng)
        self.baselines = np.zeros(1 + (model.declared.horizon or 0))
        self.scale = 1.0

        # By column, the factor that turns an observed period back into a count, and 0 for any other
        # field. With no such column, every observation is in period 0.
        to_period = [
            feature.unit / feature.gain if feature.name == "period" else 0.0
            for feature in columns(model.features)
        ]
        self._period_column = np.argmax(to_period)
        self._to_period = np.max(to_period)

    def periods(self, observations: np.ndarray) -> np.ndarray:
        """Return each observation's period, which is 0 if the model counts none."""
        return np.rint(observations[:, self._period_column] * self._to_period).astype(int)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return each observation's predicted cost to come."""
        outputs = self.network(observations)[:, 0].astype(float)
        return self.baselines[self.periods(observations)] + self.scale * outputs
