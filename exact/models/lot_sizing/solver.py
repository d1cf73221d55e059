"""Lot sizing as an MDP over wear and stock, by backward induction or policy iteration.

The model is from Darendeliler, Claeys, Khatab and Aghezzaf, "Joint Optimization of Dynamic
Lot-sizing and Condition-based Maintenance". `tabular.algorithms` has the methods.

    Q_t(wear, stock, pm, lot) = maintenance + setup + E[holding + lost sales + discount * V_t+1]

The expectation is over where PM leaves the wear, the units made, the closing wear and the demand.
With T the chain among working states and f its column of failures, a lot of q units ends in wear
j with probability T^q[i, j], or fails at its k-th unit with probability (T^(k-1) f)[i].
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from maintgym.envs.core.fields import normalised
from maintgym.envs.errors import InputError, TooLargeError, whole_number
from maintgym.envs.models.lot_sizing import LotSizing
from maintgym.envs.models.lot_sizing.demand import outcomes
from maintgym.envs.models.lot_sizing.dynamics import lot_range, stock_area
from maintgym.envs.simulation.policies import Act
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.results import Solution
from maintgym.exact.solver import DYNAMICS
from maintgym.exact.tabular.grid import StateGrid, initial_distribution
from maintgym.exact.tabular.problem import Outcome, PeriodMDP
from maintgym.exact.tabular.solver import MAX_PAIRS, MDPSolver
from maintgym.exact.tuning import Tuned


class LotSizingMDP(PeriodMDP[LotSizing]):
    @cached_property
    def _lot_laws(self) -> tuple[np.ndarray, np.ndarray]:
        """By lot and starting wear: the law of the closing wear, and P(failure at that unit)."""
        chain = normalised(self.model.transitions)
        powers = [np.eye(self.model.failed)]
        for _ in range(self.model.max_lot):
            powers.append(powers[-1] @ chain[:-1, :-1])
        survive = np.array(powers)
        return survive, np.vstack([np.zeros(self.model.failed), survive[:-1] @ chain[:-1, -1]])

    @cached_property
    def _laws_with_pm(self) -> tuple[np.ndarray, np.ndarray]:
        """`_lot_laws` from each working state as it is, then from each as PM leaves it."""
        survive, fail = self._lot_laws
        starts = np.vstack([np.eye(self.model.failed), self.model.pm_matrix])
        return starts @ survive, fail @ starts.T

    def _stock_cost(self, stock: np.ndarray, made: np.ndarray, demand: int) -> np.ndarray:
        p = self.model.parameters
        lost = np.maximum(demand - stock - made, 0)
        return p.holding_cost * stock_area(p, stock, made, demand) + p.lost_sale_cost * lost

    def outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterator[Outcome]:
        model = self.model
        failed, decision = model.failed, model.decision(action)
        lot, broken, working = decision.lot, state.wear == failed, state.wear % failed
        fixed = model.cm_cost * broken + model.pm_cost * decision.pm
        fixed = fixed + model.parameters.setup_cost[period] * (lot > 0)

        row = working + failed * decision.pm
        survive, fail = self._laws_with_pm
        units = np.arange(lot.max() + 1)[:, None]
        whole = survive[lot, row].T
        cut_short = fail[units, row] * (units <= lot)
        for demand, probability in zip(*outcomes(model.demand[period]), strict=True):
            for share, made, wear in (
                (whole, lot, np.arange(failed)[:, None]),
                (cut_short, units, failed),
            ):
                cost = fixed + self._stock_cost(state.stock, made, demand)
                yield (
                    probability * share,
                    cost,
                    {"wear": wear, "stock": state.stock + made - demand},
                )

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """The sum over `outcomes`, for all lots at once: the future depends on stock + made."""
        model, (survive, fail) = self.model, self._lot_laws
        failed, stocks = model.failed, self.grid.shapes[period][1]
        stock, made = np.arange(stocks), np.arange(model.max_lot + 1)[:, None]
        supply, ahead = np.arange(stocks + model.max_lot), ahead.reshape(failed + 1, -1)
        now, later = np.zeros((len(made), stocks)), np.zeros((failed + 1, len(supply)))
        for demand, probability in zip(*outcomes(model.demand[period]), strict=True):
            now += probability * self._stock_cost(stock, made, demand)
            later += probability * ahead.take(supply - demand, axis=1, mode="clip")

        # By units made, closing wear and initial stock.
        closing = sliding_window_view(later, stocks, axis=1).transpose(1, 0, 2) + now[:, None]
        run = survive @ closing[:, :failed] + (fail[:, :, None] * closing[:, failed:]).cumsum(
            axis=0
        )
        least, most = lot_range(model.parameters, period, stock)
        setup = model.parameters.setup_cost[period] * (made > 0)
        barrier = np.where((least <= made) & (made <= most), setup, np.inf)[:, None]

        values = np.empty((2, len(made), failed + 1, stocks))
        np.add(run, barrier, out=values[0, :, :failed])
        np.add(model.pm_matrix @ run, barrier + model.pm_cost, out=values[1, :, :failed])
        values[0, :, failed], values[1, :, failed] = values[0, :, 0] + model.cm_cost, np.inf
        return values.reshape(2 * len(made), -1)


class LotSizingSolver(MDPSolver[LotSizing], model=LotSizing):
    assumes = tuple(name for name in DYNAMICS if name != "start")

    @cached_property
    def state_grid(self) -> StateGrid:
        model = self.model
        return StateGrid(
            model, [(model.failed + 1, most + 1) for most in model.stock_limits.tolist()]
        )

    @cached_property
    def period_mdp(self) -> LotSizingMDP:
        model, grid = self.model, self.state_grid
        # Each pair has an outcome for every closing wear, and for failing at every unit.
        at_once = 1 + 500_000 // (model.max_lot + model.failed)
        return LotSizingMDP(model, grid, initial_distribution(grid), model.repeat, at_once)

    @property
    def _lot_entries(self) -> int:
        return (self.model.max_lot + 1) * self.model.failed**2

    @property
    def fits(self) -> bool:
        return self._lot_entries <= MAX_PAIRS and super().fits

    def refusal(self) -> InputError:
        if self._lot_entries <= MAX_PAIRS:
            return super().refusal()
        return TooLargeError(
            f"This lot-sizing model is too large to solve: its lots and wear states need "
            f"{self._lot_entries:,} probabilities, and the limit is {MAX_PAIRS:,}. Use fewer of "
            "either."
        )

    @cached_property
    def solution(self) -> Solution:
        """Where demand repeats, the cap on stock may cut the optimum off, which gets a note."""
        solution, model = self.solution_of(self.best), self.model
        for period, states, actions, mass, _ in (
            self.visits(solution.policy) if model.repeat else ()
        ):
            supply = self.state_grid.fields(period, states).stock + model.decision(actions).lot
            if mass[supply >= model.parameters.most_supply[period]].sum() > 1e-6:
                note = f"Stock reaches max_inventory = {model.stock_cap}; more may cost less."
                return replace(
                    solution, notes=(*solution.notes, note), active_bound="max_inventory"
                )
        return solution


@LotSizingSolver.add_rule("separate", needs=Capabilities.OPTIMUM)
def separate(solver: LotSizingSolver) -> Solution:
    """Plan lots as if nothing failed, then optimise PM given those lots."""
    model, grid = solver.model, solver.state_grid
    flawless = model.replace(transitions=np.eye(2), pm_transitions=None, initial_state=0)
    tables, lots = type(solver)(flawless).best.actions, model.decision(grid.actions).lot

    def planned_lots(period: int) -> np.ndarray:
        # The flawless machine's first states are wear 0 at each stock.
        return lots[:, None] == flawless.decision(tables[period][grid.fields(period).stock]).lot

    return solver.solution_of(solver.optimise(planned_lots))


@LotSizingSolver.add_rule("lot-for-lot")
def lot_for_lot(solver: LotSizingSolver, pm_threshold: int | None = None) -> Tuned:
    """Make just this period's (mean) demand, with PM from a threshold of wear."""
    model = solver.model
    wanted = np.array([math.ceil(np.dot(*outcomes(demand)) - 1e-9) for demand in model.demand])

    def with_threshold(pm_threshold: int) -> Act:
        def act(observations: np.ndarray) -> np.ndarray:
            state = model.read(observations)
            lot = wanted.take(state.period, mode="clip") - state.stock
            return model.allowed(observations, model.action(pm=state.wear >= pm_threshold, lot=lot))

        return act

    levels = list(range(model.failed, -1, -1))
    if pm_threshold is not None:
        levels = [whole_number("pm_threshold", pm_threshold, 0, model.failed)]
    return solver.cheapest(with_threshold, [{"pm_threshold": level} for level in levels])
