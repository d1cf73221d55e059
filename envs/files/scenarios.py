"""Reads scenario files: a model and its fields, in TOML."""

import contextlib
import os
import tomllib
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from maintgym.envs import catalog
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model, with_source
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files import time_units
from maintgym.envs.files.fits import ScenarioFacts, parse_fits
from maintgym.envs.files.tables import Table, cells, read_table
from maintgym.envs.files.tables.sources import decode, read_bytes
from maintgym.envs.suites.fixed import suite
from maintgym.envs.suites.suite import class_named

VERSION = 4
"""Each version adds keys. A scenario is written as the least that it needs."""
MAX_BYTES = 20_000_000
_KEYS = ("version", "model", "preset", "time_unit", "currency", "fields", "fits")
_COLUMN_KEYS = ("file", "column", "sheet", "decimal")


def load_scenario(path: str | os.PathLike[str], **fields: object) -> Model:
    """Read a scenario file, such as `maintgym init` writes.

    Above its `[fields]` it may name a `time_unit` and a `currency`, each in any word. They label
    the figures, and nothing is converted. A field that is read from a table takes `file` and
    `column`, and may have a `sheet` and a `decimal` mark. The file may be 20 MB.

    The `version` is 1; or 2 with `[fits]`; or 3 if one has `gauge`, `paths`, `rivals` or
    `survival`; or 4 with a `time_unit`, a `currency`, or the last four keys below.

    `fit --into` adds a table under `[fits]`, with these keys:

    - `records`: the file's name, and any choice of rows.
    - `time_unit`: the records' unit of time, if their dates or headings show it.
    - `values`: the fitted fields. The table is ignored once a field differs from these by over 2%.
    - `intervals`: the 95% interval of each parameter.
    - `edge`: parameters around the boundary of the 95% confidence region. A result's range over
      them is its own 95% interval.
    - `rivals`: the `edge` of each other family of lifetimes that the records cannot rule out.
    - `survival`: what the records show at some `ages`, for the report's plot.
    - `paths`: some units' readings of wear, for the same purpose.
    - `gauge`: for wear, the `baseline` reading of a new unit, the `direction` in which readings
      move, and any noise, as `error`. It is kept even if the fields change.
    - `warnings` and `notes`: sentences to repeat.
    - `families`: the AIC of each family of lifetimes that was tried.
    - `causes`: the causes of failure that were fitted apart.
    - `accounting`: how many rows were read, used and left out.
    - `reading`: the records' headings and codes, by which `advise` reads others like them.

    Args:
        path: A TOML file with a `version`, a `model`, any `preset`, and a table of `[fields]`.
        **fields: Values that take the place of the file's.

    Returns:
        The model, which every function that takes `env` accepts.

    Raises:
        InputError: The file cannot be read, is of a newer version, or has a bad field.

    Example:
        >>> import maintgym
        >>> with open("plant.toml", "w") as file:
        ...     _ = file.write('version = 1 \\n model = "lot-sizing" \\n preset = "paper"')
        >>> maintgym.load_scenario("plant.toml", pm_cost=300).pm_cost
        300.0
    """
    return parse(read_text(Path(path)), Path(path), fields)


def open_model(name: str | os.PathLike[str], preset: str | None = None) -> Model:
    """Return the model that `name` stands for.

    It may be a fixed suite (with an @), a model's name, a scenario file or an exported `.npz`;
    or `module:name`, for a model's class or a model itself.
    """
    path = Path(name)
    looks_like_file = bool(path.suffix) or path.is_file()
    if isinstance(name, str) and "@" in name and not looks_like_file:
        if preset is not None:
            raise InputError(f"{name} is a suite, which has no presets. Leave out --preset.")
        return suite(*name.split("@", 1))
    if isinstance(name, str) and catalog.is_reference(name) and not path.is_file():
        module, _, attribute = name.partition(":")
        held = getattr(catalog.users_module(module), attribute, None)
        if isinstance(held, Model) and preset is None:
            return held
        return catalog.imported(name).preset(preset)
    if path.suffix.lower() == ".npz" and preset is None:
        tabular: Any = catalog.tabular_class()
        return tabular.from_export(path)
    if not looks_like_file or str(name) in catalog.slugs():
        return class_named(str(name)).preset(preset)
    if preset is not None:
        raise InputError(f"--preset is for a model's name. In {path}, write preset = {preset!r}.")
    return load_scenario(path)


def read_text(path: Path) -> str:
    """Return a scenario file's text, in whichever encoding it was saved."""
    return decode(read_bytes(path, MAX_BYTES), path)


def parse(text: str, path: Path, changes: Mapping[str, object]) -> Model:
    """Return the model in a scenario's text, with `changes` in place of those fields.

    Errors name `path`, and tables are sought beside it.
    """
    stored = checked_document(text, path)
    with naming_file(path):
        given = stored.get("fields", {}).items()
        fields = {name: with_table_read(name, value, path.parent) for name, value in given}
        fields.update(changes)
        model_class = class_named(stored["model"])
        if "preset" in stored:
            model = model_class.preset(stored["preset"], **fields)
        else:
            model = model_class(**fields)
        return with_source(model, _facts(stored, model))


def _facts(stored: PlainData, model: Model) -> ScenarioFacts:
    """Check what a scenario says beside its fields. A fit that holds must be in its unit."""
    fits = parse_fits(stored.get("fits", {}))
    unit = time_units.checked(stored["time_unit"]) if "time_unit" in stored else None
    for fit in fits:
        fitted = time_units.checked(fit.time_unit) if fit.time_unit else None
        if unit and fitted and not time_units.are_same(unit, fitted) and fit.holds_for(model):
            raise InputError(
                f"time_unit is {unit}, but {fit.records} was fitted in "
                f"{time_units.plural(fitted)}, and nothing is converted. Correct time_unit, or "
                "remove that fit's table and fit again."
            )
    currency = stored.get("currency")
    if currency is not None and not (isinstance(currency, str) and 0 < len(currency) <= 30):
        raise InputError(f'currency must be a word or a sign, such as "EUR"; not {currency!r:.60}.')
    return ScenarioFacts(fits=fits, time_unit=unit, currency=currency)


@contextlib.contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put the path before the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def checked_document(text: str, path: Path) -> PlainData:
    """Parse a scenario's TOML, and check its version and its top-level keys."""
    try:
        stored = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. `maintgym init` writes an example."
        ) from None
    with naming_file(path):
        version = stored.get("version")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"version {version} is newer than this maintgym reads. Upgrade maintgym."
            )
        if version not in range(1, VERSION + 1) or "model" not in stored:
            raise InputError('it must begin with version = 1 and model = "...".')
        for name in stored:
            if name not in _KEYS:
                raise InputError(
                    f"{unknown('key', name, _KEYS)} A model's fields go under [fields]."
                )
        if not isinstance(stored.get("fields", {}), dict):
            raise InputError("fields must be a table, headed [fields].")
    return stored


def with_table_read(name: str, value: object, folder: Path) -> object:
    """Return a field's value, read from its table if it is `{ file = "...", column = "..." }`."""
    if not (isinstance(value, dict) and "file" in value):
        return value
    for key, item in value.items():
        if key not in _COLUMN_KEYS:
            raise unknown(f"key of {name}", key, _COLUMN_KEYS)
        if not isinstance(item, str):
            raise InputError(f"{name}.{key} must be text in quotes, not {item!r}.")

    table = read_table(
        folder / value["file"],
        required={name: value.get("column", name)},
        sheet=value.get("sheet"),
        decimal=value.get("decimal"),
    )
    _refuse_blank_lines(table)
    return cells.numbers(table, name).tolist()


def _refuse_blank_lines(table: Table) -> None:
    """Refuse a blank line in a lone column.

    It may be a missing value, and closing it up would shift the rest.
    """
    neighbours = pairwise([table.header_line, *table.lines])
    blanks = [line + 1 for line, following in neighbours if following > line + 1]
    is_double_spaced = len(blanks) == len(table.lines)
    if blanks and not table.unused and not is_double_spaced:
        raise InputError(
            f"{table.name}, line {blanks[0]} is blank. Write 0 there, or remove the line."
        )
