"""The rules of a k-out-of-n system."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.inspected import OPERATIONS
from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.dynamics import REPAIR
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.best_response import rule as planner
from maintgym.exact.best_response.problem import System, busy_events, component, probability_down
from maintgym.exact.models.inspected import Choice, InspectAndRepair, tuned, tuned_inspections, wait
from maintgym.exact.models.k_out_of_n.solver import KOutOfNSolver, likelihoods, moves
from maintgym.exact.results import CostEstimate, Solution
from maintgym.exact.tuning import Tuned

MOST_KINDS = 8
"""With more kinds of component than this, all share their thresholds."""
SMALL_RISKS = (0, 1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07)
RISKS = (*SMALL_RISKS, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, math.inf)
INTERVALS = (100, 50, 32, 25, 20, 16, 12, 10, 8, 6, 5, 4, 3, 2, 1)
"""The longest comes first, since it should win among those that outlast the tuning."""

NEGLIGIBLE_WEIGHT = 1e-14
SETTLED = 1e-15
"""Once no probability moves by this share of failure's, later costs are a geometric series."""
PERIODS_AT_ONCE = 256


def unplanned_cost(model: KOutOfN, repairs: bool) -> CostEstimate:
    """With no inspection, and either no repair or one for each failure that is seen."""
    p, chains, after_repair = model.parameters, model.chains, moves(model)[:, REPAIR, -1]
    periods = model.periods or math.ceil(math.log(NEGLIGIBLE_WEIGHT, model.discount))
    mass, total = model.initial, 0.0
    for first in range(0, periods, PERIODS_AT_ONCE):
        numbers = np.arange(first, min(first + PERIODS_AT_ONCE, periods))
        failed, repaired = np.empty((2, len(numbers), model.components))
        for row, period in enumerate(numbers):
            failed[row] = mass[:, -1]
            # Nothing has been seen at the start, so a failure is known only if it is certain.
            repaired[row] = repairs * failed[row] * (period > 0 or failed[row] == 1)
            before, mass = mass, np.einsum("is,ist->it", mass, chains)
            mass += repaired[row, :, None] * (after_repair - chains[:, -1])
        costs = p.failure_cost * probability_down(failed, model.required) + repaired @ p.repair_cost
        costs += p.setup_cost * (1 - (1 - repaired).prod(axis=1))
        total += float(costs @ model.discount**numbers)
        if not model.periods and np.all(abs(mass - before) <= SETTLED * mass[:, -1:]):
            rest = model.discount ** (numbers[-1] + 1.0) / (1 - model.discount)
            total += float(costs[-1] * rest)
            break
    costliest = p.failure_cost + p.setup_cost + p.repair_cost.sum()
    tail = 0 if model.periods else NEGLIGIBLE_WEIGHT * costliest / (1 - model.discount)
    return CostEstimate(total, float(tail + 1e-15 * (periods + model.components) * total))


def _repair_failed(model: KOutOfN, observations: np.ndarray) -> np.ndarray:
    return model.action(repair=~model.read(observations).belief[..., :-1].any(axis=-1))


def _by_risk(
    model: KOutOfN, repair_at: np.ndarray, inspect_at: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    risk = np.einsum("ris,is->ri", model.read(observations).belief, model.chains[..., -1])
    risk *= 1 + 1e-6  # a risk that equals a threshold reaches it, however the belief was rounded
    return model.action(repair=risk >= repair_at, inspect=risk >= inspect_at)


@KOutOfNSolver.add_rule("do-nothing")
def do_nothing(solver: KOutOfNSolver) -> Solution:
    """Never repair or inspect."""
    policy = Policy(solver.model, partial(wait, solver.model))
    return Solution(*unplanned_cost(solver.model, repairs=False), policy)


@KOutOfNSolver.add_rule("repair-on-failure", only_if="failures_seen")
def repair_on_failure(solver: KOutOfNSolver) -> Solution:
    """Repair each component that is known to have failed, and never inspect."""
    policy = Policy(solver.model, partial(_repair_failed, solver.model))
    return Solution(*unplanned_cost(solver.model, repairs=True), policy)


@KOutOfNSolver.add_rule("inspect-and-repair")
def inspect_and_repair(
    solver: KOutOfNSolver,
    interval: int | None = None,
    inspected: int | None = None,
    threshold: int | None = None,
) -> Tuned:
    """The rule of Bhustali and others (2026), which `InspectAndRepair` describes."""
    model, given = solver.model, (interval, inspected, threshold)
    signals = model.signal_probabilities.shape[2]
    best = tuned_inspections(_less_noisy(model), given, INTERVALS, signals)
    return Tuned(act=InspectAndRepair(model, **best), parameters=best)


def _less_noisy(model: KOutOfN) -> KOutOfN:
    return model.replace(charge_true_state=False)


@KOutOfNSolver.add_rule("threshold")
def threshold(
    solver: KOutOfNSolver, repair_at: ArrayLike | None = None, inspect_at: ArrayLike | None = None
) -> Tuned:
    """Act on each component's risk: the probability that it is failed next period, if left alone.

    Repair it from the risk `repair_at`, and else inspect it from `inspect_at`.
    """
    model, kinds = solver.model, _kinds(solver.model)
    kinds *= kinds.max() < MOST_KINDS
    given = _risks("repair_at", repair_at, model), _risks("inspect_at", inspect_at, model)

    def limits(choice: Choice) -> list[np.ndarray]:
        """From a pair of thresholds for each kind, or one pair for all."""
        pairs = np.resize(choice, (kinds.max() + 1, 2))[kinds]
        return [pairs[:, k] if fixed is None else fixed for k, fixed in enumerate(given)]

    def policy(of: KOutOfN, choice: Choice) -> Policy:
        return Policy(of, partial(_by_risk, of, *limits(choice)))

    # Thresholds far below the least risk of any state would only slow the search.
    least = model.chains[..., -1][model.chains[..., -1] > 0].min() / 30
    ladder = [risk for risk in reversed(RISKS) if not 0 < risk < least]  # ties go to never
    axes = [ladder if fixed is None else [math.inf] for fixed in given]
    # Both begin by repairing from a risk of 0.3. One never inspects, and the other always does.
    starts = [(axes[0][:6][-1], axes[1][0]), (axes[0][:6][-1], axes[1][-1])]
    best = tuned(_less_noisy(model), policy, axes, starts)
    if kinds.any():
        best = tuned(
            _less_noisy(model), policy, axes * (kinds.max() + 1), [best * (kinds.max() + 1)]
        )
    repair, inspect = (_shortest_cycle(each.tolist()) for each in limits(best))
    return Tuned(act=policy(model, best), parameters={"repair_at": repair, "inspect_at": inspect})


def _kinds(model: KOutOfN, *more: np.ndarray) -> np.ndarray:
    """A number for each component, shared by those that are alike."""
    p = model.parameters
    tables = p.chains, p.inspection, p.repair_success, p.repair_cost, p.inspection_cost, *more
    rows = np.hstack([table.reshape(model.components, -1) for table in tables])
    return np.unique(rows, axis=0, return_inverse=True)[1]


def _risks(name: str, given: ArrayLike | None, model: KOutOfN) -> np.ndarray | None:
    if given is None:
        return None
    try:
        risks = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        risks = np.zeros(0)
    if risks.ndim > 1 or not (1 <= len(risks) <= model.components and np.all(risks >= 0)):
        raise InputError(
            f"{name} must be a probability, or a list of up to {model.components} that is dealt "
            f"out to the components; inf means never. It cannot be {given!r:.60}."
        )
    return np.resize(risks, model.components)


def _shortest_cycle(values: list[float]) -> float | list[float]:
    """The shortest list that deals out to these values."""
    size = next(k for k in range(1, len(values) + 1) if values[k:] == values[: len(values) - k])
    return values[0] if size == 1 else values[:size]


def _size(model: KOutOfN) -> planner.Size:
    _, states, signals = model.signal_probabilities.shape
    kinds = _kinds(model, model.initial).max() + 1
    return planner.Size(model.components, kinds, model.periods or 0, 1, states, signals)


def system_of(model: KOutOfN) -> System:
    """Wear does not depend on age, so every component stays at age 0."""
    p, kind_of, states = model.parameters, _kinds(model, model.initial), max(model.states)
    failed = np.broadcast_to(np.arange(states) == states - 1, (1, OPERATIONS, states))
    terms = [(p.failure_cost, model.components - model.required + 1, failed)]
    terms += [(p.setup_cost, 1, busy_events(1, states))] * (p.setup_cost > 0)
    weights, thresholds, events = zip(*terms, strict=True)
    each_moves, each_likelihoods = moves(model), likelihoods(model)
    kinds = tuple(
        component(
            each_moves[i][None],
            each_likelihoods[i],
            np.zeros((1, OPERATIONS), int),
            np.array([0, p.repair_cost[i], p.inspection_cost[i]]),
            model.initial[i],
            np.stack(events, axis=2),
        )
        for i in np.unique(kind_of, return_index=True)[1]
    )
    shared = np.array(weights, float), np.array(thresholds)
    return System(kinds, kind_of, *shared, p.periods, model.discount, p.setup_cost > 0)


@KOutOfNSolver.add_rule(
    planner.NAME, only_if="periods", fits=lambda model: _size(model).fits, stores_policy=True
)
def best_response(solver: KOutOfNSolver, caution: float | None = None) -> Solution:
    """Each component's best response to the others, chosen anew in each period."""
    _size(solver.model).require_fit()
    return planner.best_response_rule(solver, system_of(solver.model), caution)
