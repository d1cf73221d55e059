"""Turns records into spells: for each life, when it was watched and what is known of its end.

A spell is watched from the age `entry`, and its life ends between the ages `lower` and `upper`.
`upper` is infinite if no failure was seen. A column in use has a role, such as "time", which is its
key in `table.columns`. A row's kind is "lives" if it is a whole life, "readings" if it reads an age
counter, and "events" if it is a job, such as a repair.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.entries import is_absent, labels
from maintgym.explain.text import counted
from maintgym.fit import unused
from maintgym.fit.hazards import Spells
from maintgym.fit.lives import ages, columns, logs, outcomes, questions, repeats, rows
from maintgym.fit.lives.jobs import JobOptions, Sequel, read_jobs
from maintgym.fit.records import Condition, holding, least_by_unit, select, unit_numbers

# Headings of a column that says why a unit failed.
_CAUSE = re.compile(r"\b(cause|fail\w*|fault|defect|reason)\b")
_MAYBE_CAUSE = re.compile(r"\b(mode|problem|damage)\b")

_ROLES_OF_LIVES = {"start", "entry", "last_ok", "count"}
"""Columns that make sense only where each row is a whole life."""


class ReadingOptions(NamedTuple):
    """What the caller of `lifetimes` said about the records."""

    headings: columns.Headings
    where: Sequence[Condition]
    kind: str | None
    """What a row is: one of `rows.KINDS`, or None if that was not said."""
    failure: Sequence[object]
    """The entries of the event column that are failures, if they were named."""
    jobs: JobOptions


class SourcedSpells(NamedTuple):
    """Spells, with where each came from."""

    table: Table
    """A row for each spell: the one that ends it, or else its last."""
    spells: Spells
    starts: np.ndarray
    """When each life began, on any clock."""
    sources: sparse.csr_array
    """Flags, by spell and by line of the file, for the rows that it was built from."""
    sequels: list[Sequel] | None = None
    """In a log of jobs, what followed each that has no stated meaning."""

    def only(self, kept: np.ndarray) -> "SourcedSpells":
        """Return the history of the flagged spells."""
        return self._replace(
            table=self.table.rows(kept),
            spells=Spells._make(column[kept] for column in self.spells),
            starts=self.starts[kept],
            sources=self.sources[kept],
        )


def read(table: Table, options: ReadingOptions) -> SourcedSpells:
    """Turn the records into spells.

    What was assumed on the way is added to the table's notes and warnings.
    """
    table, causes = _choose_rows_and_columns(table, options)

    kind = options.kind
    minimal = options.jobs.minimal
    holds_gaps = minimal and kind in (None, "lives") and _may_hold_gaps(table)
    if kind in ("readings", "events"):
        history = _from_many_rows(table, options)
    else:
        history = _from_lives(table, options, holds_gaps)
    table = history.table
    spells = history.spells

    if options.failure and kind != "events":
        ended_otherwise, _ = labels(table.rows(~spells.ended).columns["event"])
        outcomes.warn_of_other_causes(table, ended_otherwise)
    if minimal and kind != "events":
        has_starts = holds_gaps or "start" in table.columns
        spells = repeats.without_renewal(table, history.starts, spells, has_starts)
    for cause in causes:
        spells = _censor_other_causes(table, spells, cause)

    if not spells.count @ spells.ended:
        raise InputError(
            f"{table.name} has no failures, so no lifetime can be fitted. Mark each with event 1."
        )
    unused.name_them(table)
    table.leave_out(spells.count == 0, columns.NO_UNITS, is_routine=True)
    return history._replace(spells=spells).only(spells.count > 0)


# Conditions on the rows.


def _choose_rows_and_columns(
    table: Table, options: ReadingOptions
) -> tuple[Table, list[Condition]]:
    """Apply the conditions that pick a kind of unit, and find the columns that were not named.

    Return the table, and the conditions that pick a cause of failure. Those drop no rows.
    """
    possible_causes = [condition for condition in options.where if may_be_cause(condition)]
    table = _select(table, [each for each in options.where if each not in possible_causes])
    table = columns.with_those_found(
        table, options.headings, options.failure or options.jobs.renews
    )

    causes = []
    for condition in possible_causes:
        if _is_cause(table, condition, options.failure):
            causes.append(condition)
        else:
            table = _select(table, [condition])
    return table, causes


def _select(table: Table, where: Sequence[Condition]) -> Table:
    """Return the rows that meet the conditions, and warn of any that picks rows by outcome."""
    outcome_headings = table.headings.get("event"), table.headings.get("censored")
    for condition in where:
        if table.headings[condition.role] in outcome_headings:
            table.warnings.append(
                f"Taking only the rows where {condition} drops units that did not fail, so lives "
                "look too short, and the policy maintains too early. Use --failure in its place."
            )
    return select(table, where)


def may_be_cause(condition: Condition) -> bool:
    """Return whether a condition's heading sounds like a cause of failure."""
    words = unused.words(condition.heading)
    return bool(_CAUSE.search(words) or _MAYBE_CAUSE.search(words))


def _is_cause(table: Table, condition: Condition, failure: Sequence[object]) -> bool:
    """Return whether a condition picks a way of failing, and not a kind of unit."""
    chosen = holding(table, condition.role, condition.entries)
    blank = np.array([is_absent(cell) for cell in table.columns[condition.role]])
    failed = outcomes.read(table, failure, running=blank).failed
    # Only a failure has a cause, so a condition that picks any survivor picks a kind of unit.
    if not failed[chosen].all():
        return False
    if failed.all() and not _CAUSE.search(unused.words(condition.heading)):
        table.warnings.append(
            f"If {condition.heading} is the way in which a unit failed, dropping the other rows "
            "makes lives look too short, and the policy maintains too early. Keep them as "
            f'censored, with --event "{condition.heading}" --failure "{condition.entries[0]}".'
        )
        return False
    return True


def _censor_other_causes(table: Table, spells: Spells, cause: Condition) -> Spells:
    """Return the spells with each failure by another cause turned into a censored life."""
    other = spells.ended & ~holding(table, cause.role, cause.entries)
    other_causes, _ = labels(table.rows(other).columns[cause.role])
    outcomes.warn_of_other_causes(table, other_causes)
    table.notes.append(
        f"Failures count where {cause}. The other rows are censored, and not dropped, "
        "since those units had not yet failed in this way."
    )
    return spells._replace(upper=np.where(other, np.inf, spells.upper))


# Rows that are readings or jobs.


def _from_many_rows(table: Table, options: ReadingOptions) -> SourcedSpells:
    """Read records whose rows are readings of an age counter, or jobs."""
    misfits = _ROLES_OF_LIVES & table.columns.keys()
    if options.kind == "events" and "count" in misfits:
        misfits.remove("count")
        heading = table.headings["count"]
        if not options.headings["count"] and not unused.words(heading).startswith("count"):
            raise InputError(
                f"What does {heading} count in {table.name}? If it is the failures in a job, or "
                f'like units that were renewed together, give --count "{heading}". If it is only '
                "the parts that a job used, give --count none."
            )
    if misfits:
        role = min(misfits)
        option = role.replace("_", "-")
        fix = "Give --time in its place" if role == "start" else f"Give --{option} none"
        if role == "count":
            fix = "Repeat such units under new names; or if it counts none, give --count none"
        raise InputError(f"{role} is for rows that are lives, and not {options.kind}. {fix}.")

    size = len(table.lines)
    counts = np.ones(size)
    if not (outcomes.are_given(table) or options.headings["event"]):
        outcomes.question_others(table, counts)
    if not options.headings["unit"]:
        questions.ask_for_units(table)
    outcomes.note_coding(table, counts)
    failed = outcomes.read(table, options.failure, running=np.zeros(size, bool)).failed

    sequels = None
    if options.kind == "readings":
        lives = rows.from_readings(table, failed, from_new=options.headings["entry"] == "none")
    else:
        lives, sequels, _ = read_jobs(table, failed, options.jobs)
    spells = Spells(
        entry=lives.entry,
        lower=lives.time,
        upper=np.where(lives.failed, lives.time, np.inf),
        count=lives.count,
    )
    return SourcedSpells(
        table=table.rows(lives.rows),
        spells=spells,
        starts=lives.starts,
        sources=lives.sources,
        sequels=sequels,
    )


# Rows that are lives.


def _may_hold_gaps(table: Table) -> bool:
    """Return whether the column `time` could hold the times between a unit's failures."""
    return not (_ROLES_OF_LIVES & table.columns.keys() or are_dates(table.columns["time"]))


def _from_lives(table: Table, options: ReadingOptions, holds_gaps: bool) -> SourcedSpells:
    """Read records with a row for each life, or a log in which one of a life's rows decides it.

    With `holds_gaps`, the times are those between a unit's failures.
    """
    is_work_orders = "start" in table.columns
    as_of = options.jobs.as_of
    age = ages.from_work_orders(table, as_of) if is_work_orders else ages.given(table)
    outcome = outcomes.read(table, options.failure, age.running)
    count = columns.read_counts(table) * age.has_begun
    # A date is no age, so a row with one is never a life by itself.
    is_dated = not is_work_orders and are_dates(table.columns["time"])
    is_log = "unit" in table.columns and not holds_gaps and (options.kind is None or is_dated)

    has_outcomes = outcomes.are_given(table)
    if not (has_outcomes or options.headings["event"]):
        outcomes.question_others(table, count)
    end_role = "end" if is_work_orders else "time"
    problem = "gives no end, but the row is a failure. Fill it in."
    cells.require(table, end_role, ~(outcome.failed & age.running), problem)
    if has_outcomes:
        outcomes.note_coding(table, count)
        outcomes.warn_of_contradictions(table, outcome.failed)
    else:
        what = "each unit's last row" if is_log else "every row"
        if age.running.any():
            what += " with an end"
        table.notes.append(f"There is no event column, so {what} counts as a failure.")
    # A life that ends after `as_of` was still running then, so it is censored.
    outcome = outcome._replace(failed=outcome.failed & ~age.overtaken)

    unit_heading = options.headings["unit"]
    kind_is_open = options.kind is None
    if holds_gaps:
        if not unit_heading:
            questions.ask_for_units(table, may_be_lives=True)
        age = rows.one_after_another(table, age, options.failure, ask=kind_is_open)
        kind_is_open = False
    if kind_is_open and unit_heading != "none":
        questions.ask_if_unclear(table, age, outcome.failed, options.failure)

    if is_log:
        # Rows with the same unit and start are one life. A complex number holds the pair.
        _, lives = np.unique(unit_numbers(table) + 1j * age.starts, return_inverse=True)
        deciding = logs.deciding_rows(table, lives, age.time, outcome.failed, has_outcomes)
        sources = rows.sources_in_log(table, lives, age.time, deciding)
        table = table.rows(deciding)
        count = count[deciding]
        age = age.rows(deciding)._replace(entry=least_by_unit(age.entry, lives))
        outcome = outcomes.LifeOutcomes._make(column[deciding] for column in outcome)
    else:
        every_row = np.arange(len(count))
        sources = rows.sources_of(table, lives=every_row, rows=every_row)
        if kind_is_open and not (unit_heading or "count" in table.columns or age.entry.any()):
            logs.warn_if_log(table, age.time, outcome.failed)

    questions.warn_of_truncation(table, age.time, outcome.failed)
    spells = _spells(table, end_role, age, outcome, count)
    return SourcedSpells(table=table, spells=spells, starts=age.starts, sources=sources)


def _spells(
    table: Table, end_role: str, age: ages.Ages, outcome: outcomes.LifeOutcomes, count: np.ndarray
) -> Spells:
    """Check each life's ages, and return its spell. `end_role` is the column that ends a life."""
    failed = outcome.failed
    time = age.time
    entry = age.entry

    # A failure on the day, or at the whole reading, of the start came within one unit of time.
    same_day = failed & (time == 0) & (age.starts % 1 == 0)
    if end_role == "end" and same_day.any():
        lives_were = counted(
            same_day.sum(), "life that ends as it starts was", "lives that end as they start were"
        )
        table.notes.append(f"{lives_were} taken as under 1.")
        time = time + same_day
        # `left` marks a failure at an unknown age before `time`.
        outcome = outcome._replace(left=outcome.left | same_day)

    good = (time > 0) | ((time == 0) & ~failed)
    cells.require(table, end_role, good, "is not an age above 0. Correct it, or remove the row.")
    if "entry" in table.columns:
        in_order = (entry >= 0) & ((entry < time) | ((entry == time) & ~failed))
        problem = "must be an age from 0 to below the row's time. Correct it."
        cells.require(table, "entry", in_order, problem)

    last_working = np.maximum(_last_working(table, time, age.last_ok, outcome), entry)
    return Spells(
        entry=entry,
        lower=np.where(failed, last_working, time),
        upper=np.where(failed, time, np.inf),
        count=count,
    )


def _last_working(
    table: Table, time: np.ndarray, last_ok: np.ndarray, outcome: outcomes.LifeOutcomes
) -> np.ndarray:
    """Return the age at which each failed unit was last known to work."""
    if "last_ok" not in table.columns:
        problem = (
            "needs both ends of its interval. Give --last-ok with the column of the earlier, and "
            "--time with the later."
        )
        cells.require(table, outcomes.role_of(table), ~outcome.interval, problem)
        return np.where(outcome.left, 0, time)

    starred = np.array(table.columns["last_ok"], object) == "*"  # Minitab's "never seen working"
    left = outcome.left | starred
    stated = outcome.failed & ~left & ~np.isnan(last_ok)
    in_order = ~stated | ((last_ok >= 0) & (last_ok <= time))
    problem = "must be from the start to the row's time. Correct it."
    cells.require(table, "last_ok", in_order, problem)
    blank = outcome.failed & ~left & ~stated
    if not blank.any():
        return np.where(left, 0, last_ok)

    # A blank is an exact time where "never seen working" is written otherwise, and the reverse.
    blank_is_exact = left.any() or (last_ok[stated] == 0).any() or outcome.interval.any()
    blank_is_never_seen = (last_ok == time)[stated].any()
    blank_interval = blank & outcome.interval
    if blank_is_exact == blank_is_never_seen or blank_interval.any():
        problem = (
            "leaves open when the unit failed. Write 0 if it was never seen working, or the row's "
            "time if it failed just then."
        )
        at_fault = blank_interval if blank_interval.any() else blank
        raise table.error("last_ok", int(at_fault.argmax()), problem)
    meaning = "at the row's time" if blank_is_exact else "at any age up to the row's time"
    table.notes.append(f"A failure with no {table.headings['last_ok']} was taken to be {meaning}.")
    return np.where(left, 0, np.where(blank, time if blank_is_exact else 0, last_ok))
