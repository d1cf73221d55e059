"""A k-out-of-n system as a factored POMDP, bracketed by a belief grid and point-based iteration.

The model is from Bhustali and others (2026), doi:10.1016/j.ress.2026.113536. `exact.pomdp` has the
methods.

    V_t(b) = min over a of cost(a) + failure_cost * P(down | b) + discount * E[V_t+1(b')]

The values that it offers are those of the upper bound. Regret by any values sums, on average, to a
policy's cost less the initial value; and the nearer they are to V, the less it varies.
"""

import functools
import sys
import time
from functools import cached_property

import numpy as np

from maintgym.envs.core.fields import normalised
from maintgym.envs.core.inspected import INSPECT, REPAIR, WAIT
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.progress import QUIET_SECONDS
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.pomdp.bracket import (
    MAX_COMPONENTS,
    MAX_JOINT_STATES,
    MAX_STATES,
    TIGHT,
    Bracket,
    Ending,
    Sizes,
    bracket,
    from_arrays,
    sizes_of,
    to_arrays,
)
from maintgym.exact.pomdp.point_based import BeliefPolicy
from maintgym.exact.pomdp.problem import OPERATIONS, FactoredPOMDP
from maintgym.exact.results import Bound, Solution, relative_gap
from maintgym.exact.solver import Solver

EXACT_RULES = "do-nothing", "repair-on-failure"
"""One of these tops the bracket where it is cheaper than the bound on the planned policy."""
ROUNDED_UP = 1e-11
_WHY_WIDER = {
    Ending.LIMIT: "The solver reached its size limit or stalled, so the bracket is",
    Ending.ROUNDING: "The allowance for rounding keeps the bracket",
    Ending.INTERRUPTED: "The solver was interrupted, so the bracket is",
}


def moves(model: KOutOfN) -> np.ndarray:
    """By component, operation, state and next state."""
    success = model.parameters.repair_success[:, None, None]
    repaired = success * model.chains[:, :1] + (1 - success) * model.chains
    return np.stack([model.chains, repaired, model.chains], axis=1)


def likelihoods(model: KOutOfN) -> np.ndarray:
    """By component, operation, signal and state."""
    # A signal that no component ever gives would only multiply the joint ones.
    probabilities = model.signal_probabilities[..., model.signal_probabilities.any(axis=(0, 1))]
    components, states, signals = probabilities.shape
    table = np.zeros((components, OPERATIONS, max(signals, 1 + model.failures_seen), states))
    table[:, INSPECT, :signals] = probabilities.transpose(0, 2, 1)
    table[:, [WAIT, REPAIR], 0, :-1] = 1
    table[:, [WAIT, REPAIR], int(model.failures_seen), -1] = 1
    return table


def pomdp_of(model: KOutOfN) -> FactoredPOMDP:
    """The unit of its costs is a power of 2 that keeps single precision in range."""
    p, works = model.parameters, np.arange(max(model.states)) < max(model.states) - 1
    costs = np.column_stack([np.zeros(model.components), p.repair_cost, p.inspection_cost])
    unit = 2.0 ** np.frexp(max(costs.max(), p.failure_cost, p.setup_cost))[1]
    working = functools.reduce(np.add.outer, [works.astype(int)] * model.components)
    return FactoredPOMDP(
        moves=moves(model),
        likelihoods=likelihoods(model),
        operation_costs=costs / unit,
        initial=model.initial,
        state_costs=p.failure_cost / unit * (working < model.required),
        setup_cost=p.setup_cost / unit,
        discount=model.discount,
        periods=model.periods,
        unit=float(unit),
    )


class BracketProgress:
    """Call it with each new pair of bounds, in units of `unit`."""

    def __init__(self, name: str, unit: float, shown: bool, hint: str) -> None:
        self._name, self._unit, self._shown = name, unit, shown
        self._started, self._hint = time.monotonic(), hint

    def __call__(self, lower: float, upper: float) -> None:
        seconds = time.monotonic() - self._started
        if self._shown and seconds >= QUIET_SECONDS:
            bounds = f"{lower * self._unit:.6g} to {upper * self._unit:.6g}"
            line = f"{bounds}, {100 * relative_gap(upper, lower):,.3g}% wide after {seconds:.0f} s."
            print(f"Solving {self._name}: {line}{self._hint}", file=sys.stderr, flush=True)
            self._hint = ""


class _Planned:
    """The upper bound's policy and values, on the model's observations and in its units."""

    def __init__(self, model: KOutOfN, problem: FactoredPOMDP, found: Bracket) -> None:
        self.model, self.problem, self.unit, self.found = model, problem, problem.unit, found
        self.policy = BeliefPolicy(problem, found.vector_sets)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        operations = self.problem.operations(self.policy.actions(*self.read(observations)))
        return self.model.action(repair=operations == REPAIR, inspect=operations == INSPECT)

    def read(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = self.model.read(observations)
        if not (state.belief.min(initial=0) >= 0 and np.all(state.belief.sum(axis=-1) > 0)):
            raise InputError("belief must hold probabilities that sum to 1, for each component.")
        periods = getattr(state, "period", np.zeros(len(observations), int))
        return periods.clip(0, self.model.periods), normalised(state.belief)


class KOutOfNSolver(Solver[KOutOfN], model=KOutOfN):
    _planned: _Planned | None = None

    @cached_property
    def _sizes(self) -> Sizes:
        model = self.model
        return sizes_of(likelihoods(model), model.initial, model.periods, model.discount)

    @cached_property
    def capabilities(self) -> Capabilities:
        bracketed = Capabilities.BRACKET | Capabilities.LOWER_BOUND | Capabilities.VALUES
        return Capabilities.SAMPLING | (bracketed if self._sizes.fit else Capabilities.NOTHING)

    def refusal(self) -> InputError:
        sizes = self._sizes
        return TooLargeError(
            f"This system is too large for any bound: {sizes.components} components, of "
            f"{sizes.states} states and {sizes.signals} signals. The limits are "
            f"{MAX_COMPONENTS} components, {MAX_STATES} states or signals each and "
            f"{MAX_JOINT_STATES:,} joint states, and less with many signals or periods. "
            "Score policies by simulation, with maintgym.simulate or compare."
        )

    def as_data(self) -> FactoredPOMDP:
        if max(self.model.states) ** self.model.components > MAX_JOINT_STATES:
            raise TooLargeError(
                f"This system is too large to export: it has more than {MAX_JOINT_STATES:,} "
                "joint states. Use fewer components or states."
            )
        return pomdp_of(self.model)

    def solve(self, progress: bool = True) -> Solution:
        if self._planned is None or self.was_interrupted:
            self._planned = self._plan(progress, hint=" Ctrl-C keeps the bracket so far.")
        return self.solution

    @property
    def was_interrupted(self) -> bool:
        return self._planned is not None and self._planned.found.ending is Ending.INTERRUPTED

    def _plan(self, progress: bool, hint: str) -> _Planned:
        self.require(Capabilities.BRACKET)
        problem = pomdp_of(self.model)
        report = BracketProgress(self.model.slug(), problem.unit, progress, hint)
        found = self.kept(
            lambda: bracket(problem, self.tolerance, report),
            to_arrays,
            from_arrays,
            self.model.replace(actions="multi-discrete", charge_true_state=False),
        )
        return _Planned(self.model, problem, found)

    @property
    def planned(self) -> _Planned:
        """Only `solve` takes a bracket that Ctrl-C cut short. Any other work ends there."""
        if self._planned is None:
            planned = self._plan(progress=True, hint="")
            if planned.found.ending is Ending.INTERRUPTED:
                raise KeyboardInterrupt
            self._planned = planned
        return self._planned

    @property
    def solution(self) -> Solution:
        found, unit = self.planned.found, self.planned.unit
        upper, policy = found.upper * unit, Policy(self.model, self.planned)
        for name in (name for name in EXACT_RULES if name in self.fitting_rules):
            rule = self.rule(name)
            if (most := rule.cost * (1 + ROUNDED_UP) + rule.error) < upper:
                upper, policy = most, rule.policy
        lower, why = min(found.lower * unit, upper), _WHY_WIDER.get(found.ending)
        if upper < found.upper * unit and upper <= lower * (1 + (self.tolerance or TIGHT)):
            why = None
        notes = (f"{why} wider than the tolerance.",) if why else ()
        return Solution(upper, upper - lower, policy, notes=notes)

    @property
    def initial_value(self) -> float:
        return self.planned.found.upper * self.planned.unit

    def bound(self) -> Bound:
        lower = min(self.planned.found.lower * self.planned.unit, self.solution.cost)
        method = "the optimum on a grid of beliefs, rounded down at every step"
        return Bound(lower, 0.0, ". ".join([method, *self.solution.notes]))

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        return self.planned.unit * self.planned.policy.values(*self.planned.read(observations))

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        chosen, planned = self.model.decision(actions), self.planned
        operations = REPAIR * chosen.repair + INSPECT * chosen.inspect
        numbers = np.ravel_multi_index(tuple(operations.T), [OPERATIONS] * self.model.components)
        return planned.unit * planned.policy.action_values(*planned.read(observations), numbers)
