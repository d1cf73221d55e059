"""Opens a file as rows of cells, in each way that it could be meant."""

import codecs
import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from maintgym.envs.errors import InputError, TooLargeError

MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
UNSTORED = "\0"
"""The cell of a formula that was saved without its value. No text can hold this character."""
_END = "end"

Cell: TypeAlias = str | float | bool | dt.date | dt.time | dt.timedelta | None
Rows = Iterator[tuple[int, Sequence[Cell]]]


class Source(NamedTuple):
    """A sheet of a workbook, or a text file split at one separator."""

    sheet: str | None
    separator: str | None
    rows: Callable[[], Rows]
    """Each row with its line number."""


def unstored(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line} has a formula with no stored value. Open the workbook in a "
        "spreadsheet program and save it, which stores the values."
    )


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                size = len(content := file.read(limit + 1))  # a pipe reports no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if size > limit:
        raise TooLargeError(f"{path} has {size:,} bytes or more; the limit is {limit:,}. Split it.")
    return content


def decode(content: bytes, path: Path) -> str:
    """Text in the encoding that it marks. Numbers read the same in every unmarked code page."""
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    encodings = [name for mark, name in marks.items() if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:200]:
        encodings = [
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        ]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return (
                text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
            )
    raise InputError(f"{path} is not text. Save it as UTF-8.")


def sources(path: Path) -> list[Source]:
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    text = decode(content, path)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)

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

        return Source(None, separator, rows)

    return [split_at(separator) for separator in (declared[1] if declared else "\t;,| ")]


def _sheets(content: bytes, path: Path) -> list[Source]:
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
        if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise TooLargeError(
                f"{path} unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}."
            )
        sheets = opened(data_only=True)
        formulas = opened(data_only=False) if _may_lack_values(archive) else [None] * len(sheets)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise damaged(error) from None

    def from_sheet(sheet: Any, its_formulas: Any) -> Source:
        def rows() -> Rows:
            try:
                yield from enumerate(_cells(sheet, its_formulas), start=1)
            except Exception as error:
                raise damaged(error) from None

        return Source(sheet.title, None, rows)

    return list(map(from_sheet, sheets, formulas))


def _may_lack_values(archive: zipfile.ZipFile) -> bool:
    """Whether some formula has no value after it. Finding which takes a second reading."""
    bare = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)(?!\s*<(?:\w+:)?v>[^<])")
    parts = (name for name in archive.namelist() if "worksheets/" in name)
    return any(bare.search(archive.read(name)) for name in parts)


def _cells(sheet: Any, formulas: Any) -> Iterator[Sequence[Cell]]:
    if formulas is None:
        yield from sheet.iter_rows(values_only=True)
        return
    for stored, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula that gave empty text has no value either, but is marked as text.
        yield [
            UNSTORED
            if cell.value is None and formula.data_type == "f" and cell.data_type != "str"
            else cell.value
            for cell, formula in zip(stored, written, strict=True)
        ]
