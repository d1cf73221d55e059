"""The rules of inspection planning.

The best inspection dates fixed in advance are found without trying all 2^(K-1) plans.
A plan from some inspection to the horizon is summed up by its cost from each wear found there.
Whatever comes before sees that vector only through mixtures of the rows of P, the one-period
chain. So a plan can be dropped once another is no costlier after every row, and few are left.

K is the number of periods, and PM is preventive maintenance, which sets the wear to 0. `powers[n]`
is P^n, so its row 0 is the law of the wear n periods after PM. `period_costs` is by period, whether
it opens with an inspection, whether it has PM, and true wear.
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
from maintgym.exact.tuning import RulePolicy

WIDTH = 400
"""The most plans that the search keeps from each period."""
NO_FLOOR = 1e300
"""The floor where no plan was cut. It is finite, since it is multiplied by probabilities of 0."""
DOMINANCE_ROUNDING = 1e-13
"""A plan that is cheaper by no more than this share counts as no cheaper."""
BOUND_ROUNDING = 1e-9
"""A plan that is within this share of the bound counts as the best."""


class BestPlans(NamedTuple):
    """For each initial state: the best plan found, its cost, and a bound on any plan's cost."""

    plans: list[str]
    costs: np.ndarray
    bounds: np.ndarray


class _Tails(NamedTuple):
    """The plans that are kept from an inspection in some period to the horizon."""

    plans: list[str]
    """Each has a character for each period, which is 1 for an inspection and else 0."""
    costs: np.ndarray
    """By plan and wear found. A further, last row is a floor under all the plans that were cut."""


def _intervals(solver: InspectionSolver, start: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the costs of ever longer intervals that open with an inspection in period `start`.

    Each is a pair, by the wear found. The first is the cost without PM. The second has a row for
    each period of the interval: the least cost if the last PM is in that period.
    """
    model = solver.model
    powers = solver.period_mdp.powers
    period_costs = solver.period_mdp.period_costs
    without_pm = np.zeros(model.states)
    by_last_pm = np.zeros((0, model.states))
    for offset in range(model.periods - start):
        is_inspected = int(offset == 0)
        run, maintain = model.discount**offset * period_costs[start + offset, is_inspected]
        # Row k is the law of the wear now, if the last PM was in the interval's period k.
        wear_by_last_pm = powers[offset:0:-1, 0]

        pm_now = without_pm + powers[offset] @ maintain
        if offset and not model.pm_needs_inspection:
            pm_again = by_last_pm + (wear_by_last_pm @ maintain)[:, None]
            pm_now = np.minimum(pm_now, pm_again.min(axis=0))
        by_last_pm = np.vstack([by_last_pm + (wear_by_last_pm @ run)[:, None], pm_now])
        without_pm = without_pm + powers[offset] @ run
        yield without_pm, by_last_pm


def _frontier(costs: np.ndarray, width: int) -> tuple[list[int], np.ndarray]:
    """Return up to `width` rows that no other dominates, and those for which there was no room.

    A row dominates another if it costs no more in any column. Rows are given by number.
    """
    kept: list[int] = []
    rest = np.argsort(costs.sum(axis=1), kind="stable")
    while len(rest) and len(kept) < width:
        cheapest = int(rest[0])
        kept.append(cheapest)
        beats_it = costs[rest] < costs[cheapest] * (1 - DOMINANCE_ROUNDING)
        rest = rest[beats_it.any(axis=1)]
    return kept, rest


def search(solver: InspectionSolver, width: int = WIDTH) -> BestPlans:
    """Find the best fixed plan for each initial state, working back from the horizon.

    At most `width` plans are kept from each period. The bounds allow for any that are cut.
    """
    solver.require(Capabilities.OPTIMUM)
    model = solver.model
    at_horizon = np.array([np.zeros(model.states), np.full(model.states, NO_FLOOR)])
    tails = {model.periods: _Tails(plans=[""], costs=at_horizon)}
    for start in reversed(range(model.periods)):
        tails[start] = _tails_from(solver, start, tails, width)

    whole = tails[0]
    best = whole.costs.diagonal()  # plan i is the best from wear i
    floor = whole.costs[-1]
    return BestPlans(plans=whole.plans, costs=best, bounds=np.minimum(best, floor))


def _tails_from(
    solver: InspectionSolver, start: int, later_tails: dict[int, _Tails], width: int
) -> _Tails:
    """Join each interval from period `start` to each tail that can follow, and keep the best."""
    model = solver.model
    powers = solver.period_mdp.powers
    costs = []
    floors = []
    origins = []  # for each candidate, the length of its first interval and the plan after that
    for length, (without_pm, by_last_pm) in enumerate(_intervals(solver, start), start=1):
        tails = later_tails[start + length]
        later = model.discount**length * tails.costs
        # By tail and period of the last PM. The tails' floor is the last row, here and in `totals`.
        later_by_last_pm = later @ powers[length:0:-1, 0].T
        with_pm = (by_last_pm + later_by_last_pm[..., None]).min(axis=1)
        totals = np.minimum(without_pm + later @ powers[length].T, with_pm)

        costs.append(totals[:-1])
        origins += [(length, plan) for plan in tails.plans]
        has_floor = tails.costs[-1, 0] < NO_FLOOR
        floors.append(totals[-1] if has_floor else np.full(model.states, NO_FLOOR))

    candidates = np.concatenate(costs)
    if start:
        kept, cut = _frontier(candidates @ powers[1].T, width)
        floors += list(candidates[cut])
    else:  # nothing comes before, so only the best from each initial wear is needed
        kept = candidates.argmin(axis=0).tolist()

    kept_origins = [origins[row] for row in kept]
    return _Tails(
        plans=["1".ljust(length, "0") + rest for length, rest in kept_origins],
        costs=np.vstack([candidates[kept], np.min(floors, axis=0)]),
    )


def _checked_plan(plan: ArrayLike, periods: int) -> str:
    """Check a user's plan, given as text or as flags, and return it as text."""
    text = plan if isinstance(plan, str) else "".join(f"{flag:g}" for flag in np.ravel(plan))
    if len(text) != periods or set(text) - {"0", "1"} or text[0] != "1":
        raise InputError(
            f"plan needs a 0 or 1 for each of the {periods} periods, starting with 1, such as "
            f"{'1'.ljust(periods, '0')!r}; not {plan!r}."
        )
    return text


def _pm_timing(policy: Policy, plan: str, states: int) -> dict[int, list[int]]:
    """Tabulate when a policy first does PM after each inspection, as the paper's Table 5 does.

    The keys are the inspections' periods. Each list is by wear found, and gives the period within
    the interval, or 0 for no PM. Both are counted from 1.
    """
    model = policy.model
    dates = [period for period, flag in enumerate(plan) if flag == "1"]
    timing = {}
    for start, stop in pairwise([*dates, len(plan)]):
        since, wear = np.meshgrid(range(stop - start), range(states))
        seen = model.observe(
            period=start + since.ravel(), known_wear=wear.ravel(), since=since.ravel()
        )
        pm = model.decision(policy(seen)).pm.reshape(since.shape)
        timing[start + 1] = np.where(pm.any(axis=1), pm.argmax(axis=1) + 1, 0).tolist()
    return timing


@InspectionSolver.add_rule("fixed-plan", needs=Capabilities.OPTIMUM)
def fixed_plan(solver: InspectionSolver, plan: ArrayLike | None = None) -> Solution:
    """Inspection dates fixed in advance, with the best PM between them."""
    model = solver.model
    if plan is None:
        return _best_plan(solver)
    dates = _checked_plan(plan, model.periods)
    inspects = model.decision(solver.state_grid.actions).inspect[:, None]

    def keeps_to_plan(period: int) -> np.ndarray:
        # An action orders the inspection that opens the next period. The last orders none.
        is_planned = period + 1 < len(dates) and dates[period + 1] == "1"
        return inspects == is_planned

    solution = solver.solution_of(solver.optimise(keeps_to_plan))
    timing = _pm_timing(solution.policy, dates, model.states)
    return replace(solution, parameters={"plan": dates}, details={"pm_timing": timing})


def _best_plan(solver: InspectionSolver) -> Solution:
    """Search for the best fixed plan. It gets a note if the search could not prove it the best."""
    found = search(solver, WIDTH)
    initial = solver.model.initial_state
    solution = fixed_plan(solver, found.plans[initial])

    bound = max(float(found.bounds[initial]), solver.solution.cost)
    details = {"plans": found.plans, "costs": found.costs.tolist(), "bound": bound}
    note = f"The search was cut short. No fixed plan costs less than {bound:.8g}."
    notes = (note,) if bound < solution.cost * (1 - BOUND_ROUNDING) else ()
    return replace(solution, details={**solution.details, **details}, notes=notes)


@InspectionSolver.add_rule("ignore-demand", needs=Capabilities.OPTIMUM)
def ignore_demand(solver: InspectionSolver, plan: ArrayLike | None = None) -> Solution:
    """The dates that are best when backlog is free, with PM then timed for the real demand."""
    if plan is None:
        without_backlog = type(solver)(solver.model.replace(backlog_cost=0))
        plan = search(without_backlog).plans[solver.model.initial_state]
    return fixed_plan(solver, plan)


@InspectionSolver.add_rule("run-to-failure")
def run_to_failure(solver: InspectionSolver) -> RulePolicy:
    """No PM, and no inspection after the first."""
    # Action 0 does no PM and orders no inspection.
    return RulePolicy(lambda observations: np.zeros(len(observations), dtype=int))
