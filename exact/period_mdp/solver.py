"""The solver of a model that is a finite MDP, by the dynamic programming of `algorithms`.

It decides whether the problem is small enough, keeps the optimum, and speaks in observations.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.cache import Arrays, packed, unpacked
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.period_mdp import algorithms
from maintgym.exact.period_mdp.algorithms import PeriodVisits, Restriction, Tables
from maintgym.exact.period_mdp.checking import check_next_state, check_outcomes, sampled_outcomes
from maintgym.exact.period_mdp.grid import GridPolicy, ListedStates, StateGrid, initial_distribution
from maintgym.exact.period_mdp.problem import Outcome, PeriodMDP, with_price
from maintgym.exact.results import (
    Assessment,
    CostEstimate,
    Decisions,
    Losses,
    Solution,
    by_state,
    joined,
)
from maintgym.exact.solver import M, ObservedPairValues, Solver

MAX_PAIRS = 40_000_000  # of state and action in a period, whose values take 320 MB
MAX_STATES = 60_000_000  # over all periods, whose values and actions take 720 MB
MAX_WORK = 5_000_000_000  # pairs over all periods
SAMPLED_INITIAL = (
    "The probabilities of the initial states are estimated from draws, and the error allows three "
    "standard errors for that. Give the solver `openings` to make them exact."
)


class _GridSize(NamedTuple):
    """The counts that decide whether a model can be solved."""

    widest: int
    """The most states in any one period."""
    states: int
    """The states of all periods."""
    actions: int


def _count_text(number: int) -> str:
    """Write a count in full or, if it is vast, as a power of ten."""
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"


def _to_arrays(tables: Tables) -> Arrays:
    lists = packed("actions", tables.actions) | packed("values", tables.values)
    return lists | {"error": np.array(tables.error)}


def _from_arrays(arrays: Arrays) -> Tables:
    return Tables(
        actions=unpacked("actions", arrays),
        values=unpacked("values", arrays),
        error=float(arrays["error"]),
    )


class MDPSolver(Solver[M]):
    """Solves a finite MDP. A subclass supplies `period_mdp`, and `state_grid` if it is not full."""

    @cached_property
    def state_grid(self) -> StateGrid:
        """The states and actions. They can be counted even where they are too many to solve."""
        return StateGrid.full(self.model)

    @cached_property
    def period_mdp(self) -> PeriodMDP[M]:
        """The problem."""
        raise NotImplementedError

    def as_data(self) -> PeriodMDP[M]:
        """Return the problem, or refuse if it is too large to work on."""
        self.require(Capabilities.EVALUATION)
        return self.period_mdp

    @cached_property
    def _size(self) -> _GridSize:
        counts = [math.prod(shape) for shape in self.state_grid.shapes]
        actions = self.state_grid.action_count
        return _GridSize(widest=max(counts), states=sum(counts), actions=actions)

    @property
    def fits(self) -> bool:
        """Whether the model is within the size limits."""
        size = self._size
        return (
            size.widest * size.actions <= MAX_PAIRS
            and size.states <= MAX_STATES
            and size.states * size.actions <= MAX_WORK
        )

    @property
    def capabilities(self) -> Capabilities:
        """Everything exact, if the model `fits`."""
        return EXACT if self.fits else Capabilities.NOTHING

    def refusal(self) -> InputError:
        """Return the error that sets the model's size beside the limits."""
        widest = _count_text(self._size.widest)
        total = _count_text(self._size.states)
        actions = _count_text(self._size.actions)
        return TooLargeError(
            f"This {self.model.slug()} model is too large to solve: {widest} states by {actions} "
            f"actions in its widest period, and {total} states in all. The limits are "
            f"{MAX_PAIRS:,} pairs in a period, {MAX_STATES:,} states and {MAX_WORK:,} pairs in "
            "all. Make it smaller, or score policies with maintgym.play or compare."
        )

    def optimise(self, restriction: Restriction | None = None) -> Tables:
        """Find the best policy among the actions that `restriction` leaves."""
        return algorithms.optimise(with_price(self.as_data(), self.price), restriction)

    def visits(self, policy: Act) -> Iterable[PeriodVisits]:
        """Return what `policy` does in each period, and how often."""
        visits, _ = algorithms.occupancy(self.as_data(), policy)
        return visits

    def evaluate(self, policy: Act) -> CostEstimate:
        return algorithms.evaluate(self.as_data(), policy)

    def _assess(self, policy: Act) -> Assessment:
        return algorithms.assess(self.as_data(), policy)

    @cached_property
    def best(self) -> Tables:
        """The optimal actions and values of every state."""
        return self.cached(self.optimise, _to_arrays, _from_arrays)

    @cached_property
    def solution(self) -> Solution:
        """The optimum."""
        return self.solution_of(self.best)

    @property
    def error_is_proven(self) -> bool:
        """Whether only rounding is left, which the error bounds."""
        return not self.period_mdp.initial.draws

    def solution_of(self, tables: Tables) -> Solution:
        """Return the policy in `tables`, with its cost."""
        initial = self.period_mdp.initial.mean(tables.values[0])
        return Solution(
            cost=initial.cost,
            error=tables.error + initial.error,
            policy=Policy(self.model, GridPolicy(self.state_grid, tables.actions)),
            notes=() if self.error_is_proven else (SAMPLED_INITIAL,),
        )

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        values = np.empty(len(observations))
        for period, rows, states in self.state_grid.located(observations):
            values[rows] = self.best.values[period][states]
        return values

    def _lookahead(self, values: list[np.ndarray]) -> ObservedPairValues:
        """Return the Q-function that follows from each period's values. It is 0 at the horizon."""
        by_period = [self.period_mdp.pair_values(t, later) for t, later in enumerate(values[1:])]

        def q_values(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            found = np.zeros(len(observations))
            indices = self.state_grid.action_index(actions)
            for period, rows, states in self.state_grid.located(observations):
                if period < self.state_grid.periods:
                    found[rows] = by_period[period](states, indices[rows])
            return found

        return q_values

    @cached_property
    def _optimal_lookahead(self) -> ObservedPairValues:
        return self._lookahead(self.best.values)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._optimal_lookahead(observations, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        return self._lookahead(algorithms.policy_values(self.as_data(), policy))

    def losses(self, policy: Act) -> Losses:
        """Return each visited state's discounted visits, times the regret of `policy` there."""
        values = self.best.values
        parts = []
        for visits in self.visits(policy):
            ahead = self.model.gamma * values[visits.period + 1]
            q_values = self.period_mdp.action_values(visits.period, ahead)
            regrets = q_values[visits.actions, visits.states] - values[visits.period][visits.states]
            rows = Losses(
                observations=self.state_grid.observations(visits.period, visits.states),
                actions=self.state_grid.actions[visits.actions],
                visits=visits.mass,
                losses=visits.mass * regrets,
            )
            parts.append(by_state(visits.states, rows))
        return joined(parts)

    def decisions(self, policy: Act) -> Iterator[Decisions]:
        """Yield what `policy` does in each period, and how often: exactly, if the model fits."""
        if Capabilities.EVALUATION not in self.capabilities:
            return super().decisions(policy)
        return (
            Decisions(
                observations=self.state_grid.observations(visits.period, visits.states),
                actions=self.state_grid.actions[visits.actions],
                weights=visits.mass,
            )
            for visits in self.visits(policy)
        )


class PeriodSolver(MDPSolver[M]):
    """Solves a `PeriodModel` of your own, whose features are whole numbers, as a finite MDP.

    Subclass it with `model=YourModel`, and write `outcomes`. Every function of `exact` then works
    on the model. To add classical rules, list functions of the solver in `rules`, each of which
    returns `solver.scored(policy)`. The other members serve the built-in solvers, and may change.

    Before any number is given, the outcomes are checked against 100,000 steps of the model's own
    simulator, and a disagreement is refused by name.

    Args:
        model: The instance to solve. The functions of `exact` make the solver for you.

    Example:
        >>> import runpy
        >>> from maintgym import exact
        >>> example = runpy.run_path("examples/own_model.py")
        >>> issubclass(example["SparePumpSolver"], exact.PeriodSolver)
        True
        >>> round(exact.solve(example["SparePump"].preset()).cost, 2)
        221.19
    """

    assumes: ClassVar[tuple[str, ...]] = ("step",)  # it reads the other members from the model

    def outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterable[Outcome]:
        """List what can happen in one period.

        Args:
            period: Counted from 0.
            state: An array for each feature but `period`, over a batch of states.
            action: An allowed action for each of those states.

        Yields:
            `(probability, cost, the next state's fields by name)`. The three broadcast together.
            Their last axis is the batch, and any earlier axes list further outcomes. The
            fields are whole numbers, and one beyond its range counts as the nearest end.
        """
        raise NotImplementedError

    def openings(self) -> ListedStates | None:
        """List the initial states, if `start` draws them at random.

        Without this, their probabilities are estimated from 4 million draws, which `error` allows
        for.

        Yields:
            `(probability, the state's fields by name)`.
        """
        return None

    @cached_property
    def period_mdp(self) -> PeriodMDP[M]:
        """The problem, from the subclass's `outcomes` and `openings`."""
        for feature in self.state_grid.axes:
            if not feature.whole or feature.grain != 1:
                raise InputError(f"{feature.name} must count in whole numbers, for a PeriodSolver.")

        class OwnMDP(PeriodMDP):
            outcomes = staticmethod(self._checked_outcomes)

        initial = initial_distribution(self.state_grid, self.openings())
        return OwnMDP(self.model, self.state_grid, initial)

    def _checked_outcomes(
        self, period: int, state: SimpleNamespace, action: np.ndarray
    ) -> Iterator[Outcome]:
        for outcome in self.outcomes(period, state, action):
            check_next_state(self.state_grid, period, outcome)
            yield outcome

    def _assess(self, policy: Act) -> Assessment:
        """Return the cost alone, since `outcomes` lists neither its kinds nor the failures."""
        return Assessment(*self.evaluate(policy))

    @cached_property
    def best(self) -> Tables:
        """The optimal actions and values, once the simulator has borne the outcomes out."""
        self.require(Capabilities.EVALUATION)
        tables = algorithms.optimise(self.period_mdp)
        check_outcomes(self.period_mdp, tables)
        self._fingerprint = self._fingerprint_now()
        return tables

    def as_data(self) -> PeriodMDP[M]:
        """Return the problem, once it has been checked."""
        _ = self.best
        return self.period_mdp

    @property
    def is_stale(self) -> bool:
        """Whether the solver's code, or what `outcomes` gives, has changed since it solved."""
        if "best" not in vars(self):
            return "period_mdp" in vars(self)  # it was refused, and may have been mended since
        return self._fingerprint != self._fingerprint_now()

    def _fingerprint_now(self) -> list[object]:
        members = [member for kind in type(self).__mro__ for member in vars(kind).values()]
        members += [self.rule_named(name).build for name in self.rules]
        code = [member.__code__ for member in members if hasattr(member, "__code__")]
        return [*code, repr(list(self.openings() or ())), sampled_outcomes(self.period_mdp)]
