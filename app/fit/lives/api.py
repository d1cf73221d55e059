"""`lifetimes`, and its result.

The records become spells, each a stretch of watching one life (see `Spells`). A `Law` is one
family's fit to them. Its `region`, which a scenario calls the `edge`, has each parameter's values
at points around the boundary of the 95% confidence region.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from maintgym.envs.core.distributions import parse
from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.fits import FitRecord, StepColumn
from maintgym.envs.files.scenarios import load_scenario
from maintgym.envs.files.tables import Table, cells
from maintgym.envs.files.tables.dates import are_dates
from maintgym.envs.files.tables.layout import NoHeaderError
from maintgym.explain import text
from maintgym.fit import records
from maintgym.fit.hazards import Spells
from maintgym.fit.likelihood import NotConvergedError
from maintgym.fit.lives import checks, columns, nonparametric, reading
from maintgym.fit.lives.ages import AsOf
from maintgym.fit.lives.families import FITTED, FamilyFit, Law, Sample, fit_family, sample_of
from maintgym.fit.lives.repeats import REPAIRS
from maintgym.fit.lives.rows import KINDS
from maintgym.fit.records import Records, Where
from maintgym.scenarios import write_fit

RIVAL_AIC = 4
"""A family within this of the least AIC is not ruled out: Burnham and Anderson (2002)."""
SOLVABLE_TAIL = 0.05
"""A lifetime can be solved only if its `Distribution.far_tail` is below this."""
STORED_STEPS = 40
"""How many points of the records' own curve a scenario keeps."""


@dataclass(frozen=True, eq=False)
class LifetimeFit:
    """Lifetime distributions fitted to records, as `lifetimes` returns them. It prints.

    Attributes:
        chosen: The family that was asked for, or else the best: its `distribution`, the 95%
            `intervals` of its parameters, its `log_likelihood` and its `aic`.
        ranking: The same for every family that converged, best first by AIC.
        failures: How many lives end in failure.
        censored: How many do not.
        notes: What was assumed, in sentences.
        warnings: What may make the fit wrong, and which way a policy would then err.
        repair: "minimal" if `distribution` gives the rate of failures that do not renew.

    Example:
        >>> from maintgym import envs, fit
        >>> result = fit.lifetimes("examples/data/pumps.csv")
        >>> result.failures, result.distribution["family"]
        (58, 'weibull')
        >>> model = envs.AgeRescheduling.preset(lifetime=result.distribution)
    """

    chosen: FamilyFit
    ranking: tuple[FamilyFit, ...]
    failures: int
    censored: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _spells: Spells = field(repr=False)
    _origin: str = field(repr=False)
    _regions: dict[str, dict[str, tuple[float, ...]]] = field(repr=False)
    _time_unit: str | None = field(repr=False)
    repair: str = "renewal"

    @property
    def distribution(self) -> PlainData:
        """The chosen family and its parameters, as a model's field takes them."""
        return dict(self.chosen.distribution)

    def to_dict(self) -> PlainData:
        """Return the result as plain data, as `--json` prints it."""
        rest = {
            name: getattr(self, name)
            for name in ("failures", "censored", "notes", "warnings", "repair")
        }
        return {**asdict(self.chosen), "ranking": [asdict(fit) for fit in self.ranking], **rest}

    def write(self, scenario: str | os.PathLike[str], field: str = "lifetime") -> None:
        """Put the chosen distribution into a scenario file, with its uncertainty and warnings.

        Args:
            scenario: The file to change. Its comments are kept.
            field: The model's field to set.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        family = self.distribution["family"]
        if not _can_be_solved(self.distribution):
            raise InputError(f"{_too_heavy(family)} Give another family. Nothing was written.")
        minimal = self.repair == "minimal"
        fit = FitRecord(
            records=self._origin,
            time_unit=self._time_unit,
            warnings=(*self.warnings, *_on_repair(scenario, self.repair)),
            values={field: self.distribution},
            intervals=self.chosen.intervals,
            edge=self._regions[family],
            rivals={name: edge for name, edge in self._regions.items() if name != family},
            survival=_thinned(*self._steps(), "failures" if minimal else "shares"),
        )
        write_fit(scenario, field, fit, {"repair": "minimal"} if minimal else {})

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the records' own curve: ages, and the survival or the mean failures by each."""
        if self.repair == "minimal":
            return nonparametric.mean_failures(self._spells)
        return nonparametric.survival(self._spells)

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw every fit against the Kaplan-Meier curve, or Turnbull's where there are intervals.

        Under minimal repair it draws the mean number of failures by each age.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas
        from maintgym.plots.fits import StepCurve, survival_curves

        minimal = self.repair == "minimal"
        between = bool(self._spells.between.any())
        estimator = "Turnbull" if between else "Kaplan-Meier"
        ages, values = self._steps()
        steps = StepCurve(
            name="the records" if minimal else estimator,
            ages=ages,
            survival=values,
            between_visits=between,
            counts_failures=minimal,
        )
        oldest = max(self._spells.lower.max(), ages[-1])
        fits = [(fit.distribution, fit.aic, fit is self.chosen) for fit in self.ranking]
        return canvas.save(survival_curves(steps, oldest, fits), path)

    def __str__(self) -> str:
        rows = []
        for fit in self.ranking:
            family = fit.distribution["family"]
            label = f"{family} (chosen)" if fit is self.chosen else family
            estimates = [
                text.estimate(name, fit.distribution[name], interval)
                for name, interval in fit.intervals.items()
            ]
            rows.append([label, "\n".join(estimates), f"{fit.aic:.1f}"])
        title = f"{self.failures:,} failures, {self.censored:,} censored"
        headings = ["family", "parameters (95% interval)", "AIC"]
        remarks = [*self.notes, *text.warnings(self.warnings)]
        return text.table(title, headings, rows, remarks, left=2)


def lifetimes(
    data: Records,
    family: str | None = None,
    *,
    rows: str | None = None,
    renews: str | float | Sequence[str | float] | None = None,
    repair: str = "renewal",
    time: str = "time",
    event: str | None = None,
    censored: str | None = None,
    failure: str | float | Sequence[str | float] | None = None,
    entry: str | None = None,
    last_ok: str | None = None,
    count: str | None = None,
    unit: str | None = None,
    start: str | None = None,
    end: str | None = None,
    as_of: AsOf = None,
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
        repair: "minimal" if a repair leaves the unit's age as it is. The Weibull then stands for
            the power-law process (Crow-AMSAA), which expects (age / scale)^shape failures by an
            age.
        time: The column of ages at failure, or when last seen working; or of readings or jobs.
        event: The column that is 1 for a failure; or left, right or interval for a censored life.
            By default it is `event`, if there is one; "none" says that every row is a failure.
        censored: In place of `event`, a column that is 1 where there was no failure.
        failure: The entry or entries of `event` that are failures, such as "CM". No other is.
        entry: The column of ages at which records began. By default it is `entry`, if there is
            one; "none" says that all began at 0.
        last_ok: The column of ages at which failed units were last seen working, where `time` is
            when they were found failed. By default it is `last_ok`, if there is one.
        count: The column that says how many units each row stands for. By default it is `count`,
            `quantity`, `qty` or `number`, if there is one; "none" says that each row is one.
        unit: For a log with many rows for each unit, the column that names the unit.
        start: In place of `time`, the column of dates or meter readings at which lives began.
        end: The column of those at which they ended, which is blank for a unit still running.
        as_of: The date or reading up to which the records go.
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
    if renews is not None and rows != "events":
        raise InputError("renews is for jobs. Give --rows events too, or leave it out.")
    if as_of is not None and "start" not in required and rows != "events":
        raise InputError(
            "as_of is for work orders. Give start and end, or --rows events; or leave it out."
        )

    conditions = records.conditions(where)
    try:
        table = records.load(
            data, required, optional, conditions, sheet=sheet, decimal=decimal, dates=dates
        )
    except NoHeaderError as error:
        raise InputError(f"{error} Ages are --time; dates are --start and --end.") from None
    options = reading.ReadingOptions(
        headings=headings,
        where=conditions,
        kind=rows,
        failure=[] if failure is None else records.listed(failure),
        renews=[] if renews is None else records.listed(renews),
        as_of=as_of,
        minimal=minimal,
    )
    table, spells = reading.read(table, options)

    sample = sample_of(spells)
    # Without the Weibull, the best of the rest would be no fair choice.
    laws = _fit_each(families, sample, table.notes, needed=family or "weibull")
    ranking = tuple(sorted((law.fit for law in laws.values()), key=lambda fit: fit.aic))
    plausible = [laws[family]] if family else _plausible(laws, table.notes)
    chosen = plausible[0]
    if not _can_be_solved(chosen.fit.distribution):
        table.warnings.append(_too_heavy(chosen.fit.distribution["family"]))

    notes = list(dict.fromkeys(table.notes))
    if minimal and "weibull" in laws:
        notes += _on_trend(laws["weibull"])
    else:
        notes += _on_scarce_records(spells, chosen)
    warnings = [*table.warnings, *checks.warnings(table, spells, chosen)]
    if not minimal:
        warnings += checks.weak_share(sample, ranking[0].log_likelihood)

    return LifetimeFit(
        chosen=chosen.fit,
        ranking=ranking,
        failures=int(sample.failures),
        censored=int(spells.count.sum() - sample.failures),
        notes=tuple(notes),
        warnings=tuple(warnings),
        _spells=spells,
        _origin=records.origin(table, conditions),
        _regions={law.fit.distribution["family"]: _solvable_edge(law) for law in plausible},
        _time_unit=_unit_of_time(table, as_of),
        repair=repair,
    )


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


def _unit_of_time(table: Table, as_of: AsOf) -> str | None:
    """Return the unit of the ages, if the records show it."""
    is_dated = are_dates(table.columns.get("start") or table.columns["time"])
    is_serial = are_dates([as_of]) and not str(as_of).isdigit()  # numbers beside a date are days
    return "day" if is_dated or is_serial else cells.unit_of_time(table)


def _can_be_solved(distribution: PlainData) -> bool:
    """Return whether a lifetime is valid, and its tail is light enough to give a cost rate."""
    try:
        # `far_tail` is near 0 if the mean is clearly finite, and 1 if it shows no sign of that.
        return parse(distribution, np.inf).far_tail < SOLVABLE_TAIL
    except ValueError:
        return False


def _too_heavy(family: str) -> str:
    return f"The {family} fit has a tail so heavy that no cost rate can be computed from it."


def _plausible(laws: dict[str, Law], notes: list[str]) -> list[Law]:
    """Return the best law that can be solved, and then those that fit nearly as well."""
    ranked = sorted(laws, key=lambda name: laws[name].fit.aic)
    usable = [name for name in ranked if _can_be_solved(laws[name].fit.distribution)] or ranked
    best = usable[0]
    notes += [f"{_too_heavy(name)} It is passed over." for name in ranked[: ranked.index(best)]]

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
        if _can_be_solved(law.fit.distribution | point):
            kept.append(point)
    return {name: tuple(point[name] for point in kept) for name in law.region}


def _thinned(
    ages: np.ndarray, values: np.ndarray, kind: StepColumn
) -> dict[StepColumn, tuple[float, ...]]:
    """Return a few rounded points of a curve for a scenario, with the values under `kind`."""
    kept = records.evenly_spaced(len(ages), STORED_STEPS)
    return {
        "ages": tuple(float(f"{age:.4g}") for age in ages[kept]),
        kind: tuple(values[kept].round(5).tolist()),
    }


def _on_repair(scenario: str | os.PathLike[str], fitted: str) -> Iterator[str]:
    """Warn if a fit whose kind of repair is renewal goes into a scenario of minimal repair."""
    with contextlib.suppress(InputError):  # writing says what is wrong with the scenario
        if fitted == "renewal" and getattr(load_scenario(scenario), "repair", fitted) != fitted:
            yield (
                'It takes each repair to renew, but the scenario then had repair = "minimal". If '
                'repairs do renew, that field must be "renewal".'
            )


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
