"""What a solver is. It declares what it can give, and callers ask before they use it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine.compiling import is_ours
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.progress import showing_progress
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.mixtures import Mixture
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.envs.simulation.summary import simulate_policy
from maintgym.exact import cache
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.results import (
    Assessment,
    Bound,
    CostEstimate,
    Decisions,
    Losses,
    Solution,
    is_within,
    mixed,
)
from maintgym.exact.tuning import (
    SCORING_EPISODES,
    SCORING_SEED,
    TUNING_EPISODES,
    TUNING_SEED,
    Build,
    LazyPolicy,
    Rule,
    RulePolicy,
    as_policy,
)

M = TypeVar("M", bound=Model, covariant=True)
ObservedPairValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From observations, each with an allowed action, to their Q-values."""
T = TypeVar("T")
B = TypeVar("B", bound=Build)
S = TypeVar("S", bound=type)

SAMPLED_EPISODES = 2_000
"""Episodes that are played to see what a policy does, where that cannot be worked out."""
USUAL_LENGTH = 64
"""The steps in an episode, up to which no fewer episodes are played."""
LEAST_EPISODES = 30


def fewer_if_long(episodes: int, model: Model) -> int:
    """Scale the episodes of a sampled score down, if the model's are longer than usual.

    A long episode costs more to play, and averages more noise away.
    """
    length = model.step_limit or model.declared.horizon or USUAL_LENGTH
    least = min(episodes, LEAST_EPISODES)
    return int(np.clip(episodes * USUAL_LENGTH / length, least, episodes))


DYNAMICS = ("step", "nearest", "start", "parameters", "features", "action_space", "gamma")
"""The members of a model that say what problem it states."""

solver_classes: dict[type[Model], type[Solver[Model]]] = {}
"""The solver of each model class. A solver enters itself as it is defined."""


class Solver(Generic[M]):
    """The exact methods for one model. `class Mine(Solver, model=MyModel)` ties the two together.

    This base gives nothing, and stands in for a model that has no solver.
    """

    rules: ClassVar[Mapping[str, Rule | Build]] = {}
    """The classical rules, by name."""
    has_best_known: ClassVar[bool] = False
    """Whether, for want of any bound, costs are set beside that of its cheapest rule."""
    tracks_state: ClassVar[bool] = False
    """Whether the rows of `losses` end with any unobserved columns, for `informed_policy`."""
    variants: ClassVar[Sequence[tuple[Callable[[Any], bool], type[Solver[Model]]]]] = ()
    """Other solvers, each with the condition under which it takes a model of this class."""
    assumes: ClassVar[tuple[str, ...]] = DYNAMICS
    """The members that it takes as written. It does not serve a subclass that overrides one."""
    tolerance: float | None = None
    """How wide a bracket may be, as a fraction of its lower end; by default the solver chooses."""
    tied_class: type | None = None
    """The class that was tied to its model when it was made. A notebook may tie another."""
    uses_cache = True
    """Whether `cached` may use the folder of stored solutions."""
    price = 0.0
    """What it adds for each failure as it optimises, where the model's fields do not hold that."""

    def __init_subclass__(cls, model: type[Model] | None = None) -> None:
        super().__init_subclass__()
        if model is not None:
            solver_classes[model] = cls

    def __init__(self, model: M) -> None:
        self.model = model
        self._tuned: dict[str, Solution] = {}

    @classmethod
    def add_variant(cls, applies: Callable[[Any], bool]) -> Callable[[S], S]:
        """Return a decorator for a solver that takes over any model for which `applies` is true."""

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
        """Return the error that says why the solver gives no more, and what to do instead."""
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
        """Return `solution`, for a caller who asks to solve. A long solve shows its `progress`."""
        with showing_progress(progress):
            return self.solution

    @property
    def informed_policy(self) -> Policy:
        """The best policy, as a function of the rows that `losses` gives."""
        return self.solution.policy

    @property
    def is_approximate(self) -> bool:
        """Whether the model only approximates a user's environment, so that no score is exact."""
        return False

    @property
    def caveats(self) -> tuple[str, ...]:
        """What an approximate model's scores must say about it."""
        return ()

    @property
    def is_stale(self) -> bool:
        """Whether a user's code has changed since this solver worked anything out."""
        return False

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

    def error_notes(self, cost: float, error: float) -> tuple[str, ...]:
        """Say how roughly an optimum is known, if its `error` is larger than is usual here."""
        return ()

    def as_data(self) -> object:
        """Return the problem, for export: a `PeriodMDP` or a `FactoredPOMDP`."""
        raise self.refusal()

    @property
    def error_is_proven(self) -> bool:
        """Whether the `solution`'s error is a bound, and no mere estimate."""
        return False

    def bound(self) -> Bound:
        """Return a cost that no policy is below. Here it is the optimum, less its error."""
        best = self.solution
        if self.error_is_proven:
            method = "the optimum, less its error"
        else:
            method = "an estimate, and no proof: the optimum, less its estimated error"
        cost = best.cost - best.error
        return Bound(cost=cost, error=best.error, method=method, proven=self.error_is_proven)

    def evaluate(self, policy: Act) -> CostEstimate:
        """Return the cost of a memoryless `policy`, and its numerical error."""
        raise self.refusal()

    def _assess(self, policy: Act) -> Assessment:
        """Return what `evaluate` does, with any failures and kinds of cost that it knows."""
        return Assessment(*self.evaluate(policy))

    def price_as_fields(self, price: float) -> PlainData:
        """Return the fields of a model whose failures each cost a `price` more, if fields can."""
        return {}

    def blend(self, policy: Policy, other: Policy, share: float) -> Policy | None:
        """Return a deterministic policy a `share` of the way to an `other`, if there is one."""
        return None

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        """Return V* of a batch of `observations`, each followed by any `unobserved` columns."""
        raise self.refusal()

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return Q* of a batch of `observations`, each with one of `actions`, which are allowed."""
        raise self.refusal()

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        """Return the function that gives Q-values when `policy` is played afterwards.

        `cost` is what `evaluate` gave for that policy.
        """
        raise self.refusal()

    def unpaid_costs(self, observations: np.ndarray) -> np.ndarray:
        """Return what the values count as spent by these `observations`, but is charged later."""
        return np.zeros(len(observations))

    def losses(self, policy: Act) -> Losses:
        """Split the cost of `policy`, less the optimum, over the states that it visits."""
        raise self.refusal()

    def decisions(self, policy: Act) -> Iterator[Decisions]:
        """Yield what `policy` does at each step, and how often. Here that is sampled."""
        for frame in trace(Actor(self.model, policy), SAMPLED_EPISODES, seed=0):
            seen = frame.observations[frame.playing]
            actions = frame.actions[frame.playing]
            pairs = np.column_stack([seen, actions])
            _, first, counts = np.unique(pairs, axis=0, return_index=True, return_counts=True)
            shares = counts / SAMPLED_EPISODES
            yield Decisions(observations=seen[first], actions=actions[first], weights=shares)

    def cached(
        self,
        compute: Callable[[], T],
        to_arrays: Callable[[T], cache.Arrays | None],
        from_arrays: Callable[[cache.Arrays], T],
        key: Model | None = None,
        variant: object = None,
    ) -> T:
        """Return a result from the cache folder, or else `compute` it and store it there.

        `to_arrays` gives the arrays to store, if any, and `from_arrays` builds the result again
        from those. `key` is the model to store it under, if that is not the solver's own. A
        `variant` names any other result than the solution, such as a rule.
        """
        if not (self.uses_cache and is_ours(type(self))):
            return compute()
        return cache.cached(
            key or self.model, variant or self.tolerance, compute, to_arrays, from_arrays
        )

    # Failures.

    def assess(self, policy: Act) -> Assessment:
        """Return the cost of a memoryless `policy` or a mixture, with its parts and failures."""
        if isinstance(policy, Actor) and isinstance(policy.policy, Mixture):
            mixture = policy.policy
            parts = [
                self.assess(Actor(self.model, part, policy.made_for)) for part in mixture.parts
            ]
            return mixed(parts, mixture.probabilities)
        return self._assess(policy)

    def priced(self, price: float) -> Self:
        """Return a solver that minimises the cost plus a `price` for each failure."""
        if not price:
            return self
        fields = self.price_as_fields(price)
        solver = type(self)(
            self.model.replace(**fields, max_failures=None) if fields else self.model
        )
        solver.price = 0.0 if fields else price
        solver.uses_cache = False
        return solver

    @property
    def unlimited(self) -> Solver[M]:
        """The solver that takes no notice of the model's `max_failures`. Here it is this one."""
        return self

    # Rules.

    @classmethod
    def add_rule(cls, name: str, **conditions: Any) -> Callable[[B], B]:
        """Return a decorator that lists a function as the rule `name`.

        The `conditions` are the other fields of its `Rule`.
        """

        def add(build: B) -> B:
            cls.rules = {**cls.rules, name: Rule(build, **conditions)}
            return build

        return add

    def rule_named(self, name: str) -> Rule:
        """Return the record of a rule. A user's solver lists only its function."""
        if name not in self.rules:
            raise unknown(f"{self.model.slug()} rule", name, self.rules)
        listed = self.rules[name]
        return listed if isinstance(listed, Rule) else Rule(build=listed)

    @property
    def fitting_rules(self) -> list[str]:
        """The names of the rules that make sense for this model."""
        return [name for name in self.rules if self.rule_named(name).applies_to(self.model)]

    @property
    def usable_rules(self) -> list[str]:
        """The names of the rules that make sense for this model, and can be worked out for it."""
        rules = {name: self.rule_named(name) for name in self.rules}
        return [name for name in rules if rules[name].is_usable(self.model, self.capabilities)]

    def rule(self, name: str, /, **parameters: object) -> Solution:
        """Build and score the rule `name` at these `parameters`, with the others tuned."""
        rule = self.rule_named(name)
        if rule.only_if and not rule.applies_to(self.model):
            is_flag = getattr(self.model, rule.only_if) is False
            needed = f"{rule.only_if} = true" if is_flag else rule.only_if
            raise InputError(f"{name} needs {needed}. Use another rule.")
        self.require(rule.needs)
        for parameter in parameters:
            if parameter not in rule.parameters:
                raise unknown(f"parameter of {name}", parameter, rule.parameters)
        if parameters:
            return self._built_and_scored(rule, parameters)
        if name not in self._tuned:
            self._tuned[name] = self._kept_rule(name, rule)
        return self._tuned[name]

    def _built_and_scored(self, rule: Rule, parameters: Mapping[str, object]) -> Solution:
        """Build a rule's policy, and score it unless the rule has found its own cost."""
        built = rule.build(self, **parameters)
        return (
            self.scored(built.act, **built.parameters) if isinstance(built, RulePolicy) else built
        )

    def _built(self, rule: Rule, parameters: Mapping[str, object]) -> Policy:
        """Build a rule's policy, for a caller who already has its cost."""
        built = rule.build(self, **parameters)
        return as_policy(self.model, built.act) if isinstance(built, RulePolicy) else built.policy

    def _kept_rule(self, name: str, rule: Rule) -> Solution:
        """Tune and score a rule, through the cache.

        Only its figures are stored. Its policy is built anew from the tuned parameters.
        """
        tune = partial(self._built_and_scored, rule, {})
        if not is_ours(rule.build):
            return tune()

        def to_arrays(found: Solution) -> cache.Arrays:
            figures = {key: value for key, value in vars(found).items() if key != "policy"}
            is_plain = type(found.policy) is Policy
            return cache.packed_data((figures, is_plain, found.policy._most_episodes))

        def from_arrays(arrays: cache.Arrays) -> Solution:
            figures, is_plain, most_episodes = cache.unpacked_data(arrays)
            # A rule that stores its policy keeps it under the key for no given parameters. Passing
            # the tuned ones would miss that entry, and plan again.
            build = partial(self._built, rule, {} if rule.stores_policy else figures["parameters"])
            policy = Policy(self.model, LazyPolicy(build)) if is_plain else build()
            # This caps the episodes simulated for a slow policy. A lazy stand-in would lack it.
            policy._most_episodes = most_episodes
            return Solution(**figures, policy=policy)

        return self.cached(tune, to_arrays, from_arrays, variant=("rule", name))

    def cheapest_rule(self) -> tuple[str, Solution]:
        """Tune every usable rule, and return the name and the solution of the cheapest."""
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
        policy = as_policy(self.model, act)
        if Capabilities.EVALUATION in self.capabilities:
            cost, error = self.evaluate(policy)
            return Solution(cost=cost, error=error, policy=policy, parameters=parameters)
        if Capabilities.SAMPLING in self.capabilities:
            episodes = fewer_if_long(SCORING_EPISODES, self.model)
            note = "The rule is tuned and scored by simulation."
        else:
            episodes = SCORING_EPISODES
            note = "Too large for exact evaluation: tuned and scored by simulation."
        run = simulate_policy(self.model, policy, episodes, SCORING_SEED)
        return Solution(
            cost=run.cost,
            error=run.stderr,
            policy=policy,
            parameters=parameters,
            notes=(note,),
            simulated=True,
        )

    def cheapest(
        self, family: Callable[..., Act], candidates: Sequence[Mapping[str, int]]
    ) -> RulePolicy:
        """Pick the cheapest policy of a `family`, from `candidates` for its keywords.

        Those within any `max_failures` come before the others, and ties go to the first.
        """
        limit = self.model.declared.max_failures

        def rank(parameters: Mapping[str, int]) -> tuple[bool, float]:
            """Return whether a candidate is over the limit, and its cost."""
            policy = Policy(self.model, family(**parameters))
            if Capabilities.EVALUATION not in self.capabilities:
                return False, simulate_policy(self.model, policy, TUNING_EPISODES, TUNING_SEED).cost
            if limit is None:
                return False, self.evaluate(policy).cost
            found = self.assess(policy)
            return not is_within(found.failures, limit), found.cost

        best = min(candidates, key=rank) if len(candidates) > 1 else candidates[0]
        return RulePolicy(act=family(**best), parameters=dict(best))
