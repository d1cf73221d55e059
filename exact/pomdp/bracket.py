"""Tightens the lower and the upper bound in turn, always the one whose next round is less work.

A round of the lower bound refines its grid of beliefs, and a round of the upper bound samples more
belief points. Work is in the nominal seconds of `sizes`, so that every machine decides alike. A
width or a tolerance is a share of the lower bound.

The bracket is the pair of bounds, and its width is their difference. A node of the joint grid names
a belief for each component. The upper bound is the cost of conditional plans, each kept as an alpha
vector: its cost from each joint state. `problem.horizon` is the number of periods, or without an
end, 1 / (1 - discount).
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from maintgym.exact.cache import Arrays, packed, unpacked
from maintgym.exact.pomdp.alpha_vectors import AlphaVectors
from maintgym.exact.pomdp.controllers import IMPROVEMENTS, SETTLED, improved
from maintgym.exact.pomdp.lower import corners, lower_bound
from maintgym.exact.pomdp.point_based import (
    PlanSet,
    Upper,
    backward_pass,
    choice_allowance,
    free_plans,
    sampled_points,
)
from maintgym.exact.pomdp.problem import BeliefSpace, FactoredPOMDP
from maintgym.exact.pomdp.refinement import grown, surrogate_along
from maintgym.exact.pomdp.sizes import FIRST_BELIEF_POINTS, MAX_WORK, Sizes, sizes_of

TIGHT = 1e-3
"""The default tolerance."""
LOOSE = 1e-2
"""The default tolerance once a round is more work than `PATIENCE`."""
PATIENCE = 40
SLACK = 1 / 20
"""The share of the tolerance that each bound may leave to an unfinished iteration."""

FINE = 1e-4
"""A tolerance of this or less asks for the policy's last digits too, so it is then polished."""
POLISH_GAIN = 0.002
"""Polishing goes on while two rounds gain this share of the tolerance."""
POLISH_WORK = 10
"""The most work for a round of polishing."""

NOTHING = 1e-13
"""An upper bound counts as 0 below this share of the costliest state's cost over the horizon."""
SINGLE_RANGE = 1e-15
"""States' costs any smaller, where the costliest action's is about 1, could underflow."""

NODE_GROWTH = 3
"""Each round of the lower bound allows its joint grid this many times as many nodes."""
POINT_GROWTH = 2
"""Each round of the upper bound samples this many times as many belief points."""
SPARE_WORK, MOST_IMPROVEMENTS = 5, 60
"""A round of the upper bound without a horizon may go on improving, up to either of these."""
LEAST_WORK = 0.01
"""Added to a bound's work for each round that it has had, so that tiny rounds take turns."""

STALL_GAIN = 0.01
"""A bound has stalled if its last two rounds closed under this share of the width."""
STALL_WORK = 2
STALL_ROUNDS, CHEAP_STALL_ROUNDS = 4, 12
"""The rounds that a bound gets before it can stall. It gets more while under `STALL_WORK`."""

Report = Callable[[float, float], None]
"""Takes the lower and the upper bound so far."""


class Ending(enum.IntEnum):
    """Why the tightening stopped."""

    REACHED = enum.auto()
    """The bracket is within the tolerance."""
    LIMIT = enum.auto()
    """Each bound has stalled, or its next round would be too large."""
    ROUNDING = enum.auto()
    """What is left of the width is mostly the allowance for rounding."""
    INTERRUPTED = enum.auto()


class Bracket(NamedTuple):
    """Proven bounds on the optimum, in the problem's unit of cost."""

    lower: float
    upper: float
    vector_sets: list[AlphaVectors]
    """The alpha vectors of a policy that costs at most `upper`."""
    ending: Ending


class _NextRound(NamedTuple):
    """A round that one of the two bounds could have next."""

    work: float
    history: list[float]
    """That bound after each of its rounds so far."""
    run: Callable[[], None]


class _Rounds:
    """Both bounds so far. Each round leaves them valid, even if it is cut short."""

    def __init__(self, problem: FactoredPOMDP, slack: float) -> None:
        """Run the first round of each bound."""
        self.problem = problem
        self._space = BeliefSpace(problem)
        self._slack = slack
        self._sizes = _sizes_with_precision(problem)

        self._point_count = FIRST_BELIEF_POINTS
        self._plans = free_plans(self._space)
        """Without a horizon, the plans that the next round improves."""
        self._guide: list[AlphaVectors] = []
        """The latest policy, even if it has no good bound. It guides the next points and grids."""
        self.best = self._next_upper()
        self._uppers = [self.best.bound]

        self._grid = lower_bound(problem, corners(problem), None, slack)
        self._nodes = max(self._grid.values.size, min(5**problem.components, 1_000))
        """The most nodes that the grid may have. It starts at about five points a component."""
        self._grid_is_complete = False
        """Whether refinement found no point worth adding."""
        self.lowers = [self._grid.bound]

    @property
    def rounding(self) -> float:
        """The width below which the allowance for rounding is much of it."""
        problem = self.problem
        # Without a horizon, the costliest state's rounding is added to every state's cost.
        shift = 4 * problem.unit_roundoff * problem.horizon * float(self._plans.alphas.max())
        # `choice_allowance` is a factor just above 1, for choosing plans on rounded numbers.
        allowance = (choice_allowance(problem) - 1) * self.best.bound + shift
        # Single precision gives up early, since double precision can take over.
        return allowance * (4 if problem.precision is np.float32 else 2)

    def next_round(self) -> _NextRound | None:
        """Return the cheaper of the two bounds' next rounds, or None if neither would help."""
        upper_work = self._sizes.upper_work(POINT_GROWTH * self._point_count)
        rounds = [
            _NextRound(work=self._lower_work(), history=self.lowers, run=self._raise_lower),
            _NextRound(work=upper_work, history=self._uppers, run=self._cut_upper),
        ]
        affordable = [each for each in rounds if each.work <= MAX_WORK]
        if all(self._has_stalled(each) for each in affordable):
            return None
        return min(affordable, key=lambda each: each.work + LEAST_WORK * len(each.history))

    def _lower_work(self) -> float:
        """Return the work of the lower bound's next round, or infinity if it has nothing to add."""
        if self._grid_is_complete:
            return math.inf
        # The most points in one component's grid, if all the grids grow by the same factor.
        widest = max(self._grid.values.shape) * NODE_GROWTH ** (1 / self.problem.components)
        return self._sizes.lower_work(NODE_GROWTH * self._nodes, widest, self._grid.sweeps)

    def _has_stalled(self, upcoming: _NextRound) -> bool:
        """Return whether the bound that would have this round has all but stopped moving."""
        history = upcoming.history
        if len(history) < (CHEAP_STALL_ROUNDS if upcoming.work < STALL_WORK else STALL_ROUNDS):
            return False
        width = self.best.bound - self.lowers[-1]
        return abs(history[-1] - history[-3]) < STALL_GAIN * width

    def _raise_lower(self) -> None:
        """Refine the grids where the latest policy's values curve most, and solve on them."""
        problem = self.problem
        # One grid serves all periods. An early period's values stand for them.
        early = self._guide[len(self._guide) // 4]
        surrogates = [
            surrogate_along(self._space, early, self._points, component)
            for component in range(problem.components)
        ]
        self._nodes *= NODE_GROWTH
        grids = grown(problem, self._grid, surrogates, self._nodes)
        if math.prod(len(grid.points) for grid in grids) == self._grid.values.size:
            self._grid_is_complete = True
            return
        self._grid = lower_bound(problem, grids, self._grid, self._slack)
        self.lowers.append(max(self.lowers[-1], self._grid.bound))

    def _cut_upper(self) -> None:
        """Plan at more belief points, and keep the new policy if its bound is lower."""
        self._point_count *= POINT_GROWTH
        upper = self._next_upper()
        if upper.bound < self.best.bound:
            self.best = upper
        self._uppers.append(self.best.bound)
        self._grid_is_complete = False  # the new plans may show curvature that the old did not

    def _next_upper(self) -> Upper:
        """Sample belief points under the guide, and plan at them. The result is the new guide."""
        points = sampled_points(self._space, self._guide, self._point_count)
        self._points = points
        if self.problem.periods:
            upper = backward_pass(self._space, points, self.problem.periods)
            self._guide = upper.vector_sets
            return upper

        # A long life needs many backups to be seen through, which cheap rounds can afford.
        affordable = IMPROVEMENTS * SPARE_WORK / self._sizes.upper_work(len(points))
        most = int(np.clip(affordable, IMPROVEMENTS, MOST_IMPROVEMENTS))
        upper, self._plans = improved(self._space, points, self._plans, self._slack, most)
        self._guide = [self._plans.vectors]
        return upper

    def polish(self, gain: float) -> None:
        """Cut the upper bound in double precision, while two cheap rounds gain this share of it."""
        self.problem = dataclasses.replace(self.problem, precision=np.float64)
        self._space = BeliefSpace(self.problem)
        # Improvement stops at `SETTLED` times the slack, so it now stops at `gain`.
        self._slack = gain / SETTLED
        self._sizes = _sizes_with_precision(self.problem)
        vectors = self._plans.vectors
        self._plans = PlanSet(
            vectors=vectors._replace(tables=vectors.tables.astype(float)),
            alphas=self._plans.alphas.astype(float),
        )

        self._point_count //= POINT_GROWTH  # so that the first round is as large as the last was
        earlier = [math.inf, math.inf]
        while (
            self.best.bound < earlier[-2] * (1 - gain)
            and self._sizes.upper_work(POINT_GROWTH * self._point_count) <= POLISH_WORK
        ):
            earlier.append(self.best.bound)
            self._cut_upper()


def _sizes_with_precision(problem: FactoredPOMDP) -> Sizes:
    sizes = sizes_of(problem.likelihoods, problem.initial, problem.periods, problem.discount)
    return sizes._replace(number_bytes=np.dtype(problem.precision).itemsize)


def bracket(problem: FactoredPOMDP, tolerance: float | None, report: Report) -> Bracket:
    """Bound the optimum from both sides, to within the `tolerance` or else the default.

    `report` is given the bounds after each round. Ctrl-C ends it, once there is a bracket. Single
    precision is twice as fast and half as large, so it serves until its rounding shows.
    """
    slack = SLACK * min(tolerance or TIGHT, LOOSE)
    in_double = dataclasses.replace(problem, precision=np.float64)
    if 0 < problem.state_costs.max() < SINGLE_RANGE:
        return _tightened(_Rounds(in_double, slack), tolerance, report)

    rough = _tightened(_Rounds(problem, slack), tolerance, report)
    if rough.ending is not Ending.ROUNDING:
        return rough

    try:
        fine = _tightened(_Rounds(in_double, slack), tolerance, report)
    except KeyboardInterrupt:  # it came before the first bracket in double precision
        return rough._replace(ending=Ending.INTERRUPTED)
    better = min(rough, fine, key=lambda each: each.upper)
    return better._replace(lower=max(rough.lower, fine.lower), ending=fine.ending)


def _tightened(rounds: _Rounds, tolerance: float | None, report: Report) -> Bracket:
    """Run the rounds, polish the policy if the tolerance is fine, and return the bracket."""
    try:
        ending = _run_rounds(rounds, tolerance, report)
        if ending is Ending.REACHED and tolerance and tolerance <= FINE:
            rounds.polish(POLISH_GAIN * tolerance)
    except KeyboardInterrupt:
        ending = Ending.INTERRUPTED
    return Bracket(
        lower=float(rounds.lowers[-1]),
        upper=float(rounds.best.bound),
        vector_sets=rounds.best.vector_sets,
        ending=ending,
    )


def _run_rounds(rounds: _Rounds, tolerance: float | None, report: Report) -> Ending:
    """Run one round after another, until there is a reason to stop. Return that reason."""
    negligible = NOTHING * rounds.problem.horizon * rounds.problem.state_costs.max()
    while True:
        lower, upper = rounds.lowers[-1], rounds.best.bound
        report(lower, upper)
        upcoming = rounds.next_round()
        is_costly = upcoming is None or upcoming.work > PATIENCE
        enough = tolerance or (LOOSE if is_costly else TIGHT)
        if upper <= max(lower * (1 + enough), negligible):
            return Ending.REACHED
        if upper - lower <= rounds.rounding:
            return Ending.ROUNDING
        if upcoming is None:
            return Ending.LIMIT
        upcoming.run()


def to_arrays(found: Bracket) -> Arrays | None:
    """Pack a bracket for the cache. An interrupted one gives None, since it is not the answer."""
    if found.ending is Ending.INTERRUPTED:
        return None
    arrays = {"summary": np.array([found.lower, found.upper, found.ending])}
    for name in AlphaVectors._fields:
        arrays |= packed(name, [getattr(vectors, name) for vectors in found.vector_sets])
    return arrays


def from_arrays(arrays: Arrays) -> Bracket:
    """Rebuild the bracket that `to_arrays` packed."""
    lower, upper, ending = arrays["summary"].tolist()
    by_field = [unpacked(name, arrays) for name in AlphaVectors._fields]
    vector_sets = list(map(AlphaVectors, *by_field))
    return Bracket(lower=lower, upper=upper, vector_sets=vector_sets, ending=Ending(ending))
