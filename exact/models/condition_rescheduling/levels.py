"""Counts of refusals, grouped into levels: single at first, then blocks that share one policy.

A refusal is an attempt at PM that finds the machine busy. A state holds only the level, so a
refusal leads on to the next level with some probability, and otherwise stays.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.exact.renewal.refusals import HIGHEST_COUNT, Blocks, Refusals

RESOLUTION = 32
"""At the usual fineness, the counts below this number have a level each, or nearly."""


class Levels(NamedTuple):
    """Levels of refusals, with an entry each in every array. The last holds all later counts."""

    first: np.ndarray
    """The level's lowest count."""
    middle: np.ndarray
    """The count at which a policy is asked, for the whole level."""
    free: np.ndarray
    """The probability that an attempt succeeds."""
    onward: np.ndarray
    """The probability that an attempt is refused and leads to the next level."""


def level_of(first_counts: np.ndarray, refusals: np.ndarray) -> np.ndarray:
    """Return the level of each count of `refusals`, given each level's lowest count."""
    return np.searchsorted(first_counts, refusals, side="right") - 1


def _levels(blocks: Blocks) -> Levels:
    """Make each block a level with the same chance of being passed, and the same mean attempts."""
    # `successes` and `refusals` are expected numbers in a block. `reached[1:]` is the probability
    # that all its attempts, and all earlier ones, are refused.
    attempts = blocks.successes + blocks.refusals
    onward = np.minimum(blocks.reached[1:], blocks.refusals) / attempts
    onward[-1] = 0
    return Levels(
        first=blocks.edges[:-1],
        middle=np.floor(blocks.middle),
        free=blocks.successes / attempts,
        onward=onward,
    )


def scoring_levels(refusals: Refusals, fineness: float, most: float = HIGHEST_COUNT) -> Levels:
    """Return levels on which to score any policy, up to the count `most`.

    A policy may change at any count, so each level spans only a 32nd of its count.
    """
    return _levels(refusals.blocks(most, round(RESOLUTION * fineness)))


def planning_levels(refusals: Refusals, fineness: float, most: int) -> Levels:
    """Return levels on which to find the optimum, up to the count `most`.

    High counts are rare and alike, so the levels widen ever faster, and some 70 reach any count.
    """
    resolution = RESOLUTION * fineness
    edges = [0]
    # `edges[-2]` is the last level's lowest count, so that level begins at `most` or later.
    while len(edges) < 2 or edges[-2] < most:
        growth = min(2 / resolution * math.sqrt(edges[-1] / RESOLUTION), 2)
        edges.append(edges[-1] + max(1, int(edges[-1] * growth)))
    return _levels(refusals.between(np.array(edges, dtype=float)))
