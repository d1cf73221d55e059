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
NEARER_NEIGHBOUR = 1 / 8
"""Of all that is split towards a grid point, the share that lies nearer to a given neighbour."""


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
    steadily, and comparing grids may miss it. It is at most what is lost by acting as at the
    nearest point. `relative` is the problem whose costs the values of `best` sum.
    """
    neighbours = model.origin.neighbours
    if neighbours is None:
        return 0.0
    actor = Actor(model, TrackingPolicy(ByState(model, best.actions)))
    count = model.costs.shape[1]
    lost = 0.0
    for period, (pairs, visits) in enumerate(Evaluator(model, SparseMDP.of(model), actor).visits()):
        states = pairs // count
        periods = np.full(len(states), period)
        own = relative.pair_values(pairs, best.ahead, periods)
        for others in neighbours[states].T:
            borrowed = states * count + best.actions[period, others]
            regrets = relative.pair_values(borrowed, best.ahead, periods) - own
            # A masked action has an infinite regret. It is never taken, so it loses nothing.
            lost += visits @ np.nan_to_num(regrets, posinf=0).clip(0)
    return NEARER_NEIGHBOUR * float(lost)
