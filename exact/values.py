"""The values of observations, under the optimum or any policy, and so the regret of any step.

    regret(s, a) = Q*(s, a) - V*(s)

Summed along an episode, and discounted if the model is, its mean is the policy's cost less the
optimum. That holds whatever chose the actions: each term's mean is the step's cost plus the change
in V*, and the changes cancel. In a renewal model the values are of cost less the optimal rate times
time, so the sum over the mean cycle length is the excess rate. Where there is only a bracket, the
values are those of its top, and the sum is the cost less that.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.suites.suite import MAX_MEMBERS, Suite, require_single, title
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.choices import choices
from maintgym.exact.lookup import new_solver, solver_for
from maintgym.exact.solver import ObservedPairValues, Solver
from maintgym.exact.suites import MOST_KEPT

MAX_VALUES = 100_000_000
PAIRS_AT_ONCE = 100_000
FLOAT32_SLACK = 1e-6
"""How far, relatively, single precision may leave an observation above its limit."""
NEGLIGIBLE = 1e-11
"""A regret that is this small a share of the values is their rounding."""


def require_observed(model: Model, what: str) -> None:
    """Refuse a suite, or a model whose optimum knows more than it shows. `what` needs that."""
    require_single(model, what)
    if unobserved := model.declared.unobserved:
        raise InputError(
            f"{what} depends on the {unobserved[0].name}, which these observations do not show. "
            "Use a model that observes it."
        )


class _Values:
    """Checks what users ask of values, and shapes the answers. A subclass supplies V and Q."""

    model: Model
    _solver: Solver[Model]

    def _of_states(self, observations: np.ndarray) -> np.ndarray:
        """Return V of each row."""
        raise NotImplementedError

    def _of_pairs(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return Q of each row with its action, which is allowed."""
        raise NotImplementedError

    def value(self, observations: ArrayLike) -> np.ndarray:
        """Return the cost to come from each observation; from a single one, as a scalar."""
        seen, shape = self._checked_rows(observations)
        values = self._of_states(seen) + self._solver.unpaid_costs(seen)
        return values.reshape(shape)[()]

    def action_values(self, observations: ArrayLike) -> np.ndarray:
        """Return the cost to come after each action, along a last axis."""
        space = self.model.action_space()
        seen, shape = self._checked_rows(observations)
        if not isinstance(space, actions.Countable):
            raise InputError('action_values needs discrete actions. Set actions="discrete".')
        if len(seen) * actions.count(space) > MAX_VALUES:
            raise TooLargeError(
                f"observations: {len(seen):,} by {actions.count(space):,} actions exceed the limit "
                f"of {MAX_VALUES:,} values. Ask for fewer at a time."
            )

        all_actions = actions.every_action(space)
        blocks = min(len(all_actions), 1 + len(all_actions) * len(seen) // PAIRS_AT_ONCE)
        by_action = []
        for block in np.array_split(all_actions, blocks):
            rows = np.tile(seen, (len(block), 1))
            played = self.model.allowed(rows, np.repeat(block, len(seen), axis=0))
            by_action.append(self._of_pairs(rows, played).reshape(len(block), -1))

        values = np.vstack(by_action).T + self._solver.unpaid_costs(seen)[:, None]
        return values.reshape(*shape, -1)

    def _checked_rows(self, observations: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        """Check the model's own observations. Return them as rows, with their batch's shape."""
        require_observed(self.model, "A value")
        if interface := self.model.declared.interface:
            rows, is_one = interface.observations.to_rows(observations)
            return rows, () if is_one else (len(rows),)
        self.model.read(observations)  # it checks the columns
        rows = np.asarray(observations)
        space = self.model.observation_space()
        if not (rows.size and np.all((rows >= 0) & (rows <= space.high * (1 + FLOAT32_SLACK)))):
            raise InputError(
                f"observations must lie in the model's own space, {space}. Undo any wrapper's "
                "scaling first."
            )
        return rows.reshape(-1, rows.shape[-1]), rows.shape[:-1]


class PolicyValues(_Values):
    """The values of a memoryless policy that costs `cost`, worked out when first asked for."""

    def __init__(self, solver: Solver[Model], actor: Actor, cost: float) -> None:
        self.model = solver.model
        self._solver = solver
        self._actor = actor
        self._cost = cost

    @cached_property
    def _lookahead(self) -> ObservedPairValues:
        """The policy's Q-function. It is refused if the policy no longer costs what it did."""
        if not math.isclose(self._solver.evaluate(self._actor).cost, self._cost, rel_tol=1e-9):
            raise InputError("The policy has changed since it was evaluated. Evaluate it again.")
        return self._solver.policy_pair_values(self._actor, self._cost)

    def _of_states(self, observations: np.ndarray) -> np.ndarray:
        rows, played, probabilities = choices(self.model, observations, self._actor(observations))
        return np.bincount(rows, probabilities * self._lookahead(observations[rows], played))

    def _of_pairs(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._lookahead(observations, actions)


class OptimalValues(_Values):
    """The optimum's values. They copy and pickle as the model alone, which is solved on demand."""

    def __init__(self, model: Model, tolerance: float | None = None) -> None:
        self.model = model
        self._tolerance = tolerance

    @classmethod
    def of(cls, solver: Solver[Model]) -> Self:
        """Return the values of this very solver. Another's may differ, if one was interrupted."""
        values = cls(solver.model, solver.tolerance)
        values._solver = solver
        return values

    @cached_property
    def _solver(self) -> Solver[Model]:  # type: ignore[override]
        solver = solver_for(self.model, self._tolerance)
        solver.require(Capabilities.VALUES)
        return solver

    def prepared(self) -> Self:
        """Solve now, so that a model which cannot be solved is refused at once."""
        if isinstance(self.model, Suite) and len(self.model) > MOST_KEPT:
            raise TooLargeError(
                f"regret needs every member's values in memory, for at most {MOST_KEPT} members. "
                f"Take a part of the suite: suite[:{MOST_KEPT}]."
            )
        _ = self._solver.unlimited.solution
        return self

    def regrets(self, observations: np.ndarray, played: np.ndarray) -> np.ndarray:
        """Return Q* less V*, for each observation and the action that was `played` there."""
        values = self._solver.state_values(observations)
        regrets = self._solver.pair_values(observations, played) - values
        return np.where(abs(regrets) <= NEGLIGIBLE * abs(values), 0, regrets)

    def _of_states(self, observations: np.ndarray) -> np.ndarray:
        return self._solver.state_values(observations)

    def _of_pairs(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._solver.pair_values(observations, actions)

    def __reduce__(self) -> tuple[type[Self], tuple[Model, float | None]]:
        return type(self), (self.model, self._tolerance)


class MemberRates:
    """The optimal cost rates of a suite's members, each found when it is first asked for."""

    def __init__(self, suite: Suite) -> None:
        self._suite = suite
        self._rates = np.full(len(suite), np.nan)

    def __call__(self, members: np.ndarray) -> np.ndarray:
        """Return the rate of each member whose number is in `members`."""
        rates = self._rates.take(members)
        if not np.isnan(rates.sum()):
            return rates
        missing = np.unique(np.asarray(members)[np.isnan(rates)]).tolist()
        progress = Progress(f"Finding the reference rates of {title(self._suite)}")
        for done, number in enumerate(missing):
            progress(f"{done:,} of {len(missing):,} members")
            self._rates[number] = _rough_cost(self._suite[number])
        return self._rates.take(members)


@lru_cache(MAX_MEMBERS)
def _rough_cost(model: Model) -> float:
    """Return a model's rough optimum. Only the number is remembered, and not its solver."""
    return new_solver(model).rough_cost
