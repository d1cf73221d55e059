"""Checks the table of a grid against the environment that it was made from.

The environment is played with its own generators, by random and by optimal actions. Then:

1. Each real state must have a discrete part that was listed.
2. At some real states, the outcomes must be the same whether what is ignored has its real values,
   or those that the table was listed with.
3. The real costs must agree with the table's, within their noise.
"""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.exact.models.tabular import TabularSolver
from maintgym.exact.tabulation.branching import UNREPEATABLE, Refusal
from maintgym.exact.tabulation.checks import (
    EXPLORATION,
    LEAST_RELISTED,
    LEAST_STEPS,
    STEPS_A_RELISTING,
    RealStep,
    compare_costs,
)
from maintgym.exact.tabulation.grid.axes import split
from maintgym.exact.tabulation.grid.calls import DiscretePart, left_out
from maintgym.exact.tabulation.grid.listing import GridListing
from maintgym.exact.tabulation.grid.quadrature import FEW_CELLS, mean_of
from maintgym.exact.tabulation.states import Values
from maintgym.exact.tabulation.stepping import StepResult

RELISTING_RUNS = 15_000
"""About the most runs that are spent on listing outcomes again at real states."""
GRID_SLACK = 0.1
"""The share of a step's cost that may be the grid's own error, under actions that are random."""


class _RealState(NamedTuple):
    """A state of the real environment, with the action that was played there."""

    values: Values
    part: int
    action: int


class _GridCheck:
    """One grid's table beside its environment."""

    def __init__(self, listing: GridListing, solver: TabularSolver) -> None:
        self._listing = listing
        self._calls = listing.calls
        self._rng = np.random.default_rng(0)
        self._best: np.ndarray | None = None
        # A table with no optimum is refused last, since a wrong `ignore` may be the cause.
        with contextlib.suppress(InputError):
            self._best = solver.informed.actions
        self._playable = solver.model.playable
        self.visits: list[_RealState] = []
        self.played: list[RealStep] = []
        self.steps = 0

    def _located(self, result: StepResult, last: _RealState | None) -> tuple[int, int | None]:
        """Return the real state's discrete part, and a neighbour on the grid, drawn by its share.

        The neighbour is None if it was never listed, as in a far tail.
        """
        calls = self._calls
        listing = self._listing
        values = calls.tracker.values()
        part, _ = calls.discrete_part(result, values)
        if part not in calls.numbers:
            raise self._unlisted(part, last)
        corners, shares = split(listing.axes, np.array([calls.attributes.read(values)]))
        corner = corners[0, shares.cumsum()[:-1].searchsorted(self._rng.random())]
        number = calls.numbers[part]
        return number, listing.states.get(number * len(listing.points) + int(corner))

    def play(self, most: int, exploration: float) -> None:
        """Play one episode of at most so many steps, and place each on the grid."""
        stepper = self._calls.stepper
        tracker = self._calls.tracker
        result = stepper.reset()
        part, state = self._located(result, last=None)
        for period in range(min(most, stepper.periods or most)):
            allowed = stepper.allowed()
            action = allowed[self._rng.integers(len(allowed))]
            if self._best is not None and state is not None and self._rng.random() >= exploration:
                best = int(self._best[min(period, len(self._best) - 1), state])
                action = best if best in allowed else action
            visit = _RealState(tracker.copied(tracker.values()), part, action)
            result = stepper.step(action)
            self.steps += 1
            part, reached = self._located(result, last=visit)
            if state is not None and reached is not None and self._playable[state, action]:
                pair = state * stepper.actions.count + action
                self.played.append(RealStep(period, pair, reached=reached, cost=result.cost))
            if self._rng.random() < 1 / STEPS_A_RELISTING:
                self.visits.append(visit)
            if result.ended:
                return
            state = reached

    def relist_some(self) -> None:
        """List the outcomes again at real states, in random order, for a set number of runs."""
        most_runs = self._calls.runs + RELISTING_RUNS
        for count, number in enumerate(self._rng.permutation(len(self.visits)), start=1):
            self._relist(self.visits[number])
            if count >= LEAST_RELISTED and self._calls.runs > most_runs:
                return

    def _relist(self, visit: _RealState) -> None:
        """Refuse the table if what is ignored changes the outcomes at a real state."""
        calls = self._calls
        as_listed = calls.values_at(visit.part, calls.attributes.read(visit.values))
        real = mean_of(calls.outcomes(visit.values, visit.action, FEW_CELLS))

        def differs(values: Values) -> bool:
            found = mean_of(calls.outcomes(values, visit.action, FEW_CELLS))
            return not np.allclose(found, real, rtol=1e-6, atol=1e-12)

        if not differs(as_listed):
            return
        blamed = [
            slot.path
            for place, slot in enumerate(calls.tracker.ignored, start=len(calls.tracker.slots))
            if differs((*visit.values[:place], as_listed[place], *visit.values[place + 1 :]))
        ]
        names = " and ".join(blamed) or "something in ignore"
        raise Refusal(f"The environment's steps depend on {names}. Take it out of ignore.")

    def _unlisted(self, part: DiscretePart, last: _RealState | None) -> Refusal:
        """Say why the real environment has reached a discrete part that the grid never did."""
        calls = self._calls
        listed = [each for each in calls.parts if each.state is not None]
        if last:
            with calls.branching():
                self._relist(last)
        names = min((calls.differing(part, each) for each in listed), key=len)
        if names and last:
            return left_out(names)
        if names:
            return Refusal(
                f"After reset, {' and '.join(names)} differs from one episode to the next, in a "
                f"way that no draw explains. Have reset set it; or if no step depends on it, add "
                f"{names} to ignore."
            )
        return Refusal(
            f"When it was played, the environment gave an observation or an end that was not "
            f"listed. {UNREPEATABLE}"
        )


def check(listing: GridListing, solver: TabularSolver) -> None:
    """Play the real environment, and refuse its table if the two disagree."""
    calls = listing.calls
    comparison = _GridCheck(listing, solver)
    calls.survey.put_back()
    calls.survey.seed_generators()
    for exploration in itertools.cycle(EXPLORATION):
        comparison.play(most=LEAST_STEPS // len(EXPLORATION), exploration=exploration)
        if comparison.steps >= LEAST_STEPS:
            break
    with calls.branching():
        comparison.relist_some()
    compare_costs(solver, comparison.played, GRID_SLACK)
