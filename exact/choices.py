"""Turns a policy's answers into weighted actions, and refuses policies that have no exact score."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.scoring.policies import Actor, are_probabilities
from maintgym.envs.scoring.simulation import watch

MAX_CHOICES = 20_000_000


class InexactPolicyError(InputError):
    """A policy whose action is not a function of the observation."""


class Choices(NamedTuple):
    """Each action that may be played, with the row of its state, in order, and its chance."""

    rows: np.ndarray
    actions: np.ndarray
    chances: np.ndarray


def choices(model: Model, observations: np.ndarray, answer: np.ndarray) -> Choices:
    space: Any = model.action_space()
    count = len(observations)
    if not are_probabilities(space, answer):
        return Choices(np.arange(count), model.allowed(observations, answer), np.ones(count))
    if isinstance(space, spaces.Discrete):
        options = np.arange(space.n)
    else:
        if count * 2**space.n > MAX_CHOICES:
            raise TooLargeError(
                f"A random policy has {count * 2**space.n:,} choices in a period; the limit is "
                f"{MAX_CHOICES:,}. Return actions, or score it with maintgym.simulate."
            )
        options = np.array(list(itertools.product((0, 1), repeat=space.n)))
        answer = np.column_stack([np.where(on, answer, 1 - answer).prod(axis=1) for on in options])
    rows, columns = np.nonzero(answer)
    return Choices(rows, model.allowed(observations[rows], options[columns]), answer[rows, columns])


def likeliest(model: Model, observations: np.ndarray, answer: np.ndarray) -> np.ndarray:
    """One action for each state, to show a random policy by."""
    space = model.action_space()
    if are_probabilities(space, answer):
        answer = answer.argmax(axis=1) if isinstance(space, spaces.Discrete) else answer > 0.5
    return model.allowed(observations, answer)


def check_memoryless(actor: Actor) -> None:
    """Play briefly, then ask again in reverse order: the answers must be the same."""
    frames = list(itertools.islice(watch(actor, episodes=128, seed=0), 12))
    if actor.memory is not None:
        raise InexactPolicyError(
            "The policy has memory, so its action is not a function of the observation and it "
            "has no exact score. Score it with maintgym.simulate."
        )
    for frame in reversed(frames):
        if not np.allclose(actor(frame.observations[::-1])[::-1], frame.answer, atol=1e-4):
            raise InexactPolicyError(
                "The policy gave two answers to one observation, so it has memory or draws its "
                "own random numbers. Score it with maintgym.simulate or, if it is only random, "
                "return its action probabilities."
            )
