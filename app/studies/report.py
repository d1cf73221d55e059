"""A comparison as one self-contained HTML page.

Each section is a function that gives the section's HTML elements, or none if it does not apply.
"""

import itertools
import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from maintgym import exact
from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.labels import Reading, action_label, readings
from maintgym.envs.core.model import Model
from maintgym.envs.engine.kernels import BY_KIND, COST, ELAPSED
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.summary import QUANTILES, Simulation
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.limited.frontier import frontier
from maintgym.exact.limited.solver import added_by_determinism
from maintgym.exact.lookup import solver_for
from maintgym.explain import text, units
from maintgym.explain.presentation import explain, headline, irrelevant, present_value
from maintgym.plots import costs, curves, failures, policies, regret
from maintgym.scenarios import FROM_PRESET, origins, preset_notice
from maintgym.studies.html import bullets, note, page, picture, table, tag
from maintgym.studies.report_fits import fit_sections
from maintgym.studies.savings import year_of
from maintgym.studies.standings import CURRENT, POLICY, RULE, Row, Standings
from maintgym.version import __version__

T = TypeVar("T")

SAMPLE_STEPS = 24
"""How many steps of a simulated run are shown."""
COMMONEST_COSTS = 3
"""How many costs are listed for a policy whose episodes have few different ones."""
WORST_STATES = 5
"""How many of the states in which a policy loses most are listed."""
IF_REFUSED = re.compile("attempt PM.* if refused")
"""An action's label that allows for a refusal. Where PM is never refused, it is just PM."""


def write_report(comparison: Standings, path: str | os.PathLike[str]) -> Path:
    """Write the page for a comparison on one model, and return its path."""
    title = f"Maintenance report: {comparison.model.slug().replace('-', ' ')}"
    body = [
        tag("h1", title),
        *_summary_section(comparison),
        *_failures_section(comparison),
        *fit_sections(comparison.model),
        *_policy_section(comparison),
        *_timing_section(comparison),
        *_table_section(comparison),
        *_frontier_section(comparison),
        *_by_kind_section(comparison),
        *_spread_section(comparison),
        *_sample_run_section(comparison),
        *_given_policy_sections(comparison),
        *_inputs_section(comparison.model),
        note(f"Made by maintgym {__version__}."),
    ]
    return write_atomically(path, page(title, body))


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
    yield tag("p", " ".join([action, *comparison._saving_sentences()]), "lead")
    yield tag("p", " ".join([*comparison._cost_sentences(), *comparison._check_sentences()]))

    cautions = [
        *text.warnings(comparison.warnings),
        preset_notice(model, irrelevant(model)),
        *solver_for(model).tick_notes,
    ]
    for caution in filter(None, cautions):
        yield tag("p", caution, "warning")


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
    yield tag("h2", "Failures a year")
    yield table(["policy", f"failures of one machine in {year.name}"], rows)


def _has_discounted_cycles(model: Model) -> bool:
    """Return whether this is a renewal model that discounts. Only those have a present value."""
    return bool(present_value(model, 0))


def _policy_section(comparison: Standings) -> Iterator[str]:
    """Give the best policy in words, and draw it beside those that were passed in."""
    model = comparison.model
    actor = comparison.followed.actor
    if actor is None:
        return
    yield tag("h2", "The policy")
    if comparison.followed is not comparison.best:
        added = added_by_determinism(comparison.followed.cost, comparison.best.cost)
        yield tag("p", f"The optimum tosses a coin, which this policy does not. {added}")
    yield bullets(explain(model, actor))
    pictured = comparison.pictured()
    if pictured:
        yield picture(model, policies.figure(model, pictured), "The action in each state")


def _timing_section(comparison: Standings) -> Iterator[str]:
    """Show how the cost depends on the time of PM, with the best time's interval if it has one."""
    sensitivity = comparison._sensitivity
    if sensitivity is None:
        return
    model = comparison.model
    curve = sensitivity.curve
    meaning = model.declared.criterion.meaning
    interval = None
    if sensitivity.ends:
        low, high = sensitivity.ends
        interval = low.value, high.value
    figure = costs.against_pm(
        curve, sensitivity.points(), sensitivity.near_best(), interval, meaning
    )

    remark = "Waits are not rounded to ticks here."
    if curve.rule not in irrelevant(model):
        remark += f" The curve is of the rule {curve.rule}, whose other parameters stay as tuned."
    if interval:
        remark += (
            " The interval allows for the fitted parameters, and not for a wrong model or cost."
        )

    yield tag("h2", f"How much the {sensitivity.name} matters")
    yield tag("p", " ".join(sensitivity.sentences()))
    yield picture(model, figure, f"The {meaning} against the {sensitivity.name}")
    yield note(remark)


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
        shown_state = ", ".join(_as_read(model, part) for part in state if part.name not in hidden)
        action = action_label(model, frame.actions[0])
        if "refusals" in hidden:
            action = IF_REFUSED.sub("do PM", action)
        rows.append([f"{clock:.5g}", shown_state, action, _step_cost(model, step_report)])
        clock += step_report[ELAPSED]

    yield tag("h2", "A sample run")
    yield tag("p", "The first steps of one simulated run of the policy above.")
    headings = [
        units.time_label(model, "time"),
        "state",
        "action",
        units.money_label(model, "cost"),
    ]
    yield table(headings, rows, "words")


def _as_read(model: Model, part: Reading) -> str:
    """Write a part of a state, with wear as the gauge reads it."""
    if part.name == "wear" and units.wear_noun(model) != "wear":
        values = tuple(units.as_read(model, wear) for wear in part.values)
        part = part._replace(name="reading", values=values, digits=5)
    return str(part)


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


def _units_note(model: Model) -> Iterator[str]:
    """Say what a table's costs are in, if the scenario names a unit or a currency."""
    meaning = units.money_label(model, units.cost_meaning(model))
    if meaning != model.declared.criterion.meaning:
        yield note(f"Each cost is a policy's {meaning}.")


def _table_section(comparison: Standings) -> Iterator[str]:
    """Give the comparison's own table, with its footnotes."""
    headings, cells = replace(comparison, rows=_merged_rows(comparison)).cells()
    counts = sorted({row.simulation.episodes for row in comparison.rows})
    episodes = " or ".join(f"{count:,}" for count in counts)

    yield tag("h2", "Comparison")
    yield from _units_note(comparison.model)
    yield table(headings, cells)
    yield from map(note, comparison._relevant_footnotes())
    yield note(f"The simulations have {episodes} episodes each, from one seed.")


def _frontier_section(comparison: Standings) -> Iterator[str]:
    """Draw the least cost against the failures, with each policy as a point."""
    model = comparison.model
    if not comparison.solved or math.isnan(comparison.best.failures):
        return
    points = _with_short_names(
        {row.name: (row.failures, row.cost) for row in _merged_rows(comparison)}
    )
    figure = failures.figure(model, frontier(solver_for(model)), points)
    yield tag("h2", "Cost against failures")
    yield picture(model, figure, "The least cost for each number of failures, and each policy")
    yield note(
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

    yield tag("h2", "Cost by kind")
    yield from _units_note(model)
    yield picture(model, figure, "Each policy's cost by kind")
    yield table(["policy", *kinds], rows)


def _spread_section(comparison: Standings) -> Iterator[str]:
    """Show how the cost of one episode varies under each policy."""
    yield tag("h2", "Spread of cost")
    smoothing = comparison.model.declared.smoothing
    if smoothing:
        yield tag("p", smoothing.note, "warning")
        if smoothing.hides_tail:
            return

    criterion = comparison.model.declared.criterion
    episode = criterion.episode
    caption = f"The {units.money_label(comparison.model, f'cost of one {episode}')}."
    if criterion.per_time:
        caption += " Cycles differ in length, so a costlier cycle need not mean a costlier policy."
        if _has_discounted_cycles(comparison.model):
            caption += " Discounting is simulated by cutting cycles short at random."

    runs = {row.name: row.simulation for row in _merged_rows(comparison)}
    figure = costs.spread(_with_short_names(runs), episode)

    yield tag("p", caption)
    yield from _spread_table(runs)
    yield picture(comparison.model, figure, f"The share of {episode}s above each cost")


def _spread_table(runs: dict[str, Simulation]) -> Iterator[str]:
    """Give each policy's quantiles. Where those repeat, give its few costs with their shares."""
    quantiles = {
        name: [f"{cost:.5g}" for cost in run.quantiles.values()] for name, run in runs.items()
    }
    varied = [name for name, cells in quantiles.items() if len(set(cells)) >= len(cells) - 1]
    if varied:
        headings = ["policy", *(f"{level:.0%}" for level in QUANTILES), "mean of worst 5%"]
        rows = [[name, *quantiles[name], f"{runs[name].worst_mean:.5g}"] for name in varied]
        yield table(headings, rows)

    lines = []
    for name, run in runs.items():
        if name in varied:
            continue
        values, counts = np.unique(run.episode_costs, return_counts=True)
        commonest = np.sort(np.argsort(-counts)[:COMMONEST_COSTS])
        shares = counts / counts.sum()
        parts = (f"{text.figure(values[at])} in {100 * shares[at]:.3g}%" for at in commonest)
        rest = ", and others in the rest" if len(values) > COMMONEST_COSTS else ""
        lines.append(f"{name}: {', '.join(parts)}{rest}.")
    if lines:
        yield bullets(lines)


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
            yield tag("h2", f"Learning curve of {row.name}")
            yield picture(
                model, curves.figure({"": {row.name: [run]}}), "The score during training"
            )
        if row.actor and not row.is_sampled and has_values:
            losses = exact.regret(model, row.actor)
            yield tag("h2", f"Where {row.name} loses")
            yield bullets(losses.worst(WORST_STATES))
            yield picture(model, regret.figure(losses), "The states that lose most")


# What the model was built from.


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
    listed = table(["field", "value", "source", "meaning"], rows, "words")

    yield tag("h2", "Inputs")
    labels = units.time_label(model, "time"), units.money_label(model, "money")
    if labels != ("time", "money"):
        yield note(f"The fields have one unit of {' and one of '.join(labels)}.")
    yield listed.replace(tag("td", FROM_PRESET), tag("td", FROM_PRESET, "unasked"))
