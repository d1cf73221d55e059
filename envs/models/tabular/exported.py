"""Reads an exported MDP back, as the fields of a `Tabular`."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from maintgym.envs.core import layouts
from maintgym.envs.core.interface import Interface
from maintgym.envs.core.own_actions import Actions
from maintgym.envs.core.own_observations import Observations, sorted_distinct
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.tabular.outcomes import MAX_PAIRS, SUM_SLACK

FORMAT_VERSION = 2
"""Version 2 adds `durations`, for the average criterion. A file has the least that it needs."""
MAX_BYTES = 4_000_000_000
_ARRAYS = ("transitions", "costs", "states", "actions", "initial", "discount", "observations")


class ReadExport(NamedTuple):
    """An export in the terms of a `Tabular`."""

    fields: dict[str, Any]
    interface: Interface
    observation_of: np.ndarray
    notes: tuple[str, ...]


def fields_of(source: object) -> ReadExport:
    """Read what `exact.mdp` returned, or the `.npz` file at a path."""
    if not isinstance(source, str | os.PathLike):
        if not all(hasattr(source, name) for name in _ARRAYS):
            raise InputError(f"source must come from exact.mdp, or be a path; not {source!r:.60}.")
        return _converted(vars(source))
    try:
        return _converted(_read(Path(source)))
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or 'it is damaged'}.") from None
    except Exception:  # damage can show as nearly any error
        raise InputError(
            f"{source} is damaged, or is not a file that maintgym export wrote. For matrices of "
            "your own, give them to envs.Tabular."
        ) from None


def _read(path: Path) -> dict[str, Any]:
    """Load a file's arrays and rebuild its matrix. Refuse one that is too large or too new."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise TooLargeError(f"it unpacks to over {MAX_BYTES / 1e9:g} GB, which is the limit.")
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    if arrays["format_version"] > FORMAT_VERSION:
        raise InputError(f"it has format version {arrays['format_version']}. Upgrade maintgym.")
    parts = arrays["data"], arrays["indices"], arrays["indptr"]
    matrix = sparse.csr_array(parts, shape=tuple(arrays["shape"]))
    matrix.check_format()
    return arrays | {"transitions": matrix}


def _converted(export: Mapping[str, Any]) -> ReadExport:
    """Spread the listed pairs over a matrix for each action, and add a state for the end."""
    end = len(export["initial"])
    actions = Actions(_action_space(export["actions"]))
    shape = end + 1, actions.count
    if shape[0] * shape[1] > MAX_PAIRS:
        raise TooLargeError(f"it has over {MAX_PAIRS:,} pairs of state and action, the limit.")
    places = export["states"], actions.index(export["actions"])

    def by_pair(values: np.ndarray | float, elsewhere: float = 0) -> np.ndarray:
        spread = np.full(shape, elsewhere, float)
        spread[places] = values
        return spread

    # A row sums to less than 1 where the episode can end.
    ending = 1 - export["transitions"].sum(axis=1)
    ending[ending < SUM_SLACK**2] = 0  # so small a shortfall is taken as rounding
    entries = sparse.hstack([export["transitions"], sparse.csr_array(ending[:, None])]).tocoo()
    rows = (places[1] * shape[0] + places[0])[entries.row]
    stacked = sparse.csr_array((entries.data, (rows, entries.col)), (shape[0] * shape[1], shape[0]))
    durations = export.get("durations")
    fields: dict[str, Any] = {
        "transitions": [stacked[a * shape[0] : (a + 1) * shape[0]] for a in range(shape[1])],
        "costs": by_pair(export["costs"]),
        "initial": np.append(export["initial"], 0),
        "allowed": by_pair(1),
        "terminal": [end],
        "discount": float(export["discount"]),
    }
    if durations is not None:
        fields |= {"average": True, "durations": by_pair(durations, elsewhere=1), "terminal": []}
        fields = _without_last_state(fields)
    observations, observation_of = _observations(export["observations"], len(fields["initial"]))
    notes = tuple(map(str, export.get("notes", ())))
    return ReadExport(
        fields=fields,
        interface=Interface(observations, actions),
        observation_of=observation_of,
        notes=notes,
    )


def _without_last_state(fields: dict[str, Any]) -> dict[str, Any]:
    """Drop the state for the end, which a process under the average criterion never reaches."""
    shorter = {name: fields[name][:-1] for name in ("costs", "initial", "allowed", "durations")}
    return (
        fields | shorter | {"transitions": [matrix[:-1, :-1] for matrix in fields["transitions"]]}
    )


def _action_space(listed: np.ndarray) -> spaces.Space:
    """Return the smallest space that holds the listed actions."""
    counts = listed.max(axis=0).astype(int) + 1
    return spaces.Discrete(int(counts)) if listed.ndim == 1 else spaces.MultiDiscrete(counts)


def _observations(shown: np.ndarray, states: int) -> tuple[Observations, np.ndarray]:
    """Return the distinct observations, and each state's. The end shows what state 0 does."""
    numbers, observation_of = sorted_distinct(shown.astype(float))
    low = np.minimum(shown.min(axis=0), 0).astype(np.float32)
    space = spaces.Box(low, np.maximum(shown.max(axis=0), 1).astype(np.float32))
    observations = Observations(space=space, layout=layouts.space_layout(space), numbers=numbers)
    return observations, np.resize(observation_of, states)
