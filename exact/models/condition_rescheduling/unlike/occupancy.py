"""Follows any policy through the grid, an age at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import choices
from maintgym.exact.models.condition_rescheduling.grid import Levels
from maintgym.exact.models.condition_rescheduling.occupancy import JUMP, action_summary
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


class AgeVisits(NamedTuple):
    rows: AgeDecisions
    cost: float
    time: float
    maintained: float
    at_longest: float
    """These two are the probabilities of PM, and of making the longest wait."""
    dropped: float
    """The probability of the states that are too rare or too old to follow."""


def decisions(
    grid: AgeGrid, levels: Levels, policy: Act, age: int, level: np.ndarray, cell: np.ndarray
) -> AgeDecisions:
    """`mass` is each row's share of its cell. The states come in order of level and cell."""
    model, widths = grid.model, np.diff(grid.edges)

    def asked(level: np.ndarray, cell: np.ndarray, place: np.ndarray | float) -> AgeDecisions:
        wear = grid.edges[cell] + place * widths[cell]
        seen = model.observe(wear=wear, refusals=levels.middle[level], age=age * model.tick)
        rows, actions, probabilities = choices(model, seen, policy(seen))
        return AgeDecisions(rows, cell[rows], seen[rows], actions, probabilities)

    whole = asked(level, cell, 0.5)
    rows, whole = whole.level, whole._replace(level=level[whole.level])
    if isinstance(policy, AgeTable) and policy.actions.shape[2] == grid.cells:
        return whole  # it has one action in a cell
    summary = action_summary(model, rows, whole.actions, whole.mass)
    jumps = abs(np.diff(summary, axis=0)).max(axis=1) > JUMP
    split = np.append(jumps, False) | np.append(False, jumps) | (cell % (grid.cells - 1) == 0)
    if not split.any():
        return whole
    level, cell = level[split].repeat(PIECES), cell[split].repeat(PIECES)
    parts = asked(level, cell, np.resize(np.arange(0.5, PIECES) / PIECES, len(cell)))
    parts = parts._replace(level=level[parts.level], mass=parts.mass / PIECES)
    kept = ~split[rows]
    return AgeDecisions(*(np.concatenate([a[kept], b]) for a, b in zip(whole, parts, strict=True)))


def _first_visit(grid: AgeGrid, policy: Act, arriving: np.ndarray) -> AgeVisits:
    seen = grid.model.observe(new=[1])
    rows, waits, mass = choices(grid.model, seen, policy(seen))
    spectra = fft.rfft(mass[:, None] * grid.new_moves[waits], grid.size)
    np.add.at(arriving[:, 0], (waits + 1) % len(arriving), spectra)
    cost, time = mass @ (grid.inspection_cost + grid.new_cost)[waits], mass @ grid.lengths[waits]
    at_longest = mass @ (waits == len(grid.lengths) - 1)
    return AgeVisits(
        AgeDecisions(rows, rows, seen[rows], waits, mass), cost, time, 0, at_longest, 0
    )


def occupancy(grid: AgeGrid, levels: Levels, policy: Act) -> Iterator[AgeVisits]:
    model, waits, count = grid.model, len(grid.lengths), len(levels.free)
    # A ring of the spectra of the mass that is due at each of the next ages.
    arriving, top = np.zeros((waits, count + 1, grid.size // 2 + 1), complex), 1
    yield (visits := _first_visit(grid, policy, arriving))
    nothing = AgeDecisions(*(column[:0] for column in visits.rows))
    for age in range(1, grid.ages + waits):
        if not (due := arriving[age % waits, :top]).any():
            continue
        here, due[:] = fft.irfft(due, grid.size)[:, : grid.cells], 0
        level, cell = np.nonzero((here > NEGLIGIBLE) & (age < grid.ages))
        dropped = max(here.sum() - here[level, cell].sum(), 0)
        if not len(cell):
            yield AgeVisits(nothing, 0, 0, 0, 0, dropped)
            continue
        rows = decisions(grid, levels, policy, age, level, cell)
        level, cell, mass = rows.level, rows.cell, rows.mass * here[rows.level, rows.cell]
        operation, wait = np.divmod(rows.actions, waits)
        left, tried = mass * (operation == LEAVE), mass * (operation == ATTEMPT)
        refused, onward = tried * (1 - levels.free[level]), tried * levels.onward[level]
        waiting = left + refused

        # What sets out with each wait towards each level, spread over the cells.
        targets = np.append(wait * (count + 1) + level, wait * (count + 1) + level + 1)
        sent = np.append(waiting - onward, onward)
        if (going := sent > 0).any():
            used, which = np.unique(targets[going], return_inverse=True)
            places = which * grid.cells + np.tile(cell, 2)[going]
            sets_out = np.bincount(places, sent[going], len(used) * grid.cells).reshape(
                len(used), -1
            )
            made, reached = np.divmod(used, count + 1)
            spectra = fft.rfft(sets_out, grid.size) * fft.rfft(grid.moves[age, made], grid.size)
            arriving[(age + made + 1) % waits, reached] += spectra
            top = min(max(top, reached.max() + 1), count)

        maintained = (mass - waiting).sum()
        cost = (
            left @ grid.inspection_cost[wait]
            + waiting @ grid.wait_cost[age, wait, cell]
            + model.reschedule_cost * refused.sum()
            + model.shutdown_cost * mass @ (operation == FORCE)
            + model.pm_cost * maintained
        )
        time, at_longest = waiting @ grid.lengths[wait], waiting @ (wait == waits - 1)
        yield AgeVisits(rows._replace(mass=mass), cost, time, maintained, at_longest, dropped)
