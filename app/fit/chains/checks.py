"""Checks that failures were timed as the fit assumes, and that one chain serves all units.

A move is a pair of one unit's consecutive inspections: its states `start` and `end`, and the gap of
time between them. The highest state is failure. `exact_failures` says that failures were logged
when they happened. `hazards.by_group` fits each group a factor on the rate of leaving a state, and
tests whether those differ.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from maintgym.envs.files.tables import Table
from maintgym.fit import hazards, unused
from maintgym.fit.chains.panel import Moves
from maintgym.fit.hazards import Spells


def warnings(
    table: Table, moves: Moves, before: np.ndarray, after: np.ndarray, exact_failures: bool
) -> Iterator[str]:
    """Yield a warning for each assumption of the chain that the records contradict.

    `before` and `after` are the table's rows at the ends of each move.
    """
    yield from _timing(moves, exact_failures)

    stays = _stays(moves, exact_failures)
    follows_on = before[1:] == after[:-1]
    stayed = moves.start == moves.end
    follows_a_stay = np.append(False, follows_on & stayed[:-1])
    contrast = hazards.by_group(stays, follows_a_stay.astype(int))
    if contrast.p_value < unused.LEVEL:
        yield from _memory(*contrast.factors)

    yield from _groups(table, moves, stays, before)


def _groups(table: Table, moves: Moves, stays: Spells, before: np.ndarray) -> Iterator[str]:
    """Warn of each unused column under whose entries units leave their states at other rates."""
    worsenings = np.count_nonzero(moves.end > moves.start)
    groupings = list(unused.groupings(table, worsenings / unused.EVENTS_A_GROUP))
    for grouping in groupings:
        # Group by the row at a move's start. What is written at its end, such as the action taken,
        # follows from the move, and so would seem to explain it.
        contrast = hazards.by_group(stays, grouping.codes[before])
        fast, slow = hazards.extremes(contrast)
        clear = contrast.factors[fast] > unused.CLEARLY * contrast.factors[slow]
        if clear and contrast.p_value < unused.LEVEL / len(groupings):
            yield (
                f"Wear differs by {grouping.heading}: units with {grouping.name(fast)} worsen "
                f"faster than those with {grouping.name(slow)}. One policy for all maintains the "
                f"first too late, and the second too early. {grouping.advice(fast)}"
            )


def _timing(moves: Moves, exact_failures: bool) -> Iterator[str]:
    """Warn if the times of the failures suggest the opposite of `exact_failures`."""
    failed = moves.end == moves.end.max()
    if exact_failures:
        gaps, counts = np.unique(moves.gaps[~failed].round(6), return_counts=True)
        # A gap that at least a fifth of the other moves have is taken as a planned interval.
        scheduled_gaps = gaps[counts >= 0.2 * counts.sum()]
        on_schedule = np.isin(moves.gaps[failed].round(6), scheduled_gaps)
        if failed.sum() >= 5 and on_schedule.mean() > 0.9:
            yield (
                "Failures fall on the days of inspection, as if they were found and not logged as "
                "they happened. If so they came sooner than the fit says, and the policy maintains "
                "too late. Leave out --exact-failures."
            )
    elif _sooner(moves, failed) < unused.LEVEL:
        yield (
            "Failures come sooner after an inspection than other records do, as if they were "
            "logged as they happened. If so the fit overstates sudden failure, which makes "
            "inspection seem of little use, so the policy inspects too seldom or renews too early. "
            "Give --exact-failures."
        )


def _sooner(moves: Moves, failed: np.ndarray) -> float:
    """Return the p-value of a rank test, within each state, that failures end shorter gaps.

    Were failures found only by inspections, they would tend to end the longer ones.
    """
    excess = variance = 0.0
    for state in np.unique(moves.start):
        rows = moves.start == state
        ranks = stats.rankdata(moves.gaps[rows].round(6))
        ranks = ranks - ranks.mean()
        size = len(ranks)
        failures = float(failed[rows].sum())
        excess += ranks @ failed[rows] / size
        variance += failures * (size - failures) / max(size - 1, 1) * ranks.var() / size**2
    return special.ndtr(excess / np.sqrt(variance)) if variance else 1.0


def _stays(moves: Moves, exact_failures: bool) -> Spells:
    """Return each gap as a wait for the unit to leave its state, in that state's own hazard.

    Times are multiplied by the state's rate of leaving, so that all states can be pooled. A unit
    that left did so between `lower` and `upper`. For one that stayed, `upper` is infinite.
    """
    start, end, gaps = moves
    left = end > start
    # From the last working state, the only way out is a failure, whose time may be known.
    timed = exact_failures & (start == end.max() - 1)
    lower = np.where(left & ~timed, 0, gaps)
    upper = np.where(left, gaps, np.inf)

    # Start from a rough rate of leaving each state, and then correct it by its fitted factor.
    rough_rates = (np.bincount(start, left) + 0.5) / np.bincount(start, gaps)
    stays = Spells(
        entry=np.zeros_like(lower),
        lower=lower * rough_rates[start],
        upper=upper * rough_rates[start],
        count=np.ones(len(gaps)),
    )
    factors = np.maximum(hazards.by_group(stays, start).factors, 1e-9)[start]
    return stays._replace(lower=stays.lower * factors, upper=stays.upper * factors)


def _memory(fresh: float, stale: float) -> Iterator[str]:
    """Warn if the rate of leaving a state clearly depends on how long a unit has been in it.

    `stale` is the factor on that rate for units that were already in the state one inspection
    earlier, and `fresh` is the factor for the rest.
    """
    if stale > unused.CLEARLY * fresh:
        yield (
            "The longer a unit has been in a state, the likelier it is to leave, but a chain has "
            "no memory. So the policy inspects too early after a change of state, and maintains "
            "too late after a long stay. Use more states, or fit lifetimes."
        )
    elif fresh > unused.CLEARLY * stale:
        yield (
            "Units that have stayed in a state tend to stay on, as when some wear faster than "
            "others. One policy for all maintains the fast ones too late, and the slow ones too "
            "early. Fit like units together with --where."
        )
