"""Finds a table in a file: its sheet or separator, its headings, and its rows of data.

Rows of units, repeated headers, totals and footnotes are told apart from the data.

A source is one way to read a file: a sheet of a workbook, or a text split at one separator. Only
the latter has a `separator`. `UNSTORED` is the cell of a formula that was saved without its value.
"""

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.tables.sources import UNSTORED, Cell, Rows, Source, sources, unstored

HEADER_WITHIN = 50
"""The header is sought in this many rows."""

_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt)($|[ :].*)", re.IGNORECASE)
_FOOTNOTE = re.compile(r"\W|.*:|\S+ \S+ \S|.*\d{4}-\d\d")
"""A remark starts with a symbol, or has a colon, three words or a date."""
_UNIT = re.compile(
    r"-|%|[(\[]\D*[)\]]|[hdy]|[µmk]?m|(min|hr|hour|day|week|month|year|cycle|unit|pc)s?",
    re.IGNORECASE,
)


class NoHeaderError(InputError):
    """No row holds all the headings that were asked for."""


class LocatedHeader(NamedTuple):
    """A row that holds the headings which were asked for."""

    source: Source
    line: int
    cells: Sequence[Cell]


def clean(cell: Cell) -> Cell:
    """Trim a cell's text, and turn a missing cell into the empty string."""
    if cell is None:
        return ""
    return cell.strip() if isinstance(cell, str) else cell


def key(heading: Cell) -> str:
    """Return a heading without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(clean(heading))).casefold())


def matches(header: Sequence[Cell], name: str) -> list[int]:
    """Return the places of the columns called `name`; failing that, of those like "Name (h)"."""
    wanted = key(name)
    exact = [
        place for place, cell in enumerate(header) if key(cell) == wanted and clean(cell) != ""
    ]
    if exact or not wanted:
        return exact
    without_units = (re.sub(r"[(\[].*[)\]]\s*$", "", str(cell)) for cell in header)
    return [place for place, cell in enumerate(without_units) if key(cell) == wanted]


def _first_rows(source: Source, count: int) -> Rows:
    """Yield up to `count` rows, stopping quietly where a text file's quoting breaks.

    The wrong separator can break the quoting, which the right one need not.
    """
    with contextlib.suppress(InputError) if source.separator else contextlib.nullcontext():
        yield from itertools.islice(source.rows(), count)


def _count_filled(row: Sequence[Cell]) -> int:
    return sum(clean(cell) != "" for cell in row)


def _header(source: Source, names: Sequence[str]) -> LocatedHeader | None:
    """Return the row that holds `names`. A title may hold them too, so the widest wins."""
    candidates = [
        LocatedHeader(source=source, line=line, cells=row)
        for line, row in _first_rows(source, HEADER_WITHIN)
        if all(matches(row, name) for name in names)
    ]
    return max(candidates, key=lambda header: _count_filled(header.cells), default=None)


def locate(path: Path, names: Sequence[str], sheet: str | None) -> LocatedHeader:
    """Find the sheet or separator under which a file has the headings `names`, and their row."""
    options = sources(path)
    if sheet is not None:
        titles = [source.sheet for source in options if source.sheet]
        options = [source for source in options if source.sheet and key(source.sheet) == key(sheet)]
        if not options:
            raise unknown(f"sheet of {path}", sheet, titles)

    headers = list(filter(None, (_header(source, names) for source in options)))
    # Spaces separate only as a last resort, since headings and titles contain them.
    found = [header for header in headers if header.source.separator != " "]
    if not found:
        found = [header for header in headers if _evenly_split(header)]
    if not found:
        raise _no_header(path, names, options)

    if found[0].source.sheet and len(found) > 1:
        titles = [str(header.source.sheet) for header in found]
        raise InputError(
            f"{path} has such columns on several sheets: {', '.join(titles)}. Choose a sheet."
        )
    return max(found, key=lambda header: len(header.cells))


def _no_header(path: Path, names: Sequence[str], options: Sequence[Source]) -> NoHeaderError:
    """Return the error for missing headings, which quotes the row most like a header."""
    likely = options[:4]  # for a text file, every separator but the space
    rows = (row for source in likely for _, row in _first_rows(source, HEADER_WITHIN))
    widest = max(rows, key=_count_filled, default=[])
    seen = ", ".join(str(clean(cell)) for cell in widest)
    found = f"the likeliest one reads: {seen:.200}" if seen else "it is empty"
    return NoHeaderError(
        f"{path} has no header row with {' and '.join(map(repr, names))}; {found}. Add or rename "
        "the headings, or give the names that the file uses."
    )


def _evenly_split(header: LocatedHeader) -> bool:
    """Return whether a header has no other separator, and the next rows have as many words."""
    rows = _first_rows(header.source, header.line + 20)
    word_counts = {sum(map(bool, row)) for line, row in rows if line >= header.line}
    has_other_separator = re.search(r"[\t;,|]", "".join(map(str, header.cells)))
    return len(word_counts - {0}) == 1 and not has_other_separator


def data_rows(
    name: str, header: LocatedHeader, places: list[int], notes: list[str]
) -> Iterator[tuple[int, list[Cell]]]:
    """Yield the line number and the cells of each row of data under a header.

    Args:
        name: What errors call the file.
        header: The header, with the source of the rows.
        places: The columns that are in use.
        notes: A list that gains a sentence for each kind of thing that was left out.
    """
    source = header.source
    header_line = header.line
    width = len(header.cells)
    titles = [clean(header.cells[place]) for place in places]

    previous = header_line  # the line of the last row of data
    footer = 0  # the first line with a total or a remark
    stray = 0  # the first line with cells beyond the last heading
    for line, raw in source.rows():
        row: list[Cell] = list(map(str.strip if source.separator else clean, raw))  # type: ignore[arg-type]
        # Most rows of a text file are plainly data, and a million of them must be quick.
        if (
            source.separator
            and len(row) == width
            and previous > header_line
            and not footer
            and all(row[:2])
            and row[places[0]] != titles[0]
            and not _TOTAL.fullmatch(str(row[0]))
        ):
            previous = line
            yield line, row
            continue

        row += [""] * (width - len(row))
        filled = [cell for cell in row if cell not in ("", UNSTORED)]
        cells = [row[place] for place in places]
        label = filled[0] if filled and isinstance(filled[0], str) else ""
        is_total = _TOTAL.fullmatch(label)
        if line > header_line and UNSTORED in cells and not is_total:
            raise unstored(name, line)

        # Pass over titles, blank rows, repeated headers, and units just under the header.
        if line <= header_line or not filled or cells == titles:
            continue
        if previous == header_line and _are_units(cells):
            continue

        # One filled cell in a wider table, which is not a number. It is a remark if it follows a
        # gap or looks like a footnote; otherwise it is data.
        is_lone_text = len(filled) == 1 < width and re.search(r"[^\d\s.,+-]", label)
        is_remark = is_lone_text and (line > previous + 1 or _FOOTNOTE.match(label))
        if is_remark or is_total:
            footer = footer or line
            continue

        if footer:
            raise InputError(
                f"{name}, line {footer} is a total or a remark among the data. Remove it."
            )
        if source.separator and any(row[width:]):
            raise InputError(
                f"{name}, line {line}: {len(row)} cells under {width} headings. Put quotes around "
                f"any cell that contains {source.separator!r}, or save with another separator."
            )
        if any(cell != "" for cell in row[width:]):
            stray = stray or line
        previous = line
        yield line, row[:width]

    if stray:
        notes.append(f"Cells beyond the last heading, first on line {stray}, were not used.")
    if footer:
        notes.append(f"From line {footer} on, totals or remarks were left out.")


def _are_units(cells: Sequence[Cell]) -> bool:
    """Return whether the cells are units of measurement, such as "h" or "[mm]"."""
    return cells[0] != "" and all(_UNIT.fullmatch(str(cell)) for cell in cells if cell != "")


def may_be_summary(row: Sequence[Cell], before: Sequence[Cell]) -> bool:
    """Return whether a last row's label, unlike the one `before`, is blank or names an average."""
    label, earlier = (str(cells[0]).casefold() if cells else "" for cells in (row, before))
    return label != earlier and bool(re.fullmatch(r"|(average|avg|mean|mtbf|mttf)\b.*", label))
