"""A wide search over a few parameters: scan a grid, then polish its best local minima."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Real

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import minimize

from maintgym.envs.errors import InputError

GridCost = Callable[..., np.ndarray]
"""Maps one array of values for each parameter to the costs on their outer product."""
_CostAtPositions = Callable[[Iterable[np.ndarray]], np.ndarray]
"""A `GridCost` of the free parameters alone, each given by fractional indices into its axis."""

BEYOND_POLISHING = 1.25
"""A minimum a quarter costlier than the best is taken to be beyond what polishing can fix."""


def axis(
    name: str, given: object, grid: np.ndarray, low: float, high: float = math.inf
) -> np.ndarray:
    """Return the values to try for a parameter: the one that is `given`, or else the `grid`.

    The grid is clipped to `low` and `high`. A given value outside them is refused, by `name`.
    """
    if given is None:
        return np.unique(np.clip(grid, low, high))
    if not isinstance(given, Real) or not low <= float(given) <= high * (1 + 1e-12):
        limit = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise InputError(f"{name} must be a number {limit}, not {given!r}.")
    return np.array([float(given)])


def minimise(
    cost: GridCost, axes: Sequence[np.ndarray], starts: int = 4, scan: GridCost | None = None
) -> tuple[float, list[float]]:
    """Return the least cost, and the parameters at which it is found.

    Args:
        cost: What to minimise.
        axes: For each parameter, the rising values that are scanned.
        starts: How many of the grid's local minima to polish, at most.
        scan: A cheaper stand-in for `cost` on the full grid.
    """
    grid = (scan or cost)(*axes)
    minima = np.flatnonzero(grid == minimum_filter(grid, size=3, mode="nearest"))

    # A plateau is many minima of one cost, and gets one start.
    relative_costs = np.round(grid.flat[minima] / (abs(grid.min()) or 1), 7)
    relative_costs, first = np.unique(relative_costs, return_index=True)
    promising = minima[first[relative_costs < BEYOND_POLISHING][:starts]]

    polished = []
    for indices in np.column_stack(np.unravel_index(promising, grid.shape)):
        start = [values[index] for values, index in zip(axes, indices, strict=True)]
        polished.append(polish(cost, axes, start))
    return min(polished)


def polish(
    cost: GridCost, axes: Sequence[np.ndarray], start: Sequence[float]
) -> tuple[float, list[float]]:
    """Return the cost and the parameters of a local minimum near `start`, within the `axes`.

    A parameter whose axis has one value is held fixed. The others are searched by their positions
    along their axes, which makes the search the same in any units.
    """
    free = [k for k, values in enumerate(axes) if len(values) > 1]
    ends = np.array([len(axes[k]) - 1.0 for k in free])
    here = np.array([np.interp(start[k], axes[k], np.arange(len(axes[k]))) for k in free])

    def values_at(positions: Iterable[np.ndarray]) -> list[np.ndarray]:
        values = [np.array([value]) for value in start]
        for k, position in zip(free, positions, strict=True):
            values[k] = np.interp(np.atleast_1d(position), np.arange(len(axes[k])), axes[k])
        return values

    def cost_at(positions: Iterable[np.ndarray]) -> np.ndarray:
        return cost(*values_at(positions))

    if len(free) == 1:
        here = _zoom(cost_at, here, ends)
    elif free:
        here = _nelder_mead(cost_at, here, ends)
    point = values_at(here)
    return cost(*point).item(), [float(value[0]) for value in point]


def _zoom(cost_at: _CostAtPositions, here: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the position of one parameter's minimum near `here`, between 0 and `ends`.

    It zooms in four times, each on the span between the best point's neighbours.
    """
    # 33 points are a 16th of the span apart, so the last are a 65,536th of a grid step apart.
    for span in 1 / 16.0 ** np.arange(4):
        nearby = np.clip(here + span * np.linspace(-1, 1, 33), 0, ends)
        here = nearby[[cost_at([nearby]).argmin()]]
    return here


def _nelder_mead(cost_at: _CostAtPositions, here: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the positions of several parameters' minimum near `here`, between 0 and `ends`."""

    def mirrored(positions: np.ndarray) -> np.ndarray:
        # Mirroring at the ends, unlike clipping, keeps the simplex from flattening against them.
        return ends - abs(ends - abs(positions))

    unit = abs(cost_at(here).item()) or 1
    # The first simplex stays within a grid step, and the search ends at a 500th of one.
    steps = np.diag(np.where(here + 0.7 <= ends, 0.7, -0.7))
    result = minimize(
        lambda positions: cost_at(mirrored(positions)).item() / unit,
        here,
        method="Nelder-Mead",
        options={
            "initial_simplex": [here, *(here + steps)],
            "xatol": 2e-3,
            "fatol": 1e-8,
            "maxfev": 400,
        },
    )
    found = mirrored(result.x)

    # The simplex comes close to a minimum at the end of an axis, but never lands on it.
    snapped = np.where(found > ends - 0.01, ends, found)
    snapped = np.where(found < 0.01, 0, snapped)
    return min(snapped, found, key=lambda positions: cost_at(positions).item())
