"""Tells how a long search narrows its bracket, on standard error. A quick one stays silent."""

import sys
import time

from maintgym.envs.progress import QUIET_SECONDS
from maintgym.exact.results import relative_gap


class BracketProgress:
    """Call it with each new pair of bounds, in units of `unit`."""

    def __init__(self, name: str, unit: float, shown: bool) -> None:
        self._name, self._unit, self._shown = name, unit, shown
        self._started, self._hint = time.monotonic(), " Ctrl-C keeps the bracket so far."

    def __call__(self, lower: float, upper: float) -> None:
        seconds = time.monotonic() - self._started
        if self._shown and seconds >= QUIET_SECONDS:
            bounds = f"{lower * self._unit:.6g} to {upper * self._unit:.6g}"
            line = f"{bounds}, {100 * relative_gap(upper, lower):,.3g}% wide after {seconds:.0f} s."
            print(f"Solving {self._name}: {line}{self._hint}", file=sys.stderr, flush=True)
            self._hint = ""
