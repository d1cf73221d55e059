"""Whole commands, when their code must first be compiled and when it is cached."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from measure import Result, seconds

from maintgym.envs import catalog


def results() -> Iterator[Result]:
    for name in catalog.slugs():
        with tempfile.TemporaryDirectory() as compiled:
            run = partial(
                subprocess.run,
                [sys.executable, "-m", "maintgym", "compare", name],
                env=os.environ | {"NUMBA_CACHE_DIR": compiled},
                capture_output=True,
                check=True,
            )
            first, later = seconds(run), seconds(run)
        figure = f"{first:.1f} s, then {later:.1f} s"
        yield Result(f"maintgym compare {name}", figure, "15 s, then 6 s", first < 15 and later < 6)
