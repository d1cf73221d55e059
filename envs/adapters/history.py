"""The steps of each row's present episode, kept so that it can be drawn."""

from collections import deque
from typing import NamedTuple

import numpy as np

MOST_STEPS, MOST_CELLS = 1_000, 20_000_000
"""Of a longer episode, only the end is kept."""


class Steps(NamedTuple):
    """A row for each step of one episode, or for each environment in one step."""

    before: np.ndarray
    actions: np.ndarray
    report: np.ndarray
    ended: np.ndarray
    after: np.ndarray
    totals: np.ndarray
    """The episode's cost, time and count of steps, once the step is over."""


class History:
    def __init__(self, size: int, columns: int) -> None:
        most = int(np.clip(MOST_CELLS // (size * (3 * columns + 12)), 1, MOST_STEPS))
        self._kept: deque[tuple[np.ndarray, Steps]] = deque(maxlen=most)
        self._totals = np.zeros((size, 3))

    def opened(self, rows: np.ndarray) -> None:
        self._totals[rows] = 0

    def stepped(self, playing: np.ndarray, *step: np.ndarray) -> None:
        """`step` has the fields of `Steps`, but for the totals."""
        before, actions, report, ended, after = (part.copy() for part in step)
        self._totals += np.column_stack([report[:, :2], playing])
        steps = Steps(before, actions, report, ended, after, self._totals.copy())
        self._kept.append((playing.copy(), steps))

    def episode(self, row: int) -> Steps | None:
        """None before its first step."""
        count = int(self._totals[row, 2])
        own = [steps for playing, steps in self._kept if playing[row]][-count:] if count else []
        by_field = zip(*own, strict=True)
        return (
            Steps(*(np.array([part[row] for part in parts]) for parts in by_field)) if own else None
        )
