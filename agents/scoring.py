"""Scores a policy for display. Nothing here reaches a learner."""

import math
from typing import Any, NamedTuple

from maintgym import exact
from maintgym.envs.catalog import model_of
from maintgym.envs.errors import TooLargeError
from maintgym.envs.scoring.simulation import simulate
from maintgym.exact.results import gap_at_most
from maintgym.exact.solver import solver_for


class Score(NamedTuple):
    cost: float
    error: float
    gap: float
    exact: bool
    """If not, the cost is simulated, and the gap is at most this; NaN where there is no bound."""


def score(env: Any, policy: Any, episodes: int = 10_000) -> Score:
    if not solver_for(model_of(env)).too_large:
        result = exact.evaluate(env, policy)
        return Score(result.cost, result.error, result.gap, exact=True)
    run = simulate(env, policy, episodes, seed=0)
    try:
        gap = gap_at_most(run.cost, run.stderr, exact.bound(env).cost)
    except TooLargeError:
        gap = math.nan
    return Score(run.cost, run.stderr, gap, exact=False)
