"""Age-based PM under minimal repair, where a failure leaves the age as it is.

Failures are a Poisson process with the lifetime's cumulative hazard H. With a machine that is
always free, PM at age T has the rate (pm_cost + cm_cost H(T)) / T: Barlow and Hunter (1960). In
general the equations are those of `solver`, with S(a) the discount factor alone, and with H's rise
as the failures in a wait.

The model ends a cycle with no PM at its `oldest` age, at no cost. A cut is how discounting is
modelled: it ends the cycle for free, at an exponential time.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline

from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.exact.models.age_rescheduling.solver import AgeSolver
from maintgym.exact.renewal.discounting import discount_factor, discounted_length
from maintgym.exact.renewal.solver import NEVER_PAYS
from maintgym.exact.renewal.survival import Survival, clean_knots, panels
from maintgym.exact.results import Solution

MOST_DISCOUNTING = 30
"""The e-folds of discounting beyond which nothing counts."""
CONSTANT_HAZARD = 1e-9
"""A hazard that changes by less than this share is taken to be constant."""


class RepairedLife(Survival):
    """A cycle that failures do not end. It lasts to the `horizon`, or until discounting cuts it."""

    def __init__(self, model: AgeRescheduling, fineness: float) -> None:
        self._model = model
        self.horizon = model.oldest
        if model.discount_rate:
            self.horizon = min(model.oldest, MOST_DISCOUNTING / model.discount_rate)
        self.mean = float(discounted_length(model, self.horizon))

        # The knots start before any likely failure, and span from 3 to 20 powers of ten.
        youngest = min(float(model.lifetime.ppf(1e-9)), self.horizon / 1e3)
        youngest = max(youngest, 1e-20 * self.horizon)
        self.knots = clean_knots(np.geomspace(youngest, self.horizon, round(3000 * fineness)))

        # The spline is the integral of `_discounted_hazard` from age 0, for `_failures_by`.
        nodes, weights = panels(self.knots, 3)
        by_panel = (self._discounted_hazard(nodes) * weights).sum(axis=1)
        integral = np.append(0, by_panel.cumsum())
        self._spline = CubicHermiteSpline(self.knots, integral, self._discounted_hazard(self.knots))

    def _discounted_hazard(self, ages: np.ndarray) -> np.ndarray:
        """Return the cumulative hazard H at each age, times its discount factor."""
        return -self._model.lifetime.logsf(ages) * discount_factor(self._model, ages)

    def _failures_by(self, ages: ArrayLike) -> np.ndarray:
        """Return the discounted number of failures by each age.

        That is the integral of the discount factor against H, which is taken by parts.
        """
        ages = np.minimum(ages, self.horizon)
        return self._discounted_hazard(ages) + self._model.discount_rate * self._spline(ages)

    def sf(self, ages: ArrayLike) -> np.ndarray:
        """Return the probability that the cycle lasts beyond each age."""
        within = np.less(ages, self.horizon * (1 - 1e-12))
        return discount_factor(self._model, np.minimum(ages, self.horizon)) * within

    def failures(self, ages: ArrayLike) -> np.ndarray:
        """Return the discounted number of failures from each age to the horizon."""
        return self._failures_by(self.horizon) - self._failures_by(ages)

    def remaining(self, ages: ArrayLike) -> np.ndarray:
        """Return the discounted time from each age to the horizon."""
        model = self._model
        ages = np.minimum(ages, self.horizon)
        return discount_factor(model, ages) * discounted_length(model, self.horizon - ages)


@AgeSolver.add_variant(lambda model: model.repair == "minimal")
class MinimalRepairSolver(AgeSolver):
    """The solver for a machine that only PM renews."""

    @cached_property
    def life(self) -> Survival:
        return RepairedLife(self.model, self.fineness)

    @property
    def cut_rate(self) -> float:
        return 0  # this `life` never takes a cut for a failure

    @property
    def usual_life(self) -> float:
        age_feature = self.model.features[0]
        return age_feature.unit  # the top of the usual range of ages

    def failures_between(self, ends: np.ndarray, survive: np.ndarray) -> np.ndarray:
        """Return the expected failures between the ages `ends`, in a cycle that reaches each."""
        alive = self.life.sf(ends[:-1])
        failures = -np.diff(self.life.failures(ends))
        return np.divide(failures, alive, out=np.zeros_like(alive), where=alive > 0)

    def unfailed(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Return exp(-H), whose ratio between two ages is the probability of no failure.

        Advice takes its risks of failure from this. The base class uses the probability of reaching
        a state, which here tells nothing of failures, since they do not end the cycle. The count of
        refusals, `memory`, has no bearing on them.
        """
        return self.model.lifetime.sf(age)

    @cached_property
    def _late_rise(self) -> float:
        """The mean hazard up to the oldest age, over that up to half of it."""
        half, whole = -self.model.lifetime.logsf(self.model.oldest * np.array([0.5, 1]))
        return whole / half / 2

    @property
    def _hazard_keeps_rising(self) -> bool:
        return self._late_rise > 1 + CONSTANT_HAZARD

    @property
    def usable_rules(self) -> list[str]:
        """The rules with a finite cost rate. Without PM, a hazard that keeps rising has none."""
        names = super().usable_rules
        # A horizon before the oldest age is set by discounting, which keeps the cost finite.
        if self._hazard_keeps_rising and self.life.horizon == self.model.oldest:
            return [name for name in names if name != "run-to-failure"]
        return names

    @property
    def _cut_off(self) -> str:
        """The opening of a note on the oldest age."""
        return f"A cycle with no PM is followed only to age {self.model.oldest:.4g}"

    @property
    def rule_notes(self) -> tuple[str, ...]:
        if self.model.availability == 1:
            return super().rule_notes
        note = f"{self._cut_off}. Where refusals can last that long, a rule's true cost is higher."
        return (*super().rule_notes, note)

    @cached_property
    def solution(self) -> Solution:
        """The optimum. If it never does PM, its notes say why in terms of the hazard."""
        found = super().solution
        if NEVER_PAYS not in found.notes:
            return found

        if self._hazard_keeps_rising:
            why = "Failures come faster with age, but too slowly for PM to pay at any age followed."
        else:
            why = "PM never pays, since failures come no faster with age: repair each as it comes."
        notes = [why]
        if abs(self._late_rise - 1) > CONSTANT_HAZARD:
            notes.append(f"{self._cut_off}, and the cost is the mean up to there.")
        notes += [note for note in found.notes if note != NEVER_PAYS]
        return replace(found, notes=tuple(notes))
