"""`lifetimes` fits distributions to a failure log.

The records become spells, each a stretch of watching one life (see `Spells`). A `Law` is one
family's fit to them. Its `region`, which a scenario calls the `edge`, has each parameter's values
at points around the boundary of the 95% confidence region.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.fits import ReadingRecord
from maintgym.envs.files.tables import Table
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.entries import labels
from maintgym.envs.files.tables.layout import NoHeaderError
from maintgym.fit import records, unused
from maintgym.fit.accounting import account
from maintgym.fit.hazards import Spells
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.lives import causes, checks, columns, outcomes, reading, repeats, suspects
from maintgym.fit.lives.ages import AsOf
from maintgym.fit.lives.families import (
    FITTED,
    RIVAL_AIC,
    FamilyFit,
    Law,
    Sample,
    fit_family,
    sample_of,
)
from maintgym.fit.lives.jobs import JobOptions
from maintgym.fit.lives.reading import SourcedSpells
from maintgym.fit.lives.repeats import REPAIRS
from maintgym.fit.lives.result import LifetimeFit, Origins, can_be_solved, too_heavy
from maintgym.fit.lives.rows import KINDS
from maintgym.fit.records import Records, Where

Codes = str | float | Sequence[str | float] | None
"""One entry of the event column, or several."""


def lifetimes(
    data: Records,
    family: str | None = None,
    *,
    rows: str | None = None,
    renews: Codes = None,
    opens: Codes = None,
    closes: Codes = None,
    close_at_last_row: bool = False,
    by_cause: bool = False,
    repair: str = "renewal",
    time: str = "time",
    event: str | None = None,
    censored: str | None = None,
    failure: Codes = None,
    entry: str | None = None,
    last_ok: str | None = None,
    count: str | None = None,
    unit: str | None = None,
    start: str | None = None,
    end: str | None = None,
    as_of: AsOf = None,
    time_unit: str | None = None,
    where: Where = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> LifetimeFit:
    """Fit lifetime distributions by maximum likelihood, with censoring and late entry.

    In `event`, yes and no, true and false, failed and censored, and F beside S or C all work.
    `left` is a failure at some age before `time`, `interval` one after `last_ok`, and `right` no
    failure. In a log with many rows for each life, a unit fails at its first row that says so; with
    no `event`, at its last row. A job log's last life ends at the last row, or at `as_of`.

    The 95% intervals come from the likelihood ratio below 50 failures, and else from its curvature
    in the logarithms. A family whose tail is too heavy to solve is passed over.

    Args:
        data: The path of a CSV, TSV or xlsx file, or columns by name, such as a data frame.
        family: `weibull`, `gamma`, `lognormal` or `exponential`. By default it is the best by AIC,
            and a report's intervals then also cover the others that fit nearly as well.
        rows: What a row is: "lives"; "readings" of a unit's age counter; or "events", which are
            jobs at dates or on a running meter. By default they are lives, and it asks if they
            look like anything else.
        renews: For events, the entry or entries of `event` that make the part new.
        opens: Those from which a machine is watched. If failures renew, its age after a gap is
            unknown until its next renewal.
        closes: Those after which it is not, as when it is scrapped. Without `opens`, a planned
            renewal resumes the watch.
        close_at_last_row: For events, whether each machine is watched only until its last row.
        by_cause: Whether to fit each entry of `failure` apart: as a Weibull, unless the records
            rule that out or `family` is given. The lifetime is then the first of them.
        repair: "minimal" if a repair leaves the unit's age as it is. The Weibull then stands for
            the power-law process (Crow-AMSAA), which expects (age / scale)^shape failures by an
            age.
        time: The column of ages at failure, or when last seen working; or of readings or jobs.
        event: The column that is 1 for a failure; or left, right or interval for a censored life.
            By default it is `event`, if there is one; "none" says that every row is a failure.
        censored: In place of `event`, a column that is 1 where there was no failure.
        failure: The entry or entries of `event` that are failures, such as "CM". No other is.
        entry: The column of ages at which records began. By default it is `entry`, if there is
            one; "none" says that all began at 0, with readings too.
        last_ok: The column of ages at which failed units were last seen working, where `time` is
            when they were found failed. By default it is `last_ok`, if there is one.
        count: The column that says how many units each row stands for, or how many failures a job
            has. By default it is `count`, `quantity`, `qty` or `number`, if there is one; "none"
            says that each row is one.
        unit: For a log with many rows for each unit, the column that names the unit.
        start: In place of `time`, the column of dates or meter readings at which lives began.
        end: The column of those at which they ended, which is blank for a unit still running.
        as_of: The date or reading up to which the records go.
        time_unit: The unit of the times, in any word, where no date or heading shows it.
        where: The rows to use, such as `{"duty": "heavy"}`. If it picks a cause of failure, the
            other rows are kept as censored.
        sheet: The sheet of a workbook, where several would fit.
        decimal: The decimal mark, "." or ",", where the file leaves it open.
        dates: "day-first", "month-first" or "year-first", where the file leaves it open.

    Returns:
        The chosen family, and all of them ranked.

    Raises:
        InputError: The records cannot be read, are ambiguous, or do not pin the parameters down.

    Example:
        >>> from maintgym import fit
        >>> log = {"time": [400, 900, 1200, 1500], "event": [1, 1, 1, 0]}
        >>> round(fit.lifetimes(log, "exponential").distribution["scale"])
        1333
    """
    if family is not None:
        family = str(family).lower()
        if family not in FITTED:
            raise unknown("family", family, FITTED)
    headings = {
        "time": time,
        "start": start,
        "end": end,
        "event": event,
        "censored": censored,
        "entry": entry,
        "last_ok": last_ok,
        "count": count,
        "unit": unit,
    }
    required, optional = columns.required_and_optional(headings)

    if repair not in REPAIRS:
        raise unknown("repair", repair, REPAIRS)
    minimal = repair == "minimal"
    families = list(FITTED)
    if minimal:
        families = ["weibull", "exponential"]
        family = family or "weibull"
        if family not in families:
            raise InputError("Under minimal repair, family must be weibull or exponential.")
    if rows is not None and rows not in KINDS:
        raise unknown("kind of rows", rows, KINDS)
    codes = {"failure": failure, "renews": renews, "opens": opens, "closes": closes}
    listed = {name: [] if each is None else records.listed(each) for name, each in codes.items()}
    for name, is_given in (listed | {"close_at_last_row": close_at_last_row}).items():
        if is_given and name != "failure" and rows != "events":
            raise InputError(f"{name} is for jobs. Give --rows events too, or leave it out.")
    if by_cause and failure is None:
        raise InputError("by_cause needs the causes. Give --failure once for each.")
    if as_of is not None and "start" not in required and rows != "events":
        raise InputError(
            "as_of is for work orders. Give start and end, or --rows events; or leave it out."
        )

    conditions = records.conditions(where)
    try:
        loaded = records.load(
            data, required, optional, conditions, sheet=sheet, decimal=decimal, dates=dates
        )
    except NoHeaderError as error:
        raise InputError(f"{error} Ages are --time; dates are --start and --end.") from None
    jobs = JobOptions(
        renews=listed["renews"],
        opens=listed["opens"],
        closes=listed["closes"],
        close_at_last_row=close_at_last_row,
        as_of=as_of,
        minimal=minimal,
    )
    options = reading.ReadingOptions(
        headings=headings, where=conditions, kind=rows, failure=listed["failure"], jobs=jobs
    )
    history = reading.read(loaded, options)
    table = history.table
    spells = history.spells
    accounting = account(loaded, history.sources.indices)

    each_cause = causes.apart(table, spells) if listed["failure"] else {}
    if by_cause:
        fits = _fit_causes(each_cause, [family] if family else families, table.notes)
    else:
        fits = _fit_together(spells, families, family, table.notes)
    chosen = fits.plausible[0]
    if not can_be_solved(chosen.fit.distribution):
        table.warnings.append(too_heavy(chosen.fit.distribution["family"]))

    notes = list(dict.fromkeys(table.notes))
    if not minimal:
        notes += _on_scarce_records(spells, chosen)
    elif "weibull" in fits.by_family:
        notes += _on_trend(fits.by_family["weibull"])

    kinds = [each for each in conditions if not reading.may_be_cause(each)]
    failures = int(spells.count @ spells.ended)
    return LifetimeFit(
        chosen=chosen.fit,
        ranking=fits.ranking,
        failures=failures,
        censored=int(spells.count.sum()) - failures,
        notes=tuple(notes),
        warnings=tuple(_warnings(history, fits, each_cause, minimal)),
        _spells=spells,
        _origin=records.origin(table, conditions),
        _regions=fits.regions,
        _time_unit=records.unit_of_time(table, _is_dated(table, as_of), time_unit),
        repair=repair,
        accounting=accounting,
        causes={cause: law.fit for cause, law in fits.by_cause.items()} or None,
        _origins=_origins(history),
        _reading=ReadingRecord(
            rows=rows,
            minimal=minimal,
            jobs=_job_codes(loaded, table) if rows == "events" else (),
            headings=records.kept_headings(table),
            where=records.kept_conditions(kinds),
            **{name: tuple(map(str, entries)) for name, entries in listed.items()},
        ),
    )


class _Fits(NamedTuple):
    """The laws that were fitted to the records."""

    by_family: dict[str, Law]
    plausible: list[Law]
    """The chosen one, and then those that fit nearly as well."""
    regions: dict[str, dict[str, tuple[float, ...]]]
    """The confidence region of each of those, by family."""
    by_cause: dict[str, Law]

    @property
    def ranking(self) -> tuple[FamilyFit, ...]:
        return tuple(sorted((law.fit for law in self.by_family.values()), key=lambda fit: fit.aic))


def _fit_together(
    spells: Spells, families: Sequence[str], wanted: str | None, notes: list[str]
) -> _Fits:
    """Fit each family to all the failures, and choose the best unless one is `wanted`."""
    # Without the Weibull, the best of the rest would be no fair choice.
    laws = _fit_each(families, sample_of(spells), notes, needed=wanted or "weibull")
    plausible = [laws[wanted]] if wanted else _plausible(laws, notes)
    regions = {law.fit.distribution["family"]: _solvable_edge(law) for law in plausible}
    return _Fits(by_family=laws, plausible=plausible, regions=regions, by_cause={})


def _fit_causes(each_cause: dict[str, Spells], families: Sequence[str], notes: list[str]) -> _Fits:
    """Fit each cause apart, and choose the first of them as the lifetime."""
    laws = causes.fit_each(each_cause, families, notes)
    first = causes.first_of(list(laws.values()))
    name = first.fit.distribution["family"]
    return _Fits(
        by_family={name: first}, plausible=[first], regions={name: first.region}, by_cause=laws
    )


def _warnings(
    history: SourcedSpells, fits: _Fits, each_cause: dict[str, Spells], minimal: bool
) -> Iterator[str]:
    """Yield the doubts about single rows first, and only then any theory of the whole."""
    table = history.table
    spells = history.spells
    chosen = fits.plausible[0]
    on_pooling = [] if fits.by_cause else list(causes.warn_of_pooling(each_cause))
    if minimal:
        found = suspects.quiet_stretches(spells, chosen)
    else:
        # Where causes age differently, a failure is judged among those of its own cause.
        parts = each_cause.values() if fits.by_cause or on_pooling else [spells]
        found = suspects.Suspects(*np.any([suspects.suspects(part) for part in parts], axis=0))
    yield from table.warnings
    yield from suspects.warnings(history, found, chosen)

    if not minimal and (history.sequels is not None or "start" in table.columns):
        # A few doubled jobs look like a trend, so it must hold without them.
        others = history.only(~(found.short | found.long))
        yield from repeats.warn_of_a_trend(others.table, others.starts, others.spells)
    yield from on_pooling
    yield from checks.warnings(table, spells, chosen, minimal)
    if not (minimal or fits.by_cause):
        yield from checks.weak_share(sample_of(spells), fits.ranking[0].log_likelihood)


def _origins(history: SourcedSpells) -> Origins:
    """Return what `save_lives` needs beside the spells."""
    table = history.table
    blanks = [""] * len(table.lines)
    units = [records.unit_name(cell) for cell in table.columns.get("unit", blanks)]
    events = table.columns.get(outcomes.role_of(table), [*blanks])
    return Origins(units=units, events=events, sources=history.sources)


def _fit_each(
    families: Sequence[str], sample: Sample, notes: list[str], needed: str
) -> dict[str, Law]:
    """Fit each family. Leave out with a note any that does not converge, unless it is `needed`."""
    laws = {}
    for name in families:
        try:
            laws[name] = fit_family(name, sample)
        except NotConvergedError:
            if name == needed:
                raise
            notes.append(f"The {name} fit did not converge, and is left out.")
    return laws


def _job_codes(loaded: Table, used: Table) -> tuple[str, ...]:
    """Return the entries of the event column in all the rows, or none if they are very many."""
    column = loaded.columns.get("event") or loaded.others.get(used.headings.get("event", ""), [])
    names, _ = labels(column)
    return tuple(names) if len(names) <= unused.MOST_GROUPS else ()


def _is_dated(table: Table, as_of: AsOf) -> bool:
    """Return whether the ages came from dates."""
    is_serial = are_dates([as_of]) and not str(as_of).isdigit()  # numbers beside a date are days
    return is_serial or are_dates(table.columns.get("start") or table.columns["time"])


def _plausible(laws: dict[str, Law], notes: list[str]) -> list[Law]:
    """Return the best law that can be solved, and then those that fit nearly as well."""
    ranked = sorted(laws, key=lambda name: laws[name].fit.aic)
    usable = [name for name in ranked if can_be_solved(laws[name].fit.distribution)] or ranked
    best = usable[0]
    notes += [f"{too_heavy(name)} It is passed over." for name in ranked[: ranked.index(best)]]

    # The exponential is a Weibull of shape 1, so it adds nothing as a rival.
    limit = laws[best].fit.aic + RIVAL_AIC
    rivals = [name for name in usable[1:] if laws[name].fit.aic <= limit and name != "exponential"]
    if rivals:
        notes.append(
            f"The records cannot tell the {best} from the {' or the '.join(rivals)}, so the "
            "intervals of a policy and its saving cover these families together."
        )
    return [laws[name] for name in (best, *rivals)]


def _solvable_edge(law: Law) -> dict[str, tuple[float, ...]]:
    """Return the boundary of the confidence region, without the points that cannot be solved."""
    kept = []
    for values in zip(*law.region.values(), strict=True):
        point = dict(zip(law.region, values, strict=True))
        if can_be_solved(law.fit.distribution | point):
            kept.append(point)
    return {name: tuple(point[name] for point in kept) for name in law.region}


def _on_trend(power_law: Law) -> Iterator[str]:
    """Yield notes on what a power-law process means, and on whether PM can pay under it."""
    low, high = power_law.fit.intervals["shape"]
    yield "Repairs are taken as minimal: by an age, (age / scale)^shape failures are expected."
    if high < 1:
        yield "Failures come ever more slowly with age, so PM never pays."
    elif low <= 1:
        yield "The records do not prove that failures come faster with age. If not, PM never pays."


def _on_scarce_records(spells: Spells, law: Law) -> Iterator[str]:
    """Yield notes on what the records are too few or too young to show."""
    if spells.count @ spells.ended < checks.LEAST_FAILURES:
        yield (
            f"With fewer than {checks.LEAST_FAILURES} failures, the intervals are only rough, and "
            "the family cannot be checked."
        )
    oldest = max(spells.lower.max(), spells.upper[spells.ended].max())
    failed_share = -np.expm1(-law.hazard(np.array([oldest]))[0])
    if failed_share < 0.3:
        yield (
            f"The records end at age {oldest:.5g}, when {100 * failed_share:.2g}% have failed. "
            "Beyond that the curve rests on its family alone."
        )
