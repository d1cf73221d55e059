"""Integrals over the age of the shift.

The machine shifts at age x, before any direct failure, with density f1(x) S3(x). It then lives to
age a with probability S2(a - x) on the shift's clock, or S2(a) / S2(x) on the age's. With
discounting, S2 and S3 are also the probability of no cut; see `renewal.discounting`.

The shift takes the machine out of control, and f1 is its density. S3 is the survival function of a
direct failure, which strikes while it is in control, and S2 that of failure after the shift. The
model's `clock` says whether S2 counts from the shift or from new. A cut is how discounting is
modelled: it ends the cycle for free, at an exponential time. A panel is one interval of the
quadrature.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from maintgym.envs.models.three_state_age import ThreeStateAge
from maintgym.exact.renewal.discounting import cut_laws, discount_factor
from maintgym.exact.renewal.survival import Survival, clean_knots, panels, quantile_knots, tail_sums

_DEEP = 1e-12
"""Below this survival, the table of remaining life has too few digits to divide by it."""


class ShiftQuadrature(NamedTuple):
    """Nodes for integrating over the age of the shift, with a row for each panel."""

    ages: np.ndarray
    mass: np.ndarray
    """The probability of a shift at each node, with no direct failure or cut before it."""
    first_panels: np.ndarray
    """For each clean age, the first panel after it."""

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Return, for each clean age, the sum of the `terms` at the nodes after it."""
        return tail_sums(terms.sum(axis=1))[self.first_panels]


class Shifts:
    """What becomes of the machines that shift after a clean age: one when they were in control."""

    def __init__(self, model: ThreeStateAge, fineness: float) -> None:
        self._model = model
        self._on_age_clock = model.clock == "age"
        self.after = Survival(model.failure_after_shift, *cut_laws(model), fineness=fineness)
        """S2, the survival of a machine that is out of control."""

        step = 0.75 / fineness  # in log-odds
        cut_knots = [quantile_knots(law, step) for law in cut_laws(model)]
        after_knots = quantile_knots(model.failure_after_shift, step)
        shift_knots = quantile_knots(model.shift, step, depth=36)
        direct_knots = quantile_knots(model.direct_failure, step)
        self._after_knots = np.concatenate([after_knots, *cut_knots])
        self._knots = clean_knots(np.concatenate([shift_knots, direct_knots, *cut_knots]))
        self._latest_shift = shift_knots[-1]
        self._halvings = 1 - 0.5 ** np.arange(1, 14, 1 / fineness)
        """Shares of an age that crowd towards the whole of it."""

    def since(self, clean: np.ndarray, age: float) -> np.ndarray:
        """Integrate over the shifts between each `clean` age and `age`, and return two rows.

        The first is the probability of such a shift and no failure by `age`. The second is the
        expected time that such machines spend out of control by then.
        """
        nodes = self._quadrature(clean, age)
        alive = self._survival(age, nodes.ages)
        if self._on_age_clock:
            beyond = self._residual_life(np.array([min(age, 1e300)]))  # `age` may be infinite
            time = self._residual_life(nodes.ages) - alive * beyond
        else:
            time = self.after.mean - self.after.remaining(age - nodes.ages)
        return np.array([nodes.sums(nodes.mass * alive), nodes.sums(nodes.mass * time)])

    def among_survivors(self, clean: np.ndarray, age: float) -> np.ndarray:
        """Return the rows of `since`, with time counted only for machines that last to `age`."""
        nodes = self._quadrature(clean, age)
        surviving = nodes.mass * self._survival(age, nodes.ages)
        return np.array([nodes.sums(surviving), nodes.sums(surviving * (age - nodes.ages))])

    def pairs(self, clean: np.ndarray, ages: np.ndarray, survivors: bool = False) -> np.ndarray:
        """Return the rows of `since` for pairs of a clean age and an age.

        With `survivors`, they are the rows of `among_survivors`.
        """
        integrate = self.among_survivors if survivors else self.since
        result = np.zeros((2, len(ages)))

        # Pairs with one age share an integral. Those with no time to shift in stay at 0.
        order = np.argsort(ages, kind="stable")
        order = order[clean[order] < ages[order]]
        sorted_ages = ages[order]
        changes = np.flatnonzero(sorted_ages[1:] != sorted_ages[:-1]) + 1
        for rows in np.split(order, changes):
            if len(rows):
                result[:, rows] = integrate(clean[rows], ages[rows[0]])
        return result

    def _quadrature(self, clean: np.ndarray, age: float) -> ShiftQuadrature:
        """Return nodes from the earliest `clean` age to `age`, with a panel's edge at each."""
        model = self._model
        end = min(age, self._latest_shift)
        marks = [clean, self._knots, np.array([end])]
        if self._on_age_clock:
            marks.append(self._after_knots)
            marks.append(end * self._halvings)  # deep in the tail, only the latest shifts survive
        else:
            marks.append(age - self._after_knots)
        edges = np.unique(np.clip(np.concatenate(marks), min(clean.min(), end), end))
        shift, weights = panels(edges, 4)

        # Scaling each panel to its exact mass copes with unbounded densities.
        density = np.nan_to_num(model.shift.pdf(shift) * weights, posinf=0) + 1e-300
        panel_mass = -np.diff(model.shift.sf(edges))[:, None]
        mass = panel_mass * density / density.sum(axis=1, keepdims=True)
        mass *= model.direct_failure.sf(shift) * discount_factor(model, shift)
        first_panels = np.searchsorted(edges, np.minimum(clean, end))
        return ShiftQuadrature(ages=shift, mass=mass, first_panels=first_panels)

    def _survival(self, age: float, shift: np.ndarray) -> np.ndarray:
        """Return the probability of lasting to `age`, after a shift at each age in `shift`."""
        if self._on_age_clock:
            return self._survival_ratio(age, shift)
        return self.after.sf(age - shift)

    def _survival_ratio(self, later: np.ndarray | float, earlier: np.ndarray) -> np.ndarray:
        """Return S2(later) / S2(earlier), by logarithms. Beyond the support, failure is at once."""
        law = self._model.failure_after_shift
        with np.errstate(invalid="ignore"):
            log_ratio = np.minimum(law.logsf(later) - law.logsf(earlier), 0)
            ratio = np.nan_to_num(np.exp(log_ratio))
        return ratio * discount_factor(self._model, later - earlier)

    def _residual_life(self, ages: np.ndarray) -> np.ndarray:
        """Return the mean further life of a shifted machine of each age, on the age's clock."""
        alive = self.after.sf(ages)
        # Deep in the tail, interpolate a table of logarithms instead of dividing by `alive`.
        log_ages = np.log(np.maximum(ages, 1e-300))
        deep = np.exp(np.interp(log_ages, *self._deep_residual_life))
        return np.where(alive > _DEEP, self.after.remaining(ages) / np.maximum(alive, _DEEP), deep)

    @cached_property
    def _deep_residual_life(self) -> tuple[np.ndarray, np.ndarray]:
        """Log ages and log mean residual lives, where the survival table has run out of digits."""
        start = self.after.knots[self.after.sf(self.after.knots) > _DEEP][-1]
        offsets = np.append(0, np.geomspace(1e-6 * start, max(self._latest_shift, start), 600))
        ages = start + offsets[:, None]

        # The trapezoid rule in the logarithm of the extra life.
        step = 0.2
        extra = ages * np.exp(np.arange(-30, 12, step))
        lives = step * (self._survival_ratio(ages + extra, ages) * extra).sum(axis=1)
        return np.log(ages[:, 0]), np.log(np.maximum(lives, 1e-300))
