"""Keeps costly results in the user's cache folder, as plain arrays that load without code."""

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
from typing import Any, TypeVar

import numpy as np
import platformdirs

from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import InputError
from maintgym.envs.files.atomic import write_atomically

VARIABLE = "MAINTGYM_CACHE"
COSTLY_SECONDS = 0.1
MAX_FILE_BYTES, MAX_BYTES, MAX_FILES = 750_000_000, 3_000_000_000, 10_000
_KEY = "cache key"
# A solution, an unfinished sweep, or a draft that a crash left behind.
_OURS = re.compile(
    r"[a-z-]+-[0-9a-f]{32}\.(npz|jsonl)|\.[a-z-]+-[0-9a-f]{32}\.npz\.[0-9a-f]{32}\.part"
)

Arrays = dict[str, np.ndarray]
T = TypeVar("T")


def folder() -> Path | None:
    """None if the cache is turned off, or if the user has no home directory to hold it."""
    given = os.environ.get(VARIABLE, "").strip()
    if given.lower() in ("off", "0", "false", "no", "none"):
        return None
    try:
        place = Path(given) if given else platformdirs.user_cache_path("maintgym", False)
        return place.expanduser()
    except (RuntimeError, KeyError, OSError):
        return None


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
    if (place := folder()) is None or (key := _key(model, variant)) is None:
        return compute()
    path = place / f"{model.slug()}-{key[:32]}.npz"
    with contextlib.suppress(Exception):  # damage can show as nearly any error
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        if arrays.pop(_KEY).item() == key:  # a file can be renamed, or copied over another
            found = from_arrays(arrays)
            with contextlib.suppress(OSError):
                path.touch()  # the longest unused go first
            return found
    started = time.perf_counter()
    result = compute()
    if time.perf_counter() - started >= COSTLY_SECONDS and (parts := to_arrays(result)):
        with contextlib.suppress(OSError, InputError):
            _store(path, parts | {_KEY: np.array(key)})
    return result


def _key(model: Model, variant: object) -> str | None:
    """None for a user's class, since there is no telling when the code behind it changes."""
    if not is_ours(type(model)):
        return None
    try:
        key = json.dumps([model.to_dict(), variant, code_digest()], sort_keys=True)
    except InputError:  # a field holds a distribution of the user's own class
        return None
    return hashlib.sha256(key.encode()).hexdigest()


@functools.cache
def code_digest() -> str:
    """Of the versions and of our source, which changes between versions in a clone."""
    digest = hashlib.sha256(packages_digest("envs", "exact").encode())
    for package in ("maintgym", "numpy", "scipy", "numba"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(package).encode())
    return digest.hexdigest()


@functools.cache
def packages_digest(*packages: str) -> str:
    """Of these parts of maintgym."""
    digest = hashlib.sha256()
    for package in packages:
        for source in sorted(Path(str(resources.files(f"maintgym.{package}"))).rglob("*.py")):
            digest.update(source.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def _store(path: Path, arrays: Arrays) -> None:
    if sum(array.nbytes for array in arrays.values()) > MAX_FILE_BYTES:
        return
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())
    total, states = 0, [(file.stat(), file) for file in files()]
    for count, (state, file) in enumerate(sorted(states, key=lambda each: -each[0].st_mtime)):
        total += state.st_size
        if total > MAX_BYTES or count >= MAX_FILES:
            file.unlink()


def packed_data(data: object) -> Arrays:
    """Numbers, text and arrays, in any nest of dicts, lists and tuples."""
    arrays = list[np.ndarray]()

    def tagged(item: object) -> object:
        """JSON alone would lose tuples, and keys that are not text."""
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return ["array", len(arrays) - 1]
        if isinstance(item, dict):
            return ["dict", *map(tagged, item.items())]
        if isinstance(item, tuple | list):
            return ["list" if isinstance(item, list) else "tuple", *map(tagged, item)]
        return item.item() if isinstance(item, np.generic) else item

    return {"data": np.array(json.dumps(tagged(data)))} | packed("arrays", arrays)


def unpacked_data(arrays: Arrays) -> Any:
    def plain(item: Any) -> Any:
        if not isinstance(item, list):
            return item
        if item[0] == "array":
            return arrays[f"arrays.{item[1]}"]
        return {"dict": dict, "list": list, "tuple": tuple}[item[0]](map(plain, item[1:]))

    return plain(json.loads(arrays["data"].item()))


def packed(name: str, parts: Sequence[np.ndarray]) -> Arrays:
    """A list of arrays, such as one for each period."""
    return {f"{name}.{number}": part for number, part in enumerate(parts)}


def unpacked(name: str, arrays: Arrays) -> list[np.ndarray]:
    count = sum(key.rpartition(".")[0] == name for key in arrays)
    return [arrays[f"{name}.{number}"] for number in range(count)]
