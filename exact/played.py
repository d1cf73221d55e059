"""The gap of any policy in any stack of wrappers, measured from inside the environment."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from maintgym.envs.adapters.batch import ELAPSED
from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.model import Model
from maintgym.envs.errors import whole_number
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.asking import Asker, unwrapped
from maintgym.envs.scoring.playing import MAX_EPISODES, Episodes, play_stack
from maintgym.envs.scoring.policies import PolicyLike
from maintgym.envs.scoring.provenance import WrappedError, actor_for, needs_training_stack
from maintgym.envs.scoring.simulation import Simulation, player, summary_of
from maintgym.envs.scoring.tracing import rows_at_once
from maintgym.envs.scoring.trial import is_live
from maintgym.exact import notes
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import relative_gap
from maintgym.exact.solver import Gives, Solver
from maintgym.exact.values import OptimalValues

WIDTH = 1024
FEW_MISTAKES = 10
"""If fewer episodes than this make up the variance, a standard error means little."""


@dataclass(frozen=True)
class Play:
    """A policy's cost and gap as it played, as `maintgym.play` returns them.

    Attributes:
        cost: The optimum plus the mean regret; where there is no optimum, the mean cost.
        stderr: The standard error of `cost`, with the optimum's numerical error.
        gap: The excess over the optimum, as a fraction of it: 0.01 is 1%. It is NaN if nothing is
            known of the optimum, or if wrappers cut episodes short or chose their openings.
        gap_stderr: The standard error of `gap`. A 95% interval is 1.96 of them either way.
        at_most: Whether `gap` is from a lower bound, and so overstates the true gap.
        simulation: The plain averages of the same episodes, with their parts and spread.
        notes: Caveats, in sentences.

    Example:
        >>> import maintgym
        >>> result = maintgym.play("lot-sizing", maintgym.exact.solve("lot-sizing"), episodes=10)
        >>> result.gap, round(result.cost, 2)
        (0.0, 3422.88)
    """

    cost: float
    stderr: float
    gap: float
    gap_stderr: float
    at_most: bool
    simulation: Simulation = field(repr=False)
    notes: tuple[str, ...] = ()


def play(env: EnvLike, policy: PolicyLike, episodes: int = 1_000, seed: int = 0) -> Play:
    """Play a policy in your own stack of wrappers, and measure its gap from inside.

    The environment at the bottom notes each step that it really takes, and that step's regret. So
    the gap is right whatever the wrappers do and whatever the policy remembers, and it needs far
    fewer episodes than a mean of costs does. `env` itself is reset and stepped.

    Args:
        env: An environment, single or vector, of Gymnasium or SB3, with any wrappers; or a model,
            a model's name or a scenario's path.
        policy: A function, an SB3 model, an agent or a solution. It is given what `env` shows: one
            observation at a time if that is a single environment. One with memory is told where
            episodes start, through SB3's `predict(observation, state, episode_start)`.
        episodes: How many episodes to play; at least 2.
        seed: What `env` is reset with.

    Returns:
        The cost and the gap, with their standard errors.

    Raises:
        InputError: `env` is a vector of unlike models, or the policy's answer does not fit it.

    Example:
        >>> import gymnasium as gym
        >>> import maintgym
        >>> env = gym.wrappers.StickyAction(gym.make("maintgym/LotSizing-v0"), 0.2)
        >>> result = maintgym.play(env, maintgym.exact.solve(env), episodes=200)
        >>> result.gap > 2 * result.gap_stderr > 0
        True
    """
    model = model_of(env)
    episodes = whole_number("episodes", episodes, 2, MAX_EPISODES)
    seed, solver = whole_number("seed", seed, 0, 2**31 - 1), solver_for(model)
    stack, chooser, caveats = _setting(env, model, policy, episodes)
    has_values = (Gives.OPTIMUM | Gives.VALUES) in solver.gives
    regrets = OptimalValues(model).regrets if has_values else None
    played = play_stack(stack, model, chooser, episodes, seed, regrets)
    run = summary_of(model, played)

    if played.cut or played.chosen:
        why = notes.cut_short(played.cut, episodes) if played.cut else notes.CHOSEN_OPENINGS
        return Play(run.cost, run.stderr, math.nan, math.nan, False, run, (*caveats, why))
    if has_values:
        return _from_regret(solver, played, run, caveats)
    least = solver.bound().cost if Gives.LOWER_BOUND in solver.gives else math.nan
    why = notes.NO_GAP if math.isnan(least) else notes.from_bound(least)
    gap, gap_stderr = relative_gap(run.cost, least), run.stderr / least if least else math.inf
    return Play(run.cost, run.stderr, gap, gap_stderr, not math.isnan(gap), run, (*caveats, why))


def _setting(
    env: EnvLike, model: Model, policy: PolicyLike, episodes: int
) -> tuple[Any, Actor | Asker, tuple[str, ...]]:
    """Where to play and how to ask. An SB3 model brings its training wrappers to a bare `env`."""
    if is_live(env) and not needs_training_stack(env, model, unwrapped(policy)):
        return env, player(env, policy), ()
    try:
        actor = actor_for(env, policy)
    except WrappedError as wrapped:
        stack = wrapped.copy_of_stack()
        return stack, player(stack, policy), (notes.TRAINING_STACK,)
    if is_live(env):
        return env, actor, ()
    width, rate = rows_at_once(actor, min(episodes, WIDTH)), 0.0 if model.renewal else None
    return MaintenanceVectorEnv(model, width, rate, autoreset_mode="SameStep"), actor, ()


def _from_regret(
    solver: Solver[Any], played: Episodes, run: Simulation, caveats: tuple[str, ...]
) -> Play:
    """excess = sum of regrets / sum of lengths, where a period model's episodes have length 1."""
    count, best = len(played.regrets), solver.solution
    lengths = played.totals[ELAPSED] if solver.model.renewal else np.ones(count)
    excess = float(played.regrets.sum() / lengths.sum())
    squares = (played.regrets - excess * lengths) ** 2  # the delta method
    sampling = math.sqrt(squares.sum() / (count - 1) / count) / float(lengths.mean())
    stderr = math.hypot(sampling, best.error)  # the values are no more precise than the optimum
    # How many equal terms would vary as these do (Kish's effective number).
    carriers = squares.sum() ** 2 / (squares**2).sum() if squares.any() else 0
    if not played.regrets.any():
        caveats += (notes.no_mistake(count),)
    elif sampling > best.error and carriers < FEW_MISTAKES:
        caveats += (notes.FEW_MISTAKES,)
    cost = best.cost + excess
    gap, gap_stderr = relative_gap(cost, best.cost), stderr / best.cost if best.cost else 0.0
    return Play(cost, stderr, gap, gap_stderr, False, run, caveats)
