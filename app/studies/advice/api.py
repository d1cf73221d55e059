"""What to do next with each machine, from a table of their names and present states."""

from __future__ import annotations

import datetime as dt
import io
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.fits import stored_fits, time_unit_of, wear_out_notes
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.suites.suite import require_single
from maintgym.exact.limited.solver import added_by_determinism
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import Solution
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain import text
from maintgym.explain.next_steps import ImpossibleRowError, NextSteps
from maintgym.explain.presentation import irrelevant, presentation_of
from maintgym.studies.advice import limits
from maintgym.studies.advice.due_dates import Calendar, calendar_for
from maintgym.studies.advice.machines import Machines, MachinesLike, read_machines
from maintgym.studies.comparison import best_known
from maintgym.studies.second_opinion import all_warnings
from maintgym.studies.standings import OPTIMUM

FORMATS = (".csv", ".xlsx")
LEAST_SHOWN_RISK = 0.001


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

    def __eq__(self, other: object) -> bool:
        """Compare the fields. From Python 3.13, a dataclass would find two unset ones unequal."""
        return isinstance(other, Machine) and vars(self) == vars(other)

    @property
    def _outlook(self) -> dict[str, float]:
        """Its own rate of wear and remaining life, by column. Empty unless the model gives them."""
        if math.isnan(self.rate):
            return {}
        low, high = self.life_interval
        return {
            "rate": self.rate,
            "remaining_life": self.remaining_life,
            "life_low": low,
            "life_high": high,
        }

    @property
    def _timing(self) -> dict[str, float]:
        """Its `overdue` and its `window_risk`, by column, where they are known."""
        figures = {"overdue": self.overdue, "window_risk": self.window_risk}
        return {name: value for name, value in figures.items() if not math.isnan(value)}

    def _printed_cells(self) -> dict[str, str]:
        """Return its row of the printed table, by heading."""
        when = {0: "now", math.inf: "never"}.get(self.when) or text.figure(self.when, 4)
        cells = {
            "machine": " ".join(self.name.split()),
            "next action": self.action,
            "when": when,
            "risk": "-" if self.when == self.risk == 0 else _probability(self.risk),
        }
        if self.due:
            cells["due"] = self.due
        if not math.isnan(self.overdue):
            cells["overdue"] = text.figure(self.overdue, 3) if self.overdue else "-"
        if not math.isnan(self.window_risk):
            cells["risk in window"] = _probability(self.window_risk)
        if self._outlook:
            life = text.figure(self.remaining_life, 3)
            low, high = (text.figure(end, 3) for end in self.life_interval)
            cells["rate"] = text.figure(self.rate, 3)
            cells["remaining life (90%)"] = f"{life} ({low} to {high})"
        return cells

    def _saved_cells(self) -> dict[str, object]:
        """Return its row of a spreadsheet, by heading, without its due date.

        A figure that is infinite or unknown is left blank, so that its column stays numbers.
        """
        cells: dict[str, object] = {"name": self.name, "action": self.action}
        figures = {"when": self.when, "risk": self.risk} | self.state | self._outlook | self._timing
        for heading, value in figures.items():
            cells[heading] = float(f"{value:.7g}") if math.isfinite(value) else ""
        return cells

    def _to_dict(self) -> PlainData:
        """Return the attributes that apply to it, as plain data."""
        keys = ["name", "action", "when", "risk", "state"]
        if self._outlook:
            keys += ["rate", "remaining_life", "life_interval"]
        if self.due:
            keys.append("due")
        attributes = asdict(self)
        return {key: attributes[key] for key in keys} | self._timing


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
        cells = [machine._printed_cells() for machine in self.machines]
        fullest = max(cells, key=len, default=("machine", "next action", "when", "risk"))
        headings = list(fullest)
        rows = [[row.get(heading, "-") for heading in headings] for row in cells]
        notes = [*self.notes, *text.warnings(self.warnings)]
        return text.table("", headings, rows, notes, left=2)

    def to_dict(self) -> PlainData:
        """Return the attributes as plain data. A machine's are left out where they do not apply."""
        machines = [machine._to_dict() for machine in self.machines]
        return {"machines": machines, "notes": self.notes, "warnings": self.warnings}

    def to_csv(self) -> str:
        """Return the table as text. A name that a spreadsheet would run gets an apostrophe."""
        return text.to_csv(self._saved_rows())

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
            # Excel reads a file as UTF-8 only if it begins with a byte order mark.
            return write_atomically(path, self.to_csv().encode("utf-8-sig"))
        return write_atomically(path, _workbook(self._saved_rows()))

    def _saved_rows(self) -> list[dict[str, object]]:
        """Return the rows of a spreadsheet. If any machine has a due date, all get that column."""
        rows = [machine._saved_cells() for machine in self.machines]
        if any(machine.due for machine in self.machines):
            for row, machine in zip(rows, self.machines, strict=True):
                row["due"] = machine.due
        return rows


def check_format(path: str | os.PathLike[str]) -> str:
    """Return the path's ending in lower case, if advice can be saved in that format."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise unknown(f"table format of {path}", suffix, FORMATS)
    return suffix


def _probability(risk: float) -> str:
    """Write a risk in percent, so that a small one is never shown as none."""
    if math.isnan(risk):
        return "-"
    return "under 0.1%" if 0 < risk < LEAST_SHOWN_RISK else f"{risk:.1%}"


def _workbook(rows: list[dict[str, object]]) -> bytes:
    """Return the content of an xlsx file with these rows, in which text stays text."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    header: dict[str, object] = {heading: heading for heading in headings}
    for line, row in enumerate([header, *rows], start=1):
        for column, heading in enumerate(headings, start=1):
            cell = book.active.cell(line, column)
            value = row.get(heading, "")
            if not isinstance(value, str):
                cell.value = value
            elif value:
                cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
                cell.data_type = "s"  # a string, even if it begins with =
                cell.number_format = "@"  # and shown as text, even if it looks like a number

    content = io.BytesIO()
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
    per_day: float | None = None,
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
            Or records like those that the scenario was fitted to, such as its log of jobs.
        policy: What to follow: a solution, a rule or an agent. By default it is the optimum or,
            where that is out of reach, the best rule. Under `max_failures` it is a deterministic
            policy within that limit, and a note says what that adds to the optimum.
        as_of: Today's date, for a renewal model. Each machine then gets a due date, and in place of
            `age` the table may have the date on which each was installed.
        installed: The column of those dates, if the table has several of dates.
        within: List only what is due within this time, with the risk of failing in it.
        per_day: How much a machine is used in a day, if the scenario is in hours, kilometres or
            the like. Dates need it then.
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
    model = require_single(model_of(env), "Advice")
    adviser = presentation_of(model).advice
    calendar = calendar_for(model, as_of, installed, dates, per_day)
    if within is not None and not (isinstance(within, Real) and 0 <= within < math.inf):
        raise InputError(f"within must be a time of 0 or more, not {within!r}.")
    plant = read_machines(
        machines,
        list(adviser.columns(model)),
        irrelevant=irrelevant(model),
        name_heading=name,
        sheet=sheet,
        decimal=decimal,
        unit=time_unit_of(model),
        fits=stored_fits(model),
        calendar=calendar,
        as_of=as_of,
    )

    follows_solver = policy is None
    policy_notes: list[str] = []
    if policy is None:
        policy, policy_notes = _default_policy(model)
    elif isinstance(policy, Solution):
        policy, policy_notes = _without_coin(policy)
    try:
        steps = adviser.steps(model, actor_for(env, policy), plant.states)
    except ImpossibleRowError as error:
        table = plant.table
        raise InputError(f"{table.name}, line {table.lines[error.row]}: {error}") from None

    advised = list(_advised_machines(plant, steps, calendar, within))
    # The last key sorts first: by time, and among equal times by the greater urgency.
    soonest_first = np.lexsort((-steps.urgency, steps.when))
    listed = [advised[row] for row in soonest_first]

    notes = [*steps.notes, *plant.notes, *policy_notes, *wear_out_notes(model)]
    notes += limits.horizon_note(model, plant.states)
    if within is not None:
        due_count = sum(machine.when <= within for machine in listed)
        notes += _window_notes(within, due_count, later=listed[due_count:])
        listed = listed[:due_count]

    warnings = [*all_warnings(model), *plant.table.warnings]
    if calendar:
        warnings += calendar.warnings
    warnings += _repeated_name_warning(plant.names)
    if follows_solver:
        warnings += limits.warnings(model, plant.names, plant.states, steps)
    return Advice(machines=tuple(listed), notes=tuple(notes), warnings=tuple(warnings))


def _default_policy(model: Model) -> tuple[PolicyLike, list[str]]:
    """Return the optimum, or else the best policy that is known, with the caveats on it."""
    name, solution = best_known(solver_for(model))
    notes = [] if name == OPTIMUM else [f"The policy followed ({name}) may not be optimal."]
    followed, on_coin = _without_coin(solution)
    return followed, [*notes, *on_coin, *followed.notes]


def _without_coin(solution: Solution) -> tuple[Solution, list[str]]:
    """Return a deterministic policy in place of a randomised one, and a note on what that adds."""
    followed = solution.deterministic
    if followed is solution:
        return solution, []
    added = added_by_determinism(followed.cost, solution.cost)
    return followed, [f"The optimum tosses a coin, and this advice does not. {added}"]


def _advised_machines(
    plant: Machines, steps: NextSteps, calendar: Calendar | None, within: float | None
) -> Iterator[Machine]:
    """Yield each machine with its next step, in the order of the table."""
    window_risks = None
    if steps.risk_within and within is not None:
        window_risks = steps.risk_within(within)

    for row, name in enumerate(plant.names):
        when = float(steps.when[row])
        state = {
            field: float(values[row])
            for field, values in plant.states.items()
            if not math.isnan(values[row])
        }

        optional: dict[str, Any] = {}  # the fields that only some models or options give
        if window_risks is not None:
            optional["window_risk"] = float(window_risks[row])
        if steps.outlook is not None:
            rate, life, low, high = steps.outlook[row].tolist()
            optional.update(rate=rate, remaining_life=life, life_interval=(low, high))
        if calendar:
            if steps.overdue is not None:
                optional["overdue"] = float(steps.overdue[row])
            # Overdue work is dated when it fell due, which is in the past.
            optional["due"] = calendar.date_in(when - optional.get("overdue", 0))

        yield Machine(
            name=name,
            action=str(steps.actions[row]),
            when=when,
            risk=float(steps.risk[row]),
            state=state,
            **optional,
        )


def _window_notes(within: float, due_count: int, later: Sequence[Machine]) -> Iterator[str]:
    """Say how many machines are due in the window, and how many `later` ones may fail in it."""
    total = due_count + len(later)
    yield f"Due within {within:g}: {due_count:,} of {total:,}. Only these are listed."
    failures = sum(machine.window_risk for machine in later)
    if later and not math.isnan(failures):
        yield f"Among the others, {failures:.2g} are expected to fail in that time."


def _repeated_name_warning(names: Sequence[str]) -> Iterator[str]:
    """Warn of the first name that has several rows, if any has."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        yield (
            f"{repeated[0]} has several rows, and each is advised as a machine of its own. If "
            "this is a log of jobs, keep only each machine's last renewal, or fit the scenario "
            "to it with --rows events."
        )
