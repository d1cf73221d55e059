"""The fields of condition-based maintenance with rescheduling.

Over a time t the wear rises by a gamma with shape `shape_rate * t`. A tick is the unit of discrete
waits, and a refusal is an attempt at PM that found the machine busy.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import CostRate, Declaration, Filter, Named
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import Cost, MaxFailures, Positive
from maintgym.envs.core.labels import Lane, NamedStep, Reading, Track
from maintgym.envs.core.renewal import (
    GAIN,
    ActionKind,
    DiscountRate,
    default_max_interval,
    derived,
    round_tick,
)
from maintgym.envs.engine.actions import from_rows
from maintgym.envs.errors import InputError
from maintgym.envs.models.condition_rescheduling import dynamics
from maintgym.envs.models.rescheduling import PAPER_COSTS, REFUSALS, ReschedulingModel

_PAPER = {"shape_rate": 1, "scale": 3, "failure_level": 200, "inspection_cost": 20, **PAPER_COSTS}

LEAST_SPREAD, MOST_SPREAD = 1e-4, 10
"""The range of `scale_spread`, if it is not 0."""
MOST_TICKS = 2**22
"""The greatest age in ticks. Float32 observations keep counts exact up to here."""

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {**_PAPER, "shape_rate": 0.5, "scale": 6, "cm_cost": 2000, "downtime_cost": 50},
    "unlike-units": {
        **_PAPER,
        "availability": 1,
        "shape_rate": 2,
        "scale": 1,
        "scale_spread": 0.5,
        "failure_level": 40,
        "downtime_cost": 50,
        "tick": 1,
        "max_interval": 20,
    },
}


def mean_life(fields: SimpleNamespace) -> float:
    """Return the mean time to the failure level. The half allows for the last jump's overshoot."""
    return (fields.failure_level / fields.scale + 0.5) / fields.shape_rate


def _tick(fields: SimpleNamespace) -> float:
    """Return the default `tick`, which is about a fiftieth of the mean life."""
    return round_tick(mean_life(fields) / 50)


def _max_interval(fields: SimpleNamespace) -> float:
    return default_max_interval(mean_life(fields), fields.tick)


class ConditionRescheduling(ReschedulingModel):
    """Inspections and PM under gamma-process wear, for a machine that may be too busy to stop.

    The state is `wear`, `refusals` and `new`. A decision is an `operation` (`leave`, `attempt` or
    `force`) and the `wait` until the next visit. The cost is a long-run rate. The presets are
    `paper`, `hard` and `unlike-units`.

    With a `scale_spread`, each cycle draws a hidden scale of its own. The state then also has the
    `age`, which together with the wear tells all that can be known of that scale.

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
    max_interval: Positive = derived("The longest time between visits", _max_interval)
    actions: ActionKind = "discrete"
    discount_rate: DiscountRate = 0.0
    scale_spread: Annotated[
        float,
        Field(
            ge=0,
            le=MOST_SPREAD,
            description="The coefficient of variation of the units' own scales",
        ),
    ] = 0.0
    max_failures: MaxFailures = None

    presets = PRESETS
    cost_kinds = ("pm", "cm", "reschedule", "shutdown", "inspection", "downtime")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @model_validator(mode="after")
    def _check_spread(self) -> Self:
        if 0 < self.scale_spread < LEAST_SPREAD:
            raise ValueError(f"scale_spread must be 0, or at least {LEAST_SPREAD:g}")
        return self

    def inverse_scale(
        self, wear: ArrayLike = 0, age: ArrayLike = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find what is known of a unit's own scale, where units differ.

        Args:
            wear: The unit's wear, or an array of them.
            age: Its age when that was read.

        Returns:
            The shape and the rate of the gamma distribution of 1 / scale.

        Raises:
            InputError: `scale_spread` is 0.
        """
        if not self.scale_spread:
            raise InputError("All units have the same scale, since scale_spread is 0.")
        # This prior gives the scales a mean of `scale`, and a coefficient of variation of
        # `scale_spread`. It is conjugate to the gamma process.
        prior_shape = 2 + self.scale_spread**-2
        prior_rate = self.scale * (prior_shape - 1)
        return prior_shape + self.shape_rate * np.asarray(age), prior_rate + np.asarray(wear)

    @cached_property
    def waits(self) -> np.ndarray:
        """The discrete waits. Each visit costs money, so every whole number of ticks is one."""
        return self._every_wait()

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        return dynamics.Parameters(
            coding=self._coding,
            pm_cost=self.pm_cost,
            cm_cost=self.cm_cost,
            reschedule_cost=self.reschedule_cost,
            shutdown_cost=self.shutdown_cost,
            inspection_cost=self.inspection_cost,
            downtime_cost=self.downtime_cost,
            shape_rate=self.shape_rate,
            scale=self.scale,
            failure_level=self.failure_level,
            discount_rate=self.discount_rate,
            scale_spread=self.scale_spread,
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        level = self.failure_level
        # The wear is not rounded. Its `grain` only sets how finely learners divide it.
        wear = Feature("wear", high=level, grain=level / 80, whole=False, gain=GAIN)
        new = Feature("new", high=1)
        if not self.scale_spread:
            return wear, REFUSALS, new

        # A unit that wears slowly outlives the mean, so the usual range grows with the spread.
        life = mean_life(SimpleNamespace(**self._values()))
        age = Feature(
            "age",
            high=MOST_TICKS * self.tick,
            usual=max(life * (1 + min(self.scale_spread, 1)), self.tick),
            grain=self.tick,
            whole=not self.continuous,
            gain=GAIN,
        )
        return wear, REFUSALS, new, age

    @cached_property
    def declared(self) -> Declaration:
        # A failure is taken to go unseen for half of the longest wait.
        failure_cost = self.cm_cost + self.downtime_cost * self.max_interval / 2
        failure_kind = "cm" if self.cm_cost else "downtime"
        # `draws_from` must list every field that `start` and `draw_hidden` read, since a suite
        # draws at once for the members that agree on it.
        scales = (self.scale_spread, self.scale, self.shape_rate) if self.scale_spread else ()
        return Declaration(
            CostRate(self.discount_rate),
            failure_costs={failure_kind: failure_cost},
            draws_from=(self.availability, *scales),
            max_failures=self.max_failures,
            filter_of=None if self.scale_spread else self._filter_of,
        )

    def _filter_of(self, other: ConditionRescheduling) -> Filter | None:
        """Return a clock for a policy that reads the age, which this model does not show."""
        return self._with_age if other.scale_spread else None

    def _with_age(self, before: Named | None, now: Named, step: Named) -> Named:
        """Return the state with the age, which is the sum of the cycle's waits."""
        if before is None:
            return {**now, "age": np.zeros_like(now["wear"])}
        _, wait = self.decode(from_rows(self.action_space(), step["played"]))
        return {**now, "age": before["age"] + wait}

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        width = dynamics.WIDTH_IF_UNLIKE if self.scale_spread else dynamics.WIDTH_IF_ALIKE
        states = np.zeros((count, width))
        states[:, dynamics.NEW] = 1
        states[:, dynamics.AVAILABILITY] = self._draw_availability(rng, count)
        if self.scale_spread:
            states[:, dynamics.SCALE] = self._draw_scales(rng, wear=np.zeros(count), age=0)
        return states

    def _draw_scales(
        self, rng: np.random.Generator, wear: np.ndarray, age: ArrayLike
    ) -> np.ndarray:
        """Draw each unit's hidden scale, given the `wear` that it has at its `age`."""
        shape, rate = self.inverse_scale(wear, age)
        return rate / rng.gamma(shape, size=len(wear))

    def complete_state(self, state: SimpleNamespace) -> None:
        self._check_refusals(state.refusals)
        require(state.wear < self.failure_level, "wear must be below failure_level")
        # A machine is new only if nothing has happened to it yet.
        state.new = state.new * (state.wear == 0) * (state.refusals == 0)
        if self.scale_spread:
            state.new = state.new * (state.age == 0)

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        scales = [self._draw_scales(rng, state.wear, state.age)] if self.scale_spread else []
        return np.column_stack([*scales, self._availability_given(state.refusals, rng)])


@labels.readings.register
def _readings(model: ConditionRescheduling, observation: np.ndarray) -> list[Reading]:
    """Return the parts of one observation's label."""
    state = model.read(observation)
    if state.new:
        return [Reading("new")]
    parts = [
        Reading("wear", (state.wear,), digits=4),
        Reading("refusals", (state.refusals,), digits=7),
    ]
    if model.scale_spread:
        parts.append(Reading("age", (state.age,)))
    return parts


@labels.tracks.register
def _tracks(model: ConditionRescheduling, states: SimpleNamespace) -> list[Track]:
    return [Track("wear", states.wear, top=model.failure_level, steady=True)]


@labels.lanes.register
def _lanes(model: ConditionRescheduling, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step."""
    yield Lane(labels.INSPECTION, step.elapsed >= step.decision.wait, at_end=True)
    refused = step.after.refusals > step.before.refusals
    yield Lane(labels.REFUSAL, refused)
    yield Lane(labels.MAINTENANCE, step.decision.operation != "leave" and not refused)
    # The wear was read from a float32 observation, which may fall just short of the level.
    failed = step.after.wear >= model.failure_level * (1 - 1e-6)
    yield Lane(labels.FAILURE, failed, at_end=True)
