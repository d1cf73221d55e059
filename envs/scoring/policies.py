"""What counts as a policy, and how any of them is asked for actions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.catalog import model_of
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.scoring import provenance


class Policy:
    """A function from a batch of observations to actions, with the model that it was made for."""

    def __init__(self, model: Model, act: Callable[[np.ndarray], np.ndarray]) -> None:
        self.model = model
        self._act = act

    def __call__(self, observations: Any) -> np.ndarray:
        observations = np.asarray(observations)
        actions = self._act(np.atleast_2d(observations))
        return actions[0] if observations.ndim == 1 else actions

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, None]:
        """As in Stable-Baselines3. Masks follow from the observation, so none are needed."""
        return self(observation), None


class Actor:
    """Any policy, made to answer batches of one model's observations.

    A policy that was made for another model of the same class has the named state fields and
    decisions translated for it, so that it sees true ages and asks for true waits.
    """

    def __init__(self, env: Any, policy: Any, made_for: Any = None) -> None:
        self.model = model_of(env)
        self.space = self.model.action_space()
        if not hasattr(policy, "predict") and isinstance(getattr(policy, "policy", None), Policy):
            policy = policy.policy  # a result of solve or tune
        if not hasattr(policy, "predict") and not callable(policy):
            raise InputError(
                "policy must be an SB3 model, or a function from a batch of observations to "
                f"actions; not {policy!r:.80}."
            )
        self._policy = policy
        self._home = provenance.home_of(policy, made_for) or self.model
        provenance.check_fit(self.model, self._home, policy)
        if not isinstance(policy, Policy):
            provenance.refuse_recoding_wrappers(env, policy)
        self._normaliser = provenance.normaliser(env, policy)
        self._keywords = _keywords(policy.predict) if hasattr(policy, "predict") else set()
        self._translate = self._home != self.model
        self.memory: Any = None
        """What a recurrent policy carries from step to step."""

    def __call__(self, observations: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Actions, or a row of action probabilities for each observation."""
        if not self._translate:
            return self._ask(observations, starts)
        model, home = self.model, self._home
        state = vars(model.read(observations))
        seen = home.observe(**{f.name: state[f.name] for f in home.features if f.name in state})
        answer, space = self._ask(seen, starts), home.action_space()
        if not are_probabilities(space, answer):
            return model.action(**vars(home.decision(home.allowed(seen, answer))))
        if not isinstance(self.space, spaces.Discrete):
            if isinstance(space, spaces.MultiBinary):
                return answer
            raise InputError("Action probabilities cannot be played with continuous actions.")
        moved = np.zeros((len(seen), self.space.n))
        for action, chances in enumerate(answer.T):
            played = home.allowed(seen, np.full(len(seen), action))
            moved[np.arange(len(seen)), model.action(**vars(home.decision(played)))] += chances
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
                options["action_masks"] = self._home.masks(observations)
            options = {key: value for key, value in options.items() if key in self._keywords}
            answer = policy.predict(shown, **options)
            answer, self.memory = answer if isinstance(answer, tuple) else (answer, None)
        answer = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
        space = self._home.action_space() if self._translate else self.space
        if answer.shape == space.shape:  # one action for every state
            return np.broadcast_to(answer, (count, *answer.shape))
        if are_probabilities(space, answer):
            return _checked_probabilities(space, answer, count)
        return answer


def are_probabilities(space: spaces.Space, answer: np.ndarray) -> bool:
    """Whether a policy's answer gives each discrete action's chance, or each binary flag's."""
    if isinstance(space, spaces.Discrete):
        return answer.ndim == 2 and answer.shape[1] > 1
    if isinstance(space, spaces.MultiBinary) and answer.dtype.kind == "f":
        return bool(np.any((answer > 0) & (answer < 1)))
    return False


def _checked_probabilities(space: Any, answer: np.ndarray, count: int) -> np.ndarray:
    chances = answer.astype(float)
    if chances.shape != (count, space.n):
        raise InputError(
            f"action probabilities have shape {chances.shape}, not {count, int(space.n)}."
        )
    if not np.all((chances >= 0) & (chances <= 1 + 1e-6)):
        raise InputError("action probabilities must be numbers from 0 to 1.")
    if isinstance(space, spaces.MultiBinary):
        return chances
    sums = chances.sum(axis=1, keepdims=True)
    if np.any(abs(sums - 1) > 1e-4):
        raise InputError(
            f"action probabilities sum to {sums.flat[abs(sums - 1).argmax()]:g}, not 1."
        )
    return chances / sums


def _keywords(function: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return set(parameters) | ({"deterministic", "state", "episode_start"} if takes_any else set())
