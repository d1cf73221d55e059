"""The fields of age-based maintenance with rescheduling.

A cycle runs from a new machine to its renewal. `availability` is the probability that an attempt at
PM is not refused, and `lifetime.typical` is the mean life. The critical age is that by which
failures have cost as much as one PM, or the median life if that is sooner.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import draw_beyond, require
from maintgym.envs.core.declaration import CostRate, Declaration
from maintgym.envs.core.distributions import Lifetime
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import MaxFailures, Positive
from maintgym.envs.core.labels import Lane, NamedStep, Track
from maintgym.envs.core.renewal import (
    GAIN,
    ActionKind,
    DiscountRate,
    default_max_interval,
    default_tick,
    derived,
)
from maintgym.envs.models.age_rescheduling import dynamics
from maintgym.envs.models.rescheduling import PAPER_COSTS, REFUSALS, ReschedulingModel

# A refused attempt waits a whole tick for the next, and the costlier a failure, the more that
# costs. So the tick shrinks once failure costs over five PMs, the paper's ratio. The power is
# empirical: it keeps the tick's cost under 0.2% on Weibull lives at a ratio of 1,000, which a test
# checks.
RETRY_SHARE = 0.2
RETRY_POWER = 0.4

MOST_LIVES = 1000
"""Under minimal repair, a cycle is followed for at most this many mean lives."""
MOST_FAILURES = 200
"""It is cut off sooner once this many failures are expected, or more if they cost less than a
forced PM."""
TABLE_AGES = 4096
"""The number of ages at which the cumulative hazard is tabulated, under minimal repair."""

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": {"lifetime": {"family": "weibull", "shape": 2, "scale": 50}, **PAPER_COSTS},
    # A busy machine that is as costly to stop as to lose. Its hazard rises and then falls, so the
    # optimum gives up attempting PM, which no rule can do.
    "hard": {
        "lifetime": {"family": "lognormal", "mu": 3.9, "sigma": 0.9},
        "availability": {"family": "beta", "a": 0.5, "b": 1},
        "pm_cost": 200,
        "cm_cost": 8000,
        "reschedule_cost": 20,
        "shutdown_cost": 8000,
    },
}


def _critical_share(pm_cost: float, cm_cost: float) -> float:
    """Return the share of machines that fail before failures have cost as much as one PM."""
    return float(np.clip(pm_cost / cm_cost, 1e-9, 0.5)) if cm_cost else 0.5


def _tick(fields: SimpleNamespace) -> float:
    """Return the default `tick`, which is short enough to find the best age for PM."""
    share = _critical_share(fields.pm_cost, fields.cm_cost)
    age, later = fields.lifetime.ppf([share, 1.01 * share])
    # The share failed grows by 1% from `age` to `later`, and so e-fold in 100 such steps.
    steps = 100.0
    if fields.availability != 1:
        steps *= min(1, (share / RETRY_SHARE) ** RETRY_POWER)
    return default_tick(fields.lifetime.typical, critical_age=age, width=steps * (later - age))


def _max_interval(fields: SimpleNamespace) -> float:
    return default_max_interval(fields.lifetime.typical, fields.tick)


class AgeRescheduling(ReschedulingModel):
    """Age-based PM for a machine that may be too busy to stop.

    The state is `age` and `refusals`. A decision is an `operation` (`leave`, `attempt` or `force`)
    and a `wait`. The cost is a long-run rate. The presets are `paper` and `hard`.

    With `repair="minimal"`, a failure leaves the age as it is, and the cycle goes on. Failures then
    come at the hazard of `lifetime`, and a Weibull gives the power-law process.

    If that hazard rises without end, so does the cost of never maintaining, and the rule
    `run-to-failure` is left out. A cycle with no PM is cut off at no cost once 200 failures are
    expected, or more where they are cheap. So a policy that gets that far costs more than its
    score.

    With discrete actions, attempts come at most one a tick. If `retry-then-force` asks for more, it
    starts them earlier and stops later, as far as that pays.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs, exact
        >>> life = {"family": "weibull", "shape": 2, "scale": 50}
        >>> always_free = envs.AgeRescheduling.preset(lifetime=life, availability=1)
        >>> round(exact.tune(always_free, "retry").parameters["first_attempt"], 2)
        25.53
    """

    lifetime: Annotated[Lifetime, Field(description="Time from new to failure")]
    tick: Positive = derived("Discrete waits are multiples of this", _tick)
    max_interval: Positive = derived("The longest single wait", _max_interval)
    actions: ActionKind = "discrete"
    discount_rate: DiscountRate = 0.0
    repair: Annotated[
        Literal["renewal", "minimal"],
        Field(description="renewal: a repair makes it new; minimal: it leaves the age as it is"),
    ] = "renewal"
    max_failures: MaxFailures = None

    presets = PRESETS
    cost_kinds = ("pm", "cm", "reschedule", "shutdown")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @model_validator(mode="after")
    def _check_repair(self) -> Self:
        if self.repair == "minimal" and (self.lifetime.ppf(0) > 0 or self.lifetime.isf(0) < np.inf):
            raise ValueError(
                'repair="minimal" needs a lifetime that can end at any age, such as a Weibull; '
                f"not {self.lifetime!r}"
            )
        return self

    @cached_property
    def _log_hazards(self) -> np.ndarray:
        """A table of two rows: the log of the age in even steps, and of the cumulative hazard."""
        oldest = MOST_LIVES * self.lifetime.typical
        # The floors keep the logs finite, where a quantile or a hazard underflows.
        youngest = max(float(self.lifetime.ppf(1e-10)), 1e-30 * oldest)
        ages = np.geomspace(youngest, oldest, TABLE_AGES)
        hazards = -self.lifetime.logsf(ages)
        return np.log([ages, hazards.clip(1e-300)])[:, np.isfinite(hazards)]

    def _age_at(self, failures: float) -> float:
        """Return the age by which this many `failures` are expected, under minimal repair.

        If a forced PM costs more than a failure, their number is first scaled up by that ratio.
        """
        ratio = (self.pm_cost + self.shutdown_cost) / self.cm_cost if self.cm_cost else np.inf
        log_failures = np.log(failures * max(ratio, 1))
        log_ages, log_hazards = self._log_hazards
        return float(np.exp(np.interp(log_failures, log_hazards, log_ages)))

    @cached_property
    def oldest(self) -> float:
        """Under minimal repair, the age at which a cycle with no PM is cut off, at no cost."""
        return self.tick * float(np.ceil(self._age_at(MOST_FAILURES) / self.tick))

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        with_renewal = dynamics.Parameters(
            coding=self._coding,
            pm_cost=self.pm_cost,
            cm_cost=self.cm_cost,
            reschedule_cost=self.reschedule_cost,
            shutdown_cost=self.shutdown_cost,
            discount_rate=self.discount_rate,
            hazards=np.zeros(0),
            log_youngest=0.0,
            log_step=0.0,
        )
        if self.repair == "renewal":
            return with_renewal
        log_ages, log_hazards = self._log_hazards
        return with_renewal._replace(
            hazards=log_hazards.copy(),
            log_youngest=float(log_ages[0]),
            log_step=float(np.ptp(log_ages) / (len(log_ages) - 1)),
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        if self.repair == "minimal":
            # `usual` is the top of the usual range of ages, by which observations are scaled.
            usual = min(self._age_at(1), 20 * self.lifetime.typical)
            oldest = self.oldest
        else:
            critical_age = float(self.lifetime.ppf(_critical_share(self.pm_cost, self.cm_cost)))
            usual = min(self.lifetime.typical, 2 * critical_age)
            oldest = float(self.lifetime.isf(1e-15))

        # `youth` is the time left until the usual age, so it is derived from the age. It is
        # observed because an untrained network then already has units that switch all along the
        # range of ages, and stock PPO finds a threshold several times sooner.
        youth = Feature(
            "youth", high=usual, usual=usual, grain=usual / 50, whole=False, derived=True, gain=GAIN
        )
        return self._age_feature("age", oldest, usual), REFUSALS, youth

    def _youth(self, age: ArrayLike) -> np.ndarray:
        """Return the time from `age` to the top of the usual range of ages, or 0 beyond it."""
        return np.maximum(self.features[dynamics.AGE].unit - np.asarray(age), 0)

    def observe(self, **state: ArrayLike) -> np.ndarray:
        """Turn a named `state` into observations. `youth` follows from `age`."""
        return super().observe(**{**state, "youth": self._youth(state.get("age", 0))})

    @cached_property
    def declared(self) -> Declaration:
        return Declaration(
            CostRate(self.discount_rate),
            failure_costs={"cm": self.cm_cost},
            max_failures=self.max_failures,
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        states = np.zeros((count, dynamics.STATE_WIDTH))
        states[:, dynamics.YOUTH] = self._youth(age=0)
        if self.repair == "minimal":
            states[:, dynamics.LIFE] = self.oldest
        else:
            states[:, dynamics.LIFE] = self.lifetime.sample(rng, count)
        states[:, dynamics.AVAILABILITY] = self._draw_availability(rng, count)
        return states

    def complete_state(self, state: SimpleNamespace) -> None:
        self._check_refusals(state.refusals)
        require((state.age > 0) | (state.refusals == 0), "refusals must be 0 at age 0")
        if self.repair == "minimal":
            is_reached = state.age < self.oldest
        else:
            is_reached = self.lifetime.sf(state.age) > 0
        require(is_reached, "no machine lives to that age")
        state.youth = self._youth(state.age)

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        ages = np.asarray(state.age, float)
        if self.repair == "minimal":
            life = np.full_like(ages, self.oldest)
        else:
            life = draw_beyond(self.lifetime, ages, rng)
        return np.column_stack([life, self._availability_given(state.refusals, rng)])


@labels.tracks.register
def _tracks(model: AgeRescheduling, states: SimpleNamespace) -> list[Track]:
    return [Track("age", states.age, steady=True)]


@labels.lanes.register
def _lanes(model: AgeRescheduling, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step."""
    refused = step.after.refusals > step.before.refusals
    yield Lane(labels.REFUSAL, refused)
    yield Lane(labels.MAINTENANCE, step.decision.operation != "leave" and not refused)
    yield Lane(labels.FAILURE, step.costs["cm"] > 0, at_end=True)
