"""A policy's answer may give probabilities in place of actions. Their shape follows the space:

Discrete(n)            (states, n)                   each row sums to 1
MultiBinary(n)         (states, n)                   each flag's own probability
MultiDiscrete(nvec)    (states, len(nvec), largest)  each column's probabilities, padded with 0

Those columns are chosen independently. Where they are not, an answer may be as for `Discrete`, with
a probability for each joint action in the order of `actions.every_action`.
"""

import numpy as np
from gymnasium import spaces

from maintgym.envs.engine import actions
from maintgym.envs.engine.draws import drawn_from
from maintgym.envs.errors import InputError

ROUNDING_SLACK = 1e-6
"""How far above 1 single precision may leave a probability."""
SUM_SLACK = 1e-4
"""How far from 1 it may leave their sum."""


def are_joint(space: spaces.Space, answer: np.ndarray) -> bool:
    """Return whether an answer has a probability for each joint action of several columns."""
    has_columns = isinstance(space, spaces.MultiBinary | spaces.MultiDiscrete)
    if not has_columns or answer.ndim != 2 or answer.shape[1] == actions.width(space):
        return False
    return answer.shape[1] == actions.count(space)


def are_probabilities(space: spaces.Space, answer: np.ndarray) -> bool:
    """Return whether a policy's answer for a batch holds probabilities, and not actions."""
    if isinstance(space, spaces.Discrete):
        return answer.ndim == 2 and answer.shape[1] > 1
    if are_joint(space, answer):
        return True
    # Flags and their probabilities have the same shape, so only a fraction tells them apart.
    if isinstance(space, spaces.MultiBinary) and answer.dtype.kind == "f":
        return bool(np.any((answer > 0) & (answer < 1)))
    return isinstance(space, spaces.MultiDiscrete) and answer.ndim == 3


def checked(space: spaces.Space, answer: np.ndarray, count: int) -> np.ndarray:
    """Check the probabilities for `count` states, and return them in double precision.

    Those that must sum to 1 are rescaled to do so. `MultiBinary` flags have no such sum, so they
    keep their values, which may exceed 1 by `ROUNDING_SLACK`.
    """
    if are_joint(space, answer):
        return checked(spaces.Discrete(answer.shape[1]), answer, count)
    probabilities = answer.astype(float)
    levels = actions.levels(space)
    are_flags = isinstance(space, spaces.MultiBinary)

    shape = (count, *(space.shape or ()))
    if not are_flags:
        shape += (max(levels),)
    if probabilities.shape != shape:
        raise InputError(f"action probabilities have shape {probabilities.shape}, not {shape}.")
    if not np.all((probabilities >= 0) & (probabilities <= 1 + ROUNDING_SLACK)):
        raise InputError("action probabilities must be numbers from 0 to 1.")
    if are_flags:
        return probabilities

    if min(levels) < max(levels):
        is_padding = np.arange(max(levels)) >= np.array(levels)[:, None]
        if probabilities[:, is_padding].any():
            raise InputError(f"action probabilities must be 0 for the choices that {space} lacks.")
    sums = probabilities.sum(axis=-1, keepdims=True)
    errors = abs(sums - 1)
    if np.any(errors > SUM_SLACK):
        raise InputError(f"action probabilities sum to {sums.flat[errors.argmax()]:g}, not 1.")
    return probabilities / sums


def sample(space: spaces.Space, answer: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a policy's answer as actions, which are drawn if it gave probabilities."""
    if not are_probabilities(space, answer):
        return answer
    if are_joint(space, answer):
        return actions.numbered(space, drawn_from(answer, rng))
    if isinstance(space, spaces.MultiBinary):
        return rng.random(answer.shape) < answer
    return drawn_from(answer, rng)


def likeliest(space: spaces.Space, answer: np.ndarray) -> np.ndarray:
    """Return a policy's answer as actions, with the likeliest standing for a random choice."""
    if not are_probabilities(space, answer):
        return answer
    if are_joint(space, answer):
        return actions.numbered(space, answer.argmax(axis=1))
    return answer > 0.5 if isinstance(space, spaces.MultiBinary) else answer.argmax(axis=-1)


def joint(space: spaces.Space, probabilities: np.ndarray) -> np.ndarray:
    """Return, by state, the probability of each of `actions.every_action`.

    An action's columns are taken to be chosen independently.
    """
    if isinstance(space, spaces.Discrete) or are_joint(space, probabilities):
        return probabilities
    if isinstance(space, spaces.MultiBinary):
        probabilities = np.stack([1 - probabilities, probabilities], axis=-1)

    states = len(probabilities)
    product = np.ones((states, 1))
    for column, size in enumerate(actions.levels(space)):
        outer = product[:, :, None] * probabilities[:, None, column, :size]
        product = outer.reshape(states, -1)
    return product
