"""Decides how a policy is scored, and scores it. Every public result is a view of a `Score`.

The best method that the policy and the model's solver allow is used: exact evaluation, else the
mean regret of sampled episodes, else their mean cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import whole_number
from maintgym.envs.lookup import EnvLike, is_env, is_multiagent, layers
from maintgym.envs.scoring import members
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.episodes import rows_at_once
from maintgym.envs.scoring.playing import MAX_EPISODES, Episodes, play_stack, play_wrapped
from maintgym.envs.scoring.policies import MemberPolicies, Policy, PolicyLike
from maintgym.envs.scoring.settings import (
    Setting,
    actor_for,
    setting_for,
)
from maintgym.envs.scoring.simulation import Simulation, simulate, summary_of
from maintgym.envs.suites.coding import hidden_fields
from maintgym.envs.suites.suite import Suite
from maintgym.exact import cache
from maintgym.exact.choices import InexactPolicyError, require_memoryless
from maintgym.exact.gaps import (
    Regrets,
    Score,
    from_costs,
    from_episodes,
    mean_score,
    reference,
    score_of,
    with_notes,
)
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import (
    MARGIN_STDERRS,
    CostEstimate,
    Solution,
)
from maintgym.exact.solver import Capabilities, Solver, fewer_if_long
from maintgym.exact.suites import SuiteSolver

MOST_PLAYED, MOST_WRAPPED = 10_000, 2_000
"""Episodes for `play`, whose regret needs few: on the model, and in a user's slower stack."""
USUAL_PLAYED = 1_000
"""What `maintgym.play` takes by default, and so `exact.evaluate` in a user's stack."""
MOST_BRACKETED = 4_000
"""The same where the optimum is bracketed, since each regret is then a search among many plans."""

LEAST_BY_MEMBER = 200
"""Episodes for each member of a suite, unless the caller says how many to play."""

WIDTH = 1024


def bracketed_episodes(model: Model) -> int:
    return fewer_if_long(MOST_BRACKETED, model)


def score(
    env: EnvLike,
    policy: PolicyLike,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    tolerance: float | None = None,
    made_for: EnvLike | None = None,
    strict: bool = False,
    in_training: bool = False,
) -> Score:
    """With `strict`, only unknown wrappers or hidden wear make it fall back on sampling."""
    setting = setting_for(env, policy, made_for, in_training)
    solver = solver_for(setting.model, tolerance)
    regrets, count = Regrets(solver), min(episodes, USUAL_PLAYED if strict else MOST_WRAPPED)
    if isinstance(setting.model, Suite):
        count = max(count, members.LEAST_CYCLES * len(setting.model))
    if played := play_wrapped(setting, count, seed % 2**31, regrets):
        return with_notes(from_episodes(played, regrets), _on_context(setting))
    result = _bare_score(solver, setting.bare_actor(), episodes, seed, strict)
    return with_notes(result, setting.notes_if_bare + _on_context(setting))


def _on_context(setting: Setting) -> tuple[str, ...]:
    suite, shown = setting.model, setting.made_for or setting.model
    if not (isinstance(suite, Suite) and isinstance(shown, Suite)):
        return ()
    if isinstance(setting.policy, MemberPolicies):  # it is told the member
        return ()
    hidden = hidden_fields(suite, np.array([shown.context_of(member) for member in suite]))
    note = (
        f"The members differ in {', '.join(hidden)}, which the policy is not shown. Each gap is "
        "from an optimum that knows the member, so no policy may be able to reach 0."
    )
    return (note,) * bool(hidden)


def _bare_score(
    solver: Solver[Model], actor: Actor, episodes: int, seed: int, strict: bool
) -> Score:
    model, capabilities = actor.model, solver.capabilities
    if Capabilities.EVALUATION in capabilities or (
        strict and Capabilities.SAMPLING not in capabilities
    ):
        try:
            for each in actor.on_members() if isinstance(model, Suite) else [actor]:
                require_memoryless(each)
        except InexactPolicyError:
            if strict:
                raise
        else:
            solver.require(
                Capabilities.OPTIMUM | Capabilities.EVALUATION
                if strict
                else Capabilities.EVALUATION
            )
            return replace(_exact_score(solver, actor), actor=actor)
    if Capabilities.VALUES in capabilities or strict or isinstance(model, Suite):
        solved = Capabilities.OPTIMUM in capabilities
        count = min(episodes, MOST_PLAYED if solved else bracketed_episodes(model))
        if isinstance(model, Suite):
            count = max(count, fewer_if_long(LEAST_BY_MEMBER, model) * len(model))
        result = _played_on_model(solver, actor, count, seed % 2**31)
        # A bracket's episodes are all that are afforded; an optimum leaves room for a longer run.
        return replace(result, actor=actor, simulation=None if solved else result.simulation)
    run = simulate(model, actor, episodes, seed)
    return replace(from_costs(reference(solver), run), actor=actor, simulation=run)


def _exact_score(solver: Solver[Model], actor: Actor) -> Score:
    if not isinstance(solver, SuiteSolver):
        return score_of(reference(solver), *solver.evaluate(actor))
    each = map(_exact_score, solver.each("Scoring"), actor.on_members())
    return mean_score(solver, dict(enumerate(each)))


def solution_score(
    solver: Solver[Model],
    solution: Solution,
    is_rule: bool,
    episodes: int | None = None,
    seed: int = 0,
) -> Score:
    """Of the solver's own policy, or of a rule as it plays. Without `episodes`, none is played."""
    if isinstance(solver, SuiteSolver):
        return score(
            solver.model, solution, episodes or MOST_PLAYED, seed, tolerance=solver.tolerance
        )
    if is_rule and Capabilities.EVALUATION in solver.capabilities:
        result = score_of(reference(solver), *solver.evaluate(solution.policy))
    elif episodes is None or (is_rule and not solution.simulated):  # its own cost stands
        reach = (MARGIN_STDERRS * solution.error,) * 2 if solution.simulated else None
        result = score_of(reference(solver), solution.cost, solution.error, reach)
    else:
        return score(solver.model, solution, episodes, seed, tolerance=solver.tolerance)
    return replace(result, actor=actor_for(solver.model, solution))


def own_scores(
    solver: Solver[Model], entries: Sequence[tuple[str, str, Solution]], episodes: int, seed: int
) -> list[Score]:
    """Of the solver's own policy and rules, by name and kind, each with its simulation.

    The seed decides them, so they are stored as solutions are.
    """

    def scored(kind: str, found: Solution) -> Score:
        count = min(episodes, found.policy._most_episodes)
        result = solution_score(solver, found, kind == "rule", count, seed)
        run = result.simulation or simulate(solver.model, result.actor or found, count, seed)
        return replace(result, simulation=run)

    def compute() -> list[Score]:
        return [scored(kind, found) for _, kind, found in entries]

    def to_arrays(scores: list[Score]) -> cache.Arrays:
        plain = [vars(s) | {"actor": None, "simulation": vars(s.simulation)} for s in scores]
        return cache.packed_data(plain)

    def from_arrays(arrays: cache.Arrays) -> list[Score]:
        return [
            replace(
                Score(**plain),
                actor=actor_for(solver.model, found),
                simulation=Simulation(**plain["simulation"]),
                optimum=CostEstimate(*plain["optimum"]),
            )
            for plain, (_, _, found) in zip(cache.unpacked_data(arrays), entries, strict=True)
        ]

    ours = all(map(is_ours, solver.rules.values()))  # there is no telling when others change
    if isinstance(solver, SuiteSolver) or solver.was_interrupted or not ours:
        return compute()
    variant = "scores", episodes, seed, solver.tolerance
    return solver.kept(compute, to_arrays, from_arrays, variant=variant)


def played_score(
    env: EnvLike,
    policy: PolicyLike,
    episodes: int,
    seed: int,
    tolerance: float | None,
    made_for: EnvLike | None,
) -> Score:
    """From episodes in `env` as it is, even where an exact score could be had."""
    episodes = whole_number("episodes", episodes, 2, MAX_EPISODES)
    setting = setting_for(env, policy, made_for)
    solver = solver_for(setting.model, tolerance)
    regrets = Regrets(solver)
    if played := play_wrapped(setting, episodes, seed, regrets):
        return with_notes(from_episodes(played, regrets), _on_context(setting))
    actor = setting.bare_actor()
    # A suite's environment would draw its members, and might miss some.
    bare = setting.borrowed or isinstance(setting.model, Suite)
    if is_env(env) and not (bare or any(map(is_multiagent, layers(env)))):
        played = play_stack(env, setting, episodes, seed, regrets)
        return from_episodes(played, regrets, _is_own(solver, actor))
    result = _played_on_model(solver, actor, episodes, seed)
    return with_notes(result, setting.notes_if_bare + _on_context(setting))


def _played_on_model(solver: Solver[Model], actor: Actor, episodes: int, seed: int) -> Score:
    if not isinstance(solver, SuiteSolver):
        regrets = Regrets(solver)
        return from_episodes(
            _episodes(regrets, actor, episodes, seed), regrets, _is_own(solver, actor)
        )
    reference(solver)  # it solves the members, and says how far it is
    parts, each = [], dict[int, Score]()
    by_member = (
        solver.each("Scoring"),
        actor.on_members(),
        members.shares(solver.model, episodes, seed),
    )
    for number, (own, playing, share) in enumerate(zip(*by_member, strict=True)):
        parts.append(_episodes(regrets := Regrets(own), playing, *share))
        each[number] = from_episodes(parts[-1], regrets, _is_own(own, playing))
    run = summary_of(members.pooled(solver.model, parts))
    return replace(mean_score(solver, each), simulation=run)


def _episodes(regrets: Regrets, actor: Actor, episodes: int, seed: int) -> Episodes:
    width = rows_at_once(actor, min(episodes, WIDTH, actor.model.declared.batch_size))
    env = MaintenanceVectorEnv(actor.model, width, autoreset_mode="SameStep")
    return play_stack(env, Setting(actor.model, actor), episodes, seed, regrets)


def _is_own(solver: Solver[Model], actor: Actor) -> bool:
    """Whether it plays the solver's own policy, which is known to lose nothing after a failure."""
    if Capabilities.VALUES not in solver.capabilities or not isinstance(actor.policy, Policy):
        return False
    return actor.policy._plays_as(solver.solution.policy)
