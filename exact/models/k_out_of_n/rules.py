"""The rules of a k-out-of-n system whose wear is hidden.

The two that never inspect have exact costs. The others are tuned and scored by simulation.

A component's last state is failure. `model.chains` is by component, state and next state, and
`moves(model)` by component, operation, state and next state. A belief is by row, component and
state.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.inspected import OPERATIONS, REPAIR
from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.best_response import rule as planner
from maintgym.exact.best_response.problem import (
    SharedTerm,
    System,
    build_component,
    probability_down,
    setup_term,
)
from maintgym.exact.models.inspected import Choice, InspectAndRepair, tuned, tuned_inspections, wait
from maintgym.exact.models.k_out_of_n.solver import KOutOfNSolver, likelihoods, moves
from maintgym.exact.results import CostEstimate, Solution
from maintgym.exact.tuning import RulePolicy

MOST_KINDS = 8
"""With more kinds of component than this, all share their thresholds."""
SMALL_RISKS = (0, 1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07)
RISKS = (*SMALL_RISKS, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, math.inf)
"""The thresholds that tuning tries. Infinity means never."""
LEAST_RISK_RATIO = 30
"""Thresholds this many times below the least risk of any state would only slow the search."""
STARTING_PLACE = 5
"""Tuning starts by repairing from the threshold at this place from the top, which is 0.3."""
INTERVALS = (100, 50, 32, 25, 20, 16, 12, 10, 8, 6, 5, 4, 3, 2, 1)
"""The longest comes first, since it should win among those that outlast the tuning."""

NEGLIGIBLE_WEIGHT = 1e-14
"""Without a horizon, an exact cost is summed until the discount has fallen to this."""
SETTLED = 1e-15
"""Once no probability moves by this share of failure's, later costs are a geometric series."""
PERIODS_AT_ONCE = 256


# The rules that never inspect.


@KOutOfNSolver.add_rule("do-nothing")
def do_nothing(solver: KOutOfNSolver) -> Solution:
    """Never repair or inspect."""
    model = solver.model
    cost, error = _cost_without_inspections(model, repairs=False)
    return Solution(cost=cost, error=error, policy=Policy(model, partial(wait, model)))


@KOutOfNSolver.add_rule("repair-on-failure", only_if="failures_seen")
def repair_on_failure(solver: KOutOfNSolver) -> Solution:
    """Repair each component that is known to have failed, and never inspect."""
    model = solver.model
    cost, error = _cost_without_inspections(model, repairs=True)
    return Solution(cost=cost, error=error, policy=Policy(model, partial(_repair_failed, model)))


def _repair_failed(model: KOutOfN, observations: np.ndarray) -> np.ndarray:
    """Return the actions that repair each component that has surely failed."""
    may_work = model.read(observations).belief[..., :-1].any(axis=-1)
    return model.action(repair=~may_work)


def _cost_without_inspections(model: KOutOfN, repairs: bool) -> CostEstimate:
    """Return the exact cost of never inspecting. If `repairs`, each seen failure is repaired.

    The components then stay independent, so each one's distribution of wear is followed alone.
    """
    p = model.parameters
    chains = model.chains
    # What a repair adds to the next state's distribution, for a component that has failed.
    repair_effect = moves(model)[:, REPAIR, -1] - chains[:, -1]
    periods = model.periods or math.ceil(math.log(NEGLIGIBLE_WEIGHT, model.discount))

    mass = model.initial  # by component and state
    total = 0.0
    for first in range(0, periods, PERIODS_AT_ONCE):
        batch = np.arange(first, min(first + PERIODS_AT_ONCE, periods))
        failed = np.empty((len(batch), model.components))
        repaired = np.zeros_like(failed)
        for row, period in enumerate(batch):
            failed[row] = mass[:, -1]
            if repairs:
                # Nothing has been seen at the start, so a failure is known only if it is certain.
                is_known = period > 0 or failed[row] == 1
                repaired[row] = failed[row] * is_known
            before = mass
            mass = np.einsum("is,ist->it", before, chains)
            mass += repaired[row, :, None] * repair_effect

        costs = p.failure_cost * probability_down(failed, model.required) + repaired @ p.repair_cost
        any_repair = 1 - (1 - repaired).prod(axis=1)
        costs += p.setup_cost * any_repair
        total += float(costs @ model.discount**batch)

        if not model.periods and np.all(abs(mass - before) <= SETTLED * mass[:, -1:]):
            later_discounts = model.discount ** (batch[-1] + 1.0) / (1 - model.discount)
            total += float(costs[-1] * later_discounts)
            break

    costliest_period = p.failure_cost + p.setup_cost + p.repair_cost.sum()
    tail = 0 if model.periods else NEGLIGIBLE_WEIGHT * costliest_period / (1 - model.discount)
    rounding = 1e-15 * (periods + model.components) * total
    return CostEstimate(cost=total, error=float(tail + rounding))


# The rules that are tuned by simulation.


@KOutOfNSolver.add_rule("inspect-and-repair")
def inspect_and_repair(
    solver: KOutOfNSolver,
    interval: int | None = None,
    inspected: int | None = None,
    threshold: int | None = None,
) -> RulePolicy:
    """Every `interval` periods, inspect the `inspected` components likeliest to have failed.

    Repair one whose signal was at least `threshold`. It is the rule of Bhustali and others (2026).
    """
    model = solver.model
    best = tuned_inspections(
        _less_noisy(model),
        interval=interval,
        inspected=inspected,
        threshold=threshold,
        usual_intervals=INTERVALS,
        signals=model.signal_probabilities.shape[2],
    )
    return RulePolicy(act=InspectAndRepair(model, **best), parameters=best)


def _less_noisy(model: KOutOfN) -> KOutOfN:
    """Return the model that charges for failure by the belief: the same mean, with less noise."""
    return model.replace(charge_true_state=False)


@KOutOfNSolver.add_rule("threshold")
def threshold(
    solver: KOutOfNSolver, repair_at: ArrayLike | None = None, inspect_at: ArrayLike | None = None
) -> RulePolicy:
    """Act on each component's risk: the probability that it is failed next period, if left alone.

    Repair it from the risk `repair_at`, and else inspect it from `inspect_at`.
    """
    model = solver.model
    kind_of = _kinds(model)
    if kind_of.max() >= MOST_KINDS:
        kind_of = np.zeros_like(kind_of)
    kind_count = kind_of.max() + 1
    given_repair = _checked_risks("repair_at", repair_at, model)
    given_inspect = _checked_risks("inspect_at", inspect_at, model)

    def by_component(choice: Choice) -> tuple[np.ndarray, np.ndarray]:
        """Deal out a pair of thresholds for each kind, or one pair for all. Given ones prevail."""
        pairs = np.resize(choice, (kind_count, 2))[kind_of]
        repair = pairs[:, 0] if given_repair is None else given_repair
        inspect = pairs[:, 1] if given_inspect is None else given_inspect
        return repair, inspect

    def policy(played_on: KOutOfN, choice: Choice) -> Policy:
        return Policy(played_on, partial(by_risk, played_on, *by_component(choice)))

    # A threshold that is given needs no search, so its axis has one value, which is ignored.
    usual = _usual_thresholds(model)
    repair_axis = usual if given_repair is None else [math.inf]
    inspect_axis = usual if given_inspect is None else [math.inf]
    axes = [repair_axis, inspect_axis]
    # One start never inspects, and the other always does.
    first_repair = repair_axis[min(STARTING_PLACE, len(repair_axis) - 1)]
    starts = [(first_repair, inspect_axis[0]), (first_repair, inspect_axis[-1])]

    # Tune one pair for all components, and from there a pair for each kind.
    best = tuned(_less_noisy(model), policy, axes, starts)
    if kind_count > 1:
        best = tuned(_less_noisy(model), policy, axes * kind_count, [best * kind_count])

    repair, inspect = by_component(best)
    parameters = {
        "repair_at": _shortest_cycle(repair.tolist()),
        "inspect_at": _shortest_cycle(inspect.tolist()),
    }
    return RulePolicy(act=policy(model, best), parameters=parameters)


def by_risk(
    model: KOutOfN, repair_at: np.ndarray, inspect_at: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    """Return the actions of the rule `threshold`, given each component's two thresholds."""
    # The letters are row, component (i) and state.
    risk = np.einsum("ris,is->ri", model.read(observations).belief, model.chains[..., -1])
    risk *= 1 + 1e-6  # a risk that equals a threshold reaches it, however the belief was rounded
    return model.action(repair=risk >= repair_at, inspect=risk >= inspect_at)


def _usual_thresholds(model: KOutOfN) -> list[float]:
    """List the thresholds that are worth trying. The highest come first, so ties go to never."""
    state_risks = model.chains[..., -1]
    least = state_risks[state_risks > 0].min() / LEAST_RISK_RATIO
    return [risk for risk in reversed(RISKS) if risk == 0 or risk >= least]


def _kinds(model: KOutOfN, *more: np.ndarray) -> np.ndarray:
    """Return a number for each component, shared by those that are alike.

    Like components have the same wear, signals and costs, and the same rows in any `more` tables.
    """
    p = model.parameters
    tables = p.chains, p.inspection, p.repair_success, p.repair_cost, p.inspection_cost, *more
    rows = np.hstack([table.reshape(model.components, -1) for table in tables])
    _, kind_of = np.unique(rows, axis=0, return_inverse=True)
    return kind_of


def _checked_risks(name: str, given: ArrayLike | None, model: KOutOfN) -> np.ndarray | None:
    """Check a user's thresholds, and deal them out to the components. None stays None."""
    if given is None:
        return None
    try:
        risks = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        risks = np.zeros(0)  # which is refused below
    if risks.ndim > 1 or not (1 <= len(risks) <= model.components and np.all(risks >= 0)):
        raise InputError(
            f"{name} must be a probability, or a list of up to {model.components} that is dealt "
            f"out to the components; inf means never. It cannot be {given!r:.60}."
        )
    return np.resize(risks, model.components)


def _shortest_cycle(values: list[float]) -> float | list[float]:
    """Return the shortest list that gives these values when repeated, or one number if all tie."""
    count = len(values)
    size = next(k for k in range(1, count + 1) if values[k:] == values[: count - k])
    return values[0] if size == 1 else values[:size]


# The planner.


def _size(model: KOutOfN) -> planner.Size:
    _, states, signals = model.signal_probabilities.shape
    return planner.Size(
        components=model.components,
        kinds=_kinds(model, model.initial).max() + 1,
        periods=model.periods or 0,
        ages=1,
        states=states,
        signals=signals,
    )


@KOutOfNSolver.add_rule(
    planner.NAME, only_if="periods", fits=lambda model: _size(model).fits, stores_policy=True
)
def best_response(solver: KOutOfNSolver, caution: float | None = None) -> Solution:
    """Play each component's best response to the others, chosen anew in each period."""
    _size(solver.model).require_fit()
    return planner.best_response_rule(solver, system_of(solver.model), caution)


def system_of(model: KOutOfN) -> System:
    """State the model for the best-response planner. Wear ignores age, so all ages stay at 0."""
    p = model.parameters
    states = max(model.states)
    # A shared term's weight is paid if its event befalls at least `threshold` components. The event
    # is by age, operation and state, and here it is to have failed.
    failed = np.broadcast_to(np.arange(states) == states - 1, (1, OPERATIONS, states))
    fatal = model.components - model.required + 1
    terms = [SharedTerm(weight=p.failure_cost, threshold=fatal, events=failed)]
    has_setup = p.setup_cost > 0
    if has_setup:
        terms.append(setup_term(p.setup_cost, ages=1, states=states))

    kind_of = _kinds(model, model.initial)
    _, first_of_each_kind = np.unique(kind_of, return_index=True)
    all_moves = moves(model)
    all_likelihoods = likelihoods(model)
    kinds = tuple(
        build_component(
            moves=all_moves[i][None],
            likelihoods=all_likelihoods[i],
            next_ages=np.zeros((1, OPERATIONS), int),
            costs=np.array([0, p.repair_cost[i], p.inspection_cost[i]]),
            initial=model.initial[i],
            terms=terms,
        )
        for i in first_of_each_kind
    )
    return System(
        kinds=kinds,
        kind_of=kind_of,
        weights=np.array([term.weight for term in terms], float),
        thresholds=np.array([term.threshold for term in terms]),
        periods=p.periods,
        discount=model.discount,
        has_setup=has_setup,
    )
