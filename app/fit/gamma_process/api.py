"""`wear`, and its result.

`grain` is the step to which the gauge rounds, or 0 if none shows. The speed is the mean wear in a
unit of time. The pooled fit gives all units one rate. An `edge` has each parameter's values at
points around the boundary of the 95% confidence region.
"""

from __future__ import annotations

import contextlib
import os
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError
from maintgym.envs.files.fits import Accounting, FitRecord, GaugeRecord, PathsRecord, ReadingRecord
from maintgym.envs.files.scenarios import load_scenario
from maintgym.envs.files.tables import Table, cells
from maintgym.explain import text
from maintgym.fit import likelihood, records, unused
from maintgym.fit.accounting import account
from maintgym.fit.gamma_process import checks, falls, increments
from maintgym.fit.gamma_process import unlike_units as unlike
from maintgym.fit.gamma_process.estimate import Estimate, Gauge, calibrated, check_reading, estimate
from maintgym.fit.gamma_process.increments import Increments
from maintgym.fit.records import Pairs, Records, Where, consecutive
from maintgym.scenarios import write_fit

STORED_UNITS = 20
"""How many units' paths a scenario keeps, for its report."""
STORED_READINGS = 12
"""How many readings it keeps of each."""


@dataclass(frozen=True)
class WearFit:
    """A gamma process fitted to readings, as `wear` returns it. It prints.

    Attributes:
        shape_rate: Wear over a time t is gamma distributed, with shape `shape_rate * t`.
        scale: That distribution's scale, in units of wear.
        intervals: The 95% confidence interval of each fitted parameter, by name.
        log_likelihood: At the fitted values. For a coarse or noisy gauge it is the normal one.
        increments: How many pairs of readings there are.
        notes: What was assumed, in sentences.
        warnings: What may make the fit wrong, and which way a policy would then err.
        noise: The standard deviation of a reading's error, apart from rounding; 0 if none shows.
        baseline: The reading of a new unit, or None if the records do not show it.
        failure_level: The wear from new to failure, as the model takes it, if that was given.
        scale_spread: The coefficient of variation of the units' own scales, whose mean is `scale`.
            It is 0 unless `unlike_units` was asked for.
        accounting: How many rows were `read` and `used`, and how many `left_out` for each reason.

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
    warnings: tuple[str, ...]
    noise: float
    baseline: float | None
    failure_level: float | None
    _gauge: Gauge = field(repr=False, compare=False)
    _paths: Increments = field(repr=False, compare=False)
    _estimate: Estimate = field(repr=False, compare=False)
    _origin: str = field(repr=False, compare=False)
    scale_spread: float = 0.0
    _time_unit: str | None = field(default=None, repr=False, compare=False)
    _edge: dict[str, tuple[float, ...]] = field(default_factory=dict, repr=False, compare=False)
    accounting: Accounting | None = None
    _reading: ReadingRecord | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> PlainData:
        """Return the result as plain data, as `--json` prints it."""
        data = {part.name: getattr(self, part.name) for part in fields(self) if part.repr}
        return data | {"accounting": self.accounting and asdict(self.accounting)}

    def write(self, scenario: str | os.PathLike[str]) -> None:
        """Put the fitted parameters and any `failure_level` into a scenario file.

        The fit's uncertainty and warnings go with them, and so does the reading of a new unit.

        Args:
            scenario: The file to change. Its comments are kept.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        values = {name: getattr(self, name) for name in self.intervals}
        other_fields = {"failure_level": self.failure_level} if self.failure_level else {}
        edge = self._edge
        if "scale_spread" not in values:
            region = np.exp(likelihood.ellipse(self._estimate.covariance)) * list(values.values())
            edge = dict(zip(values, map(tuple, region.T.tolist()), strict=True))
            with contextlib.suppress(InputError):  # writing says what is wrong with the file
                if getattr(load_scenario(scenario), "scale_spread", 0):
                    other_fields["scale_spread"] = 0  # this fit has counted the spread as scatter

        wear_is_not_the_reading = self._gauge.direction < 0 or self.baseline
        fit = FitRecord(
            records=self._origin,
            time_unit=self._time_unit,
            warnings=self._for_scenario().warnings,
            notes=(f"Wear is {self._gauge.wear_in_words()}.",) if wear_is_not_the_reading else (),
            values=values,
            intervals=self.intervals,
            edge=edge,
            gauge=self._stored_gauge(),
            paths=self._stored_paths(),
            accounting=self.accounting,
            reading=self._reading,
        )
        write_fit(scenario, "wear", fit, other_fields)

    def _stored_gauge(self) -> GaugeRecord | None:
        """Return the gauge as a scenario keeps it, or None if the baseline is unknown."""
        if self.baseline is None:
            return None
        error = self._estimate.moments.error**0.5 if self.noise else 0.0
        return GaugeRecord(
            baseline=float(f"{self.baseline or 0:.12g}"),
            direction=1 if self._gauge.direction > 0 else -1,
            error=float(f"{error:.4g}"),
        )

    def _wear_paths(self) -> tuple[list[np.ndarray], float]:
        """Return each unit's rows of time and wear since its first reading.

        Also return the variance that the gauge adds to that wear.
        """
        steps = self._paths
        paths = records.split_by_unit(np.column_stack([steps.gaps, steps.rises]), steps.units)
        # Wear is a difference of two readings, each with its error, unless the first is exact.
        variance = self._estimate.moments.error * (1 if steps.known_start else 2)
        return [path.cumsum(axis=0) for path in paths], variance

    def _stored_paths(self) -> PathsRecord:
        """Return a few rounded readings of a few units, for a scenario to keep."""
        paths, variance = self._wear_paths()
        points = []
        for unit in records.evenly_spaced(len(paths), STORED_UNITS):
            path = paths[unit]
            kept = path[records.evenly_spaced(len(path), STORED_READINGS)]
            points.append(
                tuple((float(f"{time:.4g}"), float(f"{wear:.4g}")) for time, wear in kept)
            )
        return PathsRecord(points=tuple(points), variance=float(f"{variance:.4g}"))

    def _for_scenario(self) -> WearFit:
        """Return the fit, with a warning if a scenario's failure level may be a mere reading."""
        gauge = self._gauge
        if self.failure_level or (gauge.direction > 0 and gauge.baseline == 0):
            return self
        effect = "the policy is for another machine, and may wait too long"
        warning = (
            f"A scenario's failure_level is wear, which here is {gauge.wear_in_words()}. If it "
            f"holds a reading of the gauge, {effect}. Fit again with --failure-level."
        )
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, warning])))

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw the units' paths over the band in which the fit puts nine readings of ten.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas, fits

        paths, error = self._wear_paths()
        process = fits.Process(
            shape_rate=self.shape_rate, scale=self.scale, error=error, spread=self.scale_spread
        )
        # The gauge unpacks as its direction, its reading when new, and its reading at failure.
        return canvas.save(fits.wear_paths(paths, process, *self._gauge), path)

    def __str__(self) -> str:
        lines = [f"Gamma process from {self.increments:,} increments (95% intervals)"]
        for name, limits in self.intervals.items():
            lines.append(text.estimate(name, getattr(self, name), limits))
        lines.append(f"mean wear in a unit of time {self.shape_rate * self.scale:.5g}")
        if self.failure_level:
            lines.append(f"failure_level {self.failure_level:.6g}")
        lines += text.present(self.accounting)
        return "\n".join([*lines, *self.notes, *text.warnings(self.warnings)])


def wear(
    data: Records,
    *,
    unit: str = "unit",
    time: str = "time",
    level: str = "level",
    failure_level: float | None = None,
    baseline: float | None = None,
    unlike_units: bool = False,
    recovers: bool = False,
    repairs: bool = False,
    time_unit: str | None = None,
    where: Where = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> WearFit:
    """Fit a gamma process to the increments between each unit's readings of wear.

    The readings may rise or fall with wear, and be rounded or noisy. A fall back to about new is a
    repair, and that step is left out. So is a lone reading that is far from both its neighbours.

    With fine steps and no noise, the fit is by maximum likelihood, allowing for the rounding. Noise
    shows as dips, or as increments that undo their neighbours. The fit is then by the normal
    likelihood of correlated increments. If the gauge's steps are as large as the wear's scatter, it
    uses readings far enough apart that their roundings are independent. Noise that is too slight to
    show is counted as wear.

    A new unit's reading is the mean at time 0, or else the median on each unit's first date. The
    fit of unlike units takes up to 20,000 pairs of readings, and its intervals come from the
    profile likelihood.

    Args:
        data: The path of a CSV, TSV or xlsx file, or columns by name, such as a data frame.
        unit: The column that names the machine.
        time: The column of times, or of dates.
        level: The column of readings.
        failure_level: The reading at which a unit has failed.
        baseline: The reading of a new unit. By default it is that at time 0, or on the first date.
        unlike_units: Whether to give each unit a rate of its own, and so fit `scale_spread` too.
            It takes at least 5 units, and at most 20,000 pairs of readings.
        recovers: Whether units recover for a while after a rest, as batteries do. Readings are
            then left out until the wear is back at its earlier worst.
        repairs: Whether every fall in wear beyond noise is a repair, even a partial one. A reading
            before a repair and one after it may then have the same time.
        time_unit: The unit of the times, in any word, where no date or heading shows it.
        where: The rows to use, such as `{"site": "north"}`.
        sheet: The sheet of a workbook, where several would fit.
        decimal: The decimal mark, "." or ",", where the file leaves it open.
        dates: "day-first", "month-first" or "year-first", where the file leaves it open.

    Returns:
        The parameters, as the condition model takes them, with their intervals.

    Raises:
        InputError: The records cannot be read, or do not pin the fit down; or wear falls in part.

    Example:
        >>> from maintgym import fit
        >>> result = fit.wear({"unit": ["a"] * 4, "time": [0, 1, 2, 4], "level": [0, 3, 4, 10]})
        >>> round(result.shape_rate * result.scale, 2)  # the mean wear in a unit of time
        2.5
    """
    check_reading("failure_level", failure_level)
    check_reading("baseline", baseline)
    conditions = records.conditions(where)
    columns = {"unit": unit, "time": time, "level": level}
    loaded = records.load(data, columns, {}, conditions, sheet=sheet, decimal=decimal, dates=dates)
    table = records.select(loaded, conditions)

    levels = cells.numbers(table, "level")
    pairs = consecutive(table, levels, renewals=repairs)
    changes = levels[pairs.after] - levels[pairs.before]
    increments.require_wear(table, changes)
    direction = increments.direction(changes)

    def paired(table: Table) -> tuple[np.ndarray, Pairs]:
        """Return the readings, and each unit's consecutive ones."""
        levels = cells.numbers(table, "level")
        return levels, consecutive(table, direction * levels, renewals=repairs)

    if repairs:  # the order of two readings at one time depends on the direction
        levels, pairs = paired(table)
    grain = increments.grain_of(levels)
    trusted = falls.without_stray_readings(table, pairs, direction * levels, grain, recovers)
    if trusted is not table:
        table = trusted
        levels, pairs = paired(table)
        grain = increments.grain_of(levels)
    if recovers:
        table = falls.without_recoveries(table, pairs, direction * levels)
        levels, pairs = paired(table)
    worn = falls.without_repairs(table, pairs, direction * levels, grain, repairs)
    steps = increments.between(worn, direction * levels)
    checks.warn_of_jumps(table, steps)
    accounting = account(loaded, np.asarray(table.lines)[np.append(worn.before, worn.after)])

    if unlike_units:
        unlike.require_enough(steps)
    pooled = estimate(steps, grain)
    found = pooled
    values, intervals = _parameters(pooled)
    edge: dict[str, tuple[float, ...]] = {}
    if unlike_units:
        found, values, intervals, edge = unlike.fit(steps, pooled, grain)
        _note_spread(table, values["scale_spread"], intervals["scale_spread"])
        checks.warn_of_units_without_wear(table, steps, grain)
    _note_errors(table, found, steps, grain)

    given = Gauge(direction=direction, baseline=baseline, failure=failure_level)
    gauge = calibrated(table, given, levels, pairs, found)
    unused.warn_of_counts(table, "Repeat such rows, under new names for the units.")
    unused.name_them(table)
    return WearFit(
        shape_rate=values["shape_rate"],
        scale=values["scale"],
        intervals=intervals,
        log_likelihood=float(found.log_likelihood),
        increments=len(steps.gaps),
        notes=tuple(dict.fromkeys(table.notes)),
        warnings=(*table.warnings, *checks.warnings(table, pooled, unlike_units)),
        noise=found.noise,
        baseline=gauge.baseline,
        failure_level=gauge.failure_level,
        _gauge=gauge,
        _paths=steps,
        _estimate=found,
        _origin=records.origin(table, conditions),
        scale_spread=values.get("scale_spread", 0.0),
        _time_unit=records.unit_of_time(table, pairs.dated, time_unit),
        _edge=edge,
        accounting=accounting,
        _reading=ReadingRecord(
            headings=records.kept_headings(table),
            where=records.kept_conditions(conditions),
        ),
    )


def _parameters(found: Estimate) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Return the pooled fit's shape rate and scale, and their 95% intervals, by name."""
    speed, variance, _ = found.moments
    shape_rate = float(speed**2 / variance)
    scale = float(variance / speed)
    # The intervals are symmetric in the logarithms.
    shape_factor, scale_factor = np.exp(likelihood.Z95 * np.sqrt(found.covariance.diagonal()))
    # If the gauge's errors hide the wear's scatter, the records allow wear with none at all.
    most_shape_rate = float(shape_rate * shape_factor) if found.resolved else np.inf
    least_scale = float(scale / scale_factor) if found.resolved else 0.0
    intervals = {
        "shape_rate": (float(shape_rate / shape_factor), most_shape_rate),
        "scale": (least_scale, float(scale * scale_factor)),
    }
    return {"shape_rate": shape_rate, "scale": scale}, intervals


def _note_spread(table: Table, spread: float, interval: tuple[float, float]) -> None:
    """Add a note if the units' spread may be 0, and a warning if it is at the search's limit."""
    if interval[0] == 0:
        table.notes.append("These records do not prove that the units differ: the spread may be 0.")
    if spread > 0.99 * unlike.MOST_SPREAD:
        table.warnings.append(
            "The units differ more than this model can describe, so scale and scale_spread mean "
            "little. Fit like units together with --where."
        )


def _note_errors(table: Table, found: Estimate, steps: Increments, grain: float) -> None:
    """Add notes on the rounding and the noise that the fit allowed for."""
    flat = np.count_nonzero(steps.rises == 0)
    if flat:
        increments_were = text.counted(flat, "increment of 0 was", "increments of 0 were")
        table.notes.append(f"{increments_were} taken as wear that the gauge missed.")
    if grain and (flat or len(found.increments.gaps) < len(steps.gaps)):
        table.notes.append(f"The readings' rounding, to steps of {grain:.4g}, was allowed for.")
    if found.noise:
        table.notes.append(
            f"The readings have noise, of standard deviation {found.noise:.3g}, which was allowed "
            "for. The condition model itself takes readings as exact."
        )
    if not found.resolved:
        table.notes.append(
            "The gauge's errors hide how unevenly units wear. The variance of wear was set to its "
            "standard error, and may be far less; the policy would then be too cautious."
        )
