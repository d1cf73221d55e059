"""What the exact methods return."""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.simulation.summary import Simulation

MARGIN_STDERRS = 1.96
"""The standard errors in a quoted margin: the 95% normal quantile, rounded as papers round it."""
LIMIT_ROUNDING = 1e-9
FAILURES_ROUNDING = 1e-15
"""Failures may pass their limit by the first as a share of it, and by the second in any case."""


class BoundWarning(UserWarning):
    """A policy presses against `max_interval` or `max_inventory`, so its cost would move with it.

    Example:
        >>> import warnings
        >>> from maintgym import exact
        >>> with warnings.catch_warnings(action="ignore", category=exact.BoundWarning):
        ...     print(exact.solve("condition-rescheduling").notes[0])
        The policy leans on max_interval = 70: longer waits would cost less. ...
    """


class ValueFunctions(Protocol):
    """The costs to come, of states and of actions, that a result hands its questions on to."""

    def value(self, observations: ArrayLike) -> np.ndarray: ...

    def action_values(self, observations: ArrayLike) -> np.ndarray: ...


@dataclass(frozen=True)
class Solution:
    """A policy with its cost, as `solve`, `tune` and `rule` return it. It serves as a policy too.

    Attributes:
        cost: The expected total, discounted if the model is; in a renewal model, the long-run rate.
            Where the optimum is bracketed, `solve` gives a proven upper bound on its policy's.
        error: An estimate of the numerical error in `cost`; its standard error if `simulated`; or
            the width of the bracket, whose lower end is `cost - error`.
        policy: Call it on one observation or a batch. It also has SB3's `predict`.
        parameters: A rule's parameters, as `exact.rule` takes them.
        notes: Caveats, in sentences.
        details: Further results of a rule, listed on the model's page.
        simulated: Whether it was scored by simulation, for want of exact evaluation.
        active_bound: The field, if any, whose limit the policy presses against.
        price: Under `max_failures`, what a failure would have to cost in addition, for the optimum
            to keep to the limit by itself. It is 0 if the limit does not bind.

    Example:
        >>> from maintgym import exact
        >>> rule = exact.tune("lot-sizing", "lot-for-lot")
        >>> round(rule.cost), rule.parameters
        (4381, {'pm_threshold': 4})
    """

    cost: float
    error: float
    policy: Policy = field(repr=False)
    parameters: PlainData = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    details: PlainData = field(default_factory=dict, repr=False)
    simulated: bool = False
    active_bound: str | None = field(default=None, repr=False)
    _values: ValueFunctions | None = field(default=None, repr=False, compare=False)
    price: float = field(default=0.0, repr=False)
    _deterministic: Solution | None = field(default=None, repr=False, compare=False)
    _count: Callable[[Policy], float] | None = field(default=None, repr=False, compare=False)

    @property
    def failures(self) -> float:
        """The policy's expected failures as it plays, weighted as `cost` is.

        It is NaN where only `maintgym.simulate` can count them, or nothing can.
        """
        return self._count(self.policy) if self._count else math.nan

    @property
    def deterministic(self) -> Solution:
        """This solution or, if its policy is randomised, one within the limit that is not."""
        return replace(self._deterministic, _count=self._count) if self._deterministic else self

    def value(self, observations: ArrayLike) -> np.ndarray:
        """Find the least expected cost still to come. A critic should learn its negative.

        It is discounted to the present, if the model discounts. In a renewal model it is the cost
        less the optimal rate times the time, to the end of the cycle, and so 0 at the start.
        Where the optimum is bracketed, it is an upper bound, and is tightest where the policy goes.

        Args:
            observations: One of the model's own observations, or a batch of them.

        Returns:
            A value for each.

        Raises:
            InputError: This is a rule and not the optimum, or an observation cannot occur.
        """
        return self._optimal_values().value(observations)

    def action_values(self, observations: ArrayLike) -> np.ndarray:
        """Find the cost to come, as `value` counts it, of each action followed by optimal play.

        Args:
            observations: One of the model's own observations, or a batch of them.

        Returns:
            A value for each action, along a last axis. A masked action has the value of the one it
            is played as. Actions with several columns are in order, with the last changing fastest.

        Raises:
            InputError: This is a rule and not the optimum, the actions are continuous, or an
                observation cannot occur.
        """
        return self._optimal_values().action_values(observations)

    def _optimal_values(self) -> ValueFunctions:
        if self._values is None:
            raise InputError(
                "Only the optimum has values, and only where no limit on failures binds. Get it "
                "from exact.solve."
            )
        return self._values


class _HoldsValues:
    """Keeps value functions in a slot, so that `asdict`, `vars` and pickling give plain figures."""

    __slots__ = ("_values",)
    _values: ValueFunctions

    def __getstate__(self) -> dict[str, object]:
        return vars(self)


@dataclass(frozen=True)
class Evaluation(_HoldsValues):
    """A policy's cost, and how far that is above the optimum, as `evaluate` returns them.

    Attributes:
        cost: The expected total, discounted if the model is; in a renewal model, the long-run rate.
        error: An estimate of the numerical error in `cost`; its standard error if `simulated`.
        gap: The excess over the optimum, as a fraction of its size: 0.01 is 1%. Where the optimum
            is bracketed, it is from the lower end. It is NaN where nothing is known of the optimum.
        optimum: The least cost of any policy, or the top of its bracket.
        optimum_error: An estimate of the numerical error in `optimum`, or the bracket's width.
        gap_range: The least and the most that the gap can be, allowing for both ends of a bracket
            and of a 95% interval. For an exact result, both are `gap`. On a grid, it allows for
            the errors in `cost` and `optimum`.
        simulated: Whether `cost` is sampled, since wear is hidden or `env` has unknown wrappers.
        notes: Caveats, in sentences.
        gaps: For a suite, each member's gap. `gap`, `cost` and `optimum` are then means.
        above_best_known: Where the model has a best known policy and no bound, the excess over
            that policy's cost, as a fraction of it. It is no gap, and may be below 0. Else NaN.
        excess: The same excess as `gap`, in the units of cost.
        at_most: Whether `gap` is from a lower bound, and so overstates the true gap.
        by_kind: The parts of `cost`, by the model's kinds of cost; plain averages if `simulated`.
            It is empty for a model with a solver of your own, which knows only their total.
        failures: The expected failures, weighted as `cost` is. NaN if they are not counted.
        failures_error: As `error`, for `failures`.
        feasible: Whether `failures` is within any `max_failures`. If it is not, `gap`, `gap_range`
            and `excess` are infinite. It is None if simulated episodes leave that open.

    Example:
        >>> from maintgym import exact
        >>> result = exact.evaluate("lot-sizing", exact.tune("lot-sizing", "separate"))
        >>> print(f"{result.cost:.0f} is {result.gap:.2%} above {result.optimum:.0f}")
        3710 is 8.39% above 3423
    """

    cost: float
    error: float
    gap: float
    optimum: float
    optimum_error: float
    gap_range: tuple[float, float] = (math.nan, math.nan)
    simulated: bool = False
    notes: tuple[str, ...] = ()
    gaps: tuple[float, ...] = field(default=(), repr=False)
    above_best_known: float = field(default=math.nan, repr=False, compare=False)
    excess: float = field(default=math.nan, compare=False)
    at_most: bool = field(default=False, repr=False, compare=False)
    by_kind: dict[str, float] = field(default_factory=dict, repr=False, compare=False)
    failures: float = field(default=math.nan, compare=False)
    failures_error: float = field(default=math.nan, repr=False, compare=False)
    feasible: bool | None = True

    def value(self, observations: ArrayLike) -> np.ndarray:
        """Find the policy's own expected cost still to come. Its critic should learn the negative.

        It is discounted to the present, if the model discounts. In a renewal model it is the cost
        less this policy's rate times the time, to the end of the cycle, and so 0 at the start.

        Args:
            observations: One of the model's own observations, or a batch of them.

        Returns:
            A value for each.

        Raises:
            InputError: The evaluation is `simulated`, the policy has changed since, or an
                observation cannot occur.
        """
        return self._policy_values().value(observations)

    def action_values(self, observations: ArrayLike) -> np.ndarray:
        """Find the cost to come, as `value` counts it, of each action followed by the policy.

        Args:
            observations: One of the model's own observations, or a batch of them.

        Returns:
            A value for each action, along a last axis, as from `Solution.action_values`.

        Raises:
            InputError: As for `value`; or the actions are continuous.
        """
        return self._policy_values().action_values(observations)

    def _policy_values(self) -> ValueFunctions:
        if not hasattr(self, "_values"):
            raise InputError(
                "Only an exact result of exact.evaluate has values, and neither a simulated one "
                "nor a copy. Evaluate a memoryless policy on the bare model."
            )
        return self._values


@dataclass(frozen=True)
class Play:
    """A policy's cost and gap as it played, as `maintgym.play` returns them.

    Attributes:
        cost: The optimum, or the top of its bracket, plus the mean regret. Where there is neither,
            the mean cost.
        stderr: The standard error of `cost`, with the optimum's numerical error.
        gap: The excess over the optimum, as a fraction of its size: 0.01 is 1%. It is NaN if
            nothing is known of the optimum, or if wrappers cut episodes short or chose their
            initial states.
        gap_stderr: The standard error of `gap`. For an interval, use `gap_range`.
        at_most: Whether `gap` is from a lower bound, and so overstates the true gap.
        simulation: The plain averages of the same episodes, with their parts and spread.
        notes: Caveats, in sentences.
        gap_range: The least and the most that the gap can be: a 95% interval, which allows for
            skew, for failures that were not drawn, and for what is not known of the optimum.
        gaps: For a suite, each member's gap. `gap` and `cost` are then means.
        above_best_known: Where the model has a best known policy and no bound, the excess over
            that policy's cost, as a fraction of it. It is no gap, and may be below 0. Else NaN.
        excess: The same excess as `gap`, in the units of cost.
        feasible: Whether the `simulation`'s failures are within any `max_failures`. If they are
            not, the gap is infinite. It is None if the episodes leave that open.

    Example:
        >>> import maintgym
        >>> result = maintgym.play("lot-sizing", maintgym.exact.solve("lot-sizing"), episodes=10)
        >>> result.gap, round(result.cost, 2)
        (0.0, 3422.88)
    """

    cost: float
    stderr: float
    gap: float
    gap_stderr: float
    at_most: bool
    simulation: Simulation = field(repr=False)
    notes: tuple[str, ...] = ()
    gap_range: tuple[float, float] = (math.nan, math.nan)
    gaps: tuple[float, ...] = field(default=(), repr=False)
    above_best_known: float = field(default=math.nan, repr=False, compare=False)
    excess: float = field(default=math.nan, compare=False)
    feasible: bool | None = field(default=True, repr=False)


@dataclass(frozen=True)
class Bound:
    """A lower bound on every policy's cost, as `bound` returns it.

    Attributes:
        cost: No policy costs less, if the bound is `proven`.
        error: What has already been taken off `cost` to allow for numerical error.
        method: How it was found, in words.
        proven: If not, as for a renewal model, it rests on an estimate of the numerical error.

    Example:
        >>> from maintgym import exact
        >>> exact.bound("fleet").method
        'Lagrangian relaxation of the crews and the setup'
    """

    cost: float
    error: float
    method: str
    proven: bool = True


class CostEstimate(NamedTuple):
    """A cost, with its numerical error."""

    cost: float
    error: float


class Assessment(NamedTuple):
    """All that is worked out of one policy, without simulation."""

    cost: float
    error: float
    by_kind: Mapping[str, float] = MappingProxyType({})
    """The parts of `cost`. It is empty if the solver knows only their total."""
    failures: float = math.nan
    failures_error: float = math.nan
    length: float = 1.0
    """The expected length of a cycle, where the other figures are for a unit of time."""


class Decisions(NamedTuple):
    """What a policy does at one step of an episode: a row for each state and action."""

    observations: np.ndarray
    actions: np.ndarray
    weights: np.ndarray
    """In proportion to each row's probability."""


class Losses(NamedTuple):
    """A policy's cost above the optimum, one row for each state that it visits."""

    observations: np.ndarray
    actions: np.ndarray
    visits: np.ndarray
    """Expected in an episode, and discounted if the model is."""
    losses: np.ndarray
    """The visits times the regret of each."""


class PmCurve(NamedTuple):
    """A rule's cost rate, as a function of the one parameter that sets when it does PM.

    The rule's other parameters are held as they were tuned, perhaps on another model.
    """

    rule: str
    parameter: str
    """In words, such as "PM age"."""
    values: np.ndarray
    """A grid over the parameter's whole range."""
    rates: Callable[[np.ndarray], np.ndarray]
    """From values of the parameter to the cost rate at each."""
    run_to_failure: float
    """The cost rate with no PM."""


def mixed(parts: Sequence[Assessment], probabilities: Sequence[float]) -> Assessment:
    """Return the figures of playing each episode by one of some policies, drawn at its start."""
    times = np.multiply(probabilities, [part.length for part in parts])

    def mean(figures: Iterable[float]) -> float:
        return float(np.average(list(figures), weights=times))

    return Assessment(
        cost=mean(part.cost for part in parts),
        error=mean(part.error for part in parts),
        by_kind={kind: mean(part.by_kind[kind] for part in parts) for kind in parts[0].by_kind},
        failures=mean(part.failures for part in parts),
        failures_error=mean(part.failures_error for part in parts),
        length=float(times.sum()),
    )


def is_within(failures: float, limit: float) -> bool:
    """Return whether an exact count of failures keeps to a limit, but for rounding."""
    return failures <= limit * (1 + LIMIT_ROUNDING) + FAILURES_ROUNDING


def relative_gap(cost: float, optimum: float) -> float:
    """Return the excess over the optimum, as a fraction of its size; or NaN if unknown."""
    if optimum > 0 or math.isnan(optimum):
        return cost / optimum - 1
    if optimum < 0:  # a profit
        return (cost - optimum) / -optimum
    return math.inf if cost > 0 else 0.0


def rounded_outwards(lower: float, upper: float, digits: int = 7) -> tuple[str, str]:
    """Write `lower` rounded down and `upper` rounded up, so that the printed bounds hold too."""
    low = decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(lower)
    high = decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(upper)
    return f"{float(low):.{digits}g}", f"{float(high):.{digits}g}"


def bracket_note(lower: float, upper: float) -> str:
    """Return the sentence that states a bracket on the optimum."""
    low, high = rounded_outwards(lower, upper)
    return f"The optimum is proven to be from {low} to {high}."


def gap_range(least: float, most: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the least and the most that a gap can be. No gap is below 0.

    The cost is from `least` to `most`, such as a 95% interval. The optimum is from `lower` to
    `upper`, which are NaN if it is unknown.
    """
    if math.isnan(lower):
        return math.nan, math.nan
    may_be_zero = lower < 0 < min(most, upper)
    if may_be_zero or lower == -math.inf:
        return max(relative_gap(least, upper), 0.0), math.inf
    return max(relative_gap(least, upper), 0.0), max(relative_gap(most, lower), 0.0)


def by_state(states: np.ndarray, rows: Losses) -> Losses:
    """Sum the rows that share a number in `states`. Each sum keeps the action that loses most."""
    order = np.lexsort((-rows.losses, states))
    firsts = np.flatnonzero(np.diff(states[order], prepend=-1))
    worst = order[firsts]
    return Losses(
        observations=rows.observations[worst],
        actions=rows.actions[worst],
        visits=np.add.reduceat(rows.visits[order], firsts),
        losses=np.add.reduceat(rows.losses[order], firsts),
    )


def joined(parts: list[Losses]) -> Losses:
    """Put the rows of several tables of losses into one."""
    return Losses(*map(np.concatenate, zip(*parts, strict=True)))
