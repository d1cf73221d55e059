"""Finds where a function of one number jumps, from its values alone.

Three values of a smooth function lie nearly on a line. Where they do not, the interval is halved
again and again. A curve or a kink then straightens out, and a jump keeps its size. A jump that is
small beside the slope around it is missed, but then so is its effect on a sum.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

BEND = 0.1
"""A value is suspect if it is off its neighbours' line by this share of their difference."""
FADED = 1 / 8
"""The share of its first size below which a bend is taken for a curve or a kink."""
NOISE = 1e-6
"""As a share of the largest value. It is above the rounding of single precision."""
MOST_JUMPS = 200
"""A function with more is taken to jump everywhere, which ends the search."""

Function = Callable[[float], np.ndarray]


class Jump(NamedTuple):
    """Two places close together, with a jump between them."""

    left: float
    right: float


class TooManyJumpsError(Exception):
    """A function jumps wherever it is looked at."""

    def __init__(self, last: Jump) -> None:
        self.last = last


def find_jumps(
    function: Function, places: Sequence[float], halvings: int, likely: Sequence[Jump] = ()
) -> list[Jump]:
    """Return the jumps of any component of `function`, in order, between some rising `places`.

    Each is narrowed by so many `halvings`, unless it is among the `likely` ones, which are tried
    first. `function` is asked again about places that it has answered, so it should remember them.
    """
    values = np.array([function(place) for place in places])
    noise = NOISE * abs(values).max(axis=0)
    found = []
    for jump in likely:
        after = max(bisect.bisect_left(places, jump.right), 1)
        size = function(jump.right) - function(jump.left)
        if (abs(size) > BEND * abs(values[after] - values[after - 1]) + noise).any():
            found.append(jump)
            values[after:] -= size

    pending: list[Jump] = []
    for k in _suspects(np.array(places), values, noise):
        within = [jump for jump in found if places[k] < jump.right <= places[k + 1]]
        ends = [places[k], *itertools.chain(*within), places[k + 1]]
        pending += map(Jump, ends[::2], ends[1::2])
    while pending:
        interval = pending.pop()
        if new := _narrowed(function, interval, noise, halvings):
            found.append(new)
            if len(found) > MOST_JUMPS:
                raise TooManyJumpsError(new)
            # The interval may hold more than one.
            pending += Jump(interval.left, new.left), Jump(new.right, interval.right)
    return sorted(found)


def _suspects(places: np.ndarray, values: np.ndarray, noise: np.ndarray) -> list[int]:
    """List the intervals that have a suspect value at either end."""
    shares = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    changes = values[2:] - values[:-2]
    bends = abs(values[1:-1] - values[:-2] - shares[:, None] * changes)
    is_suspect = np.zeros(len(places), bool)
    is_suspect[1:-1] = (bends > BEND * abs(changes) + noise).any(axis=1)
    return np.flatnonzero(is_suspect[:-1] | is_suspect[1:]).tolist()


def _narrowed(function: Function, interval: Jump, noise: np.ndarray, halvings: int) -> Jump | None:
    """Halve an interval towards a jump in it. Return None if there turns out to be none."""
    left, right = interval
    least_bends = None
    for _ in range(halvings):
        middle = (left + right) / 2
        if not left < middle < right:  # no float lies between them
            return Jump(left, right) if least_bends is not None else None
        first_half = function(middle) - function(left)
        second_half = function(right) - function(middle)
        bends = abs(first_half - second_half) / 2
        if least_bends is None:
            is_bent = bends > BEND * abs(first_half + second_half) + noise
            least_bends = np.where(is_bent, FADED * bends, np.inf)
        is_bent = bends > np.maximum(least_bends, BEND * abs(first_half + second_half))
        if not is_bent.any():
            return None
        # A slope may hide which half jumps, so the component that is most like a stair decides.
        first_sizes = abs(first_half[is_bent])
        first_shares = first_sizes / (first_sizes + abs(second_half[is_bent]))
        if first_shares[abs(first_shares - 0.5).argmax()] > 0.5:
            right = middle
        else:
            left = middle
    return Jump(left, right)
