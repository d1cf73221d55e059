"""Calls a policy in the way that it was written: for batches, or for one observation."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Policy, PolicyLike, Unwrapped, is_memoryless
from maintgym.envs.simulation.probabilities import are_probabilities, checked

Masks = Callable[[], np.ndarray]
Reports = Callable[[], dict[str, np.ndarray]]
"""What a model shows in `info` beside its observations, with a row for each episode."""
_USUAL_KEYWORDS = {"observation", "state", "episode_start", "deterministic", "action_masks"}


def unwrapped(policy: PolicyLike) -> Unwrapped:
    """A solution's policy, or the model behind `model.predict`; otherwise the policy itself."""
    owner = getattr(policy, "__self__", None)
    if owner is not None and getattr(owner, "predict", None) == policy:
        return owner
    inner = getattr(policy, "policy", None)
    if not hasattr(policy, "predict") and isinstance(inner, Policy):
        return inner
    if not hasattr(policy, "predict") and not callable(policy):
        raise InputError(
            "policy must be an SB3 model, or a function from observations to actions; "
            f"not {policy!r:.80}."
        )
    return policy


class Form(enum.Enum):
    """What a policy takes."""

    BATCH = enum.auto()
    ONE = enum.auto()
    BATCH_OF_ONE = enum.auto()


class PolicyAdapter:
    """Tries each form until the answer has a shape that fits, and keeps to that form.

    One answer is never spread over a batch: the policy is asked again for each row.
    """

    def __init__(self, policy: Unwrapped, space: spaces.Space) -> None:
        self._policy, self._space = policy, space
        self._predicts = hasattr(policy, "predict") and not is_memoryless(policy)
        self._keywords = _keywords(policy.predict) if self._predicts else set()
        self.form: Form | None = None
        self.memories: dict[int | None, object] = {}
        """What a recurrent policy carries from step to step: by row, or under None for a batch."""
        self._reports: Reports = dict

    def begin(self, reports: Reports) -> None:
        """Forget earlier episodes. `predict` will get any of `reports` that it names."""
        self.memories.clear()
        self._reports = reports if self._keywords - _USUAL_KEYWORDS else dict

    @property
    def has_memory(self) -> bool:
        return any(memory is not None for memory in self.memories.values())

    def batch(self, observations: object, starts: np.ndarray | None, masks: Masks) -> Any:
        """Actions, or rows of their probabilities."""
        if not isinstance(observations, np.ndarray):  # a wrapper's dicts or tensors
            return self._call(observations, None, starts, masks)
        return self._ask(observations, starts, masks, list(Form))

    def one(self, observation: object, start: np.ndarray, masks: Masks) -> Any:
        """The same for one observation, as a batch of one answer."""
        if not isinstance(observation, np.ndarray):
            return [self._call(observation, 0, start, masks)]
        forms = [Form.ONE, Form.BATCH_OF_ONE]
        return self._ask(observation[None], start, lambda: masks()[None], forms)

    def _ask(
        self, observations: np.ndarray, starts: np.ndarray | None, masks: Masks, forms: list[Form]
    ) -> Any:
        failures: list[Exception] = []
        for form in forms[forms.index(self.form) if self.form in forms else 0 :]:
            try:
                answer = self._in_form(form, observations, starts, masks)
            except Exception as error:
                if form is self.form:
                    raise
                failures.append(error)
                continue
            if self._fits(answer, len(observations)):
                self.form = form
                if are_probabilities(self._space, answer):
                    return checked(self._space, answer, len(observations))
                return answer
            failures.append(self._misfit(answer, len(observations)))
        raise failures[0]

    def _in_form(
        self, form: Form, observations: np.ndarray, starts: np.ndarray | None, masks: Masks
    ) -> Any:
        if form is Form.BATCH:
            return self._call(observations.copy(), None, starts, masks)
        table = masks() if "action_masks" in self._keywords else observations
        answers = []
        for row in range(len(observations)):
            part = row if form is Form.ONE else slice(row, row + 1)
            start = None if starts is None else starts[row : row + 1]
            answer = self._call(observations[part].copy(), row, start, lambda p=part: table[p])
            spare_axis = form is Form.BATCH_OF_ONE and np.ndim(answer) > len(
                self._space.shape or ()
            )
            answers.append(answer[0] if spare_axis and len(answer) == 1 else answer)
        return np.array(answers) if self._space.shape is not None else answers

    def _call(self, shown: object, row: int | None, starts: np.ndarray | None, masks: Any) -> Any:
        if self._predicts:
            options: dict[str, object] = {"deterministic": True}
            if starts is not None:
                options.update(state=self.memories.get(row), episode_start=starts)
                rows = slice(None) if row is None else slice(row, row + 1)
                options.update({key: values[rows] for key, values in self._reports().items()})
            if "action_masks" in self._keywords:
                options["action_masks"] = masks()
            options = {key: value for key, value in options.items() if key in self._keywords}
            answer = self._policy.predict(shown, **options)
            answer, self.memories[row] = answer if isinstance(answer, tuple) else (answer, None)
        else:
            answer = self._policy(shown)
            if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
                answer = answer[0]  # a function that returns what `predict` does
        if self._space.shape is None:  # a wrapper's dict or tuple of actions
            return answer
        return np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)

    def _fits(self, answer: Any, count: int) -> bool:
        if self._space.shape is None:
            return True
        if answer.shape in ((count, *self._space.shape), (count, actions.width(self._space))):
            return True
        if not are_probabilities(self._space, answer) or len(answer) != count:
            return False
        return answer.shape[-1] == max(actions.levels(self._space))

    def _misfit(self, answer: np.ndarray, count: int) -> InputError:
        return InputError(
            f"The policy's actions have shape {answer.shape} for {count:,} observations, but "
            f"{self._space} needs shape {(count, *(self._space.shape or ()))}, or a row of "
            "probabilities for each choice."
        )


def _keywords(function: Callable[..., object]) -> set[str]:
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return set(parameters) | ({"deterministic", "state", "episode_start"} if takes_any else set())
