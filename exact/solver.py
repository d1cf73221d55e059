"""What a solver is. It declares what it can give, and callers ask before they use it."""

from __future__ import annotations

import enum
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.progress import showing_progress
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.episodes import trace
from maintgym.envs.scoring.policies import Act, Policy
from maintgym.envs.scoring.simulation import simulate
from maintgym.exact import cache
from maintgym.exact.results import Bound, CostEstimate, Decisions, Losses, Solution

M = TypeVar("M", bound=Model, covariant=True)
Rule = Callable[..., Solution]
"""A function of a solver and keyword parameters. Those left at None are tuned."""
ObservedPairValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From observations, each with an allowed action, to their Q-values."""
T = TypeVar("T")
R = TypeVar("R", bound=Rule)
S = TypeVar("S", bound=type)

# Candidates meet the same draws. The winner is scored on fresh ones, since winning favours a low
# draw.
TUNING, SCORING = {"episodes": 1_000, "seed": 101}, {"episodes": 10_000, "seed": 102}
SAMPLED_EPISODES = 2_000
USUAL_LENGTH, LEAST_EPISODES = 64, 30


def fewer_if_long(episodes: int, model: Model) -> int:
    """For sampled scores. A long episode costs more to play, and averages more noise away."""
    length = model.step_limit or model.declared.horizon or USUAL_LENGTH
    return int(np.clip(episodes * USUAL_LENGTH / length, min(episodes, LEAST_EPISODES), episodes))


class Capabilities(enum.Flag):
    """What a solver can give for its model. Each flag names the solver's attribute or method."""

    NOTHING = 0
    OPTIMUM = enum.auto()
    """`solution` is optimal, to within its numerical error."""
    BRACKET = enum.auto()
    """`solution` costs at most its `cost`, and the optimum is at most its `error` below that."""
    LOWER_BOUND = enum.auto()
    """`bound`."""
    EVALUATION = enum.auto()
    """`evaluate`: any memoryless policy's cost, without simulation. Also `policy_pair_values`."""
    VALUES = enum.auto()
    """`state_values` and `pair_values`: those of the optimum, or of the top of the bracket."""
    SAMPLING = enum.auto()
    """There is no exact evaluation at any size, so `exact.evaluate` simulates instead."""


EXACT = (
    Capabilities.OPTIMUM | Capabilities.LOWER_BOUND | Capabilities.EVALUATION | Capabilities.VALUES
)

DYNAMICS = ("step", "nearest", "start", "parameters", "features", "action_space", "gamma")
"""The members of a model that say what problem it states."""

solver_classes: dict[type[Model], type[Solver[Model]]] = {}
_scoring = ContextVar("scoring", default=True)


class Solver(Generic[M]):
    """The exact methods for one model. `class Mine(Solver, model=MyModel)` ties the two together.

    This base gives nothing, and stands in for a model that has no solver.
    """

    rules: ClassVar[Mapping[str, Rule]] = {}
    """The classical rules, by name."""
    _rule_needs: ClassVar[Mapping[str, Capabilities]] = {}
    _rule_fields: ClassVar[Mapping[str, str]] = {}
    _rule_limits: ClassVar[Mapping[str, Callable[[Any], bool]]] = {}
    _keeping_rules: ClassVar[tuple[str, ...]] = ()
    has_best_known: ClassVar[bool] = False
    """Whether, for want of any bound, costs are set beside that of its cheapest rule."""
    variants: ClassVar[Sequence[tuple[Callable[[Any], bool], type[Solver[Model]]]]] = ()
    """Other solvers, each with the condition under which it takes a model of this class."""
    assumes: ClassVar[tuple[str, ...]] = DYNAMICS
    """The members that it takes as written. It does not serve a subclass that overrides one."""
    tolerance: float | None = None
    """How wide a bracket may be, as a fraction of its lower end; by default the solver chooses."""
    uses_cache = True
    """Whether `kept` may use the folder of stored solutions."""

    def __init_subclass__(cls, model: type[Model] | None = None) -> None:
        super().__init_subclass__()
        if model is not None:
            solver_classes[model] = cls

    def __init__(self, model: M) -> None:
        self.model = model
        self._tuned: dict[str, Solution] = {}

    @classmethod
    def add_variant(cls, applies: Callable[[Any], bool]) -> Callable[[S], S]:
        """A decorator for a solver that takes over wherever `applies` to the model."""

        def add(variant: S) -> S:
            cls.variants = (*cls.variants, (applies, variant))
            return variant

        return add

    # What it declares.

    @property
    def capabilities(self) -> Capabilities:
        """What it can give for this model, which may depend on the model's size."""
        return Capabilities.NOTHING

    def refusal(self) -> InputError:
        """Why it gives no more than that, and what to do instead."""
        name = type(self.model).__name__
        return InputError(
            f"{name} has no solver. Subclass exact.PeriodSolver with model={name}, or score "
            "policies with maintgym.simulate."
        )

    def require(self, needed: Capabilities) -> None:
        """Raise `refusal` unless it gives all that is `needed`."""
        if needed not in self.capabilities:
            raise self.refusal()

    # What a subclass supplies, as far as it declares.

    @property
    def solution(self) -> Solution:
        """The best policy that it can find."""
        raise self.refusal()

    def solve(self, progress: bool = True) -> Solution:
        """`solution`, for a caller who asks for it by name. A long solve shows its `progress`."""
        with showing_progress(progress):
            return self.solution

    @property
    def was_interrupted(self) -> bool:
        """Whether Ctrl-C cut the search for `solution` short."""
        return False

    @property
    def initial_value(self) -> float:
        """What regrets are added to, to give a policy's cost. A rule may top a bracket below it."""
        return self.solution.cost

    @property
    def rough_cost(self) -> float:
        """The optimum to about 0.1%, where that is much quicker to find than `solution`."""
        return self.solution.cost

    @property
    def tick_notes(self) -> tuple[str, ...]:
        """What the rounding of waits costs, if that is much. Finding out takes more solves."""
        return ()

    @property
    def rule_notes(self) -> tuple[str, ...]:
        """Why a rule as it plays may cost more than `tune` says."""
        return ()

    def as_data(self) -> object:
        """The problem, for export: a `PeriodMDP` or a `FactoredPOMDP`."""
        raise self.refusal()

    @property
    def error_is_proven(self) -> bool:
        """Whether the `solution`'s error is a bound, and no mere estimate."""
        return False

    def bound(self) -> Bound:
        """A cost that no policy is below."""
        cost, error = self.solution.cost, self.solution.error
        if self.error_is_proven:
            return Bound(cost - error, error, "the optimum, less its error")
        method = "an estimate, and no proof: the optimum, less its estimated error"
        return Bound(cost - error, error, method, proven=False)

    def evaluate(self, policy: Act) -> CostEstimate:
        """The cost of a memoryless `policy`, and its numerical error."""
        raise self.refusal()

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        """V* of a batch of `observations`, each followed by any `unobserved` columns."""
        raise self.refusal()

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Q* of a batch of `observations`, each with one of `actions`, which are allowed."""
        raise self.refusal()

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        """As `pair_values`, but with `policy` played afterwards. `cost` is what `evaluate` gave."""
        raise self.refusal()

    def unpaid_costs(self, observations: np.ndarray) -> np.ndarray:
        """What the values count as spent by these `observations`, but is charged only later."""
        return np.zeros(len(observations))

    def losses(self, policy: Act) -> Losses:
        """Rows that sum to the cost of `policy` less the optimum."""
        raise self.refusal()

    def decisions(self, policy: Act) -> Iterator[Decisions]:
        """For each step of an episode, what `policy` does and how often. Here it is sampled."""
        for frame in trace(Actor(self.model, policy), SAMPLED_EPISODES, seed=0):
            rows = np.column_stack([frame.observations, frame.actions])[frame.playing]
            _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
            seen, actions = frame.observations[frame.playing], frame.actions[frame.playing]
            yield Decisions(seen[first], actions[first], counts / SAMPLED_EPISODES)

    def kept(
        self,
        compute: Callable[[], T],
        to_arrays: Callable[[T], cache.Arrays | None],
        from_arrays: Callable[[cache.Arrays], T],
        key: Model | None = None,
        variant: object = None,
    ) -> T:
        """What `compute` gives, through the cache: `to_arrays` and `from_arrays`, under a `key`.

        A `variant` names any other result than the solution, such as a rule.
        """
        if not (self.uses_cache and is_ours(type(self))):
            return compute()
        return cache.kept(
            key or self.model, variant or self.tolerance, compute, to_arrays, from_arrays
        )

    # Rules.

    @classmethod
    def add_rule(
        cls,
        name: str,
        needs: Capabilities = Capabilities.NOTHING,
        only_if: str | None = None,
        fits: Callable[[Any], bool] | None = None,
        keeps_policy: bool = False,
    ) -> Callable[[R], R]:
        """A decorator that lists a rule under `name`, for wherever the solver gives its `needs`.

        With `only_if`, it is also only for models in which that field is set. `fits` says whether a
        model is small enough for it. One that `keeps_policy` stores its tuned policy itself.
        """

        def add(rule: R) -> R:
            cls.rules = {**cls.rules, name: rule}
            cls._rule_needs = {**cls._rule_needs, name: needs}
            cls._rule_fields = {**cls._rule_fields, **({name: only_if} if only_if else {})}
            cls._rule_limits = {**cls._rule_limits, **({name: fits} if fits else {})}
            cls._keeping_rules = (*cls._keeping_rules, *[name] * keeps_policy)
            return rule

        return add

    @property
    def fitting_rules(self) -> list[str]:
        """The names of the rules that make sense for this model."""
        fields = self._rule_fields
        return [n for n in self.rules if n not in fields or getattr(self.model, fields[n])]

    @property
    def usable_rules(self) -> list[str]:
        """The names of those that can also be worked out."""
        needs, limits = self._rule_needs, self._rule_limits
        return [
            n
            for n in self.fitting_rules
            if needs.get(n, Capabilities.NOTHING) in self.capabilities
            and (n not in limits or limits[n](self.model))
        ]

    def rule(self, name: str, /, **parameters: object) -> Solution:
        """The rule `name` at these `parameters`, with the others tuned."""
        if name not in self.rules:
            raise unknown(f"{self.model.slug()} rule", name, self.rules)
        if name not in self.fitting_rules:
            field = self._rule_fields[name]
            needed = f"{field} = true" if getattr(self.model, field) is False else field
            raise InputError(f"{name} needs {needed}. Use another rule.")
        self.require(self._rule_needs.get(name, Capabilities.NOTHING))
        if not parameters:
            if name not in self._tuned:
                self._tuned[name] = self._kept_rule(name)
            return self._tuned[name]
        known = list(inspect.signature(self.rules[name]).parameters)[1:]
        for parameter in parameters:
            if parameter not in known:
                raise unknown(f"parameter of {name}", parameter, known)
        return self.rules[name](self, **parameters)

    def _kept_rule(self, name: str) -> Solution:
        """Its figures are stored, and its policy is made anew from the tuned parameters."""
        rule = self.rules[name]

        def to_arrays(found: Solution) -> cache.Arrays:
            figures = {key: value for key, value in vars(found).items() if key != "policy"}
            policy = found.policy
            return cache.packed_data((figures, type(policy) is Policy, policy._most_episodes))

        def from_arrays(arrays: cache.Arrays) -> Solution:
            figures, is_plain, most_episodes = cache.unpacked_data(arrays)
            parameters = {} if name in self._keeping_rules else figures["parameters"]
            stored = _StoredRule(self, rule, parameters)
            policy = Policy(self.model, stored) if is_plain else stored.policy
            policy._most_episodes = most_episodes
            return Solution(**figures, policy=policy)

        if not is_ours(rule):
            return rule(self)
        return self.kept(lambda: rule(self), to_arrays, from_arrays, variant=("rule", name))

    def cheapest_rule(self) -> tuple[str, Solution]:
        """Of the usable rules as they are tuned, with its name."""
        rules = ((name, self.rule(name)) for name in self.usable_rules)
        return min(rules, key=lambda entry: entry[1].cost)

    def scored(self, act: Act, **parameters: object) -> Solution:
        """Score a rule: exactly where that is possible, and else by simulation.

        Args:
            act: A function from a batch of observations to actions.
            **parameters: The rule's parameters, to be reported with it.

        Returns:
            What a function in `rules` should return.
        """
        ready = isinstance(act, Policy) and act.has_memory
        policy = cast(Policy, act) if ready else Policy(self.model, act)
        if not _scoring.get():
            return Solution(math.nan, math.nan, policy, parameters)
        if Capabilities.EVALUATION in self.capabilities:
            return Solution(*self.evaluate(policy), policy, parameters)
        episodes = SCORING["episodes"]
        note = "Too large for exact evaluation: tuned and scored by simulation."
        if Capabilities.SAMPLING in self.capabilities:
            episodes = fewer_if_long(episodes, self.model)
            note = "The rule is tuned and scored by simulation."
        run = simulate(self.model, policy, episodes, SCORING["seed"])
        return Solution(run.cost, run.stderr, policy, parameters, (note,), simulated=True)

    def cheapest(
        self, rule: Callable[..., Act], candidates: Sequence[Mapping[str, int]]
    ) -> Solution:
        """The best of a `rule` over `candidates` for its keywords. Ties go to the first."""

        def cost(parameters: Mapping[str, int]) -> float:
            policy = Policy(self.model, rule(**parameters))
            if Capabilities.EVALUATION in self.capabilities:
                return self.evaluate(policy).cost
            return simulate(self.model, policy, TUNING["episodes"], TUNING["seed"]).cost

        best = min(candidates, key=cost) if len(candidates) > 1 else candidates[0]
        return self.scored(rule(**best), **best)


class _StoredRule:
    """A stored rule's policy. It is made when it is first asked, and is not scored again."""

    def __init__(self, solver: Solver[Model], rule: Rule, parameters: Mapping[str, object]) -> None:
        self._solver, self._rule, self._parameters = solver, rule, parameters

    @cached_property
    def policy(self) -> Policy:
        token = _scoring.set(False)
        try:
            return self._rule(self._solver, **self._parameters).policy
        finally:
            _scoring.reset(token)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self.policy(observations)

    def __reduce__(self) -> tuple[type[Policy], tuple[Model, Act]]:
        return Policy, (self.policy.model, self.policy)
