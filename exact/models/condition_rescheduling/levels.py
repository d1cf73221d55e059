"""Counts of refusals: single at first, then in blocks that share one policy."""

import math
from typing import NamedTuple

import numpy as np

from maintgym.exact.renewal.refusals import MOST, Blocks, Refusals

SINGLES = 32


class Levels(NamedTuple):
    """The last level holds all later counts."""

    first: np.ndarray
    middle: np.ndarray
    free: np.ndarray
    """The chance that an attempt succeeds."""
    onward: np.ndarray
    """The chance that an attempt is refused and leads to the next level."""


def _levels(blocks: Blocks) -> Levels:
    """A block keeps the chance of passing it and the expected attempts within it."""
    attempts = blocks.successes + blocks.refusals
    onward = np.minimum(blocks.reached[1:], blocks.refusals) / attempts
    onward[-1] = 0
    return Levels(blocks.edges[:-1], np.floor(blocks.middle), blocks.successes / attempts, onward)


def for_scoring(refusals: Refusals, fineness: float) -> Levels:
    """Any policy may change at any count, so each block spans only a 32nd of its count."""
    return _levels(refusals.blocks(MOST, round(SINGLES * fineness)))


def for_planning(refusals: Refusals, fineness: float, most: int) -> Levels:
    """Up to the count `most`. High counts are rare and alike, so some 70 levels reach any."""
    singles, edges = SINGLES * fineness, [0]
    while len(edges) < 2 or edges[-2] < most:
        growth = min(2 / singles * math.sqrt(edges[-1] / SINGLES), 2)
        edges.append(edges[-1] + max(1, int(edges[-1] * growth)))
    return _levels(refusals.between(np.array(edges, dtype=float)))
