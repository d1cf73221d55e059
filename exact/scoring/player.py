"""Asks a policy for its actions on what a stack of wrappers shows.

A user's policy is shown just that, and its actions go to the stack as they are. Our own policies,
dictionaries of policies, and any that was made for another coding go through an `Actor`, which
needs the model's own observations.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model, components_of, row_space
from maintgym.envs.errors import InputError, warn
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.adapter import PolicyAdapter, unwrapped
from maintgym.envs.simulation.policies import Policy, Unwrapped
from maintgym.envs.simulation.probabilities import sample
from maintgym.exact.scoring.compatibility import check_spaces, same_coding
from maintgym.exact.scoring.settings import Setting
from maintgym.exact.scoring.stacks import Stack
from maintgym.exact.scoring.teams import require_every_agent

_RESCALING = {"NormalizeObservation", "RescaleObservation"}
"""Wrappers that recode observations and keep their shape."""


class StackPlayer:
    """Gives a policy what the stack shows, and the stack the policy's actions.

    Args:
        stack: The stack in play.
        setting: The policy, and what is known of it.
        rng: Draws the actions of a policy that gives probabilities.
        notes: The caveats so far. The attribute `notes` has them, and any of its own.
    """

    def __init__(
        self, stack: Stack, setting: Setting, rng: np.random.Generator, notes: tuple[str, ...]
    ) -> None:
        self._stack = stack
        self._setting = setting
        self._rng = rng
        self._is_ours = isinstance(setting.policy, Policy | Actor)
        self._always_uses_actor = self._is_ours or isinstance(setting.policy, Mapping)
        self._actors: dict[Model, Actor] = {}
        self._last_used: tuple[Model, Actor] | None = None
        self._adapters: dict[str | None, PolicyAdapter] = {}
        """By PettingZoo agent, or under None where there are no agents."""
        self._is_recoded = bool(
            stack.by_agent
            or setting.wrappers.normalisers
            or _RESCALING.intersection(setting.wrappers.unknown)
            or stack.observation_space.shape != setting.model.observation_space().shape
        )
        """Whether the stack is known to show observations in another coding than the model's."""
        self._normalise = None if setting.wrappers.normalisers else setting.normalise
        self._interface = setting.model.declared.interface
        self._own_actions = None
        """The model's own actions, if the stack takes those and the engine has others."""
        if self._interface and stack.action_space == self._interface.actions.space:
            self._own_actions = self._interface.actions

        self.notes = notes
        if self._is_ours and self._is_recoded and self.notes:
            self.notes += ("It reads only the model's own observations, and was given those.",)

    def __call__(self, seen: Any) -> Any:
        """Return the actions for what the stack shows, in the form that its `step` takes."""
        stack = self._stack
        if stack.by_agent:
            return self._actions_by_agent(seen)

        models = list(stack.models.values())
        if not (self._always_uses_actor or self._needs_translation(models)):
            actions = self._direct_actions(None, self._setting.policy, self._normalised(seen))
            return actions[0] if stack.single else actions
        if all(model == models[0] for model in models):
            actions = self._actors_actions(models[0], self._in_own_coding(seen))
        else:
            actions = self._actions_on_unlike_models(models, self._in_own_coding(seen))
        if self._own_actions:
            return self._own_actions.shown(actions, is_one=stack.single)
        return actions[0] if stack.single else actions

    def _sampled(self, space: Any, answer: Any) -> Any:
        """Return an answer as rows of actions, which are drawn if it gave probabilities."""
        if not isinstance(answer, np.ndarray) or space.shape is None:
            return answer
        actions = sample(space, answer, self._rng).reshape(-1, *space.shape)
        return actions.astype(space.dtype) if actions.dtype == bool else actions

    # A policy that is shown just what the stack shows.

    def _normalised(self, seen: Any) -> Any:
        """Apply the normaliser of the policy's training, if `seen` is the model's own.

        If it is not, warn, and never apply the normaliser again.
        """
        if self._normalise is None:
            return seen
        rows = self._interface.observations.to_rows(seen)[0] if self._interface else seen
        if np.array_equal(np.atleast_2d(rows), self._stack.own_observations()):
            return self._normalise(seen)
        warn("The policy was trained under a normaliser that env lacks, and gets what env shows.")
        self._normalise = None
        return seen

    def _direct_actions(self, agent: str | None, policy: Unwrapped, seen: object) -> Any:
        """Return a policy's actions, untranslated, with a row for each environment.

        `agent` is the PettingZoo agent that it acts for, if any.
        """
        stack = self._stack
        space = stack.action_space(agent) if agent else stack.action_space
        if agent not in self._adapters:
            shown_space = stack.observation_space(agent) if agent else stack.observation_space
            policy = unwrapped(policy)
            check_spaces(policy, shown_space, space)
            self._adapters[agent] = PolicyAdapter(policy, space)
            self._adapters[agent].begin(stack.last_step, self._rng)

        adapter = self._adapters[agent]
        ask = adapter.one if stack.single else adapter.batch
        masks = (lambda: np.ones(space.n, dtype=bool)) if agent else stack.masks
        return self._sampled(space, ask(seen, stack.starts, masks))

    # A policy that goes through an actor.

    def _needs_translation(self, models: list[Model]) -> bool:
        """Return whether the policy uses another coding than one of `models`.

        Nothing can be translated through unknown wrappers that recode: warn once, and give up.
        """
        made_for = self._setting.made_for
        if made_for is None or all(m is made_for or same_coding(made_for, m) for m in models):
            return False
        if self._is_recoded and self._setting.wrappers.unknown:
            warn("The policy was made for another coding, and gets what env shows, untranslated.")
            self._setting = replace(self._setting, made_for=None)
            return False
        return True

    def _in_own_coding(self, seen: Any) -> np.ndarray:
        """Return a batch of observations in the model's own coding, which an actor can read."""
        if not self._is_recoded:
            interface = self._interface
            return interface.observations.to_rows(seen)[0] if interface else np.atleast_2d(seen)
        if self._setting.wrappers.unknown and not self._is_ours:
            raise InputError(
                "A dictionary of policies needs the model's own observations, which env recodes. "
                "Pass a function that takes what env shows."
            )
        return self._stack.own_observations()

    def _actors_actions(self, model: Model, seen: np.ndarray) -> np.ndarray:
        """Return the actions of the policy's actor on `model`, for that model's observations."""
        if self._last_used is None or self._last_used[0] is not model:  # hashing a model is slow
            self._last_used = model, self._actor_on(model)
        _, actor = self._last_used
        try:
            return self._sampled(actor.space, actor(seen, self._stack.starts))
        except (ValueError, IndexError) as error:
            below = seen < row_space(model).low
            if isinstance(error, InputError) or not (self._is_ours and below.any()):
                raise
            example = seen[below.any(axis=1)][0]
            raise InputError(
                f"env shows observations such as {example}, which the model never has, and which "
                "our policies cannot read. Clip them to its space."
            ) from None

    def _actor_on(self, model: Model) -> Actor:
        """Return the policy's actor on a model, which is made when that model is first met."""
        if model not in self._actors:
            self._require_actions(model.action_space())
            self._actors[model] = self._setting.actor_on(model)
            self._actors[model].begin(self._stack.last_step, self._rng)
        return self._actors[model]

    def _require_actions(self, own: spaces.Space) -> None:
        """Refuse a stack that takes other actions than the model's `own`, or those rescaled."""
        taken = own if self._stack.by_agent else self._stack.action_space
        is_rescaled = (
            isinstance(taken, spaces.Box) and type(own) is type(taken) and own.shape == taken.shape
        )
        if taken != own and not (is_rescaled or self._own_actions):
            raise InputError(
                f"The policy gives the model's own actions, of {own}, and env takes {taken}. Pass "
                "a function that gives those, or leave out the wrapper that changes them."
            )

    def _actions_on_unlike_models(self, models: list[Model], seen: np.ndarray) -> np.ndarray:
        """Return each row's action from the actor of that row's model.

        Each actor gets every row, so that its memory keeps its place. The rows of other models
        are filled with one of its own.
        """
        space = self._stack.action_space
        actions = np.zeros((len(seen), *space.shape), space.dtype)
        rows_each = len(seen) // len(models)
        for model in dict.fromkeys(models):
            is_own = np.repeat([model == other for other in models], rows_each)
            filled = np.where(is_own[:, None], seen, seen[is_own.argmax()])
            actions[is_own] = self._actors_actions(model, filled)[is_own]
        return actions

    # In a PettingZoo environment.

    def _actions_by_agent(self, seen: dict[str, Any]) -> Mapping[str, object]:
        """Return each agent's action: from one of our policies, from a team, or from a function."""
        policy = self._setting.policy
        agents = self._stack.env.agents
        if self._is_ours:
            model = self._stack.models[0]
            components = components_of(model)
            action = self._actors_actions(model, self._in_own_coding(seen))[0]
            return dict(zip(components.names, components.split(action), strict=True))

        if isinstance(policy, Mapping) or hasattr(policy, "predict"):
            members = policy if isinstance(policy, Mapping) else dict.fromkeys(agents, policy)
            require_every_agent(members, agents)
            normalise = self._setting.normalise or (lambda shown: shown)
            return {
                agent: self._direct_actions(agent, members[agent], normalise(seen[agent]))[0]
                for agent in agents
            }

        actions = policy(seen)
        if not isinstance(actions, Mapping):
            raise InputError(
                "In a PettingZoo environment, a function gets the observations by agent, and must "
                f"return the actions by agent; not {actions!r:.60}."
            )
        return actions
