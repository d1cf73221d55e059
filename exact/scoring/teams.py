"""A dictionary of policies, one for each agent, as one policy of the whole model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.features import scaling
from maintgym.envs.core.model import Model, components_of
from maintgym.envs.engine.actions import to_rows
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.simulation.actor import Normaliser
from maintgym.envs.simulation.adapter import Form, PolicyAdapter, unwrapped
from maintgym.envs.simulation.probabilities import are_probabilities, joint

Inquiry = Callable[[object], tuple[Model | None, Normaliser | None]]
"""From a member to the model that it was made for, and how its observations were normalised."""


class DecentralisedPolicy:
    """Each member is shown only what `parallel_env` shows its agent."""

    def __init__(self, model: Model, members: Mapping[str, Any], inquire: Inquiry) -> None:
        self.model, self._team = model, components_of(model)
        for name in members.keys() - set(self._team.names):
            raise unknown("agent", name, self._team.names)
        if missing := [name for name in self._team.names if name not in members]:
            raise InputError(f"policy has nothing for the agent {missing[0]}. Give it one too.")
        self._space = spaces.Discrete(self._team.choices)
        policies = [unwrapped(members[name]) for name in self._team.names]
        self._adapters = [PolicyAdapter(policy, self._space) for policy in policies]
        found = {key: inquire(policy) for key, policy in {id(p): p for p in policies}.items()}
        self._normalisers = [found[id(policy)][1] for policy in policies]
        for name, columns, policy in zip(
            self._team.names, self._team.columns, policies, strict=True
        ):
            origin = found[id(policy)][0]
            if origin and not _shows_alike(origin, model, columns):
                raise InputError(
                    f"The policy of {name} was made for other observations than that agent's. Make "
                    f"it on a {model.slug()} model of one {self._team.noun}, with the same "
                    "periods and number of states."
                )

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: np.ndarray | None = None
    ) -> tuple[np.ndarray, object]:
        seen, answers = np.atleast_2d(observation), []
        if seen.shape[1:] != (self._team.columns.max() + 1,):
            raise InputError("A dictionary of policies needs the model's own observations.")
        for number, (name, adapter) in enumerate(
            zip(self._team.names, self._adapters, strict=True)
        ):
            adapter.memories = dict(state[number]) if state else {}
            try:
                answers.append(self._answer(number, seen, episode_start))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        if len(seen) > 1 and any(adapter.form is not Form.BATCH for adapter in self._adapters):
            # Such a member may keep a memory of its own. Being asked in turn lets that be seen.
            raise InputError("A member takes one observation at a time, so the team does too.")
        remembers = any(adapter.has_memory for adapter in self._adapters)
        memory = [adapter.memories for adapter in self._adapters] if remembers else None
        answer = self._joined(answers)
        return answer[0] if np.ndim(observation) == 1 else answer, memory

    def _answer(self, number: int, seen: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
        """One member's choices, or their probabilities."""
        local, normalise = seen[:, self._team.columns[number]], self._normalisers[number]
        masks = np.ones((len(seen), self._team.choices), bool)
        answer = self._adapters[number].batch(
            normalise(local) if normalise else local, starts, masks.copy
        )
        if are_probabilities(self._space, answer):
            return answer
        return to_rows(self._space, answer, len(seen))[:, 0].astype(int)

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        whole = self._team.joint_space
        if all(part.ndim == 1 for part in parts):
            return self._team.joined(np.column_stack(parts))
        certain = np.eye(self._team.choices)
        probabilities = np.stack(
            [part if part.ndim == 2 else certain[part] for part in parts], axis=1
        )
        if isinstance(whole, spaces.Discrete):
            return joint(spaces.MultiDiscrete([self._team.choices] * len(parts)), probabilities)
        return probabilities[..., 1] if isinstance(whole, spaces.MultiBinary) else probabilities


def _shows_alike(made_for: Model, whole: Model, columns: np.ndarray) -> bool:
    if type(made_for) is not type(whole):
        return False
    own = scaling(made_for.features)[:, components_of(made_for).columns[0]]
    return np.array_equal(own, scaling(whole.features)[:, columns])
