"""Writing files so that a crash leaves the old one or the new one, never half of either."""

import os
import shutil
import uuid
from pathlib import Path

from maintgym.envs.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    path = Path(path)
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    return path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail before long work rather than after it."""
    folder = next(
        (parent for parent in Path(path).absolute().parents if parent.exists()), Path(path)
    )
    if Path(path).is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}. Choose a file in a folder that you can write to.")
