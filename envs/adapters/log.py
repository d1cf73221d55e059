"""A record of the steps that a batch really takes, whatever is wrapped around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Steps(NamedTuple):
    """A row for each step taken."""

    row: np.ndarray
    """Which environment took it."""
    episode: np.ndarray
    """Counted from 0 in each environment."""
    number: np.ndarray
    """Counted from 0 in each episode."""
    observations: np.ndarray
    asked: np.ndarray
    played: np.ndarray
    report: np.ndarray
    last: np.ndarray
    """Whether the episode ends with it, by the model's own rule."""


class Progress(NamedTuple):
    """A row for each environment."""

    observations: np.ndarray
    finished: np.ndarray
    """How many episodes are over, whether they ended or were abandoned."""
    chosen: np.ndarray
    """Whether any episode opened in a chosen state."""


def join_steps(parts: Sequence[Steps]) -> Steps:
    if len(parts) == 1:
        return parts[0]
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


class Log:
    def __init__(self, size: int, step_limit: int | None) -> None:
        self._limit = step_limit or np.inf
        self._episode, self._length = np.zeros((2, size), dtype=np.int64)
        self._over, self._chosen = np.zeros((2, size), dtype=bool)
        self._parts: list[Steps] = []

    def opened(self, rows: np.ndarray, chosen_state: bool) -> None:
        self._episode += rows & (self._length > 0)
        self._length[rows], self._over[rows] = 0, False
        self._chosen |= rows & chosen_state

    def stepped(
        self,
        playing: np.ndarray,
        seen: np.ndarray,
        asked: np.ndarray,
        played: np.ndarray,
        report: np.ndarray,
        ended: np.ndarray,
    ) -> None:
        rows = np.flatnonzero(playing & ~self._over)
        self._over[rows] = ended[rows] | (self._length[rows] + 1 >= self._limit)
        columns = self._episode, self._length, seen, asked, played, report.T, self._over
        self._parts.append(Steps(rows, *(column[rows] for column in columns)))
        self._length[rows] += 1

    def drain(self, observations: np.ndarray) -> tuple[list[Steps], Progress]:
        """The steps since the last call, and where each environment stands."""
        parts, self._parts = self._parts, []
        progress = Progress(observations.copy(), self._episode + self._over, self._chosen.copy())
        return [join_steps(parts)] if parts else [], progress
