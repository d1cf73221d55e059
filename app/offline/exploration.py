"""Draws a logging policy's action, and finds the probability of the action that is played.

A masked action is played as the nearest allowed one. So a played action's probability is the sum
over all that are played as it. With the probability `explore`, the action is instead uniform among
the allowed ones.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.core.model import Model, masks_nothing
from maintgym.envs.engine import actions
from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import TooLargeError
from maintgym.envs.simulation.probabilities import are_joint, are_probabilities, joint, sample
from maintgym.envs.suites.suite import member_class

MOST_LISTED = 10_000
"""Joint actions that are tried in every state, to see what each is played as."""


class Drawn(NamedTuple):
    """An allowed action for each row, with its probability and the state's masks."""

    actions: np.ndarray
    probabilities: np.ndarray
    masks: np.ndarray


Draw = Callable[[Batch, np.ndarray, np.random.Generator], Drawn]
"""From a batch, the policy's answer for its rows, and a generator, to what is played."""


def drawer(model: Model, explore: float) -> Draw:
    """Return the way to draw this model's actions: from a list of all, or column by column."""
    space = model.action_space()
    team = model.declared.components
    if space.shape and masks_nothing(member_class(model)):
        return partial(_by_column, explore, None)
    if team and team.most_served is not None and not model.kernels.loops.foreign:
        return partial(_by_column, explore, team.most_served)
    if space.shape and actions.count(space) > MOST_LISTED:
        raise TooLargeError(
            f"This model masks some of its {actions.count(space):,} joint actions, and at most "
            f"{MOST_LISTED:,} can be tried in each state. Use fewer components."
        )
    return partial(_from_list, explore)


# From a list of all the actions.


def _from_list(explore: float, batch: Batch, answer: np.ndarray, rng: np.random.Generator) -> Drawn:
    """Draw each row's action, given what every action is played as."""
    space = batch.model.action_space()
    played_as = batch.played_as()
    rows = np.arange(len(played_as))
    asked = actions.to_rows(space, sample(space, answer, rng), len(rows))
    own = played_as.take(rows * played_as.shape[1] + actions.numbers_of(space, asked))

    is_allowed, counts = _allowed(played_as)
    numbers = own.copy()
    exploring = np.flatnonzero(rng.random(len(rows)) < explore)
    numbers[exploring] = _nth_flags(is_allowed[exploring], rng.integers(counts[exploring]))

    if are_probabilities(space, answer):
        of_policy = (joint(space, answer) * (played_as == numbers[:, None])).sum(axis=1)
    else:
        of_policy = numbers == own
    return Drawn(
        actions=actions.numbered(space, numbers),
        probabilities=(1 - explore) * of_policy + explore / counts,
        masks=batch.masks() if space.shape else is_allowed,
    )


@jit
def _allowed(played_as: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which actions are played as themselves, and how many of them each row has."""
    is_allowed = np.empty(played_as.shape, np.bool_)
    counts = np.empty(len(played_as), np.int64)
    for row in range(len(played_as)):
        count = 0
        for action in range(played_as.shape[1]):
            is_allowed[row, action] = played_as[row, action] == action
            count += is_allowed[row, action]
        counts[row] = count
    return is_allowed, counts


@jit
def _nth_flags(flags: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the column of each row's n-th true flag, where `places` has n, counted from 0."""
    columns = np.zeros(len(flags), np.int64)
    for row, place in enumerate(places):
        for column in range(flags.shape[1]):
            place -= flags[row, column]
            columns[row] += place >= 0
    return columns


# Column by column.


def _by_column(
    explore: float, most: int | None, batch: Batch, answer: np.ndarray, rng: np.random.Generator
) -> Drawn:
    """Draw each row's action without listing any. At `most` so many flags are served, if given."""
    space = batch.model.action_space()
    if are_joint(space, answer):
        return _from_list(explore, batch, answer, rng)
    seen = batch.observations
    own = actions.from_rows(space, actions.to_rows(space, sample(space, answer, rng), len(seen)))
    if most is not None:
        own = batch.model.allowed(seen, own)

    played = own.copy()
    exploring = np.flatnonzero(rng.random(len(seen)) < explore)
    played[exploring], count = _uniform(space, most, len(exploring), rng)
    if are_probabilities(space, answer):
        of_policy = _probability_played(batch, played, answer, is_masked=most is not None)
    else:
        of_policy = (played == own).all(axis=1)
    probabilities = (1 - explore) * of_policy + explore * (1 / count)
    return Drawn(actions=played, probabilities=probabilities, masks=batch.masks())


def _uniform(
    space: spaces.Space, most: int | None, rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Draw allowed actions, all equally likely. Also return how many there are."""
    width = actions.width(space)
    if most is None:
        return rng.integers(actions.levels(space), size=(rows, width)), actions.count(space)
    by_size = [math.comb(width, size) for size in range(min(most, width) + 1)]
    count = sum(by_size)
    sizes = np.searchsorted(np.cumsum([ways / count for ways in by_size])[:-1], rng.random(rows))
    ranks = rng.random((rows, width)).argsort(axis=1)
    return ranks < sizes[:, None], count


def _probability_played(
    batch: Batch, played: np.ndarray, answer: np.ndarray, is_masked: bool
) -> np.ndarray:
    """Return the probability that independent columns, with those in `answer`, are so `played`.

    Requests are dropped in order. So a column is either fixed, or is dropped whatever it asks.
    """
    if answer.ndim == 2:  # each flag's own probability
        by_column = np.where(played, answer, 1 - answer)
    else:
        by_column = np.take_along_axis(answer, played[..., None].astype(int), axis=2)[..., 0]
    for column in range(played.shape[1]) if is_masked else ():
        flipped = played.copy()
        flipped[:, column] = 1 - played[:, column]
        is_dropped = (batch.model.allowed(batch.observations, flipped) == played).all(axis=1)
        by_column[is_dropped, column] = 1
    return by_column.prod(axis=1)
