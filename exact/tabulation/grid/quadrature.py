"""Lists the outcomes of one call, where a continuous draw may be used in any arithmetic.

Such a draw becomes weighted quantiles. They are laid out by its normal score, the z that has the
same probability below it, which makes them dense in the tails. The scores are cut into cells, and
each cell gets the two points of its own Gauss rule. A cell in which the outcome jumps, as at a
failure level, is cut again at the jump. So the probability of a rare failure is right on any grid.

A draw that is only compared, rounded or added to the reward needs none of this. It stays a `Draw`
until a run is seen to need its value.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from maintgym.envs.errors import InputError
from maintgym.exact.tabulation.branching import (
    BRANCHING,
    LEAST_LOOP,
    NEGLIGIBLE,
    Refusal,
    refuse,
)
from maintgym.exact.tabulation.continuous import Draw, ValueNeeded, Variable
from maintgym.exact.tabulation.grid.jumps import Function, Jump, TooManyJumpsError, find_jumps
from maintgym.exact.tabulation.laws import DrawnLaw

MOST_SCORE = 7.5
"""Beyond it, the two tails have a probability of 6e-14."""
WIDENING = 1.5
"""How fast the cells widen away from the median. The outermost is 2.4 times the innermost."""
FEW_CELLS = 4
"""The cells of a draw on the coarsest grid, and wherever outcomes are only compared."""
HALVINGS = 12
"""They place a jump to within 1/4,000 of the distance between two quantiles."""
MOST_VALUED = 3
"""Draws in one run whose values are needed. The runs grow as a power of this."""
MOST_CHOICES = 200
"""Draws of any kind in one run. Python's stack could not hold many more."""
MOST_RUNS_A_CALL = 300_000
WEIGHT = 0
"""The column of an outcome's row that holds its probability."""

Path = tuple[Any, ...]
"""What a run's draws are to give, in their order: a branch's number, or a continuous value."""


class _Nodes(NamedTuple):
    """The quantiles that stand for a draw, with their probabilities."""

    values: list[float]
    weights: np.ndarray


class _Undecided(BaseException):
    """Stops a run at the first draw that its path does not cover.

    It is no `Exception`, so that it passes through an `except Exception` in the user's code.
    """

    def __init__(self, probabilities: Sequence[float] | None, law: DrawnLaw | None = None) -> None:
        self.probabilities = probabilities
        """Of each branch. None for a continuous draw, which has a `law` unless it is uniform."""
        self.law = law


class RoughOutcomesError(Exception):
    """The outcome jumps between any two values of a draw. It holds the rows on either side."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self.left = left
        self.right = right


class Quadrature:
    """Lists the outcomes of one kind of call, such as the steps with one action, from any state."""

    def __init__(self) -> None:
        self.runs = 0
        self.cut = 0.0
        """The most probability that was left out of one call."""
        self._valued: set[int] = set()
        """The continuous draws whose values are needed, each by its place among a run's."""
        self._variables: list[Variable | None] = []
        """For each continuous draw of this run so far, its variable; or None if it has a value."""
        self._path: Path = ()
        self._used = 0
        """How much of the path this run has used."""
        self._jumps: dict[Hashable, list[Jump]] = {}
        """A draw's last jumps, by the draw and by the value that one attribute had."""
        self._deciding: dict[Hashable, int] = {}
        """By draw, the attribute whose value last foretold its jumps."""

    @property
    def dimensions(self) -> int:
        """How many draws have been seen to need values."""
        return len(self._valued)

    def outcomes(
        self, run: Callable[[], np.ndarray], cells: int, point: Sequence[float] = ()
    ) -> np.ndarray:
        """Return a row for each outcome of `run`, with so many `cells` for a continuous draw.

        `run` must first restore its state. It returns one row, as a matrix, with a `WEIGHT` of 1.
        With the state's `point` on the grid, the jumps of like states are tried first.
        """
        self._run = run
        self._cells = cells
        self._point = point
        self._most_runs = self.runs + MOST_RUNS_A_CALL
        BRANCHING.script = self
        try:
            rows = self._with_needed_values()
        finally:
            BRANCHING.script = None
        total = rows[:, WEIGHT].sum()
        self.cut = max(self.cut, 1 - total)
        rows[:, WEIGHT] /= total
        return rows

    def _with_needed_values(self) -> np.ndarray:
        """List the outcomes, and start again whenever one more draw turns out to need a value."""
        while True:
            try:
                return self._expanded((), 1.0)
            except (Refusal, InputError) as error:
                unvalued = {each: k for k, each in enumerate(self._variables) if each}
                if not unvalued:
                    raise
                # A library may fail on a `Draw` without touching it. The last one is then tried.
                needed = error.variables if isinstance(error, ValueNeeded) else ()
                places = [unvalued[each] for each in needed if each in unvalued]
                self._valued.update(places or [max(unvalued.values())])

    # What the stand-ins for the generators call.

    def choose(self, probabilities: Sequence[float]) -> int:
        """Return the branch that the path has for a draw."""
        return self._next(probabilities) if len(probabilities) > 1 else 0

    def draw(self, law: DrawnLaw | None) -> Any:
        """Return the path's value for a continuous draw, or a `Draw` if none has been needed."""
        if len(self._variables) not in self._valued:
            variable = Variable(law)
            self._variables.append(variable)
            return Draw({variable: 1.0})
        if self._variables.count(None) == MOST_VALUED:
            self._variables.clear()  # more values would not help
            refuse(
                f"makes a continuous draw, after {MOST_VALUED} others that one step computes with",
                "That is out of reach. Draw a total at once in place of its terms.",
            )
        self._variables.append(None)
        return self._next(None, law)

    def _next(self, probabilities: Sequence[float] | None, law: DrawnLaw | None = None) -> Any:
        """Return the path's next entry. If it has none, stop the run."""
        if self._used < len(self._path):
            self._used += 1
            return self._path[self._used - 1]
        if self._used == MOST_CHOICES or self.runs > self._most_runs:
            self._variables.clear()
            refuse("gives one step too many outcomes for a grid", "Make fewer draws in a step.")
        raise _Undecided(probabilities, law)

    # The tree of outcomes.

    def _expanded(self, path: Path, probability: float) -> np.ndarray:
        """Return the outcomes that begin with a `path`, with their probabilities given that."""
        self._path = path
        self._used = 0
        self._variables = []
        self.runs += 1
        try:
            return self._run()
        except _Undecided as stop:
            shares = stop.probabilities
            law = stop.law
        if shares is None:
            return self._integrated(path, probability, law)

        branches = range(len(shares))
        if len(path) >= LEAST_LOOP and probability < NEGLIGIBLE:  # seek the end of a loop
            return self._shortest(path, branches)
        parts = [self._expanded((*path, k), probability * shares[k]) for k in branches]
        return _mixed(parts, shares)

    def _shortest(self, path: Path, branches: range) -> np.ndarray:
        """Let a negligible tail go the way of a branch that makes no further draw."""
        for branch in branches:
            self._path = (*path, branch)
            self._used = 0
            self._variables = []
            try:
                return self._run()
            except _Undecided:
                continue
        return self._expanded((*path, branches[-1]), 0.0)

    def _integrated(self, path: Path, probability: float, law: DrawnLaw | None) -> np.ndarray:
        """Return the outcomes over all the values of the continuous draw that follows a `path`."""

        @functools.cache
        def given(value: float) -> np.ndarray:
            return self._expanded((*path, value), probability)

        @functools.cache
        def mean_given(value: float) -> np.ndarray:
            return mean_of(given(value))

        try:
            jumps = self._jumps_of(mean_given, law, place=len(path))
        except TooManyJumpsError as error:
            raise RoughOutcomesError(*map(given, error.last)) from None
        nodes = _nodes(law, self._cells, tuple(jumps))
        return _mixed([given(value) for value in nodes.values], nodes.weights)

    def _jumps_of(self, function: Function, law: DrawnLaw | None, place: int) -> list[Jump]:
        """Find the jumps along the draw at a `place` in the path.

        A component's failure depends on its own wear alone. So a jump is often just where it was
        when one attribute last had the same value, and finding it again would be most of the work.
        """
        draw = place, law, self._cells
        keys = [(draw, attribute, value) for attribute, value in enumerate(self._point)]
        earlier = [self._jumps.get(key, []) for key in keys]
        likely = earlier[self._deciding.get(draw, 0)] if keys else []
        jumps = find_jumps(function, _scanned(law, self._cells), HALVINGS, likely)
        if jumps != likely and jumps in earlier:
            self._deciding[draw] = earlier.index(jumps)
        self._jumps.update(dict.fromkeys(keys, jumps))
        return jumps


def mean_of(rows: np.ndarray) -> np.ndarray:
    """Return the expectation of each column of some outcomes, after their `WEIGHT`."""
    return rows[0, 1:] if len(rows) == 1 else rows[:, WEIGHT] @ rows[:, 1:]


def _mixed(parts: list[np.ndarray], probabilities: Any) -> np.ndarray:
    """Join some lists of outcomes, each of which applies with its probability."""
    rows = np.concatenate(parts)
    rows[:, WEIGHT] *= np.repeat(probabilities, [len(part) for part in parts])
    return rows


# The quantiles.


@functools.lru_cache(maxsize=4096)
def _scanned(law: DrawnLaw | None, cells: int) -> list[float]:
    """Return the values between which jumps are sought: the nodes, and the ends of the tails."""
    ends = _quantiles(law, np.array([-MOST_SCORE, MOST_SCORE])).tolist()
    return sorted({*ends, *_nodes(law, cells, ()).values})


@functools.lru_cache(maxsize=4096)
def _nodes(law: DrawnLaw | None, cells: int, jumps: tuple[Jump, ...]) -> _Nodes:
    """Return two quantiles for each cell, after cutting the cells at the `jumps`."""
    edges = MOST_SCORE * np.sinh(np.linspace(-WIDENING, WIDENING, cells + 1)) / np.sinh(WIDENING)
    if jumps:
        cuts = _scores(law, np.mean(jumps, axis=1))
        edges = np.union1d(edges, cuts[abs(cuts) < MOST_SCORE])
    scores, weights = _gauss_rule(edges)
    return _Nodes(values=_quantiles(law, scores).tolist(), weights=weights)


_LEGENDRE = np.polynomial.legendre.leggauss(16)


def _gauss_rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two scores in each cell, with weights that give the normal's first three moments."""
    middles = (edges[:-1, None] + edges[1:, None]) / 2
    radii = np.diff(edges)[:, None] / 2
    # The moments are of the place within the cell, from -1 to 1, which suits the narrowest too.
    places, legendre_weights = _LEGENDRE
    masses = legendre_weights * radii * np.exp(-((middles + radii * places) ** 2) / 2)
    masses /= np.sqrt(2 * np.pi)
    total = masses.sum(axis=1, keepdims=True)

    def moment(values: np.ndarray) -> np.ndarray:
        return (masses * values).sum(axis=1, keepdims=True) / total

    mean = moment(places)
    deviation = np.sqrt(moment((places - mean) ** 2))
    half_skew = moment((places - mean) ** 3) / deviation**3 / 2
    root = np.sqrt(1 + half_skew**2)
    sides = np.array([-1, 1])
    scores = middles + radii * (mean + deviation * (half_skew + sides * root))
    weights = total * (1 - sides * half_skew / root) / 2
    return scores.ravel(), weights.ravel()


def _quantiles(law: DrawnLaw | None, scores: np.ndarray) -> np.ndarray:
    """Return the values that have these normal scores. Each tail is precise from its own side."""
    if law is None:
        return special.ndtr(scores)
    is_low = scores < 0
    values = np.empty(len(scores))
    values[is_low] = law.call("ppf", special.ndtr(scores[is_low]))
    values[~is_low] = law.call("isf", special.ndtr(-scores[~is_low]))
    return values


def _scores(law: DrawnLaw | None, values: np.ndarray) -> np.ndarray:
    """Return the normal scores of some values: the inverse of `_quantiles`."""
    if law is None:
        return special.ndtri(values)
    below = law.call("cdf", values)
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(law.call("sf", values)))
