"""A suite's episodes, member by member. Every member counts the same, however many it had.

A suite's cost is the mean of its members' costs. For a cost rate that is not the total cost over
the total time, which would favour the members whose cycles are long.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.errors import InputError
from maintgym.envs.scoring.playing import Episodes
from maintgym.envs.suites.suite import Suite, rows_by_number

LEAST_EPISODES, LEAST_CYCLES = 2, 30
"""For each member. A cost rate is a ratio, which is biased over few cycles."""


def shares(suite: Suite, episodes: int, seed: int) -> Iterator[tuple[int, int]]:
    """For each member, its part of `episodes`, and a seed whose draws are unrelated to the rest."""
    least = LEAST_CYCLES if suite.declared.criterion.per_time else LEAST_EPISODES
    seeds = np.random.SeedSequence(seed).generate_state(len(suite)) // 2
    for number, own_seed in enumerate(seeds.tolist()):
        count = episodes // len(suite) + (number < episodes % len(suite))
        yield max(count, least), own_seed


def pooled(suite: Suite, parts: Sequence[Episodes]) -> Episodes:
    """From the episodes of each member in turn."""
    totals = np.hstack([part.totals for part in parts])
    regrets = np.hstack([part.regrets for part in parts])
    members = np.repeat(np.arange(len(parts)), [len(part.regrets) for part in parts])
    return Episodes(totals, regrets, [suite], members, sum(part.steps for part in parts))


def by_member(suite: Suite, played: Episodes) -> dict[int, Episodes]:
    """The episodes of each member that had enough to measure their spread."""
    found = {
        number: played._replace(
            totals=played.totals[:, rows],
            regrets=played.regrets[rows],
            models=[suite[number]],
            model_numbers=np.zeros(len(rows), int),
            notes=(),
        )
        for number, rows in rows_by_number(played.model_numbers)
        if len(rows) >= LEAST_EPISODES
    }
    if not found:
        raise InputError("episodes: no member of the suite was played twice. Play more.")
    return found


def few_cycles_notes(suite: Suite, played: Episodes) -> tuple[str, ...]:
    needed = LEAST_CYCLES * len(suite)
    note = (
        f"With so few cycles for each member, their rates may be biased. Play {needed:,} or more."
    )
    return (note,) * (suite.declared.criterion.per_time and len(played.regrets) < needed)


def unplayed_notes(suite: Suite, played: int) -> tuple[str, ...]:
    note = (
        f"Only {played:,} of the {len(suite):,} members were played at least twice, and the others "
        "are left out. Play more episodes, unless a wrapper chooses the members."
    )
    return (note,) * (played < len(suite))


def balanced(suite: Suite, parts: Sequence[Episodes]) -> np.ndarray:
    """Totals whose ratio is the members' mean cost, and whose spread is that within members.

    A ratio of means over n episodes is biased by order 1 / n, and no mean over members removes
    that. So the weights are those of Tin's estimator: JASA 60 (1965), 294-307.
    """
    count, criterion = sum(len(part.regrets) for part in parts), suite.declared.criterion
    kinds, deviations, times = [], [], []
    for part in parts:
        lengths, costs = criterion.lengths(part.totals[ELAPSED]), part.totals[COST]
        n, excess = len(lengths), lengths / lengths.mean() - 1
        weight = count / len(parts) / lengths.sum()
        kinds.append(part.totals[2:] * weight * (1 + (excess - (excess**2).mean()) / (n - 1)))
        rate = costs.sum() / lengths.sum()
        deviations.append((costs - rate * lengths) * weight * np.sqrt(n / (n - 1)))
        times.append(lengths.mean())
    by_kind = np.hstack(kinds)
    totals = np.vstack([by_kind.sum() / count + np.hstack(deviations), np.ones(count), by_kind])
    return totals * np.mean(times)
