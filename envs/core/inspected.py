"""What `KOutOfN` and `CrackGrowth` share: a k-out-of-n system of components with hidden wear.

In each period, each component is left to wait, repaired or inspected.

A belief is a component's probability of each state of wear, and a signal is the result of an
inspection. A row of state ends with each component's true wear, then each one's last signal, and
then room for `step` to work in.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Annotated, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import Smoothing
from maintgym.envs.core.fields import normalised
from maintgym.envs.core.labels import Lane, NamedStep
from maintgym.envs.core.model import PeriodModel
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.errors import InputError

MAX_COMPONENTS = 200
OPERATIONS = 3
WAIT, REPAIR, INSPECT = range(OPERATIONS)
# The places in a step's `costs`, in the order of `cost_kinds`.
FAILURE_COST, REPAIR_COST, INSPECTION_COST, SETUP_COST = range(4)
PERIOD = 0
"""The column of the state that counts periods."""
NO_SIGNAL = -1
"""Stands for the signal of a component that gave none."""
ROUNDING = 1e-6
"""A smaller fall in a probability is none. Else a system that is surely down would pay again."""
SMOOTHING = Smoothing(
    "There are no quantiles and no worst 5%, since failure is charged by its believed probability, "
    "which hides the real tail. For those, set charge_true_state to true.",
    hides_tail=True,
)


@compiled
def probability_down(failed: np.ndarray, required: int, scratch: np.ndarray) -> float:
    """Return the probability that fewer than `required` of some independent components work.

    `failed` has each one's probability of having failed, and `scratch` is room to work in. It
    counts working components or failed ones, whichever reaches its limit sooner.
    """
    fatal = len(failed) - required + 1  # so many failures bring the system down
    count_failed = fatal <= required

    # `exactly[n]` is the probability of a count of n so far, and `reached` that of the limit.
    exactly = scratch[: min(fatal, required)]
    exactly[:] = 0
    exactly[0] = 1
    reached = 0.0
    for component in range(len(failed)):
        probability = failed[component] if count_failed else 1 - failed[component]
        # This holds what `exactly[count - 1]` was before this component.
        one_fewer = 0.0
        for count in range(len(exactly)):
            before = exactly[count]
            exactly[count] = before * (1 - probability) + one_fewer * probability
            one_fewer = before
        reached += one_fewer * probability
    return reached if count_failed else exactly.sum()


@compiled
def is_down(wear: np.ndarray, failed: int, required: int) -> bool:
    """Return whether fewer than `required` components have a `wear` below the level `failed`."""
    working = 0
    for component in range(len(wear)):
        working += wear[component] < failed
    return working < required


def conditioned(prior: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """Apply Bayes' rule along a last axis, for a policy whose own matrices may be wrong.

    If they rule out what was seen, it trusts the evidence; failing that, its prior.
    """
    joint = prior * likelihood
    for instead in likelihood, prior:
        joint = np.where(joint.any(axis=-1, keepdims=True), joint, instead)
    return normalised(joint)


@compiled
def published_risk(before: float, after: float) -> float:
    """Return the share of the cost of failure that the published models charge for a period.

    It is the rise in the probability that the system is down, from `before` the period to `after`
    it. If that probability fell, it is all of `after`.
    """
    return after if after < before * (1 - ROUNDING) else max(after - before, 0.0)


class InspectedSystem(PeriodModel):
    """Components of which some must work. Their actions, and the fields that count them."""

    components: Annotated[int, Field(ge=1, le=MAX_COMPONENTS, description="How many components")]
    required: Annotated[int, Field(ge=1, description="How many must work for the system to work")]

    cost_kinds = ("failure", "repair", "inspection", "setup")

    @model_validator(mode="after")
    def _check_required(self) -> Self:
        if self.required > self.components:
            raise ValueError(f"required is {self.required}; give at most {self.components}")
        return self

    @property
    def _scratch(self) -> int:
        """How many columns of the state `step` needs to work in."""
        return min(self.required, self.components - self.required + 1)

    def _initial_tail(self, wear: np.ndarray) -> np.ndarray:
        """Return the columns that follow `wear` at the start: no signals, and room to work in."""
        signals = np.full_like(wear, NO_SIGNAL)
        scratch = np.zeros((len(wear), self._scratch))
        return np.hstack([signals, scratch])

    def complete_state(self, state: SimpleNamespace) -> None:
        require(abs(state.belief.sum(axis=-1) - 1) < 1e-5, "each component's belief must sum to 1")
        state.belief = normalised(state.belief)

    def action_space(self) -> spaces.MultiDiscrete | spaces.Discrete:
        return spaces.MultiDiscrete([OPERATIONS] * self.components)

    def action(self, repair: ArrayLike = False, inspect: ArrayLike = False) -> np.ndarray:
        """Turn decisions into actions. A component with both flags is repaired.

        Args:
            repair: A flag for each component, along a last axis.
            inspect: The same.

        Returns:
            An action for each row of flags.

        Raises:
            InputError: There are more or fewer flags than components.
        """
        for name, flags in ("repair", repair), ("inspect", inspect):
            if np.shape(flags)[-1:] not in ((), (self.components,)):
                raise InputError(
                    f"{name} needs one flag for each of the {self.components} components."
                )
        inspecting = np.asarray(inspect, bool) * np.full(self.components, INSPECT)
        operations = np.where(repair, REPAIR, inspecting)
        return operations if self._digit_values is None else operations @ self._digit_values

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        """Return the flags `repair` and `inspect` that each of `actions` stands for."""
        operations = np.asarray(actions, int)
        if self._digit_values is not None:
            operations = operations[..., None] // self._digit_values % OPERATIONS
        return SimpleNamespace(repair=operations == REPAIR, inspect=operations == INSPECT)

    @property
    def _digit_values(self) -> np.ndarray | None:
        """Where an action is one number, what each component's digit is worth."""
        return None


@labels.action_label.register
def _action_label(model: InspectedSystem, action: np.ndarray) -> str:
    """Return an action as a command, such as "repair 1, 3 and inspect 2"."""
    parts = []
    for verb, chosen in vars(model.decision(action)).items():
        if chosen.any():
            numbers = ", ".join(str(component + 1) for component in np.flatnonzero(chosen))
            parts.append(f"{verb} {numbers}")
    return " and ".join(parts) or "wait"


@labels.lanes.register
def work_lanes(model: InspectedSystem, step: NamedStep) -> Iterator[Lane]:
    """Yield the lanes that mark which components were inspected and repaired in a step."""
    yield Lane(labels.INSPECTION, step.decision.inspect)
    yield Lane(labels.MAINTENANCE, step.decision.repair)
