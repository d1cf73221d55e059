"""How the learners code a model's observations and actions.

A network sees each column in thermometer encoding: as a row of inputs that fill up from 0 to 1, one
after another. It can then tell neighbouring values apart, and still generalises along their order.
The knots are the values at which one input is full and the next begins to rise.

A team is a model's machines or components, and a unit is one of them.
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
"""The most inputs for a column, in the deep learners. Their stored agents depend on it."""
EVEN_RANGE = 1.5
"""Knots are evenly spaced up to this many times the top of a column's usual range."""
DOUBLINGS = 5
"""For the rare values beyond that, up to this many more knots follow, each twice the last."""
COUNTDOWN_LEVELS = 14
"""The most inputs for `period`, where they crowd towards the horizon."""
CONTEXT_KNOTS = np.array([-0.5, 1 / 3, 2 / 3, 1.5])
"""For a suite's context. The outer inputs reach past the training range, and so extrapolate."""

TAILS = 6
"""How many upper tails of a binned belief are coded."""
TAIL_KNOTS = np.append(0, np.geomspace(3e-4, 1, 8))
"""They are geometric, since a risk of 0.1% and one of 1% call for different actions."""
OTHER_LEVELS = 6
"""The inputs for each of a binned unit's fields other than its belief."""

MOST_FLAGGED_VALUES = 3
"""A part of a decision with up to this many values has a flag for each. Others have bumps."""
BUMP_HEIGHT = 2 / 3


class ThermometerCode(NamedTuple):
    """Each input is `observation[column] * slope - offset`, cut to the range from 0 to 1."""

    column: list[int]
    slope: list[float]
    offset: list[float]

    @property
    def size(self) -> int:
        """The number of inputs."""
        return len(self.column)


def thermometer_code(
    features: Sequence[Feature], most_levels: int, countdown: bool = False
) -> ThermometerCode:
    """Return the code for all the columns of these features.

    A column has an input for each grain of its usual range, or `most_levels` if that is fewer. With
    `countdown`, those of `period` crowd towards the horizon, where a policy changes fastest.
    """
    code = ThermometerCode(column=[], slope=[], offset=[])
    for column, feature in enumerate(columns(features)):
        if feature.derived and not feature.size:  # the inputs of its source already span it
            continue
        knots = _knots(feature, most_levels, countdown)
        gaps = np.diff(knots)
        code.column.extend([column] * len(gaps))
        code.slope.extend(1 / gaps / feature.gain)
        code.offset.extend(knots[:-1] / gaps)
    return code


def _knots(feature: Feature, most_levels: int, countdown: bool) -> np.ndarray:
    """Return the knots for one column of a feature, as multiples of the feature's `unit`."""
    if countdown and feature.name == "period" and feature.high > 1:
        periods_left = np.unique(np.geomspace(1, feature.high, COUNTDOWN_LEVELS + 1).round())
        return (feature.high - periods_left[::-1]) / feature.unit
    if feature.low < 0 and feature.name == "context":
        return CONTEXT_KNOTS
    if feature.low < 0:  # as a table's observations may be
        top = max(feature.high, feature.low + feature.grain)
        levels = int(np.clip(round((top - feature.low) / feature.grain), 1, most_levels))
        return np.linspace(feature.low, top, 1 + levels) / feature.unit

    top = min(feature.high, EVEN_RANGE * feature.unit) or feature.grain
    levels = int(np.clip(round(top / feature.grain), 1, most_levels))
    even = np.linspace(0, top, 1 + levels)
    doubling = top * 2.0 ** np.arange(1, DOUBLINGS + 1)
    reachable = doubling[doubling / 2 < feature.high]
    return np.append(even, reachable) / feature.unit


class UnitCode(NamedTuple):
    """A unit's inputs are `observation[columns[unit]] @ slopes - offsets`, cut to 0 to 1."""

    columns: np.ndarray
    """By unit, the columns of the observation that are its own."""
    slopes: np.ndarray
    """By own column and input."""
    offsets: np.ndarray
    """By input."""
    pooling: float
    """The weight of each unit in the sum that stands for the team."""


def unit_code(team: Components) -> UnitCode:
    """Return the code for `binned` units: their other fields, and a few upper tails of the belief.

    A tail is the probability of the last few bins. Most bins are too far from failure to matter.
    """
    *others, belief = team.own
    bins = belief.shape[-1]
    own_width = len(others) + bins

    # The tails reach back over a fifth of the bins, or further if bins are few.
    deepest = max(bins // 5, min(bins - 1, TAILS))
    depths = np.unique(np.linspace(1, deepest, TAILS).round())

    # Each coded quantity is a sum of the unit's columns: one other field, or the bins of a tail.
    summed = np.eye(len(others), own_width).tolist()
    summed += [np.arange(own_width)[::-1] < depth for depth in depths]
    all_knots = [np.linspace(0, 1, OTHER_LEVELS + 1)] * len(others) + [TAIL_KNOTS] * len(depths)

    slopes = []
    offsets = []
    for flags, knots in zip(summed, all_knots, strict=True):
        gaps = np.diff(knots)
        slopes.append(np.outer(flags, 1 / gaps))
        offsets.append(knots[:-1] / gaps)

    shared_width = sum(feature.width for feature in team.shared)
    return UnitCode(
        columns=team.columns[:, shared_width:].copy(),
        slopes=np.hstack(slopes).astype(np.float32),
        offsets=np.concatenate(offsets).astype(np.float32),
        pooling=len(team.names) ** -0.5,
    )


def action_code(model: Model, most_steps: int) -> np.ndarray:
    """Return a row for each `Discrete` action, such that similar decisions have similar rows.

    A part of the decision with up to three values, such as the operation, has a flag for each. Any
    other, such as the wait, has Gaussian bumps that cut its range into `most_steps` steps: once for
    all actions, and once more for those with each flag.
    """
    decision = model.decision(np.arange(actions.count(model.action_space())))
    flags: list[np.ndarray] = []
    many_valued = []
    for part in vars(decision).values():
        _, ranks = np.unique(part, return_inverse=True)
        value_count = ranks.max() + 1
        if value_count <= MOST_FLAGGED_VALUES:
            flags.extend(ranks == rank for rank in range(value_count))
        else:
            many_valued.append(ranks)

    code = list(flags)
    for ranks in many_valued:
        steps = min(most_steps, int(ranks.max()))
        positions = ranks / ranks.max() * steps
        for centre in range(steps + 1):
            bump = BUMP_HEIGHT * np.exp(-((positions - centre) ** 2) / 2)
            code.append(bump)
            code.extend(bump * flag for flag in flags)
    return np.array(code, np.float32).T


def choice_flags(levels: Sequence[int]) -> np.ndarray:
    """Return which choices each joint action makes, where column `i` has `levels[i]` choices.

    There is a row for each choice of each column in turn, and in it a flag for each joint action.
    """
    choices = np.indices(levels).reshape(len(levels), -1)
    by_column = [
        choices[column] == np.arange(count)[:, None] for column, count in enumerate(levels)
    ]
    return np.vstack(by_column)


class ActionColumns:
    """Treats any countable action as a row of columns, each of which holds one choice.

    A `Discrete` action is one column, unless it packs a digit for each unit of a team.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        space = model.action_space()
        team = model.declared.components
        self.levels = actions.levels(space)
        """How many choices each column has."""
        self._place_values = None
        """What each unit's digit is worth, if they are packed into one number."""
        if team and isinstance(space, spaces.Discrete):
            self.levels = (team.choices,) * len(team.names)
            self._place_values = team.joined(np.eye(len(self.levels), dtype=int))

    def rows(self, choices: np.ndarray) -> np.ndarray:
        """Convert choices, along a last axis, to the rows of floats that the simulator takes."""
        if self._place_values is not None:
            choices = (choices @ self._place_values)[..., None]
        return choices.astype(float, order="C")

    def played(self, states: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return the choices as the model would play them, with any that it forbids corrected.

        `choices` has a row for each of the visible `states`.
        """
        rows = self.rows(choices)
        self.model.kernels.loops.correct(self.model.kernels.parameters, states, rows)
        played = rows.astype(choices.dtype)
        if self._place_values is None:
            return played
        return played // self._place_values % self.levels
