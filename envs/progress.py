"""Tells of long work on standard error. Quick work stays silent."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar

QUIET_SECONDS = 3
"""The least time before the first line, and between two lines."""
_shown = ContextVar("progress", default=True)


@contextlib.contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Silence progress within the block, unless `shown`. An inner block cannot undo that."""
    token = _shown.set(shown and _shown.get())
    try:
        yield
    finally:
        _shown.reset(token)


class Progress:
    """Prints a line on some `work` every few seconds. Call it often with how far the work is."""

    def __init__(self, work: str) -> None:
        self._work = work
        self._started = time.monotonic()
        self._last_printed = self._started

    def __call__(self, state: str) -> None:
        now = time.monotonic()
        if _shown.get() and now - self._last_printed >= QUIET_SECONDS:
            line = f"{self._work}: {state} after {now - self._started:.0f} s."
            print(line, file=sys.stderr, flush=True)
            self._last_printed = now
