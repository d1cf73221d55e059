"""A k-out-of-n system, bracketed by the methods of `exact.beliefs`.

    V_t(b) = min over a of cost(a) + failure_cost * P(down | b) + discount * E[V_t+1(b')]

The values that it offers are those of the upper bound. Regret by any values sums, on average, to a
policy's cost less the opening value; and the nearer they are to V, the less it varies.
"""

from functools import cached_property

import numpy as np

from maintgym.envs.core.fields import normalised
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.dynamics import INSPECT, REPAIR
from maintgym.envs.scoring.policies import Policy
from maintgym.exact import notes
from maintgym.exact.beliefs import storage, work
from maintgym.exact.beliefs.bracket import Bracket, Ending, bracket
from maintgym.exact.beliefs.policy import BeliefPolicy
from maintgym.exact.beliefs.problem import OPERATIONS, Problem
from maintgym.exact.models.k_out_of_n.problem import likelihoods, problem_of
from maintgym.exact.progress import BracketProgress
from maintgym.exact.results import Bound, Solution
from maintgym.exact.solver import Gives, Solver

_CAVEATS = {
    Ending.REACHED: (),
    Ending.LIMIT: (notes.AT_SIZE_LIMIT,),
    Ending.ROUNDING: (notes.AT_ROUNDING,),
    Ending.INTERRUPTED: (notes.INTERRUPTED,),
}


class _Planned:
    """The upper bound's policy and values, on the model's observations and in its units."""

    def __init__(self, model: KOutOfN, problem: Problem, unit: float, found: Bracket) -> None:
        self.model, self.problem, self.unit, self.found = model, problem, unit, found
        self.policy = BeliefPolicy(problem, found.envelopes)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        operations = self.problem.operations(self.policy.actions(*self.read(observations)))
        return self.model.action(repair=operations == REPAIR, inspect=operations == INSPECT)

    def read(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = self.model.read(observations)
        if not (state.belief.min(initial=0) >= 0 and np.all(state.belief.sum(axis=-1) > 0)):
            raise InputError("belief must hold chances that sum to 1, for each component.")
        periods = getattr(state, "period", np.zeros(len(observations), int))
        return periods.clip(0, self.model.periods), normalised(state.belief)


class KOutOfNSolver(Solver[KOutOfN], model=KOutOfN):
    _planned: _Planned | None = None

    @cached_property
    def _sizes(self) -> work.Sizes:
        model = self.model
        return work.sizes_of(likelihoods(model), model.opening, model.periods, model.discount)

    @cached_property
    def gives(self) -> Gives:
        bracketed = Gives.BRACKET | Gives.LOWER_BOUND | Gives.VALUES
        return Gives.SAMPLING | (bracketed if self._sizes.fit else Gives.NOTHING)

    def refusal(self) -> InputError:
        sizes = self._sizes
        return TooLargeError(
            f"This system is too large for any bound: {sizes.components} components, of "
            f"{sizes.states} states and {sizes.signals} signals. The limits are "
            f"{work.MAX_COMPONENTS} components, {work.MAX_STATES} states or signals each and "
            f"{work.MAX_JOINT_STATES:,} joint states, and less with many signals or periods. "
            "Score policies by simulation, with maintgym.simulate or compare."
        )

    def solve(self, progress: bool = True) -> Solution:
        if self._planned is None or self._planned.found.ending is Ending.INTERRUPTED:
            self._planned = self._plan(progress)
        return self.solution

    def _plan(self, progress: bool) -> _Planned:
        self.require(Gives.BRACKET)
        problem, unit = problem_of(self.model)
        report = BracketProgress(self.model.slug(), unit, shown=progress)
        found = self.kept(
            lambda: bracket(problem, self.tolerance, report),
            storage.to_arrays,
            storage.from_arrays,
            self.model.replace(actions="multi-discrete", charge_true_state=False),
        )
        return _Planned(self.model, problem, unit, found)

    @property
    def planned(self) -> _Planned:
        if self._planned is None:
            self._planned = self._plan(progress=True)
        return self._planned

    @property
    def solution(self) -> Solution:
        found, unit = self.planned.found, self.planned.unit
        lower, upper = found.lower * unit, found.upper * unit
        policy = Policy(self.model, self.planned)
        return Solution(upper, upper - lower, policy, notes=_CAVEATS[found.ending])

    def bound(self) -> Bound:
        lower = self.planned.found.lower * self.planned.unit
        method = "the optimum on a grid of beliefs, rounded down at every step"
        return Bound(lower, 0.0, ". ".join([method, *self.solution.notes]))

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        return self.planned.unit * self.planned.policy.values(*self.planned.read(observations))

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        chosen, planned = self.model.decision(actions), self.planned
        operations = REPAIR * chosen.repair + INSPECT * chosen.inspect
        numbers = np.ravel_multi_index(tuple(operations.T), [OPERATIONS] * self.model.components)
        return planned.unit * planned.policy.action_values(*planned.read(observations), numbers)
