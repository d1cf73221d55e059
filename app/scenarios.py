"""Scenario files: a model and its fields, in TOML."""

import copy
import os
import tomllib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import tomlkit

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.tables import cells, read_table
from maintgym.envs.files.tables.sources import decode, read_bytes

VERSION = 1
MAX_BYTES = 20_000_000
_KEYS = ("version", "model", "preset", "fields")
_COLUMN_KEYS = ("file", "column", "sheet", "decimal")


def load_scenario(path: str | os.PathLike[str], **fields: Any) -> Model:
    """The model in a scenario file, with any fields changed."""
    return _build(_text(Path(path)), Path(path), fields)


def open_model(name: str | os.PathLike[str], preset: str | None = None) -> Model:
    """A model by its name, or from a scenario file."""
    path = Path(name)
    if str(name) in catalog.slugs() or not (path.suffix or path.is_file()):
        return catalog.find(str(name)).preset(preset)
    if preset is not None:
        raise InputError(f"--preset is for a model's name. In {path}, write preset = {preset!r}.")
    return load_scenario(path)


def change(model: Model, changes: Mapping[str, Any]) -> Model:
    """Like `replace`, but a name may reach into a distribution: `lifetime.scale`."""
    fields: dict[str, Any] = {}
    for name, value in changes.items():
        field, _, part = name.partition(".")
        if part:
            whole: Any = fields.get(field, getattr(model, field, None))
            whole = whole.to_dict() if hasattr(whole, "to_dict") else copy.copy(whole)
            if not isinstance(whole, dict):
                raise InputError(f"{field} is not a distribution, so {name} cannot be set.")
            value = {**whole, part: value}
        fields[field] = _resolve(field, value, Path())
    return model.replace(**fields) if fields else model


def _text(path: Path) -> str:
    return decode(read_bytes(path, MAX_BYTES), path)


def _build(text: str, path: Path, changes: Mapping[str, Any]) -> Model:
    try:
        stored = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. `maintgym init` writes an example."
        ) from None
    try:
        version = stored.get("version")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"version {version} is newer than this maintgym reads. Upgrade maintgym."
            )
        if version != VERSION or "model" not in stored:
            raise InputError(f'it must begin with version = {VERSION} and model = "...".')
        for name in stored:
            if name not in _KEYS:
                raise InputError(
                    f"{unknown('key', name, _KEYS)} A model's fields go under [fields]."
                )
        if not isinstance(given := stored.get("fields", {}), dict):
            raise InputError("fields must be a table, headed [fields].")
        fields = {name: _resolve(name, value, path.parent) for name, value in given.items()}
        fields.update(changes)
        model_class = catalog.find(stored["model"])
        return (
            model_class.preset(stored["preset"], **fields)
            if "preset" in stored
            else model_class(**fields)
        )
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _resolve(name: str, value: Any, folder: Path) -> Any:
    """Read a field given as `{ file = "...", column = "..." }`."""
    if not (isinstance(value, dict) and "file" in value):
        return value
    for key, item in value.items():
        if key not in _COLUMN_KEYS:
            raise unknown(f"key of {name}", key, _COLUMN_KEYS)
        if not isinstance(item, str):
            raise InputError(f"{name}.{key} must be text in quotes, not {item!r}.")
    wanted = {name: value.get("column", name)}
    table = read_table(
        folder / value["file"], wanted, None, value.get("sheet"), value.get("decimal")
    )
    # In a lone column a blank line may be a missing value, and closing it up would shift the rest.
    gaps = [a + 1 for a, b in pairwise([table.header_line, *table.lines]) if b > a + 1]
    if gaps and not table.unused and len(gaps) < len(table.lines):  # all: it is double-spaced
        raise InputError(
            f"{table.name}, line {gaps[0]} is blank. Write 0 there, or remove the line."
        )
    return cells.numbers(table, name).tolist()


def _literal(value: Any, indent: str = "") -> str:
    """A value as TOML, with a matrix set out one row to a line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list) and value and isinstance(value[0], list):
        inner = indent + "    "
        return "[\n" + "".join(f"{inner}{_literal(row, inner)},\n" for row in value) + indent + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value)) + "]"
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return tomlkit.item(int(value) if whole else value).as_string()


def template(model: Model) -> str:
    """A scenario that lists and explains every field. Those left at their defaults are comments."""
    lines = [
        f"# {(type(model).__doc__ or '').strip().splitlines()[0]}",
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


def update(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Set fields in a scenario and keep its comments. If the result is invalid, nothing changes."""
    path = Path(path)
    load_scenario(path, **fields)
    document: Any = tomlkit.parse(_text(path))
    table = document.setdefault("fields", tomlkit.table())
    for name, value in fields.items():
        table[name] = tomlkit.value(_literal(value))
    text = tomlkit.dumps(document)
    _build(text, path, {})
    write_atomically(path, text)
