"""Turns a log of jobs into lives.

A job is a failure, a renewal or any other work, timed by a date or by a meter that is never reset.
A renewal makes the part new, whereas minimal repair leaves its age as it is. A job may also open or
close a window, in which the machine is watched. `as_of` is the date or reading up to which the
records go.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.entries import is_absent, labels
from maintgym.explain.text import counted
from maintgym.fit.accounting import named
from maintgym.fit.lives import columns, logs, outcomes
from maintgym.fit.lives.ages import AFTER_AS_OF, AsOf, meter_reading
from maintgym.fit.lives.rows import Lives, sources_of, units_of
from maintgym.fit.records import split_by_unit

SLIVER = 1e-9
"""A second failure at one time needs a stretch to count, which is this share of its age."""

# Why a job may end no life.
UNWATCHED = "outside the windows of watching"
NO_AGE = "with no earlier renewal to give their age"
UNRENEWED = "after a failure that did not renew"
REPEATED = "that repeat the time of another job"
OTHER_WORK = "for jobs that neither fail nor renew"


class JobOptions(NamedTuple):
    """What the caller said of a log. The first three list entries of its event column."""

    renews: Sequence[object]
    opens: Sequence[object]
    closes: Sequence[object]
    close_at_last_row: bool
    as_of: AsOf
    minimal: bool


class Sequel(NamedTuple):
    """What followed a job with no stated meaning, until its unit's next job."""

    code: str
    from_age: float
    to_age: float
    failed: bool


class JobLog(NamedTuple):
    """What a log of jobs shows."""

    lives: Lives
    sequels: list[Sequel]
    present_ages: dict[int, float]
    """By the row of its last job, the age of each machine that is watched as the records end. It is
    NaN where that is unknown."""


class _Jobs(NamedTuple):
    """What each row is. Times are in days or on a meter."""

    time: np.ndarray
    end: np.ndarray
    """The time at which its unit's records end."""
    failed: np.ndarray
    renews: np.ndarray
    opens: np.ndarray
    closes: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


class _Watch(NamedTuple):
    """A stretch of one life with no failure before its end. Its times are on the jobs' clock."""

    row: int
    start: float
    """When the part was last new."""
    since: float
    until: float
    failed: bool
    count: float  # type: ignore[assignment]
    first_row: int
    """The job that began the stretch, or else `row`."""


@dataclass
class _Machine:
    """What is known of one machine, at some point in its jobs."""

    start: float
    """When its part was last new. NaN if that is unknown."""
    since: float
    """When the present stretch began."""
    is_watched: bool
    since_row: int | None = None
    is_down: bool = False
    """It has failed, and has not been renewed."""
    reopened: float = math.nan
    """When a window last opened while another was open."""

    @property
    def has_age(self) -> bool:
        return self.is_watched and not self.is_down and not math.isnan(self.start)


@dataclass
class _JobWalk:
    """Goes through each unit's jobs in order of time, and collects the stretches between them."""

    jobs: _Jobs
    options: JobOptions
    dated: bool
    watches: list[_Watch] = field(default_factory=list)
    idle: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """By reason, the rows that ended no life."""
    doubled: list[int] = field(default_factory=list)
    """Under minimal repair, the failures at the same time as the one before."""
    unopened: list[int] = field(default_factory=list)
    """The first rows of machines that no job opened, though the caller named such jobs."""
    sequels: dict[int, tuple[float, float, bool]] = field(default_factory=dict)
    present_ages: dict[int, float] = field(default_factory=dict)

    def add_unit(self, rows: np.ndarray) -> None:
        """Add the stretches of one unit, whose `rows` are in order of time."""
        jobs = self.jobs
        # A meter starts at 0 with a new part. On a calendar, no age is known until a renewal.
        start = math.nan if self.dated else 0.0
        # A machine is watched from the first, unless a job opens its first window.
        markers = rows[jobs.opens[rows] | jobs.closes[rows]]
        is_watched = not jobs.opens[markers[:1]].any()
        if is_watched and self.options.opens:
            self.unopened.append(int(rows[0]))
        machine = _Machine(start=start, since=start, is_watched=is_watched)
        last = int(rows[-1])
        end = jobs.end[last]

        for row, following in zip(rows.tolist(), [*rows[1:].tolist(), None], strict=True):
            if jobs.opens[row]:
                self._open(machine, row)
            if jobs.failed[row] or jobs.renews[row]:
                self._fail_or_renew(machine, row)
            elif not (jobs.opens[row] or jobs.closes[row]):
                self.idle[OTHER_WORK].append(row)
                if machine.has_age:
                    until = end if following is None else jobs.time[following]
                    failed = following is not None and bool(jobs.failed[following])
                    ages = jobs.time[row] - machine.start, until - machine.start
                    self.sequels[row] = *ages, failed
            # Where one window closes as the next opens, the watch goes on.
            if jobs.closes[row] and jobs.time[row] != machine.reopened:
                self._end_stretch(machine, row, jobs.time[row], failed=False)
                machine.is_watched = False

        if machine.is_watched:
            self.present_ages[last] = end - machine.start if machine.has_age else math.nan
        self._end_stretch(machine, last, end, failed=False)

    def _open(self, machine: _Machine, row: int) -> None:
        """Begin to watch a machine."""
        time = self.jobs.time[row]
        if machine.is_watched:
            machine.reopened = time
            return
        if not self.options.minimal and time != machine.start:
            machine.start = math.nan  # a failure that nobody logged would have renewed the part
        machine.is_watched = True
        machine.since = time
        machine.since_row = row

    def _fail_or_renew(self, machine: _Machine, row: int) -> None:
        """End the present stretch at a failure or a renewal, and begin the next."""
        jobs = self.jobs
        time = jobs.time[row]
        failed = bool(jobs.failed[row])
        if not machine.is_watched:
            self.idle[UNWATCHED].append(row)
        elif time == machine.start:
            self.idle[REPEATED].append(row)
        elif math.isnan(machine.start):
            self.idle[NO_AGE].append(row)
        elif machine.is_down:
            self.idle[UNRENEWED].append(row)
        elif self.options.minimal:
            self._count_minimal_repairs(machine, row)
        else:
            self._end_stretch(machine, row, time, failed, count=max(jobs.count[row], 1))
            machine.is_down = True  # nothing more is known of the part until it is renewed

        if jobs.renews[row] and time != machine.start:
            machine.start = machine.since = time
            machine.since_row = row
            machine.is_down = False
        # With no job that opens a window, a new part in a retired machine's place does.
        if jobs.renews[row] and not (failed or self.options.opens):
            machine.is_watched = True

    def _count_minimal_repairs(self, machine: _Machine, row: int) -> None:
        """End a stretch under minimal repair, with as many failures as the job has."""
        time = self.jobs.time[row]
        failures = self.jobs.count[row] if self.jobs.failed[row] else 0
        if time > machine.since:
            self._end_stretch(machine, row, time, failed=failures > 0)
            failures -= 1
        elif failures and machine.since_row is not None and self.jobs.failed[machine.since_row]:
            self.doubled.append(row)
        if failures > 0:
            machine.since = time - SLIVER * (time - machine.start)
            machine.since_row = row
            self._end_stretch(machine, row, time, failed=True, count=failures)

    def _end_stretch(
        self, machine: _Machine, row: int, until: float, failed: bool, count: float = 1
    ) -> None:
        """Keep the stretch up to now, if the machine was watched at a known age."""
        if not machine.has_age:
            return
        self.watches.append(
            _Watch(
                row=row,
                start=machine.start,
                since=machine.since,
                until=until,
                failed=failed,
                count=count,
                first_row=row if machine.since_row is None else machine.since_row,
            )
        )
        machine.since = until
        machine.since_row = row

    def report(self, table: Table) -> None:
        """Account for the idle rows, and note or warn of the failures that were lost."""
        for reason, rows in self.idle.items():
            table.leave_out(np.array(rows), reason, is_routine=reason == OTHER_WORK)
        lost = {
            reason: [row for row in self.idle.get(reason, ()) if self.jobs.failed[row]]
            for reason in (NO_AGE, UNRENEWED, UNWATCHED)
        }

        def failures_are(rows: Sequence[int]) -> str:
            return counted(len(rows), "failure is", "failures are")

        if rows := lost[NO_AGE]:
            table.notes.append(
                f"{failures_are(rows)} left out, since no earlier renewal gives the age."
            )
        if rows := self.unopened:
            table.notes.append(
                f"With no job to open their first window, some machines are taken as watched from "
                f"the first: {named(table, rows)}."
            )
        if rows := self.doubled:
            table.warnings.append(
                f"{failures_are(rows)} at the same time as another of that unit, and still "
                f"counted: {named(table, rows)}. If those rows are repeats, the policy maintains "
                "too early: remove them."
            )
        if rows := lost[UNRENEWED]:
            table.warnings.append(
                f"{failures_are(rows)} left out, for following another with no renewal "
                f"between: {named(table, rows)}. The policy takes every failure to renew the part, "
                "so it meets more than it reports. If those repairs do renew, name them with "
                "--renews too; if not, give --repair minimal."
            )
        if rows := lost[UNWATCHED]:
            table.warnings.append(
                f"{failures_are(rows)} left out, since the machine was not watched at the "
                f"time: {named(table, rows)}. Check the jobs that --opens and --closes name."
            )


def read_jobs(table: Table, failed: np.ndarray, options: JobOptions) -> JobLog:
    """Build lives from jobs. A life runs from one renewal to the next.

    A failure ends the life; or under minimal repair, splits it into stretches that each enter at
    the age where the last ended.
    """
    units = units_of(table)
    time, end, dated = _times(table, units, options)
    jobs = _meanings(table, time, end, failed, options)

    # At one time a window opens first and closes last, and a failure comes before its renewal.
    order = np.lexsort((jobs.closes, jobs.renews, ~jobs.failed, ~jobs.opens, time, units))
    table.leave_out(time > end, AFTER_AS_OF)
    order = order[time[order] <= end[order]]
    walk = _JobWalk(jobs=jobs, options=options, dated=dated)
    if len(order):
        for unit_rows in split_by_unit(order, units[order]):
            walk.add_unit(unit_rows)
    if not walk.watches:
        limit = "" if options.as_of is None else " up to as_of"
        raise InputError(
            f"No job in {table.name}{limit} makes a unit new, so no age is known. Add a row for "
            "each installing, and name that job with --renews."
        )
    walk.report(table)

    sequels = []
    if walk.sequels:
        names, codes = labels(table.columns[outcomes.role_of(table)])
        sequels = [Sequel(names[codes[row]], *rest) for row, rest in walk.sequels.items()]
    lives = _lives(table, walk.watches, jobs)
    return JobLog(lives=lives, sequels=sequels, present_ages=walk.present_ages)


def _lives(table: Table, watches: list[_Watch], jobs: _Jobs) -> Lives:
    """Turn the stretches' times into ages."""
    rows, starts, since, until, failed, count, first_rows = np.array(watches).T
    rows = rows.astype(int)
    numbers = np.arange(len(rows))
    # A life that is still running rests on its unit's last job only if that gives its end.
    is_ended_by_row = jobs.time[rows] == until
    sources = sources_of(
        table,
        lives=np.append(numbers, numbers[is_ended_by_row]),
        rows=np.append(first_rows.astype(int), rows[is_ended_by_row]),
    )
    return Lives(
        rows=rows,
        starts=starts,
        entry=since - starts,
        time=until - starts,
        failed=failed > 0,
        count=count,
        sources=sources,
    ).watched()


def _meanings(
    table: Table, time: np.ndarray, end: np.ndarray, failed: np.ndarray, options: JobOptions
) -> _Jobs:
    """Mark what each job does, or ask which make the part new."""

    def rows_with(entries: Sequence[object]) -> np.ndarray:
        return outcomes.rows_with(table, entries) if entries else np.zeros(len(failed), bool)

    if "event" not in table.columns:
        if options.renews or options.opens or options.closes:
            raise InputError("renews names entries of the event column. Give that as event.")
        if not outcomes.are_given(table):
            table.notes.append("There is no event column, so every job is a failure.")
        renews = np.full(len(failed), not options.minimal)
    elif options.renews or options.minimal:
        renews = rows_with(options.renews)
        other_renewals, _ = labels(table.rows(renews & ~failed).columns["event"])
        outcomes.warn_of_other_causes(table, other_renewals)
    else:
        jobs, _ = labels(table.columns["event"])
        names = ", ".join(filter(None, jobs[:12]))
        raise InputError(f"Which jobs make the part new? Give --renews for each, of: {names}.")

    opens = rows_with(options.opens)
    closes = rows_with(options.closes)
    if (opens & closes).any():
        raise table.error("event", int((opens & closes).argmax()), "cannot both open and close.")
    count = np.ones(len(failed))
    if "count" in table.columns:
        # Like units that are renewed together all end a life, whether or not they failed.
        is_filled = np.array([not is_absent(cell) for cell in table.columns["count"]])
        is_counted = failed | (renews & is_filled & (not options.minimal))
        count[is_counted] = columns.read_counts(table.rows(is_counted)) if is_counted.any() else 1
    if (is_none := failed & (count == 0)).any():
        rows = np.flatnonzero(is_none)
        table.notes.append(f"A count of 0 is taken as no failure: {named(table, rows)}.")
        table.leave_out(is_none, columns.NO_UNITS, is_routine=True)
    return _Jobs(
        time=time,
        end=end,
        failed=failed & (count > 0),
        renews=renews,
        opens=opens,
        closes=closes,
        count=count,
    )


# When the jobs were done.


def _times(
    table: Table, units: np.ndarray, options: JobOptions
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return each job's time, that at which its unit's records end, and whether those are dates."""
    as_of = options.as_of
    time, date_orders = dates.times(table, "time")
    dated = bool(date_orders)
    # Beside a date in `as_of`, numbers may be a spreadsheet's serial dates.
    if not dated and dates.are_dates([as_of]) and (days := dates.from_serials(time)) is not None:
        time = days
        dated = True

    last = np.full(units.max() + 1, -np.inf)
    np.maximum.at(last, units, time)
    if not dated:
        _check_meter(table, time, units)
        end = last[units] if as_of is None else np.full(len(time), meter_reading(as_of, time))
    else:
        table.notes.append("Ages are from dates, so the unit of time is a day.")
        end = _end_of_dates(table, time, date_orders, options)
    if options.close_at_last_row:
        table.notes.append("Each unit is watched only until its last row.")
        end = np.minimum(end, last[units])
    return time, end, dated


def _end_of_dates(
    table: Table, days: np.ndarray, date_orders: Sequence[int], options: JobOptions
) -> np.ndarray:
    """Return for each row the end of the records: `as_of`, or else the last date of any."""
    if options.as_of is not None:
        # The file's dates settle the order of day and month in `as_of`. Serial numbers do not.
        today = dates.one_day("as_of", options.as_of, date_orders)
        # "As of" a day takes in the whole of that day's jobs.
        return np.where(np.floor(days) <= today, np.maximum(days, today), today)
    if not options.close_at_last_row:
        table.notes.append(
            f"All units are taken to run until the last row's date, {dates.written(days.max())}. "
            "For a later one, give --as-of."
        )
    return np.full(len(days), days.max())


def _check_meter(table: Table, time: np.ndarray, units: np.ndarray) -> None:
    """Ask or warn if the times are not those of meters that run on from 0."""
    cells.require(table, "time", time >= 0, "is not a reading of a meter that starts at 0.")
    logs.ask_if_meter_goes_back(table, units, time)
    # The time before the first job is longer than the whole log, so jobs may be missing.
    if len(time) >= 10 and time.min() > np.ptp(time):
        table.warnings.append(
            f"The first job is at {time.min():,.6g}, and each first life is taken to start at "
            "0. If earlier jobs are missing, lives look too long, and the policy maintains too "
            "late. If these are a spreadsheet's serial dates, give a date in --as-of."
        )
