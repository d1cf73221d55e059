"""What a batch can record of the steps that it really takes, whatever is wrapped around it.

Scoring reads a `Log` of every step. `render` draws the `History` of each row's present episode.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model

MOST_STEPS, MOST_CELLS = 1_000, 20_000_000
"""Of a longer episode, only the end is kept."""


class LoggedSteps(NamedTuple):
    """A row for each step taken."""

    row: np.ndarray
    """Which environment took it."""
    episode: np.ndarray
    """Counted from 0 in each environment."""
    number: np.ndarray
    """Counted from 0 in each episode."""
    known: np.ndarray
    """The observations, and what the optimum knows beyond them."""
    played: np.ndarray
    report: np.ndarray
    last: np.ndarray
    """Whether the episode ends with it, by the model's own rule."""


class Log:
    """Follows some rows, whichever batch and model they are played on."""

    def __init__(self, size: int) -> None:
        self._episode, self._length, self.taken = np.zeros((3, size), dtype=np.int64)
        self._over = np.zeros(size, dtype=bool)
        self.chosen_state = False
        self._parts: list[tuple[Model, LoggedSteps]] = []

    @property
    def finished(self) -> np.ndarray:
        """By row, how many episodes are over, whether they ended or were abandoned."""
        return self._episode + self._over

    def opened(self, rows: np.ndarray, chosen_state: bool) -> None:
        self._episode += rows & (self._length > 0)
        self._length[rows], self._over[rows] = 0, False
        self.chosen_state |= chosen_state and bool(rows.any())

    def stepped(
        self,
        model: Model,
        playing: np.ndarray,
        known: np.ndarray,
        played: np.ndarray,
        report: np.ndarray,
        ended: np.ndarray,
    ) -> None:
        rows = np.flatnonzero(playing & ~self._over)
        self._over[rows] = ended[rows] | (self._length[rows] + 1 >= (model.step_limit or np.inf))
        columns = self._episode, self._length, known, played, report.T, self._over
        self._parts.append((model, LoggedSteps(rows, *(column[rows] for column in columns))))
        self._length[rows] += 1
        self.taken += playing

    def drain(self) -> list[tuple[Model, LoggedSteps]]:
        """The steps since the last call, in runs of one model."""
        runs, self._parts = itertools.groupby(self._parts, lambda part: part[0]), []
        return [(model, join_steps([steps for _, steps in run])) for model, run in runs]


def join_steps(parts: Sequence[LoggedSteps]) -> LoggedSteps:
    return LoggedSteps(*map(np.concatenate, zip(*parts, strict=True)))


class Episode(NamedTuple):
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
        self._kept: deque[tuple[np.ndarray, Episode]] = deque(maxlen=most)
        self._totals = np.zeros((size, 3))

    def opened(self, rows: np.ndarray) -> None:
        self._totals[rows] = 0

    def stepped(self, playing: np.ndarray, *step: np.ndarray) -> None:
        """`step` has the fields of `Episode`, but for the totals."""
        before, actions, report, ended, after = (part.copy() for part in step)
        self._totals += np.column_stack([report[:, :2], playing])
        steps = Episode(before, actions, report, ended, after, self._totals.copy())
        self._kept.append((playing.copy(), steps))

    def episode(self, row: int) -> Episode | None:
        """None before its first step."""
        count = int(self._totals[row, 2])
        own = [steps for playing, steps in self._kept if playing[row]][-count:] if count else []
        by_field = zip(*own, strict=True)
        return (
            Episode(*(np.array([part[row] for part in parts]) for parts in by_field))
            if own
            else None
        )
