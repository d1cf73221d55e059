"""The condition model's dynamic programme, backwards over refusals and wear."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.exact.models.condition_rescheduling.grid import Levels, WearGrid
from maintgym.exact.renewal.discounting import discount_factor

BLOCK = 32  # cells


def level_of(first_counts: np.ndarray, refusals: np.ndarray) -> np.ndarray:
    return np.searchsorted(first_counts, refusals, side="right") - 1


@dataclass(frozen=True, eq=False)
class WearTable:
    """An operation, a wait and a value for each level of refusals and cell of wear."""

    model: ConditionRescheduling
    first_counts: np.ndarray
    operations: np.ndarray
    waits: np.ndarray
    values: np.ndarray
    first_wait: float
    initial_value: float

    def level(self, refusals: np.ndarray) -> np.ndarray:
        return level_of(self.first_counts, refusals)

    def cell(self, wear: np.ndarray) -> np.ndarray:
        cells = self.values.shape[1]
        return np.minimum((wear / self.model.failure_level * cells).astype(int), cells - 1)

    def values_at(self, state: SimpleNamespace) -> np.ndarray:
        return self.values[self.level(state.refusals), self.cell(state.wear)]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.model.read(observations)
        level, cell = self.level(state.refusals), self.cell(state.wear)
        operation = np.where(state.new, LEAVE, self.operations[level, cell])
        return self.model.action(
            operation, np.where(state.new, self.first_wait, self.waits[level, cell])
        )


@jit
def _from_beyond(moves: np.ndarray, values: np.ndarray, first: int, stop: int) -> np.ndarray:
    """For cells `first` to `stop` and each wait, the expected value from cells beyond them.

    That is nearly all of the work, and as one matrix product it is several times faster.
    """
    shifted = np.zeros((stop - first, len(values) - first))
    for i in range(first, stop):
        for target in range(stop, len(values)):
            shifted[i - first, target - i] = values[target]
    return shifted @ moves[: len(values) - first]


@jit
def _induce(
    moves: np.ndarray,
    wait_value: np.ndarray,
    free: np.ndarray,
    onward: np.ndarray,
    inspection_cost: np.ndarray,
    reschedule_cost: float,
    pm_cost: float,
    force_cost: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`moves` and `wait_value`, the value of a wait by itself, have a column for each wait."""
    cells, waits = wait_value.shape
    shape = len(free), cells
    operations = np.zeros(shape, np.int64)
    chosen = np.zeros(shape, np.int64)
    values = np.zeros(shape)
    waiting = np.zeros((cells, waits))  # the value of each wait on the level above, then on this
    for k in range(len(free) - 1, -1, -1):
        stay = max(1 - free[k] - onward[k], 0.0)
        price = free[k] * pm_cost + (1 - free[k]) * reschedule_cost
        for i in range(cells - 1, -1, -1):
            if (cells - 1 - i) % BLOCK == 0:
                stop, first = i + 1, max(i + 1 - BLOCK, 0)
                beyond = _from_beyond(moves, values[k], first, stop)
            here = beyond[i - first]
            for w in range(waits):  # an array expression takes a second longer to compile
                here[w] += wait_value[i, w]
            for d in range(1, stop - i):
                value = values[k, i + d]
                for w in range(waits):
                    here[w] += moves[d, w] * value
            best, operations[k, i] = force_cost, FORCE
            for w in range(waits):  # dividing solves for the probability of staying in the cell
                leave = (inspection_cost[w] + here[w]) / (1 - moves[0, w])
                attempt = (price + stay * here[w] + onward[k] * waiting[i, w]) / (
                    1 - stay * moves[0, w]
                )
                if leave < best:
                    best, operations[k, i], chosen[k, i] = leave, LEAVE, w
                if attempt < best:
                    best, operations[k, i], chosen[k, i] = attempt, ATTEMPT, w
            values[k, i] = best
            for w in range(waits):
                waiting[i, w] = here[w] + moves[0, w] * best
    return operations, chosen, values


def improve(grid: WearGrid, levels: Levels, rate: float) -> WearTable:
    model, options = grid.model, grid.candidates
    grid.prepare(options)
    waits = grid.waits[options]
    wait_value = grid.wait_cost[options].T - rate * grid.lengths[options]
    operations, chosen, values = _induce(
        np.ascontiguousarray(grid.moves[options].T),
        np.ascontiguousarray(wait_value[:-1]),
        levels.free,
        levels.onward,
        grid.inspection_cost[options],
        model.reschedule_cost,
        model.pm_cost,
        model.pm_cost + model.shutdown_cost,
    )
    initial = grid.inspection_cost[options] + wait_value[-1] + grid.from_new(options) @ values[0]
    first = initial.argmin()
    return WearTable(
        model, levels.first, operations, waits[chosen], values, waits[first], initial[first]
    )


@jit
def expected_values(
    moves: np.ndarray, values: np.ndarray, wait: np.ndarray, level: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """For each row, the mean value after its wait."""
    means = np.empty(len(cell))
    for row in range(len(cell)):
        ahead = values[level[row], cell[row] :]
        means[row] = moves[wait[row], : len(ahead)] @ ahead
    return means


def _after_wait(
    grid: WearGrid,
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
        later = expected_values(grid.moves, table.values, wait, level, cell)
        if len(new):
            used, same = np.unique(wait[new], return_inverse=True)
            later[new] = (grid.from_new(used) @ table.values[0])[same]
        cost = grid.wait_cost[wait, np.where(state.new, -1, cell)]
        total += share * (cost - rate * grid.lengths[wait] + later)
    return total


def pair_values(
    grid: WearGrid,
    table: WearTable,
    rate: float,
    state: SimpleNamespace,
    free: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """`free` is the probability that an attempt succeeds in each state."""
    model, (operation, waits) = grid.model, grid.model.decode(actions)
    level = table.level(state.refusals + (operation == ATTEMPT))
    waiting = _after_wait(grid, table, rate, state, level, waits)
    return np.select(
        [operation == LEAVE, operation == ATTEMPT],
        [
            model.inspection_cost * discount_factor(model, waits) + waiting,
            free * model.pm_cost + (1 - free) * (model.reschedule_cost + waiting),
        ],
        model.pm_cost + model.shutdown_cost,
    )
