"""What the exact methods return."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from maintgym.envs.scoring.policies import Policy


class BoundWarning(UserWarning):
    """A result leans on a bound of the model, such as `max_interval`, and would move with it."""


@dataclass(frozen=True)
class Solution:
    """A policy with its cost."""

    cost: float
    error: float
    """An estimate of the numerical error in `cost`; its standard error if `simulated`."""
    policy: Policy = field(repr=False)
    parameters: dict[str, Any] = field(default_factory=dict)
    """A rule's parameters, as `exact.rule` takes them."""
    notes: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    """Further results of a rule, listed on the model's page."""
    simulated: bool = False
    leans_on: str | None = field(default=None, repr=False)
    """The field whose bound the policy presses against."""


@dataclass(frozen=True)
class Evaluation:
    """A policy's exact cost, and how far that is above the optimum."""

    cost: float
    error: float
    gap: float
    """A fraction of the optimum: 0.01 is 1%."""
    optimum: float
    optimum_error: float


@dataclass(frozen=True)
class Bound:
    """No policy costs less than `cost`."""

    cost: float
    error: float
    method: str


class Estimate(NamedTuple):
    cost: float
    error: float


class Losses(NamedTuple):
    """A policy's cost above the optimum, one row for each state that it visits."""

    observations: np.ndarray
    actions: np.ndarray
    visits: np.ndarray
    losses: np.ndarray


def relative_gap(cost: float, optimum: float) -> float:
    if optimum > 0:
        return cost / optimum - 1
    return math.inf if cost > 0 else 0.0


def gap_at_most(cost: float, stderr: float, bound: float) -> float:
    """For a simulated cost: from a lower bound to the top of the 95% interval."""
    return relative_gap(cost + 1.96 * stderr, bound)


def by_state(states: np.ndarray, rows: Losses) -> Losses:
    """Sum the rows that share a state. The row that loses most speaks for each."""
    order = np.lexsort((-rows.losses, states))
    first = np.flatnonzero(np.diff(states[order], prepend=-1))
    totals = (np.add.reduceat(column[order], first) for column in (rows.visits, rows.losses))
    return Losses(rows.observations[order[first]], rows.actions[order[first]], *totals)


def joined(parts: list[Losses]) -> Losses:
    return Losses(*map(np.concatenate, zip(*parts, strict=True)))
