"""The rules of inspection planning."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from maintgym.envs.errors import InputError
from maintgym.envs.scoring.policies import Policy
from maintgym.exact.models.inspection_planning import plans
from maintgym.exact.results import Solution

if TYPE_CHECKING:
    from maintgym.exact.models.inspection_planning.solver import InspectionSolver


def _checked(plan: Any, periods: int) -> str:
    text = plan if isinstance(plan, str) else "".join(f"{flag:g}" for flag in np.ravel(plan))
    if len(text) != periods or set(text) - {"0", "1"} or text[0] != "1":
        raise InputError(
            f"plan needs a 0 or 1 for each of the {periods} periods, starting with 1, such as "
            f"{'1'.ljust(periods, '0')!r}; not {plan!r}."
        )
    return text


def _pm_timing(policy: Policy, plan: str, states: int) -> dict[int, list[int]]:
    """The paper's Table 5: by inspection and wear found, the period of the first PM; 0 for none."""
    model, timing = policy.model, {}
    dates = [period for period, flag in enumerate(plan + "1") if flag == "1"]
    for start, stop in pairwise(dates):
        since, wear = np.meshgrid(range(stop - start), range(states))
        seen = model.observe(
            period=start + since.ravel(), known_wear=wear.ravel(), since=since.ravel()
        )
        pm = model.decision(policy(seen)).pm.reshape(since.shape)
        timing[start + 1] = ((pm.argmax(axis=1) + 1) * pm.any(axis=1)).tolist()
    return timing


def fixed_plan(solver: "InspectionSolver", plan: Any = None) -> Solution:
    """Inspection dates fixed in advance, with the best PM between them."""
    model = solver.model
    if plan is None:
        return _best_plan(solver)
    dates = _checked(plan, model.periods)
    inspects = model.decision(solver.actions).inspect[:, None]
    best = solver.optimise(lambda period: inspects == (dates[period + 1 : period + 2] == "1"))
    solution = solver.solution(best, parameters={"plan": dates})
    return replace(
        solution, details={"pm_timing": _pm_timing(solution.policy, dates, model.states)}
    )


def _best_plan(solver: "InspectionSolver") -> Solution:
    found, opening = plans.search(solver, plans.WIDTH), solver.model.initial_state
    solution = fixed_plan(solver, found.plans[opening])
    bound = max(float(found.bounds[opening]), solver.optimum.cost)
    details = {"plans": found.plans, "costs": found.costs.tolist(), "bound": bound}
    note = f"The search was cut short. No fixed plan costs less than {bound:.8g}."
    notes = (note,) if bound < solution.cost * (1 - 1e-9) else ()
    return replace(solution, details={**solution.details, **details}, notes=notes)


def ignore_demand(solver: "InspectionSolver", plan: Any = None) -> Solution:
    """The dates that are best when backlog is free, with PM then timed for the real demand."""
    if plan is None:
        blind = type(solver)(solver.model.replace(backlog_cost=0))
        plan = plans.search(blind).plans[solver.model.initial_state]
    return fixed_plan(solver, plan)


def run_to_failure(solver: "InspectionSolver") -> Solution:
    """No PM, and no inspection after the first."""
    return solver.scored(lambda observations: np.zeros(len(observations), dtype=int))
