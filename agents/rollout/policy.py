"""The policy: a network that predicts how much dearer each action is than another."""

from typing import Protocol

import numpy as np

from maintgym.agents.columns import Columns
from maintgym.agents.learner import Settings
from maintgym.agents.ramps import ramps
from maintgym.agents.rollout.listed import Listed
from maintgym.agents.rollout.network import ROWS_AT_ONCE, Network
from maintgym.agents.rollout.ranked import Ranked
from maintgym.agents.rollout.settings import check_size
from maintgym.envs.core.features import columns
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import count, from_rows

MOST_LISTED = 256
"""Actions of several columns are listed up to this many."""


class Head(Protocol):
    """How the network's outputs stand for advantages, which are linear in them.

    Every array has a row for each state. `coded` is the network's input. `choices` has the
    candidates along its second axis, and their columns along its third.
    """

    outputs: int
    """How many the network needs."""

    def best(self, outputs: np.ndarray, coded: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """The choices that look cheapest."""

    def candidates(
        self,
        outputs: np.ndarray,
        coded: np.ndarray,
        observations: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`count` actions to compare: the best, then others that are mostly close to it."""

    def advantages(self, outputs: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Each candidate's, up to a constant for each state."""

    def gradient(self, errors: np.ndarray, coded: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """A loss's gradient in the outputs, from its gradient in the advantages."""


class Policy:
    def __init__(self, model: Model, settings: Settings, rng: np.random.Generator) -> None:
        self.model, self.columns = model, Columns(model)
        listed = len(self.columns.levels) == 1 or count(model.action_space()) <= MOST_LISTED
        self.head: Head = (
            Listed(self.columns) if listed else Ranked(self.columns, settings["ramps"])
        )
        inputs = len(ramps(model.features, settings["ramps"], countdown=True).column)
        check_size(settings, len(columns(model.features)), inputs, self.head.outputs)
        self.network = Network(
            model.features, settings["ramps"], settings["net_arch"], self.head.outputs, rng
        )

    def candidates(
        self, observations: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Actions to compare in each state, and how far behind the best each is taken to be."""
        inputs = self.network.inputs(observations)
        outputs = self.network.outputs(inputs)
        choices = self.head.candidates(outputs, inputs[0], observations, count, rng)
        advantages = self.head.advantages(outputs, inputs[0], choices)
        return choices, advantages - advantages.min(axis=1, keepdims=True)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """The best actions, in the model's own space."""
        best = []
        for part in np.split(observations, range(ROWS_AT_ONCE, len(observations), ROWS_AT_ONCE)):
            inputs = self.network.inputs(part)
            best.append(self.head.best(self.network.outputs(inputs), inputs[0], part))
        actions = from_rows(self.model.action_space(), self.columns.rows(np.concatenate(best)))
        return self.model.allowed(observations, actions)
