"""Policies in sentences. The solver says which decisions a policy makes, and how often.

`Decisions` has a row for each state of one period: its observation, its action, and its probability
as a weight. A `Reading` is one state field as it is shown, with its name and values. In an
age-based model, the operation `leave` does nothing until the next decision.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.labels import Reading, action_label, readings
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.simulation.policies import Act
from maintgym.exact.lookup import solver_for
from maintgym.exact.renewal.age_based import AgeBasedSolver
from maintgym.exact.renewal.paths import decision_path
from maintgym.exact.results import Decisions
from maintgym.explain.text import figure, table
from maintgym.explain.units import with_unit

# These keep an explanation to about a screen.
MOST_PERIODS = 14
RARE = 0.02
"""A state with a smaller probability in its period is left out of the sentences."""
MOST_RUNS = 12
"""A list of ages with more runs than this is cut to its first `RUNS_SHOWN`."""
RUNS_SHOWN = 8
LEAST_RUN = 4
"""So many evenly spaced ages are a run, which is given by its spacing."""

UNREACHED = 1e-6
"""A state with a smaller probability is left out even of a table, or of a list of ages."""
MOST_INTERVENTIONS = 5_000
"""A policy by age is followed for at most this many operations."""


# Policies of models that step through periods.


def period_by_period(model: Model, policy: Act) -> list[str]:
    """Describe a policy in a line for each period, over the states that are not rare in it."""
    lines: list[str] = []
    for period, decisions in enumerate(solver_for(model).decisions(policy)):
        if period == MOST_PERIODS:
            end = f", to period {model.declared.horizon}" if model.declared.horizon else ""
            return [*lines, f"And so on{end}."]
        cases = (f"{state}: {action}." for state, action in _cases(model, decisions, RARE))
        lines.append(f"Period {period + 1}. {' '.join(cases)}")
    return [*lines, f"States with a probability under {RARE:.0%} are left out."]


def policy_table(model: Model, policy: Act) -> str:
    """Tabulate a policy, in a row for each period and range of states that it reaches."""
    rows = [
        [str(period), state.lower(), action]
        for period, decisions in enumerate(solver_for(model).decisions(policy), start=1)
        for state, action in _cases(model, decisions, UNREACHED)
    ]
    note = "States that are reached less than once in a million episodes are left out."
    return table("", ["period", "state", "action"], rows, [note], left=3)


class _Case(NamedTuple):
    """States that share an action, and differ at most in the number of their first field."""

    first: Reading
    """The first field, without its value if that is one number."""
    others: tuple[Reading, ...]
    action: str


def _cases(model: Model, decisions: Decisions, rare: float) -> Iterator[tuple[str, str]]:
    """Yield each range of states in words, with its action, for the `decisions` of one period.

    States that differ by 1 in their first field, and share an action, are joined in a range. Those
    with a probability under `rare` are left out, unless none is likelier.
    """
    weights = decisions.weights
    least_weight = min(rare * weights.sum(), weights.max())

    # A range lists its two ends, or its only value. It is empty if the field is not one number.
    ranges: dict[_Case, list[list[float]]] = {}
    for row in np.flatnonzero(weights >= least_weight):
        parts = readings(model, decisions.observations[row])
        first, *others = [part for part in parts if part.name != "period"] or [Reading("always")]
        action = action_label(model, decisions.actions[row])
        case = _Case(first=first, others=tuple(others), action=action)
        if len(first.values) != 1:
            ranges[case] = [[]]
            continue
        (value,) = first.values
        so_far = ranges.setdefault(case._replace(first=first._replace(values=())), [])
        if so_far and so_far[-1][-1] == value - 1:
            so_far[-1] = [so_far[-1][0], value]
        else:
            so_far.append([value])

    for case, its_ranges in ranges.items():
        for ends in its_ranges:
            numbers = " to ".join(f"{end:g}" for end in ends)
            named = case.first._replace(name=f"{case.first.name.capitalize()} {numbers}".strip())
            yield ", ".join(map(str, (named, *case.others))), case.action


# Policies of age-based models.


def by_age(model: RenewalModel, policy: Act, templates: Mapping[str, str]) -> list[str]:
    """Describe a policy by the ages at which it does each operation.

    `templates` has a sentence for each operation but `leave`, with a place for its ages.
    """
    solver = solver_for(model).unlimited
    assert isinstance(solver, AgeBasedSolver)
    steps = decision_path(solver, policy)
    # A step's weight is the probability that the policy's own draws lead to it.
    if steps.weight.min() < 1:
        return ["The policy draws its actions at random."]
    events = solver.interventions(steps, least_probability=UNREACHED, most=MOST_INTERVENTIONS)
    if not len(events.age):
        return ["Never maintain: run the machine to failure."]

    lines = []
    for number, name in enumerate(model.operation_names):
        ages = events.age[events.operation == number]
        if not len(ages):
            continue
        goes_on = bool((steps.age[steps.operation == number] > ages[-1]).any())
        noun = "ages" if len(ages) > 1 else "age"
        lines.append(templates[name].format(f"{noun} {_list_ages(model, ages, goes_on)}"))
    return [*lines, "Repair the machine if it fails first."]


def is_at_once(model: Model, wait: float) -> bool:
    """Return whether a wait is at the floor that stands for none, as near as tuning finds that."""
    return isinstance(model, RenewalModel) and wait <= 1.5 * model.shortest_wait


def _even_runs(model: RenewalModel, ages: np.ndarray) -> Iterator[np.ndarray]:
    """Split `ages` into runs: each age by itself, or with those that follow it at even gaps."""
    tolerance = 0.02 if model.continuous else 0.0  # unrounded waits are never quite equal
    while len(ages):
        gaps = np.diff(ages)
        is_like_first = np.isclose(gaps, gaps[:1], rtol=tolerance, atol=model.shortest_wait / 2)
        even_gaps = int(np.append(is_like_first, False).argmin())
        count = even_gaps + 1 if even_gaps + 1 >= LEAST_RUN else 1
        yield ages[:count]
        ages = ages[count:]


def _list_ages(model: RenewalModel, ages: np.ndarray, goes_on: bool) -> str:
    """List `ages` in words, such as "12 days and from 20, every 2 up to 40".

    `goes_on` says that there are later ages, which are too unlikely to matter.
    """
    runs = list(itertools.islice(_even_runs(model, ages), MOST_RUNS + 1))
    phrases = []
    for run in runs:
        start = with_unit(model, run[0]) if run is runs[0] else figure(run[0])
        if len(run) == 1:
            phrases.append(start)
        else:
            is_open = goes_on and run is runs[-1]
            phrases.append(f"from {start}, {_spacing(model, run, is_open)}")

    separator = "; " if any("," in phrase for phrase in phrases) else ", "
    if len(runs) > MOST_RUNS:
        rest = f"and so on to {figure(ages[-1])} ({len(ages):,} in all)"
        return f"{separator.join(phrases[:RUNS_SHOWN])} {rest}"
    if len(phrases) == 1:
        return phrases[0]
    return f"{separator.join(phrases[:-1])} and {phrases[-1]}"


def _spacing(model: RenewalModel, run: np.ndarray, is_open: bool) -> str:
    """Say how a run of even ages is spaced and, unless it `is_open`, where it ends."""
    gap = float(np.diff(run).mean())
    spacing = "again at once" if is_at_once(model, gap) else f"every {figure(gap, 3)}"
    if is_open:
        return spacing
    if gap > model.tick / 100:
        return f"{spacing} up to {figure(run[-1])}"
    return f"{spacing} up to {len(run):,} times"  # its last age would read much as its first
