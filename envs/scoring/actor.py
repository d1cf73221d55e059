"""Asks any policy for its actions on a batch of one model's observations."""

import inspect
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.scoring import provenance
from maintgym.envs.scoring.policies import Act, HasPolicy, Policy, PolicyLike
from maintgym.envs.scoring.probabilities import are_probabilities, checked, likeliest


class Actor:
    """Any policy, made to answer batches of one model's observations.

    A policy that was made for another model of the same class has the named state fields and
    decisions translated for it, so that it sees true ages and asks for true waits.
    """

    def __init__(self, env: EnvLike, policy: PolicyLike, made_for: EnvLike | None = None) -> None:
        self.model = model_of(env)
        self.space = self.model.action_space()
        if not hasattr(policy, "predict") and isinstance(getattr(policy, "policy", None), Policy):
            policy = cast(HasPolicy, policy).policy  # a result of solve or tune
        if not hasattr(policy, "predict") and not callable(policy):
            raise InputError(
                "policy must be an SB3 model, or a function from a batch of observations to "
                f"actions; not {policy!r:.80}."
            )
        self._policy: Any = policy
        self._made_for = provenance.origin(policy, made_for) or self.model
        provenance.check_fit(self.model, self._made_for, policy)
        if not isinstance(policy, Policy):
            provenance.refuse_recoding_wrappers(env, policy)
        self._normaliser = provenance.normaliser(env, policy)
        self._keywords = _keywords(policy.predict) if hasattr(policy, "predict") else set()
        self._translate = self._made_for != self.model
        self.memory: object = None
        """What a recurrent policy carries from step to step."""

    def __call__(self, observations: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Actions, or a row of action probabilities for each observation."""
        if not self._translate:
            return self._ask(observations, starts)
        model, made_for = self.model, self._made_for
        state = vars(model.read(observations))
        seen = made_for.observe(
            **{f.name: state[f.name] for f in made_for.features if f.name in state}
        )
        answer, space = self._ask(seen, starts), made_for.action_space()
        if not are_probabilities(space, answer):
            return model.action(**vars(made_for.decision(made_for.allowed(seen, answer))))
        if not isinstance(self.space, spaces.Discrete):
            if not isinstance(space, spaces.Discrete):
                return answer
            raise InputError("Action probabilities cannot be played with continuous actions.")
        moved = np.zeros((len(seen), self.space.n))
        for action, chances in enumerate(answer.T):
            played = made_for.allowed(seen, np.full(len(seen), action))
            moved[np.arange(len(seen)), model.action(**vars(made_for.decision(played)))] += chances
        return moved

    def _ask(self, observations: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
        policy, count = self._policy, len(observations)
        shown = self._normaliser(observations.copy())
        if not hasattr(policy, "predict") or isinstance(policy, Policy):
            answer = policy(shown)
        else:
            options: dict[str, Any] = {"deterministic": True}
            if starts is not None:
                options.update(state=self.memory, episode_start=starts)
            if "action_masks" in self._keywords:
                options["action_masks"] = self._made_for.masks(observations)
            options = {key: value for key, value in options.items() if key in self._keywords}
            answer = policy.predict(shown, **options)
            answer, self.memory = answer if isinstance(answer, tuple) else (answer, None)
        answer = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
        space = self._made_for.action_space() if self._translate else self.space
        if answer.shape == space.shape:  # one action for every state
            return np.broadcast_to(answer, (count, *answer.shape))
        if are_probabilities(space, answer):
            return checked(space, answer, count)
        return answer


def likeliest_actions(model: Model, policy: Act, observations: np.ndarray) -> np.ndarray:
    """One action for each state, as it is played, to show any policy by."""
    return model.allowed(observations, likeliest(model.action_space(), policy(observations)))


def _keywords(function: Callable[..., object]) -> set[str]:
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return set(parameters) | ({"deterministic", "state", "episode_start"} if takes_any else set())
