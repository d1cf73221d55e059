"""Learning curves: a policy's scores during training, and the time that training had taken."""

import time
from typing import NamedTuple

from maintgym.envs.core.model import Model
from maintgym.envs.scoring.policies import PolicyLike
from maintgym.exact.scores import Score, score

EPISODES = 2_000
"""For a score that cannot be exact."""


class Point(NamedTuple):
    seconds: float
    score: Score


class Recorder:
    """Its clock starts when it is made, and stands still while it scores."""

    def __init__(self, model: Model) -> None:
        self._model, self._started = model, time.perf_counter()
        self.points: dict[int, Point] = {}
        """By the steps that had been taken."""

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def record(self, steps: int, policy: PolicyLike) -> None:
        seconds = self.seconds
        self.points[steps] = Point(seconds, score(self._model, policy, EPISODES))
        self._started = time.perf_counter() - seconds

    def curves(self) -> dict[str, tuple[tuple[int, float], ...]]:
        """The steps with the gaps, the costs and the seconds, under their names in an agent."""
        points = sorted(self.points.items())
        return {
            "curve": tuple((steps, point.score.gap) for steps, point in points),
            "cost_curve": tuple((steps, point.score.cost) for steps, point in points),
            "time_curve": tuple((steps, point.seconds) for steps, point in points),
        }
