"""The condition model's dynamic programme, backwards over refusals and wear."""

from dataclasses import dataclass

import numpy as np

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.engine.compiling import jit
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.exact.models.condition_rescheduling.grid import Grid
from maintgym.exact.models.condition_rescheduling.levels import Levels

BLOCK = 32  # cells


@dataclass(frozen=True, eq=False)
class WearTable:
    """An operation, a wait and a value for each level of refusals and cell of wear."""

    model: ConditionRescheduling
    first_counts: np.ndarray
    operations: np.ndarray
    waits: np.ndarray
    values: np.ndarray
    opening_wait: float
    opening_value: float

    def level(self, refusals: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first_counts, refusals, side="right") - 1

    def cell(self, wear: np.ndarray) -> np.ndarray:
        cells = self.values.shape[1]
        return np.minimum((wear / self.model.failure_level * cells).astype(int), cells - 1)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.model.read(observations)
        level, cell = self.level(state.refusals), self.cell(state.wear)
        operation = np.where(state.new, LEAVE, self.operations[level, cell])
        return self.model.action(
            operation, np.where(state.new, self.opening_wait, self.waits[level, cell])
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
    operations, chosen, values = (
        np.zeros(shape, np.int64),
        np.zeros(shape, np.int64),
        np.zeros(shape),
    )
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
            for w in range(waits):  # dividing solves for the chance of staying in the cell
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


def improve(grid: Grid, levels: Levels, rate: float) -> WearTable:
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
    opening = grid.inspection_cost[options] + wait_value[-1] + grid.from_new(options) @ values[0]
    first = opening.argmin()
    return WearTable(
        model, levels.first, operations, waits[chosen], values, waits[first], opening[first]
    )
