"""What a classical rule is: a family of policies, with a function that picks its best member."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.results import Solution

TUNING_EPISODES = 1_000
SCORING_EPISODES = 10_000
TUNING_SEED = 101
"""All candidates meet the same draws."""
SCORING_SEED = 102
"""The winner is scored on fresh draws, since winning favours a low one."""


@dataclass(frozen=True)
class RulePolicy:
    """A rule's policy at chosen parameters, which its solver has yet to score."""

    act: Act
    """A function from a batch of observations to their actions."""
    parameters: PlainData = field(default_factory=dict)


Build = Callable[..., RulePolicy | Solution]
"""From a solver and a rule's parameters to its policy. Those left at None are tuned.

It returns a `Solution` if the rule has its own way to find its cost, such as a formula.
"""


@dataclass(frozen=True)
class Rule:
    """How to build a rule's policy, and for which models."""

    build: Build
    needs: Capabilities = Capabilities.NOTHING
    """What the solver must give for the model, since `build` uses it."""
    only_if: str | None = None
    """A field of the model that must be set for the rule to make sense."""
    fits: Callable[[Any], bool] | None = None
    """Says whether a model is small enough for it."""
    stores_policy: bool = False
    """Whether `build` keeps its tuned policy in the cache, so that tuning again is quick."""

    @property
    def parameters(self) -> list[str]:
        """The names of its parameters."""
        return list(inspect.signature(self.build).parameters)[1:]

    def applies_to(self, model: Model) -> bool:
        """Return whether it makes sense for a model."""
        return self.only_if is None or bool(getattr(model, self.only_if))

    def is_usable(self, model: Model, capabilities: Capabilities) -> bool:
        """Return whether it can also be worked out, by a solver that gives these capabilities."""
        if not self.applies_to(model) or self.needs not in capabilities:
            return False
        return self.fits is None or self.fits(model)


def as_policy(model: Model, act: Act) -> Policy:
    """Make a function of observations a `Policy`. One with memory is already whole."""
    return act if isinstance(act, Policy) and act.has_memory else Policy(model, act)


class LazyPolicy:
    """A stored rule's function of observations, which is built when it is first asked."""

    def __init__(self, build: Callable[[], Policy]) -> None:
        self._build = build

    @cached_property
    def _policy(self) -> Policy:
        return self._build()

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self._policy(observations)

    def __reduce__(self) -> tuple[type[Policy], tuple[Model, Act]]:
        """Pickle as the policy itself, without the solver that builds it."""
        return Policy, (self._policy.model, self._policy)
