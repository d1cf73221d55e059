"""A trained policy, with all that is needed to train it again."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maintgym.agents.learners import Weights, learner_class
from maintgym.envs.core.model import Model
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.scoring.policies import Policy


@dataclass(eq=False, repr=False)
class Agent(Policy):
    """Call it on observations, or use SB3's `predict`. It always takes its best action."""

    model: Model
    algorithm: str
    settings: Mapping[str, Any]
    seed: int
    steps: int
    """The steps that it was trained for."""
    interrupted: bool
    curve: tuple[tuple[int, float], ...]
    """Steps and gap during training, if `train` was asked for them."""
    versions: Mapping[str, str]
    weights: Weights

    def __post_init__(self) -> None:
        restore = learner_class(self.algorithm).restore
        super().__init__(
            self.model, restore(self.algorithm, self.model, self.settings, self.weights)
        )

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a file for `agents.load`."""
        from maintgym.agents.storage import to_bytes

        return write_atomically(path, to_bytes(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return Agent, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def __repr__(self) -> str:
        task = f"{self.algorithm} on {self.model.slug()}"
        return f"Agent({task}, {self.steps:,} steps, seed {self.seed})"
