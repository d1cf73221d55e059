"""Age-based maintenance of a machine that is in control, out of control or failed.

A machine fails directly if that comes before its shift out of control. Otherwise it fails by
`failure_after_shift`, which counts from the shift or, with `clock="age"`, from new. `clean_age` is
the age at which it was last seen in control, and a distribution's `typical` is its mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import draw_beyond, draw_weighted, require
from maintgym.envs.core.declaration import CostRate, Declaration
from maintgym.envs.core.distributions import Lifetime
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import Cost, Duration, MaxFailures, Positive
from maintgym.envs.core.labels import Lane, NamedStep, Track
from maintgym.envs.core.renewal import (
    ActionKind,
    DiscountRate,
    RenewalModel,
    default_max_interval,
    default_tick,
    derived,
)
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.envs.models.three_state_age import dynamics

COMMANDS = {"leave": "wait {}", "inspect": "inspect and wait {} if in control", "pm": "do PM"}
"""Each operation's label, with a place for the wait."""

SHIFT_INTERVALS = 32
"""A past shift is drawn by rejection, from this many intervals of age."""

_PAPER = {
    "shift": {"family": "weibull", "shape": 2, "scale": 100},
    "failure_after_shift": {"family": "weibull", "shape": 2, "scale": 50},
    "direct_failure": {"family": "weibull", "shape": 2, "scale": 200},
    "in_control_cost": 10,
    "out_of_control_cost": 50,
    "pm_cost": 50,
    "cm_cost": 100,
    "pm_time": 2,
    "cm_time": 2,
}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {**_PAPER, "pm_cost": 300, "cm_cost": 900, "inspection_cost": 10},
}
PRESETS["harder"] = {
    **PRESETS["hard"],
    "shift": {"family": "weibull", "shape": 3, "scale": 100},
    "out_of_control_cost": 100,
    "cm_cost": 1200,
}


def _rough_life(fields: SimpleNamespace | ThreeStateAge) -> float:
    """Return the mean time to failure, to about two figures."""
    # The mean is over a grid, with quantiles of the shift in rows and of direct failure in columns.
    shares = (np.arange(100) + 0.5) / 100
    shift = fields.shift.ppf(shares)[:, None]
    direct = fields.direct_failure.ppf(shares)
    after = fields.failure_after_shift.typical
    failure = shift + after if fields.clock == "shift" else np.maximum(shift, after)
    return float(np.where(shift < direct, failure, direct).mean())


def _critical_age(fields: SimpleNamespace | ThreeStateAge) -> tuple[float, float]:
    """Return the age by which running on loses about one PM's cost, and the loss's e-folding time.

    The loss is a rough expected cost of failures, and of time out of control.
    """
    ages = _rough_life(fields) * np.geomspace(1e-5, 1, 4000)
    shifted = 1 - fields.shift.sf(ages)
    failed_directly = 1 - fields.direct_failure.sf(ages)
    failed = failed_directly + shifted * (1 - fields.failure_after_shift.sf(ages))
    time_shifted = np.cumsum(shifted * np.gradient(ages))
    extra_running_cost = max(fields.out_of_control_cost - fields.in_control_cost, 0)
    loss = fields.cm_cost * failed + extra_running_cost * time_shifted

    crossings = np.searchsorted(loss, [fields.pm_cost / np.e, fields.pm_cost])
    early, critical = ages[crossings.clip(max=len(ages) - 1)]
    if loss[-1] > fields.pm_cost:
        # The loss grows e-fold from `early` to `critical`. Taken as a power of the age, it then has
        # this e-folding time at `critical`.
        return critical, critical * np.log(critical / early)
    return critical, critical


def _tick(fields: SimpleNamespace) -> float:
    """Return the default `tick`, which is short enough to find the best age for PM."""
    life = _rough_life(fields)
    critical_age, e_folding_time = _critical_age(fields)
    return default_tick(life, critical_age, e_folding_time)


def _max_interval(fields: SimpleNamespace) -> float:
    return default_max_interval(_rough_life(fields), fields.tick)


class ThreeStateAge(RenewalModel):
    """Age-based PM for a machine that shifts out of control unseen before it fails.

    The state is `age` and, with inspections, `clean_age`. A decision is an `operation` (`leave`,
    `inspect` or `pm`) and a `wait`. The cost is a long-run rate. The presets are `paper`,
    `hard` and `harder`.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs, exact
        >>> round(exact.tune(envs.ThreeStateAge.preset(), "age-limit").parameters["age_limit"])
        22
    """

    shift: Annotated[Lifetime, Field(description="Age at the shift out of control")]
    failure_after_shift: Annotated[Lifetime, Field(description="Time to failure once shifted")]
    direct_failure: Annotated[Lifetime, Field(description="Age at failure while in control")]
    clock: Annotated[
        Literal["shift", "age"],
        Field(description='failure_after_shift counts from the "shift", or is an "age"'),
    ] = "shift"
    in_control_cost: Annotated[Cost, Field(description="A unit of time in control")]
    out_of_control_cost: Annotated[Cost, Field(description="A unit of time out of control")]
    pm_cost: Annotated[Cost, Field(description="Preventive maintenance")]
    cm_cost: Annotated[Cost, Field(description="Corrective maintenance, after a failure")]
    pm_time: Annotated[Duration, Field(description="How long PM takes")] = 0.0
    cm_time: Annotated[Duration, Field(description="How long corrective maintenance takes")] = 0.0
    inspection_cost: Annotated[
        Cost | None, Field(description="Looking for the shift; impossible if unset")
    ] = None
    tick: Positive = derived("Discrete waits are multiples of this", _tick)
    max_interval: Positive = derived("The longest single wait", _max_interval)
    actions: ActionKind = "discrete"
    discount_rate: DiscountRate = 0.0
    max_failures: MaxFailures = None

    presets = PRESETS
    cost_kinds = ("in_control", "out_of_control", "pm", "cm", "inspection")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @property
    def inspects(self) -> bool:
        """Whether inspection is possible."""
        return self.inspection_cost is not None

    @property
    def operation_names(self) -> tuple[str, ...]:
        """What may be done at a decision, in the order of their numbers."""
        return ("leave", "inspect", "pm") if self.inspects else ("leave", "pm")

    @property
    def _first_wait(self) -> int:
        """The wait that replaces a PM at age 0: the longest within a quarter of `max_interval`."""
        # A learner without masks first finds "always PM". Given the shortest wait, it would be
        # stuck replacing at once.
        short_waits = int(np.searchsorted(self.waits, self.max_interval / 4, "right"))
        return max(short_waits - 1, 0)

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        return dynamics.Parameters(
            coding=self._coding,
            in_control_cost=self.in_control_cost,
            out_of_control_cost=self.out_of_control_cost,
            pm_cost=self.pm_cost,
            cm_cost=self.cm_cost,
            pm_time=self.pm_time,
            cm_time=self.cm_time,
            inspection_cost=self.inspection_cost or 0.0,
            discount_rate=self.discount_rate,
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        oldest = float(self.shift.isf(1e-15) + self.failure_after_shift.isf(1e-15))
        life = _rough_life(self)
        if self.inspects:
            return tuple(self._age_feature(name, oldest, life) for name in ("age", "clean_age"))
        # Without inspections, a good policy does PM near the critical age.
        critical_age, _ = _critical_age(self)
        return (self._age_feature("age", oldest, usual=min(life, 2 * critical_age)),)

    @cached_property
    def declared(self) -> Declaration:
        # The loss's e-folding time stands in for the time that a machine spends out of control.
        _, time_shifted = _critical_age(self)
        failure = {"cm": self.cm_cost, "out_of_control": self.out_of_control_cost * time_shifted}
        return Declaration(
            CostRate(self.discount_rate), failure_costs=failure, max_failures=self.max_failures
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shift = self.shift.sample(rng, count)
        direct = self.direct_failure.sample(rng, count)
        failure = self._failure_after(shift, rng)

        states = np.zeros((count, dynamics.STATE_WIDTH))
        states[:, dynamics.SHIFT_AGE] = shift
        states[:, dynamics.FAILURE_AGE] = np.where(shift < direct, failure, direct)
        return states

    def _failure_after(self, shift: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the age at failure of machines that shift at the ages `shift`."""
        if self.clock == "shift":
            return shift + self.failure_after_shift.sample(rng, len(shift))
        return draw_beyond(self.failure_after_shift, shift, rng)

    def complete_state(self, state: SimpleNamespace) -> None:
        if self.inspects:
            require(state.clean_age <= state.age, "clean_age must be at most age")

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        age = np.asarray(state.age, float)
        clean_age = state.clean_age if self.inspects else np.zeros(len(age))
        shift = self._shift_given(age, clean_age, rng)

        # Each way to fail is drawn given that the machine has lasted to `age`.
        direct = draw_beyond(self.direct_failure, age, rng)
        if self.clock == "shift":
            failure = shift + draw_beyond(self.failure_after_shift, np.maximum(age - shift, 0), rng)
        else:
            failure = draw_beyond(self.failure_after_shift, np.maximum(age, shift), rng)
        failure_age = np.where(shift < direct, failure, direct)

        if self.inspects:
            return np.column_stack([shift, failure_age])
        return np.column_stack([clean_age, shift, failure_age])  # `clean_age` is then no feature

    def _shift_given(
        self, age: np.ndarray, clean_age: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the age of each shift, given none by `clean_age` and no failure by `age`."""
        # Machines in the same state are one case, and share its table of ceilings.
        distinct, cases = distinct_rows(np.column_stack([age, clean_age]))
        case_age, case_clean_age = distinct.T

        def log_weight(case: np.ndarray, survival: np.ndarray) -> np.ndarray:
            """Return the log probability of no failure so far, given the shift's `survival`."""
            shift = np.minimum(self.shift.isf(survival), case_age[case])
            return self.direct_failure.logsf(shift) + self._log_lasts(case_age[case], shift)

        # The draw is of the shift's survival function. Its last interval is "not shifted yet".
        starts = np.linspace(case_clean_age, case_age, SHIFT_INTERVALS + 1, axis=1)
        ends = np.column_stack([starts[:, 1:], starts[:, -1]])
        edges = np.column_stack([self.shift.sf(starts), np.zeros(len(case_age))])
        # The weight's first term is greatest at an interval's start, and its second at the end.
        log_ceilings = self.direct_failure.logsf(starts) + self._log_lasts(case_age[:, None], ends)
        return self.shift.isf(draw_weighted(edges, log_ceilings, log_weight, cases, rng))

    def _log_lasts(self, age: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the log probability that a machine which shifts at `shift` lasts to `age`.

        It rises with `shift`.
        """
        after = self.failure_after_shift
        if self.clock == "shift":
            return after.logsf(age - shift)
        with np.errstate(invalid="ignore"):  # both terms are -inf past the longest life
            log_ratio = after.logsf(age) - after.logsf(shift)
        return np.where(shift < age, np.nan_to_num(log_ratio, nan=-np.inf, neginf=-np.inf), 0)


@labels.action_label.register
def _action_label(model: ThreeStateAge, action: np.ndarray) -> str:
    decision = model.decision(action)
    return COMMANDS[str(decision.operation)].format(f"{decision.wait:.4g}")


@labels.tracks.register
def _tracks(model: ThreeStateAge, states: SimpleNamespace) -> list[Track]:
    age = Track("age", states.age, steady=True)
    return [age, Track("last seen clean", states.clean_age)] if model.inspects else [age]


@labels.lanes.register
def _lanes(model: ThreeStateAge, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step."""
    yield Lane(labels.INSPECTION, step.decision.operation == "inspect")
    # PM, whether chosen or set off by an inspection, ends the cycle at the age of the decision.
    ended_at_once = step.ended and step.after.age == step.before.age
    yield Lane(labels.MAINTENANCE, ended_at_once and step.decision.operation != "leave")
    yield Lane(labels.FAILURE, step.costs["cm"] > 0, at_end=True)
