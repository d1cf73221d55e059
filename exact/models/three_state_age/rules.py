"""The three-state system's classical rules: their tuning, and their policies.

A machine shifts out of control unseen, and an inspection finds that. A state is its age and its
clean age, at which it was last known to be in control. `reached_age` allows for the rounding of
waits, so that a target counts as due once no wait would come closer to it.
"""

import math

import numpy as np

from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.three_state_age.solver import MOST_INSPECTIONS, ThreeStateSolver
from maintgym.exact.renewal.age_based import QUADRATURE_ERROR
from maintgym.exact.renewal.paths import age_and_memory, reached_age
from maintgym.exact.renewal.search import axis, minimise
from maintgym.exact.renewal.solver import NEVER_PAYS
from maintgym.exact.results import PmCurve, Solution

TRIED_INSPECTIONS = 3_000
"""The most inspections that tuning tries, up to the age by which every machine has shifted."""


def _never_pays(solver: ThreeStateSolver, cost: float) -> bool:
    """Return whether a rule with this cost rate saves nothing over running to failure."""
    return cost >= solver.rule("run-to-failure").cost * (1 - QUADRATURE_ERROR)


@ThreeStateSolver.add_rule("age-limit")
def age_limit(solver: ThreeStateSolver, age_limit: float | None = None) -> Solution:
    """PM at a fixed age, or never if that is infinite."""
    model = solver.model
    limits = axis("age_limit", age_limit, solver.trial_ages(300), model.shortest_wait)
    cost, (limit,) = minimise(solver.age_limit_rates, [limits])
    if age_limit is None and _never_pays(solver, cost):
        cost = solver.rule("run-to-failure").cost
        limit = math.inf

    def act(observations: np.ndarray) -> np.ndarray:
        age, _ = age_and_memory(model, observations)
        # A cycle must open with a wait, so nothing is due at age 0.
        due = (limit <= reached_age(model, age)) & (age > 0)
        return model.action(np.where(due, "pm", "leave"), limit - age)

    return Solution(
        cost=cost,
        error=solver.estimate(lambda each: each.age_limit_rates(np.array([limit])).item()).error,
        policy=Policy(model, act),
        parameters={"age_limit": limit},
        notes=(NEVER_PAYS,) if limit == math.inf else (),
    )


@ThreeStateSolver.add_rule("periodic-inspection", only_if="inspects")
def periodic_inspection(solver: ThreeStateSolver, interval: float | None = None) -> Solution:
    """Inspect at even intervals, with PM only for a machine that has shifted."""
    model = solver.model
    latest_shift = solver.in_control.horizon
    shortest = max(model.shortest_wait, latest_shift / MOST_INSPECTIONS)
    shortest_tried = max(shortest, latest_shift / TRIED_INSPECTIONS)
    grid = np.geomspace(shortest_tried, max(solver.horizon, shortest), 30)
    intervals = axis("interval", interval, grid, shortest)
    cost, (best,) = minimise(solver.periodic_rates, [intervals], starts=1)

    def act(observations: np.ndarray) -> np.ndarray:
        age, clean = age_and_memory(model, observations)
        due = (clean + best <= reached_age(model, age)) & (age > clean)
        wait = np.where(due, best, clean + best - age)
        return model.action(np.where(due, "inspect", "leave"), wait)

    error = solver.estimate(lambda each: each.periodic_rates(np.array([best])).item()).error
    notes: tuple[str, ...] = ()
    if interval is None and _never_pays(solver, cost):
        notes = ("No interval costs less than running to failure.",)
    elif interval is None and best <= intervals[0] * (1 + 1e-6):
        notes = ("This is the shortest interval that was tried, and a shorter may cost less.",)
    return Solution(
        cost=cost,
        error=error,
        policy=Policy(model, act),
        parameters={"interval": best},
        notes=notes,
    )


ThreeStateSolver.add_rule("run-to-failure")(ThreeStateSolver.run_to_failure)


def pm_curve(solver: ThreeStateSolver, tuned: ThreeStateSolver) -> PmCurve:
    """Return the cost rate against the age limit. No other parameter is taken from `tuned`."""
    return PmCurve(
        rule="age-limit",
        parameter="PM age",
        values=axis("age_limit", None, solver.trial_ages(100), solver.model.shortest_wait),
        rates=solver.age_limit_rates,
        run_to_failure=solver.rule("run-to-failure").cost,
    )
