"""A comparison as one self-contained HTML page.

Each section is a function that gives the section's HTML elements, or none if it does not apply.
"""

import base64
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from html import escape
from importlib import resources
from pathlib import Path
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs.core.labels import action_label, readings
from maintgym.envs.core.model import Model
from maintgym.envs.engine.kernels import BY_KIND, COST, ELAPSED
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.fits import FitRecord, PathsRecord, StepColumn, fits_of
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.summary import QUANTILES
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.limited.frontier import frontier
from maintgym.exact.limited.solver import added_by_determinism
from maintgym.exact.lookup import solver_for
from maintgym.explain import text
from maintgym.explain.presentation import explain, headline, irrelevant, present_value
from maintgym.plots import canvas, costs, curves, failures, fits, policies, regret
from maintgym.scenarios import FROM_PRESET, origins, preset_notice
from maintgym.studies.savings import year_of
from maintgym.studies.standings import CURRENT, POLICY, RULE, Row, Standings
from maintgym.version import __version__

T = TypeVar("T")

SAMPLE_STEPS = 24
"""How many steps of a simulated run are shown."""
WORST_STATES = 5
"""How many of the states in which a policy loses most are listed."""
IF_REFUSED = re.compile("attempt PM.* if refused")
"""An action's label that allows for a refusal. Where PM is never refused, it is just PM."""


def write_report(comparison: Standings, path: str | os.PathLike[str]) -> Path:
    """Write the page for a comparison on one model, and return its path."""
    title = f"Maintenance report: {comparison.model.slug().replace('-', ' ')}"
    body = [
        _tag("h1", title),
        *_summary_section(comparison),
        *_failures_section(comparison),
        *_fit_sections(comparison.model),
        *_policy_section(comparison),
        *_timing_section(comparison),
        *_table_section(comparison),
        *_frontier_section(comparison),
        *_by_kind_section(comparison),
        *_spread_section(comparison),
        *_sample_run_section(comparison),
        *_given_policy_sections(comparison),
        *_inputs_section(comparison.model),
        _note(f"Made by maintgym {__version__}."),
    ]
    return write_atomically(path, _page(title, body))


# HTML. Text is escaped here, since names may come from a user.


def _page(title: str, body: Iterable[str]) -> str:
    """Return the whole document, around the elements of its `body`."""
    style = resources.files("maintgym.studies").joinpath("report.css").read_text()
    elements = "\n".join(body)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', title)}<style>\n{style}</style></head>"
        f"<body><main>\n{elements}\n</main></body></html>\n"
    )


def _tag(name: str, content: str, css_class: str = "") -> str:
    """Return an element that holds the plain text `content`."""
    attribute = f" class={css_class}" if css_class else ""
    return f"<{name}{attribute}>{escape(content)}</{name}>"


def _note(content: str) -> str:
    return _tag("p", content, "note")


def _list(items: Iterable[object]) -> str:
    return "<ul>" + "".join(_tag("li", str(item)) for item in items) + "</ul>"


def _table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], css_class: str = "numbers"
) -> str:
    """Return a table of plain text. The style sheet aligns it as `numbers` or as `words`."""
    head = "".join(_tag("th", heading) for heading in headings)
    body = ""
    for row in rows:
        cells = "".join(_tag("td", cell) for cell in row)
        body += f"<tr>{cells}</tr>"
    return f"<div class=scroll><table class={css_class}><tr>{head}</tr>{body}</table></div>"


def _picture(figure: Figure, description: str) -> str:
    """Return an image that holds its own data, so that the page needs no other file."""
    data = base64.b64encode(canvas.render(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


# What to do, and what that saves.


def _summary_section(comparison: Standings) -> Iterator[str]:
    """Say what to do and what it saves, then what it costs, and then give any warnings."""
    model = comparison.model
    best = comparison.followed
    if best.actor and model.declared.criterion.per_time:
        action = headline(model, best.actor)
    elif comparison.solved:
        action = f"The {'optimal' if best is comparison.best else best.name} policy is given below."
    else:
        action = f"The best policy here is {best.name}."
    yield _tag("p", " ".join([action, *comparison._saving_sentences()]), "lead")
    yield _tag("p", " ".join([*comparison._cost_sentences(), *comparison._check_sentences()]))

    cautions = [
        *text.warnings(comparison.warnings),
        preset_notice(model, irrelevant(model)),
        *solver_for(model).tick_notes,
    ]
    for caution in filter(None, cautions):
        yield _tag("p", caution, "warning")


def _failures_section(comparison: Standings) -> Iterator[str]:
    """Give the failures in a year, under the best policy and the one that it is measured from.

    Discounted failures are no count for a year, so those are left out.
    """
    model = comparison.model
    year = year_of(model)
    if not year or math.isnan(comparison.best.failures) or _has_discounted_cycles(model):
        return
    current = [row for row in comparison.rows if row.kind == CURRENT]
    rows = []
    for row in (comparison.followed, *(current or comparison._alternatives[:1])):
        rows.append([row.name, text.figure(year.length * row.failures, 2)])
    yield _tag("h2", "Failures a year")
    yield _table(["policy", f"failures of one machine in {year.name}"], rows)


def _has_discounted_cycles(model: Model) -> bool:
    """Return whether this is a renewal model that discounts. Only those have a present value."""
    return bool(present_value(model, 0))


def _policy_section(comparison: Standings) -> Iterator[str]:
    """Give the best policy in words, and draw it beside those that were passed in."""
    model = comparison.model
    actor = comparison.followed.actor
    if actor is None:
        return
    yield _tag("h2", "The policy")
    if comparison.followed is not comparison.best:
        added = added_by_determinism(comparison.followed.cost, comparison.best.cost)
        yield _tag("p", f"The optimum tosses a coin, which this policy does not. {added}")
    yield _list(explain(model, actor))
    pictured = comparison.pictured()
    if pictured:
        yield _picture(policies.figure(model, pictured), "The action in each state")


def _timing_section(comparison: Standings) -> Iterator[str]:
    """Show how the cost depends on the time of PM, with the best time's interval if it has one."""
    sensitivity = comparison._sensitivity
    if sensitivity is None:
        return
    curve = sensitivity.curve
    meaning = comparison.model.declared.criterion.meaning
    interval = None
    if sensitivity.ends:
        low, high = sensitivity.ends
        interval = low.value, high.value
    figure = costs.against_pm(
        curve, sensitivity.points(), sensitivity.near_best(), interval, meaning
    )

    note = "Waits are not rounded to ticks here."
    if curve.rule not in irrelevant(comparison.model):
        note += f" The curve is of the rule {curve.rule}, whose other parameters stay as tuned."
    if interval:
        note += " The interval allows for the fitted parameters, and not for a wrong model or cost."

    yield _tag("h2", f"How much the {curve.parameter} matters")
    yield _tag("p", " ".join(sensitivity.sentences()))
    yield _picture(figure, f"The {meaning} against the {curve.parameter}")
    yield _note(note)


def _sample_run_section(comparison: Standings) -> Iterator[str]:
    """List the first steps of a simulated run of the best policy."""
    model = comparison.model
    actor = comparison.followed.actor
    if actor is None:
        return
    if _has_discounted_cycles(model):  # a real machine's cycles are never cut short
        actor = Actor(model.replace(discount_rate=0), actor)
    # A renewal model's episode is one cycle, so its run joins as many as it needs.
    seeds = range(SAMPLE_STEPS) if model.declared.criterion.per_time else [0]
    frames = itertools.chain.from_iterable(trace(actor, 1, seed) for seed in seeds)

    hidden = irrelevant(model)
    rows = []
    clock = 0.0
    for frame in itertools.islice(frames, SAMPLE_STEPS):
        step_report = frame.report[:, 0]
        state = readings(model, frame.observations[0])
        shown_state = ", ".join(str(reading) for reading in state if reading.name not in hidden)
        action = action_label(model, frame.actions[0])
        if "refusals" in hidden:
            action = IF_REFUSED.sub("do PM", action)
        rows.append([f"{clock:.5g}", shown_state, action, _step_cost(model, step_report)])
        clock += step_report[ELAPSED]

    yield _tag("h2", "A sample run")
    yield _tag("p", "The first steps of one simulated run of the policy above.")
    yield _table(["time", "state", "action", "cost"], rows, "words")


def _step_cost(model: Model, step_report: np.ndarray) -> str:
    """Write a step's cost, with the kinds that were paid.

    `step_report` is one episode's column of a batch's report.
    """
    by_kind = zip(model.cost_kinds, step_report[BY_KIND], strict=True)
    paid = ", ".join(kind.replace("_", " ") for kind, cost in by_kind if cost)
    total = f"{step_report[COST]:.5g}"
    return f"{total} ({paid})" if paid else total


# The policies side by side.


def _merged_rows(comparison: Standings) -> tuple[Row, ...]:
    """Merge rules that played every episode alike, and drop those that cannot matter.

    A merged row's name lists the rules, as `retry = retry-then-force`.
    """
    groups: dict[object, list[Row]] = {}
    for row in comparison._relevant_rows():
        outcome = row.simulation.cost, row.simulation.steps, f"{row.cost:.7g}"
        key = outcome if row.kind == RULE else row.name
        groups.setdefault(key, []).append(row)
    return tuple(
        replace(alike[0], name=" = ".join(row.name for row in alike)) for alike in groups.values()
    )


def _with_short_names(by_name: dict[str, T]) -> dict[str, T]:
    """Shorten the names of merged rows, so that they fit in a picture."""
    return {re.sub(" = .*", ", and alike", name): entry for name, entry in by_name.items()}


def _table_section(comparison: Standings) -> Iterator[str]:
    """Give the comparison's own table, with its footnotes."""
    headings, cells = replace(comparison, rows=_merged_rows(comparison)).cells()
    counts = sorted({row.simulation.episodes for row in comparison.rows})
    episodes = " or ".join(f"{count:,}" for count in counts)

    yield _tag("h2", "Comparison")
    yield _table(headings, cells)
    yield from map(_note, comparison._relevant_footnotes())
    yield _note(f"The simulations have {episodes} episodes each, from one seed.")


def _frontier_section(comparison: Standings) -> Iterator[str]:
    """Draw the least cost against the failures, with each policy as a point."""
    model = comparison.model
    if not comparison.solved or math.isnan(comparison.best.failures):
        return
    points = _with_short_names(
        {row.name: (row.failures, row.cost) for row in _merged_rows(comparison)}
    )
    figure = failures.figure(model, frontier(solver_for(model)), points)
    yield _tag("h2", "Cost against failures")
    yield _picture(figure, "The least cost for each number of failures, and each policy")
    yield _note(
        "The line joins optimal policies, as the price of a failure rises. Between two of them, "
        "the true least cost may be a little below it."
    )


def _by_kind_section(comparison: Standings) -> Iterator[str]:
    """Split each policy's cost by kind. A kind that cannot matter is shown only if it was paid."""
    model = comparison.model
    runs = {row.name: row.simulation for row in _merged_rows(comparison)}
    paid = {kind for run in runs.values() for kind, cost in run.by_kind.items() if cost}
    left_out = set(irrelevant(model)) - paid
    for name, run in runs.items():
        by_kind = {kind: cost for kind, cost in run.by_kind.items() if kind not in left_out}
        runs[name] = replace(run, by_kind=by_kind)

    first_run = next(iter(runs.values()))
    kinds = [kind.replace("_", " ") for kind in first_run.by_kind]
    rows = [[name, *(f"{cost:.4g}" for cost in run.by_kind.values())] for name, run in runs.items()]
    figure = costs.by_kind(_with_short_names(runs), model.declared.criterion.meaning)

    yield _tag("h2", "Cost by kind")
    yield _picture(figure, "Each policy's cost by kind")
    yield _table(["policy", *kinds], rows)


def _spread_section(comparison: Standings) -> Iterator[str]:
    """Show how the cost of one episode varies under each policy."""
    yield _tag("h2", "Spread of cost")
    smoothing = comparison.model.declared.smoothing
    if smoothing:
        yield _tag("p", smoothing.note, "warning")
        if smoothing.hides_tail:
            return

    criterion = comparison.model.declared.criterion
    episode = criterion.episode
    caption = f"Quantiles of the cost of one {episode}."
    if criterion.per_time:
        caption += " Cycles differ in length, so a costlier cycle need not mean a costlier policy."
        if _has_discounted_cycles(comparison.model):
            caption += " Discounting is simulated by cutting cycles short at random."

    runs = {row.name: row.simulation for row in _merged_rows(comparison)}
    headings = ["policy", *(f"{level:.0%}" for level in QUANTILES), "mean of worst 5%"]
    rows = [
        [name, *(f"{cost:.5g}" for cost in (*run.quantiles.values(), run.worst_mean))]
        for name, run in runs.items()
    ]
    figure = costs.spread(_with_short_names(runs), episode)

    yield _tag("p", caption)
    yield _table(headings, rows)
    yield _picture(figure, f"The share of {episode}s above each cost")


def _given_policy_sections(comparison: Standings) -> Iterator[str]:
    """Show how each policy that was passed in learnt, and where it loses, if those are known."""
    model = comparison.model
    solver = solver_for(model)
    is_exact = (Capabilities.OPTIMUM | Capabilities.VALUES) in solver.capabilities
    has_values = is_exact and not solver.solution.price  # a limit that binds leaves no regrets
    for row in comparison.rows:
        if row.kind != POLICY:
            continue
        gap_curve = getattr(row.policy, "curve", ())
        if gap_curve:
            run = curves.Curves(gaps=gap_curve, costs=getattr(row.policy, "cost_curve", ()))
            yield _tag("h2", f"Learning curve of {row.name}")
            yield _picture(curves.figure({"": {row.name: [run]}}), "The score during training")
        if row.actor and not row.is_sampled and has_values:
            losses = exact.regret(model, row.actor)
            yield _tag("h2", f"Where {row.name} loses")
            yield _list(losses.worst(WORST_STATES))
            yield _picture(regret.figure(losses), "The states that lose most")


# What the model was built from.


def _fit_sections(model: Model) -> Iterator[str]:
    """Draw each of the scenario's fits over the records that it stored."""
    for fit in fits_of(model):
        yield from _lifetime_fit_section(fit)
        if fit.paths and "scale" in fit.values and any(fit.paths.points):
            yield from _wear_fit_section(model, fit, fit.paths)


def _lifetime_fit_section(fit: FitRecord) -> Iterator[str]:
    """Draw a fitted lifetime over the records' survival, or over their mean failures so far."""
    counts_failures = "failures" in fit.survival
    column: StepColumn = "failures" if counts_failures else "shares"
    ages = np.array(fit.survival.get("ages", ()))
    values = np.array(fit.survival.get(column, ()))
    if len(ages) == 0 or len(ages) != len(values):
        return
    field, distribution = next(iter(fit.values.items()))
    steps = fits.StepCurve("the records", ages, values, counts_failures=counts_failures)
    chosen_without_aic = (distribution, None, True)
    figure = fits.survival_curves(steps, ages[-1], [chosen_without_aic])

    yield _tag("h2", f"The fit of {field} to {fit.records}")
    yield _picture(figure, f"The {figure.axes[0].get_ylabel()}, by the records and by the fit")


def _wear_fit_section(model: Model, fit: FitRecord, paths: PathsRecord) -> Iterator[str]:
    """Draw the units' readings over the fitted gamma process, on the gauge's scale if known."""
    process = fits.Process(
        shape_rate=getattr(model, "shape_rate", 0),
        scale=getattr(model, "scale", 0),
        error=paths.variance,
        spread=getattr(model, "scale_spread", 0),
    )
    direction = fit.gauge.direction if fit.gauge else 1
    new_reading = fit.gauge.baseline if fit.gauge else 0
    failed_reading = new_reading + direction * getattr(model, "failure_level", np.nan)
    units = [np.array(path) for path in paths.points if path]
    figure = fits.wear_paths(units, process, direction, new_reading, failed_reading)
    if not fit.gauge:
        figure.axes[0].set_ylabel("wear since the first reading")

    yield _tag("h2", f"The fit of wear to {fit.records}")
    yield _picture(figure, "The units' readings, over the fitted mean and its 90% band")
    yield _note("Of long records, only some units and readings are drawn.")


def _inputs_section(model: Model) -> Iterator[str]:
    """List the fields that matter, with where each came from. A preset's values are marked."""
    sources = origins(model)
    hidden = irrelevant(model)
    rows = []
    for name, field in type(model).model_fields.items():
        value = getattr(model, name)
        if value is not None and name not in hidden:
            written = text.number(value)[:400]  # a matrix could fill pages
            rows.append([name, written, sources[name], field.description or ""])
    table = _table(["field", "value", "source", "meaning"], rows, "words")

    yield _tag("h2", "Inputs")
    yield table.replace(_tag("td", FROM_PRESET), _tag("td", FROM_PRESET, "unasked"))
