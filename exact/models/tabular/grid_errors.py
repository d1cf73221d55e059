"""Estimates how far a cost on a grid is from that of the continuous problem. Nothing is proven."""

from collections.abc import Sequence

import numpy as np

from maintgym.envs.models.tabular import Tabular
from maintgym.envs.simulation.actor import Actor
from maintgym.exact.models.tabular.evaluation import Evaluator
from maintgym.exact.models.tabular.optimum import Optimum
from maintgym.exact.models.tabular.policies import ByState, TrackingPolicy
from maintgym.exact.models.tabular.problem import SparseMDP

LEAST_ERROR = 2e-5
"""This share of the cost is added to each error, since jumps are placed only so closely."""
SHARE_OF_PEAK = 3 / 8
"""Half of what is split towards a point is in the cell on one side, and gains half the peak on
average. That quarter is raised by half, since Q is not straight within a cell."""


def grid_error(costs: Sequence[float], gain: float = 0.0) -> float:
    """Estimate the error in a cost, from the same cost on the tables that led up to it.

    They are those of `Origin.coarser`, and last the finest. If the error shrinks at least as fast
    as the spacing, it is at most the last change. Doubling allows for slower convergence. That
    change may be small by chance, so the one before counts too. So do its two parts, from more
    quantiles and from more points, which often have opposite signs. For an optimum, `gain` is the
    `switching_gain`.
    """
    coarsest, coarse, more_quantiles, finest = costs
    parts = abs(more_quantiles - coarse) + abs(finest - more_quantiles)
    error = max(2 * abs(finest - coarse), 2 / 3 * abs(coarse - coarsest), parts + gain)
    return float(error + LEAST_ERROR * abs(finest))


def switching_gain(model: Tabular, relative: SparseMDP, best: Optimum) -> float:
    """Return about the most that a grid's optimum gains where its action switches.

    A state between two such points gets the best action of whichever it is split to, which no real
    policy can. The gain depends on where in the cell the switch falls, so it does not shrink
    steadily, and comparing grids may miss it. If r and s are the regrets of each point's action
    at the other, it peaks at r s / (r + s), where their Q cross. `relative` is the problem whose
    costs the values of `best` sum.
    """
    neighbours = model.origin.neighbours
    if neighbours is None:
        return 0.0
    actor = Actor(model, TrackingPolicy(ByState(model, best.actions)))
    count = model.costs.shape[1]

    def regrets(states: np.ndarray, others: np.ndarray, period: int) -> np.ndarray:
        """Return what some states lose by taking the best actions of others."""
        periods = np.full(len(states), period)
        own, borrowed = (
            relative.pair_values(states * count + best.actions[period, each], best.ahead, periods)
            for each in (states, others)
        )
        return (borrowed - own).clip(0)

    gain = 0.0
    for period, (pairs, visits) in enumerate(Evaluator(model, SparseMDP.of(model), actor).visits()):
        states = pairs // count
        for others in neighbours[states].T:
            # A regret is 0 where the actions agree, and infinite where one is masked.
            with np.errstate(divide="ignore"):
                peaks = 1 / (
                    1 / regrets(states, others, period) + 1 / regrets(others, states, period)
                )
            gain += visits @ np.nan_to_num(peaks, posinf=0)
    return SHARE_OF_PEAK * float(gain)
