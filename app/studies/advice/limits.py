"""Says where advice comes from the edge of a solver's grid, or from the end of a horizon."""

from collections.abc import Iterator, Sequence

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.renewal.age_based import AgeBasedSolver
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain.next_steps import NextSteps, States
from maintgym.explain.presentation import presentation_of

MORE_PERIODS = 12
"""A horizon is tested against one that is twice as long, and longer by this many."""


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    rows = np.flatnonzero(chosen)
    return ", ".join(names[row] for row in rows[:5]) + f" and {len(rows) - 5:,} more" * (
        len(rows) > 5
    )


def warnings(model: Model, names: Sequence[str], states: States, steps: NextSteps) -> Iterator[str]:
    """For the `steps` of the solver's own policy."""
    solver = solver_for(model)
    if isinstance(solver, AgeBasedSolver) and (coarse := solver.is_coarse_at(states["age"])).any():
        yield (
            f"Few machines get as old as {_listed(names, coarse)}. The optimum is worked out only "
            "roughly there, so its grid may decide their advice. Check it against a rule's."
        )
    if Capabilities.OPTIMUM not in solver.capabilities or "period" not in states:
        return
    periods = 2 * (model.declared.horizon or 0) + MORE_PERIODS
    try:
        longer = model.replace(periods=periods)
        actor = actor_for(longer, solver_for(longer).solution)
        other = presentation_of(longer).advice.steps(longer, actor, states)
    except InputError:  # it is too large, or has fields for each period; `horizon_note` stands
        return
    differs = np.not_equal(steps.actions, other.actions) | ((steps.when == 0) != (other.when == 0))
    if differs.any():
        row = int(np.argmax(differs * (1 + (other.when == 0))))
        when = {0: " now", np.inf: ""}.get(other.when[row], " later")
        yield (
            f"The end of the horizon decides the advice for {_listed(names, differs)}. With "
            f"periods = {periods}, {names[row]} would get: {other.actions[row]}{when}. If the "
            "machines will run on, raise periods."
        )


def horizon_note(model: Model, states: States) -> Iterator[str]:
    if (horizon := model.declared.horizon) and "period" in states:
        yield (
            f"The horizon is {horizon} periods. Nothing after it counts, so towards its end the "
            "policy lets machines run down."
        )
