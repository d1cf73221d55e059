"""Tells a table's rows of data from the rest: units, repeated headers, totals and footnotes."""

import re
from collections.abc import Iterator, Sequence

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables.headers import clean
from maintgym.envs.files.tables.sources import UNSTORED, Cell, Source, unstored

_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt)($|[ :].*)", re.IGNORECASE)
_FOOTNOTE = re.compile(r"\W|.*:|\S+ \S+ \S|.*\d{4}-\d\d")
_UNIT = re.compile(
    r"-|%|[(\[]\D*[)\]]|[hdy]|[µmk]?m|(min|hr|hour|day|week|month|year|cycle|unit|pc)s?",
    re.IGNORECASE,
)


def data_rows(
    name: str,
    source: Source,
    header_line: int,
    header: Sequence[Cell],
    places: list[int],
    notes: list[str],
) -> Iterator[tuple[int, list[Cell]]]:
    """Each row's line and cells. `places` are the columns in use; `notes` gets the omissions."""
    width, titles = len(header), [clean(header[place]) for place in places]
    previous, footer, stray = header_line, 0, 0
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
        if line > header_line and UNSTORED in cells and not _TOTAL.fullmatch(label):
            raise unstored(name, line)
        if line <= header_line or not filled or cells == titles:
            continue
        if previous == header_line and _are_units(cells):
            continue
        alone = len(filled) == 1 < width and re.search(r"[^\d\s.,+-]", label)
        if (alone and (line > previous + 1 or _FOOTNOTE.match(label))) or _TOTAL.fullmatch(label):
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
    return cells[0] != "" and all(_UNIT.fullmatch(str(cell)) for cell in cells if cell != "")


def may_be_summary(row: Sequence[Cell], before: Sequence[Cell]) -> bool:
    """Whether a last row's label, unlike the one before, is blank or names an average."""
    label, earlier = (str(cells[0]).casefold() if cells else "" for cells in (row, before))
    return label != earlier and bool(re.fullmatch(r"|(average|avg|mean|mtbf|mttf)\b.*", label))
