"""Asks what a row is, where the caller has not said and the records could be read in two ways.

A question is an `InputError` that gives a whole command for each answer. `failure`, wherever it is
an argument, has the entries that the caller named as failures, which those commands repeat.

A row's kind is "lives" if it is a whole life, "readings" if it reads an age counter that a renewal
resets, and "events" if it is a job, timed by a date or by a meter that is never reset. A column in
use has a role, such as "time", which is its key in `table.columns`. `table.others` has the cells of
the unused columns, by heading. The thresholds here are rules of thumb, which decide only whether to
ask or warn.
"""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, dates
from maintgym.envs.files.tables.entries import labels
from maintgym.explain.text import counted
from maintgym.fit import unused
from maintgym.fit.lives import logs
from maintgym.fit.lives.ages import Ages
from maintgym.fit.records import first_of_unit, least_by_unit, unit_numbers

_MEANINGS = {
    "lives": "each row is a life of its own",
    "readings": "the rows are readings of an age counter",
    "events": "the rows are jobs, of which some renew the part",
}
_RENEWAL = re.compile(r"pm$|prevent|planned|replac|renew|overhaul")
_KEEP_OPTIONS = "Keep any other options that you gave, such as --where or --as-of."
MIN_CALENDAR_SHARE = 0.1
"""Lives that add up to less than this share of the calendar could not keep one machine running."""
MIN_UNIT_GROUPS = 6
"""A column with this many repeated values may name machines. Fewer may well be a test's levels,
each sorted by age or with one survivor by chance."""


# Wording a question.


def what_is_a_row(
    table: Table, why: str, failure: Sequence[object], kind: str, needs: str = "", always: str = ""
) -> InputError:
    """Return the question whether the rows are lives, or of another `kind`.

    Args:
        table: The records.
        why: A sentence on what raised the doubt.
        failure: The entries that the caller named as failures.
        kind: "readings" or "events".
        needs: The further options that the command for that kind needs.
        always: Options that both commands need.
    """
    dropped = ("start", "end") if kind == "events" else ()
    if_other = _command(table, failure, f"{always} --rows {kind} {needs}".strip(), dropped)
    if_lives = _command(table, failure, f"{always} --rows lives".strip())
    is_dated = "time" in table.columns and dates.are_dates(table.columns["time"])
    lives = "each unit has one life, from its first row" if is_dated else _MEANINGS["lives"]
    return InputError(
        f"What is a row of {table.name}? {why}\n"
        f"If {_MEANINGS[kind]}: {if_other}\n"
        f"If {lives}: {if_lives}\n"
        f"{_KEEP_OPTIONS}"
    )


def _command(
    table: Table, failure: Sequence[object], more: str, dropped: Sequence[str] = ()
) -> str:
    """Return a command line with the table's columns but the `dropped` roles, and then `more`."""
    words = ["maintgym fit lifetimes", shlex.quote(table.name)]
    for role, heading in table.headings.items():
        if role not in dropped and not role.startswith("where "):
            words += [f"--{role.replace('_', '-')}", shlex.quote(heading)]
    words += [f"--failure {shlex.quote(str(entry))}" for entry in failure]
    return " ".join([*words, more])


def _renews_option(table: Table) -> str:
    """Return `--renews` with the entries to choose from, if there is an event column."""
    if "event" not in table.columns:
        return ""
    names, _ = labels(table.columns["event"])
    return f"--renews VALUE (once for each that does, of: {', '.join(names[:8])})"


def _unit_option(table: Table) -> str:
    """Return `--unit` and a space, or nothing if the units are known or no column could be them."""
    headings = [] if "unit" in table.columns else _fleet_headings(table)
    if not headings:
        return ""
    if logs.names_units(headings[0]):
        return f"--unit {shlex.quote(headings[0])} "
    return f"--unit COLUMN (any that names the machine, of: {', '.join(headings)}) "


def _fleet_headings(table: Table) -> list[str]:
    """Return the unused columns that may name several units, with several rows for some."""
    found = []
    for heading in logs.may_name_units(table):
        names, _ = labels(table.others[heading])
        if 1 < len(names) < len(table.lines):
            found.append(heading)
    return found


# Deciding whether to ask.


def ask_for_units(table: Table, may_be_lives: bool = False) -> None:
    """Ask or warn before a fleet's rows are read as one machine's, for want of `--unit`.

    With `may_be_lives`, even a column that has another unit on every row is asked about.
    """
    headings = []
    if may_be_lives:
        headings = [
            heading
            for heading, column in table.others.items()
            if logs.names_units(heading) and len(set(column)) > 1
        ]
    headings = headings or _fleet_headings(table)
    if not headings:
        table.notes.append("There is no column of units, so all rows are one machine's.")
        return

    heading = headings[0]
    option = f"--unit {shlex.quote(heading)}"
    if logs.names_units(heading):
        raise InputError(
            f"Does {heading} tell the machines in {table.name} apart? If so, give {option}. "
            "If all the rows are of one machine, give --unit none."
        )
    table.warnings.append(
        f"All rows were taken as one machine's. If {heading} tells machines apart, the lives "
        f"are wrong: give {option}. If not, give --unit none."
    )


def ask_if_unclear(table: Table, age: Ages, failed: np.ndarray, failure: Sequence[object]) -> None:
    """Ask or warn if rows that are about to be read as lives look like something else."""
    if "start" in table.columns:
        _ask_if_job_durations(table, age, failure)
    elif "unit" in table.columns:
        _ask_if_jobs(table, age.time, failed, failure)
        if not dates.are_dates(table.columns["time"]):
            _ask_if_readings(table, age.time, failure)
            _ask_if_gaps(table, age.time, failed, failure)
    elif not {"entry", "last_ok", "count"} & table.columns.keys():
        _ask_if_counter(table, age.time, failed, failure)
        _ask_if_meters(table, age.time, failed, failure)
    if "unit" not in table.columns:
        _ask_if_repeated(table, age, failure)


def _ask_if_job_durations(table: Table, age: Ages, failure: Sequence[object]) -> None:
    """Ask if each row's start and end are so close that they may be those of a job."""
    span = np.ptp(np.append(age.starts, age.starts + age.time))
    covered = age.time.sum()
    if len(age.time) >= 5 and covered < MIN_CALENDAR_SHARE * span:
        why = (
            f"From start to end, its rows cover only {covered / span:.1%} of the time that "
            "they span, as the durations of jobs would."
        )
        time_option = f"--time {shlex.quote(table.headings['end'])}"
        needs = f"{time_option} {_unit_option(table)}{_renews_option(table)}"
        raise what_is_a_row(table, why, failure, "events", needs)


def _ask_if_jobs(
    table: Table, time: np.ndarray, failed: np.ndarray, failure: Sequence[object]
) -> None:
    """Ask if a unit has more rows after one that may have renewed it."""
    units = unit_numbers(table)
    order = np.lexsort((~failed, time, units))

    # These arrays have an entry for each sorted row but the last.
    goes_on = ~first_of_unit(units[order])[1:]
    works_again = failed[order][:-1] & ~failed[order][1:]
    may_renew = works_again & dates.are_dates(table.columns["time"])
    if failure:  # a renewal at age 0, or in a unit's last row, changes no age
        names, codes = labels(table.columns["event"])
        renewing = np.array([bool(_RENEWAL.match(name.casefold())) for name in names])[codes]
        may_renew |= (renewing & (time > 0))[order][:-1] & (np.diff(time[order]) > 0)

    if (may_renew & goes_on).any():
        why = "Some of its rows may renew a unit, and ages would then start again from them."
        raise what_is_a_row(table, why, failure, "events", _renews_option(table))


def _ask_if_readings(table: Table, time: np.ndarray, failure: Sequence[object]) -> None:
    """Ask if a unit's times go back, or if many units' logs begin in the middle of a life."""
    units = unit_numbers(table)
    _, steps = logs.steps_of(units, time)
    if logs.go_back(steps):
        why = "A unit's times go back, as if it were renewed. If it was not, sort the rows."
        raise what_is_a_row(table, why, failure, "readings")

    first_times = least_by_unit(time, units)
    if "entry" not in table.columns and len(steps) >= len(first_times):
        long_step = np.quantile(abs(steps), 0.9)
        # A unit whose first row is over four long steps from 0 seems to lack its early rows.
        late = first_times > 4 * long_step
        if late.mean() > 0.2:
            why = (
                f"The rows of {late.sum():,} units begin when they are already old, so units that "
                "failed before then may be missing. If none is, add --entry none to the first "
                "command."
            )
            raise what_is_a_row(table, why, failure, "readings")


def _ask_if_gaps(
    table: Table, time: np.ndarray, failed: np.ndarray, failure: Sequence[object]
) -> None:
    """Ask if a unit's times go up and down, where no outcome marks one of its rows as the last."""
    if failed.all() and logs.are_unordered(unit_numbers(table), time):
        why = "A unit's times go up and down, as times between failures do. A log must be sorted."
        raise what_is_a_row(table, why, failure, "readings")


def _ask_if_counter(
    table: Table, time: np.ndarray, failed: np.ndarray, failure: Sequence[object]
) -> None:
    """Ask if the times, in the file's order, rise and fall back like a counter that is reset."""
    steps = np.diff(time)
    falls = steps < 0
    if falls.sum() < 2 or not logs.go_back(steps):
        return
    before, after = time[:-1][falls], time[1:][falls]
    fails_at_peaks = failed.any() and np.append(falls, True)[failed].mean() > 0.9
    falls_to_zero = not after.any()
    falls_by_half = failed.all() and np.median(after - before / 2) < 0
    if fails_at_peaks or falls_to_zero or (falls_by_half and not _sorted_in_groups(table, falls)):
        why = "Its times rise and then fall back, as a counter does that is reset."
        raise what_is_a_row(table, why, failure, "readings")


def _sorted_in_groups(table: Table, falls: np.ndarray) -> bool:
    """Return whether the times fall only where another column starts a new group of rows."""
    used = [column for role, column in table.columns.items() if role != "time"]
    starts_group = np.zeros(len(falls), bool)
    for column in (*used, *table.others.values()):
        _, codes = labels(column)
        changes = np.diff(codes) != 0
        if changes.mean() < 0.5:  # a column that changes on most rows makes no groups
            starts_group |= changes
    return bool(starts_group[falls].all())


def _ask_if_meters(
    table: Table, time: np.ndarray, failed: np.ndarray, failure: Sequence[object]
) -> None:
    """Ask or warn if an unused column may name machines whose times are on a running meter."""
    if failed.all():
        return
    is_unsorted = (np.diff(time) < 0).any()
    worded = _fleet_headings(table)
    groups = (grouping.heading for grouping in unused.groupings(table))
    for heading in dict.fromkeys([*worded, *groups]):
        _, units = labels(table.others[heading])
        _, steps = logs.steps_of(units, time)
        if len(steps) < 8 or np.bincount(units, failed).max() < 2:
            continue
        rise_by_unit = (steps > 0).all() and is_unsorted
        is_fleet = np.count_nonzero(np.bincount(units) > 1) >= MIN_UNIT_GROUPS
        names_machines = is_fleet or (rise_by_unit and logs.names_units(heading))

        why = f"The times of each {heading} only rise, as on a meter that is never reset."
        option = f"--unit {shlex.quote(heading)}"
        by_time = np.lexsort((~failed, time, units))
        # A unit's last row is the one before the next unit's first.
        is_last = np.roll(first_of_unit(units[by_time]), -1)
        is_watched_once = (failed[by_time] != is_last).all()
        # A life test stops all its levels at one time, and a few may each have one survivor.
        if is_watched_once and (names_machines or np.ptp(time[~failed]) > 0):
            why = (
                f"The times of each {heading} rise to one row that is no failure, as on a meter "
                "that is never reset. If repairs leave a unit's age as it is, add --repair minimal "
                "to the first command."
            )
            raise what_is_a_row(table, why, failure, "events", f"{option} {_renews_option(table)}")
        # Sorted lives rise too, so this is only a warning.
        if rise_by_unit and (is_watched_once or (names_machines and heading in worded)):
            table.warnings.append(
                f"{why} If so, lives look too long, and the policy maintains too late: give "
                f"--rows events {option}. If each row is a life, give --rows lives."
            )


def _ask_if_repeated(table: Table, age: Ages, failure: Sequence[object]) -> None:
    """Ask or warn if some rows may list the same life twice.

    Equal ages are common, so rows count as repeated only if they also name the same unit.
    """
    # A column with very many different entries is not kept, and might tell the rows apart.
    has_every_column = len(table.others) >= len(table.unused)
    candidates = logs.may_name_units(table) if has_every_column else []
    if not candidates:
        return
    rows = list(zip(*table.columns.values(), *table.others.values(), strict=True))
    distinct = len(set(rows))
    repeats = len(rows) - distinct
    if not repeats:
        return

    has_starts = "start" in table.columns
    heading = None
    if has_starts:
        heading = logs.unit_heading(table, age.starts, age.starts + age.time)
    elif distinct > len(rows) / 2:
        one_for_each_row = (name for name in candidates if len(set(table.others[name])) == distinct)
        heading = next(one_for_each_row, None)
    if not heading:
        return

    option = f"--unit {shlex.quote(heading)}"
    rows_repeat = counted(repeats, "row repeats", "rows repeat")
    if has_starts or logs.names_units(heading):
        line = _first_repeated_line(rows, table.lines)
        raise InputError(
            f"In {table.name}, {rows_repeat} another, from line {line}. "
            "Are they the same lives twice?\n"
            f"If so: {_command(table, failure, option)}\n"
            f"If {_MEANINGS['lives']}: {_command(table, failure, '--rows lives')}\n"
            f"{_KEEP_OPTIONS}"
        )
    table.warnings.append(
        f"{rows_repeat} another. If {heading} names the unit, those "
        f"lives count twice: give {option}. If not, give --rows lives."
    )


def _first_repeated_line(rows: Sequence[object], lines: Sequence[int]) -> int:
    """Return the line of the first row that equals an earlier one. There must be such a row."""
    first_lines: dict[object, int] = {}
    numbered = zip(rows, lines, strict=True)
    return next(line for row, line in numbered if first_lines.setdefault(row, line) != line)


def warn_of_truncation(table: Table, time: np.ndarray, failed: np.ndarray) -> None:
    """Warn of each unused column that bounds every time, as a warranty bounds returns."""
    if len(time) < 10:
        return
    unit_headings = logs.may_name_units(table)
    for heading in table.others:
        limits = None if heading in unit_headings else unused.numbers(table, heading)
        if limits is None or not (time <= limits).all():
            continue
        lists_survivors = (time == limits)[~failed].any()
        are_years = 1900 <= limits.min() < limits.max() <= 2100
        # Times that a column cuts off should lie both near its limits and well below them.
        spread_up_to_limits = (time > 0.6 * limits).any() and (time < 0.5 * limits).any()
        if spread_up_to_limits and not (lists_survivors or are_years):
            table.warnings.append(
                f"No time is above its row's {heading}. That matters only if {heading} is the age "
                "up to which a unit was watched, and units are listed because they failed by "
                "then. If so, do not use this fit: lives look too short, and the policy maintains "
                "too early. Add a row for each unit that lasted, with that age as its time and "
                "event 0, and fit again."
            )
