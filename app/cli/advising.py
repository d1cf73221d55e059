"""`advise`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maintgym.cli.options import (
    Json,
    ModelName,
    Preset,
    Sets,
    check_outputs,
    open_model,
    show,
    tell,
)
from maintgym.cli.scoring import AgentFile, Parameters, Rule, chosen_policy
from maintgym.envs.errors import InputError


def advise(
    model: ModelName,
    machines: Annotated[
        Path, Argument(help="A CSV or xlsx table: each machine's name and state, such as age.")
    ],
    preset: Preset = None,
    sets: Sets = None,
    rule: Rule = None,
    parameters: Parameters = None,
    agent: AgentFile = None,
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
    from maintgym.studies import advice

    if as_csv and as_json:
        raise InputError("Give --csv or --json, and not both.")
    opened = open_model(model, preset, sets)
    if out:
        advice.check_format(out)
        check_outputs(out)
        if out.exists() and machines.exists() and out.samefile(machines):
            raise InputError(f"--out would overwrite {machines}. Name another file.")
    named = rule or parameters or agent
    policy = chosen_policy(opened, rule, parameters, agent)[1] if named else None
    result = advice.advise(opened, machines, policy, name=name, sheet=sheet, decimal=decimal)
    if out:
        tell(f"Wrote {result.save(out)}")
    if as_csv:
        print(result.to_csv(), end="")
        tell("\n".join([*result.notes, *text.warnings(result.warnings)]))
    else:
        show(as_json, {"model": opened.slug(), **result.to_dict()}, result)
