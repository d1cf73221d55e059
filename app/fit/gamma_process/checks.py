"""Checks that all units wear at one steady rate, by weighted regression of their increments.

An increment is a rise in wear over a gap of time, and the speed is the mean wear in a unit of time.
The regressions are of whitened columns, in which the increments are uncorrelated and have variance
1. A warning needs significance at `unused.LEVEL`, and a difference that is large enough to matter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from maintgym.envs.files.tables import Table
from maintgym.fit import unused
from maintgym.fit.accounting import named
from maintgym.fit.gamma_process.estimate import Estimate
from maintgym.fit.gamma_process.increments import Increments
from maintgym.fit.gamma_process.rough_gauge import whitened
from maintgym.fit.records import unit_name

LEAST_FREEDOM = 5
"""A regression with fewer residual degrees of freedom is not tested."""
LEAST_SPREAD = 0.1
"""Of the units' rates, as a share of the mean. Any less is not worth a warning."""
LEAST_TO_JUDGE_JUMPS = 20
JUMP = 3
"""A rise is in doubt if it is this many times the next largest."""
JUMP_LEVEL = 1e-4
"""It is named if the records would hold one so large less often than this."""


class _Regression(NamedTuple):
    """A least-squares fit of the increments."""

    squares: float
    """The residual sum of squares."""
    freedom: int
    """The residual degrees of freedom."""
    rates: np.ndarray
    """Each group's rate of wear."""
    trend: np.ndarray
    """The coefficients of the terms in age, which all groups share."""


def _regress(columns: np.ndarray, groups: np.ndarray) -> _Regression:
    """Regress the rises on the gaps, with a slope for each group, and on any terms in age.

    `columns` has a row for each increment: its rise, its gap, and then those terms.
    """
    # Take out of every column what each group's own slope on the gaps explains.
    gaps = columns[:, 1]
    sums = np.array([np.bincount(groups, gaps * column) for column in columns.T])
    squared_gaps = sums[1]
    slopes = sums / np.maximum(squared_gaps, 1e-300)  # (columns, groups)
    rest = columns - (gaps * slopes[:, groups]).T

    rises, terms = rest[:, 0], rest[:, 2:]
    trend = np.linalg.lstsq(terms, rises)[0]
    residuals = rises - terms @ trend
    return _Regression(
        squares=residuals @ residuals,
        freedom=len(gaps) - int(np.count_nonzero(squared_gaps)) - len(trend),
        rates=slopes[0] - trend @ slopes[2:],
        trend=trend,
    )


def _p_value(simple: _Regression, full: _Regression) -> float:
    """Return the p-value of the F test that `full` fits better than `simple`, which it contains."""
    added = simple.freedom - full.freedom
    if not added or full.freedom < LEAST_FREEDOM:
        return 1.0
    explained = max(simple.squares - full.squares, 0) / added
    unexplained = full.squares / full.freedom + 1e-12
    return special.fdtrc(added, full.freedom, explained / unexplained)


def _powers(ages: np.ndarray, all_ages: np.ndarray) -> np.ndarray:
    """Return a line and a parabola at `ages`, each with a mean of 0 over `all_ages`."""
    scaled = (ages - all_ages.mean()) / (all_ages.std() or 1)
    return np.array([scaled, scaled**2 - 1])


def warnings(table: Table, found: Estimate, unlike_units: bool) -> Iterator[str]:
    """Warn of a rate of wear that differs by unit, by age, or by an unused column.

    `found` is the pooled fit, whether or not `unlike_units` are fitted as well.
    """
    used = found.increments
    speed = found.moments.speed
    ages = used.ages + used.gaps / 2
    raw = np.column_stack([used.rises, used.gaps, *(used.gaps * _powers(ages, ages))])
    columns, _ = whitened(used, found.moments, raw)

    groups = np.zeros_like(used.units)
    pooled = _regress(columns, groups)
    by_unit = _regress(columns, used.units)
    if _p_value(pooled, by_unit) < unused.LEVEL:
        groups = used.units  # fast units leave the records early, which would look like slowing
        by_chance = by_unit.squares / by_unit.freedom * (pooled.freedom - by_unit.freedom)
        # The variance of the units' true rates, from what their own slopes explain beyond chance.
        rate_variance = (pooled.squares - by_unit.squares - by_chance) / (columns[:, 1] ** 2).sum()
        if rate_variance > (LEAST_SPREAD * speed) ** 2 and not unlike_units:
            yield _units_differ(table, found, by_unit.rates)

    # The first two columns are the rise and the gap, so this fit has no terms in age.
    steady = _regress(columns[:, :2], groups)
    with_age = _regress(columns, groups)
    if _p_value(steady, with_age) < unused.LEVEL:
        shown_ages = np.quantile(ages, [0.1, 0.5, 0.9])
        rates = np.maximum(speed + with_age.trend @ _powers(shown_ages, ages), 0)
        if rates.max() > unused.CLEARLY * rates.min():
            yield _rate_changes(shown_ages, rates)

    yield from _groups(table, used, columns, pooled)


def _groups(
    table: Table, used: Increments, columns: np.ndarray, pooled: _Regression
) -> Iterator[str]:
    """Warn of each unused column under whose entries units wear at clearly different rates."""
    groupings = list(unused.groupings(table, len(used.gaps) / unused.EVENTS_A_GROUP))
    for grouping in groupings:
        codes = grouping.codes[used.rows]
        by_group = _regress(columns, codes)
        present = np.unique(codes)
        by_rate = present[by_group.rates[present].argsort()]
        slow, fast = by_rate[0], by_rate[-1]
        clear = by_group.rates[fast] > unused.CLEARLY * by_group.rates[slow]
        if clear and _p_value(pooled, by_group) < unused.LEVEL / len(groupings):
            yield (
                f"Wear differs by {grouping.heading}: it is faster with {grouping.name(fast)} than "
                f"with {grouping.name(slow)}. One policy for all maintains the first too late, and "
                f"the second too early. {grouping.advice(fast)}"
            )


def _first_unit_name(table: Table, increments: Increments, chosen: np.ndarray) -> str:
    """Return the name of the unit that has the first of the `chosen` increments."""
    return unit_name(table.columns["unit"][increments.rows[chosen.argmax()]])


def warn_of_units_without_wear(table: Table, steps: Increments, grain: float) -> None:
    """Warn of a unit whose readings never move, though it should have worn many steps of `grain`.

    No spread of scales explains such a unit.
    """
    moved = np.bincount(steps.units, abs(steps.rises))
    times = np.bincount(steps.units, steps.gaps)
    still = ((moved == 0) & (steps.speed * times > 10 * grain))[steps.units]
    if still.any():
        name = _first_unit_name(table, steps, still)
        table.warnings.append(
            f"Unit {name:.40} shows no wear at all, which this model can take only for very uneven "
            "wear in every unit. The policy then inspects too often, and learns too little. If the "
            "unit was idle or its gauge was stuck, remove its rows."
        )


def warn_of_jumps(table: Table, steps: Increments) -> None:
    """Warn of the few rises that a gamma process, as the others show it, makes next to impossible.

    They are held out, since they would otherwise widen the process enough to hide themselves.
    """
    if len(steps.rises) < LEAST_TO_JUDGE_JUMPS:
        return
    # A rise is measured against the others over a gap that is at least the usual one.
    gaps = np.maximum(steps.gaps, np.median(steps.gaps))
    sizes = steps.rises / gaps
    largest = -np.sort(-sizes)[: 2 + len(sizes) // 20]
    (steps_down,) = np.nonzero((largest[:-1] > JUMP * largest[1:]) & (largest[1:] > 0))
    if not len(steps_down):
        return
    is_jump = sizes >= largest[steps_down[-1]]

    rises = steps.rises[~is_jump]
    times = steps.gaps[~is_jump]
    speed = rises.sum() / times.sum()
    if speed <= 0:
        return
    # The scale is doubled, since that of very uneven wear is ill known without its largest rises.
    scale = 2 * ((rises - speed * times) ** 2).sum() / rises.sum()
    with np.errstate(all="ignore"):  # wear with no scatter has a scale of 0
        tails = special.gammaincc(speed * gaps / scale, steps.rises / scale)
    is_jump &= ~(len(sizes) * tails > JUMP_LEVEL)
    if is_jump.any():
        table.warnings.append(
            "The other readings make some jumps in wear next to impossible: "
            f"{named(table, steps.rows[is_jump])}. They count as wear, so if they are slips, the "
            "policy maintains far too early. Correct or remove them."
        )


def _units_differ(table: Table, found: Estimate, rates: np.ndarray) -> str:
    """Return the warning that units' `rates` differ, naming the one that is most surely fast."""
    used = found.increments
    speed = found.moments.speed
    times = np.bincount(used.units, used.gaps)
    fast = np.argmax((rates - speed) * np.sqrt(times))
    name = _first_unit_name(table, used, used.units == fast)
    return (
        f"Units wear at different rates: unit {name:.40} wears {rates[fast] / speed:.2g} times as "
        "fast as the mean. This fit has one rate, so the policy waits too long for the fast "
        "units, and meets more failures than it reports. Fit again with --unlike-units, which "
        "gives each unit a rate of its own."
    )


def _rate_changes(ages: np.ndarray, rates: np.ndarray) -> str:
    """Return the warning that wear is not steady, from its rates when young, middling and old."""
    seen = ", ".join(f"{rate:.3g} at age {age:.3g}" for age, rate in zip(ages, rates, strict=True))
    young, middling, old = rates
    if old > max(young, middling):
        change = "speeds up"
        effect = "waits too long, and meets more failures than it reports"
    elif young > max(middling, old):
        change = "slows down"
        effect = "inspects new units too late, and renews worn ones too early"
    else:
        change = "quickens and then slows"
        effect = "inspects units of middling age too late"
    return (
        f"Wear {change} with age: its rate is about {seen}. The model has one steady rate, so the "
        f"policy {effect}. Try a measure that grows steadily, such as the reading's logarithm or "
        "square, or fit lifetimes."
    )
