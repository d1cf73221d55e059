"""Reads a column whose cells may be labels, answers of yes or no, or left out.

A column is named by its role, such as "time", which the table maps to the heading in the file.
"""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from maintgym.envs.files.tables.cells import numbers, require, tidy
from maintgym.envs.files.tables.sources import Cell
from maintgym.envs.files.tables.table import Table

_ANSWERS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"], True),
    **dict.fromkeys(["false", "no", "n", "falsch", "faux", "falso", "nein", "non"], False),
}
_OUTCOMES = {
    **dict.fromkeys(["failed", "failure", "fail"], True),
    **dict.fromkeys(["censored", "c", "suspended", "suspension", "s", "running"], False),
}
_ABSENT = {"", "*", "-", "--", "na", "n/a", "<na>", "nan", "nat", "null", "none", "inf", "infinity"}


def is_absent(cell: Cell) -> bool:
    """Return whether a cell is blank, or holds a word for a missing value, such as NA or null."""
    return str(cell).casefold() in _ABSENT


def numbers_or_nan(table: Table, role: str) -> np.ndarray:
    """Return a column as numbers, with NaN where a cell is absent."""
    absent = {cell for cell in set(table.columns[role]) if is_absent(cell)}
    filled = np.array([cell not in absent for cell in table.columns[role]])
    values = np.full(len(filled), math.nan)
    if filled.any():
        values[filled] = numbers(table.rows(filled), role)
    return values


def spelling(cell: object) -> str:
    """Return one spelling for entries that mean the same: "Heavy" and "heavy.", or 2 and "2.0"."""
    text = " ".join(tidy(str(cell)).casefold().split())
    text = re.sub(r"(?<=[^\W\d])[.,;]$", "", text)  # a stop after a word
    return re.sub(r"^([+-]?\d+)(?:([.,]\d*[1-9])|[.,])0*$", r"\1\2", text)  # trailing zeros


def labels(column: Sequence[Cell]) -> tuple[list[str], np.ndarray]:
    """Return a column's different entries as first written, and each row's place among them."""
    spelt = {cell: spelling(cell) for cell in dict.fromkeys(column)}
    names: dict[str, str] = {}
    for cell, text in spelt.items():
        names.setdefault(text, cell if isinstance(cell, str) else text)
    order = {text: place for place, text in enumerate(names)}
    places = {cell: order[text] for cell, text in spelt.items()}
    return list(names.values()), np.fromiter(map(places.__getitem__, column), int, len(column))


def meanings(entries: Iterable[Cell], words: bool = True) -> list[bool | None]:
    """Return whether each entry means yes, or no; or None if it means neither.

    With `words`, outcomes count too: "failed" is yes and "censored" is no.
    """
    spelt = [tidy(str(entry)).casefold() for entry in entries]
    known = {**_ANSWERS, **(_OUTCOMES if words else {})}

    # F is a failure beside S or C, and false beside T. Beside both or neither, it is unclear.
    beside_survivors = "s" in spelt or "c" in spelt
    beside_true = "t" in spelt
    if beside_survivors != beside_true:
        known["f"] = beside_survivors

    for text in spelt:
        if re.fullmatch(r"\+?0*[01]([.,]0*)?(e\+?0+)?", text):  # 0 or 1, however written
            known[text] = "1" in text
    return [known.get(text) for text in spelt]


def flags(table: Table, role: str, words: bool = True, fix: str = "Write 1 or 0.") -> np.ndarray:
    """Return a column of yes and no as booleans.

    `words` is as in `meanings`. `fix` ends the error for a cell that is neither.
    """
    names, codes = labels(table.columns[role])
    meant = meanings(names, words)
    known = np.array([meaning is not None for meaning in meant])
    require(table, role, known[codes], f"is neither yes nor no. {fix}")
    return np.array(meant, dtype=bool)[codes]
