"""A randomised policy, which tosses a coin at the start of each episode to pick one of two."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Policy

HOW_TO_ASK = (
    "This policy tosses a coin at the start of each episode, so it must be told where those are: "
    "action, state = policy.predict(observation, state, episode_start). For a policy with no "
    "coin, take the solution's `deterministic`."
)


class _Following(NamedTuple):
    """For each episode, the part that it follows, and what that part remembers."""

    parts: np.ndarray
    memories: np.ndarray


def _refuse(observations: np.ndarray) -> np.ndarray:
    """Refuse a call without memory. It stands in for the function of a `Mixture`."""
    raise InputError(HOW_TO_ASK)


class Mixture(Policy):
    """Plays each episode by one of its `parts`, which is drawn by their `probabilities`."""

    has_memory = True

    def __init__(self, first: Policy, second: Policy, probability_of_first: float) -> None:
        super().__init__(first.model, _refuse)
        self.parts = first, second
        self.probabilities = probability_of_first, 1 - probability_of_first
        self._rng = np.random.default_rng()

    def _is_exact_on(self, model: Model) -> bool:
        return all(not part.has_memory or part._is_exact_on(model) for part in self.parts)

    def _plays_as(self, other: Policy) -> bool:
        return isinstance(other, Mixture) and other.parts is self.parts

    def _drawing_from(self, rng: np.random.Generator) -> Mixture:
        twin = copy.copy(self)
        twin._rng = rng
        return twin

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """Act as a recurrent model of Stable-Baselines3 does. It always needs `episode_start`."""
        if episode_start is None:
            raise InputError(HOW_TO_ASK)
        rows, is_one = self._rows_of(observation)
        is_new = np.resize(np.asarray(episode_start, bool), len(rows))
        if state is None:
            if not is_new.all():
                raise InputError(HOW_TO_ASK)
            width = max(part._memory_width for part in self.parts)
            state = _Following(np.zeros(len(rows), int), np.zeros((len(rows), width), int))

        parts = state.parts.copy()
        parts[is_new] = self._rng.random(is_new.sum()) >= self.probabilities[0]
        memories = state.memories.copy()
        answers = []
        for number in np.unique(parts):
            own = parts == number
            answer, memories[own] = self.parts[number]._step(rows[own], memories[own], is_new[own])
            answers.append(answer)
        # The answers are grouped by part, and go back to the order of the rows.
        actions = np.concatenate(answers)[parts.argsort(kind="stable").argsort()]
        return self._shown(actions, is_one), _Following(parts=parts, memories=memories)
