"""Integrals over the age of the shift.

The machine shifts at age x, before any direct failure, with density f1(x) S3(x). It then lives to
age a with probability S2(a - x) on the shift's clock, or S2(a) / S2(x) on the age's. With
discounting, S2 and S3 are also the probability of no cut; see `renewal.discounting`.
"""

from functools import cached_property

import numpy as np

from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.exact.renewal.discounting import cut_laws, discount_factor
from maintgym.exact.renewal.survival import Survival, clean_knots, panels, quantile_knots, tail_sums

_DEEP = 1e-12
"""Below this survival, the table of remaining life has too few digits to divide by it."""


class Shifts:
    def __init__(self, model: ThreeStateAge, fineness: float) -> None:
        self._model, step = model, 0.75 / fineness
        self.after = Survival(model.failure_after_shift, *cut_laws(model), fineness=fineness)
        cut_knots = [quantile_knots(law, step) for law in cut_laws(model)]
        self._after_knots = np.concatenate(
            [quantile_knots(model.failure_after_shift, step), *cut_knots]
        )
        shift_knots = quantile_knots(model.shift, step, depth=36)
        self._knots = clean_knots(
            np.concatenate([shift_knots, quantile_knots(model.direct_failure, step), *cut_knots])
        )
        self._last = shift_knots[-1]
        self._halvings = 1 - 0.5 ** np.arange(1, 14, 1 / fineness)

    def since(self, clean: np.ndarray, age: float) -> np.ndarray:
        """For shifts between each `clean` age and `age`, two rows.

        The first is the probability of such a shift and no failure by `age`. The second is the
        expected time that they spend out of control by then.
        """
        shift, mass, first = self._quadrature(clean, age)
        alive = self._lasts(age, shift)
        if self._model.clock == "age":
            left = self._residual_life(np.array([min(age, 1e300)]))
            time = self._residual_life(shift) - alive * left
        else:
            time = self.after.mean - self.after.remaining(age - shift)
        return np.array([tail_sums((mass * part).sum(axis=1))[first] for part in (alive, time)])

    def among_survivors(self, clean: np.ndarray, age: float) -> np.ndarray:
        """As `since`, but the second row counts only the machines that have not failed by `age`."""
        shift, mass, first = self._quadrature(clean, age)
        mass = mass * self._lasts(age, shift)
        return np.array(
            [tail_sums(part.sum(axis=1))[first] for part in (mass, mass * (age - shift))]
        )

    def _lasts(self, age: float, shift: np.ndarray) -> np.ndarray:
        on_age = self._model.clock == "age"
        return self._ratio(age, shift) if on_age else self.after.sf(age - shift)

    def _quadrature(
        self, clean: np.ndarray, age: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By panel, ages of the shift with their probabilities; each `clean` age's first panel."""
        model, end = self._model, min(age, self._last)
        on_age = model.clock == "age"
        marks = [
            clean,
            self._knots,
            self._after_knots if on_age else age - self._after_knots,
            [end],
        ]
        if on_age:  # deep in the tail, only the latest shifts survive
            marks.append(end * self._halvings)
        edges = np.unique(np.clip(np.concatenate(marks), min(clean.min(), end), end))
        shift, weights = panels(edges, 4)
        # Scaling each panel to its exact mass copes with unbounded densities.
        density = np.nan_to_num(model.shift.pdf(shift) * weights, posinf=0) + 1e-300
        mass = (
            -np.diff(model.shift.sf(edges))[:, None] * density / density.sum(axis=1, keepdims=True)
        )
        mass *= model.direct_failure.sf(shift) * discount_factor(model, shift)
        return shift, mass, np.searchsorted(edges, np.minimum(clean, end))

    def pairs(self, clean: np.ndarray, ages: np.ndarray, survivors: bool = False) -> np.ndarray:
        """`since`, or `among_survivors`, for a batch of pairs."""
        integrate = self.among_survivors if survivors else self.since
        result, order = np.zeros((2, len(ages))), np.argsort(ages, kind="stable")
        order = order[clean[order] < ages[order]]
        for rows in np.split(order, np.flatnonzero(ages[order][1:] != ages[order][:-1]) + 1):
            if len(rows):
                result[:, rows] = integrate(clean[rows], ages[rows[0]])
        return result

    def _ratio(self, later: np.ndarray | float, earlier: np.ndarray) -> np.ndarray:
        """S2(later) / S2(earlier), in logarithms. Beyond the support, failure is immediate."""
        law = self._model.failure_after_shift
        with np.errstate(invalid="ignore"):
            lasts = np.nan_to_num(np.exp(np.minimum(law.logsf(later) - law.logsf(earlier), 0)))
        return lasts * discount_factor(self._model, later - earlier)

    def _residual_life(self, ages: np.ndarray) -> np.ndarray:
        alive = self.after.sf(ages)
        deep = np.exp(np.interp(np.log(np.maximum(ages, 1e-300)), *self._deep_residual_life))
        return np.where(alive > _DEEP, self.after.remaining(ages) / np.maximum(alive, _DEEP), deep)

    @cached_property
    def _deep_residual_life(self) -> tuple[np.ndarray, np.ndarray]:
        """Log ages and log mean residual lives, where the survival table has run out of digits."""
        start = self.after.knots[self.after.sf(self.after.knots) > _DEEP][-1]
        ages = (
            start + np.append(0, np.geomspace(1e-6 * start, max(self._last, start), 600))[:, None]
        )
        # The trapezoid rule in the logarithm of the extra life, in steps of 0.2.
        extra = ages * np.exp(np.arange(-30, 12, 0.2))
        lives = 0.2 * (self._ratio(ages + extra, ages) * extra).sum(axis=1)
        return np.log(ages[:, 0]), np.log(np.maximum(lives, 1e-300))
