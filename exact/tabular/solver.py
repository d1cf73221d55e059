"""The solver of a model that is a finite MDP, by the dynamic programming of `algorithms`.

It decides whether the problem is small enough, keeps the optimum, and speaks in observations.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import ClassVar

import numpy as np

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.cache import Arrays, packed, unpacked
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.results import CostEstimate, Decisions, Losses, Solution, by_state, joined
from maintgym.exact.solver import M, ObservedPairValues, Solver
from maintgym.exact.tabular import algorithms
from maintgym.exact.tabular.algorithms import PeriodVisits, Restriction, Tables
from maintgym.exact.tabular.grid import GridPolicy, ListedStates, StateGrid, initial_distribution
from maintgym.exact.tabular.problem import Outcome, PeriodMDP

MAX_PAIRS = 40_000_000  # of state and action in a period, whose values take 320 MB
MAX_STATES = 60_000_000  # over all periods, whose values and actions take 720 MB
MAX_WORK = 5_000_000_000  # pairs over all periods
SAMPLED_INITIAL = (
    "The probabilities of the initial states are estimated from draws, and the error allows three "
    "standard errors for that. Give the solver `openings` to make them exact."
)


def _rounded(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"


def _to_arrays(tables: Tables) -> Arrays:
    lists = packed("actions", tables.actions) | packed("values", tables.values)
    return lists | {"error": np.array(tables.error)}


def _from_arrays(arrays: Arrays) -> Tables:
    return Tables(unpacked("actions", arrays), unpacked("values", arrays), float(arrays["error"]))


class MDPSolver(Solver[M]):
    """A subclass supplies `period_mdp`, and `state_grid` if it need not be the full one."""

    @cached_property
    def state_grid(self) -> StateGrid:
        """The states and actions. They can be counted even where they are too many to solve."""
        return StateGrid.full(self.model)

    @cached_property
    def period_mdp(self) -> PeriodMDP[M]:
        """The problem."""
        raise NotImplementedError

    def as_data(self) -> PeriodMDP[M]:
        self.require(Capabilities.EVALUATION)
        return self.period_mdp

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """The states in the widest period and in all, and the actions."""
        counts = list(map(math.prod, self.state_grid.shapes))
        return max(counts), sum(counts), self.state_grid.action_count

    @property
    def fits(self) -> bool:
        """Whether the model is within the size limits."""
        widest, total, actions = self._sizes
        return widest * actions <= MAX_PAIRS and total <= MAX_STATES and total * actions <= MAX_WORK

    @property
    def capabilities(self) -> Capabilities:
        """Everything exact, if the model `fits`."""
        return EXACT if self.fits else Capabilities.NOTHING

    def refusal(self) -> InputError:
        """The model's size, beside the limits."""
        widest, total, actions = map(_rounded, self._sizes)
        return TooLargeError(
            f"This {self.model.slug()} model is too large to solve: {widest} states by {actions} "
            f"actions in its widest period, and {total} states in all. The limits are "
            f"{MAX_PAIRS:,} pairs in a period, {MAX_STATES:,} states and {MAX_WORK:,} pairs in "
            "all. Make it smaller, or score policies with maintgym.play or compare."
        )

    def optimise(self, restriction: Restriction | None = None) -> Tables:
        """The best policy among the actions that `restriction` leaves."""
        return algorithms.optimise(self.as_data(), restriction)

    def visits(self, policy: Act) -> Iterable[PeriodVisits]:
        """What `policy` does in each period, and how often."""
        return algorithms.occupancy(self.as_data(), policy)[0]

    def evaluate(self, policy: Act) -> CostEstimate:
        return algorithms.evaluate(self.as_data(), policy)

    @cached_property
    def best(self) -> Tables:
        """The optimal actions and values of every state."""
        return self.kept(self.optimise, _to_arrays, _from_arrays)

    @cached_property
    def solution(self) -> Solution:
        """The optimum."""
        return self.solution_of(self.best)

    @property
    def error_is_proven(self) -> bool:
        """Whether only rounding is left, which the error bounds."""
        return not self.period_mdp.initial.draws

    def solution_of(self, tables: Tables) -> Solution:
        """The policy in `tables`, with its cost."""
        policy = Policy(self.model, GridPolicy(self.state_grid, tables.actions))
        cost, error = self.period_mdp.initial.mean(tables.values[0])
        caveats = () if self.error_is_proven else (SAMPLED_INITIAL,)
        return Solution(cost, tables.error + error, policy, notes=caveats)

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        values = np.empty(len(observations))
        for period, rows, states in self.state_grid.located(observations):
            values[rows] = self.best.values[period][states]
        return values

    def _lookahead(self, values: list[np.ndarray]) -> ObservedPairValues:
        by_period = [self.period_mdp.pair_values(t, later) for t, later in enumerate(values[1:])]

        def of(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            found, indices = np.zeros(len(observations)), self.state_grid.action_index(actions)
            for period, rows, states in self.state_grid.located(observations):
                if period < self.state_grid.periods:
                    found[rows] = by_period[period](states, indices[rows])
            return found

        return of

    @cached_property
    def _optimal_lookahead(self) -> ObservedPairValues:
        return self._lookahead(self.best.values)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._optimal_lookahead(observations, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        return self._lookahead(algorithms.policy_values(self.as_data(), policy))

    def losses(self, policy: Act) -> Losses:
        grid, values, parts = self.state_grid, self.best.values, []
        for period, states, actions, mass, _ in self.visits(policy):
            options = self.period_mdp.action_values(period, self.model.gamma * values[period + 1])
            lost = mass * (options[actions, states] - values[period][states])
            rows = Losses(grid.observations(period, states), grid.actions[actions], mass, lost)
            parts.append(by_state(states, rows))
        return joined(parts)

    def decisions(self, policy: Act) -> Iterator[Decisions]:
        """For each period, what `policy` does and how often: exactly, if the model fits."""
        if Capabilities.EVALUATION not in self.capabilities:
            return super().decisions(policy)
        grid = self.state_grid
        return (
            Decisions(grid.observations(period, states), grid.actions[actions], mass)
            for period, states, actions, mass, _ in self.visits(policy)
        )


class PeriodSolver(MDPSolver[M]):
    """Solves a `PeriodModel` of your own, whose features are whole numbers, as a finite MDP.

    Subclass it with `model=YourModel`, and write `outcomes`. Every function of `exact` then works
    on the model. To add classical rules, list functions of the solver in `rules`, each of which
    returns `solver.scored(policy)`. The other members serve the built-in solvers, and may change.

    Args:
        model: The instance to solve. The functions of `exact` make the solver for you.

    Example:
        >>> import runpy
        >>> from maintgym import exact
        >>> SparePump = runpy.run_path("examples/own_model.py")["SparePump"]
        >>> class FreeSolver(exact.PeriodSolver, model=SparePump):
        ...     def outcomes(self, period, state, action):
        ...         yield 1, 0, {"wear": state.wear, "spare": state.spare}
        >>> exact.solve(SparePump.preset()).cost
        0.0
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
            Their last axis is the batch, and any earlier axes list further outcomes.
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
        """The problem."""

        class OwnMDP(PeriodMDP):
            outcomes = staticmethod(self.outcomes)

        initial = initial_distribution(self.state_grid, self.openings())
        return OwnMDP(self.model, self.state_grid, initial)
