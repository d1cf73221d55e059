"""Scores a policy: gathers the facts, has the route chosen, and carries it out.

Every public result is a view of a `Score` or a `Simulation` from here.

A route says how the policy is scored: exactly, or by episodes on the bare model or in a stack,
which is a user's environment with its wrappers. `made_for` is the model whose observations and
actions the policy uses, where that is another than the one it is scored on.
"""

from __future__ import annotations

from dataclasses import replace

from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.simulation.summary import Simulation
from maintgym.envs.suites.suite import Suite
from maintgym.exact.lookup import solver_for
from maintgym.exact.scoring.gaps import Regrets, Score
from maintgym.exact.scoring.members import hidden_context_notes, score_suite, simulate_suite
from maintgym.exact.scoring.playing import Episodes, play_stack
from maintgym.exact.scoring.routes import Method, Purpose, Route, choose_route
from maintgym.exact.scoring.settings import setting_for
from maintgym.exact.scoring.single import score_model, simulate_model
from maintgym.exact.solver import Solver


def score(
    env: EnvLike,
    policy: PolicyLike,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    purpose: Purpose = Purpose.COMPARE,
    tolerance: float | None = None,
    made_for: EnvLike | None = None,
) -> Score:
    """Find a policy's cost and its gap, by the best route that the `purpose` allows."""
    setting = setting_for(env, policy, made_for)
    solver = solver_for(setting.model, tolerance)
    regrets = Regrets(solver)
    route = choose_route(setting, solver, purpose, episodes, seed)
    route, played = _play_any_stack(route, regrets)

    carry_out = score_suite if isinstance(setting.model, Suite) else score_model
    result = carry_out(route, regrets, played)
    return replace(
        result,
        actor=route.actor,
        simulation=result.simulation if route.keeps_simulation else None,
        notes=result.notes + _unsaid_notes(route) + hidden_context_notes(setting),
    )


def simulated_cost(
    env: EnvLike, policy: PolicyLike, episodes: int, seed: int, made_for: EnvLike | None = None
) -> Simulation:
    """Find a policy's mean cost over some episodes, with no gap and no solver."""
    setting = setting_for(env, policy, made_for)
    no_solver = Solver(setting.model)
    route = choose_route(setting, no_solver, Purpose.SIMULATE, episodes, seed)
    route, played = _play_any_stack(route, regrets=None)

    carry_out = simulate_suite if isinstance(setting.model, Suite) else simulate_model
    run = carry_out(route, played)
    return replace(run, notes=run.notes + _unsaid_notes(route))


def _play_any_stack(route: Route, regrets: Regrets | None) -> tuple[Route, Episodes | None]:
    """Play the route's stack, if it has one. Return the route that stands, and any episodes."""
    if route.method is not Method.STACK:
        return route, None
    played = play_stack(
        route.stack, route.setting, route.episodes, route.seed, regrets, notes=route.notes
    )
    # The wrappers played another problem: other models, other initial states or shorter episodes.
    if route.fallback and not played.are_of(route.setting.model):
        return route.fallback(), None
    return route, played


def _unsaid_notes(route: Route) -> tuple[str, ...]:
    """Return the route's notes, unless the episodes of its stack carry them already."""
    return () if route.method is Method.STACK else route.notes
