"""How one model's policies are shown. A model's own way is in `maintgym.models`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.scoring.policies import Act
from maintgym.explain.sentences import period_by_period
from maintgym.explain.slices import Cells, Slice, by_action, first_two_fields

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Presentation(Generic[M]):
    """The defaults suit any model that steps through periods."""

    sentences: Callable[[M, Act], list[str]] = period_by_period
    """A policy in a few plain sentences."""
    slices: Callable[[M], list[Slice]] = first_two_fields
    """The states on which a policy is drawn."""
    cells: Callable[[M, np.ndarray], Cells] = by_action
    """The colours and numbers for a batch of actions."""


def presentation_of(model: Model) -> Presentation[Any]:
    parts = catalog.parts(type(model), "maintgym.models")
    return next((part.PRESENTATION for part in parts), Presentation())


def explain(model: Model, policy: Act) -> list[str]:
    return presentation_of(model).sentences(model, policy)


def cost_meaning(model: Model) -> str:
    if model.renewal:
        return "cost per unit of time"
    return "expected total cost" if model.gamma == 1 else "expected discounted cost"
