"""Scores a solver's own policy and its rules, for a comparison or a sweep.

A rule is a classical family of policies, and its solution is the tuned member. `reference` gives
what is known of the optimum, from which a gap is measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.simulation.summary import Simulation
from maintgym.exact import cache
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.results import MARGIN_STDERRS, CostEstimate, Solution
from maintgym.exact.scoring.gaps import (
    Score,
    from_assessment,
    reference,
    score_of,
    with_sampled_failures,
)
from maintgym.exact.scoring.scores import score, simulated_cost
from maintgym.exact.scoring.settings import actor_for
from maintgym.exact.solver import Solver
from maintgym.exact.suites import SuiteSolver


class NamedSolution(NamedTuple):
    """The solver's own policy or one of its rules, as a table's row names it."""

    name: str
    kind: str
    """`rule`, or the name again for one of the solver's own policies."""
    solution: Solution


def solution_score(
    solver: Solver[Model], entry: NamedSolution, episodes: int | None = None, seed: int = 0
) -> Score:
    """Score one model's solution as it plays. Without `episodes`, nothing is played."""
    solution = entry.solution
    is_rule = entry.kind == "rule"
    if is_rule and Capabilities.EVALUATION in solver.capabilities:
        # A renewal model's rule was costed in continuous time, and plays on ticks.
        result = from_assessment(reference(solver), solver.assess(solution.policy))
    elif episodes is None and Capabilities.EVALUATION in solver.capabilities:
        found = solver.assess(actor_for(solver.model, solution))
        own = found._replace(cost=solution.cost, error=solution.error)
        result = from_assessment(reference(solver), own)
    elif episodes is None or (is_rule and not solution.simulated):  # its own cost stands
        # `reach` is how far a simulated cost's 95% interval goes down and up. None marks an exact
        # cost.
        margin = MARGIN_STDERRS * solution.error
        reach = (margin, margin) if solution.simulated else None
        result = score_of(reference(solver), solution.cost, solution.error, reach)
    else:
        return score(solver.model, solution, episodes, seed, tolerance=solver.tolerance)
    return replace(result, actor=actor_for(solver.model, solution))


def with_simulation(
    result: Score, model: Model, policy: PolicyLike, episodes: int, seed: int
) -> Score:
    """Return a policy's score with a simulation, which is run now if its route gave none."""
    if result.simulation:
        return result
    run = simulated_cost(model, result.actor or policy, _afforded(episodes, policy), seed)
    if not result.by_kind:  # its cost came from a formula, or from a solver that knows no parts
        result = with_sampled_failures(result, run, limit=None)
    return replace(result, simulation=run)


def _afforded(episodes: int, policy: PolicyLike) -> int:
    """Return `episodes`, or fewer for a policy of ours that is slow to ask."""
    inner = getattr(policy, "policy", policy)
    return min(episodes, getattr(inner, "_most_episodes", episodes))


def own_scores(
    solver: Solver[Model], entries: Sequence[NamedSolution], episodes: int, seed: int
) -> list[Score]:
    """Score and simulate each of a solver's `entries`.

    The seed decides the results, so they are stored as solutions are.
    """
    model = solver.model
    is_suite = isinstance(solver, SuiteSolver)

    def scored(entry: NamedSolution) -> Score:
        count = _afforded(episodes, entry.solution)
        if is_suite:  # the gap is the mean of the members', which only scoring gives
            result = score(model, entry.solution, count, seed, tolerance=solver.tolerance)
        else:
            result = solution_score(solver, entry, count, seed)
        return with_simulation(result, model, entry.solution, count, seed)

    def compute() -> list[Score]:
        return [scored(entry) for entry in entries]

    def to_arrays(scores: list[Score]) -> cache.Arrays:
        plain = [
            vars(each) | {"actor": None, "simulation": vars(each.simulation)} for each in scores
        ]
        return cache.packed_data(plain)

    def from_arrays(arrays: cache.Arrays) -> list[Score]:
        return [
            replace(
                Score(**plain),
                actor=actor_for(model, entry.solution),
                simulation=Simulation(**plain["simulation"]),
                optimum=CostEstimate(*plain["optimum"]),
            )
            for plain, entry in zip(cache.unpacked_data(arrays), entries, strict=True)
        ]

    # There is no telling when a user's rule changes.
    has_users_rules = not all(is_ours(solver.rule_named(name).build) for name in solver.rules)
    if is_suite or has_users_rules or solver.was_interrupted:
        return compute()
    variant = "scores", episodes, seed, solver.tolerance
    return solver.cached(compute, to_arrays, from_arrays, variant=variant)
