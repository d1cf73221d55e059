"""What commands share: their options, the reading of those, and the giving of results."""

import contextlib
import json
import sys
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from maintgym.envs.atomic import WriteError, check_writable, claim
from maintgym.envs.errors import InputError

if TYPE_CHECKING:
    from maintgym.envs.core.model import Model

BAD_INPUT = 2
"""The exit status after a mistake in the input, as for a mistake in the options."""
INTERRUPTED = 130
"""The exit status after Ctrl-C, as shells give it."""

ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A model or a suite from `maintgym list`, a scenario file, or MODULE:CLASS.",
    ),
]
Preset = Annotated[str | None, Option(help="A preset from `maintgym list`; by default the first.")]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="FIELD=VALUE",
        help="Change a field, such as cm_cost=800 or lifetime.scale=40.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int, Option(help="The random seed.")]
Episodes = Annotated[int, Option(help="Episodes to simulate.")]
Steps = Annotated[int | None, Option(help="Steps to train for; by default tuned for the model.")]
Settings = Annotated[
    list[str] | None,
    Option("--setting", metavar="NAME=VALUE", help="Override a learner's setting."),
]
Tolerance = Annotated[
    float | None, Option(help="Where the optimum is bracketed, how widely: 0.005 is 0.5%.")
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Write a picture: .png, .svg or .pdf.")]
Workers = Annotated[int | None, Option(help="Local processes; by default one a core.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
]

_KEYWORDS = {"true": True, "false": False, "none": None, "null": None}
_TRAINING_ARGUMENTS = "env", "algorithm", "seed", "progress", "curve"
"""The commands set these arguments of `agents.train`, so `--setting` must not."""


# Reading the options.


def value_of(written: str) -> Any:
    """Read a value as TOML, JSON or a number. Anything else is taken as bare text."""
    if written.lower() in _KEYWORDS:
        return _KEYWORDS[written.lower()]
    parsers: list[Callable[[str], Any]] = [_toml_value, json.loads, float]
    for parse in parsers:
        with contextlib.suppress(ValueError, RecursionError):
            return parse(written)
    return written


def _toml_value(written: str) -> Any:
    return tomllib.loads(f"v = {written}")["v"]


def split_pair(option: str, pair: str) -> tuple[str, str]:
    """Split the `NAME=VALUE` that was given to `option`. Hyphens in the name become underscores."""
    name, equals, value = pair.partition("=")
    if not equals or not name.strip():
        raise InputError(f"{option} takes NAME=VALUE, not {pair!r}.")
    return name.strip().replace("-", "_"), value.strip()


def assignments(option: str, pairs: list[str] | None) -> dict[str, Any]:
    """Read each `NAME=VALUE` that was given to `option`, and return the values by name."""
    values = {}
    for pair in pairs or ():
        name, written = split_pair(option, pair)
        values[name] = value_of(written)
    return values


def learner_settings(
    pairs: list[str] | None, steps: int | None, reserved: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Read `--setting` and `--steps`. Refuse names that the command sets, such as `reserved`."""
    settings = assignments("--setting", pairs)
    clashes = settings.keys() & {*_TRAINING_ARGUMENTS, *reserved}
    if clashes:
        raise InputError(f"{min(clashes)} is not a learner's setting; see --help for its option.")
    if steps is not None:
        settings["steps"] = steps
    return settings


def open_model(name: str, preset: str | None, sets: list[str] | None) -> "Model":
    """Open the model that the argument MODEL, `--preset` and each `--set` describe."""
    from maintgym.envs.files import scenarios

    model = scenarios.open_model(name, preset)
    if not sets:
        return model
    from maintgym.scenarios import change

    return change(model, assignments("--set", sets))


def training_model(name: str, scored_on: "Model", sets: list[str] | None) -> "Model":
    """Return what to train on: the model that `name` opened or, for a suite, its train split."""
    from maintgym.envs.suites.suite import Suite

    if not isinstance(scored_on, Suite):
        return scored_on
    suite_name, _, _ = name.partition("@")
    return open_model(f"{suite_name}@train", None, sets)


# Giving the results.


def check_outputs(*files: Path | None, picture: Path | None = None) -> None:
    """Refuse, before any work, an output that cannot be written or would overwrite an input.

    A path of None was not asked for. A `picture` must also have the ending of one.
    """
    for path in filter(None, (*files, picture)):
        check_writable(path)
        # This refuses a file that the command also reads, whichever use comes first.
        claim(path, output=True)
        if path.suffix == ".py":  # it may hold the user's own model
            _claim_imported_files()
    if picture is not None:
        from maintgym.plots.canvas import check_format

        check_format(picture)


def _claim_imported_files() -> None:
    """Count the file of every imported module as an input of the command."""
    for module in list(sys.modules.values()):
        file = vars(module).get("__file__") if module else None
        if file:
            claim(file)


def write(*outputs: tuple[Path | None, Callable[[Path], Path]]) -> None:
    """Write each file that was asked for. Call it after `show`, so that a failure loses nothing.

    Each output is a path, or None if it was not asked for, and the function that saves to it.
    """
    failures = []
    for path, save in outputs:
        if not path:
            continue
        try:
            tell(f"Wrote {save(path)}")
        except WriteError as error:
            # `rescue` tries to save the content elsewhere, and returns a message that says where.
            failures.append(error.rescue())
    if failures:
        raise InputError("\n".join(failures))


def show(as_json: bool, data: Mapping[str, object], words: object) -> None:
    """Print a command's result: its `data` as JSON, or else its `words`."""
    from maintgym.explain.text import to_json

    print(to_json(data) if as_json else words)


def tell(message: str) -> None:
    """Print a message on standard error, so that standard output holds the result alone."""
    print(message, file=sys.stderr, flush=True)
