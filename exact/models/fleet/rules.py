"""The rules of a fleet: thresholds on wear, and an index from the Lagrangian relaxation.

The relaxation plans each machine alone, and charges it for the crews and the setup that it uses.
Its gains are what maintaining a machine now saves, by period, group of identical machines and wear.
"""

from functools import partial

import numpy as np

from maintgym.envs.errors import whole_number
from maintgym.envs.models.fleet import Fleet
from maintgym.envs.simulation.policies import Act
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.models.fleet.solver import FleetSolver
from maintgym.exact.tuning import RulePolicy


def _by_thresholds(model: Fleet, threshold: int, group_threshold: int) -> Act:
    """Return the `threshold` rule's policy. A failed machine has reached every threshold."""
    failed = model.parameters.failed

    def act(observations: np.ndarray) -> np.ndarray:
        wear = model.read(observations).wear
        any_is_due = (wear >= np.minimum(threshold, failed)).any(axis=1, keepdims=True)
        joins_in = wear >= np.minimum(group_threshold, failed)
        # `allowed` cuts the set down to what the crews can take.
        return model.allowed(observations, any_is_due & joins_in)

    return act


@FleetSolver.add_rule("run-to-failure")
def run_to_failure(solver: FleetSolver) -> RulePolicy:
    """Repair failed machines, and do no PM."""
    most_wear = max(solver.model.states) - 1
    return RulePolicy(_by_thresholds(solver.model, threshold=most_wear, group_threshold=most_wear))


@FleetSolver.add_rule("threshold")
def threshold(
    solver: FleetSolver, threshold: int | None = None, group_threshold: int | None = None
) -> RulePolicy:
    """Once any machine reaches `threshold`, maintain all that have reached `group_threshold`."""
    most_wear = max(solver.model.states) - 1
    if threshold is None:
        triggers = list(range(1, most_wear + 1))
    else:
        triggers = [whole_number("threshold", threshold, 1, most_wear)]
    if group_threshold is None:
        groups = list(range(1, most_wear + 1))
    else:
        groups = [whole_number("group_threshold", group_threshold, 1, max(triggers))]

    candidates = [
        {"threshold": trigger, "group_threshold": group}
        for trigger in triggers
        for group in groups
        if group <= trigger
    ]
    return solver.cheapest(partial(_by_thresholds, solver.model), candidates)


@FleetSolver.add_rule("index", needs=Capabilities.LOWER_BOUND)
def index(solver: FleetSolver) -> RulePolicy:
    """Take the machines that gain most in the relaxation, if together they pay for the setup."""
    relaxation = solver.relaxation
    return RulePolicy(partial(by_gains, solver.model, relaxation.gains, relaxation.group_of))


def by_gains(
    model: Fleet, gains: np.ndarray, group_of: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    """Return the `index` rule's actions, given the `gains` and each machine's group."""
    state = model.read(observations)
    period = np.minimum(state.period, model.periods - 1)[:, None]
    own_gains = gains[period, group_of, state.wear]

    best = np.argsort(-own_gains, axis=1, kind="stable")[:, : model.crews]
    is_worth_it = np.take_along_axis(own_gains, best, axis=1) > 0
    chosen = np.zeros(own_gains.shape, dtype=bool)
    np.put_along_axis(chosen, best, is_worth_it, axis=1)

    pays_for_setup = (own_gains * chosen).sum(axis=1, keepdims=True) > model.setup_cost
    return model.action(chosen & pays_for_setup)
