"""Results as plain text, JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import SupportsFloat

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

FORMAT_VERSION = 1
"""The version of the layout of JSON results."""
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs a cell as a formula if it begins with one of these."""
OVER_LIMIT = "over the limit"
MOST_NAMED = 6
"""A message names this many rows or machines, and counts the rest."""


def table(
    title: str,
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Iterable[str] = (),
    left: int = 1,
) -> str:
    """Lay out a table as plain text, between its `title` and its `notes`.

    The first `left` columns align left. No cell is ever cut short, or read as markup.
    """
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for number, heading in enumerate(headings):
        grid.add_column(Text(heading), justify="left" if number < left else "right")
    for row in rows:
        grid.add_row(*map(Text, row))

    drawn = io.StringIO()
    Console(file=drawn, width=10_000, color_system=None).print(grid)
    lines = [line.rstrip().replace("─", "-") for line in drawn.getvalue().splitlines()]
    return "\n".join([title, "", *lines, "", *notes]).strip("\n")


def number(value: object, digits: int = 6) -> str:
    """Write a float to so many significant `digits`, and anything else as it is."""
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def figure(value: float, digits: int = 5) -> str:
    """Write a number for a sentence: to so many significant `digits`, with thousands set apart."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.12g}"


def as_known(value: float, margin: float) -> str:
    """Write a number only as precisely as it is known.

    It is rounded to the first figure of its `margin`, or to the second if the first is 1 or 2.
    """
    if not (0 < margin < math.inf and math.isfinite(value)):
        return figure(value, 3)
    # Dividing by 3 moves a margin that starts with 1 or 2 down to the next decimal place.
    places = -math.floor(math.log10(margin / 3))
    if 0 < abs(value) < 10.0 ** (1 - places):  # rounding would leave one figure, or none
        return figure(value, 2)
    return f"{round(value, places):,.{max(places, 0)}f}"


def interval(value: float, ends: tuple[float, float]) -> str:
    """Write a value with one margin or, if the two differ much, with its interval's ends."""
    low, high = ends
    below, above = value - low, high - value
    if max(below, above) <= 1.2 * min(below, above):
        return f"{value:.6g} ± {figure(max(below, above), 2)}"
    return f"{value:.6g} ({low:.4g} to {high:.4g})"


def percent(fraction: float) -> str:
    return f"{round(fraction, 4) + 0.0:.2%}"  # adding 0 turns -0.00% into 0.00%


def gap(fraction: float, at_most: bool, margin: float = 0) -> str:
    """Write a gap for a table's cell. `at_most` says that it is only an upper limit."""
    if math.isnan(fraction):
        return "-"
    cell = percent(fraction)
    if margin:
        cell += f" ± {percent(margin)}"
    return f"at most {cell}" if at_most else cell


def within_limit(cell: str, feasible: bool | None) -> str:
    """Return a gap's cell, unless the policy is known to have too many failures."""
    return OVER_LIMIT if feasible is False else cell


def gap_range(ends: Sequence[float]) -> str:
    """Write the least and the most that a gap can be, or a dash if it is unknown."""
    return "-" if math.isnan(ends[1]) else " to ".join(map(percent, ends))


def parameters(values: Mapping[str, object]) -> str:
    """List names with their values, such as "age 25.53, retries 3"."""
    return ", ".join(f"{name} {number(value, 4)}" for name, value in values.items())


def estimate(name: str, value: float, interval: tuple[float, float]) -> str:
    """Write a named estimate with its interval, such as "shape 2.1 (1.8 to 2.4)"."""
    low, high = interval
    return f"{name} {value:.5g} ({low:.4g} to {high:.4g})"


def first_few(rows: Sequence[int], name: Callable[[int], str]) -> str:
    """List the first few `rows`, each by its `name`, and count the rest."""
    first = ", ".join(map(name, rows[:MOST_NAMED]))
    others = len(rows) - MOST_NAMED
    return f"{first} and {others:,} more" if others > 0 else first


def counted(count: SupportsFloat, one: str, several: str) -> str:
    """Write a count with the words that agree with it: "1 row is", or "1,200 rows are"."""
    return f"{float(count):,.0f} {one if count == 1 else several}"


def present(part: object) -> list[str]:
    """Return a part of a result as a line, or no line if it is None."""
    return [] if part is None else [str(part)]


def warnings(sentences: Iterable[str]) -> list[str]:
    return [f"Warning: {sentence}" for sentence in sentences]


def _jsonable(value: object) -> object:
    """Return `value` with its arrays as lists, and its keys, infinities and NaNs as text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(result: Mapping[str, object]) -> str:
    """Write a result as JSON. That has no infinity, which is written as the text "inf"."""
    return json.dumps(_jsonable({"format_version": FORMAT_VERSION, **result}), indent=2)


def to_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """Write rows as CSV, with a column for each key that any of them has."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [_csv_line(headings)]
    lines += [_csv_line(row.get(heading, "") for heading in headings) for row in rows]
    return "".join(lines)


def _csv_line(cells: Iterable[object]) -> str:
    """Write one line of CSV, which ends with a line feed."""
    line = io.StringIO()
    # With its own line ending, the writer quotes a carriage return as well as a line feed.
    csv.writer(line).writerow(map(_inert, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _inert(cell: object) -> object:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.startswith(FORMULA_STARTS):
        return f"'{cell}"
    return cell
