"""The commands `list`, `init`, `export` and `cache`."""

import textwrap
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
from maintgym.envs import catalog
from maintgym.envs.atomic import write_atomically
from maintgym.envs.errors import InputError

PRESETS_WIDTH = 24
"""The columns at which `list` wraps a model's presets."""


def list_models(as_json: Json = False) -> None:
    """List the models, with their presets and rules, and the suites."""
    from maintgym.envs.suites.fixed import DESIGNS, SPLITS
    from maintgym.exact.lookup import solver_class
    from maintgym.explain import text

    models: list[dict] = [
        {
            "name": model.slug(),
            "id": f"maintgym/{model.__name__}-v0",
            "presets": list(model.presets),
            "rules": list(solver_class(model).rules),
            "fields": {name: field.description for name, field in model.model_fields.items()},
        }
        for model in map(catalog.find, catalog.slugs())
    ]

    rows = []
    for model in models:
        presets = textwrap.fill(", ".join(model["presets"]), PRESETS_WIDTH, break_on_hyphens=False)
        rows.append([model["name"], model["id"], presets, "\n".join(model["rules"])])
    suites = f"Suites, as NAME@SPLIT: {', '.join(DESIGNS)}. Splits: {', '.join(SPLITS)}."
    show(
        as_json,
        {"models": models, "suites": list(DESIGNS), "splits": list(SPLITS)},
        text.table("", ["model", "id", "presets", "rules"], rows, [suites], left=4),
    )


def init(
    model: ModelName,
    file: Annotated[Path | None, Argument(help="Where to write; by default MODEL.toml.")] = None,
    preset: Preset = None,
    sets: Sets = None,
    force: Annotated[bool, Option("--force", help="Overwrite an existing file.")] = False,
    time_unit: Annotated[
        str | None, Option(metavar="WORD", help="The unit of time, such as day, hour or km.")
    ] = None,
    currency: Annotated[
        str | None, Option(metavar="WORD", help="What the costs are in, such as EUR.")
    ] = None,
) -> None:
    """Write a commented scenario file to edit."""
    from maintgym.envs.files.fits import currency_of, time_unit_of
    from maintgym.envs.files.scenarios import parse
    from maintgym.envs.suites.suite import require_single
    from maintgym.explain.presentation import irrelevant
    from maintgym.scenarios import preset_notice, template

    opened = require_single(open_model(model, preset, sets), "A scenario")
    path = file or Path(f"{opened.slug()}.toml")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Name another file, or give --force to overwrite it.")
    check_outputs(path)

    content = template(opened, time_unit or time_unit_of(opened), currency or currency_of(opened))
    if time_unit or currency:
        parse(content, path, {})  # it refuses a bad word
    written = write_atomically(path, content)
    tell(f"Wrote {written}")
    # It names the fields that still have a preset's values, apart from those with no effect.
    notice = preset_notice(opened, irrelevant(opened))
    if notice:
        tell(notice)


def export(
    model: ModelName,
    file: Annotated[Path, Argument(help="Where to write: .npz, or .pomdp for k-out-of-n.")],
    preset: Preset = None,
    sets: Sets = None,
) -> None:
    """Write a model as a tabular MDP or a POMDP, for another solver.

    An .npz file holds the arrays of `exact.mdp` under the same names, with a `format_version` of 1.
    That is 2 if the file has `durations`, as the table of a long-run average does. Read
    `transitions` with `scipy.sparse.load_npz`, and the rest with `numpy.load`.

    In a .pomdp file, rewards are minus our costs. A joint state, action or observation has a digit
    for each component, and the first component's is the highest. An action's digits are 0 to wait,
    1 to repair and 2 to inspect. The format has no horizon, so with `periods` each period gets its
    own copy of the states, and one last state follows in which nothing is paid.
    """
    from maintgym.exact import export as exporting

    opened = open_model(model, preset, sets)
    check_outputs(file)
    path, notes = exporting.export(opened, file)
    tell("\n".join([f"Wrote {path}", *notes]))


def cache(
    clear: Annotated[bool, Option("--clear", help="Delete them.")] = False, as_json: Json = False
) -> None:
    """Show where solutions are stored. MAINTGYM_CACHE names another folder, or is off."""
    from maintgym.exact import cache as stored

    if clear:
        deleted = stored.clear()
        tell(f"Deleted {_count_in_words(deleted)}.")

    folder = stored.folder()
    sizes = [path.stat().st_size for path in stored.files()]
    words = f"{folder}: {_count_in_words(len(sizes))}, {sum(sizes) / 1e6:,.0f} MB"
    data = {"folder": str(folder) if folder else None, "files": len(sizes), "bytes": sum(sizes)}
    show(as_json, data, words if folder else "The cache is off.")


def _count_in_words(count: int) -> str:
    return "1 stored solution" if count == 1 else f"{count:,} stored solutions"
