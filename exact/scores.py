"""Scores a policy as well as its model's solver allows: exactly, from a bound, or by cost alone."""

import math
from typing import Any, NamedTuple

from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.scoring.policies import PolicyLike
from maintgym.envs.scoring.simulation import Simulation, simulate
from maintgym.exact.choices import InexactPolicyError, memoryless_actor
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import gap_at_most, relative_gap
from maintgym.exact.solver import Gives, Solver


class Score(NamedTuple):
    cost: float
    error: float
    gap: float
    """NaN where the model has no bound."""
    exact: bool
    """If not, the cost is simulated, and `error` is its standard error."""
    at_most: bool
    """Whether `gap` is only an upper limit, since the cost is simulated or the optimum unknown."""


def baseline(solver: Solver[Any]) -> float:
    """What gaps are measured from: the optimum, or else a lower bound, or else NaN."""
    if Gives.OPTIMUM in solver.gives:
        return solver.solution.cost
    return solver.bound().cost if Gives.LOWER_BOUND in solver.gives else math.nan


def exact_score(env: EnvLike, policy: PolicyLike) -> Score | None:
    """None where the solver or the policy rules exact evaluation out."""
    solver = solver_for(model_of(env))
    if Gives.EVALUATION not in solver.gives:
        return None
    try:
        cost, error = solver.evaluate(memoryless_actor(env, policy))
    except InexactPolicyError:
        return None
    gap = relative_gap(cost, baseline(solver))
    return Score(cost, error, gap, exact=True, at_most=Gives.OPTIMUM not in solver.gives)


def simulated_score(env: EnvLike, run: Simulation) -> Score:
    gap = gap_at_most(run.cost, run.stderr, baseline(solver_for(model_of(env))))
    return Score(run.cost, run.stderr, gap, exact=False, at_most=True)


def score(env: EnvLike, policy: PolicyLike, episodes: int = 10_000) -> Score:
    return exact_score(env, policy) or simulated_score(env, simulate(env, policy, episodes))
