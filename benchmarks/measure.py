"""Timing, and the line that each measurement prints."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple


class Result(NamedTuple):
    name: str
    figure: str
    target: str
    met: bool


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def fastest(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each job's best time after a warm-up. They take turns, so that all meet the same noise."""
    rounds = [[seconds(job) for job in jobs] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def in_fresh_process(setup: str, job: str, *numbers: str) -> tuple[float, ...]:
    """The seconds that `job` takes, the whole process's peak memory in MB, and any `numbers`."""
    code = (
        f"import time, maintgym; from maintgym import envs, exact\n{setup}\n"
        f"start = time.perf_counter()\n{job}\nprint(time.perf_counter() - start)\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])\n"
        f"print({', '.join(numbers)})"
    )
    taken, peak, *rest = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    return float(taken), float(peak) / 1024, *map(float, rest)
