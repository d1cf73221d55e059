"""Tells of long work on standard error. Quick work stays silent."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar

QUIET_SECONDS = 3
_shown = ContextVar("progress", default=True)


@contextlib.contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _shown.set(shown and _shown.get())
    try:
        yield
    finally:
        _shown.reset(token)


class Progress:
    """Call it often with how far the work is. It prints a line every few seconds."""

    def __init__(self, work: str) -> None:
        self._work = work
        self._started = self._told = time.monotonic()

    def __call__(self, state: str) -> None:
        now = time.monotonic()
        if _shown.get() and now - self._told >= QUIET_SECONDS:
            line = f"{self._work}: {state} after {now - self._started:.0f} s."
            print(line, file=sys.stderr, flush=True)
            self._told = now
