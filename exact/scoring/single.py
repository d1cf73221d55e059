"""Carries a route out on one model. `members.py` calls this for each member of a suite.

A route says how a policy is to be scored. Its `actor` is the policy on the bare model, which is the
model without wrappers. A step's regret is what its action costs above the optimal one. `reference`
gives what is known of the optimum, from which the gap is measured.
"""

from dataclasses import replace

from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.model import Model
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import rows_at_once
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.simulation.summary import Simulation, simulate_actor
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.scoring.gaps import (
    Regrets,
    Score,
    from_assessment,
    from_costs,
    from_episodes,
    reference,
)
from maintgym.exact.scoring.own_env import simulate_own_env
from maintgym.exact.scoring.playing import Episodes, play_stack, summary_of
from maintgym.exact.scoring.routes import Method, Route
from maintgym.exact.scoring.settings import setting_for
from maintgym.exact.solver import Solver

MOST_ROWS = 1024
"""Episodes that are played side by side for their regret."""


def score_model(route: Route, regrets: Regrets, played: Episodes | None) -> Score:
    """Score the route's policy: from the episodes that were `played`, or else on the bare model."""
    solver = regrets.solver
    if played is not None:
        return from_episodes(played, regrets, _plays_own_policy(route.actor, solver))
    if route.method is Method.OWN_ENV:
        run, known = simulate_own_env(route), reference(solver)
        result = from_costs(known, run)
        return replace(result, simulation=run, notes=run.notes + known.notes + result.notes)
    assert route.actor
    if route.method is Method.EXACT:
        return from_assessment(reference(solver), solver.assess(route.actor))
    if route.method is Method.REGRET:
        return score_model(route, regrets, play_bare(route, regrets))
    run = simulate_model(route, played=None)
    return replace(from_costs(reference(solver), run), simulation=run)


def simulate_model(route: Route, played: Episodes | None) -> Simulation:
    """Sum up the episodes that were `played`, or else simulate the route on the bare model."""
    if played is not None:
        return summary_of(played)
    assert route.actor
    return simulate_actor(route.actor, route.episodes, route.seed)


def play_bare(route: Route, regrets: Regrets) -> Episodes:
    """Play the route's episodes in our own vector environment, which logs each step's regret."""
    assert route.actor
    model = route.actor.model
    rows = rows_at_once(route.actor, min(route.episodes, MOST_ROWS, model.declared.batch_size))
    env = MaintenanceVectorEnv(model, rows, autoreset_mode="SameStep")
    return play_stack(env, setting_for(model, route.actor), route.episodes, route.seed, regrets)


def _plays_own_policy(actor: Actor | None, solver: Solver[Model]) -> bool:
    """Return whether an actor plays the solver's own policy, with no wrapper in between."""
    if actor is None or not isinstance(actor.policy, Policy):
        return False
    if Capabilities.VALUES not in solver.capabilities:
        return False
    return actor.policy._plays_as(solver.solution.policy)
