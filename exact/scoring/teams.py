"""A dictionary of policies, one for each agent, as one policy of the whole model.

An agent operates one component, and its policy is a member of the team. The components' `columns`
has each agent's columns of the whole observation, and `choices` is the number of its actions.
"""

from collections.abc import Callable, Iterable, Mapping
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
    """A team of policies, each of which is shown only what `parallel_env` shows its agent.

    Args:
        model: The whole model.
        members: A policy for each agent, by name. Agents may share one.
        inquire: Looks into a member. It is called once for each distinct policy.
    """

    def __init__(self, model: Model, members: Mapping[str, Any], inquire: Inquiry) -> None:
        self.model = model
        self._components = components_of(model)
        names = self._components.names
        for name in members.keys() - set(names):
            raise unknown("agent", name, names)
        require_every_agent(members, names)

        self._member_space = spaces.Discrete(self._components.choices)
        policies = [unwrapped(members[name]) for name in names]
        self._adapters = [PolicyAdapter(policy, self._member_space) for policy in policies]

        distinct = {id(policy): policy for policy in policies}
        findings = {key: inquire(policy) for key, policy in distinct.items()}
        self._normalisers: list[Normaliser | None] = []
        for name, columns, policy in zip(names, self._components.columns, policies, strict=True):
            made_for, normalise = findings[id(policy)]
            if made_for and not _shows_alike(made_for, model, columns):
                raise InputError(
                    f"The policy of {name} was made for other observations than that agent's. Make "
                    f"it on a {model.slug()} model of one {self._components.noun}, with the same "
                    "periods and number of states."
                )
            self._normalisers.append(normalise)

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: np.ndarray | None = None
    ) -> tuple[np.ndarray, object]:
        """Return the joint actions or their probabilities, and the members' memories, as SB3 does.

        `state` lists each member's memories, and is None if no member has any.
        """
        seen = np.atleast_2d(observation)
        width = self._components.columns.max() + 1
        if seen.shape[1:] != (width,):
            raise InputError("A dictionary of policies needs the model's own observations.")

        answers = []
        for number, name in enumerate(self._components.names):
            self._adapters[number].memories = dict(state[number]) if state else {}
            try:
                answers.append(self._members_answer(number, seen, episode_start))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        if len(seen) > 1 and any(adapter.form is not Form.BATCH for adapter in self._adapters):
            # Such a member may keep a memory of its own. Being asked in turn lets that be seen.
            raise InputError("A member takes one observation at a time, so the team does too.")

        remembers = any(adapter.has_memory for adapter in self._adapters)
        memories = [adapter.memories for adapter in self._adapters] if remembers else None
        answer = self._joint_answer(answers)
        if np.ndim(observation) == 1:
            answer = answer[0]
        return answer, memories

    def _members_answer(
        self, number: int, seen: np.ndarray, starts: np.ndarray | None
    ) -> np.ndarray:
        """Return one member's choice for each row of `seen`, or a row of probabilities for each."""
        shown = seen[:, self._components.columns[number]]
        normalise = self._normalisers[number]
        if normalise:
            shown = normalise(shown)
        all_allowed = np.ones((len(seen), self._components.choices), bool)
        # The adapter takes a function that gives the masks, and `copy` gives fresh ones each time.
        answer = self._adapters[number].batch(shown, starts, all_allowed.copy)
        if are_probabilities(self._member_space, answer):
            return answer
        return to_rows(self._member_space, answer, len(seen))[:, 0].astype(int)

    def _joint_answer(self, answers: list[np.ndarray]) -> np.ndarray:
        """Join the members' answers: as actions, or as probabilities if any member gave those."""
        if all(answer.ndim == 1 for answer in answers):
            return self._components.joined(np.column_stack(answers))

        choices = self._components.choices
        one_hot = np.eye(choices)
        by_member = [answer if answer.ndim == 2 else one_hot[answer] for answer in answers]
        probabilities = np.stack(by_member, axis=1)  # by state, member and choice

        space = self._components.joint_space
        if isinstance(space, spaces.Discrete):
            return joint(spaces.MultiDiscrete([choices] * len(answers)), probabilities)
        # A `MultiBinary` action has one probability for each flag: that it is set.
        return probabilities[..., 1] if isinstance(space, spaces.MultiBinary) else probabilities


def require_every_agent(members: Mapping[str, object], agents: Iterable[str]) -> None:
    """Refuse a dictionary of policies that leaves an agent out."""
    for agent in agents:
        if agent not in members:
            raise InputError(f"policy has nothing for the agent {agent}. Give it one too.")


def _shows_alike(made_for: Model, whole: Model, columns: np.ndarray) -> bool:
    """Return whether the first agent of `made_for` sees what these `columns` of `whole` show."""
    if type(made_for) is not type(whole):
        return False
    first_agents_columns = components_of(made_for).columns[0]
    # `scaling` has two rows: each column's largest value, and the value that is observed as 1.
    expected = scaling(made_for.features)[:, first_agents_columns]
    return np.array_equal(expected, scaling(whole.features)[:, columns])
