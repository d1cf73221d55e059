"""The site's reference pages, from the public names' docstrings and the command line's own help."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import typer

from maintgym import cli
from maintgym.envs import Model

PACKAGES = ("maintgym", "maintgym.envs", "maintgym.exact", "maintgym.agents", "maintgym.fit")
# What a model's class promises, beside its fields. Its other members serve the solvers.
MODEL_MEMBERS = "preset replace to_dict read observe action decision masks allowed present_value"


def _members(kind: type) -> list[str]:
    names = MODEL_MEMBERS.split() if issubclass(kind, Model) else dir(kind)
    shared = issubclass(kind, Model) and kind is not Model

    def is_listed(name: str) -> bool:
        member = getattr(kind, name, None)
        ours = callable(member) and str(getattr(member, "__module__", "")).startswith("maintgym")
        # Of the many public methods of an adapter or a solver, those for users are fully explained.
        promised = issubclass(kind, Model) or name.startswith("to_")
        explained = ours and (promised or "Args:" in (member.__doc__ or ""))
        on_base = shared and getattr(member, "__qualname__", "").startswith("Model.")
        return explained and not name.startswith("_") and not on_base

    return list(filter(is_listed, names))


def package_page(name: str) -> str:
    package = import_module(name)
    lines = [name, "=" * len(name), "", f".. automodule:: {name}", ""]
    public = {key: getattr(package, key) for key in package.__all__}
    for key in sorted(public, key=lambda key: inspect.isclass(public[key])):
        if inspect.isclass(public[key]):
            lines += [f".. autoclass:: {name}.{key}", ""]
            lines += [f"   .. automethod:: {member}" for member in _members(public[key])]
        elif not inspect.ismodule(public[key]):
            lines.append(f".. autofunction:: {name}.{key}")
        lines.append("")
    return "\n".join(lines)


def _prose(help_text: str | None) -> str:
    """With options as code, or their two hyphens would become a dash."""
    return re.sub(r"(?<= )--[a-z-]+", r"`\g<0>`", inspect.cleandoc(help_text or ""))


def _row(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        written = parameter.metavar or parameter.name.upper()
    else:
        value = "" if parameter.is_flag else f" {parameter.metavar or parameter.name.upper()}"
        written = "/".join([*parameter.opts, *parameter.secondary_opts]) + value
    unset = parameter.default is None or parameter.default is False or parameter.default == ()
    default = "required" if parameter.required else "" if unset else f"`{parameter.default}`"
    return f"| `{written}` | {_prose(parameter.help)} | {default} |"


def _command(name: str, command: Any) -> Iterator[str]:
    yield from (f"## {name}", "", _prose(command.help), "")
    if command.params:
        yield from ("| Argument or option | Meaning | Default |", "|---|---|---|")
        yield from (*map(_row, command.params), "")
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", inner)


def pages() -> dict[str, str]:
    """By file name."""
    commands = _command("maintgym", typer.main.get_command(cli.app))
    return {
        "commands.md": "\n".join(["# Command line", "", *commands]),
        **{f"{name}.rst": package_page(name) for name in PACKAGES},
    }
