"""The fields of age-based maintenance with rescheduling."""

from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from maintgym.envs.core.distributions import Lifetime
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import Positive
from maintgym.envs.core.renewal import GAIN, ActionKind, default_max_interval, default_tick, derived
from maintgym.envs.core.views import View, at_most, grid_view
from maintgym.envs.models.age_rescheduling import dynamics
from maintgym.envs.models.age_rescheduling.presets import LEARNING, PRESETS
from maintgym.envs.models.rescheduling import REFUSALS, ReschedulingModel


def _critical_share(fields: Any) -> float:
    """The share of machines failed by the age at which failures have cost as much as one PM."""
    return float(np.clip(fields.pm_cost / fields.cm_cost, 1e-9, 0.5)) if fields.cm_cost else 0.5


def _tick(fields: SimpleNamespace) -> float:
    share = _critical_share(fields)
    age, later = fields.lifetime.ppf([share, 1.01 * share])
    # The dearer a failure, the sooner a refused attempt is worth repeating.
    haste = 1 if fields.availability == 1 else min(1, (5 * share) ** 0.4)
    return default_tick(fields.lifetime.typical, age, haste * 100 * (later - age))


class AgeRescheduling(ReschedulingModel):
    """Age-based PM for a machine that may be too busy to stop."""

    lifetime: Annotated[Lifetime, Field(description="Time from new to failure")]
    tick: Positive = derived("Discrete waits are multiples of this", _tick)
    max_interval: Positive = derived(
        "The longest single wait", lambda f: default_max_interval(f.lifetime.typical, f.tick)
    )
    actions: ActionKind = "discrete"

    presets = PRESETS
    learning = LEARNING
    cost_kinds = ("pm", "cm", "reschedule", "shutdown")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        return dynamics.Parameters(
            self.coding, self.pm_cost, self.cm_cost, self.reschedule_cost, self.shutdown_cost
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        usual = min(self.lifetime.typical, 2 * float(self.lifetime.ppf(_critical_share(self))))
        # Youth tells nothing new. With it, an untrained network already has units that switch
        # all along the range of ages, and stock PPO finds a threshold several times sooner.
        youth = Feature("youth", usual, usual, usual / 50, whole=False, derived=True, gain=GAIN)
        return self._age_feature("age", float(self.lifetime.isf(1e-15)), usual), REFUSALS, youth

    def observe(self, **state: Any) -> np.ndarray:
        youth = np.maximum(self.features[0].unit - np.asarray(state.get("age", 0)), 0)
        return super().observe(**{**state, "youth": youth})

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        states = np.zeros((count, 5))
        states[:, dynamics.YOUTH] = self.features[0].unit
        states[:, dynamics.LIFE] = self.lifetime.sample(rng, count)
        states[:, dynamics.AVAILABILITY] = self._draw_availability(rng, count)
        return states

    def views(self) -> list[View]:
        ages = at_most(120, 1.8 * self.features[0].unit, self.tick)
        return [grid_view(self.observe, "", ("age", ages), ("refusals", np.arange(12)))]

    def shade(self, actions: np.ndarray) -> tuple[np.ndarray, None]:
        return self.decode(actions)[0], None
