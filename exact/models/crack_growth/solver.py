"""A system with fatigue cracks has rules, and neither an optimum nor a bound.

A crack's size falls in one of `bins`, of which the last is failure. The planner takes the costs
that join the components as shared terms. Each is a weight that is paid if its event befalls at
least a threshold of components.
"""

from functools import partial

import numpy as np

from maintgym.envs.core.inspected import INSPECT, OPERATIONS, REPAIR, WAIT
from maintgym.envs.errors import InputError
from maintgym.envs.models.crack_growth import CrackGrowth
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.best_response import rule as planner
from maintgym.exact.best_response.problem import (
    SharedTerm,
    System,
    build_component,
    probability_down,
    setup_term,
)
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.models.inspected import InspectAndRepair, tuned_inspections, wait
from maintgym.exact.results import Solution
from maintgym.exact.solver import Solver
from maintgym.exact.tuning import RulePolicy

FINAL_EFFORT = 25
"""Tuning ends on this many times the episodes, since close intervals differ by about 1%."""
LONGEST_INTERVAL = 40
SIGNALS = 2
"""An inspection misses a crack, or detects it."""
DETECTED = 1


class CrackGrowthSolver(Solver[CrackGrowth], model=CrackGrowth):
    """Scores policies by simulation, against the cheapest of the rules."""

    has_best_known = True

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities.SAMPLING

    def as_data(self) -> object:
        raise InputError(
            "crack-growth cannot be exported, since its joint states are far too many. Its "
            "model.chains has one component's matrices."
        )

    def refusal(self) -> InputError:
        return InputError(
            f"crack-growth has no optimum and no bound. The rule {planner.NAME} plans for it: "
            f'use --rule {planner.NAME}, or exact.tune(env, "{planner.NAME}").'
        )


@CrackGrowthSolver.add_rule("do-nothing")
def do_nothing(solver: CrackGrowthSolver) -> Solution:
    """Never repair or inspect. The cost is exact, and the same for both definitions of risk."""
    model = solver.model
    # `uninspected` is the belief by age and bin, so `failed` is by year and component.
    failed = np.repeat(model.uninspected[:, -1:], model.components, axis=1)
    onsets = np.diff(probability_down(failed, model.required)).clip(0)
    cost = model.failure_cost * float(onsets @ model.discount ** np.arange(model.periods))
    rounding = 1e-15 * (model.periods + model.components) * cost
    return Solution(cost=cost, error=rounding, policy=Policy(model, partial(wait, model)))


@CrackGrowthSolver.add_rule("inspect-and-repair")
def inspect_and_repair(
    solver: CrackGrowthSolver, interval: int | None = None, inspected: int | None = None
) -> RulePolicy:
    """Every `interval` years, inspect the `inspected` components likeliest to have failed.

    Repair those in which a crack was detected. This is the heuristic of IMP-MARL.
    """
    model = solver.model
    never = model.periods  # an episode ends before the first inspection is due
    longest = min(model.periods - 1, LONGEST_INTERVAL)
    best = tuned_inspections(
        model,
        interval=interval,
        inspected=inspected,
        threshold=DETECTED,
        usual_intervals=[never, *range(longest, 0, -1)],
        signals=SIGNALS,
        final_effort=FINAL_EFFORT,
    )
    parameters = {"interval": best["interval"], "inspected": best["inspected"]}
    return RulePolicy(act=InspectAndRepair(model, **best), parameters=parameters)


def _size(model: CrackGrowth) -> planner.Size:
    return planner.Size(
        components=model.components,
        kinds=1,
        periods=model.periods,
        ages=model.periods,
        states=model.bins,
        signals=SIGNALS,
    )


@CrackGrowthSolver.add_rule(planner.NAME, fits=lambda model: _size(model).fits, stores_policy=True)
def best_response(solver: CrackGrowthSolver, caution: float | None = None) -> Solution:
    """Play each component's best response to the others, chosen anew in each period."""
    _size(solver.model).require_fit()
    return planner.best_response_rule(solver, system_of(solver.model), caution)


@CrackGrowthSolver.add_rule(
    planner.DECENTRALISED, fits=lambda model: _size(model).fits, stores_policy=True
)
def decentralised(solver: CrackGrowthSolver) -> Solution:
    """Let each component follow its own planned controller, on its own belief alone."""
    _size(solver.model).require_fit()
    return planner.decentralised_rule(solver, system_of(solver.model))


def system_of(model: CrackGrowth) -> System:
    """State the model for the best-response planner. All its components are of one kind."""
    ages = model.periods
    moves = np.repeat(model.chains[:, None], OPERATIONS, axis=1)
    moves[:, REPAIR] = model.initial

    # By operation, signal and next bin. Waiting and repairing always give signal 0.
    likelihoods = np.zeros((OPERATIONS, SIGNALS, model.bins))
    likelihoods[[WAIT, REPAIR], 0] = 1
    likelihoods[INSPECT] = model.signal_probabilities.T

    a_year_older = np.arange(1, ages + 1).clip(0, ages - 1)
    # By age and operation. A repair sets the age to 0.
    next_ages = np.outer(a_year_older, np.arange(OPERATIONS) != REPAIR)

    terms = _onset_terms(model, moves)
    has_setup = model.setup_cost > 0
    if has_setup:
        terms.append(setup_term(model.setup_cost, ages, model.bins))

    component = build_component(
        moves=moves,
        likelihoods=likelihoods,
        next_ages=next_ages,
        costs=np.array([0, model.repair_cost, model.inspection_cost]),
        initial=model.initial,
        terms=terms,
    )
    return System(
        kinds=(component,),
        kind_of=np.zeros(model.components, int),
        weights=np.array([term.weight for term in terms], float),
        thresholds=np.array([term.threshold for term in terms]),
        periods=model.periods,
        discount=model.discount,
        has_setup=has_setup,
        published_risk=not model.parameters.onset,
    )


def _onset_terms(model: CrackGrowth, moves: np.ndarray) -> list[SharedTerm]:
    """Write the onset of failure as two terms: being down after the growth, less after repairs.

    `moves` is by age, operation, bin and next bin.
    """
    is_repair = np.arange(OPERATIONS) == REPAIR
    is_failed = np.arange(model.bins) == model.bins - 1
    after_growth = moves[..., -1]
    after_repairs = np.where(is_repair[:, None], after_growth, is_failed)
    fatal = model.components - model.required + 1  # so many failures bring the system down
    return [
        SharedTerm(weight=model.failure_cost, threshold=fatal, events=after_growth),
        SharedTerm(weight=-model.failure_cost, threshold=fatal, events=after_repairs),
    ]
