"""How the policies of `condition-rescheduling` are shown."""

import numpy as np

from maintgym.envs.core.labels import action_label
from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
from maintgym.envs.models.rescheduling import COMMANDS, FORCE
from maintgym.envs.scoring.actor import likeliest_actions
from maintgym.envs.scoring.policies import Act
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Cells, Slice, grid_slice

BANDS = 400
MOST_RANGES = 6


def _sentences(model: ConditionRescheduling, policy: Act) -> list[str]:
    opening = likeliest_actions(model, policy, model.observe(new=[1]))[0]
    lines = [f"When new: {action_label(model, opening)}."]
    for refusals in (0, 1, 3, 10) if model.availability != 1 else (0,):
        when = f"After {refusals or 'no'} refusal{'s' * (refusals != 1)}"
        lines.append(f"{when}: {' '.join(_by_wear(model, policy, refusals))}")
    return [*lines, "Brackets give the wait at higher levels of wear."]


def _by_wear(model: ConditionRescheduling, policy: Act, refusals: int) -> list[str]:
    """A sentence for each range of wear that has one operation."""
    levels = np.linspace(0, model.failure_level, BANDS + 1)
    seen = model.observe(wear=(levels[1:] + levels[:-1]) / 2, refusals=refusals)
    operation, wait = model.decode(likeliest_actions(model, policy, seen))
    cases = []
    for run in np.split(np.arange(BANDS), np.flatnonzero(np.diff(operation)) + 1)[:MOST_RANGES]:
        command = COMMANDS[operation[run[0]]].format(f"{wait[run[0]]:.3g}")
        if np.ptp(wait[run]) > 0 and operation[run[0]] != FORCE:
            later = run[np.unique(np.linspace(0, len(run) - 1, 5).astype(int))[1:]]
            command += f" ({', '.join(f'{wait[k]:.3g} at {levels[k]:.3g}' for k in later)})"
        cases.append(f"From wear {levels[run[0]]:.4g}, {command}.")
    return cases


def _slices(model: ConditionRescheduling) -> list[Slice]:
    wear = (np.arange(25) + 0.5) / 25 * model.failure_level
    return [grid_slice(model, "wait", ("wear", wear), ("refusals", np.arange(8)))]


def _cells(model: ConditionRescheduling, actions: np.ndarray) -> Cells:
    operation, wait = model.decode(actions)
    legend = "leave", "attempt PM", "force PM"
    return Cells(operation, legend, np.where(operation == FORCE, np.nan, wait))


PRESENTATION = Presentation(_sentences, _slices, _cells)
