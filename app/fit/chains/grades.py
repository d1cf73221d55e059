"""Reads a column of states, as levels from 0 for new."""

import shlex
from collections.abc import Sequence

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.files.tables import Table, cells

MAX_STATES = 20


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
    places = {cells.spelling(label): place for place, label in enumerate(labels)}
    if len(places) < max(len(labels), 2):
        raise InputError("order must name at least two states, each once.")
    names, codes = cells.labels(table.columns["state"])
    levels = np.array([places.get(cells.spelling(name), -1) for name in names])[codes]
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
