"""What a batch can record of the steps that it really takes, whatever is wrapped around it.

Scoring reads a `Log` of every step. `render` draws the `History` of each row's present episode.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.engine.kernels import COST, ELAPSED

MOST_STEPS = 1_000
"""Of a longer episode, a history keeps only the end."""
MOST_CELLS = 20_000_000
"""A history keeps fewer steps still if it would otherwise hold more numbers than about this."""
STEP_COUNT = 2
"""The column of `Episode.totals` that follows `COST` and `ELAPSED`."""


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
    stream: np.ndarray
    """The state of the episode's random numbers. Before its first step, that is its seed."""
    played: np.ndarray
    """The action, as it was played."""
    report: np.ndarray
    """The cost, the time elapsed, the cost by kind, and the failures."""
    last: np.ndarray
    """Whether the episode ends with it, by the model's own rule."""


class Log:
    """Records every step of `size` environments, whichever batch and model they are played on."""

    def __init__(self, size: int) -> None:
        self.taken = np.zeros(size, dtype=np.int64)
        """By row, how many steps were taken in all."""
        self.chosen_state = False
        """Whether any episode opened in a named state."""
        # By row: the present episode's number, its steps so far, and whether it has ended.
        self._episode = np.zeros(size, dtype=np.int64)
        self._length = np.zeros(size, dtype=np.int64)
        self._over = np.zeros(size, dtype=bool)
        self._parts: list[tuple[Model, LoggedSteps]] = []

    @property
    def finished(self) -> np.ndarray:
        """By row, how many episodes are over, whether they ended or were abandoned."""
        return self._episode + self._over

    def opened(self, rows: np.ndarray, chosen_state: bool) -> None:
        """Note that the flagged `rows` start new episodes. One without a step is not counted."""
        self._episode += rows & (self._length > 0)
        self._length[rows] = 0
        self._over[rows] = False
        self.chosen_state |= chosen_state and bool(rows.any())

    def stepped(
        self,
        model: Model,
        playing: np.ndarray,
        known: np.ndarray,
        streams: np.ndarray,
        played: np.ndarray,
        report: np.ndarray,
        ended: np.ndarray,
    ) -> None:
        """Record one step of a batch, but not in rows that play on after their episode is over.

        `known` and `streams` are from before the step. `report` has a column for each environment,
        and the other arrays have a row.
        """
        rows = np.flatnonzero(playing & ~self._over)
        at_limit = self._length[rows] + 1 >= (model.step_limit or np.inf)
        self._over[rows] = ended[rows] | at_limit
        steps = LoggedSteps(
            row=rows,
            episode=self._episode[rows],
            number=self._length[rows],
            known=known[rows],
            stream=streams[rows],
            played=played[rows],
            report=report.T[rows],
            last=self._over[rows],
        )
        self._parts.append((model, steps))
        self._length[rows] += 1
        self.taken += playing

    def drain(self) -> list[tuple[Model, LoggedSteps]]:
        """Return the steps since the last call, joined in runs of one model, and forget them."""
        runs = itertools.groupby(self._parts, key=lambda part: part[0])
        self._parts = []
        return [(model, join_steps([steps for _, steps in run])) for model, run in runs]


def join_steps(parts: Sequence[LoggedSteps]) -> LoggedSteps:
    """Join records of steps into one, field by field."""
    return LoggedSteps(*map(np.concatenate, zip(*parts, strict=True)))


class Episode(NamedTuple):
    """A row for each step of one episode, or for each environment in one step."""

    before: np.ndarray
    """What was known before the step, as `Batch.known` gives it."""
    actions: np.ndarray
    report: np.ndarray
    """The cost, the time elapsed, the cost by kind, and the failures."""
    ended: np.ndarray
    after: np.ndarray
    """What was known after it."""
    totals: np.ndarray
    """The episode's cost, time and count of steps, once the step is over."""


class History:
    """Keeps the latest steps of a batch, from which each row's present episode is drawn."""

    def __init__(self, size: int, columns: int) -> None:
        """Make room for `size` rows, whose observations have so many `columns`."""
        # Two observations and an action of about their width, with a report and the totals.
        cells_per_step = size * (3 * columns + 12)
        most = int(np.clip(MOST_CELLS // cells_per_step, 1, MOST_STEPS))
        # For each step of the batch: which rows played, and what happened in all of them.
        self._kept: deque[tuple[np.ndarray, Episode]] = deque(maxlen=most)
        # By row, the present episode's cost, time and count of steps.
        self._totals = np.zeros((size, 3))

    def opened(self, rows: np.ndarray) -> None:
        """Note that the flagged `rows` start new episodes."""
        self._totals[rows] = 0

    def stepped(
        self,
        playing: np.ndarray,
        before: np.ndarray,
        actions: np.ndarray,
        report: np.ndarray,
        ended: np.ndarray,
        after: np.ndarray,
    ) -> None:
        """Keep a copy of one step of the batch. Each array has a row for each environment."""
        self._totals += np.column_stack([report[:, COST], report[:, ELAPSED], playing])
        step = Episode(
            before=before.copy(),
            actions=actions.copy(),
            report=report.copy(),
            ended=ended.copy(),
            after=after.copy(),
            totals=self._totals.copy(),
        )
        self._kept.append((playing.copy(), step))

    def episode(self, row: int) -> Episode | None:
        """Return the steps that are kept of a row's present episode, or None if there are none."""
        count = int(self._totals[row, STEP_COUNT])
        if not count:
            return None
        steps = [step for playing, step in self._kept if playing[row]][-count:]
        # A row that has stood still while others played may have no step left in the history.
        if not steps:
            return None
        by_field = zip(*steps, strict=True)
        return Episode._make(np.array([values[row] for values in field]) for field in by_field)
