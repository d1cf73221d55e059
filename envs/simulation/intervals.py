"""A 95% interval for a simulated cost, which holds where a few costly events make up the spread.

The total of the episodes' deviations is taken as a shifted gamma with their first three moments.
That is the normal interval where the skew is slight. Each end also allows for one more event than
was seen, which makes it Garwood's exact interval for a Poisson count where equal, rare events are
all of the spread. Fay and Feuer (Statistics in Medicine, 1997) treat weighted counts likewise.

An episode's deviation is its cost less the overall rate times its time. A batch's report has a row
for the cost, one for the time, one for each kind of cost, and one for the failures. A model's
`failure_costs` says, by kind, about what one failure adds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from maintgym.envs.core.model import Model
from maintgym.envs.engine.kernels import BY_KIND, COST, ELAPSED, FAILURES, report_rows

TAIL = 0.025
"""The probability that the interval leaves out at each end."""
ENOUGH = 30
"""A cost that fewer episodes than this have met is rare."""
LOPSIDED = 1.25
"""Rare costs are worth a note once they take the top this many times as far as is normal."""
NEGLIGIBLE_SKEW = 1e-4
"""Up to this skewness the normal quantile is used. A gamma's shape grows without limit there."""


class Uncertainty(NamedTuple):
    """How well a simulated cost is known."""

    stderr: float
    interval: tuple[float, float]
    notes: tuple[str, ...]


class _RareCost(NamedTuple):
    """A kind of cost that few episodes have met. Of two, the costlier compares as the greater."""

    size: float
    """What one episode that meets it costs."""
    kind: str
    met: int
    """How many episodes met it."""


class _Ratio:
    """The running moments of an amount and a time, for the ratio of their sums over episodes."""

    def __init__(self) -> None:
        self._origin: np.ndarray | None = None
        """The amount and the time that the moments are taken about."""
        self._moments = np.zeros((3, 3, 3))
        """The sums of x[i] * x[j] * x[k], where x is an episode's amount, its time, and 1."""

    def add(self, amounts_and_times: np.ndarray) -> None:
        """Count some episodes, which have a column each."""
        if (
            self._origin is None
        ):  # moments about the first mean do not cancel if the spread is small
            self._origin = amounts_and_times.mean(axis=1)
        ones = np.ones(amounts_and_times.shape[1])
        terms = np.vstack([amounts_and_times - self._origin[:, None], ones])
        self._moments += (terms[:, None] * terms) @ terms.T

    def deviations(self, rate: float) -> tuple[float, float]:
        """Sum the squares, and the cubes, of each episode's amount less `rate` times its time."""
        assert self._origin is not None
        amount, time = self._origin
        # An episode's deviation is the product of these weights and the x of `_moments`.
        weights = np.array([1, -rate, amount - rate * time])
        # x[2] is 1, so this slice holds the sums of x[j] * x[k].
        second_moments = self._moments[2]
        squares = max(float(second_moments @ weights @ weights), 0)
        cubes = self._moments @ weights @ weights @ weights
        most = squares**1.5  # only rounding can exceed it
        return squares, float(np.clip(cubes, -most, most))


class Tally:
    """The running sums that the intervals need, so that no episode has to be kept."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.episodes = 0
        self.sums = np.zeros(report_rows(len(model.cost_kinds)))
        """The rows of a batch's report, over all episodes."""
        self._met = np.zeros_like(self.sums)
        """For each of `sums`, how many episodes have added to it."""
        self._costs = _Ratio()
        self._failures = _Ratio()

    def add(self, totals: np.ndarray) -> None:
        """Count some episodes. `totals` is laid out as a batch's report, with a column for each."""
        self._costs.add(totals[COST : ELAPSED + 1])
        self._failures.add(totals[[FAILURES, ELAPSED]])
        self.sums += totals.sum(axis=1)
        self._met += np.count_nonzero(totals, axis=1)
        self.episodes += totals.shape[1]

    @property
    def cost(self) -> float:
        """The total cost over the total time. That is the mean, if each episode's time is 1."""
        return float(self.sums[COST] / self.sums[ELAPSED])

    @property
    def failures(self) -> float:
        """The total failures over the total time."""
        return float(self.sums[FAILURES] / self.sums[ELAPSED])

    def failures_uncertainty(self) -> Uncertainty:
        """Return the standard error of `failures`, and an interval that allows for one unseen."""
        squares, cubes = self._failures.deviations(self.failures)
        found = self._uncertainty(self.failures, squares, cubes, unseen=1)
        low, high = found.interval
        return found._replace(interval=(max(low, 0.0), high))

    def _uncertainty(self, rate: float, squares: float, cubes: float, unseen: float) -> Uncertainty:
        """Return the standard error and the interval of a `rate`, from its deviations' sums."""
        above = _upper_margin(squares, cubes, unseen)
        below = _upper_margin(squares, -cubes, unseen=0)
        count = self.episodes
        time = float(self.sums[ELAPSED])
        correction = math.sqrt(count / (count - 1)) / time
        widening = _widening(count) / time
        return Uncertainty(
            stderr=math.sqrt(squares) * correction,
            interval=(rate - widening * below, rate + widening * above),
            notes=(),
        )

    def uncertainty(self) -> Uncertainty:
        """Return the standard error of `cost`, its interval, and any caveats on rare costs."""
        squares, cubes = self._costs.deviations(self.cost)
        rare = self._rare_costs()
        costliest = max(rare, default=_RareCost(size=0.0, kind="", met=0))

        notes = []
        normal_margin = _upper_margin(squares, 0, unseen=0)
        if costliest.size and _upper_margin(squares, 0, costliest.size) > LOPSIDED * normal_margin:
            notes.append(self._too_few_note(costliest))
        never_met = [cost.kind for cost in rare if not cost.met]
        if never_met and self._model.declared.failure_costs is None:
            notes.append(
                f"No episode had a cost of kind {' or '.join(never_met)}. If the policy can meet "
                "one, the interval leaves that out: play more episodes."
            )

        found = self._uncertainty(self.cost, squares, cubes, unseen=costliest.size)
        return found._replace(notes=tuple(notes))

    def _rare_costs(self) -> list[_RareCost]:
        """List the rare kinds. Each is as large as the model declares, or as it was seen to be."""
        declared = self._model.declared.failure_costs or {}
        kinds = zip(self._model.cost_kinds, self.sums[BY_KIND], self._met[BY_KIND], strict=True)
        if self._model.declared.interface:
            # A table has one kind of cost, so nothing tells how often its costliest step was met.
            return [_RareCost(size=max(declared.values()), kind="", met=0)]
        rare = []
        for kind, total, met in kinds:
            if is_rare(met, self.episodes):
                size = max(declared.get(kind, 0), total / max(met, 1))
                rare.append(_RareCost(size=size, kind=kind, met=int(met)))
        return rare

    def _too_few_note(self, rare: _RareCost) -> str:
        """Say that too few episodes met a rare cost, and how many episodes would do."""
        if not rare.kind:
            return (
                f"One step can cost {rare.size:.4g}, and {self.episodes:,} episodes may miss such "
                "steps. The interval allows for that, and the standard error does not."
            )
        is_failure = rare.kind in (self._model.declared.failure_costs or {})
        events = "failures" if is_failure else "costly events"
        # Twice ENOUGH, since the count that it rests on may be high by chance.
        unrounded = 2 * ENOUGH * self.episodes / max(rare.met, 1)
        needed = int(float(f"{unrounded:.2g}"))
        if rare.met:
            advice = f"About {needed:,} episodes would do."
        else:
            advice = f"Measuring them takes {needed:,} episodes, or far more if they are rarer."
        return (
            f"Too few {events} were seen: {rare.met or 'none'} of {self.episodes:,} episodes had a "
            f"cost of kind {rare.kind}. The interval allows for that, and the standard error does "
            f"not. {advice}"
        )


def margins(deviations: np.ndarray, unseen: float = 0) -> tuple[float, float]:
    """Return how far the true total of some regrets may be below and above the one seen.

    `deviations` are the terms less their mean. The top allows for one more like the largest, or of
    size `unseen`. Regrets have a longer tail than a gamma, so their skew never narrows the bottom.
    """
    squares = (deviations**2).sum()
    cubes = (deviations**3).sum()
    below = _upper_margin(squares, max(-cubes, 0), unseen=0)
    above = _upper_margin(squares, cubes, unseen=max(unseen, deviations.max()))
    widening = _widening(len(deviations))
    return widening * below, widening * above


def is_rare(met: float, episodes: int) -> bool:
    """Return whether an event that `met` of the `episodes` had is too rare to be measured well."""
    return met < min(ENOUGH, episodes / 2)


def _widening(count: int) -> float:
    """Return Student's factor on a margin whose variance is itself estimated from `count` terms."""
    return math.sqrt(count / (count - 1)) * float(stdtrit(count - 1, TAIL) / ndtri(TAIL))


def _upper_margin(squares: float, cubes: float, unseen: float) -> float:
    """Return how far the true total may be above the one seen. Negate `cubes` for how far below.

    Args:
        squares: The sum of the squared deviations.
        cubes: The sum of their cubes.
        unseen: The least size of the one further event that is allowed for.
    """
    typical_event = cubes / squares if squares else 0
    extra_event = max(unseen, typical_event, 0)
    variance = squares + extra_event**2

    # A Poisson number of equal events, `count` of this `size`, would have the same moments.
    size = (cubes + extra_event**3) / variance if variance else 0
    if abs(size) <= NEGLIGIBLE_SKEW * math.sqrt(variance):
        return float(extra_event - ndtri(TAIL) * math.sqrt(variance))
    count = variance / size**2
    quantile = gammaincinv(count, 1 - TAIL if size > 0 else TAIL)
    return float(extra_event + size * (quantile - count))
