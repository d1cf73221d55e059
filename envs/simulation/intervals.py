"""A 95% interval for a simulated cost, which holds where a few costly events make up the spread.

The total of the episodes' deviations is taken as a shifted gamma with their first three moments.
That is the normal interval where the skew is slight. Each end also allows for one more event than
was seen, which makes it Garwood's exact interval for a Poisson count where equal, rare events are
all of the spread. Fay and Feuer (Statistics in Medicine, 1997) treat weighted counts likewise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.core.model import Model

TAIL = 0.025
ENOUGH = 30
"""A cost that fewer episodes than this have met is rare."""
LOPSIDED = 1.25
"""Rare costs are worth a note once they take the top this many times as far as is normal."""


class Uncertainty(NamedTuple):
    stderr: float
    interval: tuple[float, float]
    notes: tuple[str, ...]


class Tally:
    """What the interval needs of the episodes, whose totals are laid out as a batch's `report`."""

    def __init__(self, model: Model) -> None:
        self._model, self.episodes = model, 0
        self.sums, self._met = np.zeros((2, 2 + len(model.cost_kinds)))
        self._origin, self._moments = np.zeros(2), np.zeros((3, 3, 3))

    def add(self, totals: np.ndarray) -> None:
        if not self.episodes:  # moments about the first mean do not cancel when the spread is small
            self._origin = totals[:2].mean(axis=1)
        terms = np.vstack([totals[:2] - self._origin[:, None], np.ones(totals.shape[1])])
        self._moments += (terms[:, None] * terms) @ terms.T
        self.sums += totals.sum(axis=1)
        self._met += np.count_nonzero(totals, axis=1)
        self.episodes += totals.shape[1]

    @property
    def cost(self) -> float:
        return float(self.sums[COST] / self.sums[ELAPSED])

    def _deviations(self) -> tuple[float, float]:
        """The sums of the squares and the cubes of each episode's cost less rate times length."""
        rate = self.cost
        weights = np.array([1, -rate, self._origin[COST] - rate * self._origin[ELAPSED]])
        squares = max(float(self._moments[2] @ weights @ weights), 0)
        most = squares**1.5  # only rounding can exceed it
        return squares, float(np.clip(self._moments @ weights @ weights @ weights, -most, most))

    def _rare_costs(self) -> list[tuple[float, str, int]]:
        """For each rare kind, what one such episode costs, the kind, and how many there were."""
        declared = self._model.declared.failure_costs or {}
        kinds = zip(self._model.cost_kinds, self.sums[2:], self._met[2:], strict=True)
        return [
            (max(declared.get(kind, 0), total / max(met, 1)), kind, int(met))
            for kind, total, met in kinds
            if is_rare(met, self.episodes)
        ]

    def uncertainty(self) -> Uncertainty:
        count, cost, (squares, cubes) = self.episodes, self.cost, self._deviations()
        time, rare = float(self.sums[ELAPSED]), self._rare_costs()
        price, kind, met = max(rare, default=(0.0, "", 0))
        above, below = _reach(squares, cubes, price), _reach(squares, -cubes, 0)
        notes = []
        if price and _reach(squares, 0, price) > LOPSIDED * _reach(squares, 0, 0):
            notes.append(self._too_few(kind, met))
        if self._model.declared.failure_costs is None and (
            never := [k for _, k, n in rare if not n]
        ):
            notes.append(
                f"No episode had a cost of kind {' or '.join(never)}. If the policy can meet one, "
                "the interval leaves that out: play more episodes."
            )
        correction, widening = math.sqrt(count / (count - 1)) / time, _widening(count) / time
        ends = cost - widening * below, cost + widening * above
        return Uncertainty(math.sqrt(squares) * correction, ends, tuple(notes))

    def _too_few(self, kind: str, met: int) -> str:
        events = (
            "failures" if kind in (self._model.declared.failure_costs or {}) else "costly events"
        )
        # Twice ENOUGH, since the count that it rests on may be high by chance.
        needed = int(float(f"{2 * ENOUGH * self.episodes / max(met, 1):.2g}"))
        advice = f"About {needed:,} episodes would do."
        if not met:
            advice = f"Measuring them takes {needed:,} episodes, or far more if they are rarer."
        return (
            f"Too few {events} were seen: {met or 'none'} of {self.episodes:,} episodes had a cost "
            f"of kind {kind}. The interval allows for that, and the standard error does not. "
            f"{advice}"
        )


def margins(deviations: np.ndarray, unseen: float = 0) -> tuple[float, float]:
    """How far the true total of some regrets may be below and above the one seen.

    `deviations` are the terms less their mean. The top allows for one more like the largest, or of
    size `unseen`. Regrets have a longer tail than a gamma, so their skew never narrows the bottom.
    """
    squares, cubes = (deviations**2).sum(), (deviations**3).sum()
    below = _reach(squares, max(-cubes, 0), 0)
    above = _reach(squares, cubes, max(unseen, deviations.max()))
    return _widening(len(deviations)) * below, _widening(len(deviations)) * above


def is_rare(met: float, episodes: int) -> bool:
    return met < min(ENOUGH, episodes / 2)


def _widening(count: int) -> float:
    """For a variance that is itself estimated."""
    return math.sqrt(count / (count - 1)) * float(stdtrit(count - 1, TAIL) / ndtri(TAIL))


def _reach(squares: float, cubes: float, unseen: float) -> float:
    """How far the true total may be above the one seen, with one more event of `unseen` or more."""
    event = max(unseen, cubes / squares if squares else 0, 0)
    variance = squares + event**2
    size = (cubes + event**3) / variance if variance else 0
    if abs(size) <= 1e-4 * math.sqrt(variance):
        return float(event - ndtri(TAIL) * math.sqrt(variance))
    count = variance / size**2
    return float(event + size * (gammaincinv(count, 1 - TAIL if size > 0 else TAIL) - count))
