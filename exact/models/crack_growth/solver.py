"""A system with fatigue cracks has rules, and neither an optimum nor a bound."""

from functools import partial

import numpy as np

from maintgym.envs.core.inspected import INSPECT, OPERATIONS, REPAIR, WAIT
from maintgym.envs.errors import InputError
from maintgym.envs.models.crack_growth import CrackGrowth
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.best_response import rule as planner
from maintgym.exact.best_response.problem import System, busy_events, component, probability_down
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.models.inspected import InspectAndRepair, tuned_inspections, wait
from maintgym.exact.results import Solution
from maintgym.exact.solver import Solver
from maintgym.exact.tuning import Tuned

CLOSER = 25
"""The last search's effort, as `inspected.CLOSER`. Close intervals differ by about 1%."""
LONGEST_INTERVAL = 40


class CrackGrowthSolver(Solver[CrackGrowth], model=CrackGrowth):
    has_best_known = True

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities.SAMPLING

    def refusal(self) -> InputError:
        return InputError(
            f"crack-growth has no optimum and no bound. The rule {planner.NAME} plans for it: "
            f'use --rule {planner.NAME}, or exact.tune(env, "{planner.NAME}").'
        )


@CrackGrowthSolver.add_rule("do-nothing")
def do_nothing(solver: CrackGrowthSolver) -> Solution:
    """Never repair or inspect. The two risks are then the same."""
    model = solver.model
    failed = np.repeat(model.uninspected[:, -1:], model.components, axis=1)
    onsets = np.diff(probability_down(failed, model.required)).clip(0)
    cost = model.failure_cost * float(onsets @ model.discount ** np.arange(model.periods))
    error = 1e-15 * (model.periods + model.components) * cost
    return Solution(cost, error, Policy(model, partial(wait, model)))


@CrackGrowthSolver.add_rule("inspect-and-repair")
def inspect_and_repair(
    solver: CrackGrowthSolver, interval: int | None = None, inspected: int | None = None
) -> Tuned:
    """The heuristic of IMP-MARL, which `InspectAndRepair` describes. It repairs what it detects."""
    model, intervals = (
        solver.model,
        [solver.model.periods, *range(min(solver.model.periods - 1, LONGEST_INTERVAL), 0, -1)],
    )
    best = tuned_inspections(model, (interval, inspected, 1), intervals, 2, CLOSER)
    policy = InspectAndRepair(model, **best)
    return Tuned(
        act=policy, parameters={"interval": policy.interval, "inspected": policy.inspected}
    )


def _size(model: CrackGrowth) -> planner.Size:
    return planner.Size(model.components, 1, model.periods, model.periods, model.bins, 2)


@CrackGrowthSolver.add_rule(planner.NAME, fits=lambda model: _size(model).fits, stores_policy=True)
def best_response(solver: CrackGrowthSolver, caution: float | None = None) -> Solution:
    """Each component's best response to the others, chosen anew in each period."""
    _size(solver.model).require_fit()
    return planner.best_response_rule(solver, system_of(solver.model), caution)


def system_of(model: CrackGrowth) -> System:
    """The onset of failure is two terms: being down after the growth, less after the repairs."""
    ages, bins, failed = model.periods, model.bins, np.arange(model.bins) == model.bins - 1
    moves = np.repeat(model.chains[:, None], OPERATIONS, axis=1)
    moves[:, REPAIR] = model.initial
    likelihoods = np.zeros((OPERATIONS, 2, bins))
    likelihoods[[WAIT, REPAIR], 0], likelihoods[INSPECT] = 1, model.signal_probabilities.T
    is_repair = np.arange(OPERATIONS) == REPAIR
    next_ages = np.outer(np.arange(1, ages + 1).clip(0, ages - 1), ~is_repair)

    fatal = model.components - model.required + 1
    terms = [
        (model.failure_cost, fatal, moves[..., -1]),
        (-model.failure_cost, fatal, np.where(is_repair[:, None], moves[..., -1], failed)),
        *[(model.setup_cost, 1, busy_events(ages, bins))] * (model.setup_cost > 0),
    ]
    weights, thresholds, events = zip(*terms, strict=True)
    costs = np.array([0, model.repair_cost, model.inspection_cost])
    own = component(moves, likelihoods, next_ages, costs, model.initial, np.stack(events, axis=2))
    return System(
        (own,),
        np.zeros(model.components, int),
        np.array(weights, float),
        np.array(thresholds),
        model.periods,
        model.discount,
        has_setup=model.setup_cost > 0,
        published_risk=model.risk == "published",
    )
