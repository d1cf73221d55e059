"""Turns rows into lives, where they are readings of an age counter, jobs, or gaps between jobs.

A job is a failure, a renewal or any other work, timed by a date or by a meter that is never reset.
A renewal makes the part new, whereas minimal repair leaves its age as it is. `as_of` is the date or
reading up to which the records go.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells, dates
from maintgym.envs.files.tables.entries import labels
from maintgym.fit.lives import logs, outcomes, questions
from maintgym.fit.lives.ages import Ages, AsOf, meter_reading
from maintgym.fit.records import first_of_unit, split_by_unit, unit_numbers

KINDS = "lives", "readings", "events"


class Lives(NamedTuple):
    """Lives that were put together from many rows. Each array has an entry for each life."""

    rows: np.ndarray
    """The table's row that ends the life, or else its last."""
    starts: np.ndarray
    """When the life began, on any clock."""
    entry: np.ndarray
    """The age at which the watch on it began."""
    time: np.ndarray
    """The age at which that ended."""
    failed: np.ndarray

    def watched(self) -> "Lives":
        """Return the lives, leaving out any that was watched for no time."""
        kept = self.time > self.entry
        return Lives._make(column[kept] for column in self)


def _units(table: Table) -> np.ndarray:
    """Return each row's unit. With no column of units, all rows are one machine's."""
    return unit_numbers(table) if "unit" in table.columns else np.zeros(len(table.lines), int)


# Readings of an age counter.


def from_readings(table: Table, failed: np.ndarray) -> Lives:
    """Build lives from readings of an age counter, taken in the file's order.

    A unit's first reading is its entry age, and each fall of the counter starts a new life.
    `failed` marks the rows that are failures.
    """
    if dates.are_dates(table.columns["time"]):
        raise table.error("time", 0, "is a date, and no reading of an age. Give --rows events.")
    time = cells.numbers(table, "time")
    units = _units(table)
    has_outcomes = outcomes.are_given(table)
    cells.require(table, "time", time >= 0, "is not an age. Correct it, or remove the row.")
    if has_outcomes:
        problem = "is marked as a failure. Mark the last reading before the counter fell instead."
        cells.require(table, "time", (time > 0) | ~failed, problem)

    # These arrays go unit by unit.
    order = units.argsort(kind="stable")
    first = first_of_unit(units[order])
    steps = np.diff(time[order], prepend=0)
    falls = ~first & (steps < 0)
    rises = ~first & (steps > 0)
    if falls.sum() > rises.sum():
        raise InputError(
            f"The readings in {table.name} fall more often than they rise, and each fall would "
            "start a new life. Sort each unit's rows with the oldest first."
        )
    begins_life = first | falls

    life_of_row = np.empty(len(time), int)
    life_of_row[order] = begins_life.cumsum() - 1
    rows = logs.deciding_rows(table, life_of_row, time, failed, has_outcomes)
    if has_outcomes:
        ended = failed[rows]
    elif falls.any():
        is_last_life = np.append(first[begins_life][1:], True)
        ended = ~is_last_life
        table.notes.append(
            "There is no event column, so each fall of the counter counts as a failure."
        )
    else:
        ended = np.ones(len(rows), bool)
        table.notes.append("There is no event column, so each unit's last row counts as a failure.")

    # Only a unit's first life can enter late. Those after a fall are watched from age 0.
    entry = (time[order] * first)[begins_life]
    if entry.any():
        table.notes.append("Each unit's first reading is the age at which its records begin.")
    return Lives(rows=rows, starts=rows, entry=entry, time=time[rows], failed=ended).watched()


# Jobs.


class _JobTimes(NamedTuple):
    """When each job was done, in days or on a meter."""

    time: np.ndarray
    end: np.ndarray
    """For each row, the time at which its unit's records end."""
    dated: bool


class _Watch(NamedTuple):
    """A stretch of one life with no failure before its end. Its times are on the jobs' clock."""

    row: int
    start: float
    """When the part was last new."""
    since: float
    until: float
    failed: bool


@dataclass
class _JobWalk:
    """Goes through each unit's jobs in order of time, and collects the stretches between them."""

    times: _JobTimes
    failed: np.ndarray
    renewing: np.ndarray
    minimal: bool
    watches: list[_Watch] = field(default_factory=list)
    before_start: int = 0
    """The failures that came before any renewal, and so have no age."""
    unrenewed: int = 0
    """Those that followed another with no renewal between."""
    doubled: int = 0
    """Under minimal repair, those at the same time as the one before."""

    def add_unit(self, rows: np.ndarray) -> None:
        """Add the stretches of one unit, whose `rows` are in order of time."""
        # A meter starts at 0 with a new part. On a calendar, no age is known until a renewal.
        start = math.nan if self.times.dated else 0.0
        # `is_watched` says that the part is working at a known age, as it has been from `since`.
        is_watched = not self.times.dated
        since = start
        for row in rows:
            time = self.times.time[row]
            failed = self.failed[row]
            renews = self.renewing[row]
            if failed and time != start:
                if math.isnan(start):
                    self.before_start += 1
                elif not is_watched:
                    self.unrenewed += 1
            if self.minimal and failed and time == since > start:
                # A second failure at one time needs a sliver of a stretch to count.
                just_before = since - 1e-9 * (since - start)
                self.watches.append(
                    _Watch(row=row, start=start, since=just_before, until=since, failed=True)
                )
                self.doubled += 1
            if is_watched and time > since and (failed or renews):
                self.watches.append(
                    _Watch(row=row, start=start, since=since, until=time, failed=failed)
                )
                # Without minimal repair, nothing more is known of the part until it is renewed.
                is_watched = self.minimal
                since = time
            if renews:
                start = since = time
                is_watched = True

        if is_watched:
            last = rows[-1]
            end = self.times.end[last]
            self.watches.append(_Watch(row=last, start=start, since=since, until=end, failed=False))

    def report(self, table: Table) -> None:
        """Add a note or a warning for each kind of failure that was left out or is doubtful."""
        if self.before_start:
            table.notes.append(
                f"{self.before_start:,} failures are left out, since no earlier renewal gives "
                "their age."
            )
        if self.doubled:
            table.warnings.append(
                f"{self.doubled:,} failures are at the same time as another of their unit, and all "
                "count. If those rows are repeats, the policy maintains too early: remove them."
            )
        if self.unrenewed:
            table.warnings.append(
                f"{self.unrenewed:,} failures follow another with no renewal between, and are left "
                "out. The policy takes every failure to renew the part, so it meets more than it "
                "reports. If those repairs do renew, name them with --renews too; if not, give "
                "--repair minimal."
            )


def from_events(
    table: Table, failed: np.ndarray, renews: Sequence[object], as_of: AsOf, minimal: bool
) -> Lives:
    """Build lives from jobs. A life runs from one renewal to the next.

    A failure ends the life; or under `minimal` repair, splits it into stretches that each enter at
    the age where the last ended. `renews` has the entries of the event column that renew.
    """
    units = _units(table)
    renewing = _renewing_rows(table, failed, renews, minimal)
    times = _job_times(table, units, as_of)

    # At one time, a failure comes before the job that renews the part.
    order = np.lexsort((renewing, ~failed, times.time, units))
    order = order[times.time[order] <= times.end[order]]
    walk = _JobWalk(times=times, failed=failed, renewing=renewing, minimal=minimal)
    if len(order):
        for unit_rows in split_by_unit(order, units[order]):
            walk.add_unit(unit_rows)
    if not walk.watches:
        limit = "" if as_of is None else " up to as_of"
        raise InputError(
            f"No job in {table.name}{limit} makes a unit new, so no age is known. Add a row for "
            "each installing, and name that job with --renews."
        )
    walk.report(table)

    rows, starts, since, until, ended = np.array(walk.watches).T
    return Lives(
        rows=rows.astype(int),
        starts=starts,
        entry=since - starts,
        time=until - starts,
        failed=ended > 0,
    ).watched()


def _renewing_rows(
    table: Table, failed: np.ndarray, renews: Sequence[object], minimal: bool
) -> np.ndarray:
    """Mark the jobs that make the part new, or ask which they are."""
    if "event" not in table.columns:
        if renews:
            raise InputError("renews names entries of the event column. Give that as event.")
        table.notes.append("There is no event column, so every job is a failure.")
        return np.full(len(failed), not minimal)

    if not (renews or minimal):
        jobs, _ = labels(table.columns["event"])
        names = ", ".join(filter(None, jobs[:12]))
        raise InputError(f"Which jobs make the part new? Give --renews for each, of: {names}.")
    renewing = outcomes.rows_with(table, renews) if renews else np.zeros(len(failed), bool)
    other_renewals, _ = labels(table.rows(renewing & ~failed).columns["event"])
    outcomes.warn_of_other_causes(table, other_renewals)
    return renewing


def _job_times(table: Table, units: np.ndarray, as_of: AsOf) -> _JobTimes:
    """Read the jobs' times, as dates or as readings of a meter."""
    time, dated = dates.times(table, "time")
    if dated:
        _, orders = dates.as_days(table, ["time"])
        return _on_calendar(table, time, as_of, orders)
    # Beside a date in `as_of`, numbers may be a spreadsheet's serial dates.
    days = dates.from_serials(time) if dates.are_dates([as_of]) else None
    if days is not None:
        return _on_calendar(table, days, as_of, orders=[])
    return _on_meter(table, time, units, as_of)


def _on_calendar(table: Table, days: np.ndarray, as_of: AsOf, orders: Sequence[int]) -> _JobTimes:
    """Return dated jobs' times. All records end at `as_of`, or else at the last date of any.

    `orders` are the orders of day and month that the file allows.
    """
    table.notes.append("Ages are from dates, so the unit of time is a day.")
    if as_of is None:
        table.notes.append(
            f"All units are taken to run until the last row's date, {dates.written(days.max())}. "
            "For a later one, give --as-of."
        )
        return _JobTimes(time=days, end=np.full(len(days), days.max()), dated=True)
    today = dates.one_day("as_of", as_of, orders)
    # "As of" a day takes in the whole of that day's jobs.
    end = np.where(np.floor(days) <= today, np.maximum(days, today), today)
    return _JobTimes(time=days, end=end, dated=True)


def _on_meter(table: Table, time: np.ndarray, units: np.ndarray, as_of: AsOf) -> _JobTimes:
    """Return metered jobs' times. A unit's records end at `as_of`, or else at its own last job."""
    # The time before the first job is longer than the whole log, so jobs may be missing.
    if len(time) >= 10 and time.min() > np.ptp(time):
        table.warnings.append(
            f"The first job is at {time.min():,.6g}, and each first life is taken to start at "
            "0. If earlier jobs are missing, lives look too long, and the policy maintains too "
            "late. If these are a spreadsheet's serial dates, give a date in --as-of."
        )
    cells.require(table, "time", time >= 0, "is not a reading of a meter that starts at 0.")
    if as_of is not None:
        return _JobTimes(time=time, end=np.full(len(time), meter_reading(as_of, time)), dated=False)
    last = np.zeros(units.max() + 1)
    np.maximum.at(last, units, time)
    return _JobTimes(time=time, end=last[units], dated=False)


# Times between failures.


def one_after_another(table: Table, age: Ages, failure: Sequence[object], ask: bool) -> Ages:
    """Return the ages with each row starting where its unit's last one ended.

    With `ask`, times that never fall get a question, whose commands repeat `failure`.
    """
    cells.require(table, "time", age.time > 0, "is not a time above 0. Correct it, or remove it.")
    units = _units(table)
    _, steps = logs.steps_of(units, age.time)
    if ask and (steps >= 0).all():
        why = "Its times never fall, so they may be ages at failure, and not times between them."
        raise questions.what_is_a_row(table, why, failure, "events", always="--repair minimal")

    order = units.argsort(kind="stable")
    starts = np.empty(len(age.time))
    for rows in split_by_unit(order, units[order]):
        starts[rows] = np.append(0, age.time[rows][:-1].cumsum())
    table.notes.append("Each time is taken as that since the unit's row before, oldest first.")
    return age._replace(starts=starts)
