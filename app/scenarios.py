"""Changes and writes scenario files, and says where a model's values came from.

A scenario is a TOML file that names a model and sets its `[fields]`. Under `[fits]` it may also
keep, for fields that were fitted to records, their uncertainty and warnings.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import tomlkit
from tomlkit.items import Table

from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.model import Model, changed
from maintgym.envs.errors import InputError
from maintgym.envs.files import time_units
from maintgym.envs.files.fits import FitRecord, fits_of, time_unit_of
from maintgym.envs.files.scenarios import (
    checked_document,
    load_scenario,
    naming_file,
    parse,
    read_text,
    with_table_read,
)
from maintgym.envs.suites.suite import class_named

FOLLOWS = "...  # follows from the other fields"
"""Stands for a default that other fields decide. Any edit could make its value stale."""
_STALE = re.compile(r"^(# \w+ = )\S+  # follows from the other fields", re.MULTILINE)
"""Finds such a default in an older file, where its value is written out."""

FROM_PRESET = "same as preset"

MAX_WHOLE_FLOAT = 1e15
"""A whole float below this is written as an integer. A larger one keeps its exponent."""


def change(model: Model, changes: Mapping[str, object]) -> Model:
    """Return a copy of the model with fields changed, as `--set` changes them.

    A name may reach into a distribution, and a value may name a table in the working folder.
    """
    values = {name: with_table_read(name, value, Path()) for name, value in changes.items()}
    return changed(model, values)


def model_class_of(path: Path) -> type[Model]:
    """Return a scenario's class of model, even while its fields disagree with one another."""
    stored = checked_document(read_text(path), path)
    with naming_file(path):
        return class_named(stored["model"])


# Writing a scenario.


def template(model: Model, time_unit: str | None = None, currency: str | None = None) -> str:
    """Return a scenario that lists and explains every field. Defaults are commented out."""
    summary = str(type(model).__doc__).splitlines()[0]
    labels = {"time_unit": time_unit, "currency": currency}
    lines = [
        f"# {summary}",
        "# Use one unit of time and one of money throughout. time_unit and currency can name them.",
        f"version = {4 if time_unit or currency else 1}",
        f'model = "{model.slug()}"',
        *(f"{key} = {_literal(word)}" for key, word in labels.items() if word),
        "",
        "[fields]",
    ]
    values = model.to_dict()
    given_first = sorted(values, key=lambda name: name not in model.model_fields_set)
    for name in given_first:
        field = type(model).model_fields[name]
        value = values[name]
        lines.append(f"# {field.description}")
        if name == "demand":
            lines.append('# Or from a table: demand = { file = "demand.csv", column = "units" }')
        if value is None:
            lines.append(f"# {name} = ...")
        elif name in model.model_fields_set:
            lines.append(f"{name} = {_literal(value)}")
        elif field.default_factory:
            lines.append(f"# {name} = {FOLLOWS}")
        else:
            lines.append(f"# {name} = {_literal(value)}")
        lines.append("")
    return "\n".join(lines)


def _literal(value: object, is_row: bool = False) -> str:
    """Write a value as TOML. A matrix gets a line for each row, unless it `is_row` of another."""
    if isinstance(value, dict):
        pairs = (
            f"{tomlkit.key(key).as_string()} = {_literal(item)}" for key, item in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        if value and isinstance(value[0], list) and not is_row:
            rows = "".join(f"    {_literal(row, is_row=True)},\n" for row in value)
            return f"[\n{rows}]"
        return "[" + ", ".join(map(_literal, value)) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < MAX_WHOLE_FLOAT:
        value = int(value)
    return tomlkit.item(value).as_string()


def update(
    path: str | os.PathLike[str],
    fields: Mapping[str, object],
    fits: Mapping[str, FitRecord] | None = None,
) -> None:
    """Set fields in a scenario and keep its comments. If the result is invalid, nothing changes."""
    path = Path(path)
    unit = time_unit_of(load_scenario(path, **fields))  # it refuses bad values

    document = tomlkit.parse(read_text(path))
    for fit in (fits or {}).values():
        _require_unit(fit, unit, path)
        if "time_unit" not in document and (unit or fit.time_unit):
            document["time_unit"] = unit or fit.time_unit
    table = document.setdefault("fields", tomlkit.table())
    for name, value in fields.items():
        table[name] = tomlkit.value(_literal(value))

    if fits:
        document["version"] = max(document["version"], _version_for(fits.values()))
        if "fits" not in document:
            # [fields] stays last, so that a line added at the end is a field.
            del document["fields"]
            document["fits"] = tomlkit.table(is_super_table=True)
            document["fields"] = table
        for name, fit in fits.items():
            document["fits"][name] = _fit_table(fit)

    text = _STALE.sub(rf"\g<1>{FOLLOWS}", tomlkit.dumps(document))
    parse(text, path, {})  # what is written must load again
    write_atomically(path, text)


def _require_unit(fit: FitRecord, unit: str | None, path: Path) -> None:
    """Refuse a fit whose unit of time is not the scenario's, if both are known."""
    if unit and fit.time_unit and not time_units.are_same(unit, fit.time_unit):
        raise InputError(
            f"{path} is in {time_units.plural(unit)}, but {fit.records} is in "
            f"{time_units.plural(fit.time_unit)}, and nothing is converted. Convert the records; "
            f'or write time_unit = "{fit.time_unit}" under the model, and convert its other fields.'
        )


def write_fit(
    path: str | os.PathLike[str],
    name: str,
    fit: FitRecord,
    more_fields: Mapping[str, object] | None = None,
    advice: str = "",
) -> None:
    """Set the fitted fields and `more_fields` in a scenario, and store the fit as `[fits.NAME]`.

    If the scenario refuses them, the error gives its complaint and then the `advice`.
    """
    fields = {**fit.values, **(more_fields or {})}
    try:
        update(path, fields, {name: fit})
    except InputError as error:
        outcome = "The fit was not written, and the scenario is unchanged."
        sentences = filter(None, [str(error), advice, outcome])
        raise type(error)(" ".join(sentences)) from None


def _version_for(fits: Collection[FitRecord]) -> int:
    """Return the oldest version of the scenario format that can hold these fits."""
    if any(fit.accounting or fit.time_unit or fit.families for fit in fits):
        return 4
    return 3 if any(fit.gauge or fit.rivals or fit.survival or fit.paths for fit in fits) else 2


def _fit_table(fit: FitRecord) -> Table:
    """Build the TOML table that stores a fit. Its parts are dotted keys, such as `edge.shape`."""
    table = tomlkit.table()
    table.comment("Written by `maintgym fit`. It lapses if you change the fitted fields.")
    table["records"] = fit.records
    if fit.time_unit:
        table["time_unit"] = fit.time_unit
    for name, sentences in ("warnings", fit.warnings), ("notes", fit.notes), ("causes", fit.causes):
        if sentences:
            table[name] = tomlkit.item(list(sentences)).multiline(True)

    given = fit.model_dump(mode="json", include={"accounting", "reading"}, exclude_defaults=True)
    parts: dict[str, Mapping[str, object]] = {
        "values": fit.values,
        "intervals": _rounded(fit.intervals),
        "edge": _rounded(fit.edge),
        "rivals": {family: _rounded(edge) for family, edge in fit.rivals.items()},
        "survival": {column: list(values) for column, values in fit.survival.items()},
        "gauge": fit.gauge.model_dump() if fit.gauge else {},
        "paths": fit.paths.model_dump(mode="json") if fit.paths else {},
        "families": fit.families,
        "accounting": given.get("accounting", {}),
        "reading": given.get("reading", {}),
    }
    for part, entries in parts.items():
        for key, value in entries.items():
            table[tomlkit.key([part, key])] = tomlkit.value(_literal(value))
    return table


def _rounded(columns: Mapping[str, Iterable[float]]) -> dict[str, list[float]]:
    """Round each column's numbers to 7 significant digits."""
    return {
        name: [float(f"{number:.7g}") for number in numbers] for name, numbers in columns.items()
    }


# Where a model's values came from.


def nearest_preset(model: Model) -> tuple[str, list[str]]:
    """Return the preset that the model is most like, and the fields that have its values.

    `init` writes every field that its preset states, so a preset with none left out comes first.
    A scenario does not show whether a user chose the same value as the preset.
    """
    presets = getattr(type(model), "presets", {})
    fully_stated = [name for name in presets if model.model_fields_set.issuperset(presets[name])]
    shared = {name: _shared_with_preset(model, name) for name in fully_stated or presets}
    if not shared:
        return "", []
    nearest = max(shared, key=lambda name: len(shared[name]))
    return nearest, shared[nearest]


def _shared_with_preset(model: Model, name: str) -> list[str]:
    """Return the fields that a preset states, and in which the model has the preset's value."""
    model_class = type(model)
    preset = model_class.preset(name)
    stated = (field for field in model_class.model_fields if field in model_class.presets[name])
    return [field for field in stated if getattr(model, field) == getattr(preset, field)]


def preset_notice(model: Model, left_out: Collection[str] = ()) -> str | None:
    """Return a warning of the fields that still have a preset's values, or None if none has.

    Fields that are `left_out` do not count.
    """
    name, shared = nearest_preset(model)
    fields = [field for field in shared if field not in left_out]
    if not fields:
        return None
    if model == type(model).preset(name):
        return f"Every input is that of the preset {name}, and none describes your own machine."
    return f"The same as in the preset {name}: {', '.join(fields)}. Check that they are yours."


def origins(model: Model) -> dict[str, str]:
    """Say in a few words where each field's value came from: a fit, a preset, the user or none."""
    given = model.model_fields_set
    sources = {name: "given" if name in given else "default" for name in type(model).model_fields}
    _, from_preset = nearest_preset(model)
    sources.update(dict.fromkeys(from_preset, FROM_PRESET))
    for fit in fits_of(model):
        sources.update(dict.fromkeys(fit.values, f"fitted to {fit.records}"))
    return sources
