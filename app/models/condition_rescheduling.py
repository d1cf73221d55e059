"""How the policies of `condition-rescheduling` are shown."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.labels import action_label
from maintgym.envs.core.renewal import LEAVE
from maintgym.envs.files.fits import gauge_of
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import ATTEMPT, COMMANDS, FORCE
from maintgym.envs.simulation.actor import Actor, likeliest_actions
from maintgym.envs.simulation.policies import Act
from maintgym.exact.models.condition_rescheduling.prediction import prediction, survival
from maintgym.exact.models.condition_rescheduling.rules import pm_curve
from maintgym.explain import text
from maintgym.explain.next_steps import (
    MEANING,
    NEGLIGIBLE,
    Adviser,
    Column,
    NextSteps,
    States,
    require_rows,
)
from maintgym.explain.presentation import (
    OF_REFUSALS,
    Cells,
    Presentation,
    Slice,
    at_most,
    grid_slice,
    line_slice,
)
from maintgym.explain.sentences import is_at_once, with_unit

BANDS = 400
MOST_RANGES = 6
FROM_NEW = "Each wear is taken as read just now, and as counted from new."
BEYOND_NEW = 0.2
"""Noise may put a reading on the far side of new, by up to this share of the way to failure."""


def _ages(model: ConditionRescheduling) -> list[float]:
    """Some to speak of. Where units are alike, age does not matter."""
    ticks = np.ceil(model.features[-1].unit * np.array([1 / 3, 2 / 3, 4 / 3]) / model.tick)
    return (model.tick * np.unique(ticks)).tolist() if model.scale_spread else [0]


def _refusals(model: ConditionRescheduling) -> tuple[int, ...]:
    return (0,) if model.availability == 1 else (0, 3) if model.scale_spread else (0, 1, 3, 10)


def _observe(model: ConditionRescheduling, age: ArrayLike, **state: ArrayLike) -> np.ndarray:
    return model.observe(**state, **({"age": age} if model.scale_spread else {}))


def _sentences(model: ConditionRescheduling, policy: Act) -> list[str]:
    initial = likeliest_actions(model, policy, model.observe(new=[1]))[0]
    lines = [f"When new: {action_label(model, initial)}."]
    for age in _ages(model):
        lead = f"At age {age:g}, after" if model.scale_spread else "After"
        for refusals in _refusals(model):
            when = f"{lead} {refusals or 'no'} refusal{'s' * (refusals != 1)}"
            if model.availability == 1:
                when = f"At age {age:g}" if model.scale_spread else "At an inspection"
            lines.append(f"{when}: {' '.join(_by_wear(model, policy, refusals, age))}")
    return [*lines, "In parentheses are the waits at higher levels of wear."]


def _by_wear(model: ConditionRescheduling, policy: Act, refusals: int, age: float) -> list[str]:
    """A sentence for each range of wear that has one operation."""
    levels = np.linspace(0, model.failure_level, BANDS + 1)
    seen = _observe(model, age, wear=(levels[1:] + levels[:-1]) / 2, refusals=refusals)
    operation, wait = model.decode(likeliest_actions(model, policy, seen))
    cases = []
    for run in np.split(np.arange(BANDS), np.flatnonzero(np.diff(operation)) + 1)[:MOST_RANGES]:
        command = COMMANDS[operation[run[0]]].format(text.figure(wait[run[0]], 3))
        if operation[run[0]] == ATTEMPT and model.availability == 1:
            command = "do PM"
        elif operation[run[0]] == ATTEMPT and is_at_once(model, wait[run].max()):
            command = "attempt PM, and retry at once if refused"
        elif np.ptp(wait[run]) > 0 and operation[run[0]] != FORCE:
            later = run[np.unique(np.linspace(0, len(run) - 1, 5).astype(int))[1:]]
            waits = (f"{text.figure(wait[k], 3)} at wear {levels[k]:.3g}" for k in later)
            command += f" ({', '.join(waits)})"
        cases.append(f"From wear {levels[run[0]]:.4g}, {command}.")
    return cases


def _slices(model: ConditionRescheduling) -> list[Slice]:
    wear = (np.arange(25) + 0.5) / 25 * model.failure_level
    if not model.scale_spread and model.availability == 1:
        return [replace(line_slice(model, ("wear", wear)), title="wait")]
    if not model.scale_spread:
        return [grid_slice(model, "wait", ("wear", wear), ("refusals", np.arange(8)))]
    ages = at_most(16, 1.5 * model.features[-1].unit, model.tick)
    ages += ages[min(1, len(ages) - 1)] or model.tick
    return [
        grid_slice(
            model,
            "wait" + f", after {k} refusals" * (k > 0),
            ("wear", wear),
            ("age", ages),
            refusals=k,
        )
        for k in _refusals(model)
    ]


def _cells(model: ConditionRescheduling, actions: np.ndarray) -> Cells:
    operation, wait = model.decode(actions)
    legend = "leave", "attempt PM", "force PM"
    return Cells(operation, legend, np.where(operation == FORCE, np.nan, wait))


def _columns(model: ConditionRescheduling) -> list[Column]:
    has_gauge = gauge_of(model) is not None
    return [
        Column("wear", whole=False, default=np.nan if has_gauge else None),
        *[Column("reading", whole=False, default=np.nan, low=-np.inf)] * has_gauge,
        *[Column("age", whole=False)] * (model.scale_spread > 0),
        Column("refusals", model.features[1].high, default=0),
    ]


def _wear(model: ConditionRescheduling, states: States) -> tuple[np.ndarray, list[str]]:
    """From the column `wear`, or from a `reading` of the gauge that the scenario was fitted to."""
    wear, gauge, top = states["wear"], gauge_of(model), model.failure_level
    if gauge is None:
        return wear, [FROM_NEW]
    readings, is_read = states["reading"], np.isnan(wear)
    require_rows(
        ~(is_read & np.isnan(readings)),
        "give the gauge's reading, or the wear since new, in a column of that name",
    )
    new, failed = gauge.baseline, gauge.baseline + gauge.direction * top
    scale = f"The gauge reads {new:.6g} when new, and {failed:.6g} at failure"
    read = gauge.direction * (np.where(is_read, readings, wear) - new)
    possible = read > -BEYOND_NEW * top
    require_rows(possible | ~is_read, f"this reading is far better than new. {scale}")
    require_rows(
        is_read | (wear < top) | ~(possible & (read < top)),
        f"as wear this is past failure, and as a reading it is not. {scale}. If these are "
        "readings, head the column reading; for a failed unit, give its reading instead",
    )
    note = "Each reading is taken as made just now." if is_read.all() else FROM_NEW
    return np.where(is_read, read.clip(0), wear), [f"{note} {scale}."]


def _next_steps(model: ConditionRescheduling, actor: Actor, states: States) -> NextSteps:
    (wear, notes), refusals = _wear(model, states), states["refusals"]
    age, works = states.get("age", 0 * wear), wear < model.failure_level
    if model.availability == 1:
        require_rows(refusals == 0, "refusals must be 0 while availability is 1")
    new = (wear == 0) & (refusals == 0) & (age == 0)
    seen = _observe(model, age, wear=wear, refusals=refusals, new=new)
    operation, wait = model.decode(likeliest_actions(model, actor, seen))
    when = wait * (operation == LEAVE) * works
    ahead = prediction(model, wear, age, gauge.error if (gauge := gauge_of(model)) else 0)
    risk = np.where(works, (1 - ahead.survival(when)).clip(0) * (when > 0), 1)
    lives = (ahead.life_quantile(beyond) * works for beyond in (0.5, 0.95, 0.05))
    actions = np.where(works, np.array(["inspect", "attempt PM", "force PM"])[operation], "repair")
    whose = (
        "the unit's own, from its wear and its age" if model.scale_spread else "that of all units"
    )
    notes += [
        MEANING,
        f"`rate` is the mean wear in a unit of time: {whose}. The remaining life is the median "
        "without maintenance. Its interval takes the scenario's fields as exact.",
    ]
    if ahead.wear.shape[1] > 1:
        notes.append("Those and the risk allow for the gauge's error. The action does not.")
    if beyond := np.count_nonzero(survival(model, 0 * wear, 0 * age, age) < NEGLIGIBLE):
        notes.append(
            f"The table has {beyond:,} ages that are next to impossible in this model. Check that "
            "all use the scenario's unit of time."
        )

    def risk_within(time: float) -> np.ndarray:
        return np.where(works, (1 - ahead.survival(0 * wear + time)).clip(0), 1)

    outlook = np.column_stack([ahead.rate(), *lives])
    return NextSteps(actions, when, risk, wear, tuple(notes), outlook, risk_within)


def _irrelevant(model: ConditionRescheduling) -> tuple[str, ...]:
    return OF_REFUSALS if model.availability == 1 else ()


def _headline(model: ConditionRescheduling, policy: Act) -> str:
    wait = model.decode(likeliest_actions(model, policy, model.observe(new=[1])))[1][0]
    ages, levels = _ages(model), np.linspace(0, model.failure_level, BANDS, endpoint=False)[1:]
    seen = _observe(model, age := ages[len(ages) // 2], wear=levels, refusals=0)
    acts = model.decode(likeliest_actions(model, policy, seen))[0] != LEAVE
    first = f"First inspect a new machine after {with_unit(model, wait)}"
    if not acts.any():
        return f"{first}, and do no PM before it fails."
    when = f"at age {age:g} " * (model.scale_spread > 0)
    return f"{first}, and {when}seek PM from a wear of {text.figure(levels[acts.argmax()], 3)}."


PRESENTATION = Presentation(
    _sentences, _slices, _cells, Adviser(_columns, _next_steps), pm_curve, _irrelevant, _headline
)
