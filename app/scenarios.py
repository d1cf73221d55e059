"""Writes scenario files for people to read and edit."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import tomlkit
from tomlkit.items import Table

from maintgym.envs.core.fitted import Fitted
from maintgym.envs.core.model import Model
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.scenarios import VERSION, load_scenario, parse, read_text

FOLLOWS = "...  # follows from the other fields"
"""Such a default is not written out, since any edit could make it stale."""
_STALE = re.compile(r"^(# \w+ = )\S+  # follows from the other fields", re.MULTILINE)


def _literal(value: object, indent: str = "") -> str:
    """A value as TOML, with a matrix set out one row to a line."""
    if isinstance(value, dict):
        pairs = (
            f"{tomlkit.key(key).as_string()} = {_literal(item)}" for key, item in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list) and value and isinstance(value[0], list):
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


def _fit_table(fit: Fitted) -> Table:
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
    ):
        for key, value in entries.items():
            table[tomlkit.key([name, key])] = tomlkit.value(_literal(value))
    return table


def update(
    path: str | os.PathLike[str],
    fields: Mapping[str, object],
    fits: Mapping[str, Fitted] | None = None,
) -> None:
    """Set fields in a scenario and keep its comments. If the result is invalid, nothing changes."""
    path = Path(path)
    load_scenario(path, **fields)
    document = tomlkit.parse(read_text(path))
    table = document.setdefault("fields", tomlkit.table())
    for name, value in fields.items():
        table[name] = tomlkit.value(_literal(value))
    if fits:
        document["version"] = VERSION
        # [fields] stays last, so that a line added at the end is a field.
        if "fits" not in document:
            del document["fields"]
            document["fits"], document["fields"] = tomlkit.table(is_super_table=True), table
        for name, fit in fits.items():
            document["fits"][name] = _fit_table(fit)
    text = _STALE.sub(rf"\g<1>{FOLLOWS}", tomlkit.dumps(document))
    parse(text, path, {})
    write_atomically(path, text)
