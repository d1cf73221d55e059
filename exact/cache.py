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

from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import InputError

VARIABLE = "MAINTGYM_CACHE"
COSTLY_SECONDS = 0.1
"""A result that took less time than this is not stored."""
MAX_FILE_BYTES = 750_000_000
MAX_BYTES = 3_000_000_000
MAX_FILES = 10_000
_KEY = "cache key"
"""The name of the array in which a file holds its own key."""
# A solution, an unfinished sweep, or a draft that a crash left behind.
_OURS = re.compile(
    r"[a-z-]+-[0-9a-f]{32}\.(npz|jsonl)|\.[a-z-]+-[0-9a-f]{32}\.npz\.[0-9a-f]{32}\.part"
)

Arrays = dict[str, np.ndarray]
T = TypeVar("T")


def folder() -> Path | None:
    """Return the cache folder. It is None if the cache is off, or the user has no home folder."""
    given = os.environ.get(VARIABLE, "").strip()
    if given.lower() in ("off", "0", "false", "no", "none"):
        return None
    try:
        # `False` leaves out the author's folder, which Windows would otherwise get.
        place = Path(given) if given else platformdirs.user_cache_path("maintgym", False)
        return place.expanduser()
    except (RuntimeError, KeyError, OSError):
        return None


def files() -> list[Path]:
    """List the cache's own files, whatever else the folder holds."""
    place = folder()
    if place is None or not place.is_dir():
        return []
    return [path for path in place.iterdir() if _OURS.fullmatch(path.name)]


def clear() -> int:
    """Delete the stored solutions, and count them."""
    stored = files()
    for path in stored:
        path.unlink(missing_ok=True)
    return len(stored)


def cached(
    model: Model,
    variant: object,
    compute: Callable[[], T],
    to_arrays: Callable[[T], Arrays | None],
    from_arrays: Callable[[Arrays], T],
) -> T:
    """Return a stored result, or compute and store it. A fault in the cache costs only time.

    Args:
        model: The model that the result is of.
        variant: Plain data that tells this result from the model's others.
        compute: Works the result out.
        to_arrays: Gives the arrays to store, or None for a result that is not to be stored.
        from_arrays: Builds the result again from those.
    """
    place = folder()
    key = None if place is None else _key(model, variant)
    if place is None or key is None:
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
    was_costly = time.perf_counter() - started >= COSTLY_SECONDS
    to_store = to_arrays(result) if was_costly else None
    if to_store:
        with contextlib.suppress(OSError, InputError):
            _store(path, to_store | {_KEY: np.array(key)})
    return result


def _key(model: Model, variant: object) -> str | None:
    """Return a digest of all that a result depends on.

    It is None for a user's class, since there is no telling when the code behind that changes.
    """
    if not is_ours(type(model)):
        return None
    try:
        key = json.dumps([model.to_dict(), variant, code_digest()], sort_keys=True)
    except InputError:  # a field holds a distribution of the user's own class
        return None
    return hashlib.sha256(key.encode()).hexdigest()


@functools.cache
def code_digest() -> str:
    """Return a digest of the packages' versions and of our source, which a clone may change."""
    digest = hashlib.sha256(packages_digest("envs", "exact").encode())
    for package in ("maintgym", "numpy", "scipy", "numba"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(package).encode())
    return digest.hexdigest()


@functools.cache
def packages_digest(*packages: str) -> str:
    """Return a digest of the source files in these subpackages of maintgym."""
    digest = hashlib.sha256()
    for package in packages:
        for source in sorted(Path(str(resources.files(f"maintgym.{package}"))).rglob("*.py")):
            digest.update(source.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def _store(path: Path, arrays: Arrays) -> None:
    """Write the arrays to a file, unless they are too large for one, and make room for it."""
    if sum(array.nbytes for array in arrays.values()) > MAX_FILE_BYTES:
        return
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())
    _delete_longest_unused()


def _delete_longest_unused() -> None:
    """Keep the files that were used last, as far as the limits allow, and delete the rest."""
    stats = {path: path.stat() for path in files()}
    latest_first = sorted(stats, key=lambda path: -stats[path].st_mtime)
    total_bytes = 0
    for count, path in enumerate(latest_first, start=1):
        total_bytes += stats[path].st_size
        if total_bytes > MAX_BYTES or count > MAX_FILES:
            path.unlink()


def packed_data(data: object) -> Arrays:
    """Turn numbers, text and arrays, in any nest of dicts, lists and tuples, into named arrays."""
    arrays: list[np.ndarray] = []

    def tagged(item: object) -> object:
        """Tag each container, since JSON alone would lose tuples, and keys that are not text."""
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
    """Return the data that `packed_data` turned into these arrays."""
    containers = {"dict": dict, "list": list, "tuple": tuple}

    def untagged(item: Any) -> Any:
        if not isinstance(item, list):
            return item
        tag, *contents = item
        if tag == "array":
            return arrays[f"arrays.{contents[0]}"]
        return containers[tag](map(untagged, contents))

    return untagged(json.loads(arrays["data"].item()))


def packed(name: str, parts: Sequence[np.ndarray]) -> Arrays:
    """Give each of a list of arrays, such as one for each period, a numbered name."""
    return {f"{name}.{number}": part for number, part in enumerate(parts)}


def unpacked(name: str, arrays: Arrays) -> list[np.ndarray]:
    """Return the list of arrays that `packed` stored under `name`."""
    count = sum(key.rpartition(".")[0] == name for key in arrays)
    return [arrays[f"{name}.{number}"] for number in range(count)]
