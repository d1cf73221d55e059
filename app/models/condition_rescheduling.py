"""How the policies of `condition-rescheduling` are shown.

An action is an operation (leave, attempt PM or force PM) and a wait until the next visit. An
attempt is refused if the machine is busy, which it never is at an `availability` of 1. With a
`scale_spread`, units wear at different rates, and only then does the state have an age. A slice is
a grid of states on which the policy is drawn.
"""

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.files.fits import gauge_of
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.condition_rescheduling.dynamics import AGE
from maintgym.envs.models.rescheduling import ATTEMPT, COMMANDS, FORCE, REFUSALS
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.envs.simulation.policies import Act
from maintgym.exact.models.condition_rescheduling.prediction import Prediction, prediction, survival
from maintgym.exact.models.condition_rescheduling.rules import pm_curve
from maintgym.explain import text
from maintgym.explain.next_steps import (
    NEGLIGIBLE,
    WHEN_AND_RISK,
    Adviser,
    Column,
    NextSteps,
    States,
    require_rows,
)
from maintgym.explain.presentation import REFUSAL_TERMS, Presentation
from maintgym.explain.sentences import is_at_once
from maintgym.explain.slices import Cells, Slice, SliceAxis, grid_slice, line_slice, thinned_range
from maintgym.explain.units import reading, unit_after, wear_noun, with_unit

BANDS = 400
"""To put a policy into words, it is asked about this many even bands of wear."""
MOST_RANGES = 6
"""The most ranges of wear that one line describes."""
DRAWN_BANDS = 25
"""A picture has fewer bands, so that a wait can be written in each."""
FROM_NEW = "Each wear is taken as read just now, and as counted from new."
BEYOND_NEW = 0.2
"""Noise may put a reading on the far side of new, by up to this share of the way to failure."""


# The states that are shown.


def _shown_ages(model: ConditionRescheduling) -> list[float]:
    """Return a few ages in whole ticks, from young to old; or only 0, if age does not matter."""
    if not model.scale_spread:
        return [0]
    # A feature's `unit` is the top of its usual range.
    ages = model.features[AGE].unit * np.array([1 / 3, 2 / 3, 4 / 3])
    ticks = np.unique(np.ceil(ages / model.tick))
    return (model.tick * ticks).tolist()


def _shown_refusals(model: ConditionRescheduling) -> tuple[int, ...]:
    """Return a few numbers of refusals: fewer, if each is shown at several ages."""
    if model.availability == 1:
        return (0,)
    return (0, 3) if model.scale_spread else (0, 1, 3, 10)


def _observe(model: ConditionRescheduling, age: ArrayLike, **state: ArrayLike) -> np.ndarray:
    """Return the observations of a `state`, with its `age` if the model has that field."""
    if model.scale_spread:
        return model.observe(**state, age=age)
    return model.observe(**state)


# Sentences.


def _sentences(model: ConditionRescheduling, policy: Act) -> list[str]:
    """Describe the policy when new, and by wear in a line for each age and count of refusals."""
    when_new = likeliest_actions(model, policy, model.observe(new=[1]))[0]
    lines = [f"When new: {action_label(model, when_new)}."]
    for age in _shown_ages(model):
        for refusals in _shown_refusals(model):
            ranges = " ".join(_by_wear(model, policy, refusals, age))
            lines.append(f"{_situation(model, refusals, age)}: {ranges}")
    return [*lines, "In parentheses are the waits at higher levels of wear."]


def _situation(model: ConditionRescheduling, refusals: int, age: float) -> str:
    """Return the words that open a line, such as "At age 12, after no refusals"."""
    if model.availability == 1:
        return f"At age {age:g}" if model.scale_spread else "At an inspection"
    count = "1 refusal" if refusals == 1 else f"{refusals or 'no'} refusals"
    return f"At age {age:g}, after {count}" if model.scale_spread else f"After {count}"


def _by_wear(model: ConditionRescheduling, policy: Act, refusals: int, age: float) -> list[str]:
    """Return a sentence for each range of wear in which the policy has one operation."""
    edges = np.linspace(0, model.failure_level, BANDS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    seen = _observe(model, age, wear=middles, refusals=refusals)
    operations, waits = model.decode(likeliest_actions(model, policy, seen))

    changes = np.flatnonzero(np.diff(operations)) + 1
    sentences = []
    for bands in np.split(np.arange(BANDS), changes)[:MOST_RANGES]:
        first = bands[0]
        command = _command(model, operations[first], edges[bands], waits[bands])
        sentences.append(f"From {wear_noun(model)} {reading(model, edges[first], 4)}, {command}.")
    return sentences


def _command(
    model: ConditionRescheduling, operation: int, levels: np.ndarray, waits: np.ndarray
) -> str:
    """Say what to do in a range of wear with one `operation`, and these `waits` at its `levels`."""
    if operation == ATTEMPT and model.availability == 1:
        return "do PM"
    if operation == ATTEMPT and is_at_once(model, waits.max()):
        return "attempt PM, and retry at once if refused"

    command = COMMANDS[operation].format(unit_after(model, text.figure(waits[0], 3)))
    if operation != FORCE and np.ptp(waits) > 0:
        # The wait varies, so it is also given at up to four higher levels.
        higher = np.unique(np.linspace(0, len(waits) - 1, 5).astype(int))[1:]
        noun = wear_noun(model)
        examples = (
            f"{text.figure(waits[band], 3)} at {noun} {reading(model, levels[band], 3)}"
            for band in higher
        )
        command += f" ({', '.join(examples)})"
    return command


def _headline(model: ConditionRescheduling, policy: Act) -> str:
    """Say when to inspect first, and from what wear to seek PM at a middling age."""
    _, (first_wait,) = model.decode(likeliest_actions(model, policy, model.observe(new=[1])))

    ages = _shown_ages(model)
    age = ages[len(ages) // 2]
    levels = np.linspace(0, model.failure_level, BANDS, endpoint=False)[1:]
    seen = _observe(model, age, wear=levels, refusals=0)
    operations, _ = model.decode(likeliest_actions(model, policy, seen))
    seeks_pm = operations != LEAVE

    opening = f"First inspect a new machine after {with_unit(model, first_wait)}"
    if not seeks_pm.any():
        return f"{opening}, and do no PM before it fails."
    at_age = f"at age {with_unit(model, age)} " if model.scale_spread else ""
    threshold = reading(model, levels[seeks_pm.argmax()], 3)
    return f"{opening}, and {at_age}seek PM from a {wear_noun(model)} of {threshold}."


# Pictures.


def _slices(model: ConditionRescheduling) -> list[Slice]:
    """Return slices by wear, and by whichever of the refusals and the age can matter."""
    wear = SliceAxis("wear", (np.arange(DRAWN_BANDS) + 0.5) / DRAWN_BANDS * model.failure_level)
    if not model.scale_spread:
        if model.availability == 1:
            return [line_slice(model, wear, title="wait")]
        return [grid_slice(model, wear, SliceAxis("refusals", np.arange(8)), title="wait")]

    ages = thinned_range(1.5 * model.features[AGE].unit, model.tick, most=16)
    # Move every age up by one step of the axis.
    ages += ages[1] if len(ages) > 1 else model.tick  # a unit of age 0 has no wear to draw
    slices = []
    for refusals in _shown_refusals(model):
        title = f"wait, after {refusals} refusals" if refusals else "wait"
        slices.append(grid_slice(model, wear, SliceAxis("age", ages), title, refusals=refusals))
    return slices


def _cells(model: ConditionRescheduling, actions: np.ndarray) -> Cells:
    """Colour actions by operation, and write in the wait. A forced PM has none."""
    operation, wait = model.decode(actions)
    return Cells(
        colours=operation,
        legend=("leave", "attempt PM", "force PM"),
        amounts=np.where(operation == FORCE, np.nan, wait),
    )


# Advice.


def _columns(model: ConditionRescheduling) -> list[Column]:
    """Return the table's columns. If a gauge was fitted, a reading may stand for the wear."""
    if gauge_of(model) is None:
        columns = [Column("wear", whole=False)]
    else:
        columns = [
            Column("wear", whole=False, default=np.nan),
            Column("reading", whole=False, default=np.nan, low=-np.inf),
        ]
    if model.scale_spread:
        columns.append(Column("age", whole=False))
    return [*columns, Column("refusals", high=REFUSALS.high, default=0)]


def _read_wear(model: ConditionRescheduling, states: States) -> tuple[np.ndarray, str]:
    """Return each machine's wear since new, and a note on how the table was understood.

    It comes from the column `wear`, or from a `reading` of the gauge that was fitted.
    """
    wear = states["wear"]
    gauge = gauge_of(model)
    if gauge is None:
        return wear, FROM_NEW

    readings = states["reading"]
    is_reading = np.isnan(wear)
    require_rows(
        ~(is_reading & np.isnan(readings)),
        "there is no reading of the gauge, nor any wear since new. Fill one in, in a column of "
        "that name, or remove the row",
    )
    level = model.failure_level
    at_failure = gauge.baseline + gauge.direction * level
    on_gauge = f"The gauge reads {gauge.baseline:.6g} when new, and {at_failure:.6g} at failure"

    # Every number is tried as a reading, to catch readings that were put in the column `wear`.
    wear_if_reading = gauge.direction * (np.where(is_reading, readings, wear) - gauge.baseline)
    could_be_reading = wear_if_reading > -BEYOND_NEW * level
    require_rows(could_be_reading | ~is_reading, f"this reading is far better than new. {on_gauge}")
    works_if_reading = could_be_reading & (wear_if_reading < level)
    require_rows(
        is_reading | (wear < level) | ~works_if_reading,
        f"as wear this is past failure, and as a reading it is not. {on_gauge}. If these are "
        "readings, head the column reading; for a failed unit, give its reading instead",
    )
    note = "Each reading is taken as made just now." if is_reading.all() else FROM_NEW
    return np.where(is_reading, wear_if_reading.clip(0), wear), f"{note} {on_gauge}."


def _next_steps(model: ConditionRescheduling, actor: Actor, states: States) -> NextSteps:
    """Say what to do with each machine at its present wear, and how long it is likely to last."""
    wear, wear_note = _read_wear(model, states)
    refusals = states["refusals"]
    age = states.get("age", np.zeros_like(wear))
    if model.availability == 1:
        require_rows(refusals == 0, "refusals must be 0 while availability is 1")

    new = (wear == 0) & (refusals == 0) & (age == 0)
    seen = _observe(model, age, wear=wear, refusals=refusals, new=new)
    operation, wait = model.decode(likeliest_actions(model, actor, seen))
    works = wear < model.failure_level
    # To leave a machine is to inspect it after the wait. Anything else is due now.
    actions = np.where(works, np.array(["inspect", "attempt PM", "force PM"])[operation], "repair")
    when = wait * (operation == LEAVE) * works

    gauge = gauge_of(model)
    # `ahead.wear` has a row for each machine, with the values that its true wear may have.
    ahead = prediction(model, wear, age, gauge.error if gauge else 0)
    risk = np.where(works, (1 - ahead.survival(when)).clip(0) * (when > 0), 1)
    # The median remaining life, and then the two ends of its 90% interval.
    lives = [ahead.life_quantile(outlived) * works for outlived in (0.5, 0.95, 0.05)]

    def risk_within(time: float) -> np.ndarray:
        return np.where(works, (1 - ahead.survival(np.full(len(wear), time, float))).clip(0), 1)

    return NextSteps(
        actions=actions,
        when=when,
        risk=risk,
        urgency=wear,
        notes=(wear_note, WHEN_AND_RISK, *_outlook_notes(model, ahead, age)),
        outlook=np.column_stack([ahead.rate(), *lives]),
        risk_within=risk_within,
    )


def _outlook_notes(model: ConditionRescheduling, ahead: Prediction, age: np.ndarray) -> list[str]:
    """Explain the predicted rates and lives, and point out any `age` that is next to impossible."""
    whose = (
        "the unit's own, from its wear and its age" if model.scale_spread else "that of all units"
    )
    notes = [
        f"`rate` is the mean wear in a unit of time: {whose}. The remaining life is the median "
        "without maintenance. Its interval takes the scenario's fields as exact.",
    ]
    true_wear_is_unsure = ahead.wear.shape[1] > 1
    if true_wear_is_unsure:
        notes.append("Those and the risk allow for the gauge's error. The action does not.")

    when_new = np.zeros(len(age))
    too_old = np.count_nonzero(survival(model, when_new, when_new, age) < NEGLIGIBLE)
    if too_old:
        notes.append(
            f"The table has {too_old:,} ages that are next to impossible in this model. Check that "
            "all use the scenario's unit of time."
        )
    return notes


def _irrelevant(model: ConditionRescheduling) -> tuple[str, ...]:
    return REFUSAL_TERMS if model.availability == 1 else ()


PRESENTATION = Presentation(
    sentences=_sentences,
    headline=_headline,
    slices=_slices,
    cells=_cells,
    advice=Adviser(columns=_columns, steps=_next_steps),
    pm_curve=pm_curve,
    irrelevant=_irrelevant,
)
