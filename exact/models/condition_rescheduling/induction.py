"""The condition model's dynamic programme, backwards over refusals and wear.

`solver` states the equations: V is a state's value, and W that of waiting from it.

A value is the expected cost less rate * time, to the end of the cycle. A level is a block of counts
of refused attempts at PM, which share one policy. Level 0 has no refusals. Wear only rises, and
past the last cell the machine has failed, so nothing more is to come.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.exact.models.condition_rescheduling.grid import WearGrid
from maintgym.exact.models.condition_rescheduling.levels import Levels, level_of
from maintgym.exact.renewal.discounting import discount_factor

BLOCK = 32
"""How many cells share one matrix product for the moves that lead beyond them all."""


@dataclass(frozen=True, eq=False)
class WearTable:
    """A policy: an operation, a wait and a value for each level of refusals and cell of wear."""

    model: ConditionRescheduling
    first_counts: np.ndarray
    """Each level's lowest count of refusals."""
    operations: np.ndarray
    waits: np.ndarray
    values: np.ndarray
    first_wait: float
    """The wait of a new machine."""
    initial_value: float
    """The value of a new machine."""

    def level(self, refusals: np.ndarray) -> np.ndarray:
        """Return the row for each count of refusals."""
        return level_of(self.first_counts, refusals)

    def cell(self, wear: np.ndarray) -> np.ndarray:
        """Return the column for each amount of wear."""
        cells = self.values.shape[1]
        return np.minimum((wear / self.model.failure_level * cells).astype(int), cells - 1)

    def values_at(self, state: SimpleNamespace) -> np.ndarray:
        """Return the values of a batch of states, as the model reads them from observations."""
        return self.values[self.level(state.refusals), self.cell(state.wear)]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.model.read(observations)
        level = self.level(state.refusals)
        cell = self.cell(state.wear)
        operation = np.where(state.new, LEAVE, self.operations[level, cell])
        wait = np.where(state.new, self.first_wait, self.waits[level, cell])
        return self.model.action(operation, wait)


@jit
def _from_beyond(moves: np.ndarray, values: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Return, for cells `first` to `stop` and each wait, the expected value from later cells.

    `moves` is by cells moved and wait. This is nearly all of the work, and as one matrix product it
    is several times faster.
    """
    shifted = np.zeros((stop - first, len(values) - first))
    for cell in range(first, stop):
        for target in range(stop, len(values)):
            shifted[cell - first, target - cell] = values[target]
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
    """Return the best operations, the indices of the best waits, and V, each by level and cell.

    Args:
        moves: By cells moved and wait, the probability of that move.
        wait_value: By cell and wait, the wait's own cost less rate * time.
        free: By level, the probability that an attempt succeeds.
        onward: By level, the probability that an attempt is refused and leads to the next level.
        inspection_cost: By wait, the cost of the inspection at its end.
        reschedule_cost: The cost of a refusal.
        pm_cost: The cost of PM on a free machine.
        force_cost: The whole cost of forcing PM.
    """
    cells, waits = wait_value.shape
    shape = (len(free), cells)
    operations = np.zeros(shape, np.int64)
    chosen = np.zeros(shape, np.int64)
    values = np.zeros(shape)
    waiting = np.zeros((cells, waits))  # the value of each wait on the level above, then on this
    for level in range(len(free) - 1, -1, -1):
        stay = max(1 - free[level] - onward[level], 0.0)  # refused, and still on this level
        price = free[level] * pm_cost + (1 - free[level]) * reschedule_cost
        for cell in range(cells - 1, -1, -1):
            if (cells - 1 - cell) % BLOCK == 0:
                first, stop = max(cell + 1 - BLOCK, 0), cell + 1
                beyond = _from_beyond(moves, values[level], first, stop)

            # Each wait's value, but for the chance of ending in this very cell.
            moved = beyond[cell - first]
            for w in range(waits):  # an array expression takes a second longer to compile
                moved[w] += wait_value[cell, w]
            for step in range(1, stop - cell):
                value = values[level, cell + step]
                for w in range(waits):
                    moved[w] += moves[step, w] * value

            best = force_cost
            operations[level, cell] = FORCE
            for w in range(waits):  # dividing solves for the probability of staying in the cell
                leave = (inspection_cost[w] + moved[w]) / (1 - moves[0, w])
                one_attempt = price + stay * moved[w] + onward[level] * waiting[cell, w]
                attempt = one_attempt / (1 - stay * moves[0, w])
                if leave < best:
                    best = leave
                    operations[level, cell] = LEAVE
                    chosen[level, cell] = w
                if attempt < best:
                    best = attempt
                    operations[level, cell] = ATTEMPT
                    chosen[level, cell] = w

            values[level, cell] = best
            for w in range(waits):
                waiting[cell, w] = moved[w] + moves[0, w] * best
    return operations, chosen, values


def improve(grid: WearGrid, levels: Levels, rate: float) -> WearTable:
    """Return the policy with the least expected cost less `rate` times time."""
    model = grid.model
    candidates = grid.candidates
    grid.prepare(candidates)
    waits = grid.waits[candidates]
    inspection_cost = grid.inspection_cost[candidates]
    # There is a column for each wait, a row for each cell, and a last row for a new machine.
    wait_value = grid.wait_cost[candidates].T - rate * grid.lengths[candidates]
    from_cells, from_new = wait_value[:-1], wait_value[-1]

    operations, chosen, values = _induce(
        moves=np.ascontiguousarray(grid.moves[candidates].T),
        wait_value=np.ascontiguousarray(from_cells),
        free=levels.free,
        onward=levels.onward,
        inspection_cost=inspection_cost,
        reschedule_cost=model.reschedule_cost,
        pm_cost=model.pm_cost,
        force_cost=model.pm_cost + model.shutdown_cost,
    )

    by_first_wait = inspection_cost + from_new + grid.from_new(candidates) @ values[0]
    first = by_first_wait.argmin()
    return WearTable(
        model=model,
        first_counts=levels.first,
        operations=operations,
        waits=waits[chosen],
        values=values,
        first_wait=waits[first],
        initial_value=by_first_wait[first],
    )


@jit
def expected_values(
    moves: np.ndarray, values: np.ndarray, wait: np.ndarray, level: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """Return the mean value after each of a batch of waits, each from its own cell.

    `wait` picks a row of `moves`, the probabilities of moving up 0, 1, 2... cells. `level` picks a
    row of `values`, which are by cell.
    """
    means = np.empty(len(cell))
    for row in range(len(cell)):
        ahead = values[level[row], cell[row] :]
        means[row] = moves[wait[row], : len(ahead)] @ ahead
    return means


def _wait_values(
    grid: WearGrid,
    table: WearTable,
    rate: float,
    state: SimpleNamespace,
    level: np.ndarray,
    waits: np.ndarray,
) -> np.ndarray:
    """Return W for each state, with its wait given and made on its `level` of refusals."""
    indices, shares = grid.bracket(waits)
    grid.prepare(indices.ravel())
    cell = table.cell(state.wear)
    new = np.flatnonzero(state.new)
    cost_column = np.where(state.new, -1, cell)  # `wait_cost` has a last column for a new machine

    total = np.zeros(len(waits))
    # `bracket` mixes two of the grid's waits. The copy gives the compiled code contiguous rows.
    for wait, share in zip(indices.T.copy(), shares.T, strict=True):  # the waits below, then above
        later = expected_values(grid.moves, table.values, wait, level, cell)
        if len(new):
            used, same = np.unique(wait[new], return_inverse=True)
            later[new] = (grid.from_new(used) @ table.values[0])[same]
        total += share * (grid.wait_cost[wait, cost_column] - rate * grid.lengths[wait] + later)
    return total


def pair_values(
    grid: WearGrid,
    table: WearTable,
    rate: float,
    state: SimpleNamespace,
    free: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """Return the value of each state's action, if the values in `table` hold after it.

    `free` is the probability that an attempt succeeds in each state.
    """
    model = grid.model
    operation, waits = model.decode(actions)
    # An attempt is followed by a wait only if it is refused, which adds one to the count.
    level = table.level(state.refusals + (operation == ATTEMPT))
    waiting = _wait_values(grid, table, rate, state, level, waits)

    leave = model.inspection_cost * discount_factor(model, waits) + waiting
    attempt = free * model.pm_cost + (1 - free) * (model.reschedule_cost + waiting)
    force = model.pm_cost + model.shutdown_cost
    return np.select([operation == LEAVE, operation == ATTEMPT], [leave, attempt], force)
