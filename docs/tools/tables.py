"""Writes the manual's tables of fields and of learners' results. `make docs` runs it."""

import csv
import re
import statistics
from pathlib import Path

from maintgym.envs import Model, catalog

DOCS = Path(__file__).parents[1]
FIELDS = re.compile(r"(?<=<!-- fields -->\n).*(?=<!-- /fields -->)", re.DOTALL)
RESULTS = re.compile(r"(<!-- (data/\S+) -->\n).*?(?=<!-- /data -->)", re.DOTALL)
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


def fields_table(kind: type[Model]) -> str:
    model, fields = kind.preset(), kind.model_fields
    lines = [f"| Field | Meaning | In `{next(iter(kind.presets))}` |", "|---|---|---|"]
    for name in sorted(fields, key=lambda name: not fields[name].is_required()):
        follows = ", which follows from the others" if fields[name].default_factory else ""
        value = shown(getattr(model, name)) + follows * (name not in model.model_fields_set)
        lines.append(f"| `{name}` | {fields[name].description} | {value} |")
    return "\n" + "\n".join(lines) + "\n\n"


def percent(gap: float) -> str:
    return f"{round(100 * gap, 2) + 0.0:.2f}%"


def results_table(data: Path) -> str:
    """The median over the seeds, by task and learner: of gaps in percent, or else of costs."""
    cells: dict[str, dict[str, str]] = {}
    for row in csv.DictReader(data.read_text("utf-8").splitlines()):
        if not (seeds := [float(x) for name, x in row.items() if "_seed_" in name and x]):
            continue
        median = statistics.median(seeds)
        cell = percent(median) if "gap_seed_0" in row else f"{median:.4g}"
        task = cells.setdefault(row["task"], {})
        if row.get("logging_gap"):
            task["Logging policy"] = percent(float(row["logging_gap"]))
        task[f"`{row['learner']}`"] = cell
    learners = list(dict.fromkeys(name for row in cells.values() for name in row))
    lines = [["Task", *learners]]
    lines += [[f"`{task}`", *(row.get(k, "") for k in learners)] for task, row in cells.items()]
    heading, *rows = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join(["", heading, "|---" * len(lines[0]) + "|", *rows, "", ""])


def pages() -> dict[Path, str]:
    """What each page should read."""
    found = {}
    for path in DOCS.glob("*.md"):
        text = RESULTS.sub(lambda m: m[1] + results_table(DOCS / m[2]), path.read_text("utf-8"))
        if (slug := path.stem.replace("_", "-")) in catalog.slugs():
            text = FIELDS.sub(fields_table(catalog.find(slug)), text)
        found[path] = text
    return found


if __name__ == "__main__":
    for path, text in pages().items():
        if text != path.read_text("utf-8"):
            path.write_text(text, "utf-8")
