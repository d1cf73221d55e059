"""Lot sizing as an MDP over wear and stock, by backward induction or policy iteration.

The model is from Darendeliler, Claeys, Khatab and Aghezzaf, "Joint Optimization of Dynamic
Lot-sizing and Condition-based Maintenance". `period_mdp.algorithms` has the methods.

    Q_t(wear, stock, pm, lot) = maintenance + setup + E[holding + lost sales + discount * V_t+1]

The expectation is over where PM leaves the wear, the units made, the closing wear and the demand.
With T the chain among working states and f its column of failures, a lot of q units ends in wear
j with probability T^q[i, j], or fails at its k-th unit with probability (T^(k-1) f)[i].

PM is preventive maintenance. The last wear, `model.failed`, is failure, so it is also the number of
working states. `model.pm_matrix` is the law of the wear after PM, by the working state before.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from maintgym.envs.core.fields import normalised
from maintgym.envs.engine.compiling import Numbers
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.lot_sizing import LotSizing
from maintgym.envs.models.lot_sizing.demand import outcomes as demand_outcomes
from maintgym.envs.models.lot_sizing.dynamics import lot_range, stock_area
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.period_mdp.grid import StateGrid, initial_distribution
from maintgym.exact.period_mdp.problem import Outcome, PeriodMDP
from maintgym.exact.period_mdp.solver import MAX_PAIRS, MDPSolver
from maintgym.exact.results import Solution
from maintgym.exact.solver import DYNAMICS

OUTCOMES_AT_ONCE = 500_000
NEGLIGIBLE_VISITS = 1e-6
"""A policy that fills the store no more often than this does not press against its cap."""


class _LotLaw(NamedTuple):
    """How the making of a lot ends."""

    survive: np.ndarray
    """By lot, starting wear and closing wear: the probability of making it all and ending so."""
    fail: np.ndarray
    """By unit and starting wear: the probability of failing at just that unit."""


class LotSizingMDP(PeriodMDP[LotSizing]):
    """A state is the wear and the stock. An action is whether to do PM, and the lot."""

    @cached_property
    def _lot_law(self) -> _LotLaw:
        """The law of a lot from each working state."""
        chain = normalised(self.model.transitions)
        among_working = chain[:-1, :-1]
        to_failure = chain[:-1, -1]
        powers = [np.eye(self.model.failed)]
        for _ in range(self.model.max_lot):
            powers.append(powers[-1] @ among_working)
        survive = np.array(powers)
        fail = np.vstack([np.zeros(self.model.failed), survive[:-1] @ to_failure])
        return _LotLaw(survive=survive, fail=fail)

    @cached_property
    def _lot_law_with_pm(self) -> _LotLaw:
        """The law of a lot from each working state as it is, and then from each after PM."""
        starts = np.vstack([np.eye(self.model.failed), self.model.pm_matrix])
        return _LotLaw(survive=starts @ self._lot_law.survive, fail=self._lot_law.fail @ starts.T)

    def _stock_costs(
        self, stock: np.ndarray, made: np.ndarray, demand: int
    ) -> tuple[Numbers, Numbers]:
        """Return a period's costs of holding and of lost sales, from its opening `stock`."""
        p = self.model.parameters
        lost = np.maximum(demand - stock - made, 0)
        return p.holding_cost * stock_area(p, stock, made, demand), p.lost_sale_cost * lost

    def _stock_cost(self, stock: np.ndarray, made: np.ndarray, demand: int) -> np.ndarray:
        """Return the sum of `_stock_costs`."""
        return np.add(*self._stock_costs(stock, made, demand))

    def _start(self, wear: np.ndarray, pm: np.ndarray) -> np.ndarray:
        """Return where a lot starts in `_lot_law_with_pm`, whose second half is for after PM."""
        repaired_wear = wear % self.model.failed  # a failed machine is made new first
        return repaired_wear + self.model.failed * pm

    def failures(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        decision = self.model.decision(self.grid.actions[actions])
        start = self._start(self.grid.fields(period, states).wear, decision.pm)
        return self._lot_law_with_pm.fail.cumsum(axis=0)[decision.lot, start]

    def costs_by_kind(self, period: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        model = self.model
        state = self.grid.fields(period, states)
        decision = model.decision(self.grid.actions[actions])

        # By units made and pair, the probability that the lot ends there.
        units = np.arange(decision.lot.max() + 1)[:, None]
        start = self._start(state.wear, decision.pm)
        ends = self._lot_law_with_pm.fail[units, start] * (units < decision.lot)
        ends += (1 - ends.sum(axis=0)) * (units == decision.lot)
        stocks, columns = np.unique(state.stock, return_inverse=True)
        by_stock = sum(
            probability * np.array(self._stock_costs(stocks, units, demand))
            for demand, probability in zip(*demand_outcomes(model.demand[period]), strict=True)
        )
        holding, lost_sales = (np.take(by_stock, columns, axis=2) * ends).sum(axis=1)

        setup = model.parameters.setup_cost[period] * (decision.lot > 0)
        repair = model.cm_cost * (state.wear == model.failed)
        return np.array([setup, holding, lost_sales, model.pm_cost * decision.pm, repair])

    def outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterator[Outcome]:
        """For each demand, yield the whole lot by closing wear, and then a failure by unit."""
        model = self.model
        failed = model.failed
        decision = model.decision(action)
        lot = decision.lot
        maintenance = model.cm_cost * (state.wear == failed) + model.pm_cost * decision.pm
        fixed_cost = maintenance + model.parameters.setup_cost[period] * (lot > 0)

        law = self._lot_law_with_pm
        start = self._start(state.wear, decision.pm)
        closing_wear = np.arange(failed)[:, None]
        units = np.arange(lot.max() + 1)[:, None]
        completes = law.survive[lot, start].T
        fails = law.fail[units, start] * (units <= lot)

        for demand, probability in zip(*demand_outcomes(model.demand[period]), strict=True):
            for share, made, wear in (completes, lot, closing_wear), (fails, units, failed):
                cost = fixed_cost + self._stock_cost(state.stock, made, demand)
                next_state = {"wear": wear, "stock": state.stock + made - demand}
                yield probability * share, cost, next_state

    def action_values(self, period: int, ahead: np.ndarray) -> np.ndarray:
        """Return Q by action and state, as the sum over `outcomes` would, for all lots at once."""
        model = self.model
        failed = model.failed
        _, stock_levels = self.grid.shapes[period]
        stock = np.arange(stock_levels)
        lots = np.arange(model.max_lot + 1)[:, None]

        # The cost to come once maintenance is done, by lot, starting wear and stock.
        closing = self._closing_values(period, ahead, stock, lots)
        law = self._lot_law
        if_completed = law.survive @ closing[:, :failed]
        if_failed = (law.fail[:, :, None] * closing[:, failed:]).cumsum(axis=0)
        production = if_completed + if_failed

        least, most = lot_range(model.parameters, period, stock)
        is_allowed = (least <= lots) & (lots <= most)
        setup = model.parameters.setup_cost[period] * (lots > 0)
        setup = np.where(is_allowed, setup, np.inf)[:, None]

        # By PM, lot, wear and stock. The first two make up an action's index, and the others a
        # state's.
        values = np.empty((2, len(lots), failed + 1, stock_levels))
        without_pm, with_pm = values
        np.add(production, setup, out=without_pm[:, :failed])
        np.add(model.pm_matrix @ production, setup + model.pm_cost, out=with_pm[:, :failed])
        without_pm[:, failed] = without_pm[:, 0] + model.cm_cost  # a repair makes it new
        with_pm[:, failed] = np.inf
        return values.reshape(2 * len(lots), -1)

    def _closing_values(
        self, period: int, ahead: np.ndarray, stock: np.ndarray, made: np.ndarray
    ) -> np.ndarray:
        """Return the stock costs plus the value `ahead`, as a mean over the period's demand.

        The result is by units made, closing wear and opening stock. The future depends on the
        first and the last only through their sum, the supply, so it is found once for each.
        """
        model = self.model
        supply = np.arange(len(stock) + model.max_lot)
        ahead = ahead.reshape(model.failed + 1, -1)
        stock_costs = np.zeros((len(made), len(stock)))
        by_supply = np.zeros((model.failed + 1, len(supply)))
        for demand, probability in zip(*demand_outcomes(model.demand[period]), strict=True):
            stock_costs += probability * self._stock_cost(stock, made, demand)
            by_supply += probability * ahead.take(supply - demand, axis=1, mode="clip")
        future = sliding_window_view(by_supply, len(stock), axis=1).transpose(1, 0, 2)
        return future + stock_costs[:, None]


class LotSizingSolver(MDPSolver[LotSizing], model=LotSizing):
    """Solves lot sizing exactly, from any initial states that the model draws."""

    # A subclass of the model may override `start` and keep this solver, which draws from it.
    assumes = tuple(name for name in DYNAMICS if name != "start")

    @cached_property
    def state_grid(self) -> StateGrid:
        """Every wear, with only the stocks that each period can open with."""
        model = self.model
        shapes = [(model.failed + 1, most + 1) for most in model.stock_limits.tolist()]
        return StateGrid(model, shapes)

    @cached_property
    def period_mdp(self) -> LotSizingMDP:
        model = self.model
        # Each pair has an outcome for every closing wear, and for failing at every unit.
        outcomes_per_pair = model.max_lot + model.failed
        return LotSizingMDP(
            model=model,
            grid=self.state_grid,
            initial=initial_distribution(self.state_grid),
            repeats=model.repeat,
            pairs_at_once=1 + OUTCOMES_AT_ONCE // outcomes_per_pair,
        )

    @property
    def _lot_entries(self) -> int:
        """How many probabilities the law of a lot holds."""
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
        """The optimum. Where demand repeats, the cap on stock may cut it off, which gets a note."""
        solution = self.solution_of(self.best)
        if not (self.model.repeat and self._reaches_stock_cap(solution.policy)):
            return solution
        note = f"Stock reaches max_inventory = {self.model.stock_cap}; more may cost less."
        return replace(solution, notes=(*solution.notes, note), active_bound="max_inventory")

    def _reaches_stock_cap(self, policy: Policy) -> bool:
        """Return whether the policy, in some period, makes as much as the cap on stock allows."""
        for visits in self.visits(policy):
            stock = self.state_grid.fields(visits.period, visits.states).stock
            supply = stock + self.model.decision(visits.actions).lot
            is_at_cap = supply >= self.model.parameters.most_supply[visits.period]
            if visits.mass[is_at_cap].sum() > NEGLIGIBLE_VISITS:
                return True
        return False
