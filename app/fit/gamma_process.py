"""A gamma process, from readings of wear at uneven times."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import stats

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import cells
from maintgym.explain import text
from maintgym.fit.likelihood import maximise
from maintgym.fit.records import Records, consecutive, load, write_fields


@dataclass(frozen=True)
class WearFit:
    """A gamma process fitted to readings, as `wear` returns it. It prints.

    Attributes:
        shape_rate: Wear over a time t is gamma distributed, with shape `shape_rate * t`.
        scale: That distribution's scale, in units of wear.
        intervals: The 95% confidence intervals of both, by name.
        log_likelihood: At the fitted values.
        increments: How many pairs of readings were used.
        notes: What was assumed, in sentences.

    Example:
        >>> from maintgym import fit
        >>> result = fit.wear("examples/data/wear.csv")
        >>> low, high = result.intervals["scale"]
        >>> low < result.scale < high
        True
    """

    shape_rate: float
    scale: float
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    increments: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as `--json` prints it."""
        return asdict(self)

    def write(self, scenario: str | os.PathLike[str]) -> None:
        """Put `shape_rate` and `scale` into a scenario file.

        Args:
            scenario: The file to change. Its comments are kept.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        write_fields(scenario, {"shape_rate": self.shape_rate, "scale": self.scale})

    def __str__(self) -> str:
        lines = [
            text.estimate(name, getattr(self, name), limits)
            for name, limits in self.intervals.items()
        ]
        head = f"Gamma process from {self.increments:,} increments (95% intervals)"
        return "\n".join(
            [
                head,
                *lines,
                f"mean wear in a unit of time {self.shape_rate * self.scale:.5g}",
                *self.notes,
            ]
        )


def wear(
    data: Records,
    *,
    unit: str = "unit",
    time: str = "time",
    level: str = "level",
    sheet: str | None = None,
    decimal: str | None = None,
) -> WearFit:
    """Fit a gamma process to the increments between each unit's readings of wear.

    Args:
        data: The path of a CSV, TSV or xlsx file, or columns by name, such as a data frame.
        unit: The column that names the machine.
        time: The column of times, or of dates with the year first.
        level: The column of readings.
        sheet: The sheet of a workbook, where several would fit.
        decimal: The decimal mark, "." or ",", where the file leaves it open.

    Returns:
        `shape_rate` and `scale`, as the condition model takes them, with their intervals.

    Raises:
        InputError: The records cannot be read, wear falls, or the parameters are not pinned down.

    Example:
        >>> from maintgym import fit
        >>> result = fit.wear({"unit": ["a"] * 4, "time": [0, 1, 2, 4], "level": [0, 3, 4, 10]})
        >>> round(result.shape_rate * result.scale, 2)  # the mean wear in a unit of time
        2.5
    """
    table = load(data, {"unit": unit, "time": time, "level": level}, {}, sheet, decimal)
    levels = cells.numbers(table, "level")
    before, after, gaps, notes = consecutive(table, levels)
    rises = levels[after] - levels[before]
    if rises.min() < 0:
        fall = rises.argmin()
        problem = (
            f"is below this unit's earlier reading on line {table.lines[before[fall]]}, and wear "
            "cannot fall. Correct it or, after a repair, give the unit a new name."
        )
        raise table.error("level", after[fall], problem)
    if not rises.any():
        raise InputError(f"{table.name} shows no wear at all, so no process can be fitted.")
    # A gamma increment is never 0, so such a reading is one that the gauge rounded away.
    unseen = rises[rises > 0].min() / 2
    if flat := np.count_nonzero(rises == 0):
        notes += (f"{flat:,} increments of 0 were taken as less than {unseen:.3g}.",)

    order = np.lexsort((rises, gaps))
    gaps, rises, speed = gaps[order], rises[order], rises.sum() / gaps.sum()
    variance = max(((rises - speed * gaps) ** 2).sum() / gaps.sum(), 1e-12 * speed**2 * gaps.mean())

    def log_likelihood(x: np.ndarray, part: slice) -> float:
        shapes, scale, seen = np.exp(x[0]) * gaps[part], np.exp(x[1] - x[0]), rises[part] > 0
        exact = stats.gamma.logpdf(rises[part][seen], shapes[seen], scale=scale)
        return exact.sum() + stats.gamma.logcdf(unseen, shapes[~seen], scale=scale).sum()

    best = maximise(
        "gamma process", log_likelihood, np.log([speed**2 / variance, speed]).tolist(), len(gaps)
    )
    shape_rate, scale = (
        np.exp(best.interval(weights)).tolist() for weights in ([1.0, 0], [-1.0, 1])
    )
    intervals = {"shape_rate": (shape_rate[1], shape_rate[2]), "scale": (scale[1], scale[2])}
    return WearFit(shape_rate[0], scale[0], intervals, float(best.log_likelihood), len(gaps), notes)
