"""The rules of inspection planning.

The best inspection dates fixed in advance are found without trying all 2^(K-1) plans.
A plan from some inspection to the horizon is summed up by its cost from each wear found there.
Whatever comes before sees that vector only through mixtures of the rows of P, the one-period
chain. So a plan can be dropped once another is no costlier after every row, and few are left.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.models.inspection_planning.solver import InspectionSolver
from maintgym.exact.results import Solution
from maintgym.exact.tuning import Tuned

WIDTH = 400


class BestPlans(NamedTuple):
    """For each initial state: the best plan found, its cost, and a bound on any plan's cost."""

    plans: list[str]
    costs: np.ndarray
    bounds: np.ndarray


def _intervals(solver: InspectionSolver, start: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For ever longer intervals from an inspection, the cost from each wear found.

    First without PM; then, one row for each period, with the last PM in that period.
    """
    model, powers, costs = solver.model, solver.period_mdp.powers, solver.period_mdp.period_costs
    idle, last_pm = np.zeros(model.states), np.zeros((0, model.states))
    for offset in range(model.periods - start):
        run, maintain = model.discount**offset * costs[start + offset, int(offset == 0)]
        renewed = powers[offset:0:-1, 0]
        now = idle + powers[offset] @ maintain
        if offset and not model.pm_needs_inspection:
            now = np.minimum(now, (last_pm + (renewed @ maintain)[:, None]).min(axis=0))
        last_pm = np.vstack([last_pm + (renewed @ run)[:, None], now])
        idle = idle + powers[offset] @ run
        yield idle, last_pm


def _frontier(keys: np.ndarray, width: int) -> tuple[list[int], np.ndarray]:
    """Up to `width` rows that no other dominates, and the rows for which there was no room."""
    kept: list[int] = []
    rest = np.argsort(keys.sum(axis=1), kind="stable")
    while len(rest) and len(kept) < width:
        kept.append(int(rest[0]))
        rest = rest[(keys[rest] < keys[rest[0]] * (1 - 1e-13)).any(axis=1)]
    return kept, rest


def search(solver: InspectionSolver, width: int = WIDTH) -> BestPlans:
    """Keep at most `width` plans from each period. The bounds allow for any that are cut."""
    solver.require(Capabilities.OPTIMUM)
    size, periods, powers = solver.model.states, solver.model.periods, solver.period_mdp.powers
    # Each period's last row is no plan, but a floor under all that were cut from there on.
    uncut = np.full(size, 1e300)
    costs, plans = {periods: np.array([np.zeros(size), uncut])}, {periods: [""]}
    for start in reversed(range(periods)):
        found, floors, sources = [], [], []
        for length, (idle, last_pm) in enumerate(_intervals(solver, start), start=1):
            later = solver.model.discount**length * costs[start + length]
            with_pm = (last_pm + (later @ powers[length:0:-1, 0].T)[..., None]).min(axis=1)
            totals = np.minimum(idle + later @ powers[length].T, with_pm)
            found.append(totals[:-1])
            floors.append(totals[-1] if costs[start + length][-1, 0] < uncut[0] else uncut)
            sources += [(length, plan) for plan in plans[start + length]]
        candidates = np.concatenate(found)
        if start:
            kept, cut = _frontier(candidates @ powers[1].T, width)
            floors += list(candidates[cut])
        else:
            kept = candidates.argmin(axis=0).tolist()
        costs[start] = np.vstack([candidates[kept], np.min(floors, axis=0)])
        plans[start] = ["1".ljust(sources[k][0], "0") + sources[k][1] for k in kept]
    best = costs[0].diagonal()
    return BestPlans(plans[0], best, np.minimum(best, costs[0][-1]))


def _checked(plan: ArrayLike, periods: int) -> str:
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


@InspectionSolver.add_rule("fixed-plan", needs=Capabilities.OPTIMUM)
def fixed_plan(solver: InspectionSolver, plan: ArrayLike | None = None) -> Solution:
    """Inspection dates fixed in advance, with the best PM between them."""
    model = solver.model
    if plan is None:
        return _best_plan(solver)
    dates = _checked(plan, model.periods)
    inspects = model.decision(solver.state_grid.actions).inspect[:, None]
    best = solver.optimise(lambda period: inspects == (dates[period + 1 : period + 2] == "1"))
    solution = solver.solution_of(best)
    timing = _pm_timing(solution.policy, dates, model.states)
    return replace(solution, parameters={"plan": dates}, details={"pm_timing": timing})


def _best_plan(solver: InspectionSolver) -> Solution:
    found, initial = search(solver, WIDTH), solver.model.initial_state
    solution = fixed_plan(solver, found.plans[initial])
    bound = max(float(found.bounds[initial]), solver.solution.cost)
    details = {"plans": found.plans, "costs": found.costs.tolist(), "bound": bound}
    note = f"The search was cut short. No fixed plan costs less than {bound:.8g}."
    notes = (note,) if bound < solution.cost * (1 - 1e-9) else ()
    return replace(solution, details={**solution.details, **details}, notes=notes)


@InspectionSolver.add_rule("ignore-demand", needs=Capabilities.OPTIMUM)
def ignore_demand(solver: InspectionSolver, plan: ArrayLike | None = None) -> Solution:
    """The dates that are best when backlog is free, with PM then timed for the real demand."""
    if plan is None:
        without_backlog = type(solver)(solver.model.replace(backlog_cost=0))
        plan = search(without_backlog).plans[solver.model.initial_state]
    return fixed_plan(solver, plan)


@InspectionSolver.add_rule("run-to-failure")
def run_to_failure(solver: InspectionSolver) -> Tuned:
    """No PM, and no inspection after the first."""
    return Tuned(lambda observations: np.zeros(len(observations), dtype=int))
