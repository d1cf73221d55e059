"""A benchmark's results as a table for a paper: in CSV with a row for each, or in LaTeX.

The summary has a row for each task and learner, in which `model` is the task's label, and `iqm`
stands for the interquartile mean over seeds. Only a model with no bound on its optimum has
`above_best_known`: the share by which a cost exceeds that of its best rule.
"""

import math
import os
from collections.abc import Iterator, Sequence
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
    """Return the path's ending in lower case, if a table can be written in that format."""
    ending = Path(path).suffix.lower()
    if ending not in (".csv", ".tex"):
        raise InputError(f"The table {path} must end in .csv or .tex.")
    return ending


def table(summary: Sequence[Record], notes: Sequence[str], ending: str) -> str:
    """Write the summary's rows, and then the aggregates over tasks, in the format of `ending`.

    In LaTeX the `notes` are comments. In CSV each row has its own.
    """
    overall = [{**row, "model": f"{row['tasks']} tasks"} for row in aggregates(summary)]
    if ending == ".csv":
        return text.to_csv([_csv_row(row) for row in (*summary, *overall)])
    return _latex(summary, overall, notes)


def _csv_row(row: Record) -> Record:
    """Return a row's cells by heading. Gaps are fractions, and what is not known is blank."""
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
        "given_optimal_rate": row.get("given_optimal_rate", False),
        "median_cost": row.get("median_cost"),
        "longest_seconds": row.get("longest_seconds"),
        "notes": " ".join(row.get("notes", ())),
    }
    if "logging_gap" in row:
        cells["logging_gap"] = row["logging_gap"]
    for seed, gap in row.get("gaps", {}).items():
        cells[f"gap_seed_{seed}"] = gap
    for seed, failures in row.get("failures", {}).items():
        cells[f"failures_seed_{seed}"] = failures
    # A model with no bound has no gaps, so each seed's cost is given too.
    above_best_known = row.get("above_best_known", {})
    for seed in above_best_known:
        cells[f"cost_seed_{seed}"] = row["costs"][seed]
    for seed, excess in above_best_known.items():
        cells[f"above_best_known_seed_{seed}"] = excess
    return {heading: _csv_cell(cell) for heading, cell in cells.items()}


def _csv_cell(cell: object) -> object:
    """Round a float to 7 significant digits, and leave NaN blank."""
    if not isinstance(cell, float):
        return cell
    return "" if math.isnan(cell) else float(f"{cell:.7g}")


def _latex(summary: Sequence[Record], overall: Sequence[Record], notes: Sequence[str]) -> str:
    """Write a `tabular` of gaps, and another of costs for any tasks that have no bound.

    It needs no package.
    """
    learners = list(dict.fromkeys(row["algorithm"] for row in summary))
    with_costs = [row for row in summary if "median_above_best_known" in row]
    with_gaps = [row for row in summary if "median_above_best_known" not in row]
    tables = [
        _tabular(heading, learners, rows, below)
        for heading, rows, below in ((r"Gap in \%", with_gaps, overall), ("Cost", with_costs, []))
        if rows
    ]
    comments = "".join(f"% {' '.join(note.split())}\n" for note in notes)
    return comments + "\n\\medskip\n".join(tables)


def _tabular(
    heading: str, learners: Sequence[str], rows: Sequence[Record], overall: Sequence[Record]
) -> str:
    """Write a row for each task and a column for each learner. The `overall` rows come last."""
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(learners)}}}",
        r"\hline",
        _latex_line([heading, *map(_escaped, learners)]),
        r"\hline",
        *_task_lines(rows, learners),
    ]
    if overall:
        lines += [r"\hline", *_task_lines(overall, learners)]
    lines.append(r"\hline")

    width = len(learners) + 1
    for sentence in _legend(rows):
        lines.append(rf"\multicolumn{{{width}}}{{l}}{{\scriptsize {sentence}}} \\")
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def _task_lines(rows: Sequence[Record], learners: Sequence[str]) -> Iterator[str]:
    """Yield a line for each task, with a cell for each of the `learners`."""
    for task in dict.fromkeys(row["model"] for row in rows):
        by_learner = {row["algorithm"]: row for row in rows if row["model"] == task}
        cells = [_latex_cell(by_learner.get(learner)) for learner in learners]
        yield _latex_line([_escaped(task), *cells])


def _latex_line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_cell(row: Record | None) -> str:
    """Write one learner's gap on one task, with its interval and the marks of `_legend`.

    `row` is None if the learner skipped the task.
    """
    if row and "median_above_best_known" in row:
        return f"${row['iqm_cost']:.4g}$"
    if row is None or math.isnan(row["iqm_gap"]):
        return "--"

    gap = _latex_percent(row["iqm_gap"])
    if row["at_most"]:
        gap = rf"\le {gap}"
    marks = {r"\dagger": not row["exact"], r"\ddagger": row.get("given_optimal_rate")}
    for mark in (mark for mark, applies in marks.items() if applies):
        gap += f"{{}}^{mark}" if "^" in gap else f"^{mark}"
    low, high = row["iqm_gap_interval"]
    if math.isnan(low):
        return f"${gap}$"
    return rf"${gap}$ {{\scriptsize $[{_latex_percent(low)}, {_latex_percent(high)}]$}}"


def _latex_percent(share: float) -> str:
    if not math.isfinite(share):
        return r"\infty"
    return f"{round(100 * share, 2) + 0.0:.2f}"  # adding 0.0 turns -0.0 into 0.0


def _legend(rows: Sequence[Record]) -> Iterator[str]:
    """Explain the figures, and each mark that the rows use."""
    if any("above_best_known" in row for row in rows):
        yield "Interquartile mean of sampled costs. These models have no bound, and so no gap."
        return
    yield r"Interquartile mean over seeds, with its 95\% bootstrap interval."
    if any(not row["exact"] for row in rows):
        yield r"$^\dagger$ From sampled episodes."
    if any(row["at_most"] for row in rows):
        yield r"$\le$ An upper limit, from a bound on the optimum."
    if any("failures" in row for row in rows):
        yield r"$\infty$ Over the limit on failures."
    if any(row.get("given_optimal_rate") for row in rows):
        yield r"$^\ddagger$ Its rewards held the optimal cost rate, which the others estimate."


def _escaped(name: str) -> str:
    """Return a name as LaTeX that prints it as it is."""
    return "".join(_ESCAPES.get(character, character) for character in name)
