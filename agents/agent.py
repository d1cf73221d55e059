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
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.atomic import claim, write_atomically
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.suites.suite import class_named, title

FORMAT, VERSION = "maintgym agent", 1
MAX_BYTES = 1_000_000_000
_DESCRIPTION, _WEIGHTS = "agent.json", "weights/"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
)


Curve = tuple[tuple[int, float], ...]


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
        self.has_memory = hasattr(act, "step")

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
        seen = np.atleast_2d(observation)
        starts = np.resize(np.asarray(episode_start, bool), len(seen))
        actions, state = self._act.step(seen, state, starts)
        return actions[0] if np.ndim(observation) == 1 else actions, state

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
    model = None if env is None else model_of(env)
    agent = _opened(path, None if model is None else type(model))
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


def to_bytes(agent: Agent) -> bytes:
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
        archive.writestr(_DESCRIPTION, json.dumps(description, indent=1))
        for name, array in agent.weights.items():
            with archive.open(f"{_WEIGHTS}{name}.npy", "w") as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return content.getvalue()


def _opened(path: str | os.PathLike[str], expected: type[Model] | None) -> Agent:
    """The agent is made in here, so that weights which do not fit count as damage."""
    try:
        claim(path)
        with zipfile.ZipFile(path) as archive:
            return _read(archive, path, expected)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the agent {path}: {error.strerror or 'damaged'}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is not a maintgym agent ({error!s:.100}). Restore it from a "
            "copy, or train it again. Files saved by SB3 itself open with SB3's own load."
        ) from None


def _read(
    archive: zipfile.ZipFile, path: str | os.PathLike[str], expected: type[Model] | None
) -> Agent:
    if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
        raise TooLargeError(f"{path} unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}.")
    stored = json.loads(archive.read(_DESCRIPTION))
    if stored["format"] != FORMAT:
        raise ValueError(f"its format is {stored['format']!r}")
    if stored["version"] != VERSION:
        raise InputError(
            f"{path} has format version {stored['version']}, and this maintgym reads version "
            f"{VERSION}. Upgrade maintgym."
        )
    if expected is None or expected.slug() != stored["model"]:
        expected = class_named(stored["model"])
    model = expected(**stored["fields"])
    model.model_fields_set.intersection_update(stored["given"])  # so that `replace` derives anew
    weights = {
        name.removeprefix(_WEIGHTS).removesuffix(".npy"): _array(archive.read(name))
        for name in archive.namelist()
        if name.startswith(_WEIGHTS)
    }
    curves: PlainData = {
        name: tuple((int(steps), float(figure)) for steps, figure in stored.get(name, ()))
        for name in ("curve", "cost_curve", "time_curve")
    }
    plain = {
        key: stored[key]
        for key in ("algorithm", "settings", "seed", "steps", "interrupted", "versions")
    }
    return Agent(model=model, weights=weights, **curves, **plain)


def _array(content: bytes) -> np.ndarray:
    """Unlike `np.load`, this takes no memory on the header's word."""
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    array = np.frombuffer(file.read(), dtype, math.prod(shape))
    if not np.isfinite(array).all():
        raise ValueError("a weight is not finite")
    return array.reshape(shape, order="F" if fortran else "C").copy()
