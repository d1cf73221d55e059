"""Turns a policy's answers into weighted actions, and refuses policies that have no exact score."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import is_consistent
from maintgym.envs.simulation.policies import Policy, is_memoryless
from maintgym.envs.simulation.probabilities import are_probabilities, joint

MAX_CHOICES = 20_000_000  # pairs of state and action, each of which takes a row


class InexactPolicyError(InputError):
    """A policy whose action is not a function of the observation."""


class Choices(NamedTuple):
    """Each action that may be played, with the row of its state, in order, and its probability."""

    rows: np.ndarray
    actions: np.ndarray
    probabilities: np.ndarray


def choices(model: Model, observations: np.ndarray, answer: np.ndarray) -> Choices:
    """List the actions that a policy's `answer` may lead to, each as the model would play it."""
    space = model.action_space()
    count = len(observations)
    if not are_probabilities(space, answer):
        played = model.allowed(observations, answer)
        return Choices(rows=np.arange(count), actions=played, probabilities=np.ones(count))

    pairs = count * actions.count(space)
    if not isinstance(space, spaces.Discrete) and pairs > MAX_CHOICES:
        raise TooLargeError(
            f"A random policy has {pairs:,} choices in a period; the limit is {MAX_CHOICES:,}. "
            "Return actions, or score it with maintgym.simulate."
        )
    probabilities = joint(space, answer)
    rows, columns = np.nonzero(probabilities)
    played = model.allowed(observations[rows], actions.every_action(space)[columns])
    return Choices(rows=rows, actions=played, probabilities=probabilities[rows, columns])


def require_memoryless(actor: Actor) -> None:
    """Refuse a policy whose answer is seen to depend on more than the observation."""
    # In a period model with exact scores the state is observed, so a filter needs no memory.
    if actor.filter and actor.model.declared.criterion.per_time:
        raise InexactPolicyError(
            "The policy reads a state that this model does not show, and must keep track of it. So "
            "it has no exact score here. Score it with maintgym.play or maintgym.compare."
        )
    if isinstance(actor.policy, Policy) and actor.policy._is_exact_on(actor.model):
        return
    if is_memoryless(actor.policy) or is_consistent(actor):
        actor.repeats_answers = True
        return
    if actor.adapter.has_memory:
        raise InexactPolicyError(
            "The policy has memory, so its action is not a function of the observation and it "
            "has no exact score. Score it with maintgym.play or maintgym.simulate."
        )
    raise InexactPolicyError(
        "The policy gave two answers to one observation, so it has memory or draws its own random "
        "numbers. Score it with maintgym.play or maintgym.simulate or, if it is only random, "
        "return its action probabilities."
    )
