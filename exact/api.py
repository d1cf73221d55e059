"""The public functions that solve a model. Each takes an environment of any kind, or a model."""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings

from maintgym.envs.files.fits import fit_notes, fit_warnings
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.progress import showing_progress
from maintgym.envs.simulation.policies import Policy
from maintgym.exact import cache as stored
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import forget_solvers, new_solver, solver_for
from maintgym.exact.results import Bound, BoundWarning, Solution
from maintgym.exact.scoring.api import evaluate
from maintgym.exact.values import OptimalValues


def solve(
    env: EnvLike, *, tolerance: float | None = None, cache: bool = True, progress: bool = True
) -> Solution:
    """Find the optimal policy, over exactly the actions and information that an agent has.

    Where wear is hidden, as in `KOutOfN`, the optimum is bracketed instead: the policy is proven to
    cost at most `cost`, and no policy costs less than `cost - error`. Ctrl-C or the solver's size
    limit then ends the search, and the bracket so far comes with a note.

    That search counts work and never time, so one machine gives one answer on any number of cores.
    Another processor may round differently, and so end at a slightly different bracket. The upper
    bound allows for rounding, which adds up to a millionth for each period and component. A
    `tolerance` of 1e-4 or less also polishes it in double precision.

    If the model has `max_failures`, this is the cheapest policy within that limit. It may toss a
    coin at the start of each episode; the result's `deterministic` then has one that does not.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        tolerance: How wide a bracket may be, as a fraction of its lower end. By default 0.001, or
            0.01 once more would take minutes. The models that are solved exactly ignore it.
        cache: Whether an earlier solution may be used, and this one kept in the cache folder.
        progress: Whether a long solve reports how far it is on standard error.

    Returns:
        The policy, with its cost, that cost's numerical error, and the values of all states. For a
        suite it plays each member's own optimum, `cost` is their mean, and `details["costs"]` has
        each.

    Raises:
        TooLargeError: The model is past the solver's size limit. `bound` may still work.
        InputError: The model has no solver, or no policy keeps to its `max_failures`.

    Warns:
        BoundWarning: The policy presses against `max_interval` or `max_inventory`.

    Example:
        >>> from maintgym import exact
        >>> round(exact.solve("lot-sizing").cost, 2)
        3422.88
    """
    model = model_of(env)
    solver = solver_for(model, tolerance) if cache else new_solver(model, tolerance, cache=False)
    solution = _for_caller(solver.solve(progress))

    if Capabilities.VALUES not in solver.capabilities or solution.price:
        values = None
    elif cache and Capabilities.OPTIMUM in solver.capabilities:
        values = OptimalValues(model)  # it finds the solver again when needed, to spare memory
    else:
        values = OptimalValues.of(solver)

    with showing_progress(progress):
        notes = (*solution.notes, *solver.tick_notes)
    notes += (*fit_notes(model), *fit_warnings(model))
    return dataclasses.replace(solution, notes=notes, _values=values)


def clear_cache() -> int:
    """Forget every solution, both in memory and in the cache folder.

    The environment variable `MAINTGYM_CACHE` names another folder, or is `off`.

    Returns:
        How many files were deleted.

    Raises:
        OSError: A file cannot be deleted.

    Example:
        >>> from maintgym import exact
        >>> _ = exact.clear_cache(), exact.solve("condition-rescheduling")  # slow enough to keep
        >>> exact.clear_cache() > 0
        True
    """
    forget_solvers()
    return stored.clear()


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
    return tuple(solver_for(model_of(env)).fitting_rules)


def tune(env: EnvLike, name: str) -> Solution:
    """Find a rule's best parameters, within any `max_failures`.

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


def bound(env: EnvLike, *, tolerance: float | None = None) -> Bound:
    """Find a lower bound on every policy's cost. A fleet has one where it cannot be solved.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        tolerance: For a model whose optimum is bracketed, as in `solve`.

    Returns:
        The bound, and its method. For most models it is the optimum less its error. A renewal
        model's error is only estimated, so its bound is not `proven`.

    Raises:
        TooLargeError: The model is too large to solve, and has no other bound.
        InputError: The model has no solver.

    Example:
        >>> from maintgym import envs, exact
        >>> int(exact.bound(envs.Fleet.preset("large")).cost)
        14041
    """
    solver = solver_for(model_of(env), tolerance)
    if Capabilities.BRACKET in solver.capabilities:
        solver.solve()  # again, if it was interrupted
    return solver.bound()


def _for_caller(solution: Solution) -> Solution:
    """Return a copy of a solution for the user to keep. Warn if its policy presses on a limit."""
    if solution.active_bound:
        warnings.warn(" ".join(solution.notes), BoundWarning, stacklevel=3)
    # The original is cached, and must not change with the caller's copy.
    parameters, details = copy.deepcopy((solution.parameters, solution.details))
    return dataclasses.replace(solution, parameters=parameters, details=details, _count=_failures)


def _failures(policy: Policy) -> float:
    """Return the exact failures of one of our policies on its own model; or NaN if unknown."""
    solver = solver_for(policy.model)
    if Capabilities.EVALUATION not in solver.capabilities:
        return math.nan
    return evaluate(policy.model, policy).failures
