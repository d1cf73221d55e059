"""How one model's policies are shown: in sentences, and drawn on slices of the state space.

The defaults are here. A model's own way is in `maintgym.models`.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces

from maintgym.envs import catalog
from maintgym.envs.core.labels import action_label
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.simulation.policies import Act
from maintgym.exact.results import PmCurve
from maintgym.explain import text
from maintgym.explain.next_steps import Adviser
from maintgym.explain.sentences import is_at_once, period_by_period, policy_table

M = TypeVar("M", bound=Model)

Axis = tuple[str, np.ndarray]
BRIEF_WORDS = 80


OF_REFUSALS = (
    *("refusals", "reschedule_cost", "shutdown_cost", "reschedule", "shutdown"),
    *("retry-then-force", "ignore-unavailability", "retry_interval"),
)
"""What cannot matter to a machine that is always free."""


@dataclass(frozen=True)
class Slice:
    """A grid of states. `observations` and `possible` have shape (y, x, ...)."""

    title: str
    x: Axis
    y: Axis
    observations: np.ndarray
    possible: np.ndarray | bool = True


def grid_slice(
    model: Model, title: str, x: Axis, y: Axis, possible: np.ndarray | bool = True, **fixed: float
) -> Slice:
    """The slice over two state fields, with the others fixed."""
    observations = model.observe(**{x[0]: x[1], y[0]: y[1][:, None]}, **fixed)
    return Slice(title, x, y, observations, possible)


def at_most(count: int, stop: float, step: float = 1) -> np.ndarray:
    """Multiples of `step` below `stop`, evenly thinned to at most `count` of them."""
    total = max(1, int(np.ceil(stop / step - 1e-9)))
    return np.arange(0, total, -(-total // count)) * step


class Cells(NamedTuple):
    """How a batch of actions is drawn."""

    colours: np.ndarray
    """Each action's place in `legend`."""
    legend: tuple[str, ...]
    amounts: np.ndarray | None = None
    """A number to write in each cell, or NaN for none."""


def first_two_fields(model: Model) -> list[Slice]:
    """For a model with no slices of its own: its first two single fields, with the rest at 0."""
    axes = [
        (f.name, at_most(60, f.high + f.grain * (f.name != "period"), f.grain))
        for f in model.features
        if not (f.size or f.derived)
    ]
    if len(axes) > 1:
        return [grid_slice(model, "", axes[0], axes[1])]
    return [line_slice(model, axis) for axis in axes]


def line_slice(model: Model, x: Axis) -> Slice:
    return Slice("", x, ("", np.zeros(1)), model.observe(**{x[0]: x[1][None]}))


def by_action(model: Model, actions: np.ndarray) -> Cells:
    """For a model with no colours of its own: one for each action."""
    if isinstance(model.action_space(), spaces.Discrete):
        count = max(len(model.operations), int(actions.max()) + 1)
        return Cells(actions, tuple(action_label(model, np.array(a)) for a in range(count)))
    listed, colours = np.unique(actions.round(1), axis=0, return_inverse=True)
    return Cells(colours, tuple(action_label(model, action) for action in listed))


@dataclass(frozen=True)
class Presentation(Generic[M]):
    """The defaults suit any model that steps through periods."""

    sentences: Callable[[M, Act], list[str]] = period_by_period
    """A policy in a few plain sentences."""
    slices: Callable[[M], list[Slice]] = first_two_fields
    """The states on which a policy is drawn."""
    cells: Callable[[M, np.ndarray], Cells] = by_action
    """The colours and numbers for a batch of actions."""
    advice: Adviser[M] = field(default_factory=Adviser)
    """What to do next with machines in given states."""
    pm_curve: Callable[[Any, Any], PmCurve] | None = None
    """Of a solver, with the rule's other parameters tuned by a second solver."""
    irrelevant: Callable[[M], Collection[str]] = lambda _: ()
    """The fields, state fields, kinds of cost, rules and parameters that cannot matter."""
    headline: Callable[[M, Act], str] | None = None
    """What to do, in a sentence. By default it is the first of `sentences`."""


def presentation_of(model: Model) -> Presentation[Any]:
    parts = catalog.parts(type(model), "maintgym.models")
    return next((part.PRESENTATION for part in parts), Presentation())


def explain(model: Model, policy: Act) -> list[str]:
    return presentation_of(model).sentences(model, policy)


def headline(model: Model, policy: Act) -> str:
    own = presentation_of(model).headline
    return own(model, policy) if own else explain(model, policy)[0]


def in_brief(model: Model, policy: Act, sentences: list[str]) -> list[str]:
    """The policy's `sentences` if they are few, and else what to do first."""
    if len(" ".join(sentences).split()) <= BRIEF_WORDS:
        return sentences
    more = "Add --policy to print the whole policy, or --plot FILE to draw it."
    return [headline(model, policy), more]


def in_full(model: Model, policy: Act, sentences: list[str]) -> list[str]:
    by_period = presentation_of(model).sentences is period_by_period
    return [policy_table(model, policy)] if by_period else sentences


def irrelevant(model: Model) -> Collection[str]:
    return presentation_of(model).irrelevant(model)


def parameters(model: Model, values: Mapping[str, Any]) -> str:
    """A rule's parameters, as a list in words."""

    def written(name: str, value: Any) -> str:
        at_once = name == "retry_interval" and is_at_once(model, value)
        return "retry at once" if at_once else text.parameters({name: value})

    hidden = irrelevant(model)
    return ", ".join(written(name, value) for name, value in values.items() if name not in hidden)


def present_value(model: Model, cost: float) -> dict[str, float]:
    """As an entry for a result's data, if a renewal model is discounted."""
    if isinstance(model, RenewalModel) and model.discount_rate:
        return {"present_value": model.present_value(cost)}
    return {}


def present_value_sentences(model: Model, cost: float, rough: bool = False) -> list[str]:
    figures = (
        f"about {text.figure(value, 2)}" if rough else text.figure(value, 6)
        for value in present_value(model, cost).values()
    )
    return [
        f"That is a present value of {figure}, for a new machine onwards." for figure in figures
    ]
