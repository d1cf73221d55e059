"""Which rows are failures, and which column says so."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.entries import flags, is_absent, labels, meanings, spelling
from maintgym.fit import unused
from maintgym.fit.records import holding

_SURE_HEADING = re.compile(
    r"\b(events?|cens|\w*censor\w*|status|state|failed|failure$|suspen\w*|observed)\b"
)
_LIKELY_HEADING = re.compile(
    r"\b(type|category|outcome|result|reason|code|cause|mode|action|kind)\b"
)
_TWO_WAYS = re.compile("cens|suspen")
_FAILURE = re.compile(r"f|cm|em|(fail|broke|breakdown|corrective|dead|died|unplanned|unsched).*")
_NO_FAILURE = re.compile(
    r"c|s|pm|ok|(prevent|planned|scheduled|censor|suspen|running|working|surviv|alive|in service).*"
)
_PLANNED = re.compile(
    r"\b(pm|overhaul|upgrad|swap|replac|renew|install|new|servic|inspect|running|end( of|(ed)?$))"
    r"|^stop(ped)?$"
)
_SIDE = re.compile(r"(left|right|interval|exact|uncensored)(?:[ _-]?censored)?")
_TOO_EARLY = "lives look too short, and the policy maintains too early"


class LifeOutcomes(NamedTuple):
    failed: np.ndarray
    left: np.ndarray
    """Failed at some age before the row's time."""
    interval: np.ndarray
    """Said to have failed between two ages."""


def _matching(pattern: re.Pattern[str], names: Sequence[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(spelling(name))]


def _both_readings(column: list, heading: str, counts: np.ndarray) -> str | None:
    """For a column of yes and no, the failures under each meaning of yes."""
    names, codes = labels(column)
    if None in (meant := meanings(names, words=False)):
        return None
    yes = counts @ np.array(meant)[codes]
    no = counts.sum() - yes
    return (
        f'--event "{heading}" reads 1 as a failure: {yes:,.0f} failures and {no:,.0f} censored. '
        f'--censored "{heading}" reads 1 as no failure: {no:,.0f} failures and {yes:,.0f} censored.'
    )


def find_count_column(table: Table, failure: Sequence[object]) -> Table:
    """The one unused column that holds the entries that `failure` names."""
    wanted = {spelling(part) for entry in failure for part in str(entry).split(",")}
    found = [g.heading for g in unused.groupings(table, 50) if wanted & {*map(spelling, g.names)}]
    if len(found) != 1:
        raise InputError(
            f"Which column of {table.name} holds {', '.join(map(str, failure))}? Give --event with "
            f"one of: {', '.join(found or table.unused) or 'none'}."
        )
    table.notes.append(f"The column {found[0]} says which rows are failures.")
    return table.using("event", found[0])


def question_others(table: Table, counts: np.ndarray) -> None:
    """With no event column: passing over an outcome would count running units as failed."""
    groupings = {grouping.heading: grouping for grouping in unused.groupings(table, 50)}
    for heading in table.unused:
        names = groupings[heading].names if heading in groupings else []
        words, failures = unused.words(heading), _matching(_FAILURE, names)
        readings = _both_readings(table.others[heading], heading, counts) if names else None
        coded = bool(failures and _matching(_NO_FAILURE, names))
        sided = len(_matching(_SIDE, names)) == len(names) > 0
        use = f'--event "{heading}"'
        if not sided and None in meanings(names):
            use += f" --failure {shlex.quote(failures[0]) if failures else 'VALUE'}"
        likely = bool(names and _LIKELY_HEADING.search(words))
        only_letters = all(len(name) == 1 for name in names)  # lines A to F are no outcomes
        if _SURE_HEADING.search(words) or (coded and not (only_letters and len(names) > 2)):
            choice = readings or f"To use it, give {use}."
            raise InputError(
                f"{table.name} has no column 'event', but has {heading!r}. Does it say which rows "
                f"are failures? {choice} To go without, give --event none."
            )
        if likely or readings or sided or _matching(_NO_FAILURE, [n for n in names if n[1:]]):
            table.warnings.append(
                f"The column {heading!r} holds {', '.join(filter(None, names[:6]))}, and may say "
                f"which rows are failures. If some are not, {_TOO_EARLY}. Give {use}, or "
                "--event none."
            )


def warn_of_contradictions(table: Table, failed: np.ndarray) -> None:
    """Exports often flag every removal as an event, and say elsewhere which were planned."""
    for heading, names, codes in unused.groupings(table, 50):
        planned = [name for name in _matching(_NO_FAILURE, names) if len(name) > 1]
        rows = failed & np.isin(codes, [names.index(name) for name in planned])
        if rows.any() and (failures := _matching(_FAILURE, names)):
            table.warnings.append(
                f"{rows.sum():,} rows count as failures though their {heading} is "
                f"{' or '.join(planned)}. If they are not, {_TOO_EARLY}. Give "
                f'--event "{heading}" --failure {shlex.quote(failures[0])}.'
            )


def read(table: Table, failure: Sequence[object], running: np.ndarray) -> LifeOutcomes:
    """`running` marks the rows with no end, whose outcome may be left blank."""
    role = "censored" if "censored" in table.columns else "event"
    nowhere = np.zeros(len(running), dtype=bool)
    if role not in table.columns:
        return LifeOutcomes(~running, nowhere, nowhere)
    names, codes = labels(table.columns[role])
    if failure:
        return LifeOutcomes(_named_failures(table, failure, names, codes), nowhere, nowhere)

    sides = [_SIDE.fullmatch(spelling(name)) for name in names]
    side = np.array([found[1] if found else "" for found in sides])
    if {"left", "right", "interval"} & set(side):
        side[[spelling(name) == "none" for name in names]] = "exact"
    left, right, interval = ((side == word)[codes] for word in ("left", "right", "interval"))
    failed = (side != "")[codes] & ~right
    blank = np.array([is_absent(name) for name in names])[codes]
    if (rest := (side == "")[codes] & ~(blank & running)).any():
        fix = (
            f"The column holds {', '.join(name or 'blanks' for name in names[:8]):.200}. Write 1 "
            f"or 0, or name the failures: {'--event COLUMN ' * (role != 'event')}--failure VALUE."
        )
        yes = flags(table.rows(rest), role, words=role == "event", fix=fix)
        failed[rest] = yes if role == "event" else ~yes
    return LifeOutcomes(failed, left, interval)


def note_coding(table: Table, counts: np.ndarray) -> None:
    """A heading such as "censor" is in use both ways, so show what the other way would give."""
    for role in {"event", "censored"} & table.columns.keys():
        heading = table.headings[role]
        if _TWO_WAYS.search(heading.casefold()):
            table.notes.extend(filter(None, [_both_readings(table.columns[role], heading, counts)]))


def _entries(wanted: Sequence[object], names: Sequence[str]) -> list[object]:
    whole = set(map(spelling, names))
    return [
        part
        for entry in wanted
        for part in ([entry] if spelling(entry) in whole else str(entry).split(","))
    ]


def warn_of_other_causes(table: Table, names: Sequence[str]) -> None:
    """`names` are entries that ended a life, and were not counted as failures."""
    if names := [name for name in names if not is_absent(name) and not _is_no_failure(name)]:
        table.warnings.append(
            f"Any failures by {', '.join(names):.200} are left out of this lifetime. A policy "
            "from it pays for none of them, so it costs more and saves less than it reports. To "
            "count every cause, give --failure for each."
        )


def _is_no_failure(name: str) -> bool:
    said = spelling(name)
    return bool(_NO_FAILURE.fullmatch(said) or _PLANNED.search(said)) or meanings([name], True) == [
        False
    ]


def rows_with(table: Table, wanted: Sequence[object]) -> np.ndarray:
    """Those whose event is one of the entries, which may also be given with commas between."""
    return holding(table, "event", _entries(wanted, labels(table.columns["event"])[0]))


def _named_failures(
    table: Table, failure: Sequence[object], names: list[str], codes: np.ndarray
) -> np.ndarray:
    failed = rows_with(table, failure)
    rows = np.bincount(codes[~failed], minlength=len(names))
    if rest := [f"{name or 'blank'} ({n:,})" for name, n in zip(names, rows, strict=True) if n]:
        table.notes.append(f"Rows taken as no failure: {', '.join(rest):.300}.")
    return failed
