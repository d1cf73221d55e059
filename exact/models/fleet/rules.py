"""The rules of a fleet: scored exactly where that is in reach, and else by simulation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from maintgym.envs.errors import whole_number
from maintgym.envs.scoring.policies import Policy
from maintgym.envs.scoring.simulation import simulate
from maintgym.exact.results import Solution
from maintgym.exact.solver import Act

if TYPE_CHECKING:
    from maintgym.exact.models.fleet.solver import FleetSolver

TUNING_EPISODES, SCORING_EPISODES = 1_000, 10_000
SIMULATED = "Too large for exact evaluation: tuned and scored by simulation."


def _scored(solver: "FleetSolver", act: Act, tuning: bool = False, **parameters: Any) -> Solution:
    if not solver.too_large:
        return solver.scored(act, **parameters)
    # Candidates meet the same draws. The winner is scored on fresh ones, or its luck would count.
    policy = Policy(solver.model, act)
    run = simulate(
        solver.model, policy, *((TUNING_EPISODES, 101) if tuning else (SCORING_EPISODES, 102))
    )
    return Solution(run.cost, run.stderr, policy, parameters, (SIMULATED,), simulated=True)


def _threshold_act(solver: "FleetSolver", trigger: int, group: int) -> Act:
    model, failed = solver.model, solver.model.parameters.failed

    def act(observations: np.ndarray) -> np.ndarray:
        wear = model.read(observations).wear
        due = (wear >= np.minimum(trigger, failed)).any(axis=1, keepdims=True)
        return model.allowed(observations, due & (wear >= np.minimum(group, failed)))

    return act


def run_to_failure(solver: "FleetSolver") -> Solution:
    """Repair failed machines, and do no PM."""
    top = max(solver.model.states) - 1
    return _scored(solver, _threshold_act(solver, top, top))


def threshold(
    solver: "FleetSolver", threshold: int | None = None, group_threshold: int | None = None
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
    if len(pairs) > 1:
        pairs.sort(
            key=lambda pair: _scored(solver, _threshold_act(solver, *pair), tuning=True).cost
        )
    trigger, group = pairs[0]
    act = _threshold_act(solver, trigger, group)
    return _scored(solver, act, threshold=trigger, group_threshold=group)


def index(solver: "FleetSolver") -> Solution:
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

    return _scored(solver, act)
