"""The solver of `Tabular`. What it can give depends on what the observations tell.

The table is first solved as if its state were seen. That is the optimum if an episode's
observations tell the state. Otherwise no agent may be able to reach it, and it is a lower bound.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.tabular import Tabular
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.export import TabularMDP
from maintgym.exact.models.tabular import optimum
from maintgym.exact.models.tabular.evaluation import Evaluator, PolicyCost
from maintgym.exact.models.tabular.export import exported
from maintgym.exact.models.tabular.grid_errors import grid_error, switching_gain
from maintgym.exact.models.tabular.optimum import Optimum
from maintgym.exact.models.tabular.policies import (
    BetweenPoints,
    ByObservation,
    ByState,
    TrackingPolicy,
    history_tells_state,
)
from maintgym.exact.models.tabular.problem import SparseMDP
from maintgym.exact.results import (
    Assessment,
    Bound,
    CostEstimate,
    Decisions,
    Losses,
    Solution,
    by_state,
    joined,
)
from maintgym.exact.solver import ObservedPairValues, Solver

T = TypeVar("T")

MAX_VALUES = 200_000_000
"""States times periods, whose values and actions take 2.4 GB."""
MAX_WORK = 100_000_000_000
"""Outcomes times periods, which take some minutes."""
SAME_RATE = 1e-9
"""Long-run rates within this share of the largest count as equal."""
HAS_MEMORY = (
    "The optimal policy has memory, since an observation does not show all that matters. Play it "
    "with action, state = policy.predict(observation, state), from a state of None."
)


class TabularSolver(Solver[Tabular], model=Tabular):
    """Exact dynamic programming on a table."""

    tracks_state = True

    @cached_property
    def problem(self) -> SparseMDP:
        """The table as sparse arrays, with any price on its failures."""
        problem = SparseMDP.of(self.model)
        if not self.price:
            return problem
        return replace(problem, costs=problem.costs + self.price * self._failures)

    @property
    def _failures(self) -> np.ndarray:
        """The expected failures by state and action, with 0 for a pair that cannot be played."""
        return np.where(self.model.playable, self.model.failures, 0)

    @property
    def _fits(self) -> bool:
        periods = self.model.periods or 1
        values = len(self.model.initial) * periods
        work = len(self.model.outcomes.targets) * periods
        return values <= MAX_VALUES and work <= MAX_WORK

    @cached_property
    def capabilities(self) -> Capabilities:
        if not self._fits:
            return Capabilities.NOTHING
        if history_tells_state(self.model):
            return EXACT
        return Capabilities.LOWER_BOUND | Capabilities.EVALUATION

    def refusal(self) -> InputError:
        if not self._fits:
            return TooLargeError(
                f"periods: {self.model!r} is too large to solve. The limits are {MAX_VALUES:,} "
                f"states and {MAX_WORK:,} outcomes, over all periods. Use fewer, or a discount."
            )
        return InputError(
            "The observations do not tell this model's state, and the beliefs about it are too "
            "many to list, so its optimum is unknown. exact.bound gives the cost with full "
            "information, and exact.evaluate a policy's exact cost."
        )

    def cached(self, compute: Callable[[], T], *arguments: Any, **keywords: Any) -> T:
        """Store nothing, since writing a table's key takes longer than solving it."""
        return compute()

    # The optimum.

    @cached_property
    def informed(self) -> Optimum:
        """The optimum of an agent that sees the state."""
        self.require(Capabilities.LOWER_BOUND)
        model = self.model
        problem = self.problem
        if model.periods:
            return optimum.over_periods(problem, model.periods)
        if not model.average:
            return optimum.until_the_end(problem)
        best = optimum.long_run(problem)
        # As in the renewal models, a relative value is 0 where an episode starts.
        level = model.episode_starts @ best.ahead[0]
        return best._replace(values=best.values - level, ahead=best.ahead - level)

    def _estimate(self, cost: float, error: float, steps: float) -> CostEstimate:
        """Add what the table's cut tails could cost to an error. A cost within that of 0 is 0."""
        cut = self.model.origin.cut if self.model.origin else 0
        if cut:
            # A step beyond the cut may cost more than any listed, and lead somewhere worse.
            largest = abs(self.model.outcomes.costs).max()
            values = self.informed.ahead[np.isfinite(self.informed.ahead)]
            error += 2 * cut * steps * float(largest + np.ptp(values) + abs(cost))
        return CostEstimate(cost=0.0 if abs(cost) <= error else cost, error=float(error))

    @property
    def error_is_proven(self) -> bool:
        has_cut = self.model.origin and self.model.origin.cut
        has_bounds = bool(self.model.periods or self.model.discount < 1)
        return has_bounds and not (has_cut or self.is_approximate)

    @property
    def is_approximate(self) -> bool:
        return self.model.is_approximate

    @property
    def caveats(self) -> tuple[str, ...]:
        return self.model.origin.notes if self.model.origin else ()

    @cached_property
    def _coarser(self) -> list[TabularSolver]:
        """The solvers of the grids before this one, under this model's criterion."""
        model = self.model
        criterion = {"periods": model.periods, "discount": model.discount, "average": model.average}
        tables = model.origin.coarser if model.origin else ()
        return [TabularSolver(table.replace(**criterion)).priced(self.price) for table in tables]

    def optimum_error(self, coarser: Sequence[TabularSolver]) -> float:
        """Estimate how far this grid's optimum is from the truth, given the `coarser` grids."""
        costs = [solver.informed.cost for solver in (*coarser, self)]
        return grid_error(costs, switching_gain(self.model, self._relative_problem, self.informed))

    @cached_property
    def _grid_error(self) -> float:
        """The error in the optimum that comes from a grid, if the model has one."""
        return self.optimum_error(self._coarser) if self._coarser else 0.0

    @cached_property
    def _least_cost(self) -> CostEstimate:
        best = self.informed
        cost, error = self._estimate(best.cost, best.error, best.steps)
        return CostEstimate(cost=cost, error=error + self._grid_error)

    def bound(self) -> Bound:
        if Capabilities.OPTIMUM in self.capabilities and not self.is_approximate:
            return super().bound()
        cost, error = self._least_cost
        method = "the optimum"
        if self.model.interface.actions.listed is not None:
            method += " among the listed actions"
        if Capabilities.OPTIMUM not in self.capabilities:
            method += " of an agent that sees the hidden state"
        method += ", less its error"
        return Bound(cost=cost - error, error=error, method=method, proven=self.error_is_proven)

    @cached_property
    def solution(self) -> Solution:
        self.require(Capabilities.OPTIMUM)
        policy = self._optimal_policy()
        notes = self.caveats
        if policy.has_memory:
            notes += (HAS_MEMORY,)
        cost, error = self._least_cost
        return Solution(cost=cost, error=error, policy=policy, notes=notes)

    @property
    def informed_policy(self) -> Policy:
        return Policy(self.model, ByState(self.model, self.informed.actions))

    def _optimal_policy(self) -> Policy:
        """Return an optimal policy, with no memory if one such is found."""
        model = self.model
        best = self.informed
        between = None
        if model.interface.observations.continuous:
            between = BetweenPoints(model, self._relative_problem, best)
        if model.is_fully_observed and not model.hides_period:
            return Policy(model, ByObservation(model, best.actions[:, model.state_of], between))
        # What is unobserved may never change the best action, as a log of the last one does not.
        actions = self._least_regret_actions()[None]
        memoryless = Policy(model, ByObservation(model, actions, between))
        with contextlib.suppress(InputError):  # it may never end
            found = self._evaluator(memoryless).cost()
            if found.cost - best.cost <= found.error + best.error:
                return memoryless
        return TrackingPolicy(ByState(model, best.actions), between)

    def _least_regret_actions(self) -> np.ndarray:
        """For each observation, find the action with the least regret over all that it may hide."""
        model = self.model
        best = self.informed
        counted = self.problem.is_live & np.isfinite(best.values[0])
        regrets = sum(
            self._relative_problem.action_values(ahead)[counted] - values[counted, None]
            for values, ahead in zip(best.values, best.ahead, strict=True)
        )
        by_observation = np.zeros((len(model.state_of), model.costs.shape[1]))
        np.add.at(by_observation, model.observation_of[counted], regrets)
        return by_observation.argmin(axis=1)

    # Values.

    @cached_property
    def _relative_problem(self) -> SparseMDP:
        """The problem whose costs the optimal values sum: under the average, less the rate's."""
        gains = self.informed.gains
        return self.problem if gains is None else self._less_rate(gains[:, None])

    def _less_rate(self, rate: float | np.ndarray) -> SparseMDP:
        return replace(self.problem, costs=self.problem.costs - rate * self.problem.durations)

    def _require_one_rate(self) -> None:
        """Refuse a model whose best long-run rate differs between its reachable states."""
        gains = self.informed.gains
        if gains is None:
            return
        reached = gains[self.model.reachable & self.problem.is_live]
        if np.ptp(reached) > SAME_RATE * abs(reached).max() + self.informed.error:
            raise InputError(
                "The best long-run rate depends on the state in this model, so its states have no "
                "comparable values or regrets. exact.evaluate still gives a policy's gap."
            )

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        self._require_one_rate()
        states, periods = self.model.locate(observations)
        values = self.informed.values
        is_over = periods >= len(values)
        return np.where(is_over, 0, values[periods.clip(0, len(values) - 1), states])

    def _lookahead(self, problem: SparseMDP, ahead: np.ndarray) -> ObservedPairValues:
        """Return the function that gives Q from the values of the next state."""

        def pair_values(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            states, periods = self.model.locate(observations)
            pairs = states * problem.costs.shape[1] + self.model.interface.actions.index(actions)
            values = problem.pair_values(pairs, ahead, periods.clip(0, len(ahead) - 1))
            return np.where(problem.is_live[states] & (periods < len(ahead)), values, 0)

        return pair_values

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        self._require_one_rate()
        return self._lookahead(self._relative_problem, self.informed.ahead)(observations, actions)

    # Any policy.

    def _evaluator(self, policy: Act) -> Evaluator:
        self.require(Capabilities.EVALUATION)
        actor = policy if isinstance(policy, Actor) else Actor(self.model, policy)
        return Evaluator(self.model, self.problem, actor)

    def evaluate(self, policy: Act) -> CostEstimate:
        actor = policy if isinstance(policy, Actor) else Actor(self.model, policy)
        evaluator = self._evaluator(actor)
        cost, error = self._estimate(*evaluator.cost())
        if evaluator.plays_optimum:  # which knows only this grid
            error += self._grid_error
        elif self._coarser:
            coarser_costs = [solver._evaluator(actor).cost().cost for solver in self._coarser]
            error += grid_error([*coarser_costs, cost])
        return CostEstimate(cost=cost, error=error)

    def _assess(self, policy: Act) -> Assessment:
        model = self.model
        actor = policy if isinstance(policy, Actor) else Actor(model, policy)
        cost, error = self.evaluate(actor)
        found = Assessment(cost=cost, error=error, by_kind=dict.fromkeys(model.cost_kinds, cost))
        if model.failures is None:
            return found

        failures, error, _ = self._total_of(self._failures, actor)
        if self._coarser and not self._evaluator(actor).plays_optimum:
            coarser = [solver._total_of(solver._failures, actor).cost for solver in self._coarser]
            error += grid_error([*coarser, failures])
        found = found._replace(failures=failures, failures_error=error)
        if not (model.average and model.episode_ends.any()):
            return found
        ending = (model.matrix @ model.episode_ends.astype(float)).reshape(model.costs.shape)
        return found._replace(length=1 / self._total_of(ending, actor).cost)

    def _total_of(self, amounts: np.ndarray, actor: Actor) -> PolicyCost:
        """Return what a policy would cost, if each pair cost its entry in `amounts`."""
        costs = np.where(self.model.playable, amounts, np.inf)
        return Evaluator(self.model, replace(self.problem, costs=costs), actor).cost()

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        problem = self._less_rate(cost) if self.model.average else self.problem
        return self._lookahead(problem, self._evaluator(policy).values())

    def _visited(self, policy: Act) -> Iterator[tuple[np.ndarray, Decisions]]:
        """Yield what a policy does in each period, or in the long run, with the states' numbers."""
        for period, (pairs, visits) in enumerate(self._evaluator(policy).visits()):
            states, numbers = np.divmod(pairs[visits > 0], self.model.costs.shape[1])
            yield (
                states,
                Decisions(
                    observations=self.model.known_rows(states, period),
                    actions=self.model.interface.actions.numbered(numbers),
                    weights=visits[visits > 0],
                ),
            )

    def decisions(self, policy: Act) -> Iterator[Decisions]:
        """Yield what a policy does in each period; or once for all, if there is no horizon."""
        return (decisions for _, decisions in self._visited(policy))

    def losses(self, policy: Act) -> Losses:
        parts = []
        for states, (known, actions, visits) in self._visited(policy):
            if len(states):
                lost = visits * (self.pair_values(known, actions) - self.state_values(known))
                rows = Losses(observations=known, actions=actions, visits=visits, losses=lost)
                parts.append(by_state(states, rows))
        losses = joined(parts)
        cost, error = self.evaluate(policy)
        missing = cost - self.solution.cost - losses.losses.sum()
        # The steps' losses sum to the gap, but for numerical error, unless an episode never ends.
        if abs(missing) > 1e-6 * abs(losses.losses).sum() + 100 * (error + self.solution.error):
            raise InputError(
                "The policy loses by never ending an episode, and by no one step. So its gap "
                "cannot be split by state. Give the model a discount or a horizon."
            )
        return losses

    def as_data(self) -> TabularMDP:
        """Return the table as an export, with the period as part of the state."""
        self.require(Capabilities.OPTIMUM)
        return exported(self.model, self.problem)
