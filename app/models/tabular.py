"""How a table's policies are shown. Nothing is known of what its states and actions mean."""

import itertools

import numpy as np

from maintgym.envs.core.labels import action_label, state_label
from maintgym.envs.models.tabular import Tabular
from maintgym.envs.simulation.actor import likeliest_actions
from maintgym.envs.simulation.policies import Act
from maintgym.exact.lookup import solver_for
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Slice, SliceAxis
from maintgym.explain.text import table

MOST_STATES = 12
MOST_LISTED = 1000
ARRAYS = (
    "transitions",
    "costs",
    "initial",
    "allowed_actions",
    "terminal",
    "durations",
    "failures",
    "origin",
)
"""The fields that a report leaves out, since no page could show them."""
MOST_VALUES = 60
"""Along one axis of a picture."""


def _commonest(model: Tabular, policy: Act, most: int) -> tuple[list[tuple[str, str]], int]:
    """Return the states that a policy meets most, each with its action; and how many it meets."""
    parts = zip(*solver_for(model).decisions(policy), strict=True)
    observations, actions, weights = map(np.concatenate, parts)
    rows = np.sort(np.argsort(-weights, kind="stable")[:most])
    cases = [(state_label(model, observations[k]), action_label(model, actions[k])) for k in rows]
    return cases, len(weights)


def _stretches(model: Tabular, policy: Act) -> list[str]:
    """Say what a policy does on each stretch of the grid that has one action."""
    rows = np.unique(model.known_rows(np.flatnonzero(~model.terminal))[:, :1], axis=0)
    labels = [action_label(model, action) for action in likeliest_actions(model, policy, rows)]
    values = rows[:, 0]
    edges = [values[0], *(values[1:] + values[:-1]) / 2, values[-1]]
    name = model.features[0].name.replace("_", " ")
    lines = []
    first = 0
    for label, stretch in itertools.groupby(labels):
        last = first + len(list(stretch))
        lines.append(f"With {name} from {edges[first]:.3g} to {edges[last]:.3g}, {label}.")
        first = last
    return lines


def sentences(model: Tabular, policy: Act) -> list[str]:
    """Say what a policy does: by stretches of a lone continuous number, or where it is most."""
    if len(model.features) == 1 and model.interface.observations.continuous:
        return _stretches(model, policy)
    cases, count = _commonest(model, policy, MOST_STATES)
    lines = [f"{state.capitalize()}: {action}." for state, action in cases]
    if count > len(cases):
        lines.append(f"Those are the commonest of the {count:,} cases that the policy meets.")
    return lines


def whole_policy(model: Tabular, policy: Act) -> str:
    """Return a table of the states that a policy meets, with its action in each."""
    cases, count = _commonest(model, policy, MOST_LISTED)
    notes = [f"These are the commonest of {count:,} cases."] if count > len(cases) else []
    return table("", ["state", "action"], [list(case) for case in cases], notes, left=2)


def slices(model: Tabular) -> list[Slice]:
    """Draw over the two parts of an observation that take most values.

    The other parts are as they are at the start. Only observations that can occur are drawn.
    """
    live = np.flatnonzero(model.reachable & ~model.terminal)
    periods = np.arange(model.declared.horizon or 1)
    periods = periods[:: -(-len(periods) // MOST_VALUES)]
    rows = model.known_rows(np.tile(live, len(periods)), np.repeat(periods, len(live)))
    rows = rows[:, : len(model.features)]
    start = model.known_rows(model.initial.argmax()[None])[0, : len(model.features)]

    values = [np.unique(column) for column in rows.T]
    drawn = sorted(range(len(values)), key=lambda column: -len(values[column]))[:2]
    held = [column for column in range(len(values)) if column not in drawn]
    axes = [values[column][:: -(-len(values[column]) // MOST_VALUES)] for column in drawn]
    names = [model.features[column].name for column in drawn]
    if len(drawn) == 1:
        axes.append(np.zeros(1))
        names.append("")

    observations = np.tile(start, (len(axes[1]), len(axes[0]), 1))
    possible = np.zeros(observations.shape[:2], bool)
    rows = rows[(rows[:, held] == start[held]).all(axis=1)]
    for column, axis in zip(drawn, axes, strict=False):
        rows = rows[np.isin(rows[:, column], axis)]
    x = axes[0].searchsorted(rows[:, drawn[0]])
    y = axes[1].searchsorted(rows[:, drawn[-1]]) if len(drawn) > 1 else 0 * x
    observations[y, x], possible[y, x] = rows, True
    title = ", ".join(f"{model.features[column].name} {start[column]:g}" for column in held[:3])
    x_axis, y_axis = map(SliceAxis, names, axes)
    return [Slice(title=title, x=x_axis, y=y_axis, observations=observations, possible=possible)]


PRESENTATION = Presentation[Tabular](
    sentences=sentences, slices=slices, whole_policy=whole_policy, irrelevant=lambda _: ARRAYS
)
