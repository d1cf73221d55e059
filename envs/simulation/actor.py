"""Asks any policy for its actions on a batch of one model's observations.

`Actor` adds any normalising, and translates for a policy that was made for another model.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.declaration import Filter, Named
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import every_action
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.adapter import Masks, PolicyAdapter, Reports, unwrapped
from maintgym.envs.simulation.policies import Act, Policy, PolicyLike
from maintgym.envs.simulation.probabilities import are_probabilities, joint, likeliest
from maintgym.envs.suites.coding import action_coding
from maintgym.envs.suites.suite import Suite, members_of

Normaliser = Callable[[np.ndarray], np.ndarray]


def _require_fields(made_for: Model, model: Model) -> None:
    """A field that the model lacks would be shown as 0 for ever."""
    given = {"period", "context", *(feature.name for feature in model.features)}
    if lacking := [f.name for f in made_for.features if f.name not in given and not f.derived]:
        raise InputError(
            f"The policy reads {lacking[0]}, which this model's observations do not hold. Score it "
            "on a model that has the same state fields."
        )


class Actor:
    """Any policy, made to answer batches of one model's observations.

    A policy that was made for another model of the same class has the named state fields and
    decisions translated for it, so that it sees true ages and asks for true waits. Beliefs are not
    handed over, since it could not know them: along an episode, it filters with its own matrices.
    One that was made for a suite is shown the model's context, as that suite scales it. It is
    handed the true beliefs only if the suite's members differ in their matrices, as it was in
    training.
    """

    def __init__(
        self,
        model: Model,
        policy: PolicyLike,
        made_for: Model | None = None,
        normalise: Normaliser | None = None,
    ) -> None:
        self.model, self.space, self.policy = model, model.action_space(), unwrapped(policy)
        if (
            isinstance(self.policy, Policy)
            and (own := self.policy._for_model(model)) is not self.policy
        ):
            self.policy, made_for = own, own.model
        self.made_for, self._normalise = made_for or model, normalise
        self._translate = self.made_for != model
        self.adapter = PolicyAdapter(self.policy, self.made_for.action_space())
        self.filter: Filter | None = None
        self.remembers = True
        """If not, the filter takes every step for the first."""
        self._contexts: np.ndarray | None = None
        believer: Model | None = self.made_for
        if self._translate and isinstance(self.made_for, Suite):
            members = members_of(model)
            self._contexts = np.array([self.made_for.context_of(member) for member in members])
            believer = self.made_for.believes_as
        if self._translate and model.declared.filter_of and believer is not None:
            self.filter = model.declared.filter_of(believer)
        if self._translate and not model.declared.filter_of:
            _require_fields(self.made_for, model)
        self._same_actions = self._contexts is not None and action_coding(model) == action_coding(
            self.made_for
        )
        self._reports: Reports = dict
        self._believed: Named | None = None

    def on(self, model: Model) -> Actor:
        """Return an actor that plays the same policy on another `model`."""
        if model is self.model:
            return self
        return Actor(model, self.policy, self.made_for, self._normalise)

    def begin(self, reports: Reports) -> None:
        """Forget earlier episodes. `reports` tells of the last step of those to come."""
        self.adapter.begin(reports)
        self._reports, self._believed = reports, None

    def _filtered(
        self, update: Filter, now: Named, step: Named, starts: np.ndarray | None
    ) -> Named:
        if starts is None:
            return update(None, now, step)
        state = update(None if starts.all() else self._believed, now, step)
        if starts.any() and not starts.all():
            first = update(None, now, step)
            state = {k: np.where(starts, first[k].T, state[k].T).T for k in state}
        self._believed = state
        return state

    def _own_state(self, observations: np.ndarray, starts: np.ndarray | None) -> Named:
        """The named state, as the policy would have it."""
        state: Named = vars(self.model.read(observations))
        step = {} if starts is None else self._reports()
        if self.filter:
            state = self._filtered(self.filter, state, step, starts if self.remembers else None)
        if self._contexts is None or not self._contexts.size:
            return state
        if not isinstance(self.model, Suite):
            return {**state, "context": self._contexts[0]}
        members = step["member"] if step else self.model.members_shown(observations)
        return {**state, "context": self._contexts[members]}

    def __call__(self, observations: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Actions, or a row of action probabilities for each observation."""
        model, made_for = self.model, self.made_for
        if not self._translate:
            return self._ask(observations, starts, lambda: model.masks(observations))
        state = self._own_state(observations, starts)
        seen = made_for.observe(
            **{f.name: state[f.name] for f in made_for.features if f.name in state}
        )
        if self._same_actions:  # a suite's observations hold no masks
            return self._ask(seen, starts, lambda: model.masks(observations))
        answer, space = (
            self._ask(seen, starts, lambda: made_for.masks(seen)),
            made_for.action_space(),
        )
        if not are_probabilities(space, answer):
            return model.action(**vars(made_for.decision(made_for.allowed(seen, answer))))
        if not isinstance(self.space, spaces.Discrete):
            if isinstance(space, spaces.MultiBinary) and space != self.space:
                return np.stack([1 - answer, answer], axis=-1)
            if not isinstance(space, spaces.Discrete):
                flags = isinstance(self.space, spaces.MultiBinary) and space != self.space
                return answer[..., 1] if flags else answer
            raise InputError(f"Probabilities of {space} cannot be played in {self.space}.")
        moved = np.zeros((len(seen), self.space.n))
        for action, probabilities in zip(every_action(space), joint(space, answer).T, strict=True):
            played = made_for.allowed(seen, [action] * len(seen))
            moved[np.arange(len(seen)), model.action(**vars(made_for.decision(played)))] += (
                probabilities
            )
        return moved

    def _ask(self, observations: np.ndarray, starts: np.ndarray | None, masks: Masks) -> np.ndarray:
        shown = self._normalise(observations.copy()) if self._normalise else observations
        return self.adapter.batch(shown, starts, masks)


def likeliest_actions(model: Model, policy: Act, observations: np.ndarray) -> np.ndarray:
    """One action for each state, as it is played, to show any policy by."""
    return model.allowed(observations, likeliest(model.action_space(), policy(observations)))
