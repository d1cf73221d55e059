"""Costs a PM age under the records' own Kaplan-Meier curve, which assumes no family.

The cost is that of plain age replacement: PM is never refused, and nothing is discounted. Past the
last failure the records say nothing, so the curve goes on with the fitted hazard. Its uncertainty
is found by drawing each step's hazard anew, from a gamma law whose shape is the step's failures.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.files.fits import FitRecord, StepColumn, fit_warnings, fits_of
from maintgym.explain import text
from maintgym.explain.presentation import presentation_of
from maintgym.explain.units import unit_after

_STEP_COLUMNS: tuple[StepColumn, ...] = "ages", "shares", "counts"
DRAWS = 1_000
GRID = 1_000
LEAST_FAILURES = 10
MATTERS = 0.05
"""A smaller difference between two savings is not worth a warning."""
SURE = 0.99
"""The share of the drawn curves that must speak against the fit."""
SURE_OF_THE_BEST = 0.998
"""Likewise for an age that the records themselves picked, and so flatter."""


class _Curves(NamedTuple):
    """The cost rate of PM at each age. The last age stands for never."""

    ages: np.ndarray
    fitted: np.ndarray
    recorded: np.ndarray
    drawn: np.ndarray
    """A row for each curve that is drawn."""
    last_failure: float


def all_warnings(model: Model) -> tuple[str, ...]:
    """Return the warnings of the model's fits, and any that the records' own curve adds."""
    return (*fit_warnings(model), *contradictions(model))


def contradictions(model: Model, current_age: float = math.inf) -> Iterator[str]:
    """Warn if the records deny what the fit saves on PM at `current_age`, or show a better age."""
    curves = _curves(model)
    if curves is None:
        return
    best = _best(curves.fitted)
    other = min(int(np.searchsorted(curves.ages, current_age)), len(curves.ages) - 1)

    def called(place: int) -> str:
        if place == len(curves.ages) - 1:
            return "running to failure"
        return f"PM at {unit_after(model, text.figure(curves.ages[place], 3))}"

    claimed = _saving(curves.fitted, best, other)
    seen = _saving(curves.recorded, best, other)
    is_denied = np.mean(_saving(curves.drawn, best, other) < claimed) >= SURE
    if is_denied and seen < min(claimed / 2, claimed - MATTERS):
        yield (
            f"The records contradict the fit's saving. By the fit, {called(best)} saves "
            f"{claimed:.0%} on {called(other)}; by their own Kaplan-Meier curve, {seen:.0%}. Do "
            "not rely on it: look at the fit's plot and its warnings."
        )
        return

    within = np.flatnonzero(curves.ages <= curves.last_failure)
    better = int(within[curves.drawn[:, within].mean(axis=0).argmin()])
    drawn_savings = _saving(curves.drawn, better, best)
    missed = min(_saving(curves.recorded, better, best), drawn_savings.mean())
    if missed > MATTERS and np.mean(drawn_savings > 0) >= SURE_OF_THE_BEST:
        yield (
            f"The fit may hide a saving. It advises {called(best)}, but by the records' own "
            f"Kaplan-Meier curve, {called(better)} saves about {missed:.0%} on that. Look at the "
            "fit's plot and its warnings; with several causes of failure, give --by-cause."
        )


def recorded_saving(model: Model, age: float, other_age: float) -> float | None:
    """Return the share that PM at one age saves on another by the records, if they can say."""
    curves = _curves(model)
    if curves is None:
        return None
    cost, other_cost = np.interp([age, other_age], curves.ages, curves.recorded)
    return float(1 - cost / other_cost)


def _best(rates: np.ndarray) -> int:
    """Return the place of the least rate, or that of never unless PM really saves something."""
    return int(rates.argmin()) if rates.min() < (1 - 1e-4) * rates[-1] else len(rates) - 1


def _saving(rates: np.ndarray, place: int, other: int) -> np.ndarray:
    return 1 - rates[..., place] / rates[..., other]


def _curves(model: Model) -> _Curves | None:
    """Work out the cost rates, or return None unless the model has a fit that allows it."""
    plain = presentation_of(model).age_replacement(model)
    fit = next(filter(_has_steps, fits_of(model)), None)
    if not (plain and plain.pm_cost and plain.cm_cost and fit):
        return None
    step_ages, shares, so_far = (np.array(fit.survival[key]) for key in _STEP_COLUMNS)
    failures = np.diff(so_far, prepend=0)
    law = plain.lifetime
    last = step_ages[-1]
    fitted_ages = law.isf(np.geomspace(1 - 1e-6, 1e-12, GRID))
    ages = np.unique([*np.linspace(0, last, GRID)[1:], *step_ages, *fitted_ages])

    # A curve that ends at 0 has an infinite last hazard, which stays so however it is drawn.
    with np.errstate(divide="ignore", invalid="ignore"):
        hazards = np.nan_to_num(np.diff(-np.log(shares), prepend=0), nan=0, posinf=1e9)
    factors = np.random.default_rng(0).gamma(failures, 1 / failures, (DRAWS, len(failures)))
    at_steps = np.exp(-np.cumsum(np.vstack([hazards, hazards * factors]), axis=1))
    at_steps = np.column_stack([np.ones(len(at_steps)), at_steps])

    step = np.searchsorted(step_ages, ages, "right")
    inside = np.minimum(step, len(step_ages) - 1)
    starts = np.append(0, step_ages)[inside]
    progress = np.tile((ages - starts) / (step_ages[inside] - starts), (len(at_steps), 1))
    # In the records a step's last failure is at its end. Another sample's could be anywhere in it.
    progress[0] *= 1 - 1 / failures[inside]
    within = at_steps[:, inside] + progress * np.diff(at_steps)[:, inside]
    beyond = at_steps[:, -1:] * np.exp(np.minimum(law.logsf(ages) - law.logsf(last), 0))
    survival = np.vstack([law.sf(ages), np.where(ages < last, within, beyond)])

    earlier = np.column_stack([np.ones(len(survival)), survival[:, :-1]])
    lengths = np.cumsum((earlier + survival) / 2 * np.diff(ages, prepend=0), axis=1)
    rates = (plain.cm_cost - (plain.cm_cost - plain.pm_cost) * survival) / lengths
    return _Curves(
        ages=ages, fitted=rates[0], recorded=rates[1], drawn=rates[2:], last_failure=last
    )


def _has_steps(fit: FitRecord) -> bool:
    """Return whether a fit has stored a whole Kaplan-Meier curve, of enough failures."""
    ages, shares, counts = (fit.survival.get(key, ()) for key in _STEP_COLUMNS)
    if not len(ages) == len(shares) == len(counts) > 0:
        return False
    rise = (np.diff([ages, counts], prepend=0) > 0).all()
    return bool(rise and counts[-1] >= LEAST_FAILURES and 0 <= min(shares) <= max(shares) <= 1)
