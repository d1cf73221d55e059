"""A policy's answer may give probabilities in place of actions. Their shape follows the space:

Discrete(n)            (states, n)                   each row sums to 1
MultiBinary(n)         (states, n)                   each flag's own probability
MultiDiscrete(nvec)    (states, len(nvec), largest)  each column's probabilities, padded with 0
"""

import numpy as np
from gymnasium import spaces

from maintgym.envs.engine import actions
from maintgym.envs.engine.draws import drawn_from
from maintgym.envs.errors import InputError


def are_probabilities(space: spaces.Space, answer: np.ndarray) -> bool:
    if isinstance(space, spaces.Discrete):
        return answer.ndim == 2 and answer.shape[1] > 1
    if isinstance(space, spaces.MultiBinary) and answer.dtype.kind == "f":
        return bool(np.any((answer > 0) & (answer < 1)))
    return isinstance(space, spaces.MultiDiscrete) and answer.ndim == 3


def checked(space: spaces.Space, answer: np.ndarray, count: int) -> np.ndarray:
    """The probabilities for `count` states, rid of float32 rounding."""
    probabilities, levels = answer.astype(float), actions.levels(space)
    binary = isinstance(space, spaces.MultiBinary)
    shape = (count, *(space.shape or ()), *([] if binary else [max(levels)]))
    if probabilities.shape != shape:
        raise InputError(f"action probabilities have shape {probabilities.shape}, not {shape}.")
    if not np.all((probabilities >= 0) & (probabilities <= 1 + 1e-6)):
        raise InputError("action probabilities must be numbers from 0 to 1.")
    if binary:
        return probabilities
    if (
        min(levels) < max(levels)
        and probabilities[:, np.arange(max(levels)) >= np.c_[list(levels)]].any()
    ):
        raise InputError(f"action probabilities must be 0 for the choices that {space} lacks.")
    sums = probabilities.sum(axis=-1, keepdims=True)
    if np.any(abs(sums - 1) > 1e-4):
        raise InputError(
            f"action probabilities sum to {sums.flat[abs(sums - 1).argmax()]:g}, not 1."
        )
    return probabilities / sums


def sample(space: spaces.Space, answer: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A policy's answer as actions, drawn if it gave probabilities."""
    if not are_probabilities(space, answer):
        return answer
    if isinstance(space, spaces.MultiBinary):
        return rng.random(answer.shape) < answer
    return drawn_from(answer, rng)


def likeliest(space: spaces.Space, answer: np.ndarray) -> np.ndarray:
    """A policy's answer as actions, with the likeliest standing for a random choice."""
    if not are_probabilities(space, answer):
        return answer
    return answer > 0.5 if isinstance(space, spaces.MultiBinary) else answer.argmax(axis=-1)


def joint(space: spaces.Space, probabilities: np.ndarray) -> np.ndarray:
    """By state, the probability of each of `actions.every_action`. Columns are independent."""
    if isinstance(space, spaces.Discrete):
        return probabilities
    if isinstance(space, spaces.MultiBinary):
        probabilities = np.stack([1 - probabilities, probabilities], axis=-1)
    product = np.ones((len(probabilities), 1))
    for column, size in enumerate(actions.levels(space)):
        product = (product[:, :, None] * probabilities[:, None, column, :size]).reshape(
            len(probabilities), -1
        )
    return product
