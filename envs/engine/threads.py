"""Shares compiled work among the cores. The result never depends on how many there are."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from maintgym.envs.engine.compiling import COMPILE_OPTIONS

T = TypeVar("T")
R = TypeVar("R")

KERNEL_OPTIONS = {**COMPILE_OPTIONS, "nogil": True, "fastmath": {"contract", "nnan", "nsz"}}
"""Numba's options for a loop that runs in threads, and meets no NaN."""
MOST_THREADS = 8  # each has its own scratch space, which must stay within the memory limit


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parts(job: Callable[[slice], None], count: int, part: int) -> None:
    """Call `job` in threads, on slices of `count` rows that are each `part` rows long.

    Ctrl-C is felt as soon as the running jobs end.
    """
    parts = [slice(first, min(first + part, count)) for first in range(0, count, part)]
    if len(parts) == 1:
        job(parts[0])
        return
    with ThreadPoolExecutor(min(cores(), MOST_THREADS)) as pool:
        try:
            list(pool.map(job, parts))
        finally:
            pool.shutdown(cancel_futures=True)


def in_order(job: Callable[[T], R], items: Iterable[T], abandoned: Event) -> Iterator[R]:
    """Yield `job` of each item in order, as `map` does, but work on every core.

    `abandoned` is set when no more results are wanted. Long jobs should watch it, so that Ctrl-C is
    felt.
    """
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(cores()) as pool:
        try:
            for item in items:
                pending.append(pool.submit(job, item))
                if len(pending) > cores():  # items are made only as they are needed
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
