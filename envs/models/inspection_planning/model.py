"""The fields of demand-driven inspection planning, and their coding.

`known_wear` is what the last inspection or PM showed, and `since` counts the periods since then.
The belief is the probability of each state of wear now, and follows from those two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Annotated, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, model_validator
from scipy.linalg import expm

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import Declaration, Smoothing, TotalCost
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import (
    MAX_PERIODS,
    Cost,
    Count,
    Duration,
    Matrix,
    MaxFailures,
    Positive,
    check_square,
)
from maintgym.envs.core.labels import Lane, NamedStep, Reading, Track
from maintgym.envs.core.model import PeriodModel
from maintgym.envs.engine.draws import aliases, drawn_from
from maintgym.envs.errors import TooLargeError
from maintgym.envs.models.inspection_planning import dynamics

MAX_BELIEFS = 20_000_000
"""The most entries in the table of beliefs."""
MAX_JUMPS = 1_000
"""The most changes of state to expect in a period, since `step` draws each one."""

_RATES: list[list[float]] = [
    [-0.100, 0.040, 0.020, 0.030, 0.010],
    [0, -0.107, 0.041, 0.031, 0.035],
    [0, 0, -0.107, 0.032, 0.075],
    [0, 0, 0, -0.094, 0.094],
    [0, 0, 0, 0, 0],
]

_PAPER = {
    "demand": [300, 360, 432, 475, 523, 575],  # the paper's "medium"
    "rates": _RATES,
    "period_length": 30,
    "inspection_cost": 400,
    "inspection_time": 1,
    "pm_cost": [0, 300, 500, 900, 1500],
    "pm_time": [0, 1, 2, 3, 4],
    "production_rate": [20, 16, 10, 2, 0],
    "repair_cost": 640,
    "repair_time": 1,
    "backlog_cost": 5,
}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    # The paper's machine is all but sure to fail within a period. This one lasts about five, so
    # what an inspection finds should decide the date of the next.
    "hard": {
        **_PAPER,
        "demand": [450, 480, 520, 560, 580, 540, 500, 460, 480, 520, 560, 580],
        "rates": [[round(0.15 * rate, 6) for rate in row] for row in _RATES],
        "backlog_cost": 10,
        "failures": "sampled",
    },
}


def _check_generator(rates: Matrix) -> Matrix:
    """Return `rates` if they generate a Markov chain that cannot leave its last state."""
    check_square(rates)
    if len(rates) < 2 or any(rates[-1]):
        raise ValueError("needs a working state and then failure, whose row must be all zeros")
    for number, row in enumerate(rates):
        if any(rate < 0 for column, rate in enumerate(row) if column != number):
            raise ValueError(f"row {number} has a negative rate off the diagonal")
        if abs(math.fsum(row)) > 1e-6 * abs(row[number]):
            raise ValueError(f"row {number} sums to {math.fsum(row):.8g}; each row must sum to 0")
    return rates


def _mean_time_to_failure(rates: np.ndarray) -> np.ndarray:
    """Return the mean time to failure from each state, or infinity where failure is not certain."""
    states = len(rates)
    # `reaches[i, j]` is whether state j can ever follow state i.
    reaches = np.linalg.matrix_power((rates > 0) | np.eye(states, dtype=bool), states)
    can_fail = reaches[:, -1]
    may_never_fail = (reaches & ~can_fail).any(axis=1)
    certain = np.flatnonzero(~may_never_fail)[:-1]  # without the failure state itself

    times = np.append(np.full(states - 1, np.inf), 0.0)
    times[certain] = np.linalg.solve(-rates[np.ix_(certain, certain)], np.ones(len(certain)))
    return times


SMOOTHING = Smoothing(
    "The quantiles and the worst 5% understate the real spread, since failures are charged by "
    'their expected count. For the real ones, set failures to "sampled".'
)


class InspectionPlanning(PeriodModel):
    """Inspection dates and PM under known demand, when wear is seen only at inspections.

    The state is `period`, `known_wear`, `since`, `pm_allowed` and `belief`. Each period the
    decision is `pm` or not, and whether to `inspect` next. The presets are `paper` and `hard`.

    The rule `fixed-plan` has these `details`. `plans` and `costs` give the best plan for each
    initial state. `pm_timing` gives, by inspection period and wear found, the first PM's period: 1
    is that same period, and 0 is none. No fixed plan costs less than `bound`, which equals the cost
    unless a note says that the search was cut short. It keeps at most 400 plans from each period.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs, exact
        >>> exact.tune(envs.InspectionPlanning.preset(), "fixed-plan").parameters
        {'plan': '101111'}
    """

    demand: Annotated[
        tuple[Cost, ...],
        Field(min_length=1, max_length=MAX_PERIODS, description="Units wanted in each period"),
    ]
    rates: Annotated[
        Matrix,
        AfterValidator(_check_generator),
        Field(description="Generator of the wear chain; the last state is failure"),
    ]
    period_length: Annotated[Positive, Field(description="Units of time in a period")]
    inspection_cost: Annotated[Cost, Field(description="Each inspection")]
    inspection_time: Annotated[Duration, Field(description="How long an inspection takes")]
    pm_cost: Annotated[tuple[Cost, ...], Field(description="PM, from each state")]
    pm_time: Annotated[
        tuple[Duration, ...], Field(description="How long PM takes, from each state")
    ]
    production_rate: Annotated[
        tuple[Cost, ...], Field(description="Units made in a unit of uptime, in each state")
    ]
    repair_cost: Annotated[Cost, Field(description="Each minimal repair")]
    repair_time: Annotated[Duration, Field(description="How long a repair takes")]
    backlog_cost: Annotated[Cost, Field(description="Each unit of demand not met in its period")]
    initial_state: Annotated[Count, Field(description="Initial wear")] = 0
    pm_needs_inspection: Annotated[
        bool, Field(description="At most one PM between two inspections")
    ] = True
    failures: Annotated[
        Literal["expected", "sampled"],
        Field(description='"expected": the paper\'s approximate count; "sampled": real failures'),
    ] = "expected"
    max_failures: MaxFailures = None

    presets = PRESETS
    cost_kinds = ("inspection", "pm", "repair", "backlog")
    operations = ("run", "run and inspect next", "do PM", "do PM and inspect next")
    step = staticmethod(dynamics.step)
    nearest = staticmethod(dynamics.nearest)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_states()
        self._check_size()
        return self

    def _check_states(self) -> None:
        """Refuse fields that do not fit the number of states in `rates`."""
        problems = []  # all at once, since a chain of another size changes them together
        by_state = ("pm_cost", "pm_time", "production_rate")
        wrong = [name for name in by_state if len(getattr(self, name)) != self.states]
        if wrong:
            verb = "needs" if len(wrong) == 1 else "need"
            problems.append(
                f"{', '.join(wrong)} {verb} one entry for each of the {self.states} states"
            )
        if self.initial_state >= self.states:
            problems.append(f"initial_state must be a state from 0 to {self.states - 1}")
        if problems:
            raise ValueError(", and ".join(problems))

    def _check_size(self) -> None:
        """Refuse a model whose beliefs would take too much memory, or its steps too long."""
        if self.periods * self.states**2 > MAX_BELIEFS:
            raise TooLargeError(
                f"{self.periods:,} periods of {self.states} states need more than "
                f"{MAX_BELIEFS:,} beliefs. Shorten demand, or merge states in rates."
            )
        jumps = -self.generator.min() * self.period_length
        if jumps > MAX_JUMPS:
            raise TooLargeError(
                f"rates give {jumps:,.0f} changes of state in a period; the limit is "
                f"{MAX_JUMPS:,}. Check that rates and period_length use one unit of time."
            )

    @property
    def periods(self) -> int:
        """The horizon."""
        return len(self.demand)

    @property
    def states(self) -> int:
        """How many states of wear there are, failure included."""
        return len(self.rates)

    @cached_property
    def generator(self) -> np.ndarray:
        """`rates`, with rows that sum to exactly 0."""
        jumps = np.array(self.rates) * (1 - np.eye(self.states))
        return jumps - np.diag(jumps.sum(axis=1))

    def _beliefs(self) -> np.ndarray:
        """Return each wear's probability, by periods since it was known, known wear and wear."""
        repair = np.eye(self.states)
        if self.failures == "sampled":
            repair[-1] = repair[-2]  # a failure is repaired at once, to the last working state
        # On the right, `repair` redirects jumps into failure. On the left, it mends a machine that
        # starts the period failed. The floor removes rounding below 0.
        one_period = np.maximum(repair @ expm(self.generator @ repair * self.period_length), 0)

        beliefs = [np.eye(self.states)]
        for _ in range(self.periods):
            beliefs.append(beliefs[-1] @ one_period)
        return np.array(beliefs)

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        leaving = -np.diag(self.generator)  # the rate at which each state is left
        # The diagonal cancels, except that a state which is never left jumps to itself.
        jumps = self.generator + np.diag(np.where(leaving > 0, leaving, 1))
        # In the paper's count, a machine fails at the rate of its last working state, for all of
        # the period that is left after its mean time to failure.
        time_failed = np.maximum(self.period_length - _mean_time_to_failure(self.generator), 0)
        return dynamics.Parameters(
            demand=np.array(self.demand),
            mean_stay=np.divide(1, leaving, out=np.full(self.states, np.inf), where=leaving > 0),
            jump_aliases=aliases(jumps),
            beliefs=self._beliefs(),
            expected_failures=leaving[-2] * time_failed,
            pm_cost=np.array(self.pm_cost),
            pm_time=np.array(self.pm_time),
            production_rate=np.array(self.production_rate),
            period_length=self.period_length,
            inspection_cost=self.inspection_cost,
            inspection_time=self.inspection_time,
            repair_cost=self.repair_cost,
            repair_time=self.repair_time,
            backlog_cost=self.backlog_cost,
            pm_needs_inspection=self.pm_needs_inspection,
            sampled=self.failures == "sampled",
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        return (
            Feature("period", self.periods),
            Feature("known_wear", self.states - 1, states=True),
            Feature("since", self.periods),
            Feature("pm_allowed", 1),
            Feature("belief", 1, whole=False, size=self.states, derived=True),
        )

    def observe(self, **state: ArrayLike) -> np.ndarray:
        """Turn a named `state` into observations. `belief` follows; `pm_allowed` defaults to 1."""
        since = np.minimum(state.get("since", 0), self.periods).astype(int)
        known = np.minimum(state.get("known_wear", 0), self.states - 1).astype(int)
        belief = self.parameters.beliefs[since, known]
        return super().observe(**{"pm_allowed": 1, **state, "belief": belief})

    @cached_property
    def declared(self) -> Declaration:
        # About what one failure adds, so that a simulation's interval can allow for unseen ones.
        units_lost = self.repair_time * max(self.production_rate)
        failure = {"repair": self.repair_cost + self.backlog_cost * units_lost}
        return Declaration(
            TotalCost(self.gamma),
            horizon=self.periods,
            failure_costs=failure,
            max_failures=self.max_failures,
            smoothing=SMOOTHING if self.failures == "expected" else None,
        )

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        state = np.zeros(dynamics.BELIEF + self.states + 1)  # the true wear follows the belief
        state[dynamics.KNOWN_WEAR] = self.initial_state
        state[dynamics.PM_ALLOWED] = 1
        state[dynamics.BELIEF + self.initial_state] = 1
        state[dynamics.TRUE_WEAR] = self.initial_state
        return np.broadcast_to(state, (count, len(state)))

    def action_space(self) -> spaces.Discrete:
        return spaces.Discrete(4)  # each of the two flags is set or not

    def action(self, pm: ArrayLike = False, inspect: ArrayLike = False) -> np.ndarray:
        """Turn decisions into actions.

        Args:
            pm: Whether to maintain now.
            inspect: Whether to inspect at the start of the next period.

        Returns:
            An action for each decision.
        """
        return dynamics.PM_FLAG * np.asarray(pm, bool) + np.asarray(inspect, bool)

    def decision(self, actions: ArrayLike) -> SimpleNamespace:
        """Return the flags `pm` and `inspect` that each of `actions` stands for."""
        pm, inspect = np.divmod(np.asarray(actions, int), dynamics.PM_FLAG)
        return SimpleNamespace(pm=pm.astype(bool), inspect=inspect.astype(bool))

    def complete_state(self, state: SimpleNamespace) -> None:
        require(state.since <= state.period, "since must be at most period")
        state.belief = self.parameters.beliefs[state.since, state.known_wear]

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        return drawn_from(state.belief, rng)[:, None]


@labels.readings.register
def _readings(model: InspectionPlanning, observation: np.ndarray) -> list[Reading]:
    """Return the parts of one observation's label. Periods count from 1 in text."""
    state = model.read(observation)
    when = f"as of period {state.period - state.since + 1}" if state.since else "just seen"
    parts = [
        Reading("period", (state.period + 1,)),
        Reading("wear", (state.known_wear,), remark=when),
    ]
    if not state.pm_allowed:
        parts.append(Reading("PM used"))
    return parts


@labels.tracks.register
def _tracks(model: InspectionPlanning, states: SimpleNamespace) -> list[Track]:
    # The states are reversed, so that failure is drawn at the top.
    return [Track("belief of wear", states.belief[:, ::-1], top=1, rows=("failed", "new"))]


@labels.lanes.register
def _lanes(model: InspectionPlanning, step: NamedStep) -> Iterator[Lane]:
    """Yield the events that a picture of an episode marks in this step."""
    yield Lane(labels.INSPECTION, step.before.since == 0)
    yield Lane(labels.MAINTENANCE, step.decision.pm)
    yield Lane(labels.FAILURE, step.costs["repair"] > 0)
