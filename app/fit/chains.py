"""A wear chain, from inspections that see the state but not when it changed."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError, unknown
from maintgym.envs.files.tables import Table, cells
from maintgym.explain import text
from maintgym.fit.panel import fit_probabilities, fit_rates
from maintgym.fit.records import Records, consecutive, load, write_fields

MAX_STATES = 20
MAX_STEPS = 10_000
FIELDS = {"rates": "rates", "probabilities": "transitions"}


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

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as `--json` prints it."""
        rest = {name: value for name, value in vars(self).items() if name != "matrix"}
        return {FIELDS[self.kind]: self.matrix, **rest}

    def write(self, scenario: str | os.PathLike[str]) -> None:
        """Put the matrix into a scenario file, as `rates` or `transitions`.

        Args:
            scenario: The file to change. Its comments are kept.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        write_fields(scenario, {FIELDS[self.kind]: self.matrix})

    def __str__(self) -> str:
        rows = [
            [label, *(f"{x:.4g}" for x in row)]
            for label, row in zip(self.labels, self.matrix, strict=True)
        ]
        title = f"Transition {self.kind} from {self.pairs:,} pairs of inspections"
        return text.table(title, ["from / to", *self.labels], rows, self.notes)


def states(
    data: Records,
    kind: str = "rates",
    *,
    step: float = 1,
    order: Sequence[str] | None = None,
    unit: str = "unit",
    time: str = "time",
    state: str = "state",
    sheet: str | None = None,
    decimal: str | None = None,
) -> StatesFit:
    """Fit a wear chain to inspections that see the state, but not when it changed.

    Args:
        data: The path of a CSV, TSV or xlsx file, or columns by name, such as a data frame.
        kind: `rates` for a generator in continuous time, or `probabilities` for one `step`.
        step: The time that one step of `probabilities` covers.
        order: The states' names from new to failed. Without it they are whole numbers that rise.
        unit: The column that names the machine.
        time: The column of times, or of dates with the year first.
        state: The column of states. The last state is taken as failure.
        sheet: The sheet of a workbook, where several would fit.
        decimal: The decimal mark, "." or ",", where the file leaves it open.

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
    table = load(data, {"unit": unit, "time": time, "state": state}, {}, sheet, decimal)
    levels, labels = _numbered(table) if order is None else _named(table, order)
    before, after, gaps, notes = consecutive(table, levels, renewals=True)
    start, end = levels[before], levels[after]
    if renewed := np.count_nonzero(end < start):
        notes += (f"{renewed:,} pairs in which the state improved were left out as maintenance.",)
    kept = (end >= start) & (start < len(labels) - 1)
    start, end, gaps = start[kept], end[kept], gaps[kept]
    if not np.any(end == len(labels) - 1):
        raise InputError(f"{table.name} has no failures: no unit moves into state {labels[-1]}.")
    for level, label in enumerate(labels[:-1]):
        if level not in start:
            raise InputError(
                f"{table.name} never follows a unit on from state {label}, so that row cannot be "
                "fitted. Add records, or merge the state with a neighbour."
            )
    notes += (f"State {labels[-1]} is taken as failure.",)

    if kind == "rates":
        matrix, log_likelihood = fit_rates(start, end, gaps, len(labels))
    else:
        if not 0 < step < np.inf:
            raise InputError(f"step must be a positive number, not {step!r}.")
        steps = np.rint(gaps / step)
        if len(odd := np.flatnonzero((abs(gaps / step - steps) > 1e-6) | (steps == 0))):
            problem = (
                f"is not a whole number of steps of {step:g} after the record before. "
                "Set step, or fit rates."
            )
            raise table.error("time", after[kept][odd[0]], problem)
        if steps.max() > MAX_STEPS:
            raise TooLargeError(
                f"A gap is {steps.max():,.0f} steps; the limit is {MAX_STEPS:,}. Raise step."
            )
        matrix, log_likelihood = fit_probabilities(start, end, steps.astype(int), len(labels))
    return StatesFit(kind, (matrix + 0.0).tolist(), labels, log_likelihood, len(gaps), notes)


def _check_count(count: float) -> None:
    if count > MAX_STATES:
        raise TooLargeError(
            f"There are {count:,.0f} states; the limit is {MAX_STATES}. Merge some."
        )


def _numbered(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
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


def _named(table: Table, order: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = tuple(
        str(name).strip() for name in (order.split(",") if isinstance(order, str) else order)
    )
    _check_count(len(labels))
    places = {label.casefold(): place for place, label in enumerate(labels)}
    if len(places) < max(len(labels), 2):
        raise InputError("order must name at least two states, each once.")
    levels = np.array(
        [places.get(text.number(cell).casefold(), -1) for cell in table.columns["state"]]
    )
    cells.require(
        table, "state", levels >= 0, f"is not among {', '.join(labels)}. Add it to order."
    )
    return levels, labels
