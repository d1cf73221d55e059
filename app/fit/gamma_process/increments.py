"""From a gauge's readings to increments of wear.

`grain` is the step to which the gauge rounds, or 0 if none shows. `Pairs` holds each unit's
consecutive readings: `before` and `after` are their rows in the table, and `starts` is the earlier
one's time.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.fit.records import Pairs, first_of_unit

LEAST_FOR_NOISE = 6
"""With fewer increments, a gauge's error cannot be told from wear."""


class Increments(NamedTuple):
    """The changes between consecutive readings, unit by unit and in order of time."""

    rises: np.ndarray
    """The change in wear, which noise can make negative."""
    gaps: np.ndarray
    """The time that it took."""
    ages: np.ndarray
    """At the start of each, from the unit's first reading."""
    units: np.ndarray
    rows: np.ndarray
    """The table's row at the end of each; or after `joined`, at the end of its first part."""
    known_start: bool
    """All units begin at the very same reading, which so has no error."""

    @property
    def speed(self) -> float:
        """The mean wear in a unit of time."""
        return self.rises.sum() / self.gaps.sum()

    def joined(self, stride: int) -> "Increments":
        """Return the increments left by keeping one reading in `stride`, and each unit's last."""
        place = np.arange(len(self.units))
        place_in_unit = place - _at_first(place, self.units)
        starts = np.flatnonzero(place_in_unit % stride == 0)
        return Increments(
            rises=np.add.reduceat(self.rises, starts),
            gaps=np.add.reduceat(self.gaps, starts),
            ages=self.ages[starts],
            units=self.units[starts],
            rows=self.rows[starts],
            known_start=self.known_start,
        )


def _at_first(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Replace each value by its unit's first. The values go unit by unit."""
    first = first_of_unit(units)
    return values[first][first.cumsum() - 1]


def require_wear(table: Table, changes: np.ndarray) -> None:
    """Refuse records in which no reading ever changes."""
    if not changes.any():
        raise InputError(f"{table.name} shows no wear at all, so no process can be fitted.")


def direction(changes: np.ndarray) -> int:
    """Return 1 if the readings rise with wear, and -1 if they fall.

    Repairs can outweigh wear in sum, so the sum decides only if neither sign is clearly commoner.
    """
    signs = np.sign(changes[changes != 0])
    # Were each sign equally likely, their sum would have the root of their count as its deviation.
    decisive = abs(signs.sum()) > 2 * np.sqrt(len(signs))
    balance = signs.sum() if decisive else changes.sum()
    return -1 if balance < 0 else 1


def grain_of(levels: np.ndarray) -> float:
    """Return the step to which the readings are rounded, or 0 if none shows."""
    values = np.unique(levels) - levels.min()
    span = values[-1]

    # First try the least difference between two readings.
    finest = np.diff(values).min()
    if span < 1e4 * finest:
        # A step such as a third is itself rounded when written, so count the steps and divide.
        steps = np.append(0, np.rint(np.diff(values) / finest).cumsum())
        grain = span / steps[-1]
        if abs(values / grain - steps).max() < 0.05 and len(values) > 3:
            return float(grain)

    # Else find the decimals that make all readings whole, and take their greatest common divisor.
    for decimals in range(8):
        scaled = values * 10.0**decimals
        whole = scaled.round()
        can_be_judged = whole[1] >= 1 and scaled[-1] < 1e11  # beyond that, floats are too coarse
        if can_be_judged and abs(scaled - whole).max() < 1e-4:
            return float(np.gcd.reduce(whole.astype(np.int64)) / 10.0**decimals)
    return 0.0


def between(pairs: Pairs, wear: np.ndarray) -> Increments:
    """Return the increment between each pair of readings.

    `wear` is each row's reading, with its sign turned if the readings fall.
    """
    first_readings = wear[pairs.before[first_of_unit(pairs.units)]]
    return Increments(
        rises=wear[pairs.after] - wear[pairs.before],
        gaps=pairs.gaps,
        ages=pairs.starts - _at_first(pairs.starts, pairs.units),
        units=pairs.units,
        rows=pairs.after,
        known_start=len(first_readings) > 1 and np.ptp(first_readings) == 0,
    )
