"""A k-out-of-n system as a factored POMDP, bracketed by a belief grid and point-based iteration.

The model is from Bhustali and others (2026), doi:10.1016/j.ress.2026.113536. `exact.pomdp` has the
methods.

    V_t(b) = min over a of cost(a) + failure_cost * P(down | b) + discount * E[V_t+1(b')]

The values that it offers are those of the upper bound. Regret by any values sums, on average, to a
policy's cost less the initial value; and the nearer they are to V, the less it varies.

A bracket is a proven lower and upper bound on the optimum. The planned policy is the one whose cost
the upper bound limits. Operations are in the order wait, repair, inspect, and a component's last
state is failure.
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
from maintgym.exact.pomdp.bracket import TIGHT, Bracket, Ending, bracket, from_arrays, to_arrays
from maintgym.exact.pomdp.point_based import BeliefPolicy
from maintgym.exact.pomdp.problem import OPERATIONS, FactoredPOMDP
from maintgym.exact.pomdp.sizes import MAX_COMPONENTS, MAX_JOINT_STATES, MAX_STATES, Sizes, sizes_of
from maintgym.exact.results import Bound, Solution, relative_gap
from maintgym.exact.solver import Solver

EXACT_RULES = "do-nothing", "repair-on-failure"
"""One of these tops the bracket where it is cheaper than the bound on the planned policy."""
ROUNDED_UP = 1e-11
"""The share by which such a rule's cost is raised, so that rounding leaves it an upper bound."""
_WHY_WIDER = {
    Ending.LIMIT: "The solver reached its size limit or stalled, so the bracket is",
    Ending.ROUNDING: "The allowance for rounding keeps the bracket",
    Ending.INTERRUPTED: "The solver was interrupted, so the bracket is",
}


def moves(model: KOutOfN) -> np.ndarray:
    """Return the transition probabilities, by component, operation, state and next state.

    A repair that succeeds makes the component new, and it then wears in the same period.
    """
    success = model.parameters.repair_success[:, None, None]
    repaired = success * model.chains[:, :1] + (1 - success) * model.chains
    return np.stack([model.chains, repaired, model.chains], axis=1)


def likelihoods(model: KOutOfN) -> np.ndarray:
    """Return the signals' probabilities, by component, operation, signal and next state.

    Waiting and repairing give signal 0, or signal 1 for a failure if failures are seen.
    """
    # A signal that no component ever gives would only multiply the joint ones.
    is_given = model.signal_probabilities.any(axis=(0, 1))
    probabilities = model.signal_probabilities[..., is_given]
    components, states, signals = probabilities.shape
    failure_signal = 1 if model.failures_seen else 0

    table = np.zeros((components, OPERATIONS, max(signals, failure_signal + 1), states))
    table[:, INSPECT, :signals] = probabilities.transpose(0, 2, 1)
    table[:, [WAIT, REPAIR], 0, :-1] = 1
    table[:, [WAIT, REPAIR], failure_signal, -1] = 1
    return table


def pomdp_of(model: KOutOfN) -> FactoredPOMDP:
    """State the model as a POMDP, in a unit of cost that keeps single precision in range."""
    p = model.parameters
    costs = np.column_stack([np.zeros(model.components), p.repair_cost, p.inspection_cost])
    # Dividing by a power of 2 rounds nothing.
    _, exponent = np.frexp(max(costs.max(), p.failure_cost, p.setup_cost))
    unit = 2.0**exponent

    states = max(model.states)
    works = (np.arange(states) < states - 1).astype(int)
    working = functools.reduce(np.add.outer, [works] * model.components)  # by joint state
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
    """Prints the bounds of a slow solve. Call it with each new pair, in units of `unit`.

    It prints nothing unless `shown`. The `hint` is added to the first line only.
    """

    def __init__(self, name: str, unit: float, shown: bool, hint: str) -> None:
        self._name = name
        self._unit = unit
        self._shown = shown
        self._hint = hint
        self._started = time.monotonic()

    def __call__(self, lower: float, upper: float) -> None:
        seconds = time.monotonic() - self._started
        if self._shown and seconds >= QUIET_SECONDS:
            bounds = f"{lower * self._unit:.6g} to {upper * self._unit:.6g}"
            line = f"{bounds}, {100 * relative_gap(upper, lower):,.3g}% wide after {seconds:.0f} s."
            print(f"Solving {self._name}: {line}{self._hint}", file=sys.stderr, flush=True)
            self._hint = ""


class _Planned:
    """A bracket with its upper bound's policy. Call it on observations to get their actions."""

    def __init__(self, model: KOutOfN, problem: FactoredPOMDP, found: Bracket) -> None:
        self.model = model
        self.problem = problem
        self.unit = problem.unit
        """The factor from the bracket's costs and values to the model's money."""
        self.found = found
        self.policy = BeliefPolicy(problem, found.vector_sets)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        periods, belief = self.read(observations)
        operations = self.problem.operations(self.policy.actions(periods, belief))
        return self.model.action(repair=operations == REPAIR, inspect=operations == INSPECT)

    def read(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's period, which is 0 without a horizon, and its beliefs."""
        state = self.model.read(observations)
        if not (state.belief.min(initial=0) >= 0 and np.all(state.belief.sum(axis=-1) > 0)):
            raise InputError("belief must hold probabilities that sum to 1, for each component.")
        periods = getattr(state, "period", np.zeros(len(observations), int))
        return periods.clip(0, self.model.periods), normalised(state.belief)


class KOutOfNSolver(Solver[KOutOfN], model=KOutOfN):
    """Brackets the optimum of a system whose beliefs are observed, if it is small enough."""

    _planned: _Planned | None = None

    @cached_property
    def _sizes(self) -> Sizes:
        model = self.model
        return sizes_of(likelihoods(model), model.initial, model.periods, model.discount)

    @cached_property
    def capabilities(self) -> Capabilities:
        if not self._sizes.fit:
            return Capabilities.SAMPLING
        bracketed = Capabilities.BRACKET | Capabilities.LOWER_BOUND | Capabilities.VALUES
        return Capabilities.SAMPLING | bracketed

    def refusal(self) -> InputError:
        """Return the error that explains why this system has no bracket."""
        sizes = self._sizes
        return TooLargeError(
            f"This system is too large for any bound: {sizes.components} components, of "
            f"{sizes.states} states and {sizes.signals} signals. The limits are "
            f"{MAX_COMPONENTS} components, {MAX_STATES} states or signals each and "
            f"{MAX_JOINT_STATES:,} joint states, and less with many signals or periods. "
            "Score policies by simulation, with maintgym.simulate or compare."
        )

    def as_data(self) -> FactoredPOMDP:
        """Return the POMDP for export, unless it has too many joint states to build."""
        if max(self.model.states) ** self.model.components > MAX_JOINT_STATES:
            raise TooLargeError(
                f"This system is too large to export: it has more than {MAX_JOINT_STATES:,} "
                "joint states. Use fewer components or states."
            )
        return pomdp_of(self.model)

    def solve(self, progress: bool = True) -> Solution:
        """Bracket the optimum. Ctrl-C gives the bracket so far, and the next call tries again."""
        if self._planned is None or self.was_interrupted:
            self._planned = self._plan(progress, hint=" Ctrl-C keeps the bracket so far.")
        return self.solution

    @property
    def was_interrupted(self) -> bool:
        return self._planned is not None and self._planned.found.ending is Ending.INTERRUPTED

    def _plan(self, progress: bool, hint: str) -> _Planned:
        """Find the bracket, or take it from the cache. `hint` ends the first line of progress."""
        self.require(Capabilities.BRACKET)
        problem = pomdp_of(self.model)
        report = BracketProgress(self.model.slug(), problem.unit, progress, hint)
        # These two fields do not change the bracket, so their variants share one stored result.
        key = self.model.replace(actions="multi-discrete", charge_true_state=False)
        found = self.cached(
            lambda: bracket(problem, self.tolerance, report), to_arrays, from_arrays, key
        )
        return _Planned(self.model, problem, found)

    @property
    def planned(self) -> _Planned:
        """The bracket and its policy, found on first use.

        Only `solve` takes a bracket that Ctrl-C cut short. Any other work ends there.
        """
        if self._planned is None:
            planned = self._plan(progress=True, hint="")
            if planned.found.ending is Ending.INTERRUPTED:
                raise KeyboardInterrupt
            self._planned = planned
        return self._planned

    @property
    def solution(self) -> Solution:
        """The policy with the least proven cost, and the bracket's width as its error."""
        planned = self.planned
        planned_upper = planned.found.upper * planned.unit
        upper = planned_upper
        policy = Policy(self.model, planned)
        for name in EXACT_RULES:
            if name not in self.fitting_rules:
                continue
            rule = self.rule(name)
            rule_upper = rule.cost * (1 + ROUNDED_UP) + rule.error
            if rule_upper < upper:
                upper = rule_upper
                policy = rule.policy
        lower = min(planned.found.lower * planned.unit, upper)

        why = _WHY_WIDER.get(planned.found.ending)
        is_narrow = upper <= lower * (1 + (self.tolerance or TIGHT))
        closed_by_rule = upper < planned_upper and is_narrow
        notes = (f"{why} wider than the tolerance.",) if why and not closed_by_rule else ()
        return Solution(cost=upper, error=upper - lower, policy=policy, notes=notes)

    @property
    def initial_value(self) -> float:
        """The planned policy's bound, which is above the solution's cost if a rule is cheaper."""
        return self.planned.found.upper * self.planned.unit

    def bound(self) -> Bound:
        lower = min(self.planned.found.lower * self.planned.unit, self.solution.cost)
        method = "the optimum on a grid of beliefs, rounded down at every step"
        return Bound(cost=lower, error=0.0, method=". ".join([method, *self.solution.notes]))

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        """Return an upper bound on the planned policy's cost from each observation."""
        planned = self.planned
        periods, belief = planned.read(observations)
        return planned.unit * planned.policy.values(periods, belief)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return an upper bound on the cost of each action, followed by the planned policy."""
        chosen = self.model.decision(actions)
        planned = self.planned
        operations = REPAIR * chosen.repair + INSPECT * chosen.inspect
        # The POMDP's action has a digit for each component's operation, the first one highest.
        numbers = np.ravel_multi_index(tuple(operations.T), [OPERATIONS] * self.model.components)
        periods, belief = planned.read(observations)
        return planned.unit * planned.policy.action_values(periods, belief, numbers)
