"""The classical rules of lot sizing."""

import math
from typing import Any

import numpy as np

from maintgym.envs.errors import whole_number
from maintgym.envs.models.lot_sizing import LotSizing
from maintgym.envs.models.lot_sizing.demand import outcomes
from maintgym.exact.horizon.finite import PeriodSolver
from maintgym.exact.results import Solution


def separate(solver: PeriodSolver[LotSizing]) -> Solution:
    """Plan lots as if nothing failed, then optimise PM given those lots."""
    solver.check_size()
    model = solver.model
    flawless = model.replace(transitions=np.eye(2), pm_transitions=None, initial_state=0)
    plan: Any = solver.of(flawless)
    tables, lots = plan.best.actions, model.decision(solver.actions).lot

    def planned_lots(period: int) -> np.ndarray:
        # The flawless machine's first states are wear 0 at each stock.
        return lots[:, None] == flawless.decision(tables[period][solver.fields(period).stock]).lot

    return solver.solution(solver.optimise(planned_lots))


def lot_for_lot(solver: PeriodSolver[LotSizing], pm_threshold: int | None = None) -> Solution:
    """Make just this period's (mean) demand, with PM from a threshold of wear."""
    model = solver.model
    if pm_threshold is None:
        candidates = (lot_for_lot(solver, level) for level in range(model.failed, -1, -1))
        return min(candidates, key=lambda solution: solution.cost)
    threshold = whole_number("pm_threshold", pm_threshold, 0, model.failed)
    wanted = np.array([math.ceil(np.dot(*outcomes(demand)) - 1e-9) for demand in model.demand])

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        lot = wanted.take(state.period, mode="clip") - state.stock
        return model.allowed(observations, model.action(pm=state.wear >= threshold, lot=lot))

    return solver.scored(act, pm_threshold=threshold)
