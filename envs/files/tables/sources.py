"""Opens a file as rows of cells, in each way that it could be meant."""

import codecs
import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from maintgym.envs.atomic import claim
from maintgym.envs.errors import InputError, TooLargeError

MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
UNSTORED = "\0"
"""The cell of a formula that was saved without its value. No text can hold this character."""
_END = "end"
"""A last line that is added to a text file. It goes missing if a quote is never closed."""
# The space must stay last, since `layout` takes the first four as the likely ones.
_SEPARATORS = "\t;,| "
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Cell: TypeAlias = str | float | bool | dt.date | dt.time | dt.timedelta | None
Rows = Iterator[tuple[int, Sequence[Cell]]]


class Source(NamedTuple):
    """A sheet of a workbook, or a text file split at one separator."""

    sheet: str | None
    separator: str | None
    rows: Callable[[], Rows]
    """Starts a new pass over the rows, giving each with its line number."""


def unstored(name: str, line: int) -> InputError:
    """Return the error for a formula on this line of the file `name` that has no value."""
    return InputError(
        f"{name}, line {line} has a formula with no stored value. Open the workbook in a "
        "spreadsheet program, recalculate it and save it, which stores the values."
    )


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content, or refuse one of more than `limit` bytes."""
    try:
        claim(path)
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                content = file.read(limit + 1)
            size = len(content)  # a pipe reports no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if size > limit:
        raise TooLargeError(f"{path} has {size:,} bytes or more; the limit is {limit:,}. Split it.")
    return content


def _encodings(content: bytes) -> list[str]:
    """Return the encodings to try, in order."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return [encoding]
    opening = content[:200]
    if b"\0" in opening:  # in UTF-16, the high byte of each ASCII character is 0
        is_little_endian = opening[1::2].count(0) > opening[::2].count(0)
        return ["utf-16-le" if is_little_endian else "utf-16-be"]
    # Numbers read the same in every unmarked code page.
    return ["utf-8", "cp1252", "latin-1"]


def decode(content: bytes, path: Path) -> str:
    """Return a file's content as text, with Unix line ends. `path` is only for the error."""
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").rstrip("\x1a")  # byte order marks, DOS's end of file
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text. Save it as UTF-8.")


def sources(path: Path) -> list[Source]:
    """Return each way to read a file: a workbook's sheets, or a text split at each separator."""
    content = read_bytes(path)
    if content.startswith(_XLSX_SIGNATURE):
        return _sheets(content, path)
    if content.startswith(_XLS_SIGNATURE):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return _splits(decode(content, path), path)


def _splits(text: str, path: Path) -> list[Source]:
    """Return a source for each separator, or for the one that a first line of `sep=` declares."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    separators = declared[1] if declared else _SEPARATORS

    text += "\n" + _END  # an unclosed quote would swallow the rest of the file, and this with it
    last_line = text.count("\n") + 1

    def split_at(separator: str) -> Source:
        def rows() -> Rows:
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            try:
                for row in reader:
                    if reader.line_num < last_line:
                        yield reader.line_num, row
                    elif row != [_END]:
                        raise csv.Error("a quote opened earlier is never closed")
            except csv.Error as error:
                raise InputError(
                    f"{path}, line {reader.line_num}: {error}. Check its quotes."
                ) from None

        return Source(sheet=None, separator=separator, rows=rows)

    return [split_at(separator) for separator in separators]


def _sheets(content: bytes, path: Path) -> list[Source]:
    """Return a source for each sheet of an xlsx workbook."""
    import openpyxl

    def damaged(error: Exception) -> InputError:
        return InputError(f"{path} is damaged or is not an xlsx workbook ({error}). Save it again.")

    def opened(data_only: bool) -> list[Any]:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare a wrong size, which would drop rows
        return book.worksheets

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(entry.file_size for entry in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise TooLargeError(
                f"{path} unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}."
            )
        sheets = opened(data_only=True)
        uncalculated = _was_never_calculated(archive)
        suspect = _may_lack_values(archive, uncalculated)
        formulas = opened(data_only=False) if suspect else [None] * len(sheets)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise damaged(error) from None

    def from_sheet(sheet: Any, its_formulas: Any) -> Source:
        def rows() -> Rows:
            try:
                xml = archive.read(sheet._worksheet_path)
                yield from _unmerged(_cells(sheet, its_formulas, uncalculated), xml)
            except Exception as error:
                raise damaged(error) from None

        return Source(sheet=sheet.title, separator=None, rows=rows)

    return list(map(from_sheet, sheets, formulas))


def _was_never_calculated(archive: zipfile.ZipFile) -> bool:
    """Return whether the workbook asks to have its formulas worked out when it is opened.

    A library that writes formulas does so, and may store 0 for each.
    """
    books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in books)


def _may_lack_values(archive: zipfile.ZipFile, uncalculated: bool) -> bool:
    """Return whether the XML has a formula with no value. Finding which takes a second reading.

    If the workbook is `uncalculated`, a 0 counts as no value.
    """
    value = rb"(?!0<)[^<]" if uncalculated else rb"[^<]"
    end_of_formula = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)"
    no_value_follows = rb"(?!\s*<(?:\w+:)?v>" + value + b")"
    bare = re.compile(end_of_formula + no_value_follows)
    parts = (name for name in archive.namelist() if "worksheets/" in name)
    return any(bare.search(archive.read(name)) for name in parts)


def _cells(sheet: Any, formulas: Any, uncalculated: bool) -> Iterator[Sequence[Cell]]:
    """Yield each row's values, with `UNSTORED` for a formula that has none.

    `formulas` is the same sheet opened for its formulas, or None if all have values.
    """
    if formulas is None:
        yield from sheet.iter_rows(values_only=True)
        return
    lacking = (None, 0) if uncalculated else (None,)
    for stored, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula that gave empty text has no value either, but is marked as text.
        yield [
            UNSTORED
            if cell.value in lacking and formula.data_type == "f" and cell.data_type != "str"
            else cell.value
            for cell, formula in zip(stored, written, strict=True)
        ]


def _unmerged(rows: Iterator[Sequence[Cell]], xml: bytes) -> Rows:
    """Number a sheet's rows, and repeat a merged cell's value in each of its rows.

    It is not repeated across columns, where it is only a title.
    """
    from openpyxl.utils import range_boundaries

    # For each line, the column and the last line of every merged cell that starts on it.
    starts = defaultdict[int, list[tuple[int, int]]](list)
    for ref in re.findall(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        column, first, _, last = range_boundaries(ref.decode())
        starts[first].append((column - 1, last))

    last_lines: dict[int, int] = {}
    values: dict[int, Cell] = {}  # by column, those of the merged cells that reach this line
    for line, row in enumerate(rows, start=1):
        values = {column: value for column, value in values.items() if line <= last_lines[column]}
        # A row with nothing of its own is only the height of the one above.
        if values and any(cell is not None for cell in row):
            padded = [*row, *[None] * (max(values) + 1 - len(row))]
            row = [values.get(column, cell) for column, cell in enumerate(padded)]
        for column, last in starts.get(line, ()):
            if column < len(row):
                last_lines[column] = last
                values[column] = row[column]
        yield line, row
