"""Calls a policy in the way that it was written: for batches, or for one observation."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.interface import Interface
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import is_a
from maintgym.envs.simulation.policies import Policy, PolicyLike, Unwrapped, is_memoryless
from maintgym.envs.simulation.probabilities import are_joint, are_probabilities, checked

Masks = Callable[[], np.ndarray]
"""Gives the action masks. It is called only for a policy that takes them."""
Reports = Callable[[], dict[str, np.ndarray]]
"""Gives what a model shows in `info` beside its observations, with a row for each episode."""

_SB3_KEYWORDS = {"deterministic", "state", "episode_start"}
_USUAL_KEYWORDS = {"observation", "action_masks", *_SB3_KEYWORDS}


def unwrapped(policy: PolicyLike) -> Unwrapped:
    """Return a solution's policy, or the model behind `model.predict`; else the policy itself."""
    owner = getattr(policy, "__self__", None)
    if owner is not None and getattr(owner, "predict", None) == policy:
        return owner
    inner = getattr(policy, "policy", None)
    if hasattr(policy, "predict"):
        return policy
    if isinstance(inner, Policy):
        return inner
    if any(kind.__module__.startswith("tianshou.") for kind in type(policy).__mro__):
        raise InputError(
            "Tianshou's policies take its own batches. Call policy.eval(), and pass its method "
            "policy.compute_action, which maps one observation to an action."
        )
    if not callable(policy):
        raise InputError(
            "policy must be an SB3 model, or a function from observations to actions; "
            f"not {policy!r:.80}."
        )
    return policy


class Form(enum.Enum):
    """What a policy takes. The forms are tried in this order."""

    BATCH = enum.auto()
    """Any number of observations, in rows."""
    ONE = enum.auto()
    """One observation, with no axis of rows."""
    BATCH_OF_ONE = enum.auto()
    """One observation, as the only row of a batch."""


class PolicyAdapter:
    """Calls a policy in each `Form` until the answer has a shape that fits, and keeps to that form.

    One answer is never spread over a batch: the policy is asked again for each row. Throughout,
    `starts` flags the rows that open an episode, and is None if the rows follow no episodes.
    """

    def __init__(self, policy: Unwrapped, space: spaces.Space) -> None:
        self._policy = policy
        self._space = space
        self._predicts = hasattr(policy, "predict") and not is_memoryless(policy)
        self._keywords = _keywords(policy.predict) if self._predicts else set()
        self.form: Form | None = None
        """The form that has worked, once one has."""
        self.memories: dict[int | None, object] = {}
        """What a recurrent policy carries from step to step: by row, or under None for a batch."""
        self._reports: Reports = dict

    def begin(self, reports: Reports, rng: np.random.Generator) -> None:
        """Forget earlier episodes. `predict` will get any of `reports` that it names.

        One of our own policies that tosses coins takes them from `rng`.
        """
        if isinstance(self._policy, Policy):
            self._policy = self._policy._drawing_from(rng)
        self.memories.clear()
        self._reports = reports if self._keywords - _USUAL_KEYWORDS else dict

    @property
    def has_memory(self) -> bool:
        """Whether the policy has returned a state to be carried to its next step."""
        return any(memory is not None for memory in self.memories.values())

    def batch(self, observations: object, starts: np.ndarray | None, masks: Masks) -> Any:
        """Return an action, or a row of action probabilities, for each of the observations."""
        if not isinstance(observations, np.ndarray):  # a wrapper's dicts or tensors
            return self._call(observations, None, starts, masks)
        return self._ask(observations, starts, masks, list(Form))

    def one(self, observation: object, start: np.ndarray, masks: Masks) -> Any:
        """Return the policy's answer to a single observation, as a batch of one answer."""
        if not isinstance(observation, np.ndarray):
            answers = [self._call(observation, 0, start, masks)]
            return answers if self._space.shape is None else np.array(answers)
        forms = [Form.ONE, Form.BATCH_OF_ONE]
        return self._ask(observation[None], start, lambda: masks()[None], forms)

    def _ask(
        self, observations: np.ndarray, starts: np.ndarray | None, masks: Masks, forms: list[Form]
    ) -> Any:
        """Return the answer in the first of `forms` that works. Else raise the first failure."""
        first = forms.index(self.form) if self.form in forms else 0
        failures: list[Exception] = []
        for form in forms[first:]:
            try:
                answer = self._in_form(form, observations, starts, masks)
            except Exception as error:
                if form is self.form:  # this form has worked before, so the error is the policy's
                    raise
                failures.append(error)
                continue
            if self._fits(answer, len(observations)):
                self.form = form
                if are_probabilities(self._space, answer):
                    return checked(self._space, answer, len(observations))
                return answer
            failures.append(self._shape_error(answer, len(observations)))
        if is_a(self._policy, "torch.Module") and not self._predicts:
            raise InputError(
                f"The torch module failed on NumPy's observations ({failures[0]}), and only you "
                "know what its outputs mean. Pass a function that gives actions, such as: "
                "lambda seen: module(torch.as_tensor(seen)).argmax(-1)"
            ) from failures[0]
        raise failures[0]

    def _in_form(
        self, form: Form, observations: np.ndarray, starts: np.ndarray | None, masks: Masks
    ) -> Any:
        """Ask about a batch in one form. The policy gets copies, since it may write to them."""
        if form is Form.BATCH:
            return self._call(observations.copy(), None, starts, masks)

        # A policy that takes no masks never reads these, so any array will do.
        all_masks = masks() if "action_masks" in self._keywords else observations
        action_axes = len(self._space.shape or ())
        answers = []
        for row in range(len(observations)):
            part = row if form is Form.ONE else slice(row, row + 1)
            start = None if starts is None else starts[row : row + 1]
            answer = self._call(observations[part].copy(), row, start, lambda p=part: all_masks[p])
            if form is Form.BATCH_OF_ONE and np.ndim(answer) > action_axes and len(answer) == 1:
                answer = answer[0]
            answers.append(answer)
        return np.array(answers) if self._space.shape is not None else answers

    def _call(self, shown: object, row: int | None, starts: np.ndarray | None, masks: Any) -> Any:
        """Call the policy once: about one `row`, or about the whole batch if that is None."""
        return self._as_array(self._answer(shown, row, starts, masks))

    def _answer(self, shown: object, row: int | None, starts: np.ndarray | None, masks: Any) -> Any:
        """Return what the policy answers, and keep any memory that comes with it."""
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
            memory = None
            if isinstance(answer, tuple):
                answer, memory = answer
            self.memories[row] = memory
        else:
            answer = self._policy(shown)
            if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
                answer = answer[0]  # a function that returns what `predict` does
        return answer

    def _as_array(self, answer: Any) -> Any:
        if self._space.shape is None:  # a wrapper's dict or tuple of actions
            return answer
        if hasattr(answer, "detach"):  # a PyTorch tensor
            answer = answer.detach().cpu()
        return np.asarray(answer)

    def _fits(self, answer: Any, count: int) -> bool:
        """Return whether an answer has the shape of `count` actions, or of their probabilities."""
        if self._space.shape is None:
            return True
        if answer.shape in ((count, *self._space.shape), (count, actions.width(self._space))):
            return True
        if not are_probabilities(self._space, answer) or len(answer) != count:
            return False
        return are_joint(self._space, answer) or answer.shape[-1] == max(
            actions.levels(self._space)
        )

    def _shape_error(self, answer: np.ndarray, count: int) -> InputError:
        needed = (count, *(self._space.shape or ()))
        return InputError(
            f"The policy's actions have shape {answer.shape} for {count:,} observations, but "
            f"{self._space} needs shape {needed}, or a row of probabilities for each choice."
        )


class InterfaceAdapter(PolicyAdapter):
    """Calls a policy with a model's own observations, where those are not the engine's rows.

    A function is given one at a time, as in the user's environment. A batch might run without an
    error and still be misread.
    """

    def __init__(
        self, policy: Unwrapped, interface: Interface, normalise: Callable[[Any], Any] | None
    ) -> None:
        super().__init__(policy, interface.actions.engine_space())
        self._interface = interface
        self._normalise = normalise
        takes_batches = isinstance(policy, Policy) or hasattr(policy, "observation_space")
        self._forms = list(Form) if takes_batches else [Form.ONE, Form.BATCH_OF_ONE]

    def batch(self, observations: Any, starts: np.ndarray | None, masks: Masks) -> Any:
        """Return the engine's action, or a row of probabilities, for each of the engine's rows."""
        return self._ask(observations, starts, masks, self._forms)

    def _call(self, shown: Any, row: int | None, starts: np.ndarray | None, masks: Any) -> Any:
        observations, actions = self._interface.observations, self._interface.actions
        is_one = shown.ndim == 1
        own = observations.one(shown) if is_one else observations.batch(shown)
        answer = self._answer(self._normalise(own) if self._normalise else own, row, starts, masks)
        return self._as_array(actions.from_one(answer) if is_one else actions.from_batch(answer))


def _keywords(predict: Callable[..., object]) -> set[str]:
    """Return the keywords to give `predict`: those that it names, and SB3's if it takes any."""
    parameters = inspect.signature(predict).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return set(parameters) | _SB3_KEYWORDS
    return set(parameters)
