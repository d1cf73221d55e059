"""The condition model's states and waits, made finite.

Wear is cut into cells. Counts of refusals are levels: single at first, then blocks that share one
policy.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.renewal.discounting import discount_factor, discounted_length
from maintgym.exact.renewal.refusals import HIGHEST_COUNT, Blocks, Refusals

SINGLES = 32


class WearGrid:
    """Arrays by wait have a column for each cell and, where it is named, a last one for new.

    Probabilities, costs and `lengths` allow for discounting.
    """

    def __init__(
        self, model: ConditionRescheduling, fineness: float, waits: np.ndarray | None = None
    ) -> None:
        self.model = model
        # With continuous actions the spacing of waits makes most of the error, so fewer cells do.
        self.cells = round(wear.cell_count(model, 400 if model.continuous else 800) * fineness)
        self.edges = np.linspace(0, model.failure_level, self.cells + 1)
        self.waits, self.candidates = _waits(model, fineness) if waits is None else _all_of(waits)
        self.lengths, self._uncut = (
            discounted_length(model, self.waits),
            discount_factor(model, self.waits)[:, None],
        )
        self.inspection_cost = model.inspection_cost * self._uncut[:, 0]

        self._ready = np.zeros(len(self.waits), dtype=bool)
        self.moves = np.zeros((len(self.waits), self.cells))
        self.wait_cost = wear.downtime(model, self.waits, self.edges)
        """Failure and downtime, with a column for new."""

    def prepare(self, waits: np.ndarray) -> None:
        """Fill in the rows of these waits, given by index. Most policies need few."""
        rows = np.unique(waits[~self._ready[waits]])
        within = wear.mean_cdf(self.model, self.waits[rows], self.edges)
        fresh = wear.cdf(self.model, self.waits[rows], self.edges[-1:])
        failure = 1 - np.hstack([within[:, ::-1], fresh])
        self.moves[rows] = wear.moves(within) * self._uncut[rows]
        self.wait_cost[rows] += self.model.cm_cost * failure * self._uncut[rows]
        self._ready[rows] = True

    def from_new(self, waits: np.ndarray) -> np.ndarray:
        """Where a new machine is after each wait. It starts at exactly 0, not within a cell."""
        return np.diff(wear.cdf(self.model, self.waits[waits], self.edges)) * self._uncut[waits]

    def bracket(self, waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each wait as a mixture of two on the grid: their indices and shares, in two columns."""
        position = np.interp(waits, self.waits, np.arange(len(self.waits)))
        below = np.floor(position + 1e-9).astype(int)
        share = np.where(position - below > 1e-9, position - below, 0)
        above = np.minimum(below + 1, len(self.waits) - 1)
        return np.column_stack([below, above]), np.column_stack([1 - share, share])


def _all_of(waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return waits, np.arange(len(waits))


def _waits(model: ConditionRescheduling, fineness: float) -> tuple[np.ndarray, np.ndarray]:
    """The waits on the grid, and the indices of those that the optimum chooses among."""
    if not model.continuous:
        return _all_of(model.waits)
    return _unrounded_waits(model, fineness)


def rough_grid(model: ConditionRescheduling) -> WearGrid:
    """A rough grid that is alike for any tick, and for none."""
    waits, candidates = _unrounded_waits(model, 0.75)
    if model.continuous:
        return WearGrid(model, 1 / 4, waits[candidates])
    ticks = np.rint(waits[candidates] / model.tick).clip(1, model.ticks)
    return WearGrid(model, 1 / 8, model.tick * np.unique(ticks))


def _unrounded_waits(
    model: ConditionRescheduling, fineness: float
) -> tuple[np.ndarray, np.ndarray]:
    longest = model.max_interval
    useful = min(longest, wear.longest_life(model))
    # Even steps of a 64th of the life's standard deviation, and shrinking ones below the first 16.
    # The optimum chooses among every second and fourth; the rest serve to score other policies.
    count = 4 * round(np.clip(16 * useful / wear.life_spread(model), 32, 400) * fineness)
    even = np.linspace(0, useful, count + 1)[16:]
    # The shorter a wait, the less of the cost depends on it, and the larger its relative step.
    short = np.linspace(model.shortest_wait**0.25, even[0] ** 0.25, round(240 * fineness))[:-1] ** 4
    short[0] = model.shortest_wait
    waits = np.unique(np.concatenate([short, even, [longest]]).clip(model.shortest_wait))
    return waits, np.flatnonzero(
        np.isin(waits, [*short[::-1][3::4], short[0], *even[::2], longest])
    )


class Levels(NamedTuple):
    """The last level holds all later counts."""

    first: np.ndarray
    middle: np.ndarray
    free: np.ndarray
    """The probability that an attempt succeeds."""
    onward: np.ndarray
    """The probability that an attempt is refused and leads to the next level."""


def _levels(blocks: Blocks) -> Levels:
    """A block keeps the probability of passing it and the expected attempts within it."""
    attempts = blocks.successes + blocks.refusals
    onward = np.minimum(blocks.reached[1:], blocks.refusals) / attempts
    onward[-1] = 0
    return Levels(blocks.edges[:-1], np.floor(blocks.middle), blocks.successes / attempts, onward)


def scoring_levels(refusals: Refusals, fineness: float, most: float = HIGHEST_COUNT) -> Levels:
    """Any policy may change at any count, so each block spans only a 32nd of its count."""
    return _levels(refusals.blocks(most, round(SINGLES * fineness)))


def planning_levels(refusals: Refusals, fineness: float, most: int) -> Levels:
    """Up to the count `most`. High counts are rare and alike, so some 70 levels reach any."""
    singles, edges = SINGLES * fineness, [0]
    while len(edges) < 2 or edges[-2] < most:
        growth = min(2 / singles * math.sqrt(edges[-1] / SINGLES), 2)
        edges.append(edges[-1] + max(1, int(edges[-1] * growth)))
    return _levels(refusals.between(np.array(edges, dtype=float)))
