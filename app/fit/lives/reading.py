"""From records to spells: which columns to use, and what each row says of a life."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table, cells
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.entries import is_absent, labels
from maintgym.envs.files.tables.layout import matches
from maintgym.fit import unused
from maintgym.fit.hazards import Spells
from maintgym.fit.lives import ages, logs, outcomes, questions, repeats, rows
from maintgym.fit.records import Condition, holding, select, unit_numbers

Headings = Mapping[str, str | None]
"""The caller's heading for each role: None if it was not given, and "none" if it was refused."""

_CAUSE = re.compile(r"\b(cause|fail\w*|fault|defect|reason)\b")
_MAYBE_CAUSE = re.compile(r"\b(mode|problem|damage)\b")

COUNT_HEADINGS = (
    "count",
    "counts",
    "quantity",
    "qty",
    "number",
    "number of units",
    "number in state",
)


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
    kind: str | None,
    renews: Sequence[object],
    minimal: bool,
) -> tuple[Table, Spells]:
    """The table with a row for each spell, and the spells. `kind` is one of `rows.KINDS`."""
    words = {c.heading: unused.words(c.heading) for c in where}
    causes = [
        c for c in where if _CAUSE.search(words[c.heading]) or _MAYBE_CAUSE.search(words[c.heading])
    ]
    table = _select(table, [condition for condition in where if condition not in causes])
    table = _with_columns_found(table, given, failure or renews)
    for condition in causes:
        if not _is_cause(table, condition, failure):
            table, causes = _select(table, [condition]), [c for c in causes if c != condition]

    gaps = minimal and kind in (None, "lives") and _may_hold_gaps(table)
    if kind in ("readings", "events"):
        table, spells, starts = _from_many_rows(table, given, failure, as_of, kind, renews, minimal)
    else:
        table, spells, starts = _from_lives(table, given, failure, as_of, kind is None, gaps)
    if failure and kind != "events":
        ended_otherwise = table.rows(~spells.ended).columns["event"]
        outcomes.warn_of_other_causes(table, labels(ended_otherwise)[0])
    if minimal and kind != "events":
        spells = repeats.without_renewal(table, starts, spells, gaps or "start" in table.columns)
    elif not minimal and (kind == "events" or "start" in table.columns):
        repeats.warn_of_a_trend(table, starts, spells)
    for condition in causes:
        other = spells.ended & ~holding(table, condition.role, condition.entries)
        spells = spells._replace(upper=np.where(other, np.inf, spells.upper))
        outcomes.warn_of_other_causes(table, labels(table.rows(other).columns[condition.role])[0])
        table.notes.append(
            f"Failures count where {condition}. The other rows are censored, and not dropped, "
            "since those units had not yet failed in this way."
        )
    if not spells.count @ spells.ended:
        raise InputError(
            f"{table.name} has no failures, so no lifetime can be fitted. Mark each with event 1."
        )
    unused.name_them(table)
    present = spells.count > 0
    return table.rows(present), Spells._make(column[present] for column in spells)


def _may_hold_gaps(table: Table) -> bool:
    misfit = {"start", "entry", "last_ok", "count"} & table.columns.keys()
    return not (misfit or are_dates(table.columns["time"]))


def _from_lives(
    table: Table,
    given: Headings,
    failure: Sequence[object],
    as_of: ages.AsOf,
    ask: bool,
    gaps: bool,
) -> tuple[Table, Spells, np.ndarray]:
    """Also when each spell starts. With `gaps`, the times are those between a unit's failures."""
    age = ages.from_work_orders(table, as_of) if "start" in table.columns else ages.given(table)
    outcome, count = outcomes.read(table, failure, age.running), read_counts(table)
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
        what = "each unit's last row" if "unit" in table.columns and not gaps else "every row"
        what += " with an end" * bool(age.running.any())
        table.notes.append(f"There is no event column, so {what} counts as a failure.")
    failed = outcome.failed & ~age.overtaken
    if gaps:
        if not given["unit"]:
            questions.ask_for_units(table, may_be_lives=True)
        age, ask = rows.one_after_another(table, age, failure, ask), False
    if ask and given["unit"] != "none":
        questions.ask_if_unclear(table, age, failed, failure)

    if "unit" in table.columns:
        lives = np.unique(unit_numbers(table) + 1j * age.starts, return_inverse=True)[1]
        last = logs.deciding_rows(table, lives, age.time, failed, has_outcomes)
        entry = np.full(len(last), np.inf)
        np.minimum.at(entry, lives, age.entry)
        table, failed, count = table.rows(last), failed[last], count[last]
        age = ages.Ages._make(column[last] for column in age)._replace(entry=entry)
        outcome = outcomes.LifeOutcomes._make(column[last] for column in outcome)
    elif ask and not (given["unit"] or "count" in table.columns or age.entry.any()):
        logs.warn_if_log(table, age.time, failed)

    questions.warn_of_truncation(table, age.time, failed)
    return table, _spells(table, role, age, outcome._replace(failed=failed), count), age.starts


def _from_many_rows(
    table: Table,
    given: Headings,
    failure: Sequence[object],
    as_of: ages.AsOf,
    kind: str,
    renews: Sequence[object],
    minimal: bool,
) -> tuple[Table, Spells, np.ndarray]:
    if misfit := {"start", "entry", "last_ok", "count"} & table.columns.keys():
        option = min(misfit).replace("_", "-")
        fix = "Give --time in its place" if option == "start" else f"Give --{option} none"
        raise InputError(f"{min(misfit)} is for rows that are lives, and not {kind}. {fix}.")
    has_outcomes, nowhere = (
        bool({"event", "censored"} & table.columns.keys()),
        np.zeros(len(table.lines), bool),
    )
    if not (has_outcomes or given["event"]):
        outcomes.question_others(table, 1.0 + nowhere)
    if not given["unit"]:
        questions.ask_for_units(table)
    outcomes.note_coding(table, 1.0 + nowhere)
    failed = outcomes.read(table, failure, nowhere).failed
    if kind == "readings":
        last, age, failed = rows.from_readings(table, failed, has_outcomes)
    else:
        last, age, failed = rows.from_events(table, failed, renews, as_of, minimal)
    upper = np.where(failed, age.time, np.inf)
    return table.rows(last), Spells(age.entry, age.time, upper, np.ones(len(last))), age.starts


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
        table = outcomes.find_count_column(table, failure)
    missing = {role for role, name in given.items() if not name and role not in table.columns}
    ages.question_others(table, missing)
    return table if given["count"] else find_count_column(table)


def _is_cause(table: Table, condition: Condition, failure: Sequence[object]) -> bool:
    """Whether a condition picks a way of failing, and not a kind of unit."""
    chosen = holding(table, condition.role, condition.entries)
    blank = np.array([is_absent(cell) for cell in table.columns[condition.role]])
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
    table: Table, role: str, age: ages.Ages, outcome: outcomes.LifeOutcomes, count: np.ndarray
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
    table: Table, time: np.ndarray, last_ok: np.ndarray, outcome: outcomes.LifeOutcomes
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
    left = left | (
        np.array(table.columns["last_ok"], object) == "*"
    )  # Minitab's "never seen working"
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


def find_count_column(table: Table) -> Table:
    """Use a column with one of the usual headings, unless it plainly holds something else."""
    found = []
    for usual in COUNT_HEADINGS:
        for heading in (table.unused[place] for place in matches(table.unused, usual)):
            if _holds_counts(table, heading, may_name_rows=usual == "number"):
                found.append(heading)
    if len(found) > 1:
        raise InputError(
            f"{table.name} has {' and '.join(map(repr, found))}. Which counts the units in each "
            f'row? Give --count "{found[0]}", or --count none.'
        )
    if found:
        table.notes.append(
            f"Each row stands for as many units as its {found[0]}; if not, give --count none."
        )
        return table.using("count", found[0])
    unused.warn_of_counts(table, 'Give --count "{}", or --count none.')
    return table


def _holds_counts(table: Table, heading: str, may_name_rows: bool) -> bool:
    values = unused.numbers(table, heading)
    if values is None:
        # Mostly whole numbers are counts with a slip, which reading them will name.
        column = table.others.get(heading, [""])
        return not may_name_rows and 2 * sum(str(c).isdigit() for c in column) > len(column)
    values = values[np.isfinite(values)]
    if not len(values) or (values % 1 != 0).any():
        return False
    rows, all_differ = len(values), len(set(values)) == len(values)
    if not may_name_rows:
        return rows < 5 or (np.diff(values) != 1).any()
    if rows > 1 and all_differ and np.ptp(values) == rows - 1:
        return False
    in_order = np.ptp(values) > 0 and (np.diff(values) >= 0).all()
    if in_order or values.min() >= 100 or (all_differ and np.ptp(values) < 3 * rows):
        table.warnings.append(
            f"The column {heading!r} was taken to name the units. If it counts them, most are left "
            "out; those are usually survivors, so the policy maintains too early. Give "
            f'--count "{heading}", or --count none.'
        )
        return False
    return True


def read_counts(table: Table) -> np.ndarray:
    if "count" not in table.columns:
        return np.ones(len(table.lines))
    try:
        counts = cells.numbers(table, "count")
    except InputError as error:
        raise InputError(f"{error} If the column counts no units, give --count none.") from None
    whole = (counts >= 0) & (counts % 1 == 0) & (counts < 1e12)
    cells.require(table, "count", whole, "is not a number of units. Correct it.")
    return counts
