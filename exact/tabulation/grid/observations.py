"""Works out what an environment would show at a grid point.

It shows an observation only after a step, whose state is seldom a grid point. So each number of
the observation is measured against the continuous attributes. One that follows a single attribute,
as scaled wear does, is interpolated. Any other must be discrete, and is kept as it was shown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from maintgym.exact.tabulation.branching import Refusal

LEAST_DISTINCT = 0.25
"""A number that follows an attribute has at least this share of its distinct values."""
LEAST_SAMPLES = 100
"""It also has at least so many distinct values. With fewer, it counts as discrete."""
CLOSE = 1e-3
"""It must be this close to its interpolation, as a share of its range."""
CLOSE_SHARE = 0.99
"""The share of a sample that must be that close."""
MOST_STRAY = 0.02
"""No outcome at all may be further off than this. A steep or sparse stretch needs the room."""
ONE_ATTRIBUTE = (
    "On a grid, each number of an observation must be discrete, or else follow one attribute of "
    "grid with no noise."
)


@dataclass
class Curve:
    """One number of the observation, as a function of one attribute."""

    column: int
    attribute: int
    values: np.ndarray
    """Of the attribute, rising."""
    shown: np.ndarray
    """What was observed at each."""

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return what is shown at some values. Past those that occur, it is as at the last."""
        return np.interp(values, self.values, self.shown)

    @property
    def is_identity(self) -> bool:
        """Whether the attribute is shown as it is, but for single precision."""
        return np.allclose(self.shown, self.values, rtol=1e-6, atol=0)

    def note(self, values: np.ndarray, shown: np.ndarray) -> None:
        """Check some further outcomes against the curve, and extend it to any beyond its ends."""
        is_within = (values >= self.values[0]) & (values <= self.values[-1])
        strays = abs(self.at(values) - shown) * is_within
        if strays.max() > MOST_STRAY * np.ptp(self.shown):
            raise Refusal(
                f"Number {self.column} of the observation mostly follows an attribute, but is "
                f"{shown[strays.argmax()]:g} where that is {values[strays.argmax()]:g}. "
                f"{ONE_ATTRIBUTE}"
            )
        if not is_within.all():
            self.values, firsts = np.unique(
                np.append(self.values, values[~is_within]), return_index=True
            )
            self.shown = np.append(self.shown, shown[~is_within])[firsts]


def curves_of(values: np.ndarray, observations: np.ndarray) -> list[Curve]:
    """Find the numbers of the observation that follow an attribute. Both have a row a sample."""
    curves: dict[int, Curve] = {}
    for attribute, column_of_values in enumerate(values.T):
        distinct, firsts = np.unique(column_of_values, return_index=True)
        for column, shown in enumerate(observations[firsts].T):
            if column not in curves and _follows(distinct, shown):
                curves[column] = Curve(column, attribute, values=distinct, shown=shown)
    return [curves[column] for column in sorted(curves)]


def _follows(values: np.ndarray, shown: np.ndarray) -> bool:
    """Return whether `shown` is continuous, and every other sample predicts those between."""
    if len(np.unique(shown)) < max(LEAST_DISTINCT * len(values), LEAST_SAMPLES):
        return False
    misses = abs(np.interp(values[1::2], values[::2], shown[::2]) - shown[1::2])
    return bool(np.quantile(misses, CLOSE_SHARE) <= CLOSE * np.ptp(shown))
