"""Cuts the cells of wear into pieces, within each of which a policy takes one action.

A policy may switch actions inside a cell. Asking it only at the cell's middle would move that
switch to an edge, and misjudge its cost.

A policy's `Choices` are three arrays, with an entry for each action that it may take: the row of
the state, the action and its probability. `refusals` counts the refused attempts at PM.
"""

from typing import NamedTuple

import numpy as np

from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.models.rescheduling import ATTEMPT, FORCE
from maintgym.envs.simulation.policies import Act
from maintgym.exact.choices import choices
from maintgym.exact.models.condition_rescheduling.grid import WearGrid
from maintgym.exact.models.condition_rescheduling.induction import WearTable

JUMP = 0.01
"""A smaller change in a probability, or in the log of the wait, is a drift and no switch."""
BISECTIONS = 10
"""So many place a switch to a thousandth of a cell."""


class Pieces(NamedTuple):
    """Pieces of cells, in order of wear."""

    cell: np.ndarray
    share: np.ndarray
    """How much of its cell each piece is."""
    observations: np.ndarray
    """For each piece, an observation at which the policy acts as it does there."""


def action_summary(
    model: RenewalModel, rows: np.ndarray, actions: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Return, for each state of a policy's `Choices`, three numbers that jump where it does.

    They are the probabilities of attempting and of forcing PM, and the mean log of the wait.
    """
    operation, wait = model.decode(actions)
    parts = (operation == ATTEMPT, operation == FORCE, np.log(wait) * (operation != FORCE))
    return np.column_stack([np.bincount(rows, probabilities * part) for part in parts])


def jumps_between(summary: np.ndarray) -> np.ndarray:
    """Return whether the policy switches between each row of an `action_summary` and the next."""
    return abs(np.diff(summary, axis=0)).max(axis=1) > JUMP


def _ask(model: RenewalModel, policy: Act, observations: np.ndarray) -> np.ndarray:
    """Return the `action_summary` of a policy at these observations."""
    return action_summary(model, *choices(model, observations, policy(observations)))


def _switches(
    model: RenewalModel,
    policy: Act,
    refusals: float,
    points: np.ndarray,
    summary: np.ndarray,
    jumps: np.ndarray,
) -> np.ndarray:
    """Return the wear at which the policy switches, between each point at `jumps` and the next.

    `points` are amounts of wear, and `summary` is the policy's `action_summary` at them.
    """
    # A call costs as much as some hundred rows, so a few switches are halved five times at once.
    if len(jumps) <= 16:
        halvings = 5
    elif len(jumps) <= 200:
        halvings = 2
    else:
        halvings = 1

    low = points[jumps]
    width = np.diff(points)[jumps]
    for _ in range(BISECTIONS // halvings):
        width = width / 2**halvings
        inner = low[:, None] + width[:, None] * np.arange(1, 2**halvings)
        seen = model.observe(wear=inner.ravel(), refusals=refusals)
        # The axes are switch, inner point and the summary's three numbers.
        found = _ask(model, policy, seen).reshape(*inner.shape, -1)

        # Move up past the inner points that act more as the low end does than as the high end.
        from_low = abs(found - summary[jumps, None]).sum(-1)
        from_high = abs(found - summary[jumps + 1, None]).sum(-1)
        low = low + width * (from_low <= from_high).cumprod(axis=1).sum(axis=1)
    return low + width / 2


def cut_into_pieces(grid: WearGrid, policy: Act, refusals: float) -> Pieces:
    """Cut the cells into pieces with one action each, at this count of refusals.

    The policy is asked twice in each cell. Where two neighbours differ, bisection finds the switch.
    """
    model = grid.model
    if isinstance(policy, WearTable) and policy.values.shape[1] == grid.cells:
        # It has one action in a cell.
        seen = model.observe(wear=(grid.edges[1:] + grid.edges[:-1]) / 2, refusals=refusals)
        return Pieces(cell=np.arange(grid.cells), share=np.ones(grid.cells), observations=seen)

    top = grid.edges[-1]
    quarter_points = (np.arange(2 * grid.cells) + 0.5) * top / (2 * grid.cells)
    # Two more points, just inside the ends, catch a switch beyond the outer quarter points.
    points = np.concatenate([[top * 1e-7], quarter_points, [top * (1 - 1e-7)]])
    seen = model.observe(wear=points, refusals=refusals)
    summary = _ask(model, policy, seen)

    # Each point stands for the wear up to halfway to the next, or up to a switch between the two.
    borders = (points[:-1] + points[1:]) / 2
    jumps = np.flatnonzero(jumps_between(summary))
    if len(jumps):
        borders[jumps] = _switches(model, policy, refusals, points, summary, jumps)

    # From here on wear is in cells. A switch that bisection puts on an edge lies exactly there.
    borders = borders / grid.edges[1]
    borders = np.where(abs(borders - np.rint(borders)) < 1e-3, np.rint(borders), borders)
    cuts = np.union1d(np.arange(grid.cells + 1), borders)
    middles = (cuts[1:] + cuts[:-1]) / 2
    return Pieces(
        cell=middles.astype(int),
        share=np.diff(cuts),
        observations=seen[np.searchsorted(borders, middles)],
    )
