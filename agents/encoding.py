"""How the learners code a model's observations and actions.

A network sees each column in thermometer encoding: as a row of inputs that fill up from 0 to 1, one
after another. It can then tell neighbouring values apart, and still generalises along their order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.declaration import Components
from maintgym.envs.core.features import Feature, columns
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions

MOST_LEVELS = 24
"""Inputs for a column, in the deep learners. Their stored agents depend on it."""
COUNTDOWN_LEVELS = 14
CONTEXT_KNOTS = np.array([-0.5, 1 / 3, 2 / 3, 1.5])
"""For a suite's context. The outer inputs reach past the training range, and so extrapolate."""
BUMP_HEIGHT = 2 / 3
TAILS, OTHER_LEVELS = 6, 6
TAIL_KNOTS = np.append(0, np.geomspace(3e-4, 1, 8))


class ThermometerCode(NamedTuple):
    """Each input is `observation[column] * slope - offset`, cut to the range from 0 to 1."""

    column: list[int]
    slope: list[float]
    offset: list[float]


def thermometer_code(
    features: Sequence[Feature], most: int, countdown: bool = False
) -> ThermometerCode:
    """An input for each grain of a column's usual range, or `most` if that is fewer.

    With `countdown`, those of `period` crowd towards the horizon, where a policy changes fastest.
    """
    found = ThermometerCode([], [], [])
    for number, feature in enumerate(columns(features)):
        if feature.derived and not feature.size:  # the inputs of its source already span it
            continue
        top = min(feature.high, 1.5 * feature.unit) or feature.grain
        even = np.linspace(0, top, 1 + int(np.clip(round(top / feature.grain), 1, most)))
        doubling = top * 2.0 ** np.arange(1, 6)  # for the rare values beyond the usual range
        knots = np.append(even, doubling[doubling / 2 < feature.high]) / feature.unit
        if feature.low < 0:
            knots = CONTEXT_KNOTS
        if countdown and feature.name == "period" and feature.high > 1:
            remaining = np.unique(np.geomspace(1, feature.high, COUNTDOWN_LEVELS + 1).round())
            knots = (feature.high - remaining[::-1]) / feature.unit
        found.column.extend([number] * (len(knots) - 1))
        found.slope.extend(1 / np.diff(knots) / feature.gain)
        found.offset.extend(knots[:-1] / np.diff(knots))
    return found


class UnitCode(NamedTuple):
    """A unit's inputs are `observation[columns[unit]] @ slopes - offsets`, cut to 0 to 1."""

    columns: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    pooling: float
    """The weight of each unit in the sum that stands for the team."""


def unit_code(team: Components) -> UnitCode:
    """For `binned` components: their other fields, and a few upper tails of the belief.

    Most bins are too far from failure to matter. The tails' knots are geometric, since a risk of
    0.1% and one of 1% call for different actions.
    """
    *others, belief = team.own
    bins, first = belief.shape[-1], sum(feature.width for feature in team.shared)
    depths = np.unique(np.linspace(1, max(bins // 5, min(bins - 1, TAILS)), TAILS).round())
    sums = np.eye(len(others), len(others) + bins).tolist()
    sums += [np.arange(len(others) + bins)[::-1] < depth for depth in depths]
    knots = [np.linspace(0, 1, OTHER_LEVELS + 1)] * len(others) + [TAIL_KNOTS] * len(depths)
    slopes = np.hstack(
        [np.outer(row, 1 / np.diff(at)) for row, at in zip(sums, knots, strict=True)]
    )
    offsets = np.concatenate([at[:-1] / np.diff(at) for at in knots])
    pooling = len(team.names) ** -0.5
    return UnitCode(
        team.columns[:, first:].copy(),
        slopes.astype(np.float32),
        offsets.astype(np.float32),
        pooling,
    )


def action_code(model: Model, most: int) -> np.ndarray:
    """By `Discrete` action, inputs that actions for similar decisions have in common.

    A part of the decision with up to three values, such as the operation, has a flag for each. Any
    other, such as the wait, has Gaussian bumps that cut its range into `most` steps: once for all
    actions, and once more for those with each flag.
    """
    decision = model.decision(np.arange(actions.count(model.action_space())))
    ranks = [np.unique(part, return_inverse=True)[1] for part in vars(decision).values()]
    flags = [rank == k for rank in ranks if rank.max() < 3 for k in range(rank.max() + 1)]
    found = list(flags)
    for rank in (rank for rank in ranks if rank.max() >= 3):
        steps = min(most, int(rank.max()))
        for centre in range(steps + 1):
            bump = BUMP_HEIGHT * np.exp(-((rank / rank.max() * steps - centre) ** 2) / 2)
            found += [bump, *(bump * flag for flag in flags)]
    return np.array(found, np.float32).T


class ActionColumns:
    """A `Discrete` action is one column, unless it is a digit for each unit of a team."""

    def __init__(self, model: Model) -> None:
        self.model, space = model, model.action_space()
        self.team = model.declared.components
        self.levels = actions.levels(space)
        """How many choices each column has."""
        self._digits = None
        if self.team and isinstance(space, spaces.Discrete):
            self.levels = (self.team.choices,) * len(self.team.names)
            self._digits = self.team.joined(np.eye(len(self.levels), dtype=int))

    def rows(self, choices: np.ndarray) -> np.ndarray:
        """Choices, along a last axis, as the rows of floats that the simulator takes."""
        joined = choices if self._digits is None else (choices @ self._digits)[..., None]
        return joined.astype(float, order="C")

    def played(self, states: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """What a row of choices in each of the visible `states` is played as."""
        rows = self.rows(choices)
        self.model.kernels.loops.correct(self.model.kernels.parameters, states, rows)
        played = rows.astype(choices.dtype)
        return played if self._digits is None else played // self._digits % self.levels
