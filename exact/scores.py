"""Scores a policy as well as it and its model allow: exactly, by regret, or by cost alone."""

import math
from typing import Any, NamedTuple

from maintgym.envs.lookup import EnvLike
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.policies import PolicyLike
from maintgym.envs.scoring.provenance import WrappedError, actor_for
from maintgym.envs.scoring.simulation import Simulation, simulate
from maintgym.exact.choices import InexactPolicyError, memoryless_actor
from maintgym.exact.lookup import solver_for
from maintgym.exact.played import Play, play
from maintgym.exact.results import Z95, gap_at_most, relative_gap
from maintgym.exact.solver import Gives, Solver

MOST_PLAYED, MOST_WRAPPED = 10_000, 2_000
"""Episodes for `play`, whose regret needs few: on the model, and in a user's slower stack."""


class Score(NamedTuple):
    cost: float
    error: float
    gap: float
    """NaN where the model has no bound."""
    exact: bool
    """If not, the cost is sampled, and `error` is its standard error."""
    at_most: bool
    """Whether `gap` is only an upper limit, since the optimum is unknown."""
    gap_stderr: float = 0.0


class Assessment(NamedTuple):
    score: Score
    actor: Actor | None
    """None if the policy can be played only in its stack of wrappers."""
    simulation: Simulation | None
    """Any that was needed on the way."""
    notes: tuple[str, ...] = ()


def baseline(solver: Solver[Any]) -> float:
    """What gaps are measured from: the optimum, or else a lower bound, or else NaN."""
    if Gives.OPTIMUM in solver.gives:
        return solver.solution.cost
    return solver.bound().cost if Gives.LOWER_BOUND in solver.gives else math.nan


def assess(env: EnvLike, policy: PolicyLike, episodes: int, seed: int) -> Assessment:
    try:
        actor = actor_for(env, policy)
    except WrappedError as wrapped:
        stack = wrapped.copy_of_stack()
        result = play(stack, policy, min(episodes, MOST_WRAPPED), seed % 2**31)
        return Assessment(_played(result), None, result.simulation, result.notes)

    model, solver = actor.model, solver_for(actor.model)
    if Gives.EVALUATION in solver.gives:
        try:
            cost, error = solver.evaluate(memoryless_actor(model, actor))
        except InexactPolicyError:
            pass
        else:
            gap, bounded = relative_gap(cost, baseline(solver)), Gives.OPTIMUM not in solver.gives
            return Assessment(Score(cost, error, gap, exact=True, at_most=bounded), actor, None)
    if (Gives.OPTIMUM | Gives.VALUES) in solver.gives:
        result = play(model, actor, min(episodes, MOST_PLAYED), seed % 2**31)
        return Assessment(_played(result), actor, None, result.notes)
    run = simulate(model, actor, episodes, seed)
    gap = gap_at_most(run.cost, run.stderr, baseline(solver))
    return Assessment(Score(run.cost, run.stderr, gap, exact=False, at_most=True), actor, run)


def _played(result: Play) -> Score:
    if result.at_most:  # to the top of the interval, as for any simulated cost
        gap = result.gap + Z95 * result.gap_stderr
        return Score(result.cost, result.stderr, gap, exact=False, at_most=True)
    return Score(result.cost, result.stderr, result.gap, False, False, result.gap_stderr)


def score(env: EnvLike, policy: PolicyLike, episodes: int = 10_000) -> Score:
    return assess(env, policy, episodes, seed=0).score
