"""Follows any policy through the grid, an age at a time.

Ages and waits are in ticks: the wait of index w leads from age t to age t + w + 1. An action's
number is operation * waits + w.

A level is a block of counts of refused attempts at PM, which share one policy. A cell is an
interval of wear. A wait follows leaving the unit or a refusal; otherwise PM has ended the cycle.

By level, `levels.free` is the probability that an attempt finds the machine free, and so succeeds.
`levels.onward` is the probability that it is refused, and that this leads to the next level.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import choices
from maintgym.exact.models.condition_rescheduling.base import CycleTotals
from maintgym.exact.models.condition_rescheduling.levels import Levels
from maintgym.exact.models.condition_rescheduling.pieces import action_summary, jumps_between
from maintgym.exact.models.condition_rescheduling.unlike.grid import AgeGrid
from maintgym.exact.models.condition_rescheduling.unlike.induction import AgeTable

NEGLIGIBLE = 1e-12
"""A state that is reached with less probability is dropped."""
PIECES = 16
"""Where the policy switches, a cell is asked at so many points."""


class AgeDecisions(NamedTuple):
    """At one age, a row for each piece of a cell and each action that may be played there."""

    level: np.ndarray
    cell: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    mass: np.ndarray
    """The probability that a cycle makes the decision."""


class AgeVisits(NamedTuple):
    """A policy's decisions at one age, and what they add to a cycle."""

    rows: AgeDecisions
    totals: CycleTotals


def decisions(
    grid: AgeGrid, levels: Levels, policy: Act, age: int, level: np.ndarray, cell: np.ndarray
) -> AgeDecisions:
    """Return what the policy does in these states. `mass` is for now each row's share of its cell.

    The states must come in order of level and cell. The policy is asked at each cell's middle, and
    again at several points in a cell where it may switch.
    """
    model = grid.model
    widths = np.diff(grid.edges)

    def ask(
        level: np.ndarray, cell: np.ndarray, place: np.ndarray | float
    ) -> tuple[np.ndarray, AgeDecisions]:
        """Ask at a `place` from 0 to 1 within each cell. Return each row's state, and the rows."""
        wear = grid.edges[cell] + place * widths[cell]
        seen = model.observe(wear=wear, refusals=levels.middle[level], age=age * model.tick)
        states, actions, probabilities = choices(model, seen, policy(seen))
        return states, AgeDecisions(
            level=level[states],
            cell=cell[states],
            observations=seen[states],
            actions=actions,
            mass=probabilities,
        )

    states, whole = ask(level, cell, 0.5)
    if isinstance(policy, AgeTable) and policy.actions.shape[2] == grid.cells:
        return whole  # it has one action in a cell

    # Split the cells on both sides of a switch, and the two end cells, which lack a neighbour.
    jumps = jumps_between(action_summary(model, states, whole.actions, whole.mass))
    is_at_an_end = (cell == 0) | (cell == grid.cells - 1)
    split = np.append(jumps, False) | np.append(False, jumps) | is_at_an_end
    if not split.any():
        return whole

    places = np.tile(np.arange(0.5, PIECES) / PIECES, np.count_nonzero(split))
    _, pieces = ask(level[split].repeat(PIECES), cell[split].repeat(PIECES), places)
    pieces = pieces._replace(mass=pieces.mass / PIECES)
    kept = ~split[states]
    columns = zip(whole, pieces, strict=True)
    return AgeDecisions(*(np.concatenate([old[kept], new]) for old, new in columns))


class _Arrivals:
    """The probability that is on its way to each of the next ages, by level and cell.

    It is held as spectra over the cells, in which a move is a product. Only the ages that one wait
    can reach are held: age t is at t modulo the number of waits.
    """

    def __init__(self, grid: AgeGrid, level_count: int) -> None:
        self._grid = grid
        self._waits = len(grid.lengths)
        self._level_count = level_count
        self._levels_reached = 1
        self._spectra = np.zeros((self._waits, level_count + 1, grid.fft_size // 2 + 1), complex)

    def send_new(self, wait: np.ndarray, mass: np.ndarray) -> None:
        """Send new units on their first waits, each with its probability `mass`."""
        spectra = fft.rfft(mass[:, None] * self._grid.new_moves[wait], self._grid.fft_size)
        np.add.at(self._spectra[:, 0], (wait + 1) % self._waits, spectra)

    def send(
        self, age: int, wait: np.ndarray, level: np.ndarray, cell: np.ndarray, mass: np.ndarray
    ) -> None:
        """Send each probability `mass` from its `cell` at this `age`, on its `wait` and `level`."""
        grid = self._grid
        going = mass > 0
        if not going.any():
            return

        # All that shares a wait and a level is spread over the cells, and moves as one.
        stride = self._level_count + 1
        groups, group = np.unique((wait * stride + level)[going], return_inverse=True)
        group_wait, group_level = np.divmod(groups, stride)
        places = group * grid.cells + cell[going]
        leaving = np.bincount(places, mass[going], len(groups) * grid.cells)
        leaving = leaving.reshape(len(groups), -1)

        moves = grid.moves[age, group_wait]
        spectra = fft.rfft(leaving, grid.fft_size) * fft.rfft(moves, grid.fft_size)
        self._spectra[(age + group_wait + 1) % self._waits, group_level] += spectra
        reached = max(self._levels_reached, group_level.max() + 1)
        self._levels_reached = min(reached, self._level_count)

    def take(self, age: int) -> np.ndarray | None:
        """Remove and return the probability at this age by level and cell, or None if it is 0."""
        due = self._spectra[age % self._waits, : self._levels_reached]
        if not due.any():
            return None
        probability = fft.irfft(due, self._grid.fft_size)[:, : self._grid.cells]
        due[:] = 0
        return probability


def occupancy(grid: AgeGrid, levels: Levels, policy: Act) -> Iterator[AgeVisits]:
    """Yield a policy's decisions in one cycle: for a new unit, and then at each age it reaches."""
    arrivals = _Arrivals(grid, len(levels.free))
    first = _first_visit(grid, policy, arrivals)
    yield first

    no_rows = AgeDecisions(*(column[:0] for column in first.rows))
    for age in range(1, grid.ages + len(grid.lengths)):
        here = arrivals.take(age)
        if here is None:
            continue
        # A wait may lead past the grid's oldest age. All that arrives there counts as dropped.
        level, cell = np.nonzero((here > NEGLIGIBLE) & (age < grid.ages))
        dropped = max(here.sum() - here[level, cell].sum(), 0)
        if not len(cell):
            totals = CycleTotals(cost=0, time=0, maintained=0, longest_waits=0, dropped=dropped)
            yield AgeVisits(no_rows, totals)
            continue

        rows = decisions(grid, levels, policy, age, level, cell)
        rows = rows._replace(mass=rows.mass * here[rows.level, rows.cell])
        totals = _play(grid, levels, age, rows, arrivals)
        yield AgeVisits(rows, totals._replace(dropped=dropped))


def _first_visit(grid: AgeGrid, policy: Act, arrivals: _Arrivals) -> AgeVisits:
    """Play the policy on a new unit, which can only wait, and send that on to `arrivals`."""
    seen = grid.model.observe(new=[1])
    zeros, wait, mass = choices(grid.model, seen, policy(seen))  # every choice is of row 0
    # Leaving is operation 0, so each action's number is also the index of its wait.
    arrivals.send_new(wait, mass)
    rows = AgeDecisions(level=zeros, cell=zeros, observations=seen[zeros], actions=wait, mass=mass)
    totals = CycleTotals(
        cost=mass @ (grid.inspection_cost + grid.new_cost)[wait],
        time=mass @ grid.lengths[wait],
        maintained=0,
        longest_waits=mass @ (wait == len(grid.lengths) - 1),
        dropped=0,
        inspection_cost=mass @ grid.inspection_cost[wait],
        repairs=mass @ grid.new_found_failed(wait),
    )
    return AgeVisits(rows, totals)


def _play(
    grid: AgeGrid, levels: Levels, age: int, rows: AgeDecisions, arrivals: _Arrivals
) -> CycleTotals:
    """Return what one age's decisions add to a cycle, and send the waiting units to `arrivals`."""
    model = grid.model
    waits = len(grid.lengths)
    level, cell, _, actions, mass = rows
    operation, wait = np.divmod(actions, waits)

    left = mass * (operation == LEAVE)
    tried = mass * (operation == ATTEMPT)
    refused = tried * (1 - levels.free[level])
    onward = tried * levels.onward[level]
    waiting = left + refused
    # Each row sends some on its own level, and some on the next.
    arrivals.send(
        age,
        wait=np.append(wait, wait),
        level=np.append(level, level + 1),
        cell=np.append(cell, cell),
        mass=np.append(waiting - onward, onward),
    )

    maintained = (mass - waiting).sum()
    forced = mass @ (operation == FORCE)
    inspection_cost = left @ grid.inspection_cost[wait]
    cost = (
        inspection_cost
        + waiting @ grid.wait_cost[age, wait, cell]
        + model.reschedule_cost * refused.sum()
        + model.shutdown_cost * forced
        + model.pm_cost * maintained
    )
    return CycleTotals(
        cost=cost,
        time=waiting @ grid.lengths[wait],
        maintained=maintained,
        longest_waits=waiting @ (wait == waits - 1),
        dropped=0,
        forced=forced,
        refusals=refused.sum(),
        inspection_cost=inspection_cost,
        repairs=waiting @ grid.found_failed(age, wait, cell),
    )
