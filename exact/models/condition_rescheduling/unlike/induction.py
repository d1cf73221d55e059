"""Backward induction in age, over levels of refusals and cells of wear."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import fft

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT
from maintgym.exact.models.condition_rescheduling.grid import Levels
from maintgym.exact.models.condition_rescheduling.induction import expected_values, level_of
from maintgym.exact.models.condition_rescheduling.unlike.grid import AgeGrid, places
from maintgym.exact.renewal.discounting import discount_factor, discounted_length


@dataclass(frozen=True, eq=False)
class AgeTable:
    """An action and a value for each age, level of refusals and cell of wear.

    The values go on past the oldest age, for as far as one wait reaches.
    """

    model: ConditionRescheduling
    first_counts: np.ndarray
    actions: np.ndarray
    values: np.ndarray
    first_action: float
    initial_value: float

    def places(self, state: SimpleNamespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ages, _, cells = self.actions.shape
        age, cell = places(self.model, ages, cells, state.age, state.wear)
        return age, level_of(self.first_counts, state.refusals), cell

    def values_at(self, state: SimpleNamespace) -> np.ndarray:
        return self.values[self.places(state)]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.model.read(observations)
        return np.where(
            state.new, int(self.first_action), self.actions[self.places(state)].astype(int)
        )


def _beyond(grid: AgeGrid, rate: float) -> np.ndarray:
    """By age past the oldest and by cell, the value of longest waits for a mean life, then PM.

    Those waits are what a slow unit gets anyway, so it gains nothing by timing the grid's end.
    """
    model, wear = grid.model, (grid.edges[1:] + grid.edges[:-1]) / 2
    ages = model.tick * (grid.ages + np.arange(len(grid.lengths)))
    shape, known = model.inverse_scale(wear, ages[:, None])
    remaining = (model.failure_level - wear) * shape / known / model.shape_rate
    net = grid.inspection_cost[-1] / grid.lengths[-1] - rate
    return model.pm_cost * discount_factor(model, remaining) + net * discounted_length(
        model, remaining
    )


def backwards(
    grid: AgeGrid, levels: Levels, rate: float, settle: Callable[[int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """The values. `settle` gives an age's from those of its actions, by action, level and cell."""
    model, waits, count = grid.model, len(grid.lengths), len(levels.free)
    values = np.empty((grid.ages + waits, count, grid.cells))
    values[grid.ages :] = _beyond(grid, rate)[:, None]
    # A ring of the spectra of the ages that one wait can reach.
    spectra = np.roll(fft.rfft(values[grid.ages :], grid.size), grid.ages, axis=0)
    free, onward = levels.free[:, None], levels.onward[:, None]
    price, stay = free * model.pm_cost + (1 - free) * model.reschedule_cost, 1 - free - onward
    above = np.arange(1, count + 1).clip(0, count - 1)
    by_action = np.full(
        (2 * waits + 1, count, grid.cells), model.pm_cost + model.shutdown_cost, float
    )
    for age in range(grid.ages - 1, -1, -1):
        ahead = spectra[(age + 1 + np.arange(waits)) % waits]
        ahead *= fft.rfft(grid.moves[age], grid.size).conj()[:, None]
        waiting = fft.irfft(ahead, grid.size)[..., : grid.cells]
        waiting += (grid.wait_cost[age] - rate * grid.lengths[:, None])[:, None]
        by_action[:waits] = waiting + grid.inspection_cost[:, None, None]
        by_action[waits:-1] = price + stay * waiting + onward * waiting[:, above]
        values[age] = settle(age, by_action)
        spectra[age % waits] = fft.rfft(values[age], grid.size)
    return values


def _from_new(grid: AgeGrid, values: np.ndarray, rate: float) -> np.ndarray:
    """By first wait."""
    later = (grid.new_moves * values[1 : 1 + len(grid.lengths), 0]).sum(axis=1)
    return grid.inspection_cost + grid.new_cost - rate * grid.lengths + later


def improve(grid: AgeGrid, levels: Levels, rate: float) -> AgeTable:
    actions = np.empty((grid.ages, len(levels.free), grid.cells), np.int16)

    def least(age: int, by_action: np.ndarray) -> np.ndarray:
        values = by_action.min(axis=0)
        # Of equals the first wins, though the transforms' rounding tells them apart.
        actions[age] = (by_action <= values + 1e-12 * abs(by_action).max()).argmax(axis=0)
        return values

    values = backwards(grid, levels, rate, least)
    first = _from_new(grid, values, rate)
    return AgeTable(grid.model, levels.first, actions, values, float(first.argmin()), first.min())


def pair_values(
    grid: AgeGrid,
    table: AgeTable,
    rate: float,
    state: SimpleNamespace,
    free: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """`free` is the probability that an attempt succeeds in each state."""
    model, (waits, cells), count = grid.model, grid.moves.shape[1:], table.values.shape[1]
    (operation, wait), (age, _, cell) = np.divmod(actions.astype(int), waits), table.places(state)
    level = level_of(table.first_counts, state.refusals + (operation == ATTEMPT))
    moves, values = grid.moves.reshape(-1, cells), table.values.reshape(-1, cells)
    waiting = expected_values(
        moves, values, age * waits + wait, (age + wait + 1) * count + level, cell
    )
    waiting += grid.wait_cost[age, wait, cell] - rate * grid.lengths[wait]
    return np.select(
        [state.new > 0, operation == LEAVE, operation == ATTEMPT],
        [
            _from_new(grid, table.values, rate)[wait],
            grid.inspection_cost[wait] + waiting,
            free * model.pm_cost + (1 - free) * (model.reschedule_cost + waiting),
        ],
        model.pm_cost + model.shutdown_cost,
    )
