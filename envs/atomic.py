"""Writing files without loss.

A crash leaves the old file or the new one, never half of either. What cannot be written can still
be saved elsewhere, and a command never writes over a file that it reads.
"""

import contextlib
import errno
import glob
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from maintgym.envs.errors import InputError

_uses: ContextVar[list[tuple[Path, bool]] | None] = ContextVar("uses", default=None)
"""The files of the running command, each with whether it is an output."""

_SECONDS_TO_LOCK = 10
_NAME_KEPT = 100
"""Characters of a file's name that go into a longer name, which the file system must allow."""


class WriteError(InputError):
    """A file could not be written. The error holds the content, so the work need not be lost."""

    def __init__(self, path: Path, reason: str | None, content: bytes) -> None:
        super().__init__(f"Cannot write {path}: {reason}. Choose another path.")
        self.path = path
        self.reason = reason
        self.content = content

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return WriteError, (self.path, self.reason, self.content)

    def rescue(self) -> str:
        """Save the content in the temporary folder or else the working one, and say where."""
        name = f"maintgym-{uuid.uuid4().hex[:8]}-{self.path.name[-_NAME_KEPT:]}"
        for folder in tempfile.gettempdir, Path.cwd:
            with contextlib.suppress(OSError, WriteError):
                saved = write_atomically(Path(folder(), name), self.content)
                return f"Cannot write {self.path}: {self.reason}. It was saved as {saved} instead."
        return str(self)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write a file whole or not at all, make any missing folders, and return the path.

    Text is written as UTF-8. A failure raises `WriteError`.
    """
    path = Path(path)
    if isinstance(content, str):
        content = content.encode()
    target = Path(os.path.realpath(path))  # a link stays a link
    try:
        if _is_stream(path):
            path.write_bytes(content)
        else:
            _replace_with_draft(target, content)
    except OSError as error:
        raise WriteError(path, error.strerror, content) from None
    return path


def _replace_with_draft(target: Path, content: bytes) -> None:
    """Write a draft beside the target and rename it, keeping the target's permissions."""
    stem = f".{target.name[:_NAME_KEPT]}."
    draft = target.parent / f"{stem}{uuid.uuid4().hex}.part"
    target.parent.mkdir(parents=True, exist_ok=True)
    for other in target.parent.glob(f"{glob.escape(stem)}{'?' * 32}.part"):
        _remove_if_abandoned(other)
    try:
        with draft.open("wb") as file:
            with contextlib.suppress(OSError):  # some file systems have no locks
                _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            if sys.platform == "win32":  # which renames no open file
                file.close()
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _lock(file: BinaryIO) -> None:
    """Hold an open file until this process closes it or dies. Raise `OSError` if another does.

    Windows needs no lock, since it removes no open file.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_if_abandoned(draft: Path) -> None:
    """Remove a draft that a killed process left. A live writer holds its own."""
    with contextlib.suppress(OSError):
        status = draft.stat()
        # An empty one may have been opened this instant, and not yet be held.
        if status.st_size or time.time() - status.st_mtime > _SECONDS_TO_LOCK:
            with draft.open("r+b") as file:
                _lock(file)
            draft.unlink()


def _is_stream(path: Path) -> bool:
    """Return whether the path is a device or a pipe, which must not be replaced by a file."""
    return path.is_char_device() or path.is_fifo()


def write_trial(folder: Path) -> None:
    """Write a file in a folder and remove it, or else raise `OSError`.

    On Windows, `tempfile` would retry almost for ever where access is denied (CPython issue 66305).
    """
    trial = folder / f".maintgym-{uuid.uuid4().hex}"
    try:
        trial.write_bytes(b"0")
    finally:
        with contextlib.suppress(OSError):
            trial.unlink()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, so that a command fails before its long work.

    Permissions alone would not tell, so this writes a trial file.
    """
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise OSError(errno.EISDIR, "It is a folder")
        if not _is_stream(Path(path)):
            folder = next(parent for parent in target.parents if parent.exists())
            write_trial(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a file in a folder that you can "
            "write to."
        ) from None


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """While this lasts, `claim` refuses an output that is also an input or another output."""
    token = _uses.set([])
    try:
        yield
    finally:
        _uses.reset(token)


def claim(path: str | os.PathLike[str], *, output: bool = False) -> None:
    """Note that the running command reads this file, or will write it."""
    uses = _uses.get()
    path = Path(path)
    if uses is None or _is_stream(path):
        return
    for other, written in uses:
        if (output or written) and _same_file(path, other):
            harm = "be written twice" if output and written else "overwrite an input"
            raise InputError(f"{path if output else other} would {harm}. Name another file.")
    uses.append((path, output))


def _same_file(one: Path, other: Path) -> bool:
    """Return whether two paths lead to one file, which need not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)
