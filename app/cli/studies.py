"""The commands `advise`, `sweep` and `reproduce`."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maintgym.cli.options import (
    Json,
    ModelName,
    Plot,
    Preset,
    Scheduler,
    Sets,
    Workers,
    check_outputs,
    open_model,
    show,
    split_pair,
    tell,
    value_of,
    write,
)
from maintgym.cli.policies import AgentFile, Current, Parameters, Rule, chosen_policy, current_rule
from maintgym.envs.errors import InputError, whole_number


def advise(
    model: ModelName,
    machines: Annotated[
        Path, Argument(help="A table of each machine's name and state, or the fit's own records.")
    ],
    preset: Preset = None,
    sets: Sets = None,
    rule: Rule = None,
    parameters: Parameters = None,
    agent: AgentFile = None,
    as_of: Annotated[
        str | None,
        Option(metavar="DATE", help="Today: gives due dates, and ages from dates of installing."),
    ] = None,
    installed: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The column of those dates, if there are several."),
    ] = None,
    within: Annotated[
        float | None, Option(metavar="TIME", help="List only what is due by then, with its risk.")
    ] = None,
    per_day: Annotated[
        float | None,
        Option(metavar="USAGE", help="For dates, the hours, km or the like that are run in a day."),
    ] = None,
    dates: Annotated[str | None, Option(help="day-first or month-first.")] = None,
    name: Annotated[str | None, Option(metavar="COLUMN", help="The column of names.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
    decimal: Annotated[str | None, Option(help='The decimal mark, "." or ",".')] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the table: .csv or .xlsx.")
    ] = None,
    as_csv: Annotated[bool, Option("--csv", help="Print the result as CSV.")] = False,
    as_json: Json = False,
) -> None:
    """Say what to do next with each machine, when, and its risk of failing first."""
    from maintgym.explain import text
    from maintgym.studies.advice import api as advice

    if as_csv and as_json:
        raise InputError("Give --csv or --json, and not both.")
    opened = open_model(model, preset, sets)
    if out:
        advice.check_format(out)
        check_outputs(out)
    policy = None  # `advise` then chooses, and warns of its own choice
    if rule or parameters or agent:
        _, policy = chosen_policy(opened, rule, parameters, agent)

    result = advice.advise(
        opened,
        machines,
        policy,
        as_of=as_of,
        installed=installed,
        within=within,
        per_day=per_day,
        dates=dates,
        name=name,
        sheet=sheet,
        decimal=decimal,
    )
    if as_csv:
        print(result.to_csv(), end="")
        tell("\n".join([*result.notes, *text.warnings(result.warnings)]))
    else:
        show(as_json, {"model": opened.slug(), **result.to_dict()}, result)
    write((out, result.save))


def sweep(
    model: ModelName,
    vary: Annotated[
        list[str],
        Option(
            metavar="FIELD=VALUES",
            help="Values as a,b,c or FIRST:LAST:COUNT. Give it once or twice.",
        ),
    ],
    preset: Preset = None,
    sets: Sets = None,
    current: Current = None,
    parameters: Parameters = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the table as CSV.")] = None,
    plot: Plot = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Solve, and tune every rule, as one or two fields vary. Run it again to resume."""
    import maintgym

    values = {}
    for pair in vary:
        name, written = split_pair("--vary", pair)
        values[name] = _varied_values(name, written)
    if len(values) < len(vary):
        raise InputError(
            "--vary names one field twice. List its values together: cm_cost=500,1000."
        )
    opened = open_model(model, preset, sets)
    check_outputs(csv, picture=plot)
    in_use = current_rule(opened, current, parameters) if current or parameters else None

    try:
        result = maintgym.sweep(
            opened, values, current=in_use, workers=workers, scheduler=scheduler
        )
    except KeyboardInterrupt:
        tell("Interrupted. Finished points are kept; the same command resumes.")
        raise
    show(as_json, result.to_dict(), result)
    write((csv, result.to_csv), (plot, result.plot))


def _varied_values(name: str, written: str) -> list[object]:
    """Read the values that `--vary` gives a field: `a,b,c`, or `FIRST:LAST:COUNT`."""
    is_range = written.count(":") == 2 and not written.startswith(("{", "["))
    if is_range:
        return _evenly_spaced(name, written)
    listed = value_of(f"[{written}]")  # whole, since a value may hold commas of its own
    if isinstance(listed, list):
        return listed
    return [value_of(part.strip()) for part in written.split(",")]


def _evenly_spaced(name: str, written: str) -> list[object]:
    """Read `FIRST:LAST:COUNT`, and return that many values from the first to the last."""
    from maintgym.studies.sweeps import MAX_POINTS

    first, last, count = map(value_of, written.split(":"))
    if not all(isinstance(end, int | float) and math.isfinite(end) for end in (first, last)):
        raise InputError(f"--vary {name} takes FIRST:LAST:COUNT in numbers, not {written!r}.")
    count = whole_number(f"The count of --vary {name}", count, 2, MAX_POINTS)
    values = (first + (last - first) * step / (count - 1) for step in range(count))
    return [float(f"{value:.12g}") for value in values]  # so that 0.3 is not 0.30000000000000004


def reproduce(
    paper: Annotated[
        str | None,
        Argument(
            help="darendeliler, zhu, rasay, noori, bhustali or leroy, or one of their models. By "
            "default all but the last two, which take minutes."
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="FOLDER", help="Where the figures go.")] = Path(
        "reproduction"
    ),
    as_json: Json = False,
) -> None:
    """Recompute the papers' tables beside their printed figures, and redraw their plots."""
    from maintgym.plots import canvas
    from maintgym.reproduce import findings, papers

    chosen = papers.select(paper)
    check_outputs(out / "figure.png")

    results = {}
    pictures = []
    for name, source in chosen.items():
        tell(f"Recomputing {name}...")
        results[name] = list(source.findings())
        for title, figure in source.figures().items():
            pictures.append((out / f"{name}-{title}.png", partial(canvas.save, figure)))

    citations = {name: source.CITATION for name, source in chosen.items()}
    show(as_json, findings.to_dict(results, citations), findings.tables(results, citations))
    write(*pictures)
