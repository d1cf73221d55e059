"""Action masks follow from a model's `nearest`: an action is allowed if it plays as itself."""

from typing import TYPE_CHECKING

import numpy as np
from gymnasium import spaces

from maintgym.envs.core import features
from maintgym.envs.engine import actions
from maintgym.envs.engine.kernels import kernels

if TYPE_CHECKING:
    from maintgym.envs.core.model import Model


def visible(model: "Model", observations: np.ndarray) -> np.ndarray:
    """Observations as the rows of state that compiled code takes."""
    return np.ascontiguousarray(np.atleast_2d(features.decode(model.features, observations)))


def played_as(model: "Model", states: np.ndarray) -> np.ndarray:
    """By state and discrete action, the action that is played."""
    assert isinstance(model._space, spaces.Discrete)
    played = np.empty((len(states), model._space.n), dtype=np.int32)
    kernels(type(model)).tabulate(model.parameters, states, np.empty(1), played)
    return played


def masks(model: "Model", states: np.ndarray) -> np.ndarray:
    space = model._space
    if isinstance(space, spaces.Discrete):
        return played_as(model, states) == np.arange(space.n, dtype=np.int32)
    # Nothing is masked. For binary actions, sb3-contrib wants two flags a dimension.
    return np.ones((len(states), 2 * actions.width(space)), dtype=bool)
