"""A gamma process, from readings of wear at uneven times."""

import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import stats

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import cells
from maintgym.explain import text
from maintgym.fit.likelihood import maximise
from maintgym.fit.records import consecutive, load, write_fields


@dataclass(frozen=True)
class WearFit:
    """Wear over a time t is gamma distributed, with shape `shape_rate * t` and scale `scale`."""

    shape_rate: float
    scale: float
    intervals: dict[str, tuple[float, float]]
    """95% confidence intervals."""
    log_likelihood: float
    increments: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def write(self, scenario: str | os.PathLike[str]) -> None:
        """Put `shape_rate` and `scale` into a scenario file."""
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
    data: Any,
    *,
    unit: str = "unit",
    time: str = "time",
    level: str = "level",
    sheet: str | None = None,
    decimal: str | None = None,
) -> WearFit:
    """Fit the increments between each unit's readings, from a file or from named columns."""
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
