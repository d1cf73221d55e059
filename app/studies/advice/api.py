"""What to do next with each machine, from a table of their names and present states."""

from __future__ import annotations

import datetime as dt
import io
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.fits import fit_warnings, fits_of, time_unit_of, wear_out_notes
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.suites.suite import require_single
from maintgym.exact.lookup import solver_for
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain import text
from maintgym.explain.next_steps import ImpossibleRowError, NextSteps
from maintgym.explain.presentation import irrelevant, presentation_of
from maintgym.studies.advice import limits
from maintgym.studies.advice.due_dates import Calendar, calendar_for
from maintgym.studies.advice.machines import (
    MachinesLike,
    read_machines,
    unit_notes,
)
from maintgym.studies.comparison import best_known
from maintgym.studies.standings import OPTIMUM

FORMATS = (".csv", ".xlsx")


@dataclass(frozen=True)
class Machine:
    """One row of `Advice.machines`, where these are explained."""

    name: str
    action: str
    when: float
    risk: float
    state: dict[str, float]
    rate: float = math.nan
    remaining_life: float = math.nan
    life_interval: tuple[float, float] = (math.nan, math.nan)
    due: str = ""
    overdue: float = math.nan
    window_risk: float = math.nan

    @property
    def _outlook(self) -> dict[str, float]:
        if math.isnan(self.rate):
            return {}
        figures = self.rate, self.remaining_life, *self.life_interval
        return dict(zip(("rate", "remaining_life", "life_low", "life_high"), figures, strict=True))

    @property
    def _timing(self) -> dict[str, float]:
        figures = {"overdue": self.overdue, "window_risk": self.window_risk}
        return {name: value for name, value in figures.items() if not math.isnan(value)}

    def _shown(self) -> dict[str, str]:
        shown = {
            "machine": " ".join(self.name.split()),
            "next action": self.action,
            "when": {0: "now", math.inf: "never"}.get(self.when) or text.figure(self.when, 4),
            "risk": "-" if self.when == self.risk == 0 else _probability(self.risk),
        }
        if self.due:
            shown["due"] = self.due
        if "overdue" in self._timing:
            shown["overdue"] = text.figure(self.overdue, 3) if self.overdue else "-"
        if "window_risk" in self._timing:
            shown["risk in window"] = _probability(self.window_risk)
        if self._outlook:
            rate, life, low, high = (text.figure(value, 3) for value in self._outlook.values())
            shown |= {"rate": rate, "remaining life (90%)": f"{life} ({low} to {high})"}
        return shown


@dataclass(frozen=True)
class Advice:
    """Each machine's next action, as `advise` returns it. Print it for a table.

    Attributes:
        machines: The most urgent first. Each has its `name`, its next `action`, `when` that is
            due, its `risk` of failing first, and its `state` as it was read. `when` counts from
            now, in the model's time or its periods, and is infinite if nothing is planned.
            In `condition-rescheduling` it also has its own `rate` of wear, its median
            `remaining_life` without maintenance, and that life's 90% `life_interval`.
            With `as_of` it has the date on which it is `due`, and in the two models of age, for how
            long it is `overdue`. With `within`, a renewal model gives its `window_risk`.
        notes: What the figures mean in this model, and what was assumed.
        warnings: What was wrong with the fits that the scenario's fields came from, and whose
            advice the horizon or the solver's grid decides.

    Example:
        >>> import maintgym
        >>> (pump,) = maintgym.advise("age-rescheduling", [{"name": "P-1", "age": 20}]).machines
        >>> print(f"{pump.action} in {pump.when:g}, at a risk of {pump.risk:.0%}")
        attempt PM in 11, at a risk of 20%
    """

    machines: tuple[Machine, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        shown = [machine._shown() for machine in self.machines]
        headings = list(max(shown, key=len, default=("machine", "next action", "when", "risk")))
        rows = [[row.get(heading, "-") for heading in headings] for row in shown]
        notes = [*self.notes, *text.warnings(self.warnings)]
        return text.table("", headings, rows, notes, left=2)

    def to_dict(self) -> PlainData:
        """Every attribute, as plain data. A machine's are left out where they do not apply."""
        machines = [
            dict(list(asdict(machine).items())[: 8 if machine._outlook else 5])
            | ({"due": machine.due} if machine.due else {})
            | machine._timing
            for machine in self.machines
        ]
        return asdict(self) | {"machines": machines}

    def to_csv(self) -> str:
        """The table as text. A name that a spreadsheet would run begins with an apostrophe."""
        return text.to_csv(self._cells())

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the table. A workbook also keeps a name such as 007 or 3-4 from being converted.

        Args:
            path: Where to write it: `.csv` or `.xlsx`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        if check_format(path) == ".csv":
            return write_atomically(path, self.to_csv().encode("utf-8-sig"))  # which Excel needs
        return write_atomically(path, _workbook(self._cells()))

    def _cells(self) -> list[dict[str, object]]:
        """A figure that is infinite or unknown is left blank, so that its column stays numbers."""
        any_due = any(machine.due for machine in self.machines)
        return [
            {"name": machine.name, "action": machine.action}
            | {
                name: float(f"{value:.7g}") if math.isfinite(value) else ""
                for name, value in {
                    "when": machine.when,
                    "risk": machine.risk,
                    **machine.state,
                    **machine._outlook,
                    **machine._timing,
                }.items()
            }
            | ({"due": machine.due} if any_due else {})
            for machine in self.machines
        ]


def check_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise unknown(f"table format of {path}", suffix, FORMATS)
    return suffix


def _probability(risk: float) -> str:
    if math.isnan(risk):
        return "-"
    return "under 0.1%" if 0 < risk < 0.001 else f"{risk:.1%}"


def _workbook(rows: list[dict[str, object]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, content = Workbook(), io.BytesIO()
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    header: dict[str, object] = {heading: heading for heading in headings}
    for line, row in enumerate([header, *rows], start=1):
        for place, heading in enumerate(headings, start=1):
            cell, value = book.active.cell(line, place), row.get(heading, "")
            if not isinstance(value, str):
                cell.value = value
            elif value:
                cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
                cell.data_type, cell.number_format = "s", "@"  # text, even if it begins with =
    book.save(content)
    return content.getvalue()


def advise(
    env: EnvLike,
    machines: MachinesLike,
    policy: PolicyLike | None = None,
    *,
    as_of: str | dt.date | None = None,
    installed: str | None = None,
    within: float | None = None,
    dates: str | None = None,
    name: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Advice:
    """Say what to do next with each machine, when, and its risk of failing first.

    In `fleet`, `k-out-of-n` and `crack-growth` the rows are the parts of one system, in order.

    An optional column is 0 by default, except that `pm_allowed` is 1, and `period` in
    `crack-growth` is the greatest age. A model of your own takes its state fields, with a vector as
    `stock_0`, `stock_1` and so on, and gets no risk.

    `when` is `"inf"` in JSON, and blank in a spreadsheet, for a machine that is best left to run.
    In a CSV file, a name that a spreadsheet would run as a formula gets a leading apostrophe. Only
    a workbook stops a spreadsheet from turning the name 007 into 7.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        machines: A row for each machine, with its name and its state fields, such as `age`: the
            path of a CSV, TSV or xlsx file, columns by name, or a list of dicts. At most 20,000.
        policy: What to follow: a solution, a rule or an agent. By default it is the optimum or,
            where that is out of reach, the best rule.
        as_of: Today's date, for a renewal model. Each machine then gets a due date, and in place of
            `age` the table may have the date on which each was installed.
        installed: The column of those dates, if the table has several of dates.
        within: List only what is due within this time, with the risk of failing in it.
        dates: "day-first" or "month-first", where the dates leave that open.
        name: The column of names. By default it is one with a heading such as `name`, `machine`
            or `asset`, or else the first that is no state field.
        sheet: Which sheet of a workbook to read.
        decimal: The decimal mark, "." or ",", where the file leaves it open.

    Returns:
        The machines, most urgent first.

    Raises:
        InputError: A column is missing, or a row's state cannot occur in the model.

    Example:
        >>> import maintgym
        >>> pumps = {"name": ["P-1", "P-2"], "age": [12.4, 35]}
        >>> [(p.name, p.action) for p in maintgym.advise("age-rescheduling", pumps).machines]
        [('P-2', 'attempt PM'), ('P-1', 'attempt PM')]
    """
    model, caveats = require_single(model_of(env), "Advice"), []
    adviser = presentation_of(model).advice
    unit, is_own = time_unit_of(model), policy is None
    calendar = calendar_for(model, as_of, installed, dates)
    if within is not None and not (isinstance(within, Real) and 0 <= within < math.inf):
        raise InputError(f"within must be a time of 0 or more, not {within!r}.")
    table, names, states, assumed = read_machines(
        machines,
        list(adviser.columns(model)),
        irrelevant(model),
        name,
        sheet,
        decimal,
        unit,
        calendar,
    )
    assumed += tuple(unit_notes(table, fits_of(model)))
    if policy is None:
        followed, policy = best_known(solver_for(model))
        caveats = [f"The policy followed ({followed}) may not be optimal."] * (followed != OPTIMUM)
        caveats += policy.notes
    try:
        steps = adviser.steps(model, actor_for(env, policy), states)
    except ImpossibleRowError as error:
        raise InputError(f"{table.name}, line {table.lines[error.row]}: {error}") from None

    rows = [
        Machine(
            name,
            str(steps.actions[row]),
            float(steps.when[row]),
            float(steps.risk[row]),
            {field: float(v[row]) for field, v in states.items() if not math.isnan(v[row])},
        )
        for row, name in enumerate(names)
    ]
    for row, details in enumerate(_details(steps, calendar, within)):
        rows[row] = replace(rows[row], **details)
    ranked = [rows[row] for row in np.lexsort((-steps.urgency, steps.when))]
    listed = [machine for machine in ranked if within is None or machine.when <= within]
    caveats += [*wear_out_notes(model), *limits.horizon_note(model, states)]
    caveats += [] if within is None else _on_window(within, len(listed), ranked[len(listed) :])
    warnings = [*fit_warnings(model), *(calendar.warnings if calendar else ())]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        warnings.append(
            f"{repeated[0]} has several rows, and each is advised as a machine of its own. If "
            "this is a log of jobs, keep only each machine's last renewal."
        )
    warnings += limits.warnings(model, names, states, steps) if is_own else ()
    return Advice(tuple(listed), (*steps.notes, *assumed, *caveats), tuple(warnings))


def _details(
    steps: NextSteps, calendar: Calendar | None, within: float | None
) -> Iterator[dict[str, Any]]:
    """For each machine, the fields that only some models or options give."""
    risks = steps.risk_within(within) if steps.risk_within and within is not None else None
    for row, when in enumerate(steps.when.tolist()):
        details: dict[str, Any] = {} if risks is None else {"window_risk": float(risks[row])}
        if steps.outlook is not None:
            rate, life, *interval = steps.outlook[row].tolist()
            details |= {"rate": rate, "remaining_life": life, "life_interval": tuple(interval)}
        if calendar and steps.overdue is not None:
            details["overdue"] = float(steps.overdue[row])
        if calendar:
            details["due"] = calendar.date_in(when - details.get("overdue", 0))
        yield details


def _on_window(within: float, count: int, later: Sequence[Machine]) -> list[str]:
    notes = [f"Due within {within:g}: {count:,} of {count + len(later):,}. Only these are listed."]
    if later and not math.isnan(failures := sum(machine.window_risk for machine in later)):
        notes.append(f"Among the others, {failures:.2g} are expected to fail in that time.")
    return notes
