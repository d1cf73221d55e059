"""The least cost for each number of failures: the trade that a limit on failures makes."""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.exact.cache import packed_data, unpacked_data
from maintgym.exact.limited.prices import Trial, chord_price, rising_prices
from maintgym.exact.limited.solver import trial_at
from maintgym.exact.solver import Solver

SPLITS = 5
"""How many prices are tried between those of the two ends."""


class Frontier(NamedTuple):
    """Optimal policies' failures, which fall, and their costs. A mixture lies between two."""

    failures: np.ndarray
    costs: np.ndarray


def frontier(solver: Solver[Model]) -> Frontier:
    """Find some points of the frontier, from the optimum with no limit to far fewer failures."""
    unlimited = solver.unlimited
    return unlimited.cached(
        lambda: _frontier(unlimited),
        packed_data,
        lambda arrays: Frontier(*unpacked_data(arrays)),
        variant="frontier",
    )


def _frontier(solver: Solver[Model]) -> Frontier:
    """Solve at two prices, and then again and again between the two that are furthest apart."""

    def at(price: float) -> Trial:
        return trial_at(solver, lambda priced: priced.solution, price)

    def drop(pair: tuple[Trial, Trial]) -> float:
        return pair[0].figures.failures - pair[1].figures.failures

    trials = [at(0)]
    open_pairs = []
    if trials[0].figures.failures > 0:
        trials.append(at(rising_prices(trials[0].figures)[1]))
        open_pairs.append((trials[0], trials[1]))
    for _ in range(SPLITS):
        open_pairs = sorted((pair for pair in open_pairs if drop(pair) > 0), key=drop)
        if not open_pairs:
            break
        more, fewer = open_pairs.pop()
        between = at(chord_price(more, fewer))
        if fewer.figures.failures < between.figures.failures < more.figures.failures:
            trials.append(between)
            open_pairs += (more, between), (between, fewer)

    points = sorted((trial.figures.failures, trial.figures.cost) for trial in trials)
    return Frontier(*np.array(points[::-1]).T)
