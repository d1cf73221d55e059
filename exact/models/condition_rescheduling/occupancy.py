"""Follows any policy through the grid, a level of refusals at a time: its visits and its values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import LEAVE, RenewalModel
from maintgym.envs.engine.compiling import COMPILE_OPTIONS, jit
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import choices
from maintgym.exact.models.condition_rescheduling.grid import Levels, WearGrid
from maintgym.exact.models.condition_rescheduling.induction import WearTable

JUMP = (
    0.01  # a smaller change in a probability, or in the log of the wait, is a drift and no switch
)
BISECTIONS = 10  # which place a switch to a thousandth of a cell


class LevelVisits(NamedTuple):
    """One level's decisions: a row for each cell, operation and wait. Level -1 is a new machine."""

    level: int
    cell: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    wait: np.ndarray
    """As an index into the grid's waits."""
    mass: np.ndarray
    stay: np.ndarray
    onward: np.ndarray
    """The probabilities that the wait is made on this level, and on the next."""
    cost: np.ndarray
    time: np.ndarray


def _spread_flow(
    inflow: np.ndarray,
    starts: np.ndarray,
    wait: np.ndarray,
    stay: np.ndarray,
    onward: np.ndarray,
    moves: np.ndarray,
    outflow: np.ndarray,
) -> None:
    """Turn `inflow` into each cell's visits, and add the flow to the next level to `outflow`.

    `starts` has each cell's first row. Wear only rises, so one pass does.
    """
    cells, visits = len(inflow), inflow
    for i in range(cells):
        again = 0.0
        for row in range(starts[i], starts[i + 1]):
            again += stay[row] * moves[wait[row], 0]
        visits[i] = here = visits[i] / (1 - again)
        later, beyond = visits[i + 1 :], outflow[i:]
        for row in range(starts[i], starts[i + 1]):
            probabilities = moves[wait[row]]
            if stay[row] > 0:
                for d in range(len(later)):
                    later[d] += here * stay[row] * probabilities[d + 1]
            if onward[row] > 0:
                for d in range(len(beyond)):
                    beyond[d] += here * onward[row] * probabilities[d]


_spread = jit(_spread_flow, **COMPILE_OPTIONS)


def _action_summary(grid: WearGrid, seen: np.ndarray, policy: Act) -> np.ndarray:
    return action_summary(grid.model, *choices(grid.model, seen, policy(seen)))


def action_summary(
    model: RenewalModel, rows: np.ndarray, actions: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """For each state of a policy's `Choices`, three numbers that jump where the policy does."""
    operation, wait = model.decode(actions)
    parts = operation == ATTEMPT, operation == FORCE, np.log(wait) * (operation != FORCE)
    return np.column_stack([np.bincount(rows, probabilities * part) for part in parts])


def _switches(
    grid: WearGrid,
    policy: Act,
    refusals: float,
    points: np.ndarray,
    summary: np.ndarray,
    jumps: np.ndarray,
) -> np.ndarray:
    """Where the policy switches, between each of the points at `jumps` and the next."""
    low, width = points[jumps], np.diff(points)[jumps]
    # A call costs as much as some hundred rows, so a few switches are halved five times at once.
    halvings = 5 if len(jumps) <= 16 else 2 if len(jumps) <= 200 else 1
    for _ in range(BISECTIONS // halvings):
        width = width / 2**halvings
        inner = low[:, None] + width[:, None] * np.arange(1, 2**halvings)
        seen = grid.model.observe(wear=inner.ravel(), refusals=refusals)
        found = _action_summary(grid, seen, policy).reshape(*inner.shape, -1)
        from_low, from_high = (abs(found - summary[k, None]).sum(-1) for k in (jumps, jumps + 1))
        low = low + width * (from_low <= from_high).cumprod(axis=1).sum(axis=1)
    return low + width / 2


def _pieces(
    grid: WearGrid, policy: Act, refusals: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the cells into pieces with one action each: their cells, shares and observations.

    The policy is asked twice in each cell. Where two neighbours differ, bisection finds the switch.
    """
    model, top = grid.model, grid.edges[-1]
    if isinstance(policy, WearTable) and policy.values.shape[1] == grid.cells:
        seen = model.observe(wear=(grid.edges[1:] + grid.edges[:-1]) / 2, refusals=refusals)
        return np.arange(grid.cells), np.ones(grid.cells), seen  # it has one action in a cell
    points = (np.arange(2 * grid.cells) + 0.5) * top / (2 * grid.cells)
    points = np.concatenate([[top * 1e-7], points, [top * (1 - 1e-7)]])
    seen = model.observe(wear=points, refusals=refusals)
    summary = _action_summary(grid, seen, policy)
    jumps = np.flatnonzero(abs(np.diff(summary, axis=0)).max(axis=1) > JUMP)
    switches = (points[:-1] + points[1:]) / 2
    if len(jumps):
        switches[jumps] = _switches(grid, policy, refusals, points, summary, jumps)
    # A switch that bisection puts on a cell's edge lies exactly there.
    switches = switches / grid.edges[1]
    switches = np.where(abs(switches - np.rint(switches)) < 1e-3, np.rint(switches), switches)
    cuts = np.union1d(np.arange(grid.cells + 1), switches)
    middles = (cuts[1:] + cuts[:-1]) / 2
    return middles.astype(int), np.diff(cuts), seen[np.searchsorted(switches, middles)]


def _decisions(
    grid: WearGrid,
    levels: Levels,
    policy: Act,
    level: int,
    cell: np.ndarray,
    share: np.ndarray,
    seen: np.ndarray,
) -> LevelVisits:
    """What the policy does in each piece. `mass` is, for now, each row's share of its cell."""
    model = grid.model
    pieces, actions, probabilities = choices(model, seen, policy(seen))
    operation, waits = model.decode(actions)
    indices, shares = grid.bracket(waits)
    row, side = np.nonzero(shares)
    piece, operation, wait = pieces[row], operation[row], indices[row, side]
    grid.prepare(wait)

    left, tried, forced = operation == LEAVE, operation == ATTEMPT, operation == FORCE
    refused, onward = tried * (1 - levels.free[level]), tried * levels.onward[level]
    waiting = left + refused
    cost = (
        grid.inspection_cost[wait] * left
        + model.reschedule_cost * refused
        + model.shutdown_cost * forced
        + model.pm_cost * (1 - waiting)
        + grid.wait_cost[wait, cell[piece]] * waiting
    )
    mass = share[piece] * probabilities[row] * shares[row, side]
    stay, time = np.maximum(waiting - onward, 0), grid.lengths[wait] * waiting
    return LevelVisits(
        level, cell[piece], seen[piece], actions[row], wait, mass, stay, onward, cost, time
    )


def occupancy(grid: WearGrid, levels: Levels, policy: Act) -> Iterator[LevelVisits]:
    new = _decisions(
        grid, levels, policy, -1, np.array([-1]), np.ones(1), grid.model.observe(new=[1])
    )
    yield new
    yield from _onwards(grid, levels, policy, 0, new.mass @ grid.from_new(new.wait))


def _onwards(
    grid: WearGrid, levels: Levels, policy: Act, first: int, inflow: np.ndarray
) -> Iterator[LevelVisits]:
    """From the level `first`, for as long as any of `inflow` is left."""
    for level, refusals in enumerate(levels.middle[first:], start=first):
        rows = _decisions(grid, levels, policy, level, *_pieces(grid, policy, refusals))
        stay, onward = rows.mass * rows.stay, rows.mass * rows.onward
        visits, inflow = inflow, np.zeros(grid.cells)
        starts = np.searchsorted(rows.cell, np.arange(grid.cells + 1))
        _spread(visits, starts, rows.wait, stay, onward, grid.moves, inflow)
        yield rows._replace(mass=rows.mass * visits[rows.cell])
        if inflow.sum() < 1e-12:
            return


@jit
def _gather(
    net: np.ndarray,
    cell: np.ndarray,
    wait: np.ndarray,
    stay: np.ndarray,
    onward: np.ndarray,
    moves: np.ndarray,
    above: np.ndarray,
) -> np.ndarray:
    """One level's values, from the top cell down, given those of the level `above`."""
    values, total, again = np.zeros(len(above)), 0.0, 0.0
    for row in range(len(cell) - 1, -1, -1):
        i, probabilities = cell[row], moves[wait[row]]
        total, again = total + net[row], again + stay[row] * probabilities[0]
        for d in range(len(above) - i):  # `values[i]` is still 0
            total += probabilities[d] * (stay[row] * values[i + d] + onward[row] * above[i + d])
        if row == 0 or cell[row - 1] != i:
            values[i], total, again = total / (1 - again), 0.0, 0.0
    return values


def policy_values(grid: WearGrid, levels: Levels, policy: Act, rate: float, top: int) -> np.ndarray:
    """By level and cell, the policy's expected cost less rate * time, to the end of the cycle.

    They hold up to the level `top`. The levels that it cannot reach from there are left at 0.
    """
    onwards = _onwards(grid, levels, policy, top, np.full(grid.cells, 1 / grid.cells))
    values = np.zeros((len(levels.middle) + 1, grid.cells))
    for level in range(max(rows.level for rows in onwards), -1, -1):
        rows = _decisions(grid, levels, policy, level, *_pieces(grid, policy, levels.middle[level]))
        net, stay, onward = rows.mass * [rows.cost - rate * rows.time, rows.stay, rows.onward]
        above = values[level + 1]
        values[level] = _gather(net, rows.cell, rows.wait, stay, onward, grid.moves, above)
    return values[:-1]
