"""Policies in sentences. The solver says which decisions a policy makes, and how often."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from maintgym.envs.core.labels import Reading, action_label, readings
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.files.fits import time_unit_of
from maintgym.envs.simulation.policies import Act
from maintgym.exact.lookup import solver_for
from maintgym.exact.renewal.age_based import AgeBasedSolver
from maintgym.exact.renewal.paths import decision_path
from maintgym.exact.results import Decisions
from maintgym.explain.text import figure, table

# These keep an explanation to about a screen.
MOST_PERIODS = 14
RARE, UNREACHED = 0.02, 1e-6
MOST_AGES, AGES_SHOWN = 12, 8
LEAST_RUN = 4
"""So many evenly spaced ages are given by their spacing."""


def period_by_period(model: Model, policy: Act) -> list[str]:
    """A line for each period, over the states that are not rare in it."""
    lines: list[str] = []
    for period, decisions in enumerate(solver_for(model).decisions(policy)):
        if period == MOST_PERIODS:
            end = f", to period {model.declared.horizon}" if model.declared.horizon else ""
            return [*lines, f"And so on{end}."]
        cases = (f"{state}: {action}." for state, action in _cases(model, decisions, RARE))
        lines.append(f"Period {period + 1}. {' '.join(cases)}")
    return [*lines, f"States with a probability under {RARE:.0%} are left out."]


def policy_table(model: Model, policy: Act) -> str:
    """A row for each period and range of states that the policy reaches."""
    rows = [
        [str(period), state.lower(), action]
        for period, decisions in enumerate(solver_for(model).decisions(policy), start=1)
        for state, action in _cases(model, decisions, UNREACHED)
    ]
    note = "States that are reached less than once in a million episodes are left out."
    return table("", ["period", "state", "action"], rows, [note], left=3)


def _cases(model: Model, decisions: Decisions, rare: float) -> Iterator[tuple[str, str]]:
    """States that differ by 1 in their first field, and share an action, are joined in a range."""
    observations, actions, weights = decisions
    runs: dict[tuple[Reading, tuple[Reading, ...], str], list[list[float]]] = {}
    for row in np.flatnonzero(weights >= min(rare * weights.sum(), weights.max())):
        fields = [part for part in readings(model, observations[row]) if part.name != "period"]
        first, *rest = fields or [Reading("always")]
        action = action_label(model, actions[row])
        if len(first.values) != 1:
            runs[first, tuple(rest), action] = [[]]
            continue
        spans = runs.setdefault((first._replace(values=()), tuple(rest), action), [])
        if spans and spans[-1][-1] == first.values[0] - 1:
            spans[-1][1:] = first.values
        else:
            spans.append(list(first.values))
    for (first, others, action), spans in runs.items():
        for span in spans:
            name = f"{first.name.capitalize()} {' to '.join(f'{end:g}' for end in span)}".strip()
            yield ", ".join(map(str, (first._replace(name=name), *others))), action


def by_age(model: RenewalModel, policy: Act, templates: Mapping[str, str]) -> list[str]:
    """`templates` has a sentence for each operation but `leave`, with a place for its ages."""
    solver = solver_for(model)
    assert isinstance(solver, AgeBasedSolver)
    steps = decision_path(solver, policy)
    if steps.weight.min() < 1:
        return ["The policy draws its actions at random."]
    events = solver.interventions(steps, least_probability=1e-6, most=5_000)
    if not len(events.age):
        return ["Never maintain: run the machine to failure."]
    lines = []
    for number, name in enumerate(model.operation_names):
        if len(ages := events.age[events.operation == number]):
            goes_on = (steps.age[steps.operation == number] > ages[-1]).any()
            listed = _listed(model, ages, bool(goes_on))
            lines.append(templates[name].format(f"age{'s' * (len(ages) > 1)} {listed}"))
    return [*lines, "Repair the machine if it fails first."]


def with_unit(model: Model, time: float) -> str:
    """Such as "220 days", where a fit has shown the unit."""
    unit = time_unit_of(model)
    return figure(time) + (f" {unit}{'' if time == 1 else 's'}" if unit else "")


def is_at_once(model: Model, wait: float) -> bool:
    """Whether a wait is at the floor that stands for none, as near as tuning finds that."""
    return isinstance(model, RenewalModel) and wait <= 1.5 * model.shortest_wait


def _even_runs(model: RenewalModel, ages: np.ndarray) -> Iterator[np.ndarray]:
    """Each age by itself, or with those that follow it at even gaps."""
    while len(ages):
        gaps = np.diff(ages)
        even = np.isclose(
            gaps, gaps[:1], rtol=0.02 * model.continuous, atol=model.shortest_wait / 2
        )
        count = 1 + int(np.append(even, False).argmin())
        count = count if count >= LEAST_RUN else 1
        yield ages[:count]
        ages = ages[count:]


def _listed(model: RenewalModel, ages: np.ndarray, goes_on: bool) -> str:
    """`goes_on` says that there are later ages, which are too unlikely to matter."""
    runs, shown = list(itertools.islice(_even_runs(model, ages), MOST_AGES + 1)), []
    for run in runs:
        words = with_unit(model, run[0]) if run is runs[0] else figure(run[0])
        if len(run) > 1:
            gap = float(np.diff(run).mean())
            spacing = "again at once" if is_at_once(model, gap) else f"every {figure(gap, 3)}"
            end = (
                f" up to {figure(run[-1])}"
                if gap > model.tick / 100
                else f" up to {len(run):,} times"
            )
            words = f"from {words}, {spacing}{'' if goes_on and run is runs[-1] else end}"
        shown.append(words)
    between = "; " if any("," in words for words in shown) else ", "
    if len(runs) > MOST_AGES:
        rest = f"and so on to {figure(ages[-1])} ({len(ages):,} in all)"
        return f"{between.join(shown[:AGES_SHOWN])} {rest}"
    return " and ".join([between.join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)
