"""Wear cannot fall. Beyond noise, a fall is a stray reading, a recovery or a repair.

`wear` is each row's reading, with its sign turned if the readings fall. `grain` is the step to
which the gauge rounds, or 0 if none shows. `Pairs` holds each unit's consecutive readings: `before`
and `after` are their rows in the table.
"""

import numpy as np
from scipy import stats

from maintgym.envs.errors import InputError
from maintgym.envs.files.tables import Table
from maintgym.explain.text import counted
from maintgym.fit.accounting import named
from maintgym.fit.gamma_process.increments import LEAST_FOR_NOISE
from maintgym.fit.records import Pairs, first_of_unit, split_by_unit

FAR = 2
"""A stray reading is further from its neighbours than this many times any ordinary rise."""
AS_NEW = 0.75
"""A fall that undoes this share of a unit's wear is plainly a repair."""


def _beyond_noise(rises: np.ndarray, gaps: np.ndarray, grain: float) -> np.ndarray:
    """Flag the falls that noise and rounding do not explain. Large ones can hide smaller ones."""
    flags = np.zeros(len(rises), bool)
    while not flags.all() and (worst := _worst_falls(rises[~flags], gaps[~flags], grain)).any():
        flags[~flags] = worst
    return flags


def _worst_falls(rises: np.ndarray, gaps: np.ndarray, grain: float) -> np.ndarray:
    """Flag the largest falls, unless noise and rounding explain every fall."""
    if len(rises) < LEAST_FOR_NOISE:
        return rises < 0
    if rises.min() >= 0 or rises.min() > -1.5 * grain:  # a fall of one step of the gauge
        return np.zeros(len(rises), bool)

    typical = np.median(rises / gaps) * gaps
    scatter = stats.median_abs_deviation(rises - typical, scale="normal")
    if (rises < 0).mean() > 0.05:  # on a coarse gauge, noise may leave most readings unchanged
        scatter = max(scatter, grain / 2)
    # Noise is allowed six standard deviations, and rounding two steps of the gauge.
    too_far = -rises > 6 * scatter + 2 * grain

    # Wear is skewed upwards, and noise not at all. Only repairs skew the changes downwards.
    skew_stderr = np.sqrt(6 / len(rises))
    skewed = stats.skew(rises - rises.sum() / gaps.sum() * gaps) < -0.2 - 3 * skew_stderr
    return too_far if too_far.any() or not skewed else rises <= 0.8 * rises.min()


def without_stray_readings(
    table: Table, pairs: Pairs, wear: np.ndarray, grain: float, recovers: bool
) -> Table:
    """Return the table without the readings that are far from both neighbours, and warn of them.

    A unit's first reading has one neighbour. If units recover, one with too little wear is normal.
    """
    rises = wear[pairs.after] - wear[pairs.before]
    falls = _beyond_noise(rises, pairs.gaps, grain)
    is_first = first_of_unit(pairs.units)
    is_last = np.roll(is_first, -1)
    precedes_fall = np.roll(falls, -1) & ~is_last
    follows_fall = np.roll(falls, 1) & ~is_first
    is_ordinary = ~(falls | precedes_fall | follows_fall)
    if not falls.any() or is_ordinary.sum() < LEAST_FOR_NOISE:
        return table

    # A longer gap allows a greater rise.
    lengths = np.maximum(pairs.gaps / np.median(pairs.gaps), 1)
    limit = FAR * np.quantile(abs(rises / lengths)[is_ordinary], 0.99)
    is_far = abs(rises) > limit * lengths
    is_jump = is_far & (rises > 0)
    stray = np.zeros(len(wear), bool)
    stray[pairs.before[falls & is_first & is_far]] = True
    # A last reading that is far better than any other has no later one to bear a repair out.
    is_beyond_new = wear[pairs.after] < wear[pairs.before].min() - limit
    stray[pairs.after[falls & is_last & is_beyond_new]] = True
    # A jump and a fall are about one reading if they nearly undo each other.
    is_undone = abs(rises + np.roll(rises, -1)) < rises / 2
    stray[pairs.after[precedes_fall & is_jump & is_undone]] = True
    if not recovers:
        undoes = abs(rises + np.roll(rises, 1)) < rises / 2
        # The fall after a reading with far too much wear makes the next one look too new.
        is_explained = np.roll(stray[pairs.before], 1)
        stray[pairs.before[follows_fall & is_jump & undoes & ~is_explained]] = True

    if stray.any():
        table.leave_out(stray, "far from the readings beside them")
        readings_are = counted(
            stray.sum(),
            "reading is far from those beside it, and is",
            "readings are far from those beside them, and are",
        )
        table.warnings.append(
            f"{readings_are} left out: "
            f"{named(table, np.flatnonzero(stray))}. Correct them. If they are true, wear is not "
            "as the model has it, and the policy meets more failures than it reports."
        )
    return table.rows(~stray)


def without_recoveries(table: Table, pairs: Pairs, wear: np.ndarray) -> Table:
    """Return the table without the readings that show less wear than their unit's worst so far."""
    kept = np.ones(len(wear), bool)
    earlier_rows = split_by_unit(pairs.before, pairs.units)
    later_rows = split_by_unit(pairs.after, pairs.units)
    for before, after in zip(earlier_rows, later_rows, strict=True):
        kept[after] = wear[after] >= np.maximum.accumulate(wear[before])
    table.leave_out(~kept, "during a recovery")
    return table.rows(kept)


def without_repairs(
    table: Table, pairs: Pairs, wear: np.ndarray, grain: float, any_fall: bool
) -> Pairs:
    """Return the pairs with no repair between them. After a repair, a unit counts as another.

    A repair takes a unit back to about new. Ask about another fall, unless `any_fall` is one.
    """
    rises = wear[pairs.after] - wear[pairs.before]
    repaired = _beyond_noise(rises, pairs.gaps, grain)
    if repaired.any():
        by_unit = split_by_unit(wear[pairs.before], pairs.units)
        worn = np.concatenate([path - np.minimum.accumulate(path) for path in by_unit])
        is_as_new = (-rises >= AS_NEW * worn) & (worn > 0)
        _require_whole_repairs(table, pairs, repaired & ~is_as_new & (not any_fall))
        # Once there are repairs, a smaller fall to new is one too, unless noise makes such falls.
        other_falls = -rises[~repaired & ~is_as_new].clip(max=0)
        is_fall = rises < -1.5 * max(grain, other_falls.max(initial=0))
        repaired |= is_fall & is_as_new
        if any_fall and (other_falls > 1.5 * grain).mean() < 0.01:  # the gauge shows no noise
            repaired |= rises < -1.5 * grain

        falls_were = counted(
            repaired.sum(),
            "fall in wear was taken as a repair, and that step",
            "falls in wear were taken as repairs, and those steps",
        )
        table.notes.append(f"{falls_were} left out: {named(table, pairs.after[repaired])}.")
        rows = np.append(pairs.before[repaired], pairs.after[repaired])
        table.leave_out(rows, "with only repairs beside them", is_routine=True)
    if not rises[~repaired].any():
        raise InputError(f"{table.name} shows no wear between repairs, so nothing can be fitted.")

    kept = ~repaired
    before = pairs.before[kept]
    after = pairs.after[kept]
    # Two readings at one time have no pair, so any step in wear between pairs is a repair too.
    is_renewed = first_of_unit(pairs.units[kept]) | (wear[before] != np.roll(wear[after], 1))
    return pairs._replace(
        before=before,
        after=after,
        units=is_renewed.cumsum() - 1,
        starts=pairs.starts[kept],
        gaps=pairs.gaps[kept],
    )


def _require_whole_repairs(table: Table, pairs: Pairs, is_partial: np.ndarray) -> None:
    """Ask about the first fall that leaves a unit worn, if there is one."""
    if is_partial.any():
        pair = is_partial.argmax()
        problem = (
            f"shows less wear than the reading on line {table.lines[pairs.before[pair]]}, by more "
            "than noise explains, and wear cannot fall. If such falls are repairs, give --repairs. "
            "If units recover for a while after a rest, give --recovers. Otherwise correct it."
        )
        raise table.error("level", pairs.after[pair], problem)
