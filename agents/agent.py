"""A trained policy, and its file: a zip of one JSON description and plain arrays, with no code."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from maintgym.agents.algorithms import learner_class
from maintgym.agents.learner import Settings, Weights
from maintgym.envs.atomic import claim, write_atomically
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.suites.suite import class_named, title

FORMAT = "maintgym agent"
VERSION = 1
MAX_BYTES = 1_000_000_000
"""The most that a file may unpack to."""
_DESCRIPTION_FILE = "agent.json"
_WEIGHTS_FOLDER = "weights/"
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
)
"""What a damaged file can raise, from the zip, the JSON, the model or the weights."""

Curve = tuple[tuple[int, float], ...]
"""Pairs of the steps taken so far and a figure measured then."""


@dataclass(eq=False, repr=False)
class Agent(Policy):
    """A trained policy, as `train` and `load` return it. It always takes its best action.

    Call it on one observation or a batch, or use `predict` as in Stable-Baselines3. A recurrent
    agent answers only through `predict`.

    Attributes:
        model: The model or the suite that it was trained on.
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

    model: Model
    algorithm: str
    settings: Settings
    seed: int
    steps: int
    interrupted: bool
    curve: Curve
    versions: Mapping[str, str]
    weights: Weights
    cost_curve: Curve = ()
    time_curve: Curve = ()

    def __post_init__(self) -> None:
        restore = learner_class(self.algorithm).restore
        act = restore(self.algorithm, self.model, self.settings, self.weights)
        Policy.__init__(self, self.model, act)
        self.has_memory = hasattr(act, "step")  # only a recurrent policy has that method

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
            state: For a recurrent agent, what the last call returned; None at first.
            episode_start: For a recurrent agent, where an episode begins, so that it forgets.
            deterministic: Ignored, since the agent always takes its best action.
            action_masks: Ignored, since the masks follow from the observation.

        Returns:
            The action or actions, and the next `state`, which is None unless it is recurrent.
        """
        if not hasattr(self._act, "step"):
            return self(observation), None

        batch = np.atleast_2d(observation)
        # One flag serves the whole batch, and None counts as false.
        starts = np.resize(np.asarray(episode_start, bool), len(batch))
        actions, state = self._act.step(batch, state, starts)
        is_single = np.ndim(observation) == 1
        return (actions[0] if is_single else actions), state

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a file for `agents.load`.

        It is a zip of `agent.json` and one `.npy` array for each weight. The JSON holds the
        format's version, the model's fields, and this agent's other attributes. `load` refuses a
        file that unpacks to more than 1 GB.

        Args:
            path: Where to write. By custom it ends in `.agent`.

        Returns:
            The path.

        Raises:
            InputError: The path cannot be written, or a field of the model cannot be stored.
        """
        return write_atomically(path, to_bytes(self))

    def __reduce__(self) -> tuple[type[Agent], tuple[object, ...]]:
        """Pickle only the fields. The network is built from them again on opening."""
        return Agent, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def __repr__(self) -> str:
        task = f"{self.algorithm} on {title(self.model)}"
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
    if env is None:
        return _read_file(path, None)

    model = model_of(env)
    agent = _read_file(path, type(model))
    wanted_spaces = _describe_spaces(model)
    agent_spaces = _describe_spaces(agent.model)
    if type(model) is not type(agent.model) or wanted_spaces != agent_spaces:
        raise InputError(
            f"{path} is an agent for other spaces: {agent.model.slug()} with "
            f"{agent_spaces}, not {model.slug()} with {wanted_spaces}. Make the "
            "environment from agent.model, or load it without env."
        )
    return agent


def _describe_spaces(model: Model) -> str:
    """Return a model's spaces in words, with each feature's shape and unit."""
    features = []
    for feature in model.features:
        shape = list(feature.shape) if feature.size else ""
        features.append(f"{feature.name}{shape}/{feature.unit:.6g}")
    return f"observations ({', '.join(features)}) and actions {model.action_space()}"


def to_bytes(agent: Agent) -> bytes:
    """Return the content of the agent's file."""
    description = {
        "format": FORMAT,
        "version": VERSION,
        "model": agent.model.slug(),
        "fields": agent.model.to_dict(),
        "given": sorted(agent.model.model_fields_set),
        "algorithm": agent.algorithm,
        "settings": agent.settings,
        "seed": agent.seed,
        "steps": agent.steps,
        "interrupted": agent.interrupted,
        "curve": agent.curve,
        "cost_curve": agent.cost_curve,
        "time_curve": agent.time_curve,
        "versions": agent.versions,
    }

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DESCRIPTION_FILE, json.dumps(description, indent=1))
        for name, array in agent.weights.items():
            with archive.open(f"{_WEIGHTS_FOLDER}{name}.npy", "w") as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return content.getvalue()


def _read_file(path: str | os.PathLike[str], model_class: type[Model] | None) -> Agent:
    """Read an agent's file, and turn any sign of damage into an `InputError`.

    The agent is built inside the `try`, so that weights which do not fit count as damage.
    `model_class` is the class of the caller's model, if any, which need not be registered.
    """
    try:
        claim(path)  # so that the running command refuses to write over this file
        with zipfile.ZipFile(path) as archive:
            return _read_archive(archive, path, model_class)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the agent {path}: {error.strerror or 'damaged'}.") from None
    except _DAMAGE_ERRORS as error:
        raise InputError(
            f"{path} is damaged or is not a maintgym agent ({error!s:.100}). Restore it from a "
            "copy, or train it again. Files saved by SB3 itself open with SB3's own load."
        ) from None


def _read_archive(
    archive: zipfile.ZipFile, path: str | os.PathLike[str], model_class: type[Model] | None
) -> Agent:
    """Build the agent that an open archive holds. `path` is only for messages."""
    size = sum(entry.file_size for entry in archive.infolist())
    if size > MAX_BYTES:
        raise TooLargeError(f"{path} unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}.")

    stored = json.loads(archive.read(_DESCRIPTION_FILE))
    if stored["format"] != FORMAT:
        raise ValueError(f"its format is {stored['format']!r}")
    if stored["version"] != VERSION:
        raise InputError(
            f"{path} has format version {stored['version']}, and this maintgym reads version "
            f"{VERSION}. Upgrade maintgym."
        )

    if model_class is None or model_class.slug() != stored["model"]:
        model_class = class_named(stored["model"])
    model = model_class(**stored["fields"])
    # Every field was stored. Mark only the user's as given, so that `replace` derives the others.
    model.model_fields_set.intersection_update(stored["given"])

    weights = {}
    for entry in archive.namelist():
        if entry.startswith(_WEIGHTS_FOLDER):
            name = entry.removeprefix(_WEIGHTS_FOLDER).removesuffix(".npy")
            weights[name] = _read_array(archive.read(entry))

    return Agent(
        model=model,
        weights=weights,
        curve=_read_curve(stored, "curve"),
        cost_curve=_read_curve(stored, "cost_curve"),
        time_curve=_read_curve(stored, "time_curve"),
        algorithm=stored["algorithm"],
        settings=stored["settings"],
        seed=stored["seed"],
        steps=stored["steps"],
        interrupted=stored["interrupted"],
        versions=stored["versions"],
    )


def _read_curve(description: PlainData, name: str) -> Curve:
    """Return a stored curve. It is empty if the file is from a release that had no such curve."""
    return tuple((int(steps), float(figure)) for steps, figure in description.get(name, ()))


def _read_array(content: bytes) -> np.ndarray:
    """Parse the bytes of a `.npy` file, and refuse numbers that are not finite.

    `np.load` would allocate as much memory as the header claims, however short the file is.
    """
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    array = np.frombuffer(file.read(), dtype, math.prod(shape))
    if not np.isfinite(array).all():
        raise ValueError("a weight is not finite")
    # The copy can be written to, which a view of bytes cannot.
    return array.reshape(shape, order="F" if fortran_order else "C").copy()
