"""`states`, and its result."""

from __future__ import annotations

import functools
import os
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.envs.files.fits import FitRecord
from maintgym.envs.files.tables import Table, cells, entries
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.entries import is_absent
from maintgym.envs.files.tables.sources import Cell
from maintgym.explain import text
from maintgym.fit import records, unused
from maintgym.fit.chains import checks
from maintgym.fit.chains.panel import Moves, fit_probabilities, fit_rates
from maintgym.fit.records import Records, Where, consecutive
from maintgym.scenarios import write_fit

MAX_STEPS = 10_000
FIELDS = {"rates": "rates", "probabilities": "transitions"}

MAX_STATES = 20
_YEAR = re.compile(r"(\D*)((?:19|20)\d\d)(\D*)")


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

    def to_dict(self) -> PlainData:
        """The result as plain data, as `--json` prints it."""
        rest = {
            name: value for name, value in vars(self).items() if name not in ("matrix", "_origin")
        }
        return {FIELDS[self.kind]: self.matrix, **rest}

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
            limits = self.intervals.get(f"{before} to {after}") if entry > 0 else None
            return f"{entry:.4g}" + (f"\n({limits[0]:.2g} to {limits[1]:.2g})" if limits else "")

        rows = [
            [label, *(cell(label, *entry) for entry in zip(self.labels, row, strict=True))]
            for label, row in zip(self.labels, self.matrix, strict=True)
        ]
        title = f"Transition {self.kind} from {self.pairs:,} pairs of inspections (95% intervals)"
        remarks = [*self.notes, *text.warnings(self.warnings)]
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
    conditions, columns = records.conditions(where), {"unit": unit, "time": time, "state": state}
    load = functools.partial(
        records.load, data, optional={}, where=conditions, sheet=sheet, decimal=decimal, dates=dates
    )
    try:
        table = load(columns)
    except InputError:
        if (by_time := _with_a_column_for_each_time(load, unit)) is None:
            raise
        table = by_time
    table = records.select(table, conditions)
    levels, labels = numbered(table) if order is None else named(table, order)
    pairs = consecutive(table, levels, renewals=True)
    start, end = levels[pairs.before], levels[pairs.after]
    check_direction(table, end - start, labels)
    if renewed := np.count_nonzero(end < start):
        table.notes.append(
            f"{renewed:,} pairs in which the state improved were left out as maintenance."
        )
    kept = (end >= start) & (start < len(labels) - 1)
    moves = Moves(start[kept], end[kept], pairs.gaps[kept])
    _require_every_state(table, moves, labels)
    table.notes.append(f"State {labels[-1]} is taken as failure.")

    if kind == "rates" or exact_failures:
        chain = fit_rates(moves, len(labels), exact_failures)
        chain = chain if kind == "rates" else chain.over(step)
    else:
        chain = fit_probabilities(_in_steps(table, moves, pairs.after[kept], step), len(labels))
    unused.warn_of_counts(table, "Repeat such rows, under new names for the units.")
    unused.name_them(table)
    most = 1.0 if kind == "probabilities" else np.inf
    return StatesFit(
        kind,
        (chain.matrix + 0.0).tolist(),
        labels,
        chain.log_likelihood,
        len(moves.gaps),
        tuple(table.notes),
        (
            *table.warnings,
            *checks.warnings(table, moves, pairs.before[kept], pairs.after[kept], exact_failures),
        ),
        {
            f"{labels[before]} to {labels[after]}": (low, min(high, most))
            for (before, after), (low, high) in chain.limits().items()
        },
        records.origin(table, conditions),
    )


def _require_every_state(table: Table, moves: Moves, labels: Sequence[str]) -> None:
    if not np.any(moves.end == len(labels) - 1):
        raise InputError(f"{table.name} has no failures: no unit moves into state {labels[-1]}.")
    for level, label in enumerate(labels[:-1]):
        if level not in moves.start:
            raise InputError(
                f"{table.name} never follows a unit on from state {label}, so that row cannot be "
                "fitted. Add records, or merge the state with a neighbour."
            )


def _in_steps(table: Table, moves: Moves, rows: np.ndarray, step: float) -> Moves:
    steps = np.rint(moves.gaps / step)
    odd = (abs(moves.gaps / step - steps) > 1e-6) | (steps == 0)
    if odd.any():
        only_failures = (moves.end[odd] == moves.end.max()).all()
        fix = "Set step, or fit rates."
        fix += " If failures were logged as they happened, give --exact-failures." * bool(
            only_failures
        )
        problem = f"is not a whole number of steps of {step:g} after the record before. {fix}"
        raise table.error("time", rows[odd][0], problem)
    if steps.max() > MAX_STEPS:
        raise TooLargeError(
            f"A gap is {steps.max():,.0f} steps; the limit is {MAX_STEPS:,}. Raise step."
        )
    return moves._replace(gaps=steps.astype(int))


def _check_count(count: float) -> None:
    if count > MAX_STATES:
        raise TooLargeError(
            f"There are {count:,.0f} states; the limit is {MAX_STATES}. Merge some."
        )


def numbered(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    try:
        numbers = cells.numbers(table, "state")
    except InputError as error:
        raise InputError(
            f"{error} If states have names, list them from new to failed with --order."
        ) from None
    cells.require(
        table,
        "state",
        numbers % 1 == 0,
        "is not a whole number. Number the states from new to failed.",
    )
    _check_count(np.ptp(numbers) + 1)
    first, last = int(numbers.min()), int(numbers.max())
    return (numbers - first).astype(int), tuple(map(str, range(first, last + 1)))


def named(table: Table, order: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = tuple(
        str(name).strip() for name in (order.split(",") if isinstance(order, str) else order)
    )
    _check_count(len(labels))
    places = {entries.spelling(label): place for place, label in enumerate(labels)}
    if len(places) < max(len(labels), 2):
        raise InputError("order must name at least two states, each once.")
    names, codes = entries.labels(table.columns["state"])
    levels = np.array([places.get(entries.spelling(name), -1) for name in names])[codes]
    cells.require(
        table, "state", levels >= 0, f"is not among {', '.join(labels)}. Add it to order."
    )
    return levels, labels


def check_direction(table: Table, changes: np.ndarray, labels: Sequence[str]) -> None:
    """Each repair undoes at least one step of wear, so there cannot be many more of them."""
    better, worse = np.count_nonzero(changes < 0), np.count_nonzero(changes > 0)
    if better > max(1.5 * worse, 2):
        raise InputError(
            f"In {table.name} the state improves {better:,} times, and worsens {worse:,} times. If "
            f"{labels[-1]} is best, list the states from new to failed: --order "
            f"{shlex.quote(','.join(reversed(labels)))}"
        )


def _times_in(headings: Sequence[str]) -> dict[str, str]:
    """By heading: numbers and dates; or else years with the same words around them, as Y2011."""
    plain = {h: h for h in headings if re.fullmatch(r"\d+([.,]\d+)?", h) or are_dates([h])}
    series: dict[str, dict[str, str]] = {}
    for year in filter(None, map(_YEAR.fullmatch, headings)):
        series.setdefault(unused.words(f"{year[1]} {year[3]}"), {})[year[0]] = year[2]
    found = [each for each in series.values() if len(each) > 1]
    if len(plain) > 1 or not found:
        return plain
    if len(found) > 1:
        firsts = " or ".join(repr(next(iter(each))) for each in found)
        raise InputError(f"Are the states in the columns like {firsts}? Remove the others.")
    return found[0]


def _with_a_column_for_each_time(load: Callable[..., Table], unit: str) -> Table | None:
    """With a row for each filled cell; None unless several headings are times."""
    try:
        wide = load({"unit": unit})
    except InputError:
        return None
    time_of = _times_in(list(wide.others))
    if len(times := list(time_of)) < 2:
        return None
    filled = [
        (row, h)
        for row in range(len(wide.lines))
        for h in times
        if not is_absent(wide.others[h][row])
    ]
    table = wide.rows(np.array([row for row, _ in filled], int))
    table.notes.append(
        f"Each of the columns {times[0]} to {times[-1]} has the states at that time."
    )
    more: dict[str, list[Cell]] = {
        "time": [time_of[h] for _, h in filled],
        "state": [wide.others[h][row] for row, h in filled],
    }
    return replace(
        table,
        columns={**table.columns, **more},
        headings={**table.headings, "time": "of times", "state": "of states"},
        unused=[h for h in table.unused if h not in times],
        others={h: cells for h, cells in table.others.items() if h not in times},
    )
