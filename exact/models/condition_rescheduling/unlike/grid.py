"""A unit's predicted moves on cells of wear, at each age in ticks.

Let b and y be the shape and the rate of the unit's inverse scale, where y is a constant plus the
wear. A wait w multiplies y by 1 / R, where R is beta with shapes b and p = shape_rate * w. That
does not depend on y. So on cells that are even in log y, all cells move alike, and each expectation
is a convolution. As in `wear`, mass is even within a cell, which keeps the mean exact.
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
TAIL = 1e-8
"""The share of units that outlive the oldest age on the grid."""
MAX_ENTRIES = 25_000_000


def sizes(model: ConditionRescheduling, fineness: float = 1) -> tuple[int, int]:
    """How many ages and cells. The cells near failure, which are the widest, set their number."""
    oldest = prediction(model, np.zeros(1), np.zeros(1)).life_quantile(TAIL).item()
    ages = math.ceil(oldest / model.tick) + 1
    share = model.failure_level / float(model.inverse_scale()[1])
    widest = math.log1p(share) * (1 + share) / share
    return ages, 4 * round(wear.cell_count(model, CELLS) * min(widest, 3) * fineness / 4)


def too_large(model: ConditionRescheduling, levels: int) -> TooLargeError | None:
    (ages, cells), widest = sizes(model), max(model.ticks, levels)
    if (entries := ages * cells * widest) <= MAX_ENTRIES:
        return None
    return TooLargeError(
        f"With scale_spread, slow units live for {ages:,} ticks, and the solver would need "
        f"{entries:,} numbers; the limit is {MAX_ENTRIES:,}. Raise tick, or lower max_interval."
    )


def _shortfall(gaps: np.ndarray, shape: np.ndarray, known: np.ndarray) -> np.ndarray:
    """E[(R - exp(-gap))+], whose differences give the distribution function's mean in a cell."""
    z = -np.expm1(-gaps)
    with np.errstate(divide="ignore"):
        density = np.exp(shape * np.log(z) - known * gaps - betaln(shape, known))
    return (z - shape / (shape + known)) * betainc(shape, known, z) + density / (shape + known)


class AgeGrid:
    """Arrays are by age, wait and cell; or for a new unit by wait. All allow for discounting."""

    def __init__(self, model: ConditionRescheduling, fineness: float) -> None:
        self.model, (self.ages, self.cells) = model, sizes(model, fineness)
        self._offset = float(model.inverse_scale()[1])
        self._logs = np.linspace(0, math.log1p(model.failure_level / self._offset), self.cells + 1)
        self.edges = self._offset * np.expm1(self._logs)
        self.size = fft.next_fast_len(2 * self.cells, real=True)
        self.lengths, kept = (
            discounted_length(model, model.waits),
            discount_factor(model, model.waits),
        )
        self.inspection_cost = model.inspection_cost * kept

        ages = model.tick * np.arange(self.ages)
        self.moves, self.wait_cost = np.empty((2, self.ages, len(kept), self.cells))
        """Up by 0, 1, 2... cells; and the cost of failure and downtime."""
        for row, age in enumerate(ages):
            within = self._within(age, model.waits)
            self.moves[row] = wear.moves(within) * kept[:, None]
            self.wait_cost[row] = (1 - within[:, ::-1]) * kept[:, None]
        below = self._below(model.waits)
        self.new_moves, self.new_cost = np.diff(below) * kept[:, None], (1 - below[:, -1]) * kept
        self._charge(fineness)

    def _within(self, age: float, times: np.ndarray) -> np.ndarray:
        """By time, the probability of moving up by at most 0, 1, 2... cells."""
        known, shapes = self.model.inverse_scale(age=age)[0], self.model.shape_rate * times[:, None]
        integral = _shortfall(self._logs, shapes, known)
        return (np.diff(integral) * np.exp(self._logs[1:]) / np.expm1(self._logs[1])).clip(0, 1)

    def _below(self, times: np.ndarray) -> np.ndarray:
        """By time, the probability that a new unit is below each edge."""
        shapes, known = self.model.shape_rate * times[:, None], self.model.inverse_scale()[0]
        return betainc(shapes, known, -np.expm1(-self._logs))

    def _charge(self, fineness: float) -> None:
        """Turn the probabilities of failure into costs. Downtime is added up tick by tick."""
        model, waits = self.model, len(self.lengths)
        if not model.downtime_cost:
            self.wait_cost *= model.cm_cost
            self.new_cost *= model.cm_cost
            return
        steepness = model.tick * (1 / wear.life_spread(model) + model.discount_rate)
        nodes, weights = np.polynomial.legendre.leggauss(
            round(np.clip(8 * steepness, 6, 60) * fineness)
        )
        times = model.tick * (nodes + 1) / 2
        weights, whole = (
            model.tick * weights / 2 * discount_factor(model, times),
            discounted_length(model, model.tick),
        )
        in_a_tick = np.array(
            [
                weights @ (1 - self._within(model.tick * age, times)[:, ::-1])
                for age in range(self.ages + waits)
            ]
        )
        for age, failed in enumerate(self.wait_cost):
            later = (
                wear.ahead(self.moves[age], in_a_tick[age + 1 : age + 1 + waits]) + whole * failed
            )
            down = np.vstack([in_a_tick[age], later[:-1]]).cumsum(axis=0)
            failed[:] = model.cm_cost * failed + model.downtime_cost * down
        later = (self.new_moves * in_a_tick[1 : 1 + waits]).sum(axis=1) + whole * self.new_cost
        down = np.append(weights @ (1 - self._below(times)[:, -1]), later[:-1]).cumsum()
        self.new_cost = model.cm_cost * self.new_cost + model.downtime_cost * down


def places(
    model: ConditionRescheduling, ages: int, cells: int, age: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The row of each age, and the cell of each `level` of wear, on a grid of this size."""
    offset = model.inverse_scale()[1]
    share = np.log1p(level / offset) / np.log1p(model.failure_level / offset)
    rows = np.rint(age / model.tick).clip(0, ages - 1).astype(int)
    return rows, (share * cells).clip(0, cells - 1).astype(int)
