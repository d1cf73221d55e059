"""`tabulate` turns a user's environment into a model."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.lookup import is_a, is_sb3
from maintgym.envs.models.tabular.model import Tabular, checked_discount, checked_limit
from maintgym.envs.models.tabular.outcomes import MAX_STATES
from maintgym.envs.progress import showing_progress
from maintgym.exact.lookup import solver_for
from maintgym.exact.models.tabular import TabularSolver
from maintgym.exact.models.tabular.grid_errors import LEAST_ERROR
from maintgym.exact.models.tabular.policies import history_tells_state
from maintgym.exact.tabulation import growth
from maintgym.exact.tabulation.beliefs import over_beliefs
from maintgym.exact.tabulation.branching import Refusal
from maintgym.exact.tabulation.building import build
from maintgym.exact.tabulation.checks import check
from maintgym.exact.tabulation.grid.attributes import Ranges, checked_ranges
from maintgym.exact.tabulation.grid.limits import RUNS_A_STATE
from maintgym.exact.tabulation.grid.refinement import TOLERANCE, on_grid
from maintgym.exact.tabulation.listing import list_states
from maintgym.exact.tabulation.source import RealEnvironment
from maintgym.exact.tabulation.stepping import Stepper
from maintgym.exact.tabulation.survey import Survey

FEW_STATES = 20_000
"""With no more, an environment needs no grid. Finding that out takes a second or two."""
_ONE_AT_A_TIME = threading.Lock()
"""The libraries' generators are patched for the whole process."""


def tabulate(
    env: object,
    ignore: Iterable[str] = (),
    discount: float = 1,
    average: bool = False,
    duration: str | None = None,
    *,
    grid: Mapping[str, tuple[float, float]] | None = None,
    tolerance: float | None = None,
    actions: Iterable[object] | None = None,
    failures: str | None = None,
    max_failures: float | None = None,
    max_states: int | None = None,
    progress: bool = True,
) -> Tabular:
    """Turn an environment of your own into a model, which can be solved and scored on exactly.

    It runs `reset` and `step` once for each outcome of their random draws, in every state that can
    be reached. It then checks the table by playing the real environment. Afterwards the environment
    and all generators are as they were, even after an error or Ctrl-C. No other thread should draw
    random numbers meanwhile.

    The state is everything that changes: attributes of the environment, its wrappers and its
    helpers, and the globals that their code names. Draws may come from `np_random`, from NumPy's or
    `random`'s generators and global functions, and from SciPy's `rvs`. A continuous draw may be
    scaled, shifted, compared, rounded or added to the reward. To keep it or to compute with it, as
    for continuous wear, give a `grid`. The results are then numerical, each with its `error`.

    The model has the environment's own observations and actions, and a cost is minus a reward. Its
    optimum is that of an agent which sees the observations and remembers them. If the state is
    hidden and the beliefs about it are too many, the model has only a lower bound.

    Args:
        env: A single environment of Gymnasium or the old Gym, with any wrappers. If it has a method
            `action_masks`, only the actions that it allows are tried.
        ignore: The attributes that change but that no step depends on, such as a log or a running
            total. A name matches at any depth, and also a dictionary's key: `total`, `stats.total`.
        discount: The factor on each later step's cost.
        average: Whether the criterion is the long-run cost per step, or per unit of `duration`.
        duration: Under `average`, the key of `info` that holds the time that a step took.
        grid: The continuous attributes, each with its range: `{"wear": (0, 10)}`. A name matches as
            in `ignore`. That of an array or a list names all its entries, and `state[0]` just one.
        tolerance: With a `grid`, the most `error` in the optimum, as a share of its size; by
            default 0.005.
        actions: The actions to try, as for a `Box` of them. The optimum is the best among these.
        failures: The key of `info` that holds a step's count of failures, or a flag for one.
        max_failures: The limit on a policy's expected failures, which are weighted as costs are.
        max_states: The most states to list; by default 2 million, with at most 100 million
            outcomes. Giving it also turns off the early stop for a state that seems to grow
            without end. On a grid, it allows 15 steps for each such state.
        progress: Whether a long run reports how far it is on standard error.

    Returns:
        The model, which every function that takes `env` accepts.

    Raises:
        InputError: The environment has randomness that cannot be listed, disagrees with its table,
            or has no optimum under this criterion. The message names the attribute or the line.
        TooLargeError: The states are too many or keep growing, or the tolerance is out of reach.

    Example:
        >>> import gymnasium as gym
        >>> import maintgym
        >>> model = maintgym.tabulate(gym.make("FrozenLake-v1"), ignore=["lastaction"])
        >>> round(maintgym.exact.solve(model).cost, 7)
        -0.7441903
    """
    _require_single_env(env)
    names = [ignore] if isinstance(ignore, str) else list(ignore or ())
    discount = checked_discount(discount, average)
    if duration is not None and not average:
        raise InputError("duration is for the long-run cost per unit of time. Give average=True.")
    if max_states is not None:
        max_states = whole_number("max_states", max_states, 1, MAX_STATES)
    ranges = {} if grid is None else checked_ranges(grid)
    tolerance = _checked_tolerance(tolerance, ranges)
    max_failures = checked_limit(max_failures, has_count=failures is not None)
    stepper = Stepper(env, duration, actions, failures)
    if average and stepper.periods:
        raise InputError("average has no horizon. Give the environment without its TimeLimit.")
    criterion = {"periods": stepper.periods, "discount": discount, "average": average}

    with _ONE_AT_A_TIME, showing_progress(progress):
        as_given = Survey(stepper.env)
        try:
            as_given.copy_foreign_containers()
            as_given.seed_generators()
            survey = _surveyed(stepper, names)
            try:
                listed = partial(_listed, stepper, survey, names, criterion)
                runs = RUNS_A_STATE * (max_states or growth.MAX_STATES)
                model = _if_few(listed) if ranges else listed(max_states)
                model = model or on_grid(stepper, survey, names, ranges, criterion, tolerance, runs)
            finally:
                survey.put_back()
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        finally:
            as_given.put_back()
    if max_failures is not None:
        model = model.replace(max_failures=max_failures)
    return _with_source(model, RealEnvironment(stepper, survey)) if model.is_approximate else model


def _checked_tolerance(tolerance: object, ranges: Ranges) -> float:
    """Check the argument `tolerance`, and return it or its default."""
    if tolerance is None:
        return TOLERANCE
    if not ranges:
        raise InputError("tolerance is for a grid. Give grid, or leave it out.")
    if not (isinstance(tolerance, Real) and LEAST_ERROR < float(tolerance) < 1):
        raise InputError(
            f"tolerance must be a share between {LEAST_ERROR:g} and 1, such as 0.005; not "
            f"{tolerance!r:.60}."
        )
    return float(tolerance)


def _surveyed(stepper: Stepper, ignore: list[str]) -> Survey:
    """Survey the environment after one real step, since much is made only when first needed."""
    stepper.reset()
    stepper.step(stepper.allowed()[0])
    stepper.reset()
    survey = Survey(stepper.env)
    for name in ignore:
        if not isinstance(name, str) or name.rpartition(".")[2] not in survey.names:
            raise unknown("attribute in ignore", name, survey.holders[0].values)
    return survey


def _listed(
    stepper: Stepper,
    survey: Survey,
    ignore: list[str],
    criterion: dict[str, Any],
    max_states: int | None,
) -> Tabular:
    """List the states of an environment that has finitely many, and check their table."""
    listing = list_states(stepper, survey, ignore, max_states)
    built = build(listing, criterion)
    solver = solver_for(built.model)
    assert isinstance(solver, TabularSolver)
    check(listing, built, solver, survey)
    if history_tells_state(built.model):
        return built.model
    return over_beliefs(built.model, criterion) or built.model


def _if_few(listed: Callable[[int], Tabular]) -> Tabular | None:
    """Return the exact table if the states are few after all, as when wear grows in fixed steps.

    A grid would blur such steps. Any fault in the environment is left for the grid to name.
    """
    try:
        return listed(FEW_STATES)
    except (Refusal, InputError):
        return None


def _with_source(model: Tabular, source: RealEnvironment) -> Tabular:
    """Return a model that remembers its real environment."""
    interface = replace(model.interface, source=source)
    return model.replace(origin=replace(model.origin, interface=interface))


def _require_single_env(env: object) -> None:
    """Refuse anything but one instance of a user's own environment, with one agent."""
    if is_a(env, "gymnasium.VectorEnv", "pettingzoo.ParallelEnv") or is_sb3(env):
        raise InputError("env must be a single environment of one agent, and not a vector of them.")
    if isinstance(env, type):
        raise InputError(f"env must be an environment, and not its class. Give {env.__name__}().")
    for name in "reset", "step", "action_space":
        if not hasattr(env, name):
            raise InputError(f"env must be an environment, and {env!r:.60} has no {name}.")
    if is_a(getattr(env, "unwrapped", env), "maintgym.ModelEnv"):
        raise InputError(
            "env is one of maintgym's own, and needs no table. Give it to exact.solve."
        )
