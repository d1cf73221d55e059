"""Changes and writes scenario files, and says where a model's values came from."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import tomlkit
from tomlkit.items import Table

from maintgym.envs.core.model import Model, changed
from maintgym.envs.errors import InputError
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.fits import FitRecord, fits_of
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
"""Such a default is not written out, since any edit could make it stale."""
_STALE = re.compile(r"^(# \w+ = )\S+  # follows from the other fields", re.MULTILINE)

FROM_PRESET = "same as preset"


def change(model: Model, changes: Mapping[str, object]) -> Model:
    """As `--set` changes it: a name may reach into a distribution, and a value name a table."""
    return changed(model, {k: with_table_read(k, value, Path()) for k, value in changes.items()})


def model_class_of(path: Path) -> type[Model]:
    """A scenario's kind of model, even while its fields disagree with one another."""
    stored = checked_document(read_text(path), path)
    with naming_file(path):
        return class_named(stored["model"])


def _literal(value: object, indent: str = "") -> str:
    """A value as TOML, with a matrix set out one row to a line."""
    if isinstance(value, dict):
        pairs = (
            f"{tomlkit.key(key).as_string()} = {_literal(item)}" for key, item in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list) and value and isinstance(value[0], list) and not indent:
        inner = indent + "    "
        return "[\n" + "".join(f"{inner}{_literal(row, inner)},\n" for row in value) + indent + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value)) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return tomlkit.item(value).as_string()


def template(model: Model) -> str:
    """A scenario that lists and explains every field. Those left at their defaults are comments."""
    lines = [
        f"# {str(type(model).__doc__).splitlines()[0]}",
        "# Use one unit of time and one of money throughout.",
        "version = 1",
        f'model = "{model.slug()}"',
        "",
        "[fields]",
    ]
    values = model.to_dict()
    for name in sorted(values, key=lambda name: name not in model.model_fields_set):
        field, value = type(model).model_fields[name], values[name]
        lines.append(f"# {field.description}")
        if name == "demand":
            lines.append('# Or from a table: demand = { file = "demand.csv", column = "units" }')
        if value is None:
            lines.append(f"# {name} = ...")
        elif name in model.model_fields_set:
            lines.append(f"{name} = {_literal(value)}")
        else:
            lines.append(f"# {name} = {FOLLOWS if field.default_factory else _literal(value)}")
        lines.append("")
    return "\n".join(lines)


def _rounded(numbers: Iterable[float]) -> list[float]:
    return [float(f"{number:.7g}") for number in numbers]


def _fit_table(fit: FitRecord) -> Table:
    table = tomlkit.table()
    table.comment("Written by `maintgym fit`. It lapses if you change the fitted fields.")
    table["records"] = fit.records
    if fit.time_unit:
        table["time_unit"] = fit.time_unit
    for name in ("warnings", "notes"):
        if sentences := getattr(fit, name):
            table[name] = tomlkit.item(list(sentences)).multiline(True)
    for name, entries in (
        ("values", fit.values),
        ("intervals", {key: _rounded(ends) for key, ends in fit.intervals.items()}),
        ("edge", {key: _rounded(points) for key, points in fit.edge.items()}),
        ("rivals", {f: {k: _rounded(p) for k, p in e.items()} for f, e in fit.rivals.items()}),
        ("survival", {key: list(values) for key, values in fit.survival.items()}),
        ("gauge", fit.gauge.model_dump() if fit.gauge else {}),
        ("paths", fit.paths.model_dump(mode="json") if fit.paths else {}),
    ):
        for key, value in entries.items():
            table[tomlkit.key([name, key])] = tomlkit.value(_literal(value))
    return table


def update(
    path: str | os.PathLike[str],
    fields: Mapping[str, object],
    fits: Mapping[str, FitRecord] | None = None,
) -> None:
    """Set fields in a scenario and keep its comments. If the result is invalid, nothing changes."""
    path = Path(path)
    load_scenario(path, **fields)
    document = tomlkit.parse(read_text(path))
    table = document.setdefault("fields", tomlkit.table())
    for name, value in fields.items():
        table[name] = tomlkit.value(_literal(value))
    if fits:
        newer = (fit.gauge or fit.rivals or fit.survival or fit.paths for fit in fits.values())
        needed = 3 if any(newer) else 2
        document["version"] = max(document["version"], needed)
        # [fields] stays last, so that a line added at the end is a field.
        if "fits" not in document:
            del document["fields"]
            document["fits"], document["fields"] = tomlkit.table(is_super_table=True), table
        for name, fit in fits.items():
            document["fits"][name] = _fit_table(fit)
    text = _STALE.sub(rf"\g<1>{FOLLOWS}", tomlkit.dumps(document))
    parse(text, path, {})
    write_atomically(path, text)


def write_fit(
    path: str | os.PathLike[str],
    name: str,
    fit: FitRecord,
    more_fields: Mapping[str, object] | None = None,
    advice: str = "",
) -> None:
    """`advice` follows the scenario's own complaint, if it has one."""
    try:
        update(path, {**fit.values, **(more_fields or {})}, {name: fit})
    except InputError as error:
        outcome = "The fit was not written, and the scenario is unchanged."
        raise type(error)(" ".join(filter(None, [str(error), advice, outcome]))) from None


def at_preset(model: Model) -> tuple[str, list[str]]:
    """The preset that the model is most like, and the fields that have its values.

    `init` writes every field that its preset states, so a preset with none left out comes first.
    A scenario does not show whether a user chose the same value as the preset.
    """
    kind = type(model)

    def shared(name: str) -> list[str]:
        preset = kind.preset(name)
        stated = (field for field in kind.model_fields if field in kind.presets[name])
        return [field for field in stated if getattr(model, field) == getattr(preset, field)]

    presets = getattr(kind, "presets", {})
    whole = [name for name in presets if model.model_fields_set.issuperset(presets[name])]
    found = ((name, shared(name)) for name in whole or presets)
    return max(found, key=lambda entry: len(entry[1]), default=("", []))


def preset_notice(model: Model, left_out: Collection[str] = ()) -> str | None:
    name, fields = at_preset(model)
    if not (fields := [field for field in fields if field not in left_out]):
        return None
    if model == type(model).preset(name):
        return f"Every input is that of the preset {name}, and none describes your own machine."
    return f"The same as in the preset {name}: {', '.join(fields)}. Check that they are yours."


def origins(model: Model) -> dict[str, str]:
    """For each field, in a few words."""
    given = model.model_fields_set
    return {
        **{name: "given" if name in given else "default" for name in type(model).model_fields},
        **dict.fromkeys(at_preset(model)[1], FROM_PRESET),
        **{name: f"fitted to {fit.records}" for fit in fits_of(model) for name in fit.values},
    }
