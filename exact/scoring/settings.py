"""Gathers what is known of a policy and its environment, and checks that they fit.

Two stacks of wrappers bear on a score: the one that is given as `env`, and the one that an SB3
model was trained in. If both hold only known wrappers, the policy is a function of the model's own
observations. Every way of scoring begins here, so that each makes the same checks.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, warn
from maintgym.envs.lookup import EnvLike, is_multiagent, layers, model_of, models_in
from maintgym.envs.simulation.actor import Actor, Normaliser
from maintgym.envs.simulation.adapter import unwrapped
from maintgym.envs.simulation.policies import Pinned, Policy, PolicyLike, Unwrapped
from maintgym.exact.scoring.compatibility import check_spaces, check_translatable, same_coding
from maintgym.exact.scoring.probes import acts_for_all
from maintgym.exact.scoring.teams import DecentralisedPolicy
from maintgym.exact.scoring.training import (
    TrainingStack,
    normaliser_for,
    origin_of,
    training_stack_of,
    warn_if_loaded,
)
from maintgym.exact.scoring.wrappers import Wrappers, wrappers_of


def pin(policy: PolicyLike, made_for: EnvLike) -> Pinned:
    """Tie a policy to the model whose coding of observations and actions it uses.

    A coding follows from a model's fields: a change in a cost can change the scale of an age, or
    the wait that an action stands for. On any other model, a pinned policy is still shown states
    in its own coding, and its decisions are translated. Our own policies are pinned already.

    On the other model it sees the true state fields, and its decisions are rounded to that model's
    actions. Wear chains must have the same number of states. Where wear is hidden, it starts from
    that model's initial belief and then filters the signals with its own matrices, so its gap
    includes the loss from wrong beliefs. The members of a dictionary of policies see the true
    beliefs, unless the dictionary is pinned.

    Args:
        policy: A function, an SB3 model, or a dictionary of them by agent.
        made_for: An environment, a model, a model's name or a scenario's path.

    Returns:
        What any function that takes a policy takes in its place.

    Raises:
        InputError: `made_for` is none of those.

    Example:
        >>> import maintgym
        >>> planned = maintgym.envs.AgeRescheduling.preset()
        >>> actual, best = planned.replace(pm_cost=100), maintgym.exact.solve(planned)
        >>> pinned = maintgym.pin(lambda seen: best.policy(seen), planned)
        >>> maintgym.exact.evaluate(actual, pinned) == maintgym.exact.evaluate(actual, best)
        True
    """
    return Pinned(policy.policy if isinstance(policy, Pinned) else policy, model_of(made_for))


@dataclass(frozen=True)
class Setting:
    """A policy and an environment, with the facts about them. It decides nothing."""

    env: EnvLike
    model: Model
    """The one that `env` held when it was given."""
    policy: Unwrapped
    made_for: Model | None = None
    """The model whose coding the policy uses, if that is known."""
    is_pinned: bool = False
    """Whether the user named `made_for`."""
    normalise: Normaliser | None = None
    """What the policy needs done to the model's own observations."""
    env_wrappers: Wrappers = Wrappers()  # noqa: RUF009
    needs_env: bool = False
    """Whether `env` has unknown wrappers, or the policy takes PettingZoo's dictionaries."""
    training: TrainingStack = TrainingStack()  # noqa: RUF009

    @property
    def needs_training_stack(self) -> bool:
        """Whether the policy was trained under unknown wrappers, while `env` has none."""
        return not self.needs_env and bool(self.training.wrappers.unknown)

    @property
    def wrappers(self) -> Wrappers:
        """The wrappers that the policy should be played through."""
        return self.training.wrappers if self.needs_training_stack else self.env_wrappers

    @property
    def left_out_notes(self) -> tuple[str, ...]:
        """The caveat, if any, on a result that comes from the bare model."""
        if not self.wrappers.unknown:
            return ()
        whose = "the policy's training environment" if self.needs_training_stack else "env"
        return (
            f"This result leaves out {', '.join(self.wrappers.unknown)} of {whose}, and is wrong "
            "if that changes what the policy sees or does. To score the policy through them, give "
            "those wrappers to maintgym.play, around an environment that is not in training.",
        )

    def bare_actor(self) -> Actor:
        """Return the policy as an actor on the bare model. Warn if that ignores wrappers."""
        actor = self.actor_on(self.model)
        for note in self.left_out_notes:
            warn(note)
        return actor

    def actor_on(self, model: Model) -> Actor:
        """Return the policy as a function of the own observations of `model`."""
        if isinstance(self.policy, Actor) and self.policy.model == model:
            return self.policy
        made_for = self.made_for or model
        check_translatable(made_for, model)
        if isinstance(self.policy, Mapping) or _acts_for_one_agent(self.policy, made_for):
            return self._team_actor(model, made_for)
        if interface := model.declared.interface:
            check_spaces(self.policy, model.observation_space(), interface.actions.space)
            return Actor(model, self.policy, normalise=self.normalise)
        check_spaces(self.policy, made_for.observation_space(), made_for.action_space())
        if not self.normalise:
            _refuse_rescaled(self.policy, made_for)
        return Actor(model, self.policy, made_for, self.normalise)

    def _team_actor(self, model: Model, made_for: Model) -> Actor:
        """Join a policy for each agent, or one that they all share, into one actor."""
        normalisers = self.wrappers.normalisers
        if normalisers and any(map(is_multiagent, layers(normalisers[0]))):
            # The normaliser is of each agent's own observations.
            return Actor(model, _team(made_for, self.policy, self.normalise), made_for)
        is_central = normalisers and isinstance(self.policy, Mapping)
        team = _team(made_for, self.policy, normalise=None)
        return Actor(model, team, made_for, self.normalise if is_central else None)


def actor_for(env: EnvLike, policy: PolicyLike, made_for: EnvLike | None = None) -> Actor:
    """Return the policy as an actor on the bare model. Warn if that ignores unknown wrappers."""
    return setting_for(env, policy, made_for).bare_actor()


def setting_for(env: EnvLike, policy: PolicyLike, made_for: EnvLike | None = None) -> Setting:
    """Look into `env` and `policy`, and warn of anything that makes a score doubtful."""
    if isinstance(policy, Actor) and policy.model == env:
        return Setting(env=env, model=policy.model, policy=policy)
    if made_for is not None:
        policy = pin(policy, made_for)
    model = models_in(env)[0]
    env_wrappers = wrappers_of(env, model)
    if not env_wrappers.unknown:
        model_of(env)  # it refuses a vector of unlike models

    pinned_to = policy.model if isinstance(policy, Pinned) else None
    inner = _unwrapped_team(policy.policy if isinstance(policy, Pinned) else policy, model)
    if not (pinned_to or env_wrappers.normalisers):
        for member in _distinct_members(inner):
            warn_if_loaded(member)

    training = training_stack_of(inner).beyond(model)
    is_ours = isinstance(inner, Policy | Actor)
    normalise = None if is_ours else normaliser_for(inner, env_wrappers, training)
    needs_env = bool(env_wrappers.unknown) or (is_multiagent(env) and acts_for_all(inner, model))
    if needs_env:
        _warn_of_lacking_wrappers(env_wrappers, training)
    return Setting(
        env=env,
        model=model,
        policy=inner,
        made_for=pinned_to or _inferred_origin(inner, model, training, needs_env),
        is_pinned=pinned_to is not None,
        normalise=normalise,
        env_wrappers=env_wrappers,
        needs_env=needs_env,
        training=training,
    )


def _inferred_origin(
    policy: Unwrapped, model: Model, training: TrainingStack, needs_env: bool
) -> Model | None:
    """Return the model to translate for, or None to show the policy just what `env` shows."""
    origin = origin_of(policy, training)
    if origin is None:
        return None
    if _acts_for_one_agent(policy, model) and not _acts_for_one_agent(policy, origin):
        return None  # it was made for a model of one component
    if needs_env and training.wrappers.unknown:
        # Those wrappers may have shown it many models, of which `origin` is only the last.
        if same_coding(origin, model):
            return None
        warn(
            "The policy is taken to use the coding of the model that its training "
            "environment holds now, which is not env's. Name the right one with made_for."
        )
    return origin


def _warn_of_lacking_wrappers(env_wrappers: Wrappers, training: TrainingStack) -> None:
    lacking = [name for name in training.wrappers.unknown if name not in env_wrappers.unknown]
    if lacking:
        warn(f"The policy was trained under {', '.join(lacking)}, and env has no such wrapper.")


def _refuse_rescaled(policy: Unwrapped, made_for: Model) -> None:
    """Refuse a policy whose declared lower bounds show that a wrapper rescaled what it saw."""
    low = made_for.observation_space().low
    declared_low = getattr(getattr(policy, "observation_space", None), "low", low)
    if not np.array_equal(declared_low, low) and np.any(declared_low):
        raise InputError(
            "The policy was trained under a wrapper that changes observations. Pass that stack "
            "of wrappers as env."
        )


def _unwrapped_team(policy: Unwrapped, model: Model) -> Unwrapped:
    """Unwrap a policy. A dictionary stays as it is, unless all its agents share one SB3 model."""
    members = _distinct_members(policy)
    is_shared = len(members) == 1 and _acts_for_one_agent(members[0], model)
    return policy if isinstance(policy, Mapping) and not is_shared else members[0]


def _distinct_members(policy: Unwrapped) -> list[Unwrapped]:
    """List a team's distinct policies, or the one policy. Each is unwrapped."""
    given = policy.values() if isinstance(policy, Mapping) else [policy]
    return list({id(member): member for member in map(unwrapped, given)}.values())


def _acts_for_one_agent(policy: object, model: Model) -> bool:
    """Return whether a policy declares the action space of one among the model's several agents."""
    team = model.declared.components
    space = getattr(policy, "action_space", None)
    if team is None or len(team.names) == 1 or not isinstance(space, spaces.Discrete):
        return False
    return bool(space.n == team.choices)


def _team(model: Model, policy: Unwrapped, normalise: Normaliser | None) -> DecentralisedPolicy:
    """Build a team from a dictionary of policies, or from one policy that every agent shares."""
    team = model.declared.components

    def inquire(member: object) -> tuple[Model | None, Normaliser | None]:
        """Check a member. Return the model that it was made for, and its normaliser."""
        training = training_stack_of(member)
        if training.wrappers.unknown and isinstance(policy, Mapping):
            names = ", ".join(training.wrappers.unknown)
            warn(f"A member of the team was trained under {names}, and env has no such wrapper.")
        if team and isinstance(getattr(member, "action_space", None), spaces.Discrete):
            high = model.observation_space().high[team.columns[0]]
            check_spaces(member, spaces.Box(0 * high, high), spaces.Discrete(team.choices))
        own_normalise = normalise or normaliser_for(member, Wrappers(), training)
        return origin_of(member, training), own_normalise

    if isinstance(policy, Mapping):
        return DecentralisedPolicy(model, policy, inquire)
    return DecentralisedPolicy(model, dict.fromkeys(team.names if team else (), policy), inquire)
