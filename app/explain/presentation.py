"""How one model's policies are shown: in sentences, and drawn on slices of the state space.

A `Presentation` holds the functions that do so. A model's own is in `maintgym.models`, and any
other model gets the defaults.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.simulation.policies import Act
from maintgym.exact.results import PmCurve
from maintgym.explain import text
from maintgym.explain.next_steps import Adviser
from maintgym.explain.sentences import is_at_once, period_by_period, policy_table
from maintgym.explain.slices import Cells, Slice, default_cells, default_slices

if TYPE_CHECKING:  # it loads SciPy's statistics, which most models never need
    from maintgym.envs.core.distributions import Distribution

M = TypeVar("M", bound=Model)

BRIEF_WORDS = 80
"""A policy that takes more words than this is given in brief by its headline."""

REFUSAL_TERMS = (
    *("refusals", "reschedule_cost", "shutdown_cost", "reschedule", "shutdown"),
    *("retry-then-force", "ignore-unavailability", "retry_interval"),
)
"""The fields, kinds of cost, rules and parameters that matter only if PM can be refused."""


class AgeReplacement(NamedTuple):
    """A model as plain age replacement, in which PM and repairs both renew."""

    lifetime: "Distribution"
    pm_cost: float
    cm_cost: float


@dataclass(frozen=True, kw_only=True)
class Presentation(Generic[M]):
    """How one model's policies are shown. The defaults suit any model that has periods."""

    sentences: Callable[[M, Act], list[str]] = period_by_period
    """A policy in a few plain sentences."""
    slices: Callable[[M], list[Slice]] = default_slices
    """The states on which a policy is drawn."""
    cells: Callable[[M, np.ndarray], Cells] = default_cells
    """The colours and numbers for a batch of actions."""
    advice: Adviser[M] = field(default_factory=Adviser)
    """What to do next with machines in given states."""
    pm_curve: Callable[[Any, Any], PmCurve] | None = None
    """A rule's cost against the age or the wear at which PM falls due. It takes the solver that
    gives the costs, and one that tunes the rule's other parameters."""
    irrelevant: Callable[[M], Collection[str]] = lambda _: ()
    """The fields, state fields, kinds of cost, rules and parameters that cannot matter."""
    headline: Callable[[M, Act], str] | None = None
    """What to do, in a sentence. By default it is the first of `sentences`."""
    whole_policy: Callable[[M, Act], str] | None = None
    """All of a policy as a table, where `sentences` give only a part."""
    age_replacement: Callable[[M], AgeReplacement | None] = lambda _: None
    """The model in that simplest form, if it has one, for costing it under the records' curve."""


def presentation_of(model: Model) -> Presentation[Any]:
    """Return the presentation of this model or of one that it extends, or else the default."""
    parts = catalog.parts(type(model), "maintgym.models")
    return next((part.PRESENTATION for part in parts), Presentation())


def explain(model: Model, policy: Act) -> list[str]:
    """Return the policy in a few plain sentences."""
    return presentation_of(model).sentences(model, policy)


def headline(model: Model, policy: Act) -> str:
    """Say in one sentence what the policy does."""
    own = presentation_of(model).headline
    return own(model, policy) if own else explain(model, policy)[0]


def in_brief(model: Model, policy: Act, sentences: list[str]) -> list[str]:
    """Return the policy's `sentences` if they are short, and else its headline and a hint."""
    if len(" ".join(sentences).split()) <= BRIEF_WORDS:
        return sentences
    more = "Add --policy to print the whole policy, or --plot FILE to draw it."
    return [headline(model, policy), more]


def in_full(model: Model, policy: Act, sentences: list[str]) -> list[str]:
    """Return the whole policy: a table if it is told by period, and else its `sentences`."""
    if whole_policy := presentation_of(model).whole_policy:
        return [whole_policy(model, policy)]
    by_period = presentation_of(model).sentences is period_by_period
    return [policy_table(model, policy)] if by_period else sentences


def irrelevant(model: Model) -> Collection[str]:
    """Return the names of all that cannot matter to this model, and so is left out of results."""
    return presentation_of(model).irrelevant(model)


def parameters(model: Model, values: Mapping[str, Any]) -> str:
    """List a rule's parameters in words, without those that cannot matter to the model."""
    hidden = irrelevant(model)
    parts = []
    for name, value in values.items():
        if name in hidden:
            continue
        if name == "retry_interval" and is_at_once(model, value):
            parts.append("retry at once")
        else:
            parts.append(text.parameters({name: value}))
    return ", ".join(parts)


def present_value(model: Model, cost: float) -> dict[str, float]:
    """Return the present value of a `cost` rate, as an entry for a result's data.

    There is no entry unless the model is a renewal model with discounting.
    """
    if isinstance(model, RenewalModel) and model.discount_rate:
        return {"present_value": model.present_value(cost)}
    return {}


def present_value_sentences(model: Model, cost: float, rough: bool = False) -> list[str]:
    """Return a sentence on the present value of a `cost` rate, if the model gives it one.

    A `rough` cost is known to only about two figures.
    """
    value = present_value(model, cost).get("present_value")
    if value is None:
        return []
    figure = f"about {text.figure(value, 2)}" if rough else text.figure(value, 6)
    return [f"That is a present value of {figure}, for a new machine onwards."]


def failures_meaning(model: Model) -> str:
    """Return what a model's count of failures is, in words."""
    return model.declared.criterion.meaning.replace("total ", "").replace("cost", "failures")


def objective(model: Model) -> str:
    """Return what a model's cost is, in words, with any limit on its failures."""
    meaning = model.declared.criterion.meaning
    limit = model.declared.max_failures
    if limit is None:
        return meaning
    return f"{meaning}, with at most {limit:g} {failures_meaning(model)}"
