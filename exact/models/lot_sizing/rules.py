"""The rules of lot sizing, which plan production with no thought of wear.

A lot is the number of units made in a period, and PM is preventive maintenance.
"""

import math

import numpy as np

from maintgym.envs.errors import whole_number
from maintgym.envs.models.lot_sizing.demand import outcomes
from maintgym.envs.simulation.policies import Act
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.models.lot_sizing.solver import LotSizingSolver
from maintgym.exact.results import Solution
from maintgym.exact.tuning import RulePolicy

MEAN_ROUNDING = 1e-9
"""A mean demand that rounding has put this far above a whole number is not rounded up."""


@LotSizingSolver.add_rule("separate", needs=Capabilities.OPTIMUM)
def separate(solver: LotSizingSolver) -> Solution:
    """Plan lots as if nothing failed, then optimise PM given those lots."""
    model = solver.model
    grid = solver.state_grid
    # This machine never wears. It keeps every state, since a subclass may start in any of them.
    flawless = model.replace(transitions=np.eye(model.failed + 1), pm_transitions=None)
    flawless_actions = type(solver)(flawless).best.actions
    lot_of_action = model.decision(grid.actions).lot

    def makes_planned_lot(period: int) -> np.ndarray:
        """Return, by action and state, whether the action's lot is the one planned."""
        # The flawless machine's first states are wear 0 at each stock.
        planned = flawless_actions[period][grid.fields(period).stock]
        return lot_of_action[:, None] == flawless.decision(planned).lot

    return solver.solution_of(solver.optimise(makes_planned_lot))


@LotSizingSolver.add_rule("lot-for-lot")
def lot_for_lot(solver: LotSizingSolver, pm_threshold: int | None = None) -> RulePolicy:
    """Make just this period's (mean) demand, with PM from a threshold of wear."""
    model = solver.model
    # `outcomes` gives a demand's values and their probabilities.
    mean_demands = [np.dot(*outcomes(demand)) for demand in model.demand]
    wanted = np.array([math.ceil(mean - MEAN_ROUNDING) for mean in mean_demands])

    def with_threshold(pm_threshold: int) -> Act:
        def act(observations: np.ndarray) -> np.ndarray:
            state = model.read(observations)
            lot = wanted.take(state.period, mode="clip") - state.stock
            # `allowed` moves the lot into its range, and drops PM where that is not allowed.
            return model.allowed(observations, model.action(pm=state.wear >= pm_threshold, lot=lot))

        return act

    if pm_threshold is None:
        levels = list(range(model.failed, -1, -1))  # ties go to the first, which does least PM
    else:
        levels = [whole_number("pm_threshold", pm_threshold, 0, model.failed)]
    return solver.cheapest(with_threshold, [{"pm_threshold": level} for level in levels])
