"""Follows any policy through the grid, a level of refusals at a time: its visits and its values.

A level is a block of counts of refused attempts at PM, which share one policy. A cell is an
interval of wear, and a piece is a part of one in which the policy acts alike. A wait follows
leaving the machine or a refusal; otherwise PM has ended the cycle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.engine.compiling import COMPILE_OPTIONS, jit
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import choices
from maintgym.exact.models.condition_rescheduling.grid import WearGrid
from maintgym.exact.models.condition_rescheduling.levels import Levels
from maintgym.exact.models.condition_rescheduling.pieces import Pieces, cut_into_pieces

NEW = -1
"""The level and the cell of a new machine. The grid's costs have their last column for it."""
NEGLIGIBLE = 1e-12
"""A level that is reached with less probability is not followed."""


class LevelVisits(NamedTuple):
    """One level's decisions: a row for each piece of a cell, operation and wait, in cell order."""

    level: int
    cell: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    operation: np.ndarray
    wait: np.ndarray
    """The index of the wait, among the grid's."""
    mass: np.ndarray
    """How often the decision is expected to be made in a cycle."""
    stay: np.ndarray
    """The probability that the wait is made, on this level."""
    onward: np.ndarray
    """The probability that the wait is made, on the next level."""
    cost: np.ndarray
    """The expected cost of making the decision once."""
    time: np.ndarray
    """The expected time that passes after it."""


def _decisions(
    grid: WearGrid, levels: Levels, policy: Act, level: int, pieces: Pieces
) -> LevelVisits:
    """Return what the policy does in each piece. `mass` is for now each row's share of its cell."""
    model = grid.model
    seen = pieces.observations
    chosen = choices(model, seen, policy(seen))
    operation, waits = model.decode(chosen.actions)

    # A wait between two of the grid's gets a row for each.
    indices, shares = grid.bracket(waits)
    # `choice` is a row of `chosen`, and `side` is 0 for the wait below and 1 for that above.
    choice, side = np.nonzero(shares)
    piece = chosen.rows[choice]
    cell = pieces.cell[piece]
    operation = operation[choice]
    wait = indices[choice, side]
    grid.prepare(wait)

    left = operation == LEAVE
    tried = operation == ATTEMPT
    forced = operation == FORCE
    refused = tried * (1 - levels.free[level])
    onward = tried * levels.onward[level]
    waiting = left + refused
    cost = (
        grid.inspection_cost[wait] * left
        + model.reschedule_cost * refused
        + model.shutdown_cost * forced
        + model.pm_cost * (1 - waiting)
        + grid.wait_cost[wait, cell] * waiting
    )
    return LevelVisits(
        level=level,
        cell=cell,
        observations=seen[piece],
        actions=chosen.actions[choice],
        operation=operation,
        wait=wait,
        mass=pieces.share[piece] * chosen.probabilities[choice] * shares[choice, side],
        stay=np.maximum(waiting - onward, 0),
        onward=onward,
        cost=cost,
        time=grid.lengths[wait] * waiting,
    )


def _level_decisions(grid: WearGrid, levels: Levels, policy: Act, level: int) -> LevelVisits:
    """Return what the policy does on one level. `mass` is each row's share of its cell."""
    pieces = cut_into_pieces(grid, policy, levels.middle[level])
    return _decisions(grid, levels, policy, level, pieces)


# Forwards: how often each decision is made.


def _spread_flow(
    visits: np.ndarray,
    starts: np.ndarray,
    wait: np.ndarray,
    stay: np.ndarray,
    onward: np.ndarray,
    moves: np.ndarray,
    outflow: np.ndarray,
) -> None:
    """Turn one level's inflow into each cell's visits, in place. Wear only rises: one pass does.

    Args:
        visits: By cell, the flow into this level at first, and the expected visits in the end.
        starts: Each cell's first row of decisions, and then one past the last row.
        wait: By row, the index of its wait.
        stay: By row, the share of a visit to its cell that makes that wait on this level.
        onward: By row, the share that makes it on the next level.
        moves: By wait, the probability of moving up 0, 1, 2... cells.
        outflow: By cell, the flow into the next level, which is added to.
    """
    for cell in range(len(visits)):
        again = 0.0  # the probability that the next visit is to this cell and level too
        for row in range(starts[cell], starts[cell + 1]):
            again += stay[row] * moves[wait[row], 0]
        here = visits[cell] / (1 - again)
        visits[cell] = here

        this_level = visits[cell + 1 :]
        next_level = outflow[cell:]
        for row in range(starts[cell], starts[cell + 1]):
            probabilities = moves[wait[row]]
            if stay[row] > 0:
                for step in range(len(this_level)):
                    this_level[step] += here * stay[row] * probabilities[step + 1]
            if onward[row] > 0:
                for step in range(len(next_level)):
                    next_level[step] += here * onward[row] * probabilities[step]


_spread = jit(_spread_flow, **COMPILE_OPTIONS)


def occupancy(grid: WearGrid, levels: Levels, policy: Act) -> Iterator[LevelVisits]:
    """Yield a policy's decisions in one cycle: for a new machine, and then on each level."""
    new = Pieces(cell=np.array([NEW]), share=np.ones(1), observations=grid.model.observe(new=[1]))
    opening = _decisions(grid, levels, policy, NEW, new)
    yield opening
    inflow = opening.mass @ grid.from_new(opening.wait)
    yield from _onwards(grid, levels, policy, first=0, inflow=inflow)


def _onwards(
    grid: WearGrid, levels: Levels, policy: Act, first: int, inflow: np.ndarray
) -> Iterator[LevelVisits]:
    """Yield the decisions on each level from `first`, while any of the cells' `inflow` is left."""
    visits = inflow
    for level in range(first, len(levels.middle)):
        rows = _level_decisions(grid, levels, policy, level)
        starts = np.searchsorted(rows.cell, np.arange(grid.cells + 1))
        stay = rows.mass * rows.stay
        onward = rows.mass * rows.onward
        outflow = np.zeros(grid.cells)
        _spread(visits, starts, rows.wait, stay, onward, grid.moves, outflow)
        yield rows._replace(mass=rows.mass * visits[rows.cell])
        if outflow.sum() < NEGLIGIBLE:
            return
        visits = outflow


# Backwards: what each state is worth.


@jit
def _level_values(
    net_cost: np.ndarray,
    cell: np.ndarray,
    wait: np.ndarray,
    stay: np.ndarray,
    onward: np.ndarray,
    moves: np.ndarray,
    above: np.ndarray,
) -> np.ndarray:
    """Return one level's values by cell, from the top down, given those of the level `above`.

    The first five arrays are by row of `LevelVisits`. Of them `net_cost`, which is cost less
    rate * time, `stay` and `onward` are weighted by the row's share of its cell. `moves` has, by
    wait, the probability of moving up 0, 1, 2... cells.
    """
    values = np.zeros(len(above))
    total = 0.0
    again = 0.0  # the probability that the next visit is to this cell and level too
    for row in range(len(cell) - 1, -1, -1):
        here = cell[row]
        probabilities = moves[wait[row]]
        total += net_cost[row]
        again += stay[row] * probabilities[0]
        for step in range(len(above) - here):  # `values[here]` is still 0
            there = here + step
            total += probabilities[step] * (stay[row] * values[there] + onward[row] * above[there])
        if row == 0 or cell[row - 1] != here:  # the cell has no more rows
            values[here] = total / (1 - again)
            total = 0.0
            again = 0.0
    return values


def policy_values(grid: WearGrid, levels: Levels, policy: Act, rate: float, top: int) -> np.ndarray:
    """Return, by level and cell, the policy's expected cost less rate * time to the cycle's end.

    They hold up to the level `top`. The levels that it cannot reach from there are left at 0.
    """
    # Flow from every cell of the level `top` shows how many higher levels matter.
    everywhere = np.full(grid.cells, 1 / grid.cells)
    highest = max(rows.level for rows in _onwards(grid, levels, policy, top, everywhere))

    # A spare row of zeros serves as the level above the last.
    values = np.zeros((len(levels.middle) + 1, grid.cells))
    for level in range(highest, -1, -1):
        rows = _level_decisions(grid, levels, policy, level)
        values[level] = _level_values(
            net_cost=rows.mass * (rows.cost - rate * rows.time),
            cell=rows.cell,
            wait=rows.wait,
            stay=rows.mass * rows.stay,
            onward=rows.mass * rows.onward,
            moves=grid.moves,
            above=values[level + 1],
        )
    return values[:-1]
