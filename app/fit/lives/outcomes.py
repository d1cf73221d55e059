"""Which rows are failures, and which column says so.

That column has the role "event", where yes means a failure, or "censored", where yes means none.
`table.others` has the cells of the unused columns, by heading. `labels` gives a column's different
entries, and each row's place among them. `meanings` reads each entry as yes, as no, or as None for
neither.
"""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.entries import flags, is_absent, labels, meanings, spelling
from maintgym.explain.text import counted
from maintgym.fit import unused
from maintgym.fit.records import holding

# Headings that surely, or probably, stand over outcomes; and those under which 1 may mean either.
_SURE_HEADING = re.compile(
    r"\b(events?|cens|\w*censor\w*|status|state|failed|failure$|suspen\w*|observed)\b"
)
_LIKELY_HEADING = re.compile(
    r"\b(type|category|outcome|result|reason|code|cause|mode|action|kind)\b"
)
_TWO_WAYS = re.compile("cens|suspen")

# Entries that mean a failure, no failure, a planned job, or a kind of censoring.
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
    """How each row's life ended."""

    failed: np.ndarray
    left: np.ndarray
    """Failed at some age before the row's time."""
    interval: np.ndarray
    """Said to have failed between two ages."""


# Reading the column of outcomes.


def are_given(table: Table) -> bool:
    """Return whether the table has a column that says which rows are failures."""
    return "event" in table.columns or "censored" in table.columns


def role_of(table: Table) -> str:
    """Return the role of that column."""
    return "censored" if "censored" in table.columns else "event"


def read(table: Table, failure: Sequence[object], running: np.ndarray) -> LifeOutcomes:
    """Read each row's outcome. With no column for that, every row with an end is a failure.

    `failure` has any entries that were named as the failures. `running` marks the rows with no end,
    whose outcome may be left blank.
    """
    nowhere = np.zeros(len(running), dtype=bool)
    if not are_given(table):
        return LifeOutcomes(failed=~running, left=nowhere, interval=nowhere)

    role = role_of(table)
    names, codes = labels(table.columns[role])
    side = _sides(names)[codes]
    if failure:  # a usual code, such as "left", keeps its meaning when it is named
        failed = _named_failures(table, failure)
        side = np.where(failed, side, "")
        return LifeOutcomes(failed=failed, left=side == "left", interval=side == "interval")

    failed = (side != "") & (side != "right")

    blank = np.array([is_absent(name) for name in names])[codes]
    yes_or_no = (side == "") & ~(blank & running)
    if yes_or_no.any():
        held = ", ".join(name or "blanks" for name in names[:8])
        options = "--failure VALUE" if role == "event" else "--event COLUMN --failure VALUE"
        fix = f"The column holds {held:.200}. Write 1 or 0, or name the failures: {options}."
        yes = flags(table.rows(yes_or_no), role, words=role == "event", fix=fix)
        failed[yes_or_no] = yes if role == "event" else ~yes
    return LifeOutcomes(failed=failed, left=side == "left", interval=side == "interval")


def _sides(names: Sequence[str]) -> np.ndarray:
    """Return the kind of censoring that each entry names, such as "left"; or else ""."""
    found = [_SIDE.fullmatch(spelling(name)) for name in names]
    sides = np.array([match[1] if match else "" for match in found])
    if {"left", "right", "interval"} & set(sides):  # "none" then means no censoring, and no blank
        sides[[spelling(name) == "none" for name in names]] = "exact"
    return sides


def rows_with(table: Table, wanted: Sequence[object]) -> np.ndarray:
    """Mark the rows whose event is one of the entries. An entry may list several, with commas."""
    names, _ = labels(table.columns["event"])
    present = set(map(spelling, names))
    entries: list[object] = []
    for entry in wanted:
        entries += [entry] if spelling(entry) in present else str(entry).split(",")
    return holding(table, "event", entries)


def _named_failures(table: Table, failure: Sequence[object]) -> np.ndarray:
    """Mark the rows whose event is among `failure`, and note what the other rows hold."""
    failed = rows_with(table, failure)
    names, codes = labels(table.columns["event"])
    counts = np.bincount(codes[~failed], minlength=len(names))
    rest = [
        f"{name or 'blank'} ({count:,})" for name, count in zip(names, counts, strict=True) if count
    ]
    if rest:
        table.notes.append(f"Rows taken as no failure: {', '.join(rest):.300}.")
    return failed


# Outcomes in the unused columns.


def _matching(pattern: re.Pattern[str], names: Sequence[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(spelling(name))]


def _words_for_no_failure(names: Sequence[str]) -> list[str]:
    """Return the entries that mean no failure, apart from lone letters, which prove nothing."""
    return [name for name in _matching(_NO_FAILURE, names) if len(name) > 1]


def _both_readings(column: list, heading: str, counts: np.ndarray) -> str | None:
    """Say how many failures each meaning of 1 would give; or return None unless it is yes and no.

    `counts` has the units that each row stands for.
    """
    names, codes = labels(column)
    meant = meanings(names, words=False)
    if None in meant:
        return None
    yes = counts @ np.array(meant)[codes]
    no = counts.sum() - yes
    failures = [counted(count, "failure", "failures") for count in (yes, no)]
    return (
        f'--event "{heading}" reads 1 as a failure: {failures[0]} and {no:,.0f} censored. '
        f'--censored "{heading}" reads 1 as no failure: {failures[1]} and {yes:,.0f} censored.'
    )


def find_event_column(table: Table, events: Sequence[object]) -> Table:
    """Take as the event column the one unused column that holds any of `events`, or ask."""
    wanted = {spelling(part) for entry in events for part in str(entry).split(",")}
    found = [
        grouping.heading
        for grouping in unused.groupings(table)
        if wanted & set(map(spelling, grouping.names))
    ]
    if len(found) != 1:
        raise InputError(
            f"Which column of {table.name} holds {', '.join(map(str, events))}? Give --event with "
            f"one of: {', '.join(found or table.unused) or 'none'}."
        )
    table.notes.append(f"The column {found[0]} says which rows are failures.")
    return table.using("event", found[0])


def question_others(table: Table, counts: np.ndarray) -> None:
    """Ask or warn about unused columns that may hold outcomes, in a table that has none in use.

    Passing over one would count running units as failed. `counts` has each row's units.
    """
    names_of = {grouping.heading: grouping.names for grouping in unused.groupings(table)}
    for heading in table.unused:
        names = names_of.get(heading, [])
        words = unused.words(heading)
        failures = _matching(_FAILURE, names)
        readings = _both_readings(table.others[heading], heading, counts) if names else None
        names_sides = bool(names) and _matching(_SIDE, names) == names

        use = f'--event "{heading}"'
        if not names_sides and None in meanings(names):
            use += f" --failure {shlex.quote(failures[0]) if failures else 'VALUE'}"

        has_both_codes = bool(failures and _matching(_NO_FAILURE, names))
        is_lettered = len(names) > 2 and all(len(name) == 1 for name in names)  # as lines A to F
        if _SURE_HEADING.search(words) or (has_both_codes and not is_lettered):
            choice = readings or f"To use it, give {use}."
            raise InputError(
                f"{table.name} has no column 'event', but has {heading!r}. Does it say which rows "
                f"are failures? {choice} To go without, give --event none."
            )

        is_likely = bool(names and _LIKELY_HEADING.search(words))
        if is_likely or readings or names_sides or _words_for_no_failure(names):
            table.warnings.append(
                f"The column {heading!r} holds {', '.join(filter(None, names[:6]))}, and may say "
                f"which rows are failures. If some are not, {_TOO_EARLY}. Give {use}, or "
                "--event none."
            )


# Doubts about the outcomes that were read.


def warn_of_contradictions(table: Table, failed: np.ndarray) -> None:
    """Warn of failures that an unused column calls planned.

    Exports often flag every removal as an event, and say elsewhere which were planned.
    """
    for heading, names, codes in unused.groupings(table):
        planned = _words_for_no_failure(names)
        failures = _matching(_FAILURE, names)
        contradicted = failed & np.isin(codes, [names.index(name) for name in planned])
        if failures and contradicted.any():
            rows_count = counted(
                contradicted.sum(),
                "row counts as a failure though its",
                "rows count as failures though their",
            )
            table.warnings.append(
                f"{rows_count} {heading} is "
                f"{' or '.join(planned)}. If they are not, {_TOO_EARLY}. Give "
                f'--event "{heading}" --failure {shlex.quote(failures[0])}.'
            )


def note_coding(table: Table, counts: np.ndarray) -> None:
    """Note what each meaning of 1 would give, under a heading such as "censor" that has both."""
    for role in {"event", "censored"} & table.columns.keys():
        heading = table.headings[role]
        if _TWO_WAYS.search(heading.casefold()):
            readings = _both_readings(table.columns[role], heading, counts)
            if readings:
                table.notes.append(readings)


def warn_of_other_causes(table: Table, names: Sequence[str]) -> None:
    """Warn of those `names` that may be causes of failure. They ended lives that were censored."""
    causes = [name for name in names if not is_absent(name) and not _is_no_failure(name)]
    if causes:
        table.warnings.append(
            f"Any failures by {', '.join(causes):.200} are left out of this lifetime. A policy "
            "from it pays for none of them, so it costs more and saves less than it reports. To "
            "count every cause, give --failure for each, and --by-cause if they age differently."
        )


def _is_no_failure(name: str) -> bool:
    """Return whether an entry plainly means a survivor, a planned job, or "no"."""
    spelt = spelling(name)
    means_no = meanings([name]) == [False] or _sides([name])[0] == "right"
    return bool(_NO_FAILURE.fullmatch(spelt) or _PLANNED.search(spelt)) or means_no
