"""What counts as a policy: our own class for one, and the forms that users may give."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.model import Model

Act: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From a batch of observations to actions, or to their probabilities."""


class Policy:
    """A function from observations to actions, with the model that it was made for."""

    has_memory = False
    """If it has, it answers only through `predict`."""
    _most_episodes = sys.maxsize
    """For a policy that is slow to ask: how many episodes a comparison affords."""
    _memory_width = 0
    """How many whole numbers its `_step` remembers of an episode."""

    def __init__(self, model: Model, act: Act) -> None:
        self.model = model
        self._act = act

    def __call__(self, observations: ArrayLike) -> np.ndarray:
        """Return the action for one observation, or the actions for a batch of `observations`."""
        rows, is_one = self._rows_of(observations)
        return self._shown(self._act(rows), is_one)

    def _rows_of(self, observations: ArrayLike) -> tuple[np.ndarray, bool]:
        """Turn one observation or a batch into the engine's rows. Also say if it was just one."""
        if interface := self.model.declared.interface:
            return interface.observations.to_rows(observations)
        observations = np.asarray(observations)
        return np.atleast_2d(observations), observations.ndim == 1

    def _shown(self, actions: np.ndarray, is_one: bool) -> np.ndarray:
        """Return the engine's actions as users deal in them: one, or a batch."""
        if interface := self.model.declared.interface:
            return interface.actions.shown(actions, is_one)
        return actions[0] if is_one else actions

    def _step(
        self, rows: np.ndarray, memory: np.ndarray, is_new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the engine's actions and the new memory, with a row for each episode."""
        return self._act(rows), memory

    def _drawing_from(self, rng: np.random.Generator) -> Policy:
        """Return the policy as it plays with a simulation's generator for its own draws."""
        return self

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """Act as a model of Stable-Baselines3 does.

        Args:
            observation: One observation, or a batch of them in rows.
            state: Ignored, since the policy has no memory.
            episode_start: Ignored, for the same reason.
            deterministic: Ignored, since the policy always takes its best action.
            action_masks: Ignored, since the masks follow from the observation.

        Returns:
            The action or actions, and None for the state.
        """
        return self(observation), None

    def _for_model(self, model: Model) -> Policy:
        """Return the policy that stands in for this one on another `model`; as a rule, itself."""
        return self

    def _is_exact_on(self, model: Model) -> bool:
        """Return whether the solver of `model` can cost it exactly, although it has memory."""
        return False

    def _plays_as(self, other: Policy) -> bool:
        """Return whether the two policies are known to take the same actions."""
        return self._act is other._act


class Predictor(Protocol):
    """An object with `predict`, as in Stable-Baselines3. It gets the keywords that it names."""

    def predict(self, *args: Any, **kwargs: Any) -> object: ...


class HasPolicy(Protocol):
    """A result of `exact.solve`, `exact.tune` or `exact.rule`."""

    @property
    def policy(self) -> Policy: ...


@dataclass(frozen=True)
class Pinned:
    """Any policy, with the model whose coding it uses, as `maintgym.pin` returns it."""

    policy: PolicyLike
    model: Model


_OnePolicy: TypeAlias = Callable[[np.ndarray], ArrayLike] | Predictor | HasPolicy
PolicyLike: TypeAlias = _OnePolicy | Mapping[str, _OnePolicy] | Pinned
"""A function of one observation or a batch, an SB3 model, one of our agents, or a solution; or one
for each agent of `parallel_env`, by name."""
Unwrapped: TypeAlias = Any
"""A user's policy out of any solution that held it. Its members are looked for, not declared."""


def is_memoryless(policy: object) -> bool:
    """Return whether a policy is one of ours, and a plain function of the observation."""
    return isinstance(policy, Policy) and not policy.has_memory
