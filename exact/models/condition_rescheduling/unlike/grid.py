"""A unit's predicted moves on cells of wear, at each age in ticks.

Let b and y be the shape and the rate of the unit's inverse scale, where y is a constant plus the
wear. A wait w multiplies y by 1 / R, where R is beta with shapes b and p = shape_rate * w. That
does not depend on y. So on cells that are even in log y, all cells move alike, and each expectation
is a convolution. As in `wear`, mass is even within a cell, which keeps the mean exact.

A unit's wear is a gamma process whose scale is hidden. Its inverse scale, 1 / scale, has a gamma
law that the unit's age and wear update.
"""

import math

import numpy as np
from scipy import fft
from scipy.special import betainc, betaln

from maintgym.envs.errors import TooLargeError
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.exact.models.condition_rescheduling import wear
from maintgym.exact.models.condition_rescheduling.prediction import prediction
from maintgym.exact.renewal.discounting import discount_factor, discounted_length

CELLS = 240
"""The usual number of cells, if they were all as wide as the widest."""
TAIL = 1e-8
"""The share of units that outlive the oldest age on the grid."""
MAX_ENTRIES = 25_000_000
"""The most numbers in one array by age, cell, and wait or level of refusals."""


def _wear_offset(model: ConditionRescheduling) -> float:
    """Return the constant that wear is added to, to give y. It is a new unit's y."""
    _, rate = model.inverse_scale()
    return float(rate)


def sizes(model: ConditionRescheduling, fineness: float = 1) -> tuple[int, int]:
    """Return the numbers of ages and of cells on the grid."""
    new_unit = prediction(model, wear=np.zeros(1), age=np.zeros(1))
    ages = math.ceil(new_unit.life_quantile(TAIL).item() / model.tick) + 1

    # The cells near failure, which are the widest, set their number. This is their width over the
    # mean width.
    growth = model.failure_level / _wear_offset(model)
    widest = math.log1p(growth) * (1 + growth) / growth
    # That adds cells by a factor of at most 3, and their number is a multiple of 4.
    cells = 4 * round(wear.cell_count(model, CELLS) * min(widest, 3) * fineness / 4)
    return ages, cells


def too_large(model: ConditionRescheduling, levels: int) -> TooLargeError | None:
    """Return the refusal if the grid is too large with so many `levels` of refusals, else None."""
    ages, cells = sizes(model)
    entries = ages * cells * max(model.ticks, levels)
    if entries <= MAX_ENTRIES:
        return None
    return TooLargeError(
        f"With scale_spread, slow units live for {ages:,} ticks, and the solver would need "
        f"{entries:,} numbers; the limit is {MAX_ENTRIES:,}. Raise tick, or lower max_interval."
    )


def _shortfall(gaps: np.ndarray, p: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return E[(R - exp(-gap))+], where R is beta with shapes b and p, for gaps in log y.

    Its differences give the distribution function's mean in a cell.
    """
    z = -np.expm1(-gaps)
    with np.errstate(divide="ignore"):
        density = np.exp(p * np.log(z) - b * gaps - betaln(p, b))
    return (z - p / (p + b)) * betainc(p, b, z) + density / (p + b)


class AgeGrid:
    """What each wait does to each cell, at each age. Probabilities, costs and times are discounted.

    The wait of index w lasts w + 1 ticks.

    Attributes:
        ages: The number of ages, a tick apart from 0.
        cells: The number of cells.
        edges: The edges of the cells, from 0 to the failure level.
        fft_size: The length of a transform in which a convolution over cells does not wrap round.
        lengths: By wait, its discounted length.
        inspection_cost: By wait, the cost of the inspection at its end.
        moves: By age and wait, the probability of moving up 0, 1, 2... cells.
        wait_cost: By age, wait and cell, the cost of failure and downtime.
        new_moves: By wait, the probability that a new unit ends in each cell.
        new_cost: By wait, a new unit's cost of failure and downtime.
    """

    def __init__(self, model: ConditionRescheduling, fineness: float) -> None:
        self.model = model
        self.ages, self.cells = sizes(model, fineness)
        offset = _wear_offset(model)
        self._log_edges = np.linspace(0, math.log1p(model.failure_level / offset), self.cells + 1)
        self.edges = offset * np.expm1(self._log_edges)
        self.fft_size = fft.next_fast_len(2 * self.cells, real=True)

        discounts = discount_factor(model, model.waits)
        self.lengths = discounted_length(model, model.waits)
        self.inspection_cost = model.inspection_cost * discounts
        self._discounts = discounts

        # The two arrays of costs first hold the probabilities of failure.
        self.moves, self.wait_cost = np.empty((2, self.ages, len(discounts), self.cells))
        for row, age in enumerate(model.tick * np.arange(self.ages)):
            within = self._within(age, model.waits)
            self.moves[row] = wear.moves(within) * discounts[:, None]
            # Reversed, `within` is the probability of staying below failure from each cell.
            self.wait_cost[row] = (1 - within[:, ::-1]) * discounts[:, None]
        below = self._below(model.waits)
        self.new_moves = np.diff(below) * discounts[:, None]
        self.new_cost = (1 - below[:, -1]) * discounts

        if model.downtime_cost:
            self._charge_with_downtime(fineness)
        else:
            self.wait_cost *= model.cm_cost
            self.new_cost *= model.cm_cost

    def found_failed(self, age: int, wait: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Return the probability that the visit after each `wait` from a `cell` finds a failure."""
        working = self.moves[age].cumsum(axis=1)[wait, self.cells - 1 - cell]
        return np.maximum(self._discounts[wait] - working, 0)

    def new_found_failed(self, wait: np.ndarray) -> np.ndarray:
        """Return the same for a new unit."""
        return np.maximum(self._discounts[wait] - self.new_moves[wait].sum(axis=1), 0)

    def _within(self, age: float, times: np.ndarray) -> np.ndarray:
        """Return, by time from this `age`, the probability of moving up at most 0, 1... cells."""
        logs = self._log_edges
        b, _ = self.model.inverse_scale(age=age)
        integral = _shortfall(logs, p=self.model.shape_rate * times[:, None], b=b)
        return (np.diff(integral) * np.exp(logs[1:]) / np.expm1(logs[1])).clip(0, 1)

    def _below(self, times: np.ndarray) -> np.ndarray:
        """Return, by time, the probability that a new unit is below each edge."""
        b, _ = self.model.inverse_scale()
        p = self.model.shape_rate * times[:, None]
        return betainc(p, b, -np.expm1(-self._log_edges))

    def _tick_quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """Return times within one tick, and their discounted weights in an integral over it."""
        model = self.model
        # Eight nodes to a standard deviation of the life, and to each e-fold of discounting.
        steepness = model.tick * (1 / wear.life_spread(model) + model.discount_rate)
        order = round(np.clip(8 * steepness, 6, 60) * fineness)
        nodes, weights = np.polynomial.legendre.leggauss(order)
        times = model.tick * (nodes + 1) / 2
        return times, model.tick * weights / 2 * discount_factor(model, times)

    def _charge_with_downtime(self, fineness: float) -> None:
        """Turn the probabilities of failure into costs. Downtime is added up tick by tick."""
        model = self.model
        waits = len(self.lengths)
        times, weights = self._tick_quadrature(fineness)
        whole_tick = discounted_length(model, model.tick)

        # By age and cell, the expected time spent failed within the next tick.
        in_a_tick = np.empty((self.ages + waits, self.cells))
        for age in range(self.ages + waits):
            in_a_tick[age] = weights @ (1 - self._within(model.tick * age, times)[:, ::-1])

        # In the tick after each wait, a unit that still works may fail, and a failed one is down.
        for age, failed in enumerate(self.wait_cost):
            # The wait of index w ends at `age + 1 + w`, so the slice has a row for each wait.
            if_working = wear.ahead(self.moves[age], in_a_tick[age + 1 : age + 1 + waits])
            after_wait = if_working + whole_tick * failed
            down = np.vstack([in_a_tick[age], after_wait[:-1]]).cumsum(axis=0)
            self.wait_cost[age] = model.cm_cost * failed + model.downtime_cost * down

        # A new unit starts at exactly 0, and not spread over the first cell.
        first_tick = weights @ (1 - self._below(times)[:, -1])
        if_working = (self.new_moves * in_a_tick[1 : 1 + waits]).sum(axis=1)
        after_wait = if_working + whole_tick * self.new_cost
        down = np.append(first_tick, after_wait[:-1]).cumsum()
        self.new_cost = model.cm_cost * self.new_cost + model.downtime_cost * down


def places(
    model: ConditionRescheduling, ages: int, cells: int, age: np.ndarray, reading: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each `age`, and the cell of each `reading` of wear, on a grid this size."""
    _, offset = model.inverse_scale()
    # This must match the edges of `AgeGrid`, which are even in log y.
    share = np.log1p(reading / offset) / np.log1p(model.failure_level / offset)
    row = np.rint(age / model.tick).clip(0, ages - 1).astype(int)
    cell = (share * cells).clip(0, cells - 1).astype(int)
    return row, cell
