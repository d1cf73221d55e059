"""The value of any one decision of the condition model, from the optimal table."""

from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.rescheduling import ATTEMPT
from maintgym.exact.models.condition_rescheduling.grid import Grid
from maintgym.exact.models.condition_rescheduling.induction import WearTable
from maintgym.exact.renewal.discounting import uncut


@jit
def _expected(
    moves: np.ndarray, values: np.ndarray, wait: np.ndarray, level: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """For each row, the mean value after its wait."""
    means = np.empty(len(cell))
    for row in range(len(cell)):
        ahead = values[level[row], cell[row] :]
        means[row] = moves[wait[row], : len(ahead)] @ ahead
    return means


def _after_wait(
    grid: Grid,
    table: WearTable,
    rate: float,
    state: SimpleNamespace,
    level: np.ndarray,
    waits: np.ndarray,
) -> np.ndarray:
    """W of the solver's equations, at given waits."""
    indices, shares = grid.bracket(waits)
    grid.prepare(indices.ravel())
    cell, new, total = table.cell(state.wear), np.flatnonzero(state.new), np.zeros(len(waits))
    for wait, share in zip(indices.T.copy(), shares.T, strict=True):
        later = _expected(grid.moves, table.values, wait, level, cell)
        if len(new):
            used, same = np.unique(wait[new], return_inverse=True)
            later[new] = (grid.from_new(used) @ table.values[0])[same]
        cost = grid.wait_cost[wait, np.where(state.new, -1, cell)]
        total += share * (cost - rate * grid.lengths[wait] + later)
    return total


def pair_values(
    grid: Grid,
    table: WearTable,
    rate: float,
    state: SimpleNamespace,
    free: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """`free` is the chance that an attempt succeeds in each state."""
    model, (operation, waits) = grid.model, grid.model.decode(actions)
    level = table.level(state.refusals + (operation == ATTEMPT))
    waiting = _after_wait(grid, table, rate, state, level, waits)
    return np.select(
        [operation == LEAVE, operation == ATTEMPT],
        [
            model.inspection_cost * uncut(model, waits) + waiting,
            free * model.pm_cost + (1 - free) * (model.reschedule_cost + waiting),
        ],
        model.pm_cost + model.shutdown_cost,
    )
