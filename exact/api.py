"""The public functions. Each takes an environment of any kind, or its model."""

from __future__ import annotations

import copy
import dataclasses
import warnings

from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.scoring.policies import PolicyLike
from maintgym.exact.choices import memoryless_actor
from maintgym.exact.lookup import solver_class, solver_for
from maintgym.exact.results import Bound, BoundWarning, Evaluation, Solution, relative_gap
from maintgym.exact.solver import Gives
from maintgym.exact.values import OptimalValues


def solve(env: EnvLike) -> Solution:
    """Find the optimal policy, over exactly the actions and information that an agent has.

    Args:
        env: An environment, a model, a model's name or a scenario's path.

    Returns:
        The policy, with its cost, that cost's numerical error, and the values of all states.

    Raises:
        TooLargeError: The model is past the solver's size limit. `bound` may still work.
        InputError: The model has no solver.

    Warns:
        BoundWarning: The policy presses against `max_interval` or `max_inventory`.

    Example:
        >>> from maintgym import exact
        >>> round(exact.solve("lot-sizing").cost, 2)
        3422.88
    """
    solver = solver_for(model_of(env))
    values = OptimalValues(solver.model) if Gives.VALUES in solver.gives else None
    return dataclasses.replace(_for_caller(solver.solution), _values=values)


def rules(env: EnvLike) -> tuple[str, ...]:
    """List a model's classical rules.

    Args:
        env: An environment, a model, a model's name or a scenario's path.

    Returns:
        The names that `tune` and `rule` take; none for a model without a solver.

    Raises:
        InputError: `env` is none of those.

    Example:
        >>> from maintgym import exact
        >>> exact.rules("lot-sizing")
        ('separate', 'lot-for-lot')
    """
    return tuple(solver_class(type(model_of(env))).rules)


def tune(env: EnvLike, name: str) -> Solution:
    """Find a rule's best parameters.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        name: One of `rules(env)`.

    Returns:
        The rule, with its `parameters` and its cost. A renewal model's rule is costed in continuous
        time; `evaluate` costs it as it plays on ticks.

    Raises:
        InputError: The rule is unknown.
        TooLargeError: The rule needs dynamic programming, and the model is too large for that.

    Warns:
        BoundWarning: The rule presses against `max_interval`.

    Example:
        >>> from maintgym import exact
        >>> exact.tune("fleet", "threshold").parameters
        {'threshold': 3, 'group_threshold': 2}
    """
    return _for_caller(solver_for(model_of(env)).rule(name))


def rule(env: EnvLike, name: str, **parameters: object) -> Solution:
    """Work out a rule at given parameters.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        name: One of `rules(env)`.
        **parameters: Any of those that `tune` reports. The ones left out are tuned.

    Returns:
        The rule, with all its `parameters` and its cost, as from `tune`.

    Raises:
        InputError: The rule or a parameter is unknown, or a value is out of range.
        TooLargeError: The rule needs dynamic programming, and the model is too large for that.

    Example:
        >>> from maintgym import exact
        >>> rule = exact.rule("age-rescheduling", "retry", first_attempt=30.24, retry_interval=2.65)
        >>> round(rule.cost, 2)
        18.98
    """
    return _for_caller(solver_for(model_of(env)).rule(name, **parameters))


def evaluate(env: EnvLike, policy: PolicyLike, *, made_for: EnvLike | None = None) -> Evaluation:
    """Find a policy's cost and its gap to the optimum, without simulation.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        policy: A function from one observation or a batch to actions or their probabilities,
            an SB3 model, an agent, or a solution.
        made_for: The model that `policy` was made for, if that is not `env`'s and the policy does
            not know it. States and decisions are then translated between the two.

    Returns:
        The cost and the optimum, each with its numerical error, and the gap between them.

    Raises:
        InputError: The policy has memory, draws its own random numbers or does not fit the model;
            `env`'s wrappers change what is played; or the model has no solver. `maintgym.play`
            scores such a policy.
        TooLargeError: The model is past the solver's size limit. Use `maintgym.simulate`.

    Example:
        >>> from maintgym import envs, exact
        >>> model = envs.LotSizing.preset()
        >>> def never_maintain(observations):
        ...     return model.action(pm=False, lot=10 - model.read(observations).stock)
        >>> exact.evaluate(model, never_maintain).gap > 0.5
        True
    """
    solver = solver_for(model_of(env))
    actor = memoryless_actor(env, policy, made_for)
    solver.require(Gives.OPTIMUM | Gives.EVALUATION)
    best, (cost, error) = solver.solution, solver.evaluate(actor)
    return Evaluation(cost, error, relative_gap(cost, best.cost), best.cost, best.error)


def bound(env: EnvLike) -> Bound:
    """Find a lower bound on every policy's cost. A fleet has one at any size.

    Args:
        env: An environment, a model, a model's name or a scenario's path.

    Returns:
        The bound, and its method. For most models it is the optimum less its error.

    Raises:
        TooLargeError: The model is too large to solve, and has no other bound.
        InputError: The model has no solver.

    Example:
        >>> from maintgym import envs, exact
        >>> int(exact.bound(envs.Fleet.preset("large")).cost)
        14041
    """
    return solver_for(model_of(env)).bound()


def _for_caller(solution: Solution) -> Solution:
    if solution.active_bound:
        warnings.warn(" ".join(solution.notes), BoundWarning, stacklevel=3)
    # The original is cached, and must not change with the caller's copy.
    parameters, details = copy.deepcopy((solution.parameters, solution.details))
    return dataclasses.replace(solution, parameters=parameters, details=details)
