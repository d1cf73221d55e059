"""Where failures are always seen, a belief lies on a face: each component works, or has failed.

A plan then needs comparing only with others for its face, and only on that face's states. Otherwise
there is one face, with every state.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from maintgym.exact.beliefs.problem import OPERATIONS, Problem


def failures_known(likelihoods: np.ndarray, opening: np.ndarray) -> bool:
    """Whether it is always certain which components have failed."""
    rows = np.concatenate([likelihoods.reshape(-1, opening.shape[1]), opening])
    return not np.any(rows[:, :-1].any(axis=1) & (rows[:, -1] > 0))


def slots_of(likelihoods: np.ndarray, split: bool) -> np.ndarray:
    """Number the beliefs that can follow one, by component, operation and signal.

    Each has a slot of its own, save that all which show a failure share the last.
    """
    own = (likelihoods[..., :-1] if split else likelihoods).sum(axis=-1) > 0
    slots = own.reshape(len(own), -1).cumsum(axis=1).reshape(own.shape) - 1
    return np.where(own, slots, slots.max() + split)


class Faces:
    """A component's states fall into one part or two, and a face is a part for each component."""

    def __init__(self, problem: Problem) -> None:
        self.problem, states = problem, problem.states
        self.split = failures_known(problem.likelihoods, problem.opening)
        ends = [0, states - 1, states] if self.split else [0, states]
        self.parts = np.array(list(itertools.pairwise(ends)))
        """Each part's first state, and one past its last."""
        listed = itertools.product(range(len(self.parts)), repeat=problem.components)
        self.listed = np.array(list(listed))
        """By face and component, the part."""
        self.slots = slots_of(problem.likelihoods, self.split)
        self.width = int(self.slots.max()) + 1
        """How many slots each component has."""

    def of(self, belief: np.ndarray) -> np.ndarray:
        """The likeliest face of each belief, given by row, component and state."""
        failed = self.split & (belief[..., -1] > 0.5)
        return failed @ 2 ** np.arange(belief.shape[1])[::-1]

    @functools.cached_property
    def joint_states(self) -> list[np.ndarray]:
        """For each face, its states' indices among all joint states."""
        every = np.arange(self.problem.state_costs.size).reshape(self.problem.state_costs.shape)
        return [
            every[tuple(slice(*ends) for ends in self.parts[face])].ravel() for face in self.listed
        ]

    def blurred(self, belief: np.ndarray, share: float) -> np.ndarray:
        """Mixed with a `share` of the even belief on its face."""
        even = np.zeros((len(self.parts), self.problem.states))
        for part, (first, stop) in enumerate(self.parts):
            even[part, first:stop] = 1 / (stop - first)
        return (1 - share) * belief + share * even[self.listed[self.of(belief)]]

    def ahead(self, belief: np.ndarray, operations: np.ndarray | None) -> "Ahead":
        """What can follow each belief under its `operations`, or under any."""
        problem, rows = self.problem, len(belief)
        posteriors = np.zeros((rows, problem.components, self.width, problem.states))
        chances = np.zeros((rows, problem.components, OPERATIONS, self.width))
        for i in range(problem.components):
            by_signal, after = problem.posteriors(i, belief[:, i])
            if operations is not None:
                by_signal *= (operations[:, i, None] == np.arange(OPERATIONS))[..., None]
            for operation, signal in np.argwhere(by_signal.any(axis=0)):
                slot, chance = self.slots[i, operation, signal], by_signal[:, operation, signal]
                chances[:, i, operation, slot] += chance
                posteriors[chance > 0, i, slot] = after[chance > 0, operation, signal]
        return Ahead(posteriors, chances)


class Ahead(NamedTuple):
    posteriors: np.ndarray
    """By row, component, slot and state. A slot that cannot occur has zeros."""
    chances: np.ndarray
    """By row, component, operation and slot."""
