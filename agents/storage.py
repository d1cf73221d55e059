"""Agent files: a zip of one JSON description and plain arrays. Loading runs no code."""

import io
import json
import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from maintgym.agents.agent import Agent
from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, TooLargeError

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
        "versions": agent.versions,
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DESCRIPTION, json.dumps(description, indent=1))
        for name, array in agent.weights.items():
            with archive.open(f"{_WEIGHTS}{name}.npy", "w") as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return content.getvalue()


def load(path: str | os.PathLike[str], env: Any = None) -> Agent:
    """Read an agent. With `env`, also check that its spaces are the agent's."""
    try:
        with zipfile.ZipFile(path) as archive:
            agent = _read(archive, path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the agent {path}: {error.strerror or 'damaged'}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is not a maintgym agent ({error!s:.100}). Restore it from a "
            "copy, or train it again. Files saved by SB3 itself open with SB3's own load."
        ) from None
    if env is not None:
        model = catalog.model_of(env)
        if type(model) is not type(agent.model) or _spaces(model) != _spaces(agent.model):
            raise InputError(
                f"{path} is an agent for other spaces: {agent.model.slug()} with "
                f"{_spaces(agent.model)}, not {model.slug()} with {_spaces(model)}. Make the "
                "environment from agent.model, or load it without env."
            )
    return agent


def _spaces(model: Model) -> str:
    seen = ", ".join(
        f"{f.name}{f'[{f.size}]' if f.size else ''}/{f.unit:.6g}" for f in model.features
    )
    return f"observations ({seen}) and actions {model.action_space()}"


def _read(archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> Agent:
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
    model = catalog.find(stored["model"])(**stored["fields"])
    model.model_fields_set.intersection_update(stored["given"])  # so that `replace` derives anew
    weights = {
        name.removeprefix(_WEIGHTS).removesuffix(".npy"): _array(archive.read(name))
        for name in archive.namelist()
        if name.startswith(_WEIGHTS)
    }
    curve = tuple((int(steps), float(gap)) for steps, gap in stored["curve"])
    plain = {
        key: stored[key]
        for key in ("algorithm", "settings", "seed", "steps", "interrupted", "versions")
    }
    return Agent(model=model, curve=curve, weights=weights, **plain)


def _array(content: bytes) -> np.ndarray:
    """Unlike `np.load`, this takes no memory on the header's word."""
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    array = np.frombuffer(file.read(), dtype, math.prod(shape))
    if not np.isfinite(array).all():
        raise ValueError("a weight is not finite")
    return array.reshape(shape, order="F" if fortran else "C").copy()
