"""The public functions. Each takes an environment of any kind, or its model."""

import copy
import dataclasses
import warnings
from typing import Any

from maintgym.envs.catalog import model_of
from maintgym.envs.scoring.policies import Actor, Policy
from maintgym.exact.choices import check_memoryless
from maintgym.exact.results import Bound, BoundWarning, Evaluation, Solution, relative_gap
from maintgym.exact.solver import solver_class, solver_for


def solve(env: Any) -> Solution:
    """The optimal policy, over exactly the actions and information that an agent has."""
    return _hand_over(solver_for(model_of(env)).optimum)


def rules(env: Any) -> tuple[str, ...]:
    """The names of the model's classical rules."""
    return tuple(solver_class(type(model_of(env))).rules)


def tune(env: Any, name: str) -> Solution:
    """A rule at its best parameters."""
    return _hand_over(solver_for(model_of(env)).rule(name))


def rule(env: Any, name: str, **parameters: Any) -> Solution:
    """A rule at the given parameters. Any that are left out are tuned."""
    return _hand_over(solver_for(model_of(env)).rule(name, **parameters))


def evaluate(env: Any, policy: Any, *, made_for: Any = None) -> Evaluation:
    """A policy's cost and gap, without simulation.

    Our own policies know the model that they were made for. For any other that was made for a
    different model than `env`'s, give that model as `made_for`.
    """
    solver = solver_for(model_of(env))
    actor = exact_actor(env, policy, made_for)
    best = solver.optimum
    cost, error = solver.evaluate(actor)
    return Evaluation(cost, error, relative_gap(cost, best.cost), best.cost, best.error)


def bound(env: Any) -> Bound:
    """A lower bound on every policy's cost. A fleet has one at any size."""
    return solver_for(model_of(env)).bound()


def exact_actor(env: Any, policy: Any, made_for: Any = None) -> Actor:
    actor = Actor(env, policy, made_for)
    if not isinstance(policy, Policy | Solution):
        check_memoryless(actor)
    return actor


def _hand_over(solution: Solution) -> Solution:
    if solution.leans_on:
        warnings.warn(" ".join(solution.notes), BoundWarning, stacklevel=3)
    # The original is cached, and must not change with the caller's copy.
    parameters, details = copy.deepcopy((solution.parameters, solution.details))
    return dataclasses.replace(solution, parameters=parameters, details=details)
