"""Writes the table of fields into each model's page. `make docs` runs it."""

import re
from pathlib import Path

from maintgym.envs import Model, catalog

DOCS = Path(__file__).parents[1]
MARKED = re.compile(r"(?<=<!-- fields -->\n).*(?=<!-- /fields -->)", re.DOTALL)
MOST_LISTED = 12


def shown(value: object) -> str:
    if value is None or isinstance(value, bool):
        return {None: "unset", True: "true", False: "false"}[value]
    if not isinstance(value, tuple):
        return f"{value:g}" if isinstance(value, float) else str(value)
    if not isinstance(value[0], tuple):
        return " ".join(map(shown, value[:MOST_LISTED])) + " ..." * (len(value) > MOST_LISTED)
    if isinstance(value[0][0], tuple):
        return f"{len(value)} matrices"
    if len(value) <= 2:
        return "; ".join(map(shown, value))
    return f"{len(value)} rows of {len(value[0])}"


def table(kind: type[Model]) -> str:
    model, fields = kind.preset(), kind.model_fields
    lines = [f"| Field | Meaning | In `{next(iter(kind.presets))}` |", "|---|---|---|"]
    for name in sorted(fields, key=lambda name: not fields[name].is_required()):
        follows = ", which follows from the others" if fields[name].default_factory else ""
        value = shown(getattr(model, name)) + follows * (name not in model.model_fields_set)
        lines.append(f"| `{name}` | {fields[name].description} | {value} |")
    return "\n" + "\n".join(lines) + "\n\n"


def pages() -> dict[Path, str]:
    """What each model's page should read."""
    paths = {DOCS / f"{slug.replace('-', '_')}.md": slug for slug in catalog.slugs()}
    return {
        path: MARKED.sub(table(catalog.find(slug)), path.read_text("utf-8"))
        for path, slug in paths.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        if text != path.read_text("utf-8"):
            path.write_text(text, "utf-8")
