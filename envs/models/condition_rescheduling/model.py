"""The fields of condition-based maintenance with rescheduling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated

import numpy as np
from pydantic import Field

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import CostRate, Declaration
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import Cost, Positive
from maintgym.envs.core.labels import Lane, NamedStep, Reading, Track
from maintgym.envs.core.renewal import (
    GAIN,
    ActionKind,
    DiscountRate,
    default_max_interval,
    derived,
    round_tick,
)
from maintgym.envs.models.condition_rescheduling import dynamics
from maintgym.envs.models.rescheduling import PAPER_COSTS, REFUSALS, ReschedulingModel

_PAPER = {"shape_rate": 1, "scale": 3, "failure_level": 200, "inspection_cost": 20, **PAPER_COSTS}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {**_PAPER, "shape_rate": 0.5, "scale": 6, "cm_cost": 2000, "downtime_cost": 50},
}


def mean_life(fields: SimpleNamespace) -> float:
    """The mean time to the failure level; the half allows for the last jump's overshoot."""
    return (fields.failure_level / fields.scale + 0.5) / fields.shape_rate


def _tick(fields: SimpleNamespace) -> float:
    return round_tick(mean_life(fields) / 50)


class ConditionRescheduling(ReschedulingModel):
    """Inspections and PM under gamma-process wear, for a machine that may be too busy to stop.

    The state is `wear`, `refusals` and `new`. A decision is an `operation` (`leave`, `attempt` or
    `force`) and the `wait` until the next visit. The cost is a long-run rate. The presets are
    `paper` and `hard`.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs, exact
        >>> round(exact.solve(envs.ConditionRescheduling.preset("hard")).cost, 2)
        6.89
    """

    shape_rate: Annotated[Positive, Field(description="Gamma shape added in a unit of time")]
    scale: Annotated[Positive, Field(description="Gamma scale, in units of wear")]
    failure_level: Annotated[Positive, Field(description="The wear at which the machine fails")]
    inspection_cost: Annotated[Cost, Field(description="A visit that no refusal has paid for")]
    downtime_cost: Annotated[Cost, Field(description="A unit of time spent failed")] = 0.0
    tick: Positive = derived("Discrete waits are multiples of this", _tick)
    max_interval: Positive = derived(
        "The longest time between visits", lambda f: default_max_interval(mean_life(f), f.tick)
    )
    actions: ActionKind = "discrete"
    discount_rate: DiscountRate = 0.0

    presets = PRESETS
    cost_kinds = ("pm", "cm", "reschedule", "shutdown", "inspection", "downtime")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @cached_property
    def waits(self) -> np.ndarray:
        """Each visit costs money, so every length is on offer."""
        return self._every_wait()

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        names = dynamics.Parameters._fields[1:]
        return dynamics.Parameters(self._coding, *(getattr(self, name) for name in names))

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        level = self.failure_level
        return (
            Feature("wear", level, grain=level / 80, whole=False, gain=GAIN),
            REFUSALS,
            Feature("new", 1),
        )

    @cached_property
    def declared(self) -> Declaration:
        whole = self.cm_cost + self.downtime_cost * self.max_interval / 2
        failure = {"cm" if self.cm_cost else "downtime": whole}
        return Declaration(
            CostRate(self.discount_rate), failure_costs=failure, draws_from=self.availability
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        states = np.zeros((count, 4))
        states[:, dynamics.NEW] = 1
        states[:, dynamics.AVAILABILITY] = self._draw_availability(rng, count)
        return states

    def complete_state(self, state: SimpleNamespace) -> None:
        self._check_refusals(state.refusals)
        require(state.wear < self.failure_level, "wear must be below failure_level")
        state.new = state.new * (state.wear == 0) * (state.refusals == 0)

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        return self._availability_given(state.refusals, rng)[:, None]


@labels.readings.register
def _readings(model: ConditionRescheduling, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    if state.new:
        return [Reading("new")]
    return [
        Reading("wear", (state.wear,), digits=4),
        Reading("refusals", (state.refusals,), digits=7),
    ]


@labels.tracks.register
def _tracks(model: ConditionRescheduling, states: SimpleNamespace) -> list[Track]:
    return [Track("wear", states.wear, model.failure_level, steady=True)]


@labels.lanes.register
def _lanes(model: ConditionRescheduling, step: NamedStep) -> Iterator[Lane]:
    yield Lane(labels.INSPECTION, step.elapsed >= step.decision.wait, at_end=True)
    refused = step.after.refusals > step.before.refusals
    yield Lane(labels.REFUSAL, refused)
    yield Lane(labels.MAINTENANCE, step.decision.operation != "leave" and not refused)
    yield Lane(labels.FAILURE, step.after.wear >= model.failure_level * (1 - 1e-6), at_end=True)
