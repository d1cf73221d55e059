"""Backward induction in age, over levels of refusals and cells of wear.

Ages and waits are in ticks: the wait of index w leads from age t to age t + w + 1. The actions are
numbered as in the model: leaving with each wait, attempting PM with each wait, and forcing it.

So an action's number is operation * waits + w. A level is a block of counts of refused attempts at
PM, which share one policy. A value is the expected cost less rate * time, to the end of the cycle.
A spectrum is a Fourier transform over the cells, in which the expectation over a move is a product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import fft

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT
from maintgym.exact.models.condition_rescheduling.induction import expected_values
from maintgym.exact.models.condition_rescheduling.levels import Levels, level_of
from maintgym.exact.models.condition_rescheduling.unlike.grid import AgeGrid, places
from maintgym.exact.renewal.discounting import discount_factor, discounted_length


@dataclass(frozen=True, eq=False)
class AgeTable:
    """A policy with an action and a value for each age, level of refusals and cell of wear."""

    model: ConditionRescheduling
    first_counts: np.ndarray
    """Each level's lowest count of refusals."""
    actions: np.ndarray
    values: np.ndarray
    """They go on past the oldest age, for as far as one wait reaches."""
    first_action: float
    """The action for a new unit. It is a float since the cache stores only floats and arrays."""
    initial_value: float
    """The value of a new unit."""

    def places(self, state: SimpleNamespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the indices of a batch of states: their ages, levels and cells."""
        ages, _, cells = self.actions.shape
        age, cell = places(self.model, ages, cells, state.age, state.wear)
        return age, level_of(self.first_counts, state.refusals), cell

    def values_at(self, state: SimpleNamespace) -> np.ndarray:
        """Return the values of a batch of states, as the model reads them from observations."""
        return self.values[self.places(state)]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        state = self.model.read(observations)
        actions = self.actions[self.places(state)].astype(int)
        return np.where(state.new, int(self.first_action), actions)


def _values_past_the_grid(grid: AgeGrid, rate: float) -> np.ndarray:
    """Return, by age past the oldest and cell, the value of longest waits for a mean life, then PM.

    Those waits are what a slow unit gets anyway, so it gains nothing by timing the grid's end.
    """
    model = grid.model
    wear = (grid.edges[1:] + grid.edges[:-1]) / 2
    ages = model.tick * (grid.ages + np.arange(len(grid.lengths)))
    gamma_shape, gamma_rate = model.inverse_scale(wear, ages[:, None])
    life = (model.failure_level - wear) * gamma_shape / gamma_rate / model.shape_rate
    # The last wait is the longest.
    net_rate = grid.inspection_cost[-1] / grid.lengths[-1] - rate
    return model.pm_cost * discount_factor(model, life) + net_rate * discounted_length(model, life)


def backwards(
    grid: AgeGrid, levels: Levels, rate: float, choose: Callable[[int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the expected cost less `rate` times time, by age, level and cell.

    `choose` stands for the policy. It takes an age, and the values by action, level and cell at
    that age, and returns the values by level and cell.
    """
    model = grid.model
    waits = len(grid.lengths)
    level_count = len(levels.free)
    values = np.empty((grid.ages + waits, level_count, grid.cells))
    values[grid.ages :] = _values_past_the_grid(grid, rate)[:, None]
    # The spectra of the values that one wait can reach. Those of age t are at t modulo `waits`.
    spectra = np.roll(fft.rfft(values[grid.ages :], grid.fft_size), grid.ages, axis=0)

    # An attempt succeeds, or is refused and stays on its level, or goes on to the level above.
    free = levels.free[:, None]
    onward = levels.onward[:, None]
    stay = 1 - free - onward
    above = np.arange(1, level_count + 1).clip(0, level_count - 1)
    attempt_cost = free * model.pm_cost + (1 - free) * model.reschedule_cost

    by_action = np.empty((2 * waits + 1, level_count, grid.cells))
    by_action[-1] = model.pm_cost + model.shutdown_cost
    for age in range(grid.ages - 1, -1, -1):
        # The value of waiting, by wait, level and cell.
        ahead = spectra[(age + 1 + np.arange(waits)) % waits]
        ahead *= fft.rfft(grid.moves[age], grid.fft_size).conj()[:, None]
        waiting = fft.irfft(ahead, grid.fft_size)[..., : grid.cells]
        waiting += (grid.wait_cost[age] - rate * grid.lengths[:, None])[:, None]

        by_action[:waits] = waiting + grid.inspection_cost[:, None, None]
        by_action[waits:-1] = attempt_cost + stay * waiting + onward * waiting[:, above]
        values[age] = choose(age, by_action)
        spectra[age % waits] = fft.rfft(values[age], grid.fft_size)
    return values


def _from_new(grid: AgeGrid, values: np.ndarray, rate: float) -> np.ndarray:
    """Return a new unit's value for each first wait, given the `values` by age, level and cell."""
    # The wait of index w ends at age w + 1, on level 0, since nothing has been refused yet.
    later = (grid.new_moves * values[1 : 1 + len(grid.lengths), 0]).sum(axis=1)
    return grid.inspection_cost + grid.new_cost - rate * grid.lengths + later


def improve(grid: AgeGrid, levels: Levels, rate: float) -> AgeTable:
    """Return the policy with the least expected cost less `rate` times time."""
    actions = np.empty((grid.ages, len(levels.free), grid.cells), np.int16)

    def choose_best(age: int, by_action: np.ndarray) -> np.ndarray:
        least = by_action.min(axis=0)
        # Of equals the first wins, though the transforms' rounding tells them apart.
        rounding = 1e-12 * abs(by_action).max()
        actions[age] = (by_action <= least + rounding).argmax(axis=0)
        return least

    values = backwards(grid, levels, rate, choose_best)
    by_first_wait = _from_new(grid, values, rate)
    return AgeTable(
        model=grid.model,
        first_counts=levels.first,
        actions=actions,
        values=values,
        first_action=float(by_first_wait.argmin()),
        initial_value=by_first_wait.min(),
    )


def pair_values(
    grid: AgeGrid,
    table: AgeTable,
    rate: float,
    state: SimpleNamespace,
    free: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """Return the value of each state's action, if the values in `table` hold after it.

    `free` is the probability that an attempt succeeds in each state.
    """
    model = grid.model
    _, waits, cells = grid.moves.shape
    _, level_count, _ = table.values.shape
    operation, wait = np.divmod(actions.astype(int), waits)
    age, _, cell = table.places(state)
    next_age = age + wait + 1
    next_level = level_of(table.first_counts, state.refusals + (operation == ATTEMPT))

    # `expected_values` knows nothing of age, so that is folded into the rows of both arrays.
    waiting = expected_values(
        moves=grid.moves.reshape(-1, cells),
        values=table.values.reshape(-1, cells),
        wait=age * waits + wait,
        level=next_age * level_count + next_level,
        cell=cell,
    )
    waiting += grid.wait_cost[age, wait, cell] - rate * grid.lengths[wait]

    new = _from_new(grid, table.values, rate)[wait]
    leave = grid.inspection_cost[wait] + waiting
    attempt = free * model.pm_cost + (1 - free) * (model.reschedule_cost + waiting)
    force = model.pm_cost + model.shutdown_cost
    cases = [state.new > 0, operation == LEAVE, operation == ATTEMPT]
    return np.select(cases, [new, leave, attempt], force)
