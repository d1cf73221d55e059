"""The fields of condition-based maintenance with rescheduling."""

from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import Cost, Positive
from maintgym.envs.core.renewal import GAIN, ActionKind, default_max_interval, derived, round_tick
from maintgym.envs.core.views import View, grid_view
from maintgym.envs.models.condition_rescheduling import dynamics
from maintgym.envs.models.condition_rescheduling.presets import LEARNING, PRESETS
from maintgym.envs.models.rescheduling import REFUSALS, ReschedulingModel


def mean_life(fields: Any) -> float:
    """The mean time to the failure level; the half allows for the last jump's overshoot."""
    return (fields.failure_level / fields.scale + 0.5) / fields.shape_rate


def _tick(fields: Any) -> float:
    return round_tick(mean_life(fields) / 50)


class ConditionRescheduling(ReschedulingModel):
    """Inspections and PM under gamma-process wear, for a machine that may be too busy to stop."""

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

    presets = PRESETS
    learning = LEARNING
    cost_kinds = ("pm", "cm", "reschedule", "shutdown", "inspection", "downtime")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @cached_property
    def waits(self) -> np.ndarray:
        """Each visit costs money, so every length is on offer."""
        return self._every_wait()

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        names = dynamics.Parameters._fields
        return dynamics.Parameters(*(getattr(self, name) for name in names))

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        level = self.failure_level
        return (
            Feature("wear", level, grain=level / 80, whole=False, gain=GAIN),
            REFUSALS,
            Feature("new", 1),
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        states = np.zeros((count, 4))
        states[:, dynamics.NEW] = 1
        states[:, dynamics.AVAILABILITY] = self._draw_availability(rng, count)
        return states

    def describe_state(self, observation: np.ndarray) -> str:
        state = self.read(observation)
        return "new" if state.new else f"wear {state.wear:.4g}, refusals {state.refusals}"

    def views(self) -> list[View]:
        wear = (np.arange(25) + 0.5) / 25 * self.failure_level
        return [grid_view(self.observe, "wait", ("wear", wear), ("refusals", np.arange(8)))]

    def shade(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        operation, wait = self.decode(actions)
        return operation, np.where(operation == len(self.commands) - 1, np.nan, wait)
