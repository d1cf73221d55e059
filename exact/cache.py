"""Keeps costly solutions in the user's cache folder, as plain arrays that load without code."""

import contextlib
import functools
import hashlib
import io
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import TypeVar

import numpy as np
import platformdirs

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.files.atomic import write_atomically

VARIABLE = "MAINTGYM_CACHE"
COSTLY_SECONDS = 0.25
MAX_FILE_BYTES, MAX_BYTES = 750_000_000, 3_000_000_000
# The second form is a draft that a crash left behind.
_OURS = re.compile(r"[a-z-]+-[0-9a-f]{32}\.npz|\.[a-z-]+-[0-9a-f]{32}\.npz\.[0-9a-f]{32}\.part")

Arrays = dict[str, np.ndarray]
T = TypeVar("T")


def folder() -> Path | None:
    """None if the cache is turned off."""
    given = os.environ.get(VARIABLE, "").strip()
    if given.lower() in ("off", "0", "false", "no", "none"):
        return None
    return Path(given).expanduser() if given else platformdirs.user_cache_path("maintgym", False)


def files() -> list[Path]:
    """The cache's own files, whatever else the folder holds."""
    place = folder()
    return (
        [p for p in place.iterdir() if _OURS.fullmatch(p.name)] if place and place.is_dir() else []
    )


def clear() -> int:
    """Delete the stored solutions, and count them."""
    stored = files()
    for path in stored:
        path.unlink(missing_ok=True)
    return len(stored)


def kept(
    model: Model,
    variant: object,
    compute: Callable[[], T],
    to_arrays: Callable[[T], Arrays | None],
    from_arrays: Callable[[Arrays], T],
) -> T:
    """What `compute` gives, from the cache if it is there. A fault in the cache costs only time."""
    if (path := _path(model, variant)) is None:
        return compute()
    with contextlib.suppress(Exception):  # damage can show as nearly any error
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            found = from_arrays(dict(stored))
        with contextlib.suppress(OSError):
            path.touch()  # the longest unused go first
        return found
    started = time.perf_counter()
    result = compute()
    if time.perf_counter() - started >= COSTLY_SECONDS and (arrays := to_arrays(result)):
        with contextlib.suppress(OSError, InputError):
            _store(path, arrays)
    return result


def _path(model: Model, variant: object) -> Path | None:
    """None for a user's class, since there is no telling when the code behind it changes."""
    if (place := folder()) is None or not type(model).__module__.startswith("maintgym."):
        return None
    try:
        key = json.dumps([model.to_dict(), variant, _code_digest()], sort_keys=True)
    except InputError:  # a field holds a distribution of the user's own class
        return None
    return place / f"{model.slug()}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"


@functools.cache
def _code_digest() -> str:
    """Of the versions and of our source, which changes between versions in a clone."""
    digest = hashlib.sha256()
    for package in ("maintgym", "numpy", "scipy", "numba"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(package).encode())
    for package in ("maintgym.envs", "maintgym.exact"):
        for source in sorted(Path(str(resources.files(package))).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def _store(path: Path, arrays: Arrays) -> None:
    if sum(array.nbytes for array in arrays.values()) > MAX_FILE_BYTES:
        return
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())
    total = 0
    for stored in sorted(files(), key=lambda file: file.stat().st_mtime, reverse=True):
        total += stored.stat().st_size
        if total > MAX_BYTES:
            stored.unlink()


def packed(name: str, parts: Sequence[np.ndarray]) -> Arrays:
    """A list of arrays, such as one for each period."""
    return {f"{name}.{number}": part for number, part in enumerate(parts)}


def unpacked(name: str, arrays: Arrays) -> list[np.ndarray]:
    count = sum(key.rpartition(".")[0] == name for key in arrays)
    return [arrays[f"{name}.{number}"] for number in range(count)]
