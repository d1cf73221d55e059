"""Chooses how a policy is scored. `choose_route` decides, and all else carries its answer out.

| The policy and its environment                      | Method     |
|-----------------------------------------------------|------------|
| They need wrappers that we do not know              | STACK      |
| It is to be played, on a table that approximates    | OWN_ENV    |
| It has no memory, and the solver evaluates policies | EXACT      |
| The solver has the optimal values                   | REGRET     |
| Anything else                                       | SIMULATION |

The first row that applies is taken, unless the caller's `Purpose` rules it out.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from maintgym.envs.core.model import Model
from maintgym.envs.lookup import Layer, bottoms, is_env, is_multiagent, layers
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.summary import has_no_cycles
from maintgym.envs.suites.suite import Suite, members_of
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.choices import InexactPolicyError, require_memoryless
from maintgym.exact.scoring.copies import copy_of
from maintgym.exact.scoring.settings import Setting
from maintgym.exact.scoring.wrappers import Wrappers
from maintgym.exact.solver import Solver, fewer_if_long

MAX_SEED = 2**31 - 1
"""SB3 and NumPy's global generator take 32 bits, and a vector adds each row's number."""

MOST_PLAYED = 10_000
"""Episodes on the bare model, where the score is their regret. That needs few."""
MOST_BRACKETED = 4_000
"""The same where the optimum is bracketed, since each regret is then a search among many plans."""
MOST_WRAPPED = 2_000
"""The same in a user's stack, which is slower."""
MOST_EVALUATED = 1_000
"""The same for `exact.evaluate`, which plays as many as `maintgym.play` does by default."""
LEAST_BY_MEMBER = 200
"""Episodes for each member of a suite on the bare model, unless the caller gave their number."""
LEAST_CYCLES = 30
"""The same in a user's stack, and the least for a cost rate: a ratio is biased over few cycles."""


class Purpose(enum.Enum):
    """What a score is wanted for."""

    SIMULATE = enum.auto()
    """The mean cost of just the episodes that were asked for. No solver is used."""
    PLAY = enum.auto()
    """The gap from just the episodes that were asked for, even if it could be had exactly."""
    EVALUATE = enum.auto()
    """The exact gap, or else a refusal. Only unknown wrappers or hidden wear let it sample."""
    COMPARE = enum.auto()
    """The best score that can be had, from at most the episodes that were asked for."""
    MONITOR = enum.auto()
    """As `COMPARE`, during training: an environment that is being learnt in is never stepped."""


class Method(enum.Enum):
    """Where a score's figures come from."""

    EXACT = enum.auto()
    """The solver's evaluation. Nothing is played."""
    REGRET = enum.auto()
    """Episodes on the bare model, with each step's regret if the solver has values."""
    STACK = enum.auto()
    """The same from episodes in a user's own stack of wrappers."""
    OWN_ENV = enum.auto()
    """The costs of episodes in the user's environment, which the model approximates."""
    SIMULATION = enum.auto()
    """The costs of episodes on the bare model, which is the quickest way to play many."""


@dataclass(frozen=True, kw_only=True)
class Route:
    """How one policy is to be scored."""

    method: Method
    setting: Setting
    episodes: int
    seed: int
    notes: tuple[str, ...] = ()
    """Which wrappers are played through, or left out."""
    actor: Actor | None = None
    """The policy on the bare model. None if it can be played only in `stack`."""
    stack: Layer = None
    """The environment to step, if the method is `STACK`."""
    fallback: Callable[[], Route] | None = None
    """Gives the route to take if `stack` turns out to play another problem than the model."""
    keeps_simulation: bool = True
    """Whether the episodes' plain averages are reported. Not if a longer run is cheap."""


def choose_route(
    setting: Setting, solver: Solver[Model], purpose: Purpose, episodes: int, seed: int
) -> Route:
    """Choose the method, the episodes and the notes for one score.

    Args:
        setting: The policy and its environment.
        solver: The model's solver. Only what it declares is read, so nothing is solved here.
        purpose: What the score is wanted for.
        episodes: How many the caller asks for.
        seed: The caller's seed.

    Returns:
        The route.

    Raises:
        InputError: The policy does not fit, or an exact score is wanted and there is none.
    """
    is_suite = isinstance(setting.model, Suite)
    counts_are_given = purpose in (Purpose.SIMULATE, Purpose.PLAY)
    reset_seed = seed if counts_are_given else seed % (MAX_SEED + 1)

    stack = _stack_to_play(setting, purpose)
    if stack is not None:
        # Training often varies the model or the initial states. The caller asked about neither.
        without_stack = replace(setting, training=setting.training._replace(stack=None))
        fallback = partial(choose_route, without_stack, solver, purpose, episodes, seed)
        if not counts_are_given:
            most = MOST_EVALUATED if purpose is Purpose.EVALUATE else MOST_WRAPPED
            least = LEAST_CYCLES * len(members_of(setting.model)) if is_suite else 0
            episodes = max(min(episodes, most), least)
        return Route(
            method=Method.STACK,
            setting=setting,
            episodes=episodes,
            seed=reset_seed,
            notes=_played_through_notes(setting),
            stack=stack,
            fallback=fallback if setting.needs_training_stack else None,
        )

    interface = setting.model.declared.interface
    if purpose is Purpose.PLAY and interface and interface.source and not is_env(setting.env):
        return Route(method=Method.OWN_ENV, setting=setting, episodes=episodes, seed=seed)

    actor = setting.bare_actor()
    bare = partial(Route, setting=setting, actor=actor, notes=setting.left_out_notes)
    if purpose is Purpose.SIMULATE:
        return bare(method=Method.SIMULATION, episodes=episodes, seed=seed)
    if purpose is Purpose.PLAY:
        # A suite's environment would draw its members, and might miss some.
        if _can_step_env(setting) and not is_suite:
            return bare(method=Method.STACK, episodes=episodes, seed=seed, stack=setting.env)
        return bare(method=Method.REGRET, episodes=episodes, seed=seed)

    capabilities = solver.capabilities
    can_evaluate = Capabilities.EVALUATION in capabilities
    if purpose is Purpose.EVALUATE and (can_evaluate or Capabilities.SAMPLING not in capabilities):
        _require_memoryless_on_members(actor)
        solver.require(Capabilities.EVALUATION)
        return bare(method=Method.EXACT, episodes=0, seed=seed)
    if can_evaluate and _is_memoryless_on_members(actor):
        return bare(method=Method.EXACT, episodes=0, seed=seed)
    has_values = Capabilities.VALUES in capabilities
    if not (has_values or purpose is Purpose.EVALUATE or is_suite or has_no_cycles(setting.model)):
        return bare(method=Method.SIMULATION, episodes=episodes, seed=seed)

    is_solved = Capabilities.OPTIMUM in capabilities
    most = MOST_PLAYED if is_solved else bracketed_episodes(setting.model)
    least_by_member = fewer_if_long(LEAST_BY_MEMBER, setting.model) if is_suite else 0
    return bare(
        method=Method.REGRET,
        episodes=max(min(episodes, most), least_by_member * len(members_of(setting.model))),
        seed=reset_seed,
        keeps_simulation=not is_solved,
    )


def bracketed_episodes(model: Model) -> int:
    """Return the most episodes to play on a model whose optimum is only bracketed."""
    return fewer_if_long(MOST_BRACKETED, model)


def _stack_to_play(setting: Setting, purpose: Purpose) -> Layer:
    """Return the stack with the wrappers that the policy needs.

    It is None if the policy needs none, or if that stack can be neither stepped nor copied.
    """
    training = setting.training
    if setting.needs_env:
        if purpose is Purpose.MONITOR and _share_environments(setting.env, training.stack):
            return _copy(setting.env, setting.env_wrappers)
        return setting.env
    if not setting.needs_training_stack or training.stack is None:
        return None
    if setting.is_pinned or training.model != setting.model:
        return None  # it holds another problem than the one that was asked about
    copy = _copy(training.stack, training.wrappers)
    return training.stack if copy is None and purpose is not Purpose.MONITOR else copy


def _share_environments(stack: object, other: object) -> bool:
    """Return whether stepping one stack would step an environment beneath the other."""
    return not set(map(id, bottoms(stack))).isdisjoint(map(id, bottoms(other)))


def _copy(stack: object, wrappers: Wrappers) -> Layer:
    """Return a faithful copy of a stack, or None if none can be made."""
    if wrappers.in_workers:
        return None
    try:
        return copy_of(stack)
    except Exception:  # a wrapper may hold anything
        return None


def _can_step_env(setting: Setting) -> bool:
    """Return whether `env` is an environment that takes the actions of the bare policy."""
    if not is_env(setting.env) or setting.needs_training_stack or setting.model.declared.interface:
        return False
    return not any(map(is_multiagent, layers(setting.env)))


def _played_through_notes(setting: Setting) -> tuple[str, ...]:
    if not setting.wrappers.unknown:
        return ()
    where = "in its training environment, " if setting.needs_training_stack else ""
    return (f"The policy was played {where}through {', '.join(setting.wrappers.unknown)}.",)


def _require_memoryless_on_members(actor: Actor) -> None:
    """Refuse a policy that shows memory on the actor's model, or on any member if it is a suite."""
    for member in members_of(actor.model):
        require_memoryless(actor.on(member))


def _is_memoryless_on_members(actor: Actor) -> bool:
    try:
        _require_memoryless_on_members(actor)
    except InexactPolicyError:
        return False
    return True
