"""Checks that failures were timed as the fit assumes, and that one chain serves all units."""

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
    """`before` and `after` are the table's rows at the ends of each move."""
    yield from _timing(moves, exact_failures)
    stays = _stays(moves, exact_failures)
    seen_before = np.append(False, (before[1:] == after[:-1]) & (moves.start == moves.end)[:-1])
    contrast = hazards.by_group(stays, seen_before.astype(int))
    if contrast.p_value < unused.LEVEL:
        yield from _memory(*contrast.factors)

    groupings = list(unused.groupings(table, np.count_nonzero(moves.end > moves.start) / 4))
    for grouping in groupings:
        # What is written at a move's end, such as the action taken, follows from the move.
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
    failed = moves.end == moves.end.max()
    if exact_failures:
        gaps, counts = np.unique(moves.gaps[~failed].round(6), return_counts=True)
        usual = gaps[counts >= 0.2 * counts.sum()]
        if failed.sum() >= 5 and np.isin(moves.gaps[failed].round(6), usual).mean() > 0.9:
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
    """The p-value of a rank test within each state. Inspections find more failures in long gaps."""
    excess = variance = 0.0
    for state in np.unique(moves.start):
        rows = moves.start == state
        ranks = stats.rankdata(moves.gaps[rows].round(6))
        ranks, size, failures = ranks - ranks.mean(), len(ranks), float(failed[rows].sum())
        excess += ranks @ failed[rows] / size
        variance += failures * (size - failures) / max(size - 1, 1) * ranks.var() / size**2
    return special.ndtr(excess / np.sqrt(variance)) if variance else 1.0


def _stays(moves: Moves, exact_failures: bool) -> Spells:
    """Each gap as a wait for the unit to leave its state, measured in that state's hazard."""
    start, end, gaps = moves
    left, last = end > start, end.max()
    timed = exact_failures & (start == last - 1)
    lower, upper = np.where(left & ~timed, 0, gaps), np.where(left, gaps, np.inf)
    rough = (np.bincount(start, left) + 0.5) / np.bincount(start, gaps)
    stays = Spells(0 * lower, lower * rough[start], upper * rough[start], np.ones(len(gaps)))
    factors = np.maximum(hazards.by_group(stays, start).factors, 1e-9)[start]
    return stays._replace(lower=stays.lower * factors, upper=stays.upper * factors)


def _memory(fresh: float, stale: float) -> Iterator[str]:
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
