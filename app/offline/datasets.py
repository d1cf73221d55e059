"""A logged data set, its `.npz` file, and its form in Minari."""

from __future__ import annotations

import hashlib
import io
import json
import os
import warnings
import zipfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from maintgym.envs import catalog
from maintgym.envs.adapters.specs import as_plain, from_plain
from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError, require_extra
from maintgym.envs.suites.suite import title
from maintgym.registration import unregistered_spec

FORMAT = "maintgym dataset"
FORMAT_VERSION = 1
MAX_BYTES = 4_000_000_000
COLUMNS = (
    "observations",
    "actions",
    "rewards",
    "next_observations",
    "terminations",
    "truncations",
    "probabilities",
    "masks",
    "elapsed",
    "failures",
)
_MINARI_INFOS = "probabilities", "masks", "elapsed", "failures"
NO_STEP_LIMIT = 2**31 - 1
"""Stands for none in Minari's spec, where d3rlpy needs a number."""

Columns = dict[str, np.ndarray]
"""A data set's arrays by name, with observations and actions as the engine has them."""


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Logged steps, as `collect` and `dataset` return them. Each array has a row for each step.

    The rows run episode by episode. A tabulated model's observations and actions are in the form
    of its own vector environment, and so may be dictionaries of arrays.

    Attributes:
        observations: What the policy saw.
        actions: What was played, after any mask.
        rewards: Minus the step's cost, undiscounted. In a renewal model too, so that they do not
            give the optimal rate away; a policy's cost is there the total cost over the total time.
        next_observations: What followed, even at the end of an episode.
        terminations: Whether the episode ended.
        truncations: Whether it was cut off, as one with no horizon is.
        probabilities: The logging policy's probability of the action that was played.
        masks: What `action_masks` gave. Of actions with several columns, it masks none.
        elapsed: The time that the step took.
        failures: The step's failures; NaN if the model counts none.
        episodes: How many episodes there are.
        model: The model that they were played on. A learner should take only its spaces and its
            discount, `gamma`.

    Example:
        >>> import maintgym
        >>> data = maintgym.dataset("fleet@rule-small")
        >>> again = maintgym.dataset(data.save("fleet.npz"))
        >>> len(again), again.episodes, again.checksum == data.checksum
        (2000, 100, True)
    """

    observations: Any
    actions: Any
    rewards: np.ndarray
    next_observations: Any
    terminations: np.ndarray
    truncations: np.ndarray
    probabilities: np.ndarray
    masks: np.ndarray
    elapsed: np.ndarray
    failures: np.ndarray
    _model: Model | PlainData = field(kw_only=True)
    """A file's is plain data until it is needed, since a user's class may not be registered yet."""

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        name = title(self._model) if isinstance(self._model, Model) else self._model["model"]
        return f"Dataset({name}, {self.episodes:,} episodes, {len(self):,} steps)"

    @property
    def episodes(self) -> int:
        """How many episodes there are."""
        return int(np.count_nonzero(self.terminations | self.truncations))

    @cached_property
    def model(self) -> Model:
        """The model that the episodes were played on."""
        return self._model if isinstance(self._model, Model) else from_plain(self._model)

    @cached_property
    def checksum(self) -> str:
        """A digest of all the rows. Fractions count to single precision."""
        digest = hashlib.sha256()
        for values in self._columns().values():
            digest.update(values.astype("<f4").tobytes())
        return digest.hexdigest()[:16]

    def _columns(self) -> Columns:
        """Return the arrays by name. Observations and actions of a user's own become rows."""
        columns = {name: getattr(self, name) for name in COLUMNS}
        if isinstance(self._model, Model) and (interface := self._model.declared.interface):
            columns["actions"] = np.asarray(interface.actions.from_batch(self.actions))
            for name in "observations", "next_observations":
                columns[name], _ = interface.observations.to_rows(columns[name])
        return columns

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the data set, which `maintgym.dataset` and NumPy's `load` both read.

        The file has each array under its name, a `format_version`, and the `model` as JSON. A
        tabulated model's observations are flattened, and its actions are counted from 0.

        Args:
            path: Where to write it. It must end in `.npz`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        if Path(path).suffix.lower() != ".npz":
            raise InputError(f"A data set's path must end in .npz, and {path} does not.")
        model = as_plain(self._model) if isinstance(self._model, Model) else self._model
        about = {"format": FORMAT, "format_version": FORMAT_VERSION, "model": json.dumps(model)}
        content = io.BytesIO()
        np.savez_compressed(content, **about, **self._columns())  # type: ignore[arg-type]
        return write_atomically(path, content.getvalue())

    def to_minari(self, dataset_id: str) -> Any:
        """Store the data set in Minari's local folder. This needs the extra `[offline]`.

        Each episode's `infos` has the `probabilities`, `masks`, `elapsed` and `failures`, with a
        row for each action. `recover_environment` gives the model, with rewards as they are here.

        Args:
            dataset_id: A name that Minari takes, such as `plant/pumps-v0`.

        Returns:
            The `minari.MinariDataset`.

        Raises:
            InputError: The name is not valid, or is taken.
            ImportError: Minari is not installed.
        """
        require_extra("offline", "to_minari")
        import minari
        from minari.data_collector import EpisodeBuffer

        ends = np.flatnonzero(self.terminations | self.truncations) + 1
        episodes = []
        for first, end in zip([0, *ends[:-1]], ends, strict=True):
            rows = slice(first, end)
            last = slice(end - 1, end)
            episodes.append(
                EpisodeBuffer(
                    observations=_joined(self.observations, rows, self.next_observations, last),
                    actions=_joined(self.actions, rows, self.actions, slice(0)),
                    rewards=self.rewards[rows].tolist(),
                    terminations=self.terminations[rows].tolist(),
                    truncations=self.truncations[rows].tolist(),
                    infos={name: getattr(self, name)[rows] for name in _MINARI_INFOS},
                )
            )
        try:
            # Minari asks for an author, a link and the like, which only the user can give.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return minari.create_dataset_from_buffers(
                    dataset_id, episodes, env=_spec(self.model), requirements=["maintgym"]
                )
        except ValueError as error:
            raise InputError(f"dataset_id: {error}") from None


def _joined(values: Any, rows: slice, more: Any, more_rows: slice) -> Any:
    """Join some rows of one batch to some of another. A batch may be a dictionary or a tuple."""
    if isinstance(values, dict):
        return {key: _joined(values[key], rows, more[key], more_rows) for key in values}
    if isinstance(values, tuple):
        pairs = zip(values, more, strict=True)
        return tuple(_joined(part, rows, other, more_rows) for part, other in pairs)
    return np.concatenate([values[rows], more[more_rows]])


def _spec(model: Model) -> gym.envs.registration.EnvSpec:
    """Return a spec that makes the model from plain data, with a limit that cuts nothing short."""
    keywords: dict[str, Any] = {"model": as_plain(model)}
    if model.declared.criterion.per_time:
        keywords["reference_rate"] = 0
    limit = model.step_limit or model.declared.horizon or NO_STEP_LIMIT
    return replace(unregistered_spec(type(model).__name__, keywords), max_episode_steps=limit)


def dataset_of(model: Model, columns: Columns) -> Dataset:
    """Make the data set of some columns, with observations and actions as users deal in them."""
    shown: dict[str, Any] = dict(columns)
    if interface := model.declared.interface:
        shown["actions"] = interface.actions.batch(columns["actions"])
        for name in "observations", "next_observations":
            shown[name] = interface.observations.batch(columns[name])
    return Dataset(**shown, _model=model)


def load_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Read what `Dataset.save` wrote."""
    try:
        return _read(Path(path))
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'it is damaged'}.") from None
    except Exception:  # damage can show as nearly any error
        raise InputError(f"{path} is damaged, or is not a data set of maintgym's.") from None


def _read(path: Path) -> Dataset:
    """Load a file's arrays. Refuse one that is too large or too new."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
            raise TooLargeError(f"it unpacks to over {2 * MAX_BYTES / 1e9:g} GB, the limit.")
    with np.load(path, allow_pickle=False) as stored:
        if stored["format"] != FORMAT:
            raise ValueError
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"it has format version {stored['format_version']}. Upgrade maintgym.")
        columns = {name: stored[name] for name in COLUMNS}
        model = json.loads(stored["model"].item())
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError("its arrays differ in length. Save it again from a whole data set.")
    # A table's observations and actions have their own forms.
    if model["model"] == catalog.tabular_class().slug():
        return dataset_of(from_plain(model), columns)
    return Dataset(**columns, _model=model)
