"""The rules of a fleet."""

from functools import partial

import numpy as np

from maintgym.envs.errors import whole_number
from maintgym.envs.models.fleet import Fleet
from maintgym.envs.scoring.policies import Act
from maintgym.exact.models.fleet.solver import FleetSolver
from maintgym.exact.results import Solution


def _by_thresholds(model: Fleet, threshold: int, group_threshold: int) -> Act:
    failed = model.parameters.failed

    def act(observations: np.ndarray) -> np.ndarray:
        wear = model.read(observations).wear
        due = (wear >= np.minimum(threshold, failed)).any(axis=1, keepdims=True)
        return model.allowed(observations, due & (wear >= np.minimum(group_threshold, failed)))

    return act


@FleetSolver.add_rule("run-to-failure")
def run_to_failure(solver: FleetSolver) -> Solution:
    """Repair failed machines, and do no PM."""
    top = max(solver.model.states) - 1
    return solver.scored(_by_thresholds(solver.model, top, top))


@FleetSolver.add_rule("threshold")
def threshold(
    solver: FleetSolver, threshold: int | None = None, group_threshold: int | None = None
) -> Solution:
    """Once any machine reaches `threshold`, maintain all that have reached `group_threshold`."""
    top = max(solver.model.states) - 1
    triggers = (
        range(1, top + 1) if threshold is None else [whole_number("threshold", threshold, 1, top)]
    )
    if group_threshold is None:
        pairs = [(trigger, group) for trigger in triggers for group in range(1, trigger + 1)]
    else:
        group = whole_number("group_threshold", group_threshold, 1, max(triggers))
        pairs = [(trigger, group) for trigger in triggers if trigger >= group]
    candidates = [{"threshold": trigger, "group_threshold": group} for trigger, group in pairs]
    return solver.cheapest(partial(_by_thresholds, solver.model), candidates)


@FleetSolver.add_rule("index")
def index(solver: FleetSolver) -> Solution:
    """Take the machines that gain most in the relaxation, if together they pay for the setup."""
    model, gains = solver.model, solver.relaxation.gains

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        period = np.minimum(state.period, model.periods - 1)[:, None]
        gain = gains[period, np.arange(model.machines), state.wear]
        best = np.argsort(-gain, axis=1, kind="stable")[:, : model.crews]
        chosen = np.zeros(gain.shape, dtype=bool)
        np.put_along_axis(chosen, best, np.take_along_axis(gain, best, axis=1) > 0, axis=1)
        return model.action(
            chosen & ((gain * chosen).sum(axis=1, keepdims=True) > model.setup_cost)
        )

    return solver.scored(act)
