"""The condition model's wear and waits, made finite: even cells of wear, and a list of waits."""

import numpy as np

from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.renewal.discounting import discount_factor, discounted_length

CELLS = 800
CONTINUOUS_CELLS = 400
"""With continuous actions the spacing of waits makes most of the error, so fewer cells do."""


class WearGrid:
    """What each wait does to each cell of wear. All probabilities, costs and times are discounted.

    `waits` may be given. Otherwise they follow from the model and the `fineness`.

    Attributes:
        edges: The edges of the cells, from 0 to the failure level.
        candidates: The indices of the waits that the optimum chooses among.
        lengths: By wait, its discounted length.
        inspection_cost: By wait, the cost of the inspection at its end.
        moves: By wait, the probability of moving up 0, 1, 2... cells. See `prepare`.
        wait_cost: By wait, the cost of failure and downtime from each cell and, in a last column,
            from new. See `prepare`.
        found_failed: Likewise, the probability that the visit at its end finds a failure.
    """

    def __init__(
        self, model: ConditionRescheduling, fineness: float, waits: np.ndarray | None = None
    ) -> None:
        self.model = model
        usual_cells = CONTINUOUS_CELLS if model.continuous else CELLS
        self.cells = round(wear.cell_count(model, usual_cells) * fineness)
        self.edges = np.linspace(0, model.failure_level, self.cells + 1)

        if waits is None and model.continuous:
            self.waits, self.candidates = _unrounded_waits(model, fineness)
        else:
            self.waits = model.waits if waits is None else waits
            self.candidates = np.arange(len(self.waits))
        discounts = discount_factor(model, self.waits)
        self._discounts = discounts[:, None]
        self.lengths = discounted_length(model, self.waits)
        self.inspection_cost = model.inspection_cost * discounts

        self._ready = np.zeros(len(self.waits), dtype=bool)
        self.moves = np.zeros((len(self.waits), self.cells))
        self.wait_cost = wear.downtime(model, self.waits, self.edges)
        self.found_failed = np.zeros_like(self.wait_cost)

    def prepare(self, waits: np.ndarray) -> None:
        """Complete the rows of `moves`, `wait_cost` and `found_failed` for these waits, by index.

        This must be done before they are read. It is put off since most policies need few.
        """
        rows = np.unique(waits[~self._ready[waits]])
        within = wear.mean_cdf(self.model, self.waits[rows], self.edges)
        new_survives = wear.cdf(self.model, self.waits[rows], self.edges[-1:])
        # `within` is the probability of moving up at most 0, 1, 2... cells. Reversed, it is that of
        # staying below the failure level from each cell.
        failure = 1 - np.hstack([within[:, ::-1], new_survives])
        self.moves[rows] = wear.moves(within) * self._discounts[rows]
        self.wait_cost[rows] += self.model.cm_cost * failure * self._discounts[rows]
        self.found_failed[rows] = failure * self._discounts[rows]
        self._ready[rows] = True

    def from_new(self, waits: np.ndarray) -> np.ndarray:
        """Return, for waits given by index, the probability that a new machine ends in each cell.

        It starts at exactly 0, and not spread over the first cell.
        """
        return np.diff(wear.cdf(self.model, self.waits[waits], self.edges)) * self._discounts[waits]

    def bracket(self, waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write each wait as a mixture of two on the grid. Return their indices and their shares.

        Both have a row for each wait, and two columns.
        """
        position = np.interp(waits, self.waits, np.arange(len(self.waits)))
        below = np.floor(position + 1e-9).astype(int)  # a wait within rounding of the grid is on it
        share = np.where(position - below > 1e-9, position - below, 0)
        above = np.minimum(below + 1, len(self.waits) - 1)
        return np.column_stack([below, above]), np.column_stack([1 - share, share])


def rough_grid(model: ConditionRescheduling) -> WearGrid:
    """Return a rough grid whose cells and waits are alike for any tick, and for none."""
    # A quarter of `CONTINUOUS_CELLS` and an eighth of `CELLS` are the same number.
    waits, candidates = _unrounded_waits(model, fineness=0.75)
    if model.continuous:
        return WearGrid(model, fineness=1 / 4, waits=waits[candidates])
    ticks = np.rint(waits[candidates] / model.tick).clip(1, model.ticks)
    return WearGrid(model, fineness=1 / 8, waits=model.tick * np.unique(ticks))


def _unrounded_waits(
    model: ConditionRescheduling, fineness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return waits for continuous actions, and the indices of those that the optimum may choose."""
    shortest, longest = model.shortest_wait, model.max_interval
    useful = min(longest, wear.longest_life(model))

    # Even steps of a 64th of the life's standard deviation, and shrinking ones below the first 16.
    count = 4 * round(np.clip(16 * useful / wear.life_spread(model), 32, 400) * fineness)
    even = np.linspace(0, useful, count + 1)[16:]
    # The shorter a wait, the less of the cost depends on it, and the larger its relative step.
    fourth_roots = np.linspace(shortest**0.25, even[0] ** 0.25, round(240 * fineness))
    short = fourth_roots[:-1] ** 4
    short[0] = shortest
    waits = np.unique(np.concatenate([short, even, [longest]]).clip(shortest))

    # The optimum chooses among every fourth short wait and every second even one. The rest serve
    # to score other policies.
    chosen = [*short[::-1][3::4], shortest, *even[::2], longest]
    return waits, np.flatnonzero(np.isin(waits, chosen))
