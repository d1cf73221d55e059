"""`tabulate`: a user's environment as a model."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import Any

from maintgym.envs.errors import InputError, unknown, whole_number
from maintgym.envs.lookup import is_a, is_sb3
from maintgym.envs.models.tabular.model import Tabular, checked_discount
from maintgym.envs.models.tabular.outcomes import MAX_STATES
from maintgym.envs.progress import showing_progress
from maintgym.exact.lookup import solver_for
from maintgym.exact.models.tabular import TabularSolver
from maintgym.exact.models.tabular.policies import history_tells_state
from maintgym.exact.tabulation.beliefs import over_beliefs
from maintgym.exact.tabulation.branching import Refusal
from maintgym.exact.tabulation.building import build
from maintgym.exact.tabulation.checks import check
from maintgym.exact.tabulation.listing import list_states
from maintgym.exact.tabulation.stepping import Stepper
from maintgym.exact.tabulation.survey import Survey

_ONE_AT_A_TIME = threading.Lock()
"""The libraries' generators are patched for the whole process."""


def tabulate(
    env: object,
    ignore: Iterable[str] = (),
    discount: float = 1,
    average: bool = False,
    duration: str | None = None,
    *,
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
    scaled, shifted, compared, rounded or added to the reward, but not kept.

    The model has the environment's own observations and actions, and a cost is minus a reward. Its
    optimum is that of an agent which sees the observations and remembers them. If the state is
    hidden and the beliefs about it are too many, the model has only a lower bound.

    Args:
        env: A single environment with finitely many actions, of Gymnasium or the old Gym, with any
            wrappers. If it has a method `action_masks`, only the actions that it allows are tried.
        ignore: The attributes that change but that no step depends on, such as a log or a running
            total. A name matches at any depth, and also a dictionary's key: `total`, `stats.total`.
        discount: The factor on each later step's cost.
        average: Whether the criterion is the long-run cost per step, or per unit of `duration`.
        duration: Under `average`, the key of `info` that holds the time that a step took.
        max_states: The most states to list; by default 2 million, with at most 100 million
            outcomes. Giving it also turns off the early stop for a state that seems to grow
            without end.
        progress: Whether a long run reports how far it is on standard error.

    Returns:
        The model, which every function that takes `env` accepts.

    Raises:
        InputError: The environment has randomness that cannot be listed, disagrees with its table,
            or has no optimum under this criterion. The message names the attribute or the line.
        TooLargeError: The states are too many, or keep growing.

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
    stepper = Stepper(env, duration)
    if average and stepper.periods:
        raise InputError("average has no horizon. Give the environment without its TimeLimit.")
    criterion = {"periods": stepper.periods, "discount": discount, "average": average}

    with _ONE_AT_A_TIME, showing_progress(progress):
        as_given = Survey(stepper.env)
        try:
            as_given.copy_foreign_containers()
            as_given.seed_generators()
            return _checked_model(stepper, names, criterion, max_states)
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        finally:
            as_given.put_back()


def _checked_model(
    stepper: Stepper, ignore: list[str], criterion: dict[str, Any], max_states: int | None
) -> Tabular:
    # One real step first, since much is made only when it is first needed.
    stepper.reset()
    stepper.step(stepper.allowed()[0])
    stepper.reset()
    survey = Survey(stepper.env)
    for name in ignore:
        if not isinstance(name, str) or name.rpartition(".")[2] not in survey.names:
            raise unknown("attribute in ignore", name, survey.holders[0].values)
    try:
        listing = list_states(stepper, survey, ignore, max_states)
        built = build(listing, criterion)
        solver = solver_for(built.model)
        assert isinstance(solver, TabularSolver)
        check(listing, built, solver, survey)
    finally:
        survey.put_back()
    if history_tells_state(built.model):
        return built.model
    return over_beliefs(built.model, criterion) or built.model


def _require_single_env(env: object) -> None:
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
