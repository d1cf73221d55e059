"""Age-based PM under minimal repair, where a failure leaves the age as it is.

Failures are a Poisson process with the lifetime's cumulative hazard H. With a machine that is
always free, PM at age T has the rate (pm_cost + cm_cost H(T)) / T: Barlow and Hunter (1960). In
general the equations are those of `solver`, with S(a) the discount factor alone, and with H's rise
as the failures in a wait.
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
"""In e-folds, beyond which nothing counts."""


class RepairedLife(Survival):
    """A cycle that failures do not end. It lasts to the `horizon`, or until discounting cuts it."""

    def __init__(self, model: AgeRescheduling, fineness: float) -> None:
        self._model, rate = model, model.discount_rate
        self.horizon = min(model.oldest, MOST_DISCOUNTING / rate) if rate else model.oldest
        youngest = max(
            min(float(model.lifetime.ppf(1e-9)), self.horizon / 1e3), 1e-20 * self.horizon
        )
        self.knots = clean_knots(np.geomspace(youngest, self.horizon, round(3000 * fineness)))
        self.mean = float(discounted_length(model, self.horizon))
        nodes, weights = panels(self.knots, 3)
        so_far = np.append(0, (self._discounted(nodes) * weights).sum(axis=1).cumsum())
        self._spline = CubicHermiteSpline(self.knots, so_far, self._discounted(self.knots))

    def _discounted(self, ages: np.ndarray) -> np.ndarray:
        return -self._model.lifetime.logsf(ages) * discount_factor(self._model, ages)

    def _failures_by(self, ages: ArrayLike) -> np.ndarray:
        """The integral of the discount factor against H, by parts."""
        ages = np.minimum(ages, self.horizon)
        return self._discounted(ages) + self._model.discount_rate * self._spline(ages)

    def sf(self, ages: ArrayLike) -> np.ndarray:
        within = np.less(ages, self.horizon * (1 - 1e-12))
        return discount_factor(self._model, np.minimum(ages, self.horizon)) * within

    def failures(self, ages: ArrayLike) -> np.ndarray:
        return self._failures_by(self.horizon) - self._failures_by(ages)

    def remaining(self, ages: ArrayLike) -> np.ndarray:
        ages = np.minimum(ages, self.horizon)
        return discount_factor(self._model, ages) * discounted_length(
            self._model, self.horizon - ages
        )


@AgeSolver.add_variant(lambda model: model.repair == "minimal")
class MinimalRepairSolver(AgeSolver):
    @cached_property
    def life(self) -> Survival:
        return RepairedLife(self.model, self.fineness)

    @property
    def refund(self) -> float:
        return 0

    @property
    def usual_life(self) -> float:
        return self.model.features[0].unit

    def failures_between(self, ends: np.ndarray, survive: np.ndarray) -> np.ndarray:
        alive = self.life.sf(ends[:-1])
        return np.divide(-np.diff(self.life.failures(ends)), alive, out=0 * alive, where=alive > 0)

    def unfailed(self, age: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return self.model.lifetime.sf(age)

    @cached_property
    def _late_rise(self) -> float:
        """The mean hazard up to the oldest age, over that up to half of it."""
        half, whole = -self.model.lifetime.logsf(self.model.oldest * np.array([0.5, 1]))
        return whole / half / 2

    @property
    def usable_rules(self) -> list[str]:
        """Without PM, a hazard that keeps rising has no finite cost rate to report."""
        endless = self._late_rise > 1 + 1e-9 and self.life.horizon == self.model.oldest
        return [name for name in super().usable_rules if not (endless and name == "run-to-failure")]

    @property
    def _cut_off(self) -> str:
        return f"A cycle with no PM is followed only to age {self.model.oldest:.4g}"

    @property
    def rule_notes(self) -> tuple[str, ...]:
        note = f"{self._cut_off}. Where refusals can last that long, a rule's true cost is higher."
        return super().rule_notes + (note,) * (self.model.availability != 1)

    @cached_property
    def solution(self) -> Solution:
        found = super().solution
        if NEVER_PAYS not in found.notes:
            return found
        notes = ["PM never pays, since failures come no faster with age: repair each as it comes."]
        if self._late_rise > 1 + 1e-9:
            notes = [
                "Failures come faster with age, but too slowly for PM to pay at any age followed."
            ]
        if abs(self._late_rise - 1) > 1e-9:
            notes.append(f"{self._cut_off}, and the cost is the mean up to there.")
        return replace(found, notes=(*notes, *(n for n in found.notes if n != NEVER_PAYS)))
