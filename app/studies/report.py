"""A comparison as one self-contained HTML page."""

import base64
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from html import escape
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.core.labels import action_label, readings
from maintgym.envs.core.model import Model
from maintgym.envs.files.atomic import write_atomically
from maintgym.envs.files.fits import FitRecord, PathsRecord, StepColumn, fits_of
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.summary import QUANTILES
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.explain import text
from maintgym.explain.presentation import explain, headline, irrelevant, present_value
from maintgym.plots import canvas, costs, curves, fits, policies, regret
from maintgym.scenarios import FROM_PRESET, origins, preset_notice
from maintgym.studies.savings import year_of
from maintgym.studies.standings import Row, Standings
from maintgym.version import __version__

SAMPLE_STEPS = 24
IF_REFUSED = re.compile("attempt PM.* if refused")


def _tag(name: str, content: str, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{escape(content)}</{name}>"


def _list(items: Iterable[object]) -> str:
    return "<ul>" + "".join(_tag("li", str(item)) for item in items) + "</ul>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> str:
    head = "".join(_tag("th", heading) for heading in headings)
    body = "".join("<tr>" + "".join(_tag("td", cell) for cell in row) + "</tr>" for row in rows)
    return f"<div class=scroll><table class={kind}><tr>{head}</tr>{body}</table></div>"


def _picture(figure: Figure, description: str) -> str:
    data = base64.b64encode(canvas.render(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _policy(comparison: Standings) -> list[str]:
    if comparison.best.actor is None:
        return []
    parts = [_tag("h2", "The policy"), _list(explain(comparison.model, comparison.best.actor))]
    if pictured := comparison.pictured():
        parts.append(
            _picture(policies.figure(comparison.model, pictured), "The action in each state")
        )
    return parts


def _timing(comparison: Standings) -> list[str]:
    if (sensitivity := comparison._sensitivity) is None:
        return []
    curve, meaning = sensitivity.curve, comparison.model.declared.criterion.meaning
    interval = sensitivity.ends and (sensitivity.ends[0].value, sensitivity.ends[1].value)
    figure = costs.against_pm(
        curve, sensitivity.points(), sensitivity.near_best(), interval, meaning
    )
    note = "Waits are not rounded to ticks here."
    if curve.rule not in irrelevant(comparison.model):
        note += f" The curve is of the rule {curve.rule}, whose other parameters stay as tuned."
    if interval:
        note += " The interval allows for the fitted parameters, and not for a wrong model or cost."
    return [
        _tag("h2", f"How much the {curve.parameter} matters"),
        _tag("p", " ".join(sensitivity.sentences())),
        _picture(figure, f"The {meaning} against the {curve.parameter}"),
        _tag("p", note, "note"),
    ]


def _failures(comparison: Standings) -> list[str]:
    model, year = comparison.model, year_of(comparison.model)
    each = getattr(model, "cm_cost", 0)
    if not (year and each) or present_value(model, 0):
        return []
    rows = [
        [row.name, text.figure(year.length * row.simulation.by_kind["cm"] / each, 2)]
        for row in (comparison.best, *comparison._alternatives[:1])
    ]
    return [
        _tag("h2", "Failures a year"),
        _table(["policy", f"failures of one machine in {year.name}"], rows),
    ]


def _fits(comparison: Standings) -> Iterator[str]:
    for fit in fits_of(comparison.model):
        kind: StepColumn = "failures" if "failures" in fit.survival else "shares"
        ages, values = np.array(fit.survival.get("ages", ())), np.array(fit.survival.get(kind, ()))
        if len(ages) == len(values) > 0:
            name, distribution = next(iter(fit.values.items()))
            steps = fits.StepCurve("the records", ages, values, counts_failures=kind == "failures")
            figure = fits.survival_curves(steps, ages[-1], [(distribution, None, True)])
            yield _tag("h2", f"The fit of {name} to {fit.records}")
            yield _picture(
                figure, f"The {figure.axes[0].get_ylabel()}, by the records and by the fit"
            )
        if fit.paths and "scale" in fit.values and any(fit.paths.points):
            yield from _wear(comparison.model, fit, fit.paths)


def _wear(model: Model, fit: FitRecord, paths: PathsRecord) -> Iterator[str]:
    shape_rate, scale, spread = (
        getattr(model, name, 0) for name in ("shape_rate", "scale", "scale_spread")
    )
    direction, new = (fit.gauge.direction, fit.gauge.baseline) if fit.gauge else (1, 0)
    figure = fits.wear_paths(
        [np.array(path) for path in paths.points if path],
        fits.Process(shape_rate, scale, paths.variance, spread),
        direction,
        new,
        new + direction * getattr(model, "failure_level", np.nan),
    )
    if not fit.gauge:
        figure.axes[0].set_ylabel("wear since the first reading")
    yield _tag("h2", f"The fit of wear to {fit.records}")
    yield _picture(figure, "The units' readings, over the fitted mean and its 90% band")
    yield _tag("p", "Of long records, only some units and readings are drawn.", "note")


def _merged(comparison: Standings) -> tuple[Row, ...]:
    """Rules that played every episode alike share a row, and those that cannot matter have none."""
    groups: dict[object, list[Row]] = {}
    for row in comparison._relevant_rows():
        played = row.simulation.cost, row.simulation.steps, f"{row.cost:.7g}"
        groups.setdefault(played if row.kind == "rule" else row.name, []).append(row)
    return tuple(
        replace(alike[0], name=" = ".join(row.name for row in alike)) for alike in groups.values()
    )


def _comparison(comparison: Standings) -> list[str]:
    counts = sorted({row.simulation.episodes for row in comparison.rows})
    episodes = " or ".join(f"{count:,}" for count in counts)
    return [
        _tag("h2", "Comparison"),
        _table(*replace(comparison, rows=_merged(comparison)).cells()),
        *(_tag("p", note, "note") for note in comparison._relevant_footnotes()),
        _tag("p", f"The simulations have {episodes} episodes each, from one seed.", "note"),
    ]


def _costs(comparison: Standings) -> list[str]:
    runs = {row.name: row.simulation for row in _merged(comparison)}
    hidden = irrelevant(comparison.model)
    unpaid = {kind for kind in hidden if not any(run.by_kind.get(kind) for run in runs.values())}
    for name, run in runs.items():
        runs[name] = replace(run, by_kind={k: x for k, x in run.by_kind.items() if k not in unpaid})
    pictured = {re.sub(" = .*", ", and alike", name): run for name, run in runs.items()}
    criterion = comparison.model.declared.criterion
    episode = criterion.episode
    kinds = [kind.replace("_", " ") for kind in next(iter(runs.values())).by_kind]
    parts = [[name, *(f"{x:.4g}" for x in run.by_kind.values())] for name, run in runs.items()]
    tails = [
        [name, *(f"{x:.5g}" for x in (*run.quantiles.values(), run.worst_mean))]
        for name, run in runs.items()
    ]
    caution = " Cycles differ in length, so a costlier cycle need not mean a costlier policy."
    if present_value(comparison.model, 0):
        caution += " Discounting is simulated by cutting cycles short at random."
    return [
        _tag("h2", "Cost by kind"),
        _picture(costs.by_kind(pictured, criterion.meaning), "Each policy's cost by kind"),
        _table(["policy", *kinds], parts),
        _tag("h2", "Spread of cost"),
        _tag("p", f"Quantiles of the cost of one {episode}." + caution * criterion.per_time),
        _table(["policy", *(f"{q:.0%}" for q in QUANTILES), "mean of worst 5%"], tails),
        _picture(costs.spread(pictured, episode), f"The share of {episode}s above each cost"),
    ]


def _sample_run(comparison: Standings) -> list[str]:
    model, best = comparison.model, comparison.best
    if (actor := best.actor) is None:
        return []
    if present_value(model, 0):  # a real machine's cycles are never cut short
        actor = Actor(model.replace(discount_rate=0), actor)
    seeds = range(SAMPLE_STEPS) if model.declared.criterion.per_time else [0]
    frames = itertools.chain.from_iterable(trace(actor, 1, seed) for seed in seeds)
    rows, clock, hidden = [], 0.0, irrelevant(model)
    for frame in itertools.islice(frames, SAMPLE_STEPS):
        report = frame.report[:, 0]
        paid = zip(model.cost_kinds, report[2:], strict=True)
        kinds = ", ".join(kind.replace("_", " ") for kind, cost in paid if cost)
        cost = f"{report[COST]:.5g}" + (f" ({kinds})" if kinds else "")
        action = action_label(model, frame.actions[0])
        rows.append(
            [
                f"{clock:.5g}",
                ", ".join(
                    str(r) for r in readings(model, frame.observations[0]) if r.name not in hidden
                ),
                re.sub(IF_REFUSED, "do PM", action) if "refusals" in hidden else action,
                cost,
            ]
        )
        clock += report[ELAPSED]
    return [
        _tag("h2", "A sample run"),
        _tag("p", "The first steps of one simulated run of the policy above."),
        _table(["time", "state", "action", "cost"], rows, "words"),
    ]


def _own_policy(comparison: Standings, row: Row) -> list[str]:
    parts = []
    if curve := getattr(row.policy, "curve", ()):
        run = curves.Curves(curve, getattr(row.policy, "cost_curve", ()))
        parts += [
            _tag("h2", f"Learning curve of {row.name}"),
            _picture(curves.figure({"": {row.name: [run]}}), "The score during training"),
        ]
    has_values = (Capabilities.OPTIMUM | Capabilities.VALUES) in solver_for(
        comparison.model
    ).capabilities
    if row.actor and row.exact and has_values:
        losses = exact.regret(comparison.model, row.actor)
        parts += [
            _tag("h2", f"Where {row.name} loses"),
            _list(losses.worst(5)),
            _picture(regret.figure(losses), "The states that lose most"),
        ]
    return parts


def _inputs(comparison: Standings) -> list[str]:
    model = comparison.model
    values = {name: getattr(model, name) for name in type(model).model_fields}
    fields, sources = type(model).model_fields, origins(model)
    rows = [
        [name, f"{text.number(value):.400}", sources[name], fields[name].description or ""]
        for name, value in values.items()
        if value is not None and name not in irrelevant(model)
    ]
    table = _table(["field", "value", "source", "meaning"], rows, "words")
    marked = table.replace(_tag("td", FROM_PRESET), _tag("td", FROM_PRESET, "unasked"))
    return [_tag("h2", "Inputs"), marked]


def write_report(comparison: Standings, path: str | os.PathLike[str]) -> Path:
    title = f"Maintenance report: {comparison.model.slug().replace('-', ' ')}"
    own = [
        part
        for row in comparison.rows
        if row.kind == "policy"
        for part in _own_policy(comparison, row)
    ]
    cautions = [
        *text.warnings(comparison.warnings),
        preset_notice(comparison.model, irrelevant(comparison.model)),
    ]
    cautions += solver_for(comparison.model).tick_notes
    best = comparison.best
    action = [f"The best policy here is {best.name}."]
    if best.actor and comparison.model.declared.criterion.per_time:
        action = [headline(comparison.model, best.actor)]
    elif comparison.solved:
        action = ["The optimal policy is given below."]
    body = [
        _tag("h1", title),
        _tag("p", " ".join([*action, *comparison._on_savings()]), "lead"),
        _tag("p", " ".join([*comparison._on_cost(), *comparison._on_checks()])),
        *(_tag("p", warning, "warning") for warning in cautions if warning),
        *_failures(comparison),
        *_fits(comparison),
        *_policy(comparison),
        *_timing(comparison),
        *_comparison(comparison),
        *_costs(comparison),
        *_sample_run(comparison),
        *own,
        *_inputs(comparison),
        _tag("p", f"Made by maintgym {__version__}.", "note"),
    ]
    style = resources.files("maintgym.studies").joinpath("report.css").read_text()
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    )
    head += f"{_tag('title', title)}<style>\n{style}</style>"
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head>'
    return write_atomically(
        path, page + "<body><main>\n" + "\n".join(body) + "\n</main></body></html>\n"
    )
