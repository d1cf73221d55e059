"""The commands `fit lifetimes`, `fit wear` and `fit states`.

Each prints its fit before it writes any file, so that a bad scenario loses no result.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from maintgym.cli.options import Json, Plot, check_outputs, show, tell, write

app = Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Fit a model's fields to your own records."
)

File = Annotated[Path, Argument(help="A CSV, TSV or xlsx file.")]
Into = Annotated[
    Path | None, Option(metavar="SCENARIO", help="Write the result into this scenario.")
]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Decimal = Annotated[
    str | None, Option(help='The decimal mark, "." or ",", where the file leaves it open.')
]
Dates = Annotated[
    str | None,
    Option(metavar="ORDER", help="day-first or month-first, where the file leaves it open."),
]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Use only these rows: one duty, site or failure mode."),
]
TimeUnit = Annotated[
    str | None,
    Option(metavar="WORD", help="The times' unit, such as hour or km, if no heading shows it."),
]
Unit = Annotated[str, Option(help="The column that names the machine.")]
Time = Annotated[str, Option(help="The column of times.")]


@app.command()
def lifetimes(
    file: File,
    family: Annotated[
        str | None, Option(help="weibull, gamma, lognormal or exponential; by default the best.")
    ] = None,
    rows: Annotated[
        str | None,
        Option(help="What a row is: lives, readings (of an age counter) or events (jobs)."),
    ] = None,
    renews: Annotated[
        list[str] | None,
        Option(
            metavar="VALUE",
            help="For events, an entry of the event column that makes the part new.",
        ),
    ] = None,
    opens: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="For events, a job from which a machine is watched."),
    ] = None,
    closes: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="For events, a job after which it is not, such as Scrapped."),
    ] = None,
    close_at_last_row: Annotated[
        bool, Option("--close-at-last-row", help="Watch each machine only until its last job.")
    ] = False,
    by_cause: Annotated[
        bool, Option("--by-cause", help="Fit each --failure apart. The first ends a life.")
    ] = False,
    repair: Annotated[
        str,
        Option(help="minimal, if a repair leaves the age as it is: fits the power-law process."),
    ] = "renewal",
    time: Annotated[
        str, Option(help="The column of ages; or of readings, or the jobs' dates, by --rows.")
    ] = "time",
    event: Annotated[
        str | None, Option(help="The column that is 1 for a failure, or none. [default: event]")
    ] = None,
    censored: Annotated[
        str | None, Option(help="Instead, a column that is 1 for no failure.")
    ] = None,
    failure: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="An entry of the event column that is a failure, such as CM."),
    ] = None,
    last_ok: Annotated[
        str | None,
        Option(help="The column of ages when last seen working, or none. [default: last_ok]"),
    ] = None,
    count: Annotated[
        str | None,
        Option(help="The column of units in each row, or none. [default: count, qty or the like]"),
    ] = None,
    unit: Annotated[
        str | None, Option(help="For a log with many rows a unit, the column that names it.")
    ] = None,
    start: Annotated[
        str | None, Option(help="Instead of --time, the column of dates when lives began.")
    ] = None,
    end: Annotated[
        str | None, Option(help="The column of dates when they ended; blank if still running.")
    ] = None,
    as_of: Annotated[
        str | None, Option(metavar="DATE", help="The date up to which the records go.")
    ] = None,
    entry: Annotated[
        str | None, Option(help="The column of ages when records began, or none. [default: entry]")
    ] = None,
    time_unit: TimeUnit = None,
    where: Where = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    dates: Dates = None,
    plot: Plot = None,
    into: Into = None,
    lives: Annotated[
        Path | None, Option(metavar="FILE", help="Write the lives that were built, as CSV.")
    ] = None,
    field: Annotated[str, Option(help="The scenario's field to write.")] = "lifetime",
    as_json: Json = False,
) -> None:
    """Fit lifetime distributions, and rank them by AIC."""
    from maintgym import fit
    from maintgym.fit.lives.result import check_lives_path

    check_outputs(lives, picture=plot)
    if lives:
        check_lives_path(lives)
    result = fit.lifetimes(
        file,
        family,
        rows=rows,
        renews=renews or None,
        opens=opens,
        closes=closes,
        close_at_last_row=close_at_last_row,
        by_cause=by_cause,
        repair=repair,
        time=time,
        event=event,
        censored=censored,
        failure=failure,
        entry=entry,
        last_ok=last_ok,
        count=count,
        unit=unit,
        start=start,
        end=end,
        as_of=as_of,
        time_unit=time_unit,
        where=where,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
    )
    show(as_json, result.to_dict(), result)
    write((plot, result.plot), (lives, result.save_lives))
    if into:
        result.write(into, field)
        tell(f"Updated {into}")


@app.command()
def wear(
    file: File,
    unit: Unit = "unit",
    time: Time = "time",
    level: Annotated[str, Option(help="The column of wear readings.")] = "level",
    failure_level: Annotated[
        float | None, Option(metavar="READING", help="The reading at which a unit has failed.")
    ] = None,
    baseline: Annotated[
        float | None,
        Option(metavar="READING", help="That of a new unit; by default from the file."),
    ] = None,
    unlike_units: Annotated[
        bool, Option("--unlike-units", help="Give each unit a rate of its own: fit scale_spread.")
    ] = False,
    recovers: Annotated[
        bool,
        Option("--recovers", help="Units recover for a while after a rest: skip those readings."),
    ] = False,
    repairs: Annotated[
        bool, Option("--repairs", help="Each fall in wear is a repair, even a partial one.")
    ] = False,
    plot: Plot = None,
    time_unit: TimeUnit = None,
    where: Where = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    dates: Dates = None,
    into: Into = None,
    as_json: Json = False,
) -> None:
    """Fit a gamma process to readings of wear."""
    from maintgym import fit

    check_outputs(picture=plot)
    result = fit.wear(
        file,
        unit=unit,
        time=time,
        level=level,
        failure_level=failure_level,
        baseline=baseline,
        unlike_units=unlike_units,
        recovers=recovers,
        repairs=repairs,
        time_unit=time_unit,
        where=where,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
    )
    # This adds a warning if the scenario's `failure_level` may be a reading, and not wear.
    shown = result._for_scenario() if into else result
    show(as_json, shown.to_dict(), shown)
    write((plot, result.plot))
    if into:
        shown.write(into)
        tell(f"Updated {into}")


@app.command()
def states(
    file: File,
    kind: Annotated[
        str | None, Option(help="rates or probabilities; by default what --into takes, or rates.")
    ] = None,
    step: Annotated[float, Option(help="The time that one step of probabilities covers.")] = 1,
    order: Annotated[
        str | None, Option(help="Names of the states from new to failed: good,worn,failed.")
    ] = None,
    unit: Unit = "unit",
    time: Time = "time",
    state: Annotated[str, Option(help="The column of states.")] = "state",
    exact_failures: Annotated[
        bool, Option("--exact-failures", help="Failures were logged when they happened.")
    ] = False,
    time_unit: TimeUnit = None,
    where: Where = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    dates: Dates = None,
    into: Into = None,
    as_json: Json = False,
) -> None:
    """Fit a wear chain to inspection records."""
    from maintgym import fit
    from maintgym.scenarios import model_class_of

    if kind is None:
        takes_steps = into and "transitions" in model_class_of(into).model_fields
        kind = "probabilities" if takes_steps else "rates"
    result = fit.states(
        file,
        kind,
        step=step,
        order=order,
        unit=unit,
        time=time,
        state=state,
        exact_failures=exact_failures,
        time_unit=time_unit,
        where=where,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
    )
    show(as_json, result.to_dict(), result)
    if into:
        result.write(into)
        tell(f"Updated {into}")
