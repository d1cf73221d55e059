"""Asks what a row is, where the caller has not said and the records could be read in two ways."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, dates
from maintgym.envs.files.tables.entries import labels
from maintgym.fit import unused
from maintgym.fit.lives import logs
from maintgym.fit.lives.ages import Ages
from maintgym.fit.records import opens, unit_numbers

_MEANINGS = {
    "lives": "each row is a life of its own",
    "readings": "the rows are readings of an age counter",
    "events": "the rows are jobs, of which some renew the part",
}
_RENEWAL = re.compile(r"pm$|prevent|planned|replac|renew|overhaul")
KEEP = "Keep any other options that you gave, such as --where or --as-of."
SLIVER = 0.1
"""Lives that add up to less than this share of the calendar could not keep one machine running."""
FLEET = 6
"""Fewer groups may well be a test's levels, each sorted by age or with one survivor by chance."""


def ask_if_unclear(table: Table, age: Ages, failed: np.ndarray, failure: Sequence[object]) -> None:
    """For records that were not said to be lives."""
    if "start" in table.columns:
        _ask_of_durations(table, age, failure)
    elif "unit" in table.columns:
        _ask_of_jobs(table, age.time, failed, failure)
        if not dates.are_dates(table.columns["time"]):
            _ask_of_log(table, age.time, failure)
    elif not {"entry", "last_ok", "count"} & table.columns.keys():
        _ask_of_ages(table, age.time, failed, failure)
    if "unit" not in table.columns:
        _ask_of_repeats(table, age, failure)


def ask_for_units(table: Table, may_be_lives: bool = False) -> None:
    """Without its column of units, a fleet's rows would be read as one machine's."""
    named = [h for h in table.others if logs.names_units(h) and len(set(table.others[h])) > 1]
    for heading in named * may_be_lives or _fleet_headings(table):
        options = f"--unit {shlex.quote(heading)}"
        if logs.names_units(heading):
            raise InputError(
                f"Does {heading} tell the machines in {table.name} apart? If so, give {options}. "
                "If all the rows are of one machine, give --unit none."
            )
        table.warnings.append(
            f"All rows were taken as one machine's. If {heading} tells machines apart, the lives "
            f"are wrong: give {options}. If not, give --unit none."
        )
        return
    table.notes.append("There is no column of units, so all rows are one machine's.")


def _fleet_headings(table: Table) -> list[str]:
    """Unused columns that may name several units, with several rows for some."""
    sizes = {name: len(labels(table.others[name])[0]) for name in logs.may_name_units(table)}
    return [heading for heading, size in sizes.items() if 1 < size < len(table.lines)]


def _command(table: Table, failure: Sequence[object], more: str, without: Sequence[str]) -> str:
    words = ["maintgym fit lifetimes", shlex.quote(table.name)]
    for role, heading in table.headings.items():
        if role not in without and not role.startswith("where "):
            words += [f"--{role.replace('_', '-')}", shlex.quote(heading)]
    words += [f"--failure {shlex.quote(str(entry))}" for entry in failure]
    return " ".join([*words, more])


def what_is_a_row(
    table: Table, why: str, failure: Sequence[object], always: str = "", /, **options: str
) -> InputError:
    """`options` has, for each kind of row beside `lives`, what its command needs."""
    lines = [f"What is a row of {table.name}? {why}"]
    for kind, more in {**options, "lives": ""}.items():
        without = ("start", "end") if kind == "events" else ()
        command = _command(table, failure, f"{always} --rows {kind} {more}".strip(), without)
        lines.append(f"If {_MEANINGS[kind]}: {command}")
    return InputError("\n".join([*lines, KEEP]))


def _renews(table: Table) -> str:
    names = labels(table.columns["event"])[0] if "event" in table.columns else []
    return "--renews VALUE (once for each that does, of: {})".format(", ".join(names[:8])) * bool(
        names
    )


def _unit_option(table: Table) -> str:
    if "unit" in table.columns or not (headings := _fleet_headings(table)):
        return ""
    if logs.names_units(headings[0]):
        return f"--unit {shlex.quote(headings[0])} "
    return f"--unit COLUMN (any that names the machine, of: {', '.join(headings)}) "


def _ask_of_durations(table: Table, age: Ages, failure: Sequence[object]) -> None:
    span = np.ptp(np.append(age.starts, age.starts + age.time))
    if len(age.time) >= 5 and age.time.sum() < SLIVER * span:
        why = (
            f"From start to end, its rows cover only {age.time.sum() / span:.1%} of the time that "
            "they span, as the durations of jobs would."
        )
        more = f"--time {shlex.quote(table.headings['end'])} {_unit_option(table)}{_renews(table)}"
        raise what_is_a_row(table, why, failure, events=more)


def _ask_of_jobs(
    table: Table, time: np.ndarray, failed: np.ndarray, failure: Sequence[object]
) -> None:
    units = unit_numbers(table)
    order = np.lexsort((~failed, time, units))
    goes_on = ~opens(units[order])[1:]
    doubtful = failed[order][:-1] & ~failed[order][1:] & dates.are_dates(table.columns["time"])
    if failure:  # a renewal at age 0, or in a unit's last row, changes no age
        names, codes = labels(table.columns["event"])
        renewing = np.array([bool(_RENEWAL.match(name.casefold())) for name in names])[codes]
        doubtful |= (renewing & (time > 0))[order][:-1] & (np.diff(time[order]) > 0)
    if (doubtful & goes_on).any():
        why = "Some of its rows may renew a unit, and ages would then start again from them."
        raise what_is_a_row(table, why, failure, events=_renews(table))


def _ask_of_log(table: Table, time: np.ndarray, failure: Sequence[object]) -> None:
    units = unit_numbers(table)
    steps = logs.steps_of(units, time)[1]
    if logs.go_back(steps):
        why = "A unit's times go back, as if it were renewed. If it was not, sort the rows."
        raise what_is_a_row(table, why, failure, readings="")
    first = np.full(units.max() + 1, np.inf)
    np.minimum.at(first, units, time)
    if "entry" not in table.columns and len(steps) >= len(first):
        late = first > 4 * np.quantile(abs(steps), 0.9)
        if late.mean() > 0.2:
            why = (
                f"The rows of {late.sum():,} units begin when they are already old, so units that "
                "failed before then may be missing."
            )
            raise what_is_a_row(table, why, failure, readings="")


def _sorted_in_groups(table: Table, falls: np.ndarray) -> bool:
    """Whether the times fall only where another column starts a new group of rows."""
    others = (column for role, column in table.columns.items() if role != "time")
    changes = (np.diff(labels(column)[1]) != 0 for column in (*others, *table.others.values()))
    return bool(np.any([0 * falls, *(c for c in changes if c.mean() < 0.5)], axis=0)[falls].all())


def _ask_of_ages(
    table: Table, time: np.ndarray, failed: np.ndarray, failure: Sequence[object]
) -> None:
    falls = np.diff(time) < 0
    if falls.sum() >= 2 and (np.diff(time) > 0).sum() >= max(10, 3 * falls.sum()):
        fail_last = failed.any() and np.append(falls, True)[failed].mean() > 0.9
        before, after = time[:-1][falls], time[1:][falls]
        resets = failed.all() and np.median(after - before / 2) < 0
        if fail_last or not after.any() or (resets and not _sorted_in_groups(table, falls)):
            why = "Its times rise and then fall back, as a counter does that is reset."
            raise what_is_a_row(table, why, failure, readings="")
    for heading in _fleet_headings(table) if not failed.all() else ():
        units = labels(table.others[heading])[1]
        order, by_time = units.argsort(kind="stable"), np.lexsort((~failed, time, units))
        is_last = np.roll(opens(units[order]), -1)
        steps = np.diff(time[order])[~is_last[:-1]]
        if len(steps) < 8 or np.bincount(units, failed).max() < 2:
            continue
        in_order = (steps > 0).all() and falls.any()
        is_fleet = np.count_nonzero(np.bincount(units) > 1) >= FLEET
        may_be_units = is_fleet or (in_order and logs.names_units(heading))
        why = f"The times of each {heading} only rise, as on a meter that is never reset."
        unit = f"--unit {shlex.quote(heading)}"
        if may_be_units and (failed[by_time] != is_last).all():  # each watched to an end, once
            raise what_is_a_row(table, why, failure, events=f"{unit} {_renews(table)}")
        if may_be_units and in_order:  # as sorted lives are too
            table.warnings.append(
                f"{why} If so, lives look too long, and the policy maintains too late: give "
                f"--rows events {unit}. If each row is a life, give --rows lives."
            )


def _ask_of_repeats(table: Table, age: Ages, failure: Sequence[object]) -> None:
    """Equal ages are common, so rows count as repeated only if they also name the same unit."""
    if len(table.others) < len(table.unused) or not logs.may_name_units(table):
        return
    rows = list(zip(*table.columns.values(), *table.others.values(), strict=True))
    if (distinct := len(set(rows))) == len(rows):
        return
    if "start" in table.columns:
        heading = logs.unit_heading(table, age.starts, age.starts + age.time)
    else:
        sizes = {name: len(set(table.others[name])) for name in logs.may_name_units(table)}
        heading = next((h for h, size in sizes.items() if size == distinct > len(rows) / 2), None)
    if heading and not ("start" in table.columns or logs.names_units(heading)):
        table.warnings.append(
            f"{len(rows) - distinct:,} rows repeat another. If {heading} names the unit, those "
            f"lives count twice: give --unit {shlex.quote(heading)}. If not, give --rows lives."
        )
    elif heading:
        seen, unit = dict[object, int](), f"--unit {shlex.quote(heading)}"
        line = next(
            n for row, n in zip(rows, table.lines, strict=True) if seen.setdefault(row, n) != n
        )
        raise InputError(
            f"{len(rows) - distinct:,} rows of {table.name} repeat another, from line {line}. "
            f"Are they the same lives twice?\nIf so: {_command(table, failure, unit, ())}\n"
            f"If {_MEANINGS['lives']}: {_command(table, failure, '--rows lives', ())}\n{KEEP}"
        )


def warn_of_truncation(table: Table, time: np.ndarray, failed: np.ndarray) -> None:
    names = logs.may_name_units(table)
    for heading in table.others if len(time) >= 10 else ():
        limits = None if heading in names else unused.numbers(table, heading)
        if limits is None or not (time <= limits).all() or (time == limits)[~failed].any():
            continue
        are_years = 1900 <= limits.min() < limits.max() <= 2100
        if not are_years and (time > 0.6 * limits).any() and (time < 0.5 * limits).any():
            table.warnings.append(
                f"No time is above its row's {heading}. That matters only if {heading} is the age "
                "up to which a unit was watched, and units are listed because they failed by "
                "then. If so, do not use this fit: lives look too short, and the policy maintains "
                "too early. Add a row for each unit that lasted, with that age as its time and "
                "event 0, and fit again."
            )
