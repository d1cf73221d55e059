"""Asks any policy for its actions on a batch of one model's observations.

`Actor` adds any normalising, and translates for a policy that was made for another model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.declaration import Filter, Named
from maintgym.envs.core.interface import Interface
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import every_action
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.adapter import (
    InterfaceAdapter,
    Masks,
    PolicyAdapter,
    Reports,
    unwrapped,
)
from maintgym.envs.simulation.policies import Act, Policy, PolicyLike
from maintgym.envs.simulation.probabilities import are_joint, are_probabilities, joint, likeliest
from maintgym.envs.suites.coding import action_coding
from maintgym.envs.suites.suite import Suite, members_of

Normaliser = Callable[[np.ndarray], np.ndarray]
"""From a model's own observations to those that a policy was trained on."""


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
        self.model = model
        self.space = model.action_space()
        self.policy = unwrapped(policy)
        if isinstance(self.policy, Policy):
            stand_in = self.policy._for_model(model)
            if stand_in is not self.policy:
                self.policy = stand_in
                made_for = stand_in.model
        self._interface = model.declared.interface
        # Observations in a user's own terms mean the same on every model that shows them.
        self.made_for = model if self._interface else made_for or model
        """The model whose coding of observations and actions the policy uses."""
        self._normalise = normalise
        self._translates = self.made_for != model
        self.adapter = (
            InterfaceAdapter(self.policy, self._interface, normalise)
            if self._interface
            else PolicyAdapter(self.policy, self.made_for.action_space())
        )
        self.repeats_answers = False
        """Whether the policy has been seen to give one answer to each observation."""

        self.filter: Filter | None = None
        """Updates the policy's own beliefs, where those differ from the model's."""
        self.remembers = True
        """If not, the filter takes every step for the first."""
        self._beliefs: Named | None = None
        self._reports: Reports = dict
        self._contexts: _MemberContexts | None = None
        self._same_actions = False
        if self._translates:
            self._prepare_translation()

    def _prepare_translation(self) -> None:
        """Find the context and the beliefs to show a policy that was made for another model."""
        model = self.model
        made_for = self.made_for
        believes_as: Model | None = made_for
        if isinstance(made_for, Suite):
            self._contexts = _MemberContexts(made_for, model)
            self._same_actions = action_coding(model) == action_coding(made_for)
            believes_as = made_for.believes_as

        if not model.declared.filter_of:
            _require_fields(made_for, model)
        elif believes_as is not None:
            self.filter = model.declared.filter_of(believes_as)

    def on(self, model: Model) -> Actor:
        """Return an actor that plays the same policy on another `model`."""
        if model is self.model:
            return self
        return Actor(model, self.policy, self.made_for, self._normalise)

    def begin(self, reports: Reports, rng: np.random.Generator) -> None:
        """Forget earlier episodes. Those to come tell of their last step through `reports`.

        `rng` is for the policy's own draws.
        """
        self.adapter.begin(reports, rng)
        self._reports = reports
        self._beliefs = None

    def __call__(self, observations: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Return the model's own actions, or a row of their probabilities for each observation.

        `starts` flags the rows that open an episode. It is None if the rows follow no episodes.
        """
        model = self.model
        made_for = self.made_for
        if self._interface:
            return self._through_interface(observations, starts)
        if not self._translates:
            return self._ask(observations, starts, lambda: model.masks(observations))

        state = self._state_to_show(observations, starts)
        fields = {f.name: state[f.name] for f in made_for.features if f.name in state}
        seen = made_for.observe(**fields)
        if self._same_actions:  # a suite's observations hold no masks
            return self._ask(seen, starts, lambda: model.masks(observations))

        answer = self._ask(seen, starts, lambda: made_for.masks(seen))
        policy_space = made_for.action_space()
        if are_probabilities(policy_space, answer):
            return self._translated_probabilities(seen, answer, policy_space)
        return self._translated_actions(made_for.allowed(seen, answer))

    def _through_interface(self, rows: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
        """Return the policy's answer to the observations that some rows stand for."""
        cases: slice | np.ndarray = slice(None)
        if self.repeats_answers and not isinstance(self.policy, Policy):  # which spares most calls
            (rows, cases), starts = distinct_rows(rows), None
        assert self._interface
        on_grid = self._interface.observations.on_grid
        answer = self.adapter.batch(rows, starts, lambda: self.model.masks(on_grid(rows)))
        if self._interface.refuses_masked:
            _refuse_masked(self.model, self._interface, on_grid(rows), answer)
        return answer[cases]

    def _ask(self, observations: np.ndarray, starts: np.ndarray | None, masks: Masks) -> np.ndarray:
        """Return the policy's answer to observations that are in its own coding."""
        shown = self._normalise(observations.copy()) if self._normalise else observations
        return self.adapter.batch(shown, starts, masks)

    def _state_to_show(self, observations: np.ndarray, starts: np.ndarray | None) -> Named:
        """Read the named state, and put in the beliefs and context that the policy would have."""
        state: Named = vars(self.model.read(observations))
        step = {} if starts is None else self._reports()
        if self.filter:
            state = self._filtered(self.filter, state, step, starts if self.remembers else None)
        if self._contexts is None:
            return state
        return self._contexts.added_to(state, observations, step)

    def _filtered(
        self, update: Filter, now: Named, step: Named, starts: np.ndarray | None
    ) -> Named:
        """Return the state with the policy's own beliefs, and remember those for the next step."""
        if starts is None:
            return update(None, now, step)
        state = update(None if starts.all() else self._beliefs, now, step)
        if starts.any() and not starts.all():
            initial = update(None, now, step)
            # Transposing puts the rows last, where `starts` broadcasts over any field's shape.
            state = {name: np.where(starts, initial[name].T, state[name].T).T for name in state}
        self._beliefs = state
        return state

    def _translated_actions(self, played: np.ndarray) -> np.ndarray:
        """Return the model's actions for the decisions that the policy's own actions stand for."""
        return self.model.action(**vars(self.made_for.decision(played)))

    def _translated_probabilities(
        self, seen: np.ndarray, probabilities: np.ndarray, policy_space: spaces.Space
    ) -> np.ndarray:
        """Turn probabilities of the policy's own actions into those of the model's."""
        if not isinstance(self.space, spaces.Discrete):
            return _in_columns_of(self.space, policy_space, probabilities)

        translated = np.zeros((len(seen), self.space.n))
        rows = np.arange(len(seen))
        by_action = joint(policy_space, probabilities).T
        for action, shares in zip(every_action(policy_space), by_action, strict=True):
            played = self.made_for.allowed(seen, [action] * len(seen))
            translated[rows, self._translated_actions(played)] += shares
        return translated


class _MemberContexts:
    """The context that a suite's policy is shown on each member of the model that it plays."""

    def __init__(self, made_for: Suite, model: Model) -> None:
        self._by_member = np.array([made_for.context_of(member) for member in members_of(model)])
        self._played_suite = model if isinstance(model, Suite) else None

    def added_to(self, state: Named, observations: np.ndarray, step: Named) -> Named:
        """Return the state with each row's context. `step` names the members, unless empty."""
        if not self._by_member.size:
            return state
        if self._played_suite is None:
            return {**state, "context": self._by_member[0]}
        members = step["member"] if step else self._played_suite.members_shown(observations)
        return {**state, "context": self._by_member[members]}


def _refuse_masked(model: Model, interface: Interface, rows: np.ndarray, answer: Any) -> None:
    """Refuse an answer that the user's environment does not allow, and so was never tried."""
    space = model.action_space()
    if are_probabilities(space, answer):
        cases, numbers = np.nonzero(joint(space, answer))
        rows, answer = rows[cases], every_action(space)[numbers]
    played = model.allowed(rows, answer)
    is_masked = (played != np.reshape(answer, played.shape)).reshape(len(rows), -1).any(axis=1)
    if is_masked.any():
        first = is_masked.argmax()
        raise InputError(
            f"The policy takes {interface.actions.one(answer[first])!r} for the observation "
            f"{interface.observations.one(rows[first])!r}, which the environment's action_masks "
            "does not allow. Have it keep to the masks."
        )


def _require_fields(made_for: Model, model: Model) -> None:
    """Refuse a policy that reads a field which the model lacks. It would be shown 0 for ever."""
    # `check_translatable` refuses a missing period first, and the actor supplies the context.
    given = {"period", "context", *(feature.name for feature in model.features)}
    for feature in made_for.features:
        if feature.name not in given and not feature.derived:
            raise InputError(
                f"The policy reads {feature.name}, which this model's observations do not hold. "
                "Score it on a model that has the same state fields."
            )


def _in_columns_of(
    space: spaces.Space, policy_space: spaces.Space, probabilities: np.ndarray
) -> np.ndarray:
    """Lay probabilities out for a `space` with columns: as flags, or as two choices a column."""
    if isinstance(policy_space, spaces.Discrete):
        raise InputError(f"Probabilities of {policy_space} cannot be played in {space}.")
    if policy_space == space or are_joint(policy_space, probabilities):
        return probabilities
    if isinstance(policy_space, spaces.MultiBinary):
        return np.stack([1 - probabilities, probabilities], axis=-1)
    return probabilities[..., 1] if isinstance(space, spaces.MultiBinary) else probabilities


def likeliest_actions(model: Model, policy: Act, observations: np.ndarray) -> np.ndarray:
    """Return one action for each observation, as it is played, so that any policy can be shown."""
    return model.allowed(observations, likeliest(model.action_space(), policy(observations)))
