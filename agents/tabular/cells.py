"""Cuts a model's observations into the cells of a table."""

import math

import numpy as np

from maintgym.envs.core import features
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, TooLargeError

MAX_ENTRIES = 10_000_000
MOST_LEVELS = 256


class Cells:
    """A cell for each grain of each field, up to three times its usual range."""

    def __init__(self, model: Model) -> None:
        self._model, space = model, model.action_space()
        if not isinstance(space, actions.Countable):
            raise InputError('q-learning needs discrete actions. Set actions="discrete".')
        listed = features.columns(model.features)
        levels = [
            0 if f.derived else math.ceil(min(f.high, 3 * f.unit) / f.grain - 1e-6) for f in listed
        ]
        merged = [max(1, math.ceil(count / MOST_LEVELS)) for count in levels]
        self.shape = tuple(math.ceil(n / k) + 1 for n, k in zip(levels, merged, strict=True))
        self._widths = np.array([f.grain * k for f, k in zip(listed, merged, strict=True)])
        self._per_unit = (features.scaling(model.features)[1] / self._widths).astype(np.float32)

        if math.prod(self.shape) * actions.count(space) > MAX_ENTRIES:
            raise TooLargeError(
                f"This model needs a Q table of more than {MAX_ENTRIES:,} entries. "
                "Use ppo or rollout."
            )
        self.count = math.prod(self.shape)
        self.actions = actions.every_action(space)

    def index(self, observations: np.ndarray) -> np.ndarray:
        # Rounding up keeps 0, which often has a mask of its own, in a cell by itself.
        cell = np.zeros(len(observations), dtype=np.float32)
        for column, size in enumerate(self.shape):
            if size > 1:
                level = np.ceil(observations[:, column] * self._per_unit[column] - np.float32(1e-3))
                cell = cell * size + np.minimum(level, size - 1)
        return cell.astype(np.int64)

    def masks(self) -> np.ndarray:
        """By cell and action."""
        values = np.indices(self.shape).reshape(len(self.shape), -1).T * self._widths
        seen = features.encode(self._model.features, values)
        return self._model._masking.joint_masks(self._model._visible(seen), self.actions)
