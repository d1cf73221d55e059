"""The condition model on a grid of wear cells, levels of refusals and waits."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.renewal.refusals import MOST, Refusals


class Levels(NamedTuple):
    """Counts of refusals: single at first, then in blocks that share one policy."""

    first: np.ndarray
    middle: np.ndarray
    free: np.ndarray
    """The chance that an attempt succeeds."""
    onward: np.ndarray
    """The chance that an attempt is refused and leads to the next level."""

    def up_to(self, count: float) -> "Levels":
        """Cut short. The last level then holds all later counts."""
        kept = int(np.searchsorted(self.first, count)) + 1
        first, middle, free, onward = (column[:kept].copy() for column in self)
        onward[-1] = 0
        return Levels(first, middle, free, onward)


class Grid:
    """Arrays by wait have a column for each cell and, where it is named, a last one for new."""

    def __init__(self, model: ConditionRescheduling, refusals: Refusals, fineness: float) -> None:
        self.model = model
        self.cells = round(wear.cell_count(model, 800) * fineness)
        self.edges = np.linspace(0, model.failure_level, self.cells + 1)
        self.waits, self.candidates = _waits(model, fineness)

        # A block keeps the chance of passing it and the expected attempts within it.
        blocks = refusals.blocks(MOST, round(32 * fineness))  # each spans a 32nd of its count
        attempts = blocks.successes + blocks.refusals
        free, onward = (
            blocks.successes / attempts,
            np.minimum(blocks.reached[1:], blocks.refusals) / attempts,
        )
        self.levels = Levels(blocks.edges[:-1], np.floor(blocks.middle), free, onward).up_to(MOST)

        self._ready = np.zeros(len(self.waits), dtype=bool)
        self.moves = np.zeros((len(self.waits), self.cells))
        self.wait_cost = wear.downtime(model, self.waits, self.edges)
        """Failure and downtime, with a column for new."""

    def prepare(self, waits: np.ndarray) -> None:
        """Fill in the rows of these waits, given by index. Most policies need few."""
        rows = np.unique(waits[~self._ready[waits]])
        within = wear.mean_cdf(self.model, self.waits[rows], self.edges)
        fresh = wear.cdf(self.model, self.waits[rows], self.edges[-1:])
        self.moves[rows] = wear.moves(within)
        self.wait_cost[rows] += self.model.cm_cost * (1 - np.hstack([within[:, ::-1], fresh]))
        self._ready[rows] = True

    def from_new(self, waits: np.ndarray) -> np.ndarray:
        """Where a new machine is after each wait. It starts at exactly 0, not within a cell."""
        return np.diff(wear.cdf(self.model, self.waits[waits], self.edges))

    def bracket(self, waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each wait as a mixture of two on the grid: their indices and shares, in two columns."""
        position = np.interp(waits, self.waits, np.arange(len(self.waits)))
        below = np.floor(position + 1e-9).astype(int)
        share = np.where(position - below > 1e-9, position - below, 0)
        above = np.minimum(below + 1, len(self.waits) - 1)
        return np.column_stack([below, above]), np.column_stack([1 - share, share])


def _waits(model: ConditionRescheduling, fineness: float) -> tuple[np.ndarray, np.ndarray]:
    """The waits on the grid, and the indices of those that the optimum chooses among."""
    if not model.continuous:
        return model.waits, np.arange(len(model.waits))
    longest = model.max_interval
    useful = min(longest, wear.longest_life(model))
    # Even steps of a 64th of the life's standard deviation, and geometric ones below the first 16.
    # The optimum chooses among every second and fourth; the rest serve to score other policies.
    count = 4 * round(np.clip(16 * useful / wear.life_spread(model), 32, 400) * fineness)
    even = np.linspace(0, useful, count + 1)[16:]
    short = np.geomspace(model.shortest_wait, even[0], round(240 * fineness))[:-1]
    waits = np.unique(np.concatenate([short, even, [longest]]).clip(model.shortest_wait))
    return waits, np.flatnonzero(
        np.isin(waits, [*short[::-1][3::4], short[0], *even[::2], longest])
    )
