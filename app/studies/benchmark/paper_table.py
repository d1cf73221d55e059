"""A benchmark's results as a table for a paper: in CSV with a row for each, or in LaTeX."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from maintgym.envs.errors import InputError
from maintgym.explain import text
from maintgym.studies.benchmark.runs import Record
from maintgym.studies.benchmark.summary import aggregates

_ESCAPES = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}


def table_format(path: str | os.PathLike[str]) -> str:
    if (ending := Path(path).suffix.lower()) not in (".csv", ".tex"):
        raise InputError(f"The table {path} must end in .csv or .tex.")
    return ending


def table(summary: Sequence[Record], notes: Sequence[str], ending: str) -> str:
    """In LaTeX the `notes` are comments. In CSV each row has its own."""
    rows = [*summary, *({**row, "model": f"{row['tasks']} tasks"} for row in aggregates(summary))]
    return text.to_csv(list(map(_csv_row, rows))) if ending == ".csv" else _latex(rows, notes)


def _csv_row(row: Record) -> Record:
    """Gaps are fractions. What is not known is blank."""
    low, high = row["iqm_gap_interval"]
    cells = {
        "task": row["model"],
        "learner": row["algorithm"],
        "steps": row.get("steps"),
        "iqm_gap": row["iqm_gap"],
        "iqm_low": low,
        "iqm_high": high,
        "median_gap": row["median_gap"],
        "sampled": not row["exact"],
        "upper_limit": row["at_most"],
        "median_cost": row.get("median_cost"),
        "longest_seconds": row.get("longest_seconds"),
        "notes": " ".join(row.get("notes", ())),
        **{f"gap_seed_{seed}": gap for seed, gap in row.get("gaps", {}).items()},
        **{
            f"{name}_seed_{seed}": row[key][seed]
            for name, key in (("cost", "costs"), ("above_best_known", "above_best_known"))
            for seed in row.get("above_best_known", ())
        },
    }
    return {
        name: ("" if math.isnan(cell) else float(f"{cell:.7g}"))
        if isinstance(cell, float)
        else cell
        for name, cell in cells.items()
    }


def _escaped(name: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in name)


def _latex_cell(row: Record | None) -> str:
    if row and "median_above_best_known" in row:
        return rf"${row['iqm_cost']:.4g}^\ast$"
    if row is None or math.isnan(row["iqm_gap"]):
        return "--"
    gap, low, high = (
        f"{round(100 * each, 2) + 0.0:.2f}" if math.isfinite(each) else r"\infty"
        for each in (row["iqm_gap"], *row["iqm_gap_interval"])
    )
    cell = r"\le " * row["at_most"] + gap + r"^\dagger" * (not row["exact"])
    unknown = math.isnan(row["iqm_gap_interval"][0])
    return f"${cell}$" + ("" if unknown else f" {{\\scriptsize $[{low}, {high}]$}}")


def _latex(rows: Sequence[Record], caveats: Sequence[str]) -> str:
    """A row for each task and a column for each learner. It needs no package."""
    learners = list(dict.fromkeys(row["algorithm"] for row in rows))
    lines = [" & ".join(["Gap in \\%", *map(_escaped, learners)]) + r" \\", r"\hline"]
    for overall, task in dict.fromkeys(("tasks" in row, row["model"]) for row in rows):
        own = {r["algorithm"]: r for r in rows if ("tasks" in r, r["model"]) == (overall, task)}
        cells = (_latex_cell(own.get(learner)) for learner in learners)
        lines += [r"\hline"] * overall + [" & ".join([_escaped(task), *cells]) + r" \\"]
    legend = ["Interquartile mean over seeds, with its 95\\% bootstrap interval."]
    legend += [r"$^\dagger$ From sampled episodes."] * any(not row["exact"] for row in rows)
    legend += [r"$\le$ An upper limit, from a bound on the optimum."] * any(
        r["at_most"] for r in rows
    )
    legend += [r"$^\ast$ A sampled cost, and no gap: the model has no bound."] * any(
        "above_best_known" in row for row in rows
    )
    notes = [
        rf"\multicolumn{{{len(learners) + 1}}}{{l}}{{\scriptsize {line}}} \\" for line in legend
    ]
    comments = ["% " + " ".join(caveat.split()) for caveat in caveats]
    head = rf"\begin{{tabular}}{{l{'r' * len(learners)}}}"
    return "\n".join([*comments, head, r"\hline", *lines, r"\hline", *notes, r"\end{tabular}", ""])
