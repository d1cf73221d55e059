"""Shares compiled work among the cores. The result never depends on how many there are."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from maintgym.envs.engine.compiling import COMPILE_OPTIONS

KERNEL_OPTIONS = {**COMPILE_OPTIONS, "nogil": True, "fastmath": {"contract", "nnan", "nsz"}}
MOST_THREADS = 8  # each has its own scratch space, which must stay within the memory limit


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parts(job: Callable[[slice], None], count: int, part: int) -> None:
    """Call `job` on each `part` of `count` rows. Ctrl-C is felt as soon as the running ones end."""
    parts = [slice(first, min(first + part, count)) for first in range(0, count, part)]
    if len(parts) == 1:
        job(parts[0])
        return
    with ThreadPoolExecutor(min(cores(), MOST_THREADS)) as pool:
        try:
            list(pool.map(job, parts))
        finally:
            pool.shutdown(cancel_futures=True)
