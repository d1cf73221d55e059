"""Writes scenario files for people to read and edit."""

import os
from collections.abc import Mapping
from pathlib import Path

import tomlkit

from maintgym.envs.core.model import Model
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.scenarios import VERSION, load_scenario, parse, read_text


def _literal(value: object, indent: str = "") -> str:
    """A value as TOML, with a matrix set out one row to a line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(item)}" for key, item in value.items()) + " }"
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
        f"version = {VERSION}",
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
            follows = "  # follows from the other fields" if field.default_factory else ""
            lines.append(f"# {name} = {_literal(value)}{follows}")
        lines.append("")
    return "\n".join(lines)


def update(path: str | os.PathLike[str], fields: Mapping[str, object]) -> None:
    """Set fields in a scenario and keep its comments. If the result is invalid, nothing changes."""
    path = Path(path)
    load_scenario(path, **fields)
    document = tomlkit.parse(read_text(path))
    table = document.setdefault("fields", tomlkit.table())
    for name, value in fields.items():
        table[name] = tomlkit.value(_literal(value))
    text = tomlkit.dumps(document)
    parse(text, path, {})
    write_atomically(path, text)
