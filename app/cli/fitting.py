"""`fit lifetimes`, `fit wear` and `fit states`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from maintgym.cli.options import Json, Plot, check_outputs, show, tell

if TYPE_CHECKING:
    from maintgym.fit import LifetimeFit, StatesFit, WearFit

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
Unit = Annotated[str, Option(help="The column that names the machine.")]
Time = Annotated[str, Option(help="The column of times.")]


def _finish(
    result: "LifetimeFit | WearFit | StatesFit", as_json: bool, into: Path | None, *field: str
) -> None:
    show(as_json, result.to_dict(), result)  # first, so that a bad scenario loses no result
    if into:
        result.write(into, *field)
        tell(f"Updated {into}")


@app.command()
def lifetimes(
    file: File,
    family: Annotated[
        str | None, Option(help="weibull, gamma, lognormal or exponential; by default the best.")
    ] = None,
    time: Annotated[str, Option(help="The column of ages at failure, or when last seen.")] = "time",
    event: Annotated[
        str | None, Option(help="The column that is 1 for a failure, or none. [default: event]")
    ] = None,
    censored: Annotated[
        str | None, Option(help="Instead, a column that is 1 for no failure.")
    ] = None,
    entry: Annotated[
        str | None, Option(help="The column of ages when records began, or none. [default: entry]")
    ] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    plot: Plot = None,
    into: Into = None,
    field: Annotated[str, Option(help="The scenario's field to write.")] = "lifetime",
    as_json: Json = False,
) -> None:
    """Fit lifetime distributions, and rank them by AIC."""
    from maintgym import fit

    check_outputs(picture=plot)
    result = fit.lifetimes(
        file,
        family,
        time=time,
        event=event,
        censored=censored,
        entry=entry,
        sheet=sheet,
        decimal=decimal,
    )
    if plot:
        tell(f"Wrote {result.plot(plot)}")
    _finish(result, as_json, into, field)


@app.command()
def wear(
    file: File,
    unit: Unit = "unit",
    time: Time = "time",
    level: Annotated[str, Option(help="The column of wear readings.")] = "level",
    sheet: Sheet = None,
    decimal: Decimal = None,
    into: Into = None,
    as_json: Json = False,
) -> None:
    """Fit a gamma process to readings of wear."""
    from maintgym import fit

    _finish(
        fit.wear(file, unit=unit, time=time, level=level, sheet=sheet, decimal=decimal),
        as_json,
        into,
    )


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
    sheet: Sheet = None,
    decimal: Decimal = None,
    into: Into = None,
    as_json: Json = False,
) -> None:
    """Fit a wear chain to inspection records."""
    from maintgym import fit, load_scenario

    if kind is None:
        kind = "probabilities" if into and hasattr(load_scenario(into), "transitions") else "rates"
    result = fit.states(
        file,
        kind,
        step=step,
        order=order,
        unit=unit,
        time=time,
        state=state,
        sheet=sheet,
        decimal=decimal,
    )
    _finish(result, as_json, into)
