"""`states`, and its result.

A move is a pair of one unit's consecutive inspections: its state at each, and the gap of time
between them. States are numbered from 0, which is new, and the last is failure.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.envs.files.fits import Accounting, FitRecord
from maintgym.envs.files.tables import Table
from maintgym.explain import text
from maintgym.fit import records, unused
from maintgym.fit.accounting import account
from maintgym.fit.chains import checks, reading
from maintgym.fit.chains.panel import Chain, Moves, fit_probabilities, fit_rates
from maintgym.fit.records import Records, Where, consecutive
from maintgym.scenarios import write_fit

MAX_STEPS = 10_000
FIELDS = {"rates": "rates", "probabilities": "transitions"}
"""The model's field that takes each kind of matrix."""


@dataclass(frozen=True)
class StatesFit:
    """A wear chain fitted to inspections, as `states` returns it. It prints.

    Attributes:
        kind: `rates` or `probabilities`.
        matrix: The generator or the transition matrix, as a model's field takes it.
        labels: The states, from new to failed.
        log_likelihood: At the fitted values.
        pairs: How many pairs of inspections were used.
        notes: What was assumed, in sentences.
        warnings: What may make the fit wrong, and which way a policy would then err.
        intervals: The 95% confidence interval of each move's entry, by a name such as "0 to 1".
        accounting: How many rows were `read` and `used`, and how many `left_out` for each reason.

    Example:
        >>> from maintgym import fit
        >>> result = fit.states("examples/data/inspections.csv")
        >>> result.kind, len(result.matrix) == len(result.labels)
        ('rates', True)
    """

    kind: str
    matrix: list[list[float]]
    labels: tuple[str, ...]
    log_likelihood: float
    pairs: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    intervals: dict[str, tuple[float, float]]
    _origin: str = field(repr=False, compare=False)
    # These have defaults so that older pickles open.
    accounting: Accounting | None = None
    _time_unit: str | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> PlainData:
        """Return the result as plain data, as `--json` prints it."""
        rest = {name: value for name, value in asdict(self).items() if not name.startswith("_")}
        return {FIELDS[self.kind]: rest.pop("matrix"), **rest}

    def write(self, scenario: str | os.PathLike[str]) -> None:
        """Put the matrix into a scenario file, as `rates` or `transitions`.

        The fit's uncertainty and warnings go with it.

        Args:
            scenario: The file to change. Its comments are kept.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        name = FIELDS[self.kind]
        fit = FitRecord(
            records=self._origin,
            time_unit=self._time_unit,
            accounting=self.accounting,
            warnings=self.warnings,
            values={name: self.matrix},
            intervals={f"[{move}]": limits for move, limits in self.intervals.items()},
        )
        advice = (
            f"The records have {len(self.labels)} states. Make that change in the scenario, leave "
            f"its {name} alone, and fit again."
        )
        write_fit(scenario, name, fit, advice=advice)

    def __str__(self) -> str:
        def cell(before: str, after: str, entry: float) -> str:
            limits = self.intervals.get(f"{before} to {after}")
            if limits and entry > 0:
                low, high = limits
                return f"{entry:.4g}\n({low:.2g} to {high:.2g})"
            return f"{entry:.4g}"

        rows = [
            [label, *(cell(label, *entry) for entry in zip(self.labels, row, strict=True))]
            for label, row in zip(self.labels, self.matrix, strict=True)
        ]
        title = f"Transition {self.kind} from {self.pairs:,} pairs of inspections (95% intervals)"
        remarks = [*text.present(self.accounting), *self.notes, *text.warnings(self.warnings)]
        return text.table(title, ["from / to", *self.labels], rows, remarks)


def states(
    data: Records,
    kind: str = "rates",
    *,
    step: float = 1,
    order: Sequence[str] | None = None,
    unit: str = "unit",
    time: str = "time",
    state: str = "state",
    exact_failures: bool = False,
    time_unit: str | None = None,
    where: Where = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> StatesFit:
    """Fit a wear chain to inspections that see the state, but not when it changed.

    There may be 20 states. A step in which the state improves is taken as maintenance and left out,
    and so is a second, better state at the same time. Probabilities need gaps that are whole
    numbers of steps, except with `exact_failures`, where they follow from the rates.

    Args:
        data: The path of a CSV, TSV or xlsx file, or columns by name, such as a data frame.
        kind: `rates` for a generator in continuous time, or `probabilities` for one `step`.
        step: The time that one step of `probabilities` covers.
        order: The states' names from new to failed. Without it they are whole numbers that rise.
        unit: The column that names the machine.
        time: The column of times, or of dates.
        state: The column of states. The last state is taken as failure.
        exact_failures: Whether failures were logged when they happened, and not at an inspection.
        time_unit: The unit of the times, in any word, where no date or heading shows it.
        where: The rows to use, such as `{"site": "north"}`.
        sheet: The sheet of a workbook, where several would fit.
        decimal: The decimal mark, "." or ",", where the file leaves it open.
        dates: "day-first", "month-first" or "year-first", where the file leaves it open.

    Returns:
        The matrix, with the states' labels.

    Raises:
        InputError: The records cannot be read, show no failure, or do not pin the matrix down.
        TooLargeError: There are more than 20 states.

    Example:
        >>> from maintgym import fit
        >>> log = {"unit": ["a"] * 5, "time": range(5), "state": ["ok"] * 4 + ["failed"]}
        >>> fit.states(log, "probabilities", order=["ok", "failed"]).matrix[0]
        [0.75, 0.25]
    """
    if kind not in FIELDS:
        raise unknown("kind", kind, FIELDS)
    if kind == "probabilities" and not 0 < step < np.inf:
        raise InputError(f"step must be a positive number, not {step!r}.")
    conditions = records.conditions(where)
    load = functools.partial(
        records.load, data, optional={}, where=conditions, sheet=sheet, decimal=decimal, dates=dates
    )
    loaded = reading.inspections(load, {"unit": unit, "time": time, "state": state})
    table = records.select(loaded, conditions)
    levels, labels = reading.numbered(table) if order is None else reading.named(table, order)

    # A unit may have two states at one time: the one found, and the one after its maintenance.
    pairs = consecutive(table, levels, renewals=True)
    start, end = levels[pairs.before], levels[pairs.after]
    reading.check_direction(table, end - start, labels)
    renewed = np.count_nonzero(end < start)
    if renewed:
        table.notes.append(
            f"{renewed:,} pairs in which the state improved were left out as maintenance."
        )
    # A pair that starts in failure tells nothing, since the chain never leaves that state.
    kept = (end >= start) & (start < len(labels) - 1)
    before, after = pairs.before[kept], pairs.after[kept]
    moves = Moves(start=start[kept], end=end[kept], gaps=pairs.gaps[kept])
    _require_every_state(table, moves, labels)
    table.leave_out(levels == len(labels) - 1, "of units that had failed already", is_routine=True)
    table.leave_out(np.append(pairs.before, pairs.after), "with only maintenance beside them")
    accounting = account(loaded, np.asarray(table.lines)[np.append(before, after)])
    unit_of_time = records.unit_of_time(table, pairs.dated, time_unit)
    table.notes.append(f"State {labels[-1]} is taken as failure.")

    if kind == "rates":
        chain = fit_rates(moves, len(labels), exact_failures)
    elif exact_failures:
        chain = fit_rates(moves, len(labels), exact_failures).over(step)
    else:
        chain = fit_probabilities(_in_steps(table, moves, after, step), len(labels))

    # A column that the fit did not read may count the units that each row stands for.
    unused.warn_of_counts(table, "Repeat such rows, under new names for the units.")
    unused.name_them(table)
    return StatesFit(
        kind=kind,
        matrix=(chain.matrix + 0.0).tolist(),  # adding 0 turns -0.0 into 0.0
        labels=labels,
        log_likelihood=chain.log_likelihood,
        pairs=len(moves.gaps),
        notes=tuple(table.notes),
        warnings=(*table.warnings, *checks.warnings(table, moves, before, after, exact_failures)),
        intervals=_intervals(chain, labels, most=1.0 if kind == "probabilities" else np.inf),
        _origin=records.origin(table, conditions),
        accounting=accounting,
        # Probabilities are for one period, however long that is.
        _time_unit=unit_of_time if kind == "rates" else None,
    )


def _intervals(chain: Chain, labels: Sequence[str], most: float) -> dict[str, tuple[float, float]]:
    """Return each move's 95% interval, cut off at `most`, by a name such as "0 to 1"."""
    return {
        f"{labels[start]} to {labels[end]}": (low, min(high, most))
        for (start, end), (low, high) in chain.limits().items()
    }


def _require_every_state(table: Table, moves: Moves, labels: Sequence[str]) -> None:
    """Refuse records with no failure, or with a working state in which no move starts."""
    if not np.any(moves.end == len(labels) - 1):
        raise InputError(f"{table.name} has no failures: no unit moves into state {labels[-1]}.")
    for level, label in enumerate(labels[:-1]):
        if level not in moves.start:
            raise InputError(
                f"{table.name} never follows a unit on from state {label}, so that row cannot be "
                "fitted. Add records, or merge the state with a neighbour."
            )


def _in_steps(table: Table, moves: Moves, rows: np.ndarray, step: float) -> Moves:
    """Return the moves with their gaps in whole steps. `rows` has the row that ends each."""
    steps = np.rint(moves.gaps / step)
    uneven = (abs(moves.gaps / step - steps) > 1e-6) | (steps == 0)
    if uneven.any():
        fix = "Set step, or fit rates."
        only_failures = (moves.end[uneven] == moves.end.max()).all()
        if only_failures:
            fix += " If failures were logged as they happened, give --exact-failures."
        problem = f"is not a whole number of steps of {step:g} after the record before. {fix}"
        raise table.error("time", rows[uneven][0], problem)
    if steps.max() > MAX_STEPS:
        raise TooLargeError(
            f"A gap is {steps.max():,.0f} steps; the limit is {MAX_STEPS:,}. Raise step."
        )
    return moves._replace(gaps=steps.astype(int))
