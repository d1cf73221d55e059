"""From records to spells: which columns to use, and what each row says of a life."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells
from maintgym.fit import unused
from maintgym.fit.hazards import Spells
from maintgym.fit.lives import ages, counts, logs, outcomes
from maintgym.fit.pairs import unit_numbers
from maintgym.fit.records import Condition, holding, select

Headings = Mapping[str, str | None]
"""The caller's heading for each role: None if it was not given, and "none" if it was refused."""

_CAUSE = re.compile(r"\b(cause|fail\w*|fault|defect|reason)\b")
_MAYBE_CAUSE = re.compile(r"\b(mode|problem|damage)\b")


def columns_for(given: Headings) -> tuple[dict[str, str], dict[str, str]]:
    """The columns that the records must have, and those that are used if they are there."""
    required = {role: name for role, name in given.items() if name and name != "none"}
    if given["event"] and "censored" in required:
        raise InputError("Give event or censored, not both.")
    if ("start" in required) != ("end" in required):
        raise InputError("Give both start and end: when each life began, and when it ended.")
    if "start" in required:
        del required["time"]
    usual = ["entry", "last_ok"] + ["event"] * ("censored" not in required)
    return required, {role: role for role in usual if not given[role]}


def read(
    table: Table,
    given: Headings,
    where: Sequence[Condition],
    failure: Sequence[object],
    as_of: ages.AsOf,
) -> tuple[Table, Spells]:
    """The table with a row for each spell, and the spells."""
    words = {c.heading: unused.words(c.heading) for c in where}
    causes = [
        c for c in where if _CAUSE.search(words[c.heading]) or _MAYBE_CAUSE.search(words[c.heading])
    ]
    table = _select(table, [condition for condition in where if condition not in causes])
    table = _with_columns_found(table, given, failure)
    for condition in causes:
        if not _is_cause(table, condition, failure):
            table, causes = _select(table, [condition]), [c for c in causes if c != condition]

    age = ages.from_work_orders(table, as_of) if "start" in table.columns else ages.given(table)
    outcome, count = outcomes.read(table, failure, age.running), counts.read(table)
    has_outcomes = bool({"event", "censored"} & table.columns.keys())
    if not (has_outcomes or given["event"]):
        outcomes.question_others(table, count)
    role = "end" if "start" in table.columns else "time"
    problem = "gives no end, but the row is a failure. Fill it in."
    cells.require(table, role, ~(outcome.failed & age.running), problem)
    if has_outcomes:
        outcomes.note_coding(table, count)
        outcomes.warn_of_contradictions(table, outcome.failed)
    else:
        what = "each unit's last row" if "unit" in table.columns else "every row"
        what += " with an end" * bool(age.running.any())
        table.notes.append(f"There is no event column, so {what} counts as a failure.")
    failed = outcome.failed & ~age.overtaken

    if "unit" in table.columns:
        lives = np.unique(unit_numbers(table) + 1j * age.starts, return_inverse=True)[1]
        rows = logs.deciding_rows(table, lives, age.time, failed, has_outcomes)
        entry = np.full(len(rows), np.inf)
        np.minimum.at(entry, lives, age.entry)
        table, failed, count = table.rows(rows), failed[rows], count[rows]
        age = ages.Ages._make(column[rows] for column in age)._replace(entry=entry)
        outcome = outcomes.Outcomes._make(column[rows] for column in outcome)
    elif not (given["unit"] or "count" in table.columns or age.entry.any()):
        logs.warn_if_log(table, age.time, failed)

    spells = _spells(table, role, age, outcome._replace(failed=failed), count)
    for condition in causes:
        other = spells.ended & ~holding(table, condition.role, condition.entries)
        spells = spells._replace(upper=np.where(other, np.inf, spells.upper))
        table.notes.append(
            f"Failures count where {condition}. The other rows are censored, and not dropped, "
            "since those units had not yet failed in this way."
        )
    if not spells.count @ spells.ended:
        raise InputError(
            f"{table.name} has no failures, so no lifetime can be fitted. Mark each with event 1."
        )
    unused.name_them(table)
    return table.rows(count > 0), Spells._make(column[count > 0] for column in spells)


def _select(table: Table, where: Sequence[Condition]) -> Table:
    for condition in where:
        outcome = (table.headings.get(role) for role in ("event", "censored"))
        if table.headings[condition.role] in outcome:
            table.warnings.append(
                f"Taking only the rows where {condition} drops units that did not fail, so lives "
                "look too short, and the policy maintains too early. Use --failure in its place."
            )
    return select(table, where)


def _with_columns_found(table: Table, given: Headings, failure: Sequence[object]) -> Table:
    if failure and ("censored" in table.columns or given["event"] == "none"):
        raise InputError("failure names entries of the event column. Give that as event.")
    if failure and "event" not in table.columns:
        table = outcomes.find_column(table, failure)
    missing = {role for role, name in given.items() if not name and role not in table.columns}
    ages.question_others(table, missing)
    return table if given["count"] else counts.find_column(table)


def _is_cause(table: Table, condition: Condition, failure: Sequence[object]) -> bool:
    """Whether a condition picks a way of failing, and not a kind of unit."""
    chosen = holding(table, condition.role, condition.entries)
    blank = np.array([cells.is_absent(cell) for cell in table.columns[condition.role]])
    failed = outcomes.read(table, failure, blank).failed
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


def _spells(
    table: Table, role: str, age: ages.Ages, outcome: outcomes.Outcomes, count: np.ndarray
) -> Spells:
    failed, time, entry = outcome.failed, age.time, age.entry
    if role == "end" and (same_day := failed & (time == 0) & (age.starts % 1 == 0)).any():
        table.notes.append(
            f"{same_day.sum():,} lives that end as they start were taken as under 1."
        )
        time, outcome = time + same_day, outcome._replace(left=outcome.left | same_day)
    good = (time > 0) | ((time == 0) & ~failed)
    cells.require(table, role, good, "is not an age above 0. Correct it, or remove the row.")
    if "entry" in table.columns:
        in_order = (entry >= 0) & ((entry < time) | ((entry == time) & ~failed))
        problem = "must be an age from 0 to below the row's time. Correct it."
        cells.require(table, "entry", in_order, problem)
    lower = np.where(failed, np.maximum(_last_ok(table, time, age.last_ok, outcome), entry), time)
    return Spells(entry, lower, np.where(failed, time, np.inf), count)


def _last_ok(
    table: Table, time: np.ndarray, last_ok: np.ndarray, outcome: outcomes.Outcomes
) -> np.ndarray:
    """The age at which each failed unit was last known to work."""
    failed, left, interval = outcome
    if "last_ok" not in table.columns:
        problem = (
            "needs both ends of its interval. Give --last-ok with the column of the earlier, and "
            "--time with the later."
        )
        cells.require(
            table, "event" if "event" in table.columns else "censored", ~interval, problem
        )
        return np.where(left, 0, time)
    stated = failed & ~left & ~np.isnan(last_ok)
    in_order = ~stated | ((last_ok >= 0) & (last_ok <= time))
    cells.require(
        table, "last_ok", in_order, "must be from the start to the row's time. Correct it."
    )
    blank = failed & ~left & ~stated
    if not blank.any():
        return np.where(left, 0, last_ok)
    # A blank is an exact time where "never seen working" is written otherwise, and the reverse.
    exact, never = left.any() or (last_ok[stated] == 0).any(), (last_ok == time)[stated].any()
    exact |= interval.any()
    if exact == never or (blank & interval).any():
        problem = (
            "leaves open when the unit failed. Write 0 if it was never seen working, or the row's "
            "time if it failed just then."
        )
        raise table.error("last_ok", int(np.argmax(blank * (1 + interval))), problem)
    meaning = "at the row's time" if exact else "at any age up to the row's time"
    table.notes.append(f"A failure with no {table.headings['last_ok']} was taken to be {meaning}.")
    return np.where(left, 0, np.where(blank, time * exact, last_ok))
