"""Says where advice comes from the edge of a solver's grid, or from the end of a horizon.

`states` has each state field's values, and `steps` the advice, both with an entry for each machine.
`steps.when` is 0 for work that is due now, and infinite where none is planned.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.renewal.age_based import AgeBasedSolver
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain import text
from maintgym.explain.next_steps import NextSteps, States
from maintgym.explain.presentation import presentation_of

MORE_PERIODS = 12
"""A horizon is tested against one that is twice as long, and longer by this many."""


def horizon_note(model: Model, states: States) -> Iterator[str]:
    """Yield a note on the horizon, if the machines' advice depends on their period."""
    horizon = model.declared.horizon
    if horizon and "period" in states:
        yield (
            f"The horizon is {horizon} periods. Nothing after it counts, so towards its end the "
            "policy lets machines run down."
        )


def warnings(model: Model, names: Sequence[str], states: States, steps: NextSteps) -> Iterator[str]:
    """Warn of the machines whose advice the solver's grid, or the horizon, may have decided.

    The `steps` must be those of the solver's own policy.
    """
    solver = solver_for(model)
    if isinstance(solver.unlimited, AgeBasedSolver):
        is_coarse = solver.unlimited.priced(solver.solution.price).is_coarse_at(states["age"])
        if is_coarse.any():
            yield (
                f"Few machines get as old as {_listed(names, is_coarse)}. The optimum is worked "
                "out only roughly there, so its grid may decide their advice. Check it against a "
                "rule's."
            )
    if Capabilities.OPTIMUM in solver.capabilities and "period" in states:
        yield from _horizon_warning(model, names, states, steps)


def _horizon_warning(
    model: Model, names: Sequence[str], states: States, steps: NextSteps
) -> Iterator[str]:
    """Warn if a longer horizon would change any machine's action, or whether it is due now."""
    periods = 2 * (model.declared.horizon or 0) + MORE_PERIODS
    try:
        longer = model.replace(periods=periods)
        # A limit on failures is for the model's own horizon, so its price is carried over instead.
        priced = solver_for(longer).unlimited.priced(solver_for(model).solution.price)
        actor = actor_for(longer, priced.solution)
        longer_steps = presentation_of(longer).advice.steps(longer, actor, states)
    except InputError:  # it is too large, or has fields for each period; `horizon_note` stands
        return

    would_be_due = longer_steps.when == 0
    differs = np.not_equal(steps.actions, longer_steps.actions)
    differs |= (steps.when == 0) != would_be_due
    if not differs.any():
        return

    # The example is the first machine that would need work now, or else the first that differs.
    urgent = differs & would_be_due
    example = int(np.argmax(urgent if urgent.any() else differs))
    when = {0: " now", np.inf: ""}.get(longer_steps.when[example], " later")
    yield (
        f"The end of the horizon decides the advice for {_listed(names, differs)}. With "
        f"periods = {periods}, {names[example]} would get: {longer_steps.actions[example]}{when}. "
        "If the machines will run on, raise periods."
    )


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    """List the first few of the `names` at which the mask `chosen` is true, and count the rest."""
    return text.first_few(np.flatnonzero(chosen).tolist(), names.__getitem__)
