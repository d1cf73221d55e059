"""How many units each row stands for."""

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells
from maintgym.envs.files.tables.headers import matches
from maintgym.fit import unused

USUAL = ("count", "counts", "quantity", "qty", "number", "number of units", "number in state")


def find_column(table: Table) -> Table:
    """Use a column with one of the usual headings, unless it plainly holds something else."""
    found = []
    for usual in USUAL:
        for heading in (table.unused[place] for place in matches(table.unused, usual)):
            if _holds_counts(table, heading, may_name_rows=usual == "number"):
                found.append(heading)
    if len(found) > 1:
        raise InputError(
            f"{table.name} has {' and '.join(map(repr, found))}. Which counts the units in each "
            f'row? Give --count "{found[0]}", or --count none.'
        )
    if found:
        table.notes.append(
            f"Each row stands for as many units as its {found[0]}; if not, give --count none."
        )
        return table.using("count", found[0])
    unused.warn_of_counts(table, 'Give --count "{}", or --count none.')
    return table


def _holds_counts(table: Table, heading: str, may_name_rows: bool) -> bool:
    values = unused.numbers(table, heading)
    if values is None:
        # Mostly whole numbers are counts with a slip, which reading them will name.
        column = table.others.get(heading, [""])
        return not may_name_rows and 2 * sum(str(c).isdigit() for c in column) > len(column)
    values = values[np.isfinite(values)]
    if not len(values) or (values % 1 != 0).any():
        return False
    rows, all_differ = len(values), len(set(values)) == len(values)
    if not may_name_rows:
        return rows < 5 or (np.diff(values) != 1).any()
    if rows > 1 and all_differ and np.ptp(values) == rows - 1:
        return False
    in_order = np.ptp(values) > 0 and (np.diff(values) >= 0).all()
    if in_order or values.min() >= 100 or (all_differ and np.ptp(values) < 3 * rows):
        table.warnings.append(
            f"The column {heading!r} was taken to name the units. If it counts them, most are left "
            "out; those are usually survivors, so the policy maintains too early. Give "
            f'--count "{heading}", or --count none.'
        )
        return False
    return True


def read(table: Table) -> np.ndarray:
    if "count" not in table.columns:
        return np.ones(len(table.lines))
    try:
        counts = cells.numbers(table, "count")
    except InputError as error:
        raise InputError(f"{error} If the column counts no units, give --count none.") from None
    whole = (counts >= 0) & (counts % 1 == 0) & (counts < 1e12)
    cells.require(table, "count", whole, "is not a number of units. Correct it.")
    return counts
