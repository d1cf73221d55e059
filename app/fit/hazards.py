"""Tests whether some spells end at another rate than a fitted hazard says.

Each class of exposure, a group of units or a range of ages, gets a factor on the fitted hazard. The
factors are found by expectation-maximisation, and judged by the likelihood ratio. With no intervals
they are simply the events observed over those expected.

A spell's exposure is the cumulative hazard that it survived. An interval is the span from `lower`
to `upper` of a spell whose end was not timed exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

_NO_EXPOSURE = 1e-100
"""Stands for the exposure of an empty class, so that it can be divided by."""


class Spells(NamedTuple):
    """Times under observation. Each began at `entry`, and ended from `lower` to `upper`."""

    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    """Equal to `lower` for an end that was seen, and infinite for one that is still to come."""
    count: np.ndarray  # type: ignore[assignment]
    """How many units each spell stands for."""

    @property
    def ended(self) -> np.ndarray:
        """Which spells ended in an event, and so are not right-censored."""
        return np.isfinite(self.upper)

    @property
    def exact(self) -> np.ndarray:
        """Which spells ended at a known time."""
        return self.upper == self.lower

    @property
    def between(self) -> np.ndarray:
        """Which spells ended at an unknown time within an interval."""
        return self.ended & ~self.exact


class Contrast(NamedTuple):
    """The result of testing whether classes of exposure differ in their hazard."""

    p_value: float
    factors: np.ndarray
    """Each class's hazard over the fitted one."""
    expected: np.ndarray
    """The events in each class that the fitted hazard expects."""


class _FactorFit(NamedTuple):
    """The best factor for each class, and the events that a factor of 1 expects in it."""

    factors: np.ndarray
    expected: np.ndarray
    gain: float
    """In log-likelihood, over factors of 1."""


def _best_factors(
    events: np.ndarray, exposure: np.ndarray, widths: sparse.csr_array, counts: np.ndarray
) -> _FactorFit:
    """Fit a factor on the hazard of each class, by expectation-maximisation.

    Args:
        events: For each class, the events at known times.
        exposure: For each class, the cumulative hazard that was survived.
        widths: The cumulative hazard within each interval that has an event: (intervals, classes).
        counts: The units in each such interval.
    """

    def probabilities(factors: np.ndarray) -> np.ndarray:
        """Return the probability of an event in each interval, for a unit that reaches it."""
        return np.maximum(-np.expm1(-(widths @ factors)), 1e-300)

    def log_likelihood(factors: np.ndarray) -> float:
        seen = special.xlogy(events, factors).sum() - exposure @ factors
        return seen + counts @ np.log(probabilities(factors))

    expected = np.maximum(exposure + counts @ widths, _NO_EXPOSURE)
    ones = np.ones(len(events))
    factors = ones
    for _ in range(200):
        before = factors
        events_in_intervals = factors * (counts / probabilities(factors) @ widths)
        factors = (events + events_in_intervals) / expected
        if np.allclose(before, factors, rtol=1e-3, atol=1e-4):
            break
    gain = log_likelihood(factors) - log_likelihood(ones)
    return _FactorFit(factors=factors, expected=expected, gain=gain)


def _contrast(fit: _FactorFit, gain: float) -> Contrast:
    """Test a gain in log-likelihood against chi-squared. Empty classes add no freedom."""
    freedom = np.count_nonzero(fit.expected > 10 * _NO_EXPOSURE) - 1
    p_value = special.chdtrc(freedom, 2 * max(gain, 0)) if freedom else 1
    return Contrast(p_value=p_value, factors=fit.factors, expected=fit.expected)


def by_group(spells: Spells, groups: np.ndarray) -> Contrast:
    """Test a factor for each group against one factor for all.

    `spells` are measured in cumulative hazard, and `groups` has each one's group, counted from 0.
    """
    inside = np.flatnonzero(spells.between)
    own_widths = (spells.upper - spells.lower)[inside]

    def fitted(codes: np.ndarray) -> _FactorFit:
        events = np.bincount(codes, spells.count * spells.exact)
        exposure = np.bincount(codes, spells.count * (spells.lower - spells.entry))
        places = np.arange(len(inside)), codes[inside]
        widths = sparse.csr_array((own_widths, places), (len(inside), len(events)))
        return _best_factors(events, exposure, widths, spells.count[inside])

    separate = fitted(groups)
    pooled = fitted(np.zeros_like(groups))
    return _contrast(separate, separate.gain - pooled.gain)


def by_age(spells: Spells, cuts: np.ndarray) -> Contrast:
    """Test a factor for each range of ages against the fitted hazard.

    The ranges meet at the rising `cuts`. Those and `spells` are measured in cumulative hazard.
    """
    entry, lower, upper, count = spells
    inside = spells.between
    ranges = list(zip([0, *cuts], [*cuts, np.inf], strict=True))
    events = np.bincount(np.searchsorted(cuts, lower), count * spells.exact, len(ranges))
    exposure = np.array([count @ (lower.clip(*ends) - entry.clip(*ends)) for ends in ranges])
    widths = [upper[inside].clip(*ends) - lower[inside].clip(*ends) for ends in ranges]
    fit = _best_factors(events, exposure, sparse.csr_array(np.transpose(widths)), count[inside])
    return _contrast(fit, fit.gain)


def extremes(contrast: Contrast) -> tuple[int, int]:
    """Return the two classes that most surely end faster, and slower, than all do together."""
    common = contrast.factors @ contrast.expected / contrast.expected.sum()
    # The square root of a count has a steady variance.
    surprise = (np.sqrt(contrast.factors) - np.sqrt(common)) * np.sqrt(contrast.expected)
    return int(surprise.argmax()), int(surprise.argmin())
