"""Searches for the price of a failure at which a policy just keeps to a limit on failures.

This is Lagrangian relaxation; see Altman, Constrained Markov Decision Processes (1999). With C a
policy's cost, F its failures and L the limit,

    least C with F <= L  =  max over prices p >= 0 of  min over policies of  C + p (F - L)

So every price gives a lower bound. The pairs (F, C) of all policies, with their mixtures, make a
convex set, and the policy that is best at a price lies on its lower edge. The search keeps one such
policy over the limit and one within it. The slope of the chord between them is the next price. If
that finds nothing below the chord, the two are neighbouring corners, and their mixture is optimal.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from maintgym.exact.results import Assessment, Solution, is_within

GROWTH = (1, 4, 64, 2**14, 2**30)
"""The prices that are tried until one keeps to the limit, as multiples of the cost per failure. At
the last, the other costs count for nothing."""
WIDE = 8
"""Two prices that differ by more than this factor are bisected, since a chord would creep."""
MOST_TRIALS = 40
MOST_REPEATS = 6
"""A rule's search ends once so many prices in a row have given no new policy."""
TOLERANCE = 1e-5
"""It also ends once the failures that the rule leaves unused are worth this share of its cost."""
ROUNDING = 1e-13


class Trial(NamedTuple):
    """The policy that is best at one price, with its figures at the model's own costs."""

    price: float
    solution: Solution
    figures: Assessment

    def value(self, price: float, limit: float) -> float:
        """Return its cost, with a `price` for each failure above the `limit`."""
        return self.figures.cost + price * (self.figures.failures - limit)


class PriceSearch(NamedTuple):
    """Where a search ended."""

    over: Trial
    """The last trial over the limit."""
    within: Trial | None
    """The cheapest trial within it; or None if no price was high enough."""
    bounding: Trial
    """The trial that gives the highest lower bound."""


TrialAt = Callable[[float], Trial]
"""Finds the best policy at a price."""


def chord_price(over: Trial, within: Trial) -> float:
    """Return the price at which two policies cost the same."""
    saved_failures = over.figures.failures - within.figures.failures
    return max(within.figures.cost - over.figures.cost, 0) / saved_failures


def _interpolated_price(over: Trial, within: Trial, limit: float) -> float:
    """Return the price that would just meet the limit, if failures fell in a line between two."""
    excess = over.figures.failures - limit
    share = excess / (over.figures.failures - within.figures.failures)
    return over.price + share * (within.price - over.price)


def rising_prices(free: Assessment) -> list[float]:
    """Return prices up to one that outweighs all else, given the figures at a price of 0."""
    cost_per_failure = (abs(free.cost) or 1) / free.failures
    return [factor * cost_per_failure for factor in GROWTH]


def _bracketed(trial_at: TrialAt, limit: float) -> PriceSearch:
    """Raise the price until a policy keeps to the limit, or until nothing else counts."""
    free = trial_at(0)
    found = PriceSearch(over=free, within=None, bounding=free)
    for price in rising_prices(free.figures):
        found = _with_trial(found, trial_at(price), limit)
        if found.within:
            break
    return found


def _with_trial(found: PriceSearch, trial: Trial, limit: float) -> PriceSearch:
    """Return the search, with a trial in the place of any that it improves on."""
    bounding = max(found.bounding, trial, key=lambda each: _lower_bound(each, limit))
    if not is_within(trial.figures.failures, limit):
        return found._replace(over=trial, bounding=bounding)
    if found.within and found.within.figures.cost < trial.figures.cost - _noise(trial):
        return found._replace(bounding=bounding)
    return found._replace(within=trial, bounding=bounding)


def search_corner(trial_at: TrialAt, limit: float, is_smooth: bool) -> PriceSearch:
    """Search for the optimal policies on either side of a limit that binds.

    `trial_at` finds the optimum at a price. `is_smooth` says that its failures may fall smoothly
    with the price. Interpolating is then far quicker than chords alone.
    """
    found = _bracketed(trial_at, limit)
    for interpolates in itertools.islice(itertools.cycle((is_smooth, False)), MOST_TRIALS):
        over, within, bounding = found
        if within is None or within.figures.cost <= _upper_end(bounding, limit):
            break
        is_wide = 0 < WIDE * over.price < within.price
        if is_wide or (interpolates and over.price):
            price = _middle(over, within) if is_wide else _interpolated_price(over, within, limit)
            found = _with_trial(found, trial_at(price), limit)
            continue
        trial = trial_at(chord_price(over, within))
        found = _with_trial(found, trial, limit)
        if trial.value(trial.price, limit) >= within.value(trial.price, limit) - _noise(trial):
            break
    return found


def search_least_price(trial_at: TrialAt, limit: float) -> PriceSearch:
    """Search for about the least price at which a rule keeps to a limit that binds.

    A rule is tuned in continuous time and played on ticks. So it need not be the best at its price,
    and neither chords nor bounds tell when to stop.
    """
    found = _bracketed(trial_at, limit)
    highest = found.within
    repeats = 0
    for interpolates in itertools.islice(itertools.cycle((True, False)), MOST_TRIALS):
        if highest is None or repeats == MOST_REPEATS:
            break
        over = found.over
        unused = highest.price * (limit - highest.figures.failures)
        if unused <= TOLERANCE * abs(highest.figures.cost):
            break
        price = (
            _interpolated_price(over, highest, limit) if interpolates else _middle(over, highest)
        )
        trial = trial_at(price)
        ends = over.figures.failures, highest.figures.failures
        repeats = repeats + 1 if trial.figures.failures in ends else 0
        found = _with_trial(found, trial, limit)
        if found.over is not trial:
            highest = trial
    return found


def _middle(over: Trial, within: Trial) -> float:
    """Return the price halfway between two trials', by ratio unless one is 0."""
    return math.sqrt(over.price * within.price) or within.price / 2


def _upper_end(trial: Trial, limit: float) -> float:
    """Return the cost up to which a policy cannot be told from the trial's lower bound."""
    return trial.value(trial.price, limit) + trial.solution.error


def _lower_bound(trial: Trial, limit: float) -> float:
    """Return what no policy within the limit costs less than, if the trial is optimal."""
    return trial.value(trial.price, limit) - trial.solution.error


def _noise(trial: Trial) -> float:
    """Return by how much rounding may move a trial's cost."""
    return ROUNDING * (abs(trial.figures.cost) + trial.price * trial.figures.failures)
