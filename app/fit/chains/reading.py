"""Reads inspections, with a row for each or a column for each time, and numbers their states.

A column in use has a role, such as "time", which is its key in `table.columns`. `table.others` has
the cells of the unused columns, by heading.
"""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.tables import Table, cells, entries
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.sources import Cell
from maintgym.fit import unused

MAX_STATES = 20
_YEAR = re.compile(r"(?P<prefix>\D*)(?P<year>(?:19|20)\d\d)(?P<suffix>\D*)")

Loader = Callable[[Mapping[str, str]], Table]
"""Reads the records, given the heading of each role that they must have."""


def inspections(load: Loader, headings: Mapping[str, str]) -> Table:
    """Return a table with the unit, time and state of each inspection.

    Records that lack those headings may have a row for each unit and a column for each time.
    """
    try:
        return load(headings)
    except InputError:
        table = _from_a_column_for_each_time(load, headings["unit"])
        if table is None:
            raise
        return table


def _from_a_column_for_each_time(load: Loader, unit: str) -> Table | None:
    """Return a table with a row for each filled cell, or None unless several headings are times."""
    try:
        wide = load({"unit": unit})
    except InputError:
        return None
    time_of = _times_in(list(wide.others))
    headings = list(time_of)
    if len(headings) < 2:
        return None

    rows: list[int] = []
    times: list[Cell] = []
    states: list[Cell] = []
    for row in range(len(wide.lines)):
        for heading in headings:
            state = wide.others[heading][row]
            if not entries.is_absent(state):
                rows.append(row)
                times.append(time_of[heading])
                states.append(state)

    wide.leave_out(~np.isin(np.arange(len(wide.lines)), rows), "with no state")
    table = wide.rows(np.array(rows, int))
    table.notes.append(
        f"Each of the columns {headings[0]} to {headings[-1]} has the states at that time."
    )
    return replace(
        table,
        columns={**table.columns, "time": times, "state": states},
        headings={**table.headings, "time": "of times", "state": "of states"},
        unused=[heading for heading in table.unused if heading not in time_of],
        others={name: column for name, column in table.others.items() if name not in time_of},
    )


def _times_in(headings: Sequence[str]) -> dict[str, str]:
    """Return the time that each heading stands for, leaving out those that are no times.

    The times are numbers or dates; or else years that have the same words around them, as Y2011.
    """
    plain = {
        heading: heading
        for heading in headings
        if re.fullmatch(r"\d+([.,]\d+)?", heading) or are_dates([heading])
    }
    years_by_wording: dict[str, dict[str, str]] = {}
    for found in filter(None, map(_YEAR.fullmatch, headings)):
        wording = unused.words(f"{found['prefix']} {found['suffix']}")
        years_by_wording.setdefault(wording, {})[found.string] = found["year"]
    series = [years for years in years_by_wording.values() if len(years) > 1]

    if len(plain) > 1 or not series:
        return plain
    if len(series) > 1:
        firsts = " or ".join(repr(next(iter(years))) for years in series)
        raise InputError(f"Are the states in the columns like {firsts}? Remove the others.")
    return series[0]


def _check_count(count: float) -> None:
    if count > MAX_STATES:
        raise TooLargeError(
            f"There are {count:,.0f} states; the limit is {MAX_STATES}. Merge some."
        )


def numbered(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Read states that are whole numbers. Return each row's, counted from 0, and their labels."""
    try:
        numbers = cells.numbers(table, "state")
    except InputError as error:
        raise InputError(
            f"{error} If states have names, list them from new to failed with --order."
        ) from None
    problem = "is not a whole number. Number the states from new to failed."
    cells.require(table, "state", numbers % 1 == 0, problem)
    _check_count(np.ptp(numbers) + 1)
    first, last = int(numbers.min()), int(numbers.max())
    return (numbers - first).astype(int), tuple(map(str, range(first, last + 1)))


def named(table: Table, order: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Read states that `order` lists. Return each row's place in it, and the states' labels."""
    if isinstance(order, str):
        order = order.split(",")
    labels = tuple(str(name).strip() for name in order)
    _check_count(len(labels))
    places = {entries.spelling(label): place for place, label in enumerate(labels)}
    if len(places) < max(len(labels), 2):
        raise InputError("order must name at least two states, each once.")

    names, codes = entries.labels(table.columns["state"])
    levels = np.array([places.get(entries.spelling(name), -1) for name in names])[codes]
    problem = f"is not among {', '.join(labels)}. Add it to order."
    cells.require(table, "state", levels >= 0, problem)
    return levels, labels


def check_direction(table: Table, changes: np.ndarray, labels: Sequence[str]) -> None:
    """Refuse states that seem to run from failed to new, judging by the `changes` between visits.

    Each repair undoes at least one step of wear, so there cannot be many more repairs than steps.
    """
    better = np.count_nonzero(changes < 0)
    worse = np.count_nonzero(changes > 0)
    if better > max(1.5 * worse, 2):
        raise InputError(
            f"In {table.name} the state improves {better:,} times, and worsens {worse:,} times. If "
            f"{labels[-1]} is best, list the states from new to failed: --order "
            f"{shlex.quote(','.join(reversed(labels)))}"
        )
