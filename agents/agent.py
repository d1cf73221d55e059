"""A trained policy, with all that is needed to train it again."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from maintgym.agents import storage
from maintgym.agents.algorithms import learner_class
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.scoring.policies import Policy


@dataclass(eq=False, repr=False)
class Agent(storage.Stored, Policy):
    """A trained policy, as `train` and `load` return it. It always takes its best action.

    Call it on one observation or a batch, or use `predict` as in Stable-Baselines3.

    Attributes:
        model: The model that it was trained on.
        algorithm: The learner's name.
        settings: Every setting of the learner, defaults included.
        seed: The seed of its training.
        steps: How many steps it was trained for.
        interrupted: Whether Ctrl-C cut the training short.
        curve: Steps and gap during training, if `train` was asked for them. The gap is NaN where
            the model has neither an optimum nor a bound.
        versions: The versions of the packages that trained it.
        weights: Its arrays, by name.
        cost_curve: Steps and cost, at the same points as `curve`.
        time_curve: Steps and seconds of training, at those points. Scoring is not counted.

    Example:
        >>> from maintgym import agents
        >>> agent = agents.train("inspection-planning", "q-learning", 50_000, progress=False)
        >>> agent.model.action_space().contains(agent(agent.model.observe(period=0)))
        True
    """

    def __post_init__(self) -> None:
        restore = learner_class(self.algorithm).restore
        act = restore(self.algorithm, self.model, self.settings, self.weights)
        Policy.__init__(self, self.model, act)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a file for `agents.load`.

        Args:
            path: Where to write. By custom it ends in `.agent`.

        Returns:
            The path.

        Raises:
            InputError: The path cannot be written, or a field of the model cannot be stored.
        """
        return write_atomically(path, storage.to_bytes(self))

    def __reduce__(self) -> tuple[type[Agent], tuple[object, ...]]:
        return Agent, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def __repr__(self) -> str:
        task = f"{self.algorithm} on {self.model.slug()}"
        return f"Agent({task}, {self.steps:,} steps, seed {self.seed})"


def load(path: str | os.PathLike[str], env: EnvLike | None = None) -> Agent:
    """Read a saved agent. No code in the file is run, and no module that it names is imported.

    Args:
        path: A file that `Agent.save` or `maintgym train` wrote.
        env: If given, an environment or a model whose spaces must be the agent's. This is also
            the way to a model of your own that is not registered: `env="module:Class"`.

    Returns:
        The agent, with its model.

    Raises:
        InputError: The file is missing, damaged, of a newer format, or for other spaces than `env`.
        ImportError: The agent needs the extra `[agents]`.

    Example:
        >>> from maintgym import agents
        >>> path = agents.train("fleet", "q-learning", 1000, progress=False).save("fleet.agent")
        >>> agents.load(path)
        Agent(q-learning on fleet, 1,000 steps, seed 0)
    """
    model = None if env is None else model_of(env)
    agent = storage.read(path, Agent, None if model is None else type(model))
    if model and (type(model) is not type(agent.model) or _spaces(model) != _spaces(agent.model)):
        raise InputError(
            f"{path} is an agent for other spaces: {agent.model.slug()} with "
            f"{_spaces(agent.model)}, not {model.slug()} with {_spaces(model)}. Make the "
            "environment from agent.model, or load it without env."
        )
    return agent


def _spaces(model: Model) -> str:
    seen = ", ".join(
        f"{f.name}{list(f.shape) if f.size else ''}/{f.unit:.6g}" for f in model.features
    )
    return f"observations ({seen}) and actions {model.action_space()}"
