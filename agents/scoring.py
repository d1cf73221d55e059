"""Scores a policy for display. Nothing here reaches a learner."""

from typing import Any, NamedTuple

from maintgym import exact
from maintgym.envs.catalog import model_of
from maintgym.envs.simulation import simulate
from maintgym.exact.results import relative_gap
from maintgym.exact.solver import solver_for


class Score(NamedTuple):
    cost: float
    error: float
    gap: float
    exact: bool
    """If not, the cost is simulated, and the gap runs from a lower bound to its interval's top."""


def score(env: Any, policy: Any, episodes: int = 10_000) -> Score:
    if not solver_for(model_of(env)).too_large:
        result = exact.evaluate(env, policy)
        return Score(result.cost, result.error, result.gap, exact=True)
    bound, run = exact.bound(env), simulate(env, policy, episodes, seed=0)
    return Score(run.cost, run.stderr, relative_gap(run.interval[1], bound.cost), exact=False)
